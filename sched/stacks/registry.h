/* The registry of goroutines. It lists the blocks that their records lie in, so starting and ending
 * a goroutine never touches it. It is read without a lock, under liburcu. */
#ifndef POL_SCHED_STACKS_REGISTRY_H
#define POL_SCHED_STACKS_REGISTRY_H

#include "sched/goroutine.h"

/* Visits every goroutine that has not finished, with no lock held. The caller is the monitor or a
 * goroutine inside a call. A record stays mapped during its visit (on the monitor's thread, until
 * it returns to its loop), but its goroutine may finish and be replaced unless it is suspended.
 * `visit` must not pass a safepoint. */
void pol__each_goroutine(void (*visit)(struct goroutine *goroutine, void *context), void *context);

/* The first block. Outside registry.c, only debuggers read it. */
extern INTERNAL struct block *_Atomic pol__registry;

/* ---- For blocks.c, which lets one thread at a time change the list ---- */

void pol__registry_add(struct block *block);
/* Readers may see the block until pol__registry_await_readers() has returned. */
void pol__registry_remove(struct block *block);
void pol__registry_await_readers(void);
/* The others follow through `next`. */
struct block *pol__registry_first(void);

#endif
