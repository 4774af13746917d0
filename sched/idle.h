/* The idle set: the workers that no thread has, and whether anybody is looking for work for them.
 *
 * Starting a worker takes a system call, so whoever queues a goroutine does it only if no other
 * thread is about to look. No goroutine is overlooked, because after it is queued one of these
 * holds:
 *   - no worker is idle;
 *   - a thread is searching, or the event thread is checking the queues, and the last of them to
 *     stop looks at every queue once more;
 *   - the thread that queued it starts a worker;
 *   - a thread has been asked for, and will search when it comes.
 * A look reads one list after another, so moving a goroutine between lists counts as queueing it.
 *
 * Queueing has no fence, and a heavy one here would interrupt every busy core each time that one
 * went idle. So the last look can miss a goroutine that is queued within nanoseconds of it. Only a
 * busy worker queues that way, and while one is busy the monitor looks too, every 2 ms at most.
 * stress/models/idle_workers.pml is a model of this. */
#ifndef POL_SCHED_IDLE_H
#define POL_SCHED_IDLE_H

#include "sched/hooks.h"
#include "sched/worker.h"

/* Three facts in one word, so that queueing reads them all at once. */
struct idle_state {
    uint32_t bits;
};

enum {
    IDLE_CHECKING = 1,         /* bit 0: the event thread is checking the queues */
    IDLE_ONE_SEARCHER = 2,     /* bits 1 to 15: the threads that are searching */
    IDLE_ONE_WORKER = 1 << 16, /* bits 16 to 31: the idle workers */
};

/* Only this header and idle.c touch it. */
struct idle_set {
    _Alignas(2 * CACHE_LINE) _Atomic uint32_t state;
    _Alignas(2 * CACHE_LINE) struct worker *first; /* under the pool's lock, like the next */
    unsigned next_for_work;
};

extern INTERNAL struct idle_set pol__idle_set;

/* ---- On any thread ---- */

static inline struct idle_state idle_state(void)
{
    return (struct idle_state){atomic_load(&pol__idle_set.state)};
}

/* Reads by a write, which orders the caller with each searcher that stops, without a heavy fence.
 */
static inline struct idle_state idle_state_ordered(void)
{
    return (struct idle_state){atomic_fetch_add(&pol__idle_set.state, 0)};
}

static inline unsigned idle_workers_in(struct idle_state state)
{
    return state.bits / IDLE_ONE_WORKER;
}

static inline unsigned searchers_in(struct idle_state state)
{
    return state.bits % IDLE_ONE_WORKER / IDLE_ONE_SEARCHER;
}

/* Whether a worker is idle, and nobody is searching or checking. */
static inline bool nobody_looks_for_work(struct idle_state state)
{
    return state.bits != 0 && state.bits % IDLE_ONE_WORKER == 0;
}

static inline unsigned idle_worker_count(void)
{
    return idle_workers_in(idle_state());
}

static inline bool all_workers_are_idle(void)
{
    return idle_worker_count() == pol__worker_count();
}

static inline bool queues_are_checked(void)
{
    return idle_state().bits & IDLE_CHECKING;
}

static inline void idle_add_searcher(void)
{
    atomic_fetch_add(&pol__idle_set.state, IDLE_ONE_SEARCHER);
}

static inline void idle_remove_searcher(void)
{
    atomic_fetch_sub(&pol__idle_set.state, IDLE_ONE_SEARCHER);
}

/* After a thread has queued work on its own worker. */
static inline void notify_idle_workers(void)
{
    light_fence();
    /* Relaxed: the monitor makes up for a stale value. */
    struct idle_state state = {atomic_load_explicit(&pol__idle_set.state, memory_order_relaxed)};
    if (unlikely(nobody_looks_for_work(state)))
        pol__pool_start_worker();
}

/* For the monitor, and a thread that has just stopped looking: whether work is queued that nobody
 * will look for, so that a worker must be started. */
bool pol__work_went_unnoticed(void);

/* ---- With the pool's lock held ---- */

/* Makes every worker idle. */
void pol__idle_reset(void);
void pol__idle_add(struct worker *worker);
/* One must be idle. With `to_search` its thread is counted as a searcher in the same step. */
struct worker *pol__idle_take(bool to_search);
void pol__idle_set_checking(bool checking);
/* Where a thread without a worker is to leave work. That worker is then in use. It is the one that
 * would be started next, if a thread is free to take it; else each in turn. */
struct worker *pol__idle_choose_for_work(bool has_thread);
/* Takes out of use the idle workers that have neither goroutines nor timers left. */
void pol__idle_sweep(void);

#endif
