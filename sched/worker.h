/* A worker: the right to run goroutines, with a run queue and timers. At most one thread has it. */
#ifndef POL_SCHED_WORKER_H
#define POL_SCHED_WORKER_H

#include "sched/goroutine.h"
#include "sched/settings.h"

/* A count that one thread at a time raises, and that any may read. */
typedef _Atomic uint64_t counter;

static inline uint64_t counter_read(const counter *count)
{
    /* Relaxed: a statistic, which orders nothing. */
    return atomic_load_explicit(count, memory_order_relaxed);
}

static inline void counter_set(counter *count, uint64_t value)
{
    /* Relaxed: see counter_read(). */
    atomic_store_explicit(count, value, memory_order_relaxed);
}

static inline void counter_add(counter *count, uint64_t amount)
{
    counter_set(count, counter_read(count) + amount);
}

struct goroutine_fifo {
    struct goroutine *first, *last;
};

/* See sched/runqueue.h. */
struct run_queue {
    struct spinlock lock; /* protects the rest */
    struct goroutine_fifo woken, overdrawn, yielded;
    struct goroutine *newest_fresh, *oldest_fresh;
    counter fifo_length, fresh_length;
    counter oldest_fresh_changes; /* tells a thief whether that list moves */
};

/* See sched/timer.h. */
struct timer_heap {
    struct spinlock lock; /* protects the rest, and the timers in the heap */
    struct timer *root;
    _Atomic int64_t earliest; /* POL_FOREVER if it is empty */
    uint64_t armed;           /* numbers the timers, so that equal deadlines keep their order */
    counter length;
    unsigned firing; /* `expire` functions that are running */
};

/* Whose turn it is on a worker: see sched/fairness.c. Times are real ones. */
struct turn {
    int64_t began;
    unsigned takes;          /* from the lists, since then */
    int64_t overdrawn_until; /* when the overdrawn goroutines rejoin the woken ones */
    uint8_t kind;
    bool served_fresh;
    /* The last time that the oldest fresh goroutine went first: when, and what the worker had. */
    int64_t oldest_served;
    uint64_t fresh_before;
    int64_t alive_before;
};

/* What a worker remembers of its own steals: see sched/steal.c. */
struct stealing {
    unsigned eager, futile;
    int64_t stole_at;    /* when it last took a woken goroutine; 0 once it has run out of work */
    uint64_t operations; /* its count then */
};

/* See sched/pace.h. Times are real ones. */
struct pace {
    /* For any thread. */
    _Alignas(CACHE_LINE) counter spared_until;
    struct worker *_Atomic partner;   /* of a lower index */
    counter least_in_glance;          /* the operations that show it to be as busy as it was */
    counter dispatches_seen, seen_at; /* while it is spared */

    /* The window that is being measured, for the thread that has the worker. */
    _Alignas(CACHE_LINE) struct worker *measured_with;
    int64_t began, look_at, idle_time;
    int64_t idle_since; /* 0 while it has work */
    uint64_t own_before, partner_before, dispatches_before, steals_before;
    bool rests;
    bool is_on_trial; /* it follows a rest, and may be cut short */

    /* What earlier windows have shown. */
    double alone;                     /* operations a nanosecond, during the last rest */
    int64_t alone_measured_at, trust; /* when, and for how long that is relied on */
    int64_t rest_length;
    bool has_gained;
};

/* What the monitor last saw of a worker. */
struct sample {
    uint64_t dispatches, operations;
    int64_t since;
    int64_t cpu_time, sampled_at, time_blocked;
    int64_t time_idle;    /* in which it got little CPU time, for whatever reason */
    bool passes_messages; /* its goroutine has made operations meanwhile */
    bool sleeper_waits;   /* a goroutine was woken by a timer or descriptor meanwhile */
};

struct worker {
    /* Written by the thread that has the worker. */
    _Alignas(2 * CACHE_LINE) struct goroutine *_Atomic next; /* runs first; a thief may clear it */
    struct goroutine *_Atomic running;
    counter dispatches, parks;
    counter fairness_at; /* the dispatch at which the next fairness check is due */
    unsigned index;
    uint64_t random;
    _Alignas(CACHE_LINE) struct goroutine *free_goroutines;
    unsigned free_count;
    uint64_t next_id, last_id;
    counter spawned, finished, steals, steal_attempts;
    counter operations; /* see sched/pace.h; thieves watch the line before, and not this one */
    struct stealing stealing;
    struct turn turn;
    int64_t checked; /* the real time of its last fairness check */
    int64_t polled;  /* the real time of its last look at the descriptors */

    _Alignas(CACHE_LINE) struct run_queue queue;
    _Alignas(CACHE_LINE) struct timer_heap timers;
    struct pace pace;

    /* Under the pool's lock. */
    _Alignas(CACHE_LINE) struct worker *next_idle;
    struct thread *thread;
    _Atomic bool idle;
    bool request_had_turn; /* it last went to a requesting thread, not to its own queue */
    uint64_t preempt_at;   /* the dispatch whose goroutine must give up the worker */
    struct {
        uint64_t request; /* 0 once it has been answered */
        uint64_t dispatches;
        struct goroutine *goroutine;
    } asked; /* the last attempt to retake it */
    int64_t taken_at;

    struct sample sample; /* the monitor's own */
};

extern INTERNAL struct worker *pol__workers;

/* A bit for each worker that is in use: busy, or idle with goroutines or timers. Those who look for
 * work go by this, so they do not pay for the others. It changes under the pool's lock. */
extern INTERNAL _Atomic uint64_t pol__workers_in_use[MAX_WORKERS / 64];

/* Counts the runs of the process. */
extern INTERNAL uint64_t pol__run_number;

static inline unsigned pol__worker_count(void)
{
    return pol__settings.workers;
}

static inline unsigned pol__worker_index(const struct goroutine *self)
{
    return self->worker->index;
}

/* The first worker in use whose index is `index` or more; NULL if there is none. */
struct worker *pol__first_worker_in_use(unsigned index);

/* In order of index. NULL comes before the first, and after the last. */
static inline struct worker *next_worker_in_use(const struct worker *worker)
{
    return pol__first_worker_in_use(worker ? (unsigned)(worker - pol__workers) + 1 : 0);
}

/* The same, going round once from the index `first`. The round ends however the set changes. */
static inline struct worker *next_worker_in_round(unsigned first, const struct worker *worker)
{
    bool has_wrapped = worker && worker < &pol__workers[first];
    struct worker *next = worker ? next_worker_in_use(worker) : pol__first_worker_in_use(first);
    if (!next && !has_wrapped) {
        next = next_worker_in_use(NULL);
        has_wrapped = true;
    }
    return next && has_wrapped && next >= &pol__workers[first] ? NULL : next;
}

/* Makes the worker's next pick the slow one. On any thread. */
static inline void request_fairness_check(struct worker *worker)
{
    counter_set(&worker->fairness_at, 0);
}

static inline bool fairness_check_is_due(const struct worker *worker)
{
    return counter_read(&worker->dispatches) >= counter_read(&worker->fairness_at);
}

/* A Weyl sequence through a multiply-and-fold mixer. */
static inline uint64_t random_next(uint64_t *state)
{
    *state += UINT64_C(0x9e3779b97f4a7c15);
    __uint128_t product = (__uint128_t)*state * (*state ^ UINT64_C(0xd1b54a32d192ed03));
    return (uint64_t)(product >> 64) ^ (uint64_t)product;
}

static inline uint64_t random_below(uint64_t *state, uint64_t bound)
{
    return (uint64_t)(((__uint128_t)random_next(state) * bound) >> 64);
}

/* Needs a worker. In a seeded run it follows from the seed. */
static inline uint64_t pol__random(struct goroutine *self)
{
    return random_next(&self->worker->random);
}

static inline uint32_t pol__random_below(struct goroutine *self, uint32_t bound)
{
    return (uint32_t)random_below(&self->worker->random, bound);
}

#endif
