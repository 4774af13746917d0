/* The choices that a run makes: who runs next, where a goroutine is preempted, when a region is
 * collected, and whether real time may bear on any of it.
 *
 * An ordinary run leaves them to the run queues and to timing. A seeded run makes each from its
 * seed, in sched/seeded/. Other code does not ask which kind of run it is in: it calls the function
 * here for the choice at hand, or in sched/clock.h for the time. Where the two kinds part, the
 * ordinary one pays for one test of a flag that never changes. */
#ifndef POL_SCHED_CHOICES_H
#define POL_SCHED_CHOICES_H

#include "sched/idle.h"
#include "sched/runqueue.h"

/* Fixed for a run, and all zero in an ordinary, untraced one. Read them through the functions
 * below. */
struct run_rules {
    bool parks_are_watched;  /* by the chooser, or by the trace of a run of either kind */
    bool chosen_order;       /* the chooser, not a run queue, keeps the runnable goroutines */
    bool calls_are_steps;    /* the chooser hears of every call, park and end */
    bool chosen_collections; /* a draw at each allocation, not a budget, starts a collection */
    bool virtual_time;       /* see sched/clock.h */
    int64_t patience;        /* see interference_delay() */
    uint64_t seed;
};

extern INTERNAL struct run_rules pol__rules;

/* ---- The chooser, which sched/seeded/ supplies. Only the thread with the worker calls it. ---- */

enum arrival {
    ARRIVAL_NEW,
    ARRIVAL_WOKEN,
    ARRIVAL_PREEMPTED,
    ARRIVAL_YIELDED
};

/* The values are those of pol_impl_access(). */
enum access_kind {
    ACCESS_READ,
    ACCESS_WRITE,
    ACCESS_ATOMIC_LOAD,
    ACCESS_ATOMIC_STORE,
    ACCESS_ATOMIC_UPDATE,
    ACCESS_COMPARE_AND_SWAP
};

struct access {
    const void *address, *place;
    size_t size;
    enum access_kind kind;
};

/* What a goroutine is about to do at a step. If it is neither, it leaves a call. */
struct step_cause {
    const char *call;
    const struct access *access;
};

void pol__chooser_add(struct goroutine *goroutine, enum arrival how);
/* Also delivers timers and descriptors, and moves time on if all wait. NULL if nothing can run. */
struct goroutine *pol__chooser_pick(struct worker *worker);
/* Whether a pick would find a goroutine, now or after moving time on. On any thread. */
bool pol__chooser_has_work(void);
/* Returns whether the goroutine should make way for another. */
bool pol__chooser_step(struct goroutine *self, const struct step_cause *cause);
/* When it goes on from that step. */
void pol__chooser_note_step(struct goroutine *self, const struct step_cause *cause);
void pol__chooser_note_park(struct goroutine *self);
void pol__chooser_note_end(struct goroutine *self);
bool pol__chooser_refuses_start(void);

/* ---- Who runs next. `here` is the caller's worker. ---- */

static inline void schedule_new(struct worker *here, struct goroutine *goroutine)
{
    if (unlikely(pol__rules.chosen_order)) {
        pol__chooser_add(goroutine, ARRIVAL_NEW);
        return;
    }
    pol__queue_fresh(&here->queue, goroutine);
    notify_idle_workers();
}

/* For a woken goroutine that would best run as soon as its waker parks. */
static inline void schedule_next(struct worker *here, struct goroutine *goroutine)
{
    if (unlikely(pol__rules.chosen_order)) {
        pol__chooser_add(goroutine, ARRIVAL_WOKEN);
        return;
    }
    put_next(here, goroutine);
    notify_idle_workers();
}

/* The list is not empty. */
static inline void schedule_woken(struct worker *here, const struct wake_list *list)
{
    if (unlikely(pol__rules.chosen_order)) {
        for (struct goroutine *goroutine = list->first, *next; goroutine; goroutine = next) {
            next = goroutine->next;
            pol__chooser_add(goroutine, ARRIVAL_WOKEN);
        }
        return;
    }
    pol__queue_woken(&here->queue, list->first, list->last, list->length);
    notify_idle_workers();
}

/* For a goroutine that has yielded or been preempted. */
static inline void schedule_again(struct worker *here, struct goroutine *goroutine,
                                  enum arrival how)
{
    if (unlikely(pol__rules.chosen_order)) {
        pol__chooser_add(goroutine, how);
        return;
    }
    pol__queue_yielded(&here->queue, goroutine);
    notify_idle_workers();
}

/* From sched/fairness.c. */
struct goroutine *pol__pick_fairly(struct worker *worker);

/* The slow way to pick, for when the worker's `fairness_at` is reached. The chooser never moves
 * that, and so makes every pick. */
static inline struct goroutine *pick_with_care(struct worker *worker)
{
    return pol__rules.chosen_order ? pol__chooser_pick(worker) : pol__pick_fairly(worker);
}

/* Whether a pick that finds nothing has looked everywhere, so that searching would find no more. */
static inline bool pick_is_exhaustive(void)
{
    return pol__rules.chosen_order;
}

/* Whether a thread that took over the worker would have something to run. On any thread. */
static inline bool worker_has_work(struct worker *worker)
{
    return (pol__rules.chosen_order && pol__chooser_has_work()) || has_queued_work(worker);
}

/* ---- Steps: the places where a goroutine may be preempted ---- */

/* If so, whether code enters the runtime must not depend on an address or on timing. */
static inline bool calls_are_steps(void)
{
    return pol__rules.calls_are_steps;
}

static inline bool parks_are_watched(void)
{
    return pol__rules.parks_are_watched;
}

static inline void step_note_park(struct goroutine *self)
{
    if (unlikely(calls_are_steps()))
        pol__chooser_note_park(self);
}

static inline void step_note_end(struct goroutine *self)
{
    if (unlikely(calls_are_steps()))
        pol__chooser_note_end(self);
}

/* ---- What real time may decide ---- */

/* How long a goroutine must have blocked its worker before the monitor steps in. What the monitor
 * does depends on timing, so a run that is to be replayed makes it a last resort. */
static inline int64_t interference_delay(void)
{
    return pol__rules.patience;
}

/* Whether a goroutine may lose its worker merely for taking long: by computing, collecting or
 * waiting to be resumed. */
static inline bool slowness_costs_worker(void)
{
    return pol__rules.patience == 0;
}

/* ---- Chance ---- */

/* Whether each allocation draws to decide on a collection. Budgets then play no part. */
static inline bool collections_are_drawn(void)
{
    return pol__rules.chosen_collections;
}

/* Whether the start of a goroutine is to fail, as if there were no memory. */
static inline bool start_is_refused(void)
{
    return unlikely(pol__rules.chosen_order) && pol__chooser_refuses_start();
}

/* The number that the run's random generators start from. */
static inline uint64_t run_seed(void)
{
    return pol__rules.seed;
}

#endif
