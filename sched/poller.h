/* The descriptor poller: first what the scheduler needs of it, then what io/ and the watches do. */
#ifndef POL_SCHED_POLLER_H
#define POL_SCHED_POLLER_H

#include "sched/wait_queue.h"

/* ---- For the scheduler ---- */

/* Set by the first use of a descriptor in a run, which then calls pol__event_thread_notify(). Until
 * then the scheduler calls nothing here but pol__poller_stop(). */
extern INTERNAL _Atomic bool pol__poller_active;

/* Whether an event from outside could still wake a goroutine: then there is no deadlock. It may
 * read a count of each worker's, so it is not for a busy worker. */
bool pol__poller_has_waiters(void);

static inline bool descriptors_are_awaited(void)
{
    return atomic_load(&pol__poller_active) && pol__poller_has_waiters();
}

/* Whether something outside this process may answer a descriptor that a goroutine now waits on. */
enum outside {
    OUTSIDE_NONE,    /* the other end of each is in this process */
    OUTSIDE_PERHAPS, /* anybody may call on one, such as a listener, and nothing says who will */
    OUTSIDE_LIKELY,  /* never of a descriptor: see sched/seeded/outside.c */
    OUTSIDE_SURELY
};

/* Only in a run with virtual time. On the thread with the worker, which may
 * call it often. The poller need not be active. */
enum outside pol__descriptors_outside(void);

/* pol__poller_has_waiters() in constant time. It may still say yes after the last wait has ended,
 * until the next pol__poller_review_waiters(). The poller need not be active. */
bool pol__poller_may_have_waiters(void);

/* For the monitor alone, at each tick. The poller need not be active. */
void pol__poller_review_waiters(void);

/* When every goroutine that waits here has been dropped. The poller need not be active. */
void pol__poller_forget_waiters(void);

/* Claims the goroutines whose descriptors are ready, in all shards. With a `deadline` on the real
 * clock that is not POL_NOWAIT, it sleeps until there is an event, an interrupt or that time, and
 * may return early. One thread at a time sleeps here, while any number poll with POL_NOWAIT; those
 * must leave an interrupt for the sleeper. The caller may have no worker, or be on a goroutine's
 * stack. */
void pol__poller_poll(int64_t deadline, struct wake_list *ready);

/* A worker's share of polling, at the real time `now`: it looks at no more than two shards, and
 * does not wait. */
void pol__poller_poll_share(const struct worker *here, int64_t now, struct wake_list *ready);

/* Whether a poll would find something. It takes no event. */
bool pol__poller_has_events(void);

/* Ends the current sleep in pol__poller_poll(), or else the next. */
void pol__poller_interrupt(void);

/* At the end of a run, when no thread polls. Clears pol__poller_active. */
void pol__poller_stop(void);

/* ---- For io/. Calls are made inside the runtime, except where noted. ---- */

struct poller_client {
    /* Called by a thread that polls, soon after pol__poller_notify(). */
    void (*notified)(struct wake_list *woken);
    /* Called by pol__poller_forget_waiters(). */
    void (*forget_waiters)(void);
    /* Called by pol__poller_stop(), before the poller's own descriptors are closed. */
    void (*stop)(void);
    /* Called by pol__descriptors_outside(). */
    enum outside (*outside)(void);
};

/* Does nothing if the poller is active. Returns POL_OK or a negated system error. */
int pol__poller_start(const struct poller_client *client);

/* Safe in a signal handler, on any thread, until the client's `stop` returns. */
void pol__poller_notify(void);

/* Has `notified` called for as long as descriptor `number` is readable. The client closes it in its
 * `stop`. Returns POL_OK or a negated system error. */
int pol__poller_notify_while_readable(int number);

/* While this is on, every poll calls `notified`: for what only the polling thread can see. */
void pol__poller_notify_always(bool on);

/* Counts sources of notifications, each of which rules out a deadlock. */
void pol__poller_expect(int change);

/* ---- For sched/watch.c. `here` is the caller's worker, or NULL if it has none. ---- */

struct watch;

/* With the watch's lock held. What is ready already is reported as a first event. Returns POL_OK or
 * a negated system error. */
int pol__poller_add(const struct worker *here, struct watch *watch);
void pol__poller_remove(const struct watch *watch);

/* Counts a goroutine that is about to park. It takes itself off the count returned once it runs
 * again, so that the deadlock check cannot miss it between the event and the run queue. */
_Atomic long *pol__poller_count_waiter(const struct worker *here);

#endif
