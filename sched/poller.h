/* What the scheduler needs of the descriptor poller. */
#ifndef POL_SCHED_POLLER_H
#define POL_SCHED_POLLER_H

#include "sched/park.h"

/* Set by the first use of a descriptor in a run, which then calls pol__sentinel_refresh(). Until
 * then the scheduler calls nothing here but pol__poller_stop(). */
extern INTERNAL _Atomic bool pol__poller_active;

/* Whether an event from outside could still wake a goroutine: then there is no deadlock. */
bool pol__poller_has_waiters(void);

/* Claims the goroutines whose descriptors are ready. With a `deadline` on the real clock that is
 * not POL_NOWAIT, it sleeps until there is an event, an interrupt or that time, and may return
 * early. One thread at a time sleeps here, while any number poll with POL_NOWAIT; those must leave
 * an interrupt for the sleeper. The caller may have no worker, or be on a goroutine's stack. */
void pol__poller_poll(int64_t deadline, struct wake_list *ready);

/* Ends the current sleep in pol__poller_poll(), or else the next. */
void pol__poller_interrupt(void);

/* At the end of a run, when no thread polls. Clears pol__poller_active. */
void pol__poller_stop(void);

/* From the scheduler: makes the thread that sleeps for idle workers look again at what to wait for.
 */
void pol__sentinel_refresh(void);

#endif
