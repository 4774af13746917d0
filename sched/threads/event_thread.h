/* The event thread is the one spare thread that sleeps on behalf of all idle workers: until the
 * earliest timer, and in the poller once there is one. While other workers are busy it also checks
 * their queues, between short naps, for goroutines that are kept waiting.
 *
 * The pool says which thread that is. This is what the thread does, with no lock held. */
#ifndef POL_SCHED_THREADS_EVENT_THREAD_H
#define POL_SCHED_THREADS_EVENT_THREAD_H

#include "sched/park.h"
#include "sched/thread.h"

/* One sleep. The pool fills in the first three under its lock. */
struct event_wait {
    uint32_t notifications; /* the thread's count: a later notification ends the sleep */
    bool polls, checks;
    int64_t nap;      /* the length of the last, or 0 */
    bool queues_rest; /* it checked, and no worker dispatched anything meanwhile */
};

/* Claims the goroutines whose descriptors become ready. Returns whether a worker is needed: for
 * those, for a timer, or for goroutines in a queue. */
bool pol__event_thread_wait(struct thread *thread, struct event_wait *wait,
                            struct wake_list *ready);

/* Whether a thread sleeps here, and so will notice timers and descriptors. */
bool pol__event_thread_is_asleep(void);

/* Whether a descriptor is ready, or a timer will be due by that time on the real clock. */
bool pol__event_thread_has_work_by(int64_t time);

#endif
