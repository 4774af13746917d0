#include "sched/stacks/blocks.h"

#include "platform/clock.h"
#include "platform/fault.h"
#include "platform/limits.h"
#include "platform/memory.h"
#include "platform/sanitizer.h"
#include "sched/choices.h"
#include "sched/goroutine_cache.h"
#include "sched/stacks/guards.h"
#include "sched/stacks/registry.h"
#include "sched/stacks/resting.h"
#include "sched/stacks/stack.h"

#define BLOCK_TARGET_SIZE ((size_t)20 << 20)
#define TRIM_BUDGET (2 * POL_MSEC)
#define TRIM_BATCH 16
/* Nobody can take the pages or the guards of the stacks in the workers' caches, so they are few. */
#define CACHED_BY_EACH 128
#define CACHED_BY_ALL (8 * MAX_WORKERS)

unsigned pol__record_cache_limit;

_Alignas(CACHE_LINE) struct futex_lock pol__stacks_lock;

static struct {
    struct block *with_free[HALVES]; /* under that lock; the rest is the monitor's */
    struct block *trim_cursor, *retired;
    bool trim_saw_recent;
} blocks;

static uint64_t all_slots(const struct block *block)
{
    return (UINT64_C(1) << block->slots) - 1;
}

static void half_unlist(struct block *block, enum half half)
{
    struct block *next = block->halves[half].next;
    *block->halves[half].link = next;
    if (next)
        next->halves[half].link = block->halves[half].link;
}

/* The block goes to the front, so that what was used last is used next. */
static void half_put(struct block *block, enum half half, uint64_t slots)
{
    if (block->halves[half].free)
        half_unlist(block, half);
    struct block *next = block->halves[half].next = blocks.with_free[half];
    if (next)
        next->halves[half].link = &block->halves[half].next;
    block->halves[half].link = &blocks.with_free[half];
    blocks.with_free[half] = block;
    block->halves[half].free |= slots;
    block->recently_used = true;
}

static unsigned half_take(struct block *block, enum half half)
{
    unsigned slot = (unsigned)__builtin_ctzll(block->halves[half].free);
    block->halves[half].free &= block->halves[half].free - 1;
    if (!block->halves[half].free)
        half_unlist(block, half);
    block->recently_used = true;
    return slot;
}

static size_t block_header_size(void)
{
    return round_up(sizeof(struct block), pol__page_size());
}

static void block_unmap(struct block *block)
{
    for (unsigned slot = 0; slot < block->slots; slot++)
        pol__stack_close(&block->stacks[slot]);
    pol__sanitizer_mapping_close(block, sizeof *block);
    pol__unmap(block->base, block->size);
}

static struct block *block_map(unsigned slots, size_t stride)
{
    size_t size = slots * stride + block_header_size();
    char *base = pol__map(size);
    if (!base)
        return NULL;
    struct block *block = (void *)(base + slots * stride);
    pol__sanitizer_mapping_open(block, sizeof *block);
    block->base = base;
    block->size = size;
    block->slots = slots;
    atomic_init(&block->references, 1);
    for (unsigned slot = 0; slot < slots; slot++) {
        char *high = (char *)block - slot * stride;
        block->stacks[slot] =
            (struct stack){.low = high - pol__settings.stack_size, .high = high, .block = block};
        block->records[slot].slot = (uint8_t)slot;
        atomic_init(&block->records[slot].attention, calls_are_steps() ? ATTENTION_STEP : 0);
    }
    return block;
}

static bool blocks_grow(void)
{
    size_t stride = pol__stack_stride(pol__settings.stack_size);
    size_t slots = BLOCK_TARGET_SIZE / stride;
    slots = slots > BLOCK_SLOTS ? BLOCK_SLOTS : slots + (slots == 0);
    if (pol__fault(FAULT_STACK))
        return false;

    pol__unlock(&pol__stacks_lock);
    struct block *block = NULL;
    for (; slots > 0 && !block; slots /= 2)
        block = block_map((unsigned)slots, stride);
    if (!block)
        pol__name_memory_limit(stride + block_header_size());
    pol__lock(&pol__stacks_lock);
    if (!block)
        return false;

    half_put(block, RECORDS, all_slots(block));
    half_put(block, STACKS, all_slots(block));
    pol__registry_add(block);
    return true;
}

static struct goroutine *blocks_take(void)
{
    struct block *records = blocks.with_free[RECORDS];
    struct block *stacks = blocks.with_free[STACKS];
    if (!records)
        return NULL;
    struct goroutine *record = &records->records[half_take(records, RECORDS)];
    record->stack = &stacks->stacks[half_take(stacks, STACKS)];
    return record;
}

static void blocks_put(struct goroutine *record)
{
    struct block *stacks = record->stack->block;
    half_put(stacks, STACKS, UINT64_C(1) << (record->stack - stacks->stacks));
    half_put(block_of(record), RECORDS, UINT64_C(1) << record->slot);
}

struct goroutine *pol__goroutine_cache_take_slow(struct worker *here)
{
    pol__lock(&pol__stacks_lock);
    if (!blocks.with_free[RECORDS])
        blocks_grow();
    struct goroutine *taken = blocks_take();
    if (here) {
        struct goroutine **tail = &here->free_goroutines;
        for (; here->free_count < pol__record_cache_limit / 4 - 1 && (*tail = blocks_take());
             here->free_count++)
            tail = &(*tail)->next;
        *tail = NULL;
    }
    pol__unlock(&pol__stacks_lock);
    return taken;
}

void pol__goroutine_cache_put_slow(struct worker *here, struct goroutine *record)
{
    struct goroutine *surplus = record;
    record->next = NULL;
    if (here) {
        struct goroutine *last_kept = record;
        record->next = here->free_goroutines;
        here->free_goroutines = record;
        for (here->free_count = 1; here->free_count < pol__record_cache_limit / 2;
             here->free_count++)
            last_kept = last_kept->next;
        surplus = last_kept->next;
        last_kept->next = NULL;
    }
    pol__lock(&pol__stacks_lock);
    for (; surplus; surplus = surplus->next)
        blocks_put(surplus);
    pol__unlock(&pol__stacks_lock);
}

static void block_retire(struct block *block)
{
    half_unlist(block, RECORDS);
    half_unlist(block, STACKS);
    pol__guards_skip_block(block);
    pol__registry_remove(block);
    block->next_retired = blocks.retired;
    blocks.retired = block;
}

void pol__block_cool(struct block *block)
{
    for (uint64_t rest = block->halves[STACKS].free; rest; rest &= rest - 1)
        pol__stack_cool(&block->stacks[__builtin_ctzll(rest)]);
}

/* Gives back what its resting goroutines do not need, and the pages of its free stacks unless it
 * was used since the last call. Returns whether it was wholly free, and is now to be unmapped. */
static bool block_trim(struct block *block)
{
    blocks.trim_saw_recent |= pol__shed_inherited_pages(block);
    blocks.trim_saw_recent |= pol__guards_shed(block);
    if (block->recently_used) {
        block->recently_used = false;
        blocks.trim_saw_recent = true;
        return false;
    }
    bool unused = (block->halves[RECORDS].free & block->halves[STACKS].free) == all_slots(block);
    if (unused)
        block_retire(block);
    else
        pol__block_cool(block);
    return unused;
}

/* A dump may have suspended a record just as its goroutine finished, and will still resume it. */
static bool block_has_suspension(struct block *block)
{
    for (unsigned slot = 0; slot < block->slots; slot++) {
        if (atomic_load(&block->records[slot].attention) & ATTENTION_SUSPEND)
            return true;
    }
    return false;
}

static void unmap_retired(void)
{
    if (blocks.retired)
        pol__registry_await_readers();
    for (struct block **link = &blocks.retired, *block; (block = *link);) {
        if (block_has_suspension(block)) {
            link = &block->next_retired;
        } else {
            *link = block->next_retired;
            block_unmap(block);
        }
    }
}

enum trim_state pol__stacks_trim(void)
{
    if (!blocks.trim_cursor) {
        blocks.trim_cursor = pol__registry_first();
        blocks.trim_saw_recent = false;
    }
    int64_t deadline = real_now() + TRIM_BUDGET;
    for (unsigned retired = 0;
         blocks.trim_cursor && retired < TRIM_BATCH && real_now() < deadline;) {
        struct block *block = blocks.trim_cursor;
        pol__lock(&pol__stacks_lock);
        blocks.trim_cursor = atomic_load(&block->next);
        retired += block_trim(block);
        pol__unlock(&pol__stacks_lock);
    }
    unmap_retired();
    if (blocks.trim_cursor)
        return TRIM_AGAIN_SOON;
    return blocks.trim_saw_recent || blocks.retired ? TRIM_AGAIN_LATER : TRIM_NOTHING_LEFT;
}

void pol__stacks_start(void)
{
    unsigned share = CACHED_BY_ALL / pol__worker_count();
    pol__record_cache_limit = share < CACHED_BY_EACH ? share : CACHED_BY_EACH;
    pol__lock(&pol__stacks_lock);
    pol__guards_start();
    pol__unlock(&pol__stacks_lock);
}

static void block_release(struct block *block)
{
    if (block && atomic_fetch_sub(&block->references, 1) == 1)
        block_unmap(block);
}

void pol__stacks_stop(void)
{
    unmap_retired();
    for (struct block *block; (block = pol__registry_first());) {
        pol__registry_remove(block);
        block_release(block);
    }
    blocks.with_free[RECORDS] = blocks.with_free[STACKS] = blocks.trim_cursor = NULL;
}

struct stack_references pol__stack_retain(struct goroutine *straggler)
{
    struct stack_references references = {block_of(straggler), straggler->stack->block};
    atomic_fetch_add(&references.record_block->references, 1);
    if (references.stack_block)
        atomic_fetch_add(&references.stack_block->references, 1);
    return references;
}

void pol__stack_release(struct stack_references references)
{
    block_release(references.record_block);
    block_release(references.stack_block);
}
