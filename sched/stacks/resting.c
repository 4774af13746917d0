#include "sched/stacks/resting.h"

#include "platform/memory.h"
#include "sched/hooks.h"

/* A goroutine that is on its stack keeps this much for the calls that it is about to make. */
#define OWN_MARGIN ((size_t)8 << 10)

void pol__detain(struct detained *detained, struct goroutine *goroutine)
{
    atomic_fetch_or(&goroutine->attention, ATTENTION_STACK);
    detained->goroutines[detained->count++] = goroutine;
}

void pol__detained_confirm(struct detained *detained)
{
    /* Pairs with the light fences of dispatching, and of pol__quietly(). */
    if (detained->count)
        pol__heavy_fence();
    size_t resting = 0;
    for (size_t i = 0; i < detained->count; i++) {
        if (may_be_resting(detained->goroutines[i]))
            detained->goroutines[resting++] = detained->goroutines[i];
    }
    detained->count = resting;
}

static void let_go(struct goroutine *goroutine)
{
    atomic_fetch_and(&goroutine->attention, (uint8_t)~ATTENTION_STACK);
}

void pol__stack_regain(struct goroutine *goroutine)
{
    pol__lock(&pol__stacks_lock);
    let_go(goroutine);
    pol__unlock(&pol__stacks_lock);
}

/* ---- Pages that an earlier goroutine dirtied ---- */

static void set_inheritance(struct goroutine *goroutine, enum inheritance inheritance)
{
    /* Relaxed: it only says whose stack is worth looking at. */
    atomic_store_explicit(&goroutine->inheritance, (uint8_t)inheritance, memory_order_relaxed);
}

void pol__stack_inherit(struct goroutine *goroutine)
{
    set_inheritance(goroutine, INHERITED_LATELY);
    struct block *block = block_of(goroutine);
    if (!atomic_load(&block->has_heirs))
        atomic_store(&block->has_heirs, true);
}

/* The record may have a new goroutine since it was marked, and the address may be on another stack.
 */
static void discard_below(const struct stack *stack, uintptr_t address)
{
    size_t unused = address - (uintptr_t)stack->low;
    if (stack->block && unused <= (size_t)(stack->high - stack->low))
        pol__discard_within(stack->low, stack->low + unused);
}

void pol__stack_shed_own(struct goroutine *self)
{
    if (atomic_load(&self->inheritance) == INHERITED_NOTHING)
        return;
    set_inheritance(self, INHERITED_NOTHING);
    discard_below(self->stack, (uintptr_t)__builtin_frame_address(0) - OWN_MARGIN);
}

static void shed(struct goroutine *goroutine)
{
    struct stack *stack = goroutine->stack;
    if (atomic_load(&goroutine->phase) == GOROUTINE_STARTED) {
        set_inheritance(goroutine, INHERITED_NOTHING);
        discard_below(stack, goroutine->context.sp - CONTEXT_RED_ZONE);
    }
    if (stack->guard != GUARD_NONE)
        let_go(goroutine);
}

/* Most goroutines end soon, and leave the pages to the next, so each is spared once. */
bool pol__shed_inherited_pages(struct block *block)
{
    if (!atomic_load(&block->has_heirs))
        return false;
    atomic_store(&block->has_heirs, false);
    struct detained detained = {0};
    bool heirs_remain = false, spared = false;
    for (unsigned slot = 0; slot < block->slots; slot++) {
        struct goroutine *record = &block->records[slot];
        uint8_t inheritance = atomic_load(&record->inheritance);
        if (inheritance == INHERITED_NOTHING || atomic_load(&record->phase) != GOROUTINE_STARTED)
            continue;
        heirs_remain = true;
        if (inheritance == INHERITED_LATELY) {
            atomic_compare_exchange_strong(&record->inheritance, &inheritance, INHERITED_LONG_AGO);
            spared = true;
        } else if (may_be_resting(record)) {
            pol__detain(&detained, record);
        }
    }
    pol__detained_confirm(&detained);
    for (size_t i = 0; i < detained.count; i++)
        shed(detained.goroutines[i]);
    if (heirs_remain)
        atomic_store(&block->has_heirs, true);
    return spared;
}
