/* Memory that a goroutine needs while it is parked, such as the cases of a large select. It keeps
 * that for its next wait, until it ends or is dropped. */
#ifndef POL_SCHED_WAIT_MEMORY_H
#define POL_SCHED_WAIT_MEMORY_H

#include "sched/goroutine.h"

/* Not zeroed; NULL if out of memory. */
void *pol__wait_memory_take(struct goroutine *self, size_t size);
/* By the same goroutine, inside a call or not. */
void pol__wait_memory_put(void *memory);
/* Frees all that the goroutine has. */
void pol__wait_memory_free(struct goroutine *goroutine);

#endif
