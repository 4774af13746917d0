#include "sched/stacks/guards.h"

#include "platform/limits.h"
#include "platform/memory.h"
#include "sched/stacks/registry.h"
#include "sched/stacks/resting.h"
#include "sched/stacks/stack.h"

/* As many are taken at a time, to share one heavy fence; and as many are always allowed. */
#define BATCH 64L
#define MAPPINGS_OF_GUARD 2L
#define MAPPINGS_OF_THREAD 4L /* its stack, its signal stack, and a guard for each */
/* Counting the process's mappings takes time, so it is done only as guards quadruple, up to this.
 */
#define LAST_COUNT_AT 4096L
#define RESERVE_PAGES 17

/* These two outlast a run, as stragglers do. Only guards that cost mappings count. */
static _Atomic long guard_count, thread_count;

static struct {
    long room;          /* the mappings that guards and threads may have together */
    long count_at;      /* the number of guards at which to work that out again */
    struct block *hand; /* where the search for guards to take goes on */
    enum {
        RESERVE_UNMADE,
        RESERVE_FULL,
        RESERVE_SPENT
    } reserve;
} lending; /* under the lock of the stacks */

static long our_mappings(void)
{
    return MAPPINGS_OF_GUARD * atomic_load(&guard_count) +
           MAPPINGS_OF_THREAD * atomic_load(&thread_count);
}

/* The program keeps an eighth of the limit, beyond what it has; a quarter if that is not known. */
static void measure_room(void)
{
    long limit = (long)pol__mapping_limit(), count = (long)pol__mapping_count();
    long others = count ? count - our_mappings() : limit / 8;
    lending.room = limit - limit / 8 - others;
}

static bool exceeds(long mappings)
{
    return atomic_load(&guard_count) >= BATCH && our_mappings() >= mappings;
}

void pol__guards_start(void)
{
    lending.room = 0;
    lending.count_at = BATCH;
    lending.hand = NULL;
    lending.reserve = RESERVE_UNMADE;
}

void pol__guards_count_thread(int change)
{
    if (!pol__guards_are_free())
        atomic_fetch_add(&thread_count, change);
}

void pol__guards_skip_block(const struct block *block)
{
    if (lending.hand == block)
        lending.hand = atomic_load(&block->next);
}

void pol__unguard_stack(struct stack *stack)
{
    if (stack->guard == GUARD_MAPPING &&
        pol__unprotect(stack->low - STACK_GUARD_SIZE, STACK_GUARD_SIZE)) {
        stack->guard = GUARD_NONE;
        atomic_fetch_sub(&guard_count, 1);
    }
}

/* ---- Taking guards ---- */

/* As in the clock algorithm, one that has run since the last look is spared, once. Returns whether
 * any was. */
static bool detain_rested(struct block *block, struct detained *detained)
{
    bool spared = false;
    for (unsigned slot = 0; slot < block->slots; slot++) {
        struct goroutine *record = &block->records[slot];
        if (!may_be_resting(record) || has_attention(record, ATTENTION_STACK))
            continue;
        /* Relaxed: it is only a hint. */
        if (atomic_exchange_explicit(&record->has_run, false, memory_order_relaxed))
            spared = true;
        else
            pol__detain(detained, record);
    }
    return spared;
}

static void take_guards(struct detained *detained)
{
    pol__detained_confirm(detained);
    for (size_t i = 0; i < detained->count; i++) {
        struct goroutine *goroutine = detained->goroutines[i];
        if (goroutine->stack->guard != GUARD_MAPPING)
            continue;
        if (atomic_load(&goroutine->phase) == GOROUTINE_FRESH)
            pol__stack_cool(goroutine->stack);
        else
            pol__unguard_stack(goroutine->stack);
    }
    detained->count = 0;
}

/* Goes round the blocks until it has a batch, but at most twice. Returns whether it got any. */
static bool take_some_guards(void)
{
    long before = atomic_load(&guard_count);
    struct detained detained = {0};
    for (int laps = 0; atomic_load(&guard_count) > before - BATCH;) {
        if (!lending.hand) {
            take_guards(&detained);
            if (++laps > 2 || !(lending.hand = pol__registry_first()))
                break;
        }
        pol__block_cool(lending.hand);
        detain_rested(lending.hand, &detained);
        lending.hand = atomic_load(&lending.hand->next);
        if (detained.count + BLOCK_SLOTS > MOST_DETAINED)
            take_guards(&detained);
    }
    take_guards(&detained);
    return atomic_load(&guard_count) < before;
}

bool pol__guards_shed(struct block *block)
{
    if (!exceeds(lending.room / 2))
        return false;
    struct detained detained = {0};
    bool spared = detain_rested(block, &detained);
    take_guards(&detained);
    return spared;
}

/* ---- Giving guards ---- */

/* A process can end up just over its limit, and then removing one guard does not make room for
 * another. For that we keep a few mappings, by splitting an area that lasts for ever. */
static char *reserve;

static void fill_reserve(void)
{
    size_t page = pol__page_size();
    reserve = reserve ? reserve : pol__map(RESERVE_PAGES * page);
    for (size_t i = 1; reserve && i < RESERVE_PAGES; i += 2)
        pol__protect(reserve + i * page, page);
    lending.reserve = RESERVE_FULL;
}

static bool spend_reserve(void)
{
    bool is_full = reserve && lending.reserve == RESERVE_FULL;
    lending.reserve = RESERVE_SPENT;
    return is_full && pol__unprotect(reserve, RESERVE_PAGES * pol__page_size());
}

static void make_room(void)
{
    if (lending.reserve == RESERVE_UNMADE)
        fill_reserve();
    long guards = atomic_load(&guard_count);
    if (guards >= lending.count_at && lending.count_at <= LAST_COUNT_AT) {
        lending.count_at *= 4;
        measure_room();
    }
    /* If every guard is needed, the program's share gives way. */
    if (exceeds(lending.room) && !take_some_guards())
        lending.room = our_mappings() + MAPPINGS_OF_GUARD * BATCH;
}

/* With the lock held. False if the process is out of mappings. */
static bool try_to_guard(struct stack *stack)
{
    make_room();
    for (bool measured = false; !pol__protect(stack->low - STACK_GUARD_SIZE, STACK_GUARD_SIZE);) {
        if (!take_some_guards() && !spend_reserve())
            return false;
        if (!measured)
            measure_room();
        measured = true;
    }
    stack->guard = GUARD_MAPPING;
    atomic_fetch_add(&guard_count, 1);
    return true;
}

bool pol__guard_stack(struct stack *stack)
{
    if (stack->guard == GUARD_NONE &&
        pol__guard_freely(stack->low - STACK_GUARD_SIZE, STACK_GUARD_SIZE))
        stack->guard = GUARD_REGION;
    if (stack->guard != GUARD_NONE)
        return true;
    pol__lock(&pol__stacks_lock);
    bool guarded = try_to_guard(stack);
    pol__unlock(&pol__stacks_lock);
    if (!guarded)
        pol__name_memory_limit(0);
    return guarded;
}
