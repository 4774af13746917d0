/* The beginning and end of a goroutine. */
#ifndef POL_SCHED_LIFECYCLE_H
#define POL_SCHED_LIFECYCLE_H

#include "sched/goroutine_cache.h"

/* Goroutines started by threads without a worker. */
extern INTERNAL _Atomic uint64_t pol__started_outside;

void pol__lifecycle_start(void);

/* A goroutine with an id and a stack reserved, which does not run yet; NULL if out of memory.
 * `stack_size` 0 is the default. `here` may be NULL. */
struct goroutine *pol__goroutine_new(struct worker *here, size_t stack_size);
/* The same, for one that is bound from its start. Its stack is the lower part of its thread's. */
struct goroutine *pol__goroutine_new_bound(struct worker *here, size_t stack_size);
/* Frees one that was never started. */
void pol__goroutine_discard(struct worker *here, struct goroutine *goroutine);
void pol__goroutine_start(struct worker *here, struct goroutine *goroutine);

/* By the wrapper, before it tells anybody that the goroutine has ended. */
void pol__count_finished(struct goroutine *self);

/* Frees what the goroutine owns besides its record and the stack that goes with that. */
void pol__goroutine_clear(struct goroutine *goroutine);

static inline void goroutine_discard(struct worker *here, struct goroutine *goroutine)
{
    /* Release pairs with the loads of a dump, which must not take it for a parked goroutine. */
    atomic_store_explicit(&goroutine->phase, GOROUTINE_FREE, memory_order_release);
    if (unlikely(goroutine->owns_name || goroutine->argument_size > INLINE_ARGUMENT_BYTES ||
                 !goroutine->stack->block || goroutine->stack->wait_memory))
        pol__goroutine_clear(goroutine);
    sanitizer_fiber_destroy(fiber_of(goroutine));
    set_activity(goroutine, ACTIVITY_QUIET);
    goroutine_cache_put(here, goroutine);
}

#endif
