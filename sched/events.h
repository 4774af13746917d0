/* Waking the goroutines whose timers are due or whose descriptors are ready. Busy workers, workers
 * that search and the monitor all do it through these. Each returns whether it woke anybody.
 * `here` is the caller's worker, or NULL if it has none. */
#ifndef POL_SCHED_EVENTS_H
#define POL_SCHED_EVENTS_H

#include "sched/poller.h"
#include "sched/timer.h"

/* Fires the timers of `owner` that are due at `now`. */
static inline bool deliver_timers(struct worker *here, struct worker *owner, int64_t now)
{
    if (likely(earliest_timer_of(owner) > now))
        return false;
    struct wake_list woken = {0};
    pol__timers_fire(&owner->timers, now, &woken);
    return pol__wake_all(here, &woken);
}

/* Polls every shard without waiting, and only if somebody waits for a descriptor. */
static inline bool deliver_descriptors(struct worker *here)
{
    if (!descriptors_are_awaited())
        return false;
    struct wake_list woken = {0};
    pol__poller_poll(POL_NOWAIT, &woken);
    return pol__wake_all(here, &woken);
}

/* Polls this worker's share, in constant time, unless it has within the last `interval`. */
static inline bool deliver_descriptors_every(struct worker *here, int64_t now, int64_t interval)
{
    if (!atomic_load(&pol__poller_active) || now - here->polled < interval)
        return false;
    here->polled = now;
    if (!pol__poller_may_have_waiters())
        return false;
    struct wake_list woken = {0};
    pol__poller_poll_share(here, now, &woken);
    return pol__wake_all(here, &woken);
}

/* Whether a timer is set or a descriptor is waited for. */
static inline bool events_are_awaited(void)
{
    return pol__earliest_timer() != POL_FOREVER || descriptors_are_awaited();
}

#endif
