/* A worker's cache of free goroutine records, which sched/stacks/ fills and empties in batches.
 *
 * Every record, free or not, owns one stack, so a goroutine that could be started can always run.
 * Which stack it runs on is settled only then, by a trade that keeps few stacks touched. */
#ifndef POL_SCHED_GOROUTINE_CACHE_H
#define POL_SCHED_GOROUTINE_CACHE_H

#include "sched/hooks.h"
#include "sched/worker.h"

/* How many records a worker keeps at most. It is fixed for a run. */
extern INTERNAL unsigned pol__record_cache_limit;

/* `here` may be NULL. Returns NULL if out of memory. Only `attention`, `suspensions` and `stack`
 * mean anything yet. */
static inline struct goroutine *goroutine_cache_take(struct worker *here)
{
    if (unlikely(!here || !here->free_goroutines))
        return pol__goroutine_cache_take_slow(here);
    struct goroutine *record = here->free_goroutines;
    here->free_goroutines = record->next;
    here->free_count--;
    return record;
}

/* The record stays in the worker's cache at least until the next call, so a goroutine may put its
 * own while it still runs on the stack. */
static inline void goroutine_cache_put(struct worker *here, struct goroutine *record)
{
    if (unlikely(!here || here->free_count >= pol__record_cache_limit)) {
        pol__goroutine_cache_put_slow(here, record);
        return;
    }
    record->next = here->free_goroutines;
    here->free_goroutines = record;
    here->free_count++;
}

/* Before a goroutine first runs: trades its stack for the one that was last run on here. Returns
 * whether the one that it then has is warm. */
static inline bool stack_trade(struct worker *here, struct goroutine *goroutine)
{
    struct stack *stack = goroutine->stack;
    struct goroutine *cached = here->free_goroutines;
    if (cached && cached->stack->warm && stack->block) {
        goroutine->stack = cached->stack;
        cached->stack = stack;
    } else if (!stack->warm) {
        return false;
    }
    pol__stack_inherit(goroutine);
    return true;
}

#endif
