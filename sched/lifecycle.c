#include "sched/lifecycle.h"

#include "platform/meta.h"
#include "sched/choices.h"
#include "sched/thread.h"
#include "sched/wait_memory.h"

#include <string.h>

/* Workers take ids in batches, so that starting a goroutine writes no shared line. */
#define ID_BATCH 64

struct scheduler_hooks pol__hooks;
_Atomic uint64_t pol__started_outside;
static _Atomic uint64_t ids_taken;

void pol__lifecycle_start(void)
{
    atomic_store(&ids_taken, 0);
    atomic_store(&pol__started_outside, 0);
}

static ALWAYS_INLINE uint64_t take_id(struct worker *here)
{
    if (!here)
        return atomic_fetch_add(&ids_taken, 1) + 1;
    if (unlikely(here->next_id == here->last_id)) {
        here->next_id = atomic_fetch_add(&ids_taken, ID_BATCH);
        here->last_id = here->next_id + ID_BATCH;
    }
    return ++here->next_id;
}

static ALWAYS_INLINE struct goroutine *goroutine_new(struct worker *here, size_t stack_size,
                                                     size_t thread_part)
{
    struct goroutine *goroutine = goroutine_cache_take(here);
    if (unlikely(!goroutine))
        return NULL;
    if (unlikely(thread_part || (stack_size && stack_size != pol__settings.stack_size)) &&
        !pol__stack_map(goroutine, stack_size, thread_part)) {
        goroutine_cache_put(here, goroutine);
        return NULL;
    }
    context_inherit_modes(&goroutine->context);
    /* Relaxed: nobody looks at a free record, and starting it publishes these. */
    atomic_store_explicit(&goroutine->canceled, false, memory_order_relaxed);
    atomic_store_explicit(&goroutine->outcome, POL_OK, memory_order_relaxed);
    atomic_store_explicit(&goroutine->inheritance, INHERITED_NOTHING, memory_order_relaxed);
    goroutine->bound = goroutine->owns_name = goroutine->has_deadline = false;
    goroutine->foreign_locks = 0;
    goroutine->locals = pol__outside_words.locals;
    goroutine->actor = NULL;
    goroutine->id = take_id(here);
    goroutine->name = goroutine->site = NULL;
    goroutine->argument_size = 0;
    goroutine->argument_pointer = NULL;
    goroutine->scope = NULL;
    memset(goroutine->runtime, 0, sizeof goroutine->runtime);
    return goroutine;
}

struct goroutine *pol__goroutine_new(struct worker *here, size_t stack_size)
{
    return goroutine_new(here, stack_size, 0);
}

struct goroutine *pol__goroutine_new_bound(struct worker *here, size_t stack_size)
{
    struct goroutine *goroutine = goroutine_new(
        here, stack_size ? stack_size : pol__settings.stack_size, pol__thread_stack_size());
    if (goroutine) {
        goroutine->bound = true;
        goroutine->thread = NULL;
    }
    return goroutine;
}

void pol__goroutine_start(struct worker *here, struct goroutine *goroutine)
{
    /* Release pairs with the load in pol__each_goroutine(). */
    atomic_store_explicit(&goroutine->phase, GOROUTINE_FRESH, memory_order_release);
    if (unlikely(!here)) {
        atomic_fetch_add(&pol__started_outside, 1);
        pol__pool_queue_fresh(goroutine);
        return;
    }
    counter_add(&here->spawned, 1);
    schedule_new(here, goroutine);
}

void pol__count_finished(struct goroutine *self)
{
    counter_add(&self->worker->finished, 1);
    step_note_end(self);
}

void pol__goroutine_clear(struct goroutine *goroutine)
{
    sanitizer_fiber_destroy(fiber_of(goroutine));
    if (goroutine->owns_name)
        pol__meta_free((char *)goroutine->name, strlen(goroutine->name) + 1);
    if (goroutine->argument_size > INLINE_ARGUMENT_BYTES)
        pol__meta_free(goroutine->argument_pointer, goroutine->argument_size);
    goroutine->argument_size = 0;
    pol__wait_memory_free(goroutine);
    if (!goroutine->stack->block)
        pol__stack_restore(goroutine);
}

void pol__goroutine_discard(struct worker *here, struct goroutine *goroutine)
{
    goroutine_discard(here, goroutine);
}
