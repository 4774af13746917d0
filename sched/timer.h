/* Timers. Each worker has a pairing heap of them, which needs no memory of its own. Any thread may
 * fire or stop the timers of any heap. */
#ifndef POL_SCHED_TIMER_H
#define POL_SCHED_TIMER_H

#include "sched/park.h"
#include "sched/worker.h"

struct timer {
    int64_t when;
    uint64_t order;
    struct timer *child, *sibling, *previous; /* `previous` is the parent of a first child */
    /* Either a goroutine to claim with POL_ETIMEDOUT, or a function to call with no lock held. */
    struct goroutine *goroutine;
    void (*expire)(struct timer *timer, struct wake_list *woken);
    struct timer_heap *_Atomic heap; /* NULL unless it is set */
    bool serves_waiters; /* `expire` is also called, early, when goroutines have been dropped */
};

void pol__timer_set(struct worker *here, struct timer *timer, int64_t when);

/* Returns whether it was still set. Afterwards it claims nobody, but `expire` may be running. */
bool pol__timer_stop(struct timer *timer);

void pol__timers_fire(struct timer_heap *heap, int64_t now, struct wake_list *woken);

/* POL_FOREVER if none is set. */
static inline int64_t earliest_timer_of(struct worker *worker)
{
    return atomic_load(&worker->timers.earliest);
}

/* After goroutines have been dropped. Stopping their timers takes as long as firing all would, and
 * most runs end without waiting again, so that is put off until pol__timers_forget_dropped(). */
void pol__timers_note_dropped(void);
void pol__timers_forget_dropped(void);

/* Whether any is set, or has an `expire` function running, which may wake somebody or set it again.
 */
bool pol__timers_are_pending(void);
/* The same, of one worker. */
bool pol__worker_has_timers(struct worker *worker);

/* Of all workers; POL_FOREVER if none is set. */
int64_t pol__earliest_timer(void);

#endif
