#include "sched/threads/event_thread.h"

#include "platform/clock.h"
#include "sched/clock.h"
#include "sched/events.h"
#include "sched/steal.h"

#define FIRST_NAP (25 * POL_USEC)
#define LONGEST_NAP (400 * POL_USEC)

/* When it wakes by itself: POL_NOWAIT while none sleeps, POL_FOREVER while it works that out. */
static struct {
    _Alignas(CACHE_LINE) _Atomic int64_t deadline;
    _Alignas(CACHE_LINE) uint64_t random; /* of whichever thread is the event thread */
} sleeper;

bool pol__event_thread_is_asleep(void)
{
    return atomic_load(&sleeper.deadline) != POL_NOWAIT;
}

void pol__event_thread_note_timer(int64_t when)
{
    if (clock_real_deadline(when) < atomic_load(&sleeper.deadline))
        pol__event_thread_notify();
}

static int64_t next_timer(void)
{
    return clock_real_deadline(pol__earliest_timer());
}

bool pol__event_thread_has_work_by(int64_t time)
{
    return next_timer() <= time || (atomic_load(&pol__poller_active) &&
                                    pol__poller_may_have_waiters() && pol__poller_has_events());
}

static uint64_t all_dispatches(void)
{
    uint64_t sum = 0;
    for (struct worker *worker = NULL; (worker = next_worker_in_use(worker));)
        sum += counter_read(&worker->dispatches);
    return sum;
}

static int64_t next_nap(int64_t last)
{
    return last == 0 ? FIRST_NAP : 2 * last < LONGEST_NAP ? 2 * last : LONGEST_NAP;
}

static void sleep_until_needed(struct thread *thread, const struct event_wait *wait,
                               struct wake_list *ready)
{
    /* Before we read the timers: whoever sets one that we miss then sees this, and notifies us. */
    atomic_store(&sleeper.deadline, POL_FOREVER);
    int64_t deadline = next_timer();
    if (wait->nap && real_now() + wait->nap < deadline)
        deadline = real_now() + wait->nap;
    atomic_store(&sleeper.deadline, deadline);
    if (wait->polls)
        pol__poller_poll(deadline, ready);
    else
        pol__futex_wait(&thread->notifications, wait->notifications, deadline);
    atomic_store(&sleeper.deadline, POL_NOWAIT);
}

bool pol__event_thread_wait(struct thread *thread, struct event_wait *wait, struct wake_list *ready)
{
    uint64_t dispatches = wait->checks ? all_dispatches() : 0;
    wait->nap = wait->checks ? next_nap(wait->nap) : 0;
    sleep_until_needed(thread, wait, ready);
    bool has_work = ready->first || next_timer() <= real_now() ||
                    (wait->checks && pol__work_is_waiting(&sleeper.random));
    wait->queues_rest = !has_work && wait->checks && dispatches == all_dispatches();
    return has_work;
}
