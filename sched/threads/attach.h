/* Goroutines that are tied to one thread: attached threads, and pol_bind_thread(). */
#ifndef POL_SCHED_THREADS_ATTACH_H
#define POL_SCHED_THREADS_ATTACH_H

#include "sched/goroutine.h"

/* Makes the calling thread a bound goroutine, inside the runtime; POL_OK or POL_ENOMEM. The run
 * must not end before it has detached, unless it is parked for good. */
int pol__attach_thread(struct goroutine **attached);
/* The caller has passed a safepoint since its last release. */
void pol__detach_thread(struct goroutine *self);

#endif
