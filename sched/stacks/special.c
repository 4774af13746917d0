/* Special stacks are cut from slabs, by size class: a mapping each would use up the mappings that a
 * process may have. A slab is unmapped when it is wholly free, and may outlast its run. */
#include "sched/stacks/special.h"

#include "platform/fault.h"
#include "platform/limits.h"
#include "platform/memory.h"
#include "platform/meta.h"
#include "sched/stacks/blocks.h"
#include "sched/stacks/stack.h"

#define SLAB_SLOTS 63
#define CLASSES_PER_DOUBLING 4
/* A new slab has room for this share of its class's stacks, so a few stacks take little space. */
#define GROWTH_DIVISOR 8

struct slab {
    struct size_class *class;
    struct slab *next, **link; /* while any slot is free */
    char *base;
    size_t stride;
    unsigned slots;
    uint64_t free, guarded; /* a bit for each slot; only GUARD_REGION stays with a free one */
};

static struct size_class {
    struct slab *with_room;
    size_t in_use;
} classes[64 * CLASSES_PER_DOUBLING]; /* under the lock of the stacks, as their slabs are */

struct special_stack {
    struct stack stack;
    struct stack *displaced; /* the record's own */
    struct slab *slab;       /* NULL for an attached thread's */
    unsigned slot;
    size_t size; /* with a thread's part */
    _Atomic unsigned users;
};

static struct special_stack *as_special(struct stack *stack)
{
    return CONTAINER_OF(stack, struct special_stack, stack);
}

/* Rounds *size up to that of its class. */
static struct size_class *class_for(size_t *size)
{
    unsigned power = 63 - (unsigned)__builtin_clzl(*size - 1);
    size_t step = ((size_t)1 << power) / CLASSES_PER_DOUBLING;
    size_t steps = round_up(*size, step) / step;
    *size = round_up(steps * step, pol__page_size());
    return &classes[(power - 1) * CLASSES_PER_DOUBLING + steps - 1];
}

static void slab_list(struct slab *slab)
{
    slab->link = &slab->class->with_room;
    slab->next = *slab->link;
    if (slab->next)
        slab->next->link = &slab->next;
    *slab->link = slab;
}

static void slab_unlist(struct slab *slab)
{
    *slab->link = slab->next;
    if (slab->next)
        slab->next->link = slab->link;
}

static uint64_t all_slots(const struct slab *slab)
{
    return (UINT64_C(1) << slab->slots) - 1;
}

static struct slab *slab_new(struct size_class *class, size_t size, size_t slots)
{
    struct slab *slab = pol__meta_alloc(sizeof *slab);
    if (!slab)
        return NULL;
    *slab = (struct slab){.class = class, .stride = pol__stack_stride(size)};
    for (slots = slots < SLAB_SLOTS ? slots : SLAB_SLOTS; slots > 0; slots /= 2) {
        slab->base = pol__map(slots * slab->stride);
        if (slab->base) {
            slab->slots = (unsigned)slots;
            slab->free = all_slots(slab);
            return slab;
        }
    }
    pol__name_memory_limit(slab->stride);
    pol__meta_free(slab, sizeof *slab);
    return NULL;
}

static bool take_slot(struct special_stack *special)
{
    size_t size = special->size;
    struct size_class *class = class_for(&size);
    pol__lock(&pol__stacks_lock);
    if (!class->with_room) {
        size_t slots = 1 + class->in_use / GROWTH_DIVISOR;
        pol__unlock(&pol__stacks_lock);
        struct slab *new_slab = slab_new(class, size, slots);
        if (!new_slab)
            return false;
        pol__lock(&pol__stacks_lock);
        slab_list(new_slab);
    }
    struct slab *slab = special->slab = class->with_room;
    unsigned slot = special->slot = (unsigned)__builtin_ctzll(slab->free);
    slab->free &= slab->free - 1;
    if (!slab->free)
        slab_unlist(slab);
    class->in_use++;
    special->stack.guard = slab->guarded >> slot & 1 ? GUARD_REGION : GUARD_NONE;
    pol__unlock(&pol__stacks_lock);
    special->stack.low = slab->base + slot * slab->stride + STACK_GUARD_SIZE;
    return true;
}

static void put_slot(const struct special_stack *special)
{
    struct slab *slab = special->slab;
    uint64_t bit = UINT64_C(1) << special->slot;
    if (slab->slots > 1)
        pol__discard(special->stack.low, special->size);
    pol__lock(&pol__stacks_lock);
    if (!slab->free)
        slab_list(slab);
    slab->free |= bit;
    slab->guarded |= special->stack.guard == GUARD_REGION ? bit : 0;
    slab->class->in_use--;
    bool unused = slab->free == all_slots(slab);
    if (unused)
        slab_unlist(slab);
    pol__unlock(&pol__stacks_lock);
    if (unused) {
        pol__unmap(slab->base, slab->slots * slab->stride);
        pol__meta_free(slab, sizeof *slab);
    }
}

/* Nobody could take the guard of the displaced stack, so it must not keep one that has a cost. */
static void give_to(struct goroutine *record, struct special_stack *special)
{
    if (record->stack->guard == GUARD_MAPPING)
        pol__stack_cool(record->stack);
    atomic_init(&special->users, 1);
    special->displaced = record->stack;
    record->stack = &special->stack;
}

bool pol__stack_adopt(struct goroutine *record, char *low, char *high)
{
    struct special_stack *special = pol__meta_alloc(sizeof *special);
    if (!special)
        return false;
    special->stack = (struct stack){.low = low, .high = high};
    give_to(record, special);
    return true;
}

bool pol__stack_map(struct goroutine *record, size_t size, size_t thread_part)
{
    struct special_stack *special =
        pol__fault(FAULT_STACK) ? NULL : pol__meta_alloc(sizeof *special);
    if (!special)
        return false;
    special->size = size + thread_part;
    if (!take_slot(special)) {
        pol__meta_free(special, sizeof *special);
        return false;
    }
    special->stack.high = special->stack.low + size;
    give_to(record, special);
    return true;
}

size_t pol__special_stack_retain(struct stack *stack)
{
    atomic_fetch_add(&as_special(stack)->users, 1);
    return as_special(stack)->size;
}

void pol__special_stack_release(struct stack *stack)
{
    struct special_stack *special = as_special(stack);
    if (atomic_fetch_sub(&special->users, 1) > 1)
        return;
    if (special->slab)
        put_slot(special);
    pol__meta_free(special, sizeof *special);
}

void pol__stack_restore(struct goroutine *record)
{
    struct stack *stack = record->stack;
    record->stack = as_special(stack)->displaced;
    pol__stack_close(stack);
    pol__special_stack_release(stack);
}
