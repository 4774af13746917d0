/* The descriptor poller: first what the scheduler needs of it, then what io/ does. */
#ifndef POL_SCHED_POLLER_H
#define POL_SCHED_POLLER_H

#include "sched/wait_queue.h"

/* ---- For the scheduler ---- */

/* Set by the first use of a descriptor in a run, which then calls pol__event_thread_notify(). Until
 * then the scheduler calls nothing here but pol__poller_stop(). */
extern INTERNAL _Atomic bool pol__poller_active;

/* Whether an event from outside could still wake a goroutine: then there is no deadlock. */
bool pol__poller_has_waiters(void);

static inline bool descriptors_are_awaited(void)
{
    return atomic_load(&pol__poller_active) && pol__poller_has_waiters();
}

/* When every goroutine that waits here has been dropped. The poller need not be active. */
void pol__poller_forget_waiters(void);

/* Claims the goroutines whose descriptors are ready. With a `deadline` on the real clock that is
 * not POL_NOWAIT, it sleeps until there is an event, an interrupt or that time, and may return
 * early. One thread at a time sleeps here, while any number poll with POL_NOWAIT; those must leave
 * an interrupt for the sleeper. The caller may have no worker, or be on a goroutine's stack. */
void pol__poller_poll(int64_t deadline, struct wake_list *ready);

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

enum watch_interest {
    WATCH_READ = 1,
    WATCH_WRITE = 2,
    /* With one of the two: the waiter will use up what it waits for, so it stands in line. */
    WATCH_IN_LINE = 4
};

/* The goroutines that wait to read, or those that wait to write. */
struct watch_line {
    struct wait_queue waiters;
    bool turn_is_taken; /* the first has been woken, and has neither finished nor parked again */
    _Atomic bool maybe_occupied;
};

/* A watch holds the goroutines that wait for one descriptor number. `epoch` rises each time that
 * number is closed, which tells one descriptor from the next. All-zero is ready for use. Its memory
 * must stay a watch until the poller stops, because an event may arrive after its descriptor has
 * gone. */
struct watch {
    struct futex_lock lock; /* protects the rest; the atomics may be read without it */
    _Atomic uint32_t epoch;
    _Atomic uint32_t event_count; /* of all kinds */
    /* A hang-up, error or urgent byte was seen. It is set before `event_count` moves. */
    _Atomic bool irregular;
    bool registered;
    _Atomic int number;             /* set by io/ */
    struct watch_line lines[2];     /* by interest, less one */
    struct wait_queue observers[3]; /* those that are in no line; likewise */
};

/* What a goroutine knows, through all the waits of one call. */
struct watch_ticket {
    uint32_t epoch;
    uint32_t event_count; /* from before it learnt that the descriptor was not ready */
    bool found_unready;   /* if not, it waits only behind others */
    bool has_turn;        /* set by a wait; then the call must end with pol__watch_pass_turn() */
};

static inline struct watch_line *watch_line_for(struct watch *watch, unsigned interest)
{
    return &watch->lines[interest & WATCH_WRITE ? 1 : 0];
}

/* Parks until the descriptor may have become ready. Returns POL_OK, which may be spurious,
 * POL_ECLOSED if the epoch is over, POL_ETIMEDOUT, POL_ECANCELED or a negated system error. */
int pol__watch_wait(struct goroutine *self, struct watch *watch, struct watch_ticket *ticket,
                    unsigned interest, int64_t deadline);

/* Leaves the line, and wakes the next in it if the descriptor is still ready. */
void pol__watch_pass_turn(struct goroutine *self, struct watch *watch, uint32_t epoch,
                          unsigned interest);

/* With the lock held: empties it without touching its waiters, which were dropped. */
void pol__watch_forget_waiters(struct watch *watch);

/* With the lock held, while the descriptor is still open: ends the epoch and fails its waiters. */
void pol__watch_retire(struct watch *watch, struct wake_list *woken);

/* From the client's `stop`: ends the epoch without touching its waiters, which were dropped. */
void pol__watch_abandon(struct watch *watch);

#endif
