/* Allocation, for all that the inline path of polder/alloc.h leaves.
 *
 * Nothing is zeroed in advance: an item is zeroed as it is handed out, where the compiler can drop
 * the stores that its fields overwrite.
 *
 * Goroutines keep no buffers where every allocation must be seen: in a seeded run, and under check
 * or gcstress. */
#include "runtime/region/alloc.h"

#include "runtime/gc/for_regions.h"
#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/region/inferred.h"
#include "sched/choices.h"
#include "sched/injection.h"

#include <string.h>

#define PLAIN_PAGE_MAX (256 * KIB)
#define LARGEST_REFILL_SIZE (32 * KIB)

struct request {
    pol_region *handle;
    const pol_type *type;
    size_t size;
    bool single; /* one typed item, as opposed to a number of bytes */
    const char *call;
    void *caller;
};

static bool is_unbuffered(void)
{
    return collections_are_drawn() | pol__settings.check | pol__settings.gcstress;
}

static void *bump(struct pol_impl_buffer *buffer, size_t size, size_t align)
{
    uintptr_t start = round_up(buffer->cursor, align);
    if (start + size > buffer->limit)
        return NULL;
    buffer->cursor = start + size;
    return (void *)start;
}

/* How much to reserve. A sole holder takes all there is; one of many earns it bit by bit.
 * Under the region's lock, since a merge changes the limit without stopping us. */
static size_t refill_size(struct goroutine *self, const struct region *region)
{
    size_t holders = region_counter(region);
    if (holders == 1 && !atomic_load(&region->inbound) && !is_global(region))
        return PLAIN_PAGE_MAX;
    struct locals *locals = locals_of(self);
    size_t wanted = locals->refill_size, share = region->limit / 16 / (holders + 1);
    if (wanted < LARGEST_REFILL_SIZE)
        locals->refill_size *= 2;
    return region->limit && share < wanted ? round_up(share + 1, POL_IMPL_WORD) : wanted;
}

/* The guess serves once, so a goroutine that keeps its regions starts each at the least. */
static size_t first_page_size(struct goroutine *self)
{
    if (!holder_of(self)->has_locals)
        return KIB;
    size_t guess = locals_of(self)->last_used;
    locals_of(self)->last_used = 0;
    return guess <= KIB ? KIB : guess <= 2 * KIB ? 2 * KIB : 4 * KIB;
}

/* Pages double with the region, so a small one wastes little and a large one takes few. */
static struct page *plain_grow(struct goroutine *self, struct region *region, size_t needed)
{
    size_t size = !region->bytes            ? first_page_size(self)
                  : region->bytes < 4 * KIB ? 4 * KIB
                                            : PLAIN_PAGE_MAX;
    while (size > 4 * KIB && (size > region->bytes || size > region_room(region)))
        size /= 2;
    while (size < needed)
        size *= 2;
    if (size > region_room(region))
        size = region_room(region) / KIB * KIB;
    struct page *page = size >= needed ? pol__page_take(self->worker, size) : NULL;
    if (page) {
        page_set_owner(page, region);
        page_list_push(&region->pages, page);
        region_set_bytes(self, region, region->bytes + size);
    }
    return page;
}

static bool plain_reserve(struct goroutine *self, struct region *region, size_t size, size_t align,
                          size_t wanted, struct pol_impl_buffer *buffer)
{
    struct page *page = region->pages;
    if (!page || page->pointer_free || ((size_t)1 << page->shift) < align ||
        round_up(page->used, align) + size > page->size)
        page = plain_grow(self, region, size < align ? align : size);
    if (!page)
        return false;
    size_t start = round_up(page->used, align), left = page->size - start;
    wanted = wanted < size ? size : wanted;
    wanted = wanted < left ? wanted : left;
    page->used = start + wanted;
    region->used += wanted;
    buffer->cursor = (uintptr_t)page->start + start;
    buffer->limit = buffer->cursor + wanted;
    sanitizer_unpoison(page->start + start, wanted);
    return true;
}

static NOINLINE void *plain_large(struct goroutine *self, struct region *region,
                                  const struct request *request)
{
    size_t size = round_up(request->size, LARGE_ITEM_GRANULE);
    spin_lock(&region->lock);
    struct page *page = size <= region_room(region)
                            ? pol__page_take_large(self->worker, size, request->type->align)
                            : NULL;
    if (page) {
        page->used = size;
        page->pointer_free = request->type == &pol__bytes;
        page_set_owner(page, region);
        plain_add_behind(region, page);
        region->used += request->size;
        region_set_bytes(self, region, region->bytes + size);
    }
    spin_unlock(&region->lock);
    if (page)
        sanitizer_unpoison(page->start, request->size);
    return page ? page->start : NULL;
}

static void *plain_allocate(struct goroutine *self, struct region *region,
                            const struct request *request)
{
    size_t size = round_up(request->size ? request->size : 1, POL_IMPL_WORD);
    size_t align = request->type->align;
    if (unlikely(size > LARGE_ITEM))
        return plain_large(self, region_for_use(self, request->handle, request->call), request);
    struct pol_impl_buffer exact = {0};
    struct pol_impl_buffer *buffer =
        is_unbuffered() ? NULL : pol__plain_buffer(self, request->handle);
    void *item = buffer ? bump(buffer, size, align) : NULL;
    if (item)
        return item;
    region_for_use(self, request->handle, request->call);
    spin_lock(&region->lock);
    size_t wanted = buffer ? refill_size(self, region) : size;
    buffer = buffer ? buffer : &exact;
    if (buffer->cursor != buffer->limit)
        pol__buffer_empty(region, buffer);
    bool reserved = plain_reserve(self, region, size, align, wanted, buffer);
    spin_unlock(&region->lock);
    if (!reserved)
        return NULL;
    /* Collectors search a linked region word by word, and would believe what was here before. */
    if (unlikely(has_links(region)))
        memset((void *)buffer->cursor, 0, buffer->limit - buffer->cursor);
    return bump(buffer, size, align);
}

/* NULL with `*due` set if the budget is spent. A slot for an object is never left half made. */
static void *collected_try(struct goroutine *self, struct region *region,
                           const struct request *request, struct shape shape, bool *due)
{
    bool buffered = shape.slot_size <= LARGE_ITEM && shape.type != &pol__object &&
                    !is_unbuffered() && request->size != 0;
    struct pol_impl_buffer exact = {0};
    struct pol_impl_buffer *buffer = NULL;
    if (buffered)
        buffer = request->single ? pol__item_buffer(self, request->handle, shape.type)
                                 : pol__sized_buffer(self, request->handle, shape.key);
    void *item = buffer ? bump(buffer, shape.slot_size, 1) : NULL;
    if (item)
        return item;
    region_for_use(self, request->handle, request->call);
    spin_lock(&region->lock);
    size_t wanted = buffer ? refill_size(self, region) : 1;
    buffer = buffer ? buffer : &exact;
    *due = *due && pol__collection_is_due(region);
    bool reserved = !*due && pol__zone_reserve(self, region, shape, wanted, buffer);
    spin_unlock(&region->lock);
    item = reserved ? bump(buffer, shape.slot_size, 1) : NULL;
    /* With an empty buffer, the inline path might call us from a second place in the same line. */
    if (item && unlikely(pol__leaks_note_allocation(region, item, request->caller)))
        *buffer = (struct pol_impl_buffer){0};
    return item;
}

static bool is_described(const pol_type *type)
{
    return type != &pol__untyped && type != &pol__bytes && type != &pol__object;
}

/* Sets `*extent` to the bytes that are the item's. Any collection may have made the region part
 * of a plain one. */
static void *allocate(struct goroutine *self, const struct request *request, size_t *extent)
{
    const pol_region *handle = request->handle;
    if (unlikely(!handle))
        pol__not_a_holder(NULL, request->call);
    if (unlikely(request->size > REQUEST_MAX))
        return NULL;
    if (unlikely(collections_are_drawn())) {
        bool is_collected = region_for_use(self, handle, request->call)->heap;
        if (pol__settings.nomem && pol__inject(INJECT_NO_MEMORY, 1))
            return NULL;
        if (is_collected)
            pol__collect_by_seed(self, handle, request->size);
    }
    if (unlikely(request->size >= PREPAID_MIN) && region_for_use(self, handle, request->call)->heap)
        pol__cycle_prepay(self, handle, request->size);
    bool heeds_budget = true;
    for (struct room_search search = {0};;) {
        struct region *region = region_resolve(handle);
        if (!region->heap) {
            *extent = request->size;
            return plain_allocate(self, region, request);
        }
        const pol_type *type = request->type;
        if (is_described(type) && unlikely(!(type = pol__lasting_type(type))))
            return NULL;
        struct shape shape =
            request->single ? shape_of_item(type) : shape_of_bytes(type, request->size);
        bool due = heeds_budget;
        void *item = collected_try(self, region, request, shape, &due);
        *extent = shape.slot_size;
        if (likely(item))
            return item;
        heeds_budget = false;
        if (due)
            pol__collect_if_due(self, handle);
        else if (!pol__collect_for_room(self, handle, request->size, &search))
            return NULL;
    }
}

/* A large item is zeroed outside the runtime, where the worker can be taken from us. */
static ALWAYS_INLINE void *allocate_in_region(const struct request *request)
{
    struct goroutine *self = pol__enter(request->call);
    size_t extent = 0;
    void *item = allocate(self, request, &extent);
    bool zero = item && request->type != &pol__bytes, large = extent > LARGE_ITEM;
    if (zero && !large)
        memset(item, 0, extent);
    pol__leave(self);
    return zero && large ? pol__page_clear(item, extent) : item;
}

static NOINLINE void *allocate_in_slot(struct pol_impl_slot *slot, const struct request *request)
{
    void *item = pol__slot_take(slot, request->size, request->type->align);
    if (item)
        return request->type == &pol__bytes ? item : memset(item, 0, request->size);
    struct request opened = *request;
    opened.handle = pol_impl_slot_open(slot);
    item = allocate_in_region(&opened);
    pol__slot_refill(slot);
    return item;
}

static ALWAYS_INLINE void *allocate_for_user(const struct request *request)
{
    struct pol_impl_slot *slot = slot_named_by(request->handle);
    return unlikely(slot) ? allocate_in_slot(slot, request) : allocate_in_region(request);
}

void *pol_impl_new_slow(pol_region *handle, const pol_type *type)
{
    return allocate_for_user(
        &(struct request){handle, type, type->size, true, "POL_NEW", __builtin_return_address(0)});
}

void *pol_new_array(pol_region *handle, const pol_type *type, size_t count)
{
    size_t size;
    if (__builtin_mul_overflow(type->size, count, &size))
        size = SIZE_MAX;
    return allocate_for_user(
        &(struct request){handle, type, size, false, "POL_NEW_ARRAY", __builtin_return_address(0)});
}

void *pol_alloc(pol_region *handle, size_t size)
{
    return allocate_for_user(&(struct request){handle, &pol__untyped, size, false, "pol_alloc",
                                               __builtin_return_address(0)});
}

void *pol_alloc_bytes(pol_region *handle, size_t size)
{
    return allocate_for_user(&(struct request){handle, &pol__bytes, size, false, "pol_alloc_bytes",
                                               __builtin_return_address(0)});
}

void *pol__allocate_untyped(pol_region *handle, const pol_type *kind, size_t size, const char *call,
                            void *caller)
{
    return allocate_for_user(&(struct request){handle, kind, size, false, call, caller});
}

void *pol__object_new(struct goroutine *self, pol_region *handle, size_t size,
                      const struct object_ops *ops, const char *call)
{
    /* The trailer also does the job of the spare byte that a slot gets. */
    size_t total =
        size > REQUEST_MAX ? SIZE_MAX : round_up(size, POL_IMPL_WORD) + sizeof(struct object) - 1;
    size_t extent = 0;
    char *body =
        allocate(self, &(struct request){handle, &pol__object, total, false, call, NULL}, &extent);
    if (!body)
        return NULL;
    extent = round_up(extent, POL_IMPL_WORD);
    sanitizer_unpoison(body, extent);
    if (extent <= LARGE_ITEM)
        memset(body, 0, extent);
    else
        pol__page_clear(body, extent);
    struct object *object = slot_object(body, extent);
    struct region *region = region_resolve(handle);
    if (ops->scan && !(atomic_load(&region->channels) & READY_FOR_CHANNELS))
        pol__links_note_channel(region);
    spin_lock(&region->objects_lock);
    *object = (struct object){.next = atomic_load(&region->objects), .ops = ops, .body = body};
    if (region->heap)
        pol__heap_note_object(region->heap);
    /* Relaxed: the lock orders it. */
    atomic_store_explicit(&region->objects, object, memory_order_relaxed);
    spin_unlock(&region->objects_lock);
    return body;
}
