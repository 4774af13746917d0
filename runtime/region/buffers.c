/* See buffers.h. Free locals and overflow tables have no buffer in use, so reusing one is nearly
 * free. */
#include "runtime/region/buffers.h"

#include "runtime/gc/for_regions.h"
#include "runtime/region/holds.h"

#define FIRST_REFILL_SIZE 256

struct locals *pol__locals_new(struct goroutine *self)
{
    struct locals *locals =
        record_take(self->worker, &pol__regions.locals, &region_worker(self)->locals);
    if (!locals)
        return NULL;
    sanitizer_forget(locals, sizeof *locals);
    locals->buffers[0] = (struct pol_impl_buffer){0};
    locals->refill_size = FIRST_REFILL_SIZE;
    locals->last_used = locals->spares_missed = 0;
    locals->spare = NULL;
    holder_of(self)->has_locals = true;
    pol__set_locals(self, locals);
    return locals;
}

void pol__buffer_empty(struct region *region, struct pol_impl_buffer *buffer)
{
    size_t left = buffer->limit - buffer->cursor;
    struct page *page = left ? page_find(buffer->cursor) : NULL;
    if (page && page->zone) {
        pol__zone_unreserve(region->heap, page, buffer->cursor, buffer->limit);
    } else if (page) {
        region->used -= left;
        if (buffer->limit == (uintptr_t)page->start + page->used)
            page->used -= left;
    }
    sanitizer_poison((void *)buffer->cursor, left);
    buffer->cursor = buffer->limit = 0;
}

static void retire(struct pol_impl_buffer *buffer)
{
    if (buffer->cursor != buffer->limit) {
        struct region *region = region_resolve(buffer->region);
        spin_lock(&region->lock);
        pol__buffer_empty(region, buffer);
        spin_unlock(&region->lock);
    }
    *buffer = (struct pol_impl_buffer){0};
}

static void retire_visited(struct pol_impl_buffer *buffer, void *unused)
{
    (void)unused;
    retire(buffer);
}

static void retire_all(struct goroutine *self)
{
    pol__each_buffer(self, retire_visited, NULL);
    locals_of(self)->overflow_filled = locals_of(self)->filled = 0;
}

void pol__locals_free(struct goroutine *self)
{
    struct locals *locals = locals_of(self);
    struct region_worker *worker = region_worker(self);
    if (locals->filled || locals->overflow_filled)
        retire_all(self);
    if (locals->overflow)
        record_give(&pol__regions.overflows, &worker->overflows, locals->overflow);
    locals->overflow = NULL;
    holder_of(self)->has_locals = false;
    pol__set_locals(self, NULL);
    record_give(&pol__regions.locals, &worker->locals, locals);
}

static bool matches(const struct pol_impl_buffer *buffer, const pol_region *handle, uintptr_t key)
{
    return buffer->region == handle && buffer->key == key;
}

static size_t overflow_index(const pol_region *handle, uintptr_t key)
{
    return hash_word(hash_word((uintptr_t)handle) + key) >> (64 - OVERFLOW_SHIFT);
}

/* The place in the table for a key, cleared of any other; NULL if there is no table. */
static struct pol_impl_buffer *overflow_place(struct goroutine *self, const pol_region *handle,
                                              uintptr_t key)
{
    struct locals *locals = locals_of(self);
    if (unlikely(!locals->overflow)) {
        locals->overflow =
            record_take(self->worker, &pol__regions.overflows, &region_worker(self)->overflows);
        if (!locals->overflow)
            return NULL;
        locals->overflow->buffers[0] = (struct pol_impl_buffer){0};
    }
    size_t index = overflow_index(handle, key);
    struct pol_impl_buffer *buffer = &locals->overflow->buffers[index];
    if (!matches(buffer, handle, key)) {
        retire(buffer);
        *buffer = (struct pol_impl_buffer){.region = handle, .key = key};
        locals->overflow_filled |= UINT64_C(1) << index;
    }
    return buffer;
}

/* Swaps the key's buffer in from the table, if it is there, and the present one out. */
static void bring_inline(struct goroutine *self, struct pol_impl_buffer *home,
                         const pol_region *handle, uintptr_t key)
{
    struct locals *locals = locals_of(self);
    struct pol_impl_buffer wanted = {.region = handle, .key = key};
    struct pol_impl_buffer *kept =
        locals->overflow ? &locals->overflow->buffers[overflow_index(handle, key)] : NULL;
    if (kept && matches(kept, handle, key)) {
        wanted = *kept;
        *kept = (struct pol_impl_buffer){0};
    }
    if (home->cursor != home->limit) {
        struct pol_impl_buffer *place = overflow_place(self, home->region, home->key);
        if (place)
            *place = *home;
        else
            retire(home);
    }
    *home = wanted;
}

struct pol_impl_buffer *pol__plain_buffer(struct goroutine *self, const pol_region *handle)
{
    struct locals *locals = locals_for(self);
    if (unlikely(!locals))
        return NULL;
    struct pol_impl_buffer *first = &locals->buffers[0], *second = &locals->buffers[1];
    if (first->region == handle)
        return first;
    locals->filled |= 1;
    if (!first->region && second->region != handle && !locals->overflow_filled) {
        *first = (struct pol_impl_buffer){.region = handle};
        return first;
    }
    if (second->region != handle)
        bring_inline(self, second, handle, 0);
    struct pol_impl_buffer wanted = *second;
    *second = *first;
    *first = wanted;
    locals->filled = second->region ? locals->filled | 2 : locals->filled & ~2U;
    return first;
}

struct pol_impl_buffer *pol__item_buffer(struct goroutine *self, const pol_region *handle,
                                         const pol_type *type)
{
    struct locals *locals = locals_for(self);
    if (unlikely(!locals))
        return NULL;
    size_t index = POL_IMPL_PLAIN_BUFFERS + type->buffer % POL_IMPL_TYPED_BUFFERS;
    if (!matches(&locals->buffers[index], handle, (uintptr_t)type)) {
        bring_inline(self, &locals->buffers[index], handle, (uintptr_t)type);
        locals->filled |= 1U << index;
    }
    return &locals->buffers[index];
}

struct pol_impl_buffer *pol__sized_buffer(struct goroutine *self, const pol_region *handle,
                                          uintptr_t key)
{
    return likely(locals_for(self)) ? overflow_place(self, handle, key) : NULL;
}

/* Returns the buffers that are still in use. */
static uint64_t retire_among(struct pol_impl_buffer *buffers, uint64_t in_use,
                             struct region *region)
{
    for (uint64_t rest = in_use; rest; rest &= rest - 1) {
        struct pol_impl_buffer *buffer = &buffers[__builtin_ctzl(rest)];
        if (buffer->region && region_resolve(buffer->region) != region)
            continue;
        pol__buffer_empty(region, buffer);
        buffer->region = NULL;
        in_use &= ~(rest & -rest);
    }
    return in_use;
}

/* What is left of a buffer is often lost if others allocate in the region too. */
static void shrink_refills(struct locals *locals)
{
    locals->refill_size =
        locals->refill_size > 4 * FIRST_REFILL_SIZE ? locals->refill_size / 4 : FIRST_REFILL_SIZE;
}

void pol__buffers_retire(struct goroutine *self, struct region *region)
{
    struct locals *locals = locals_of(self);
    uint32_t filled = locals->filled;
    locals->filled = (uint32_t)retire_among(locals->buffers, filled, region);
    uint64_t overflow_filled = locals->overflow_filled;
    if (locals->filled != filled)
        locals->last_used = region->used;
    if (locals->overflow_filled)
        locals->overflow_filled =
            retire_among(locals->overflow->buffers, locals->overflow_filled, region);
    if (region_counter(region) > 1 &&
        (locals->filled != filled || locals->overflow_filled != overflow_filled))
        shrink_refills(locals);
}

static void visit_among(struct pol_impl_buffer *buffers, uint64_t in_use,
                        void (*visit)(struct pol_impl_buffer *buffer, void *context), void *context)
{
    for (; in_use; in_use &= in_use - 1) {
        struct pol_impl_buffer *buffer = &buffers[__builtin_ctzl(in_use)];
        if (buffer->region)
            visit(buffer, context);
    }
}

void pol__each_buffer(struct goroutine *goroutine,
                      void (*visit)(struct pol_impl_buffer *buffer, void *context), void *context)
{
    if (!holder_of(goroutine)->has_locals)
        return;
    struct locals *locals = locals_of(goroutine);
    visit_among(locals->buffers, locals->filled, visit, context);
    if (locals->overflow_filled)
        visit_among(locals->overflow->buffers, locals->overflow_filled, visit, context);
}

static void retire_unless_held(struct pol_impl_buffer *buffer, void *self)
{
    const struct region *region = region_resolve(buffer->region);
    if (is_global(region) || holder_find(holder_of(self), region))
        return;
    retire(buffer);
    shrink_refills(locals_of(self));
}

void pol__buffers_retire_linked(struct goroutine *self)
{
    pol__each_buffer(self, retire_unless_held, self);
}
