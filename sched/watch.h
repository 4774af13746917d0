/* The goroutines that wait for one descriptor. Calls are made inside the runtime. */
#ifndef POL_SCHED_WATCH_H
#define POL_SCHED_WATCH_H

#include "sched/wait_queue.h"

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
    bool is_simulated;              /* then the poller knows nothing of it, and io/ fires it */
    uint8_t simulated_events;       /* those of poll() that hold */
    uint8_t shard;                  /* of the poller, while it is registered */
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

/* For the poller: claims those whom these epoll events concern. */
void pol__watch_fire(struct watch *watch, uint32_t events, struct wake_list *ready);

/* Leaves the line, and wakes the next in it if the descriptor is still ready. */
void pol__watch_pass_turn(struct goroutine *self, struct watch *watch, uint32_t epoch,
                          unsigned interest);

/* For a descriptor that has become simulated. */
void pol__watch_unregister(struct watch *watch);

/* With the lock held: empties it without touching its waiters, which were dropped. */
void pol__watch_forget_waiters(struct watch *watch);

/* With the lock held, while the descriptor is still open: ends the epoch and fails its waiters. */
void pol__watch_retire(struct watch *watch, struct wake_list *woken);

/* From the client's `stop`: ends the epoch without touching its waiters, which were dropped. */
void pol__watch_abandon(struct watch *watch);

#endif
