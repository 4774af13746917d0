/* glibc puts a thread's control block at the top of its stack, with its thread-local variables just
 * below. A pthread_t is the block's address. The ABI has it begin with a pointer to itself, and the
 * next word leads to memory that libc frees when it reuses the stack. */
#include "preload/ended_stacks.h"

#include "platform/memory.h"
#include "platform/meta.h"

enum {
    CONTROL_HEADER = 2 * sizeof(uintptr_t),
    CONTROL_BLOCK_MAX = 4096,
};

struct ended_stack {
    struct ended_stack *next;
    uintptr_t low, handle;
    bool has_result;
};

static struct futex_lock lock; /* taken in sections */
static struct ended_stack *stacks;

static struct ended_stack **place_of(uintptr_t handle)
{
    struct ended_stack **place = &stacks;
    while (*place && (*place)->handle != handle)
        place = &(*place)->next;
    return place;
}

static void drop(struct ended_stack **place)
{
    struct ended_stack *stack = *place;
    *place = stack->next;
    pol__meta_free(stack, sizeof *stack);
}

static bool is_joinable(void)
{
    pthread_attr_t attributes;
    int state = PTHREAD_CREATE_JOINABLE;
    if (pthread_getattr_np(pthread_self(), &attributes) == 0) {
        pthread_attr_getdetachstate(&attributes, &state);
        pthread_attr_destroy(&attributes);
    }
    return state == PTHREAD_CREATE_JOINABLE;
}

void ended_stacks_add(struct mutator *self)
{
    bool has_result = is_joinable();
    section_begin(self);
    pol__lock(&lock);
    struct ended_stack *stack = self->stack_low ? pol__meta_alloc(sizeof *stack) : NULL;
    if (stack) {
        *stack = (struct ended_stack){stacks, self->stack_low, self->handle, has_result};
        stacks = stack;
    }
    pol__unlock(&lock);
    section_end(self);
}

void ended_stacks_forget(struct mutator *self)
{
    section_begin(self);
    pol__lock(&lock);
    struct ended_stack **place = place_of(self->handle);
    if (*place)
        drop(place);
    pol__unlock(&lock);
    section_end(self);
}

void ended_stacks_note_join(uintptr_t handle)
{
    struct mutator *self = own_mutator();
    if (!self)
        return;
    section_begin(self);
    pol__lock(&lock);
    struct ended_stack *stack = *place_of(handle);
    if (stack)
        stack->has_result = false;
    pol__unlock(&lock);
    section_end(self);
}

static bool is_in_use(uintptr_t handle)
{
    FOR_EACH_MUTATOR(mutator)
    {
        if (atomic_load(&mutator->state) >= MUTATOR_RUNNING && mutator->handle == handle)
            return true;
    }
    return false;
}

/* libc may have unmapped it since, and anything may be there now. */
static struct mapping *mapping_of(struct mappings *mappings, const struct ended_stack *stack)
{
    struct mapping *mapping = mapping_at(mappings, stack->handle);
    bool is_same = mapping && mapping_is_plain(mapping) && mapping->start <= stack->low &&
                   pol__probe_word((const void *)stack->handle) != WORD_IS_UNREADABLE &&
                   *(const uintptr_t *)stack->handle == stack->handle;
    return is_same ? mapping : NULL;
}

void ended_stacks_exclude(struct mappings *mappings)
{
    for (struct ended_stack **place = &stacks, *stack; (stack = *place);) {
        struct mapping *mapping = mapping_of(mappings, stack);
        if (!mapping) {
            drop(place);
            continue;
        }
        place = &stack->next;
        if (is_in_use(stack->handle))
            continue;
        mapping_exclude(mapping, stack->low, stack->handle);
        if (!stack->has_result)
            mapping_exclude(mapping, stack->handle + CONTROL_HEADER,
                            round_up(stack->handle + 1, CONTROL_BLOCK_MAX));
    }
}
