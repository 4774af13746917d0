/* What a run needs from attached threads. */
#ifndef POL_RUNTIME_ATTACH_H
#define POL_RUNTIME_ATTACH_H

#include "sched/goroutine.h"

/* By the first goroutine, as it begins. */
void pol__attach_open(void);

/* Lets no more threads attach, cancels those that have, and parks until they have all detached. A
 * second call in one run returns at once: the first can then never return. */
void pol__attach_close(struct goroutine *self);

/* Whether that has begun, so that attached threads stay cancelled. */
bool pol__attach_is_closed(void);

#endif
