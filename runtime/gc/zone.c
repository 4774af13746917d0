/* Allocation from zones. A buffer is a run of free slots, so the same bump pointer serves a fresh
 * page and the gaps in an old one; looking for the gaps is the lazy sweep. */
#include "runtime/gc/zone.h"

#include "platform/meta.h"
#include "runtime/heap/pointer_set.h"

#include <limits.h>
#include <string.h>

enum {
    SPACED_RUN_MIN = 16 /* slots */
};

static const struct pol_impl_field no_fields[1];

const pol_type pol__untyped = {"pol_alloc", POL_IMPL_WORD, 16, no_fields, POL_IMPL_ORDINARY, 0};
const pol_type pol__bytes = {"pol_alloc_bytes", 1, 16, no_fields, POL_IMPL_ORDINARY, 0};
const pol_type pol__object = {"channel or group", 1, CACHE_LINE, no_fields, POL_IMPL_ORDINARY, 0};

static enum scan_kind scan_kind_of(const pol_type *type, uint64_t *mask)
{
    if (type == &pol__untyped)
        return SCAN_WORDS;
    if (type == &pol__object)
        return SCAN_OBJECT;
    for (const struct pol_impl_field *field = type->fields; field && field->name; field++) {
        size_t first = field->offset / POL_IMPL_WORD, end = first + field->size / POL_IMPL_WORD;
        if (field->is_slice || field->offset % POL_IMPL_WORD || end > 64)
            return SCAN_FIELDS;
        for (size_t word = first; word < end; word++)
            *mask |= UINT64_C(1) << word;
    }
    return *mask ? SCAN_MASK : SCAN_NOTHING;
}

struct zone *pol__zone_for(struct heap *heap, struct shape shape)
{
    struct zone **bucket = &heap->zones[hash_word(shape.key) >> (64 - ZONE_BUCKET_SHIFT)], *zone;
    for (zone = *bucket; zone; zone = zone->next) {
        if (zone->key == shape.key)
            return zone;
    }
    if (!(zone = pol__meta_alloc(sizeof *zone)))
        return NULL;
    const pol_type *type = zone->type = shape.type;
    zone->key = shape.key;
    zone->slot_size = shape.slot_size <= LARGE_ITEM ? shape.slot_size : 0;
    zone->stride = type->size ? type->size : 1;
    zone->scan = (uint8_t)scan_kind_of(type, &zone->mask);
    zone->pointers = (uint8_t)__builtin_popcountl(zone->mask);
    zone->typed = type != &pol__untyped && type != &pol__bytes && type != &pol__object;
    heap->has_once |= type->promise == POL_IMPL_ONCE;
    heap->has_promises |= zone_makes_promise(zone);
    zone->next = *bucket;
    return *bucket = zone;
}

/* A zone starts small, so that a region with many types and few items stays small. */
size_t pol__zone_page_size(const struct region *region, const struct zone *zone)
{
    size_t least = zone->slot_size <= KIB ? KIB : (size_t)1 << log2_ceiling(zone->slot_size);
    size_t size = zone->pages_taken < 1 ? KIB : zone->pages_taken < 4 ? 4 * KIB : 32 * KIB;
    if (size < 4 * zone->slot_size)
        size = least <= KIB ? 4 * KIB : least <= 8 * KIB ? 32 * KIB : 128 * KIB;
    size_t room = region->heap->squeezing ? SIZE_MAX : region_room(region);
    while (region->limit && size > least && (size > room || size > region->limit / 8))
        size /= 2;
    return size;
}

static struct page *take_page(struct worker *here, const struct heap *heap, const struct zone *zone,
                              size_t size)
{
    if (!zone->slot_size)
        return pol__page_take_large(here, size, zone->type->align);
    if (heap->protection && size == PROTECTED_PAGE_SIZE && zone_is_scanned(zone))
        return pol__page_take_to_protect(here);
    return heap->incremental_collections ? pol__page_take_promptly(here, size)
                                         : pol__page_take(here, size);
}

void pol__zone_format_page(struct zone *zone, struct page *page, size_t slot_size)
{
    page->zone = zone;
    page->slot_size = slot_size;
    page->slots = zone->slot_size ? (uint16_t)(page->size / slot_size) : 1;
    page->reciprocal = zone->slot_size ? (uint32_t)(UINT32_MAX / slot_size + 1) : 0;
    page->old = page->search_from = 0;
    page->item_size = slot_size - 1;
    page->pointer_free = zone->scan == SCAN_NOTHING;
    page->young = page->available = page->evacuate = page->reserved = page->overflowed = false;
    page->write_tracked = page->may_be_protected = false;
    size_t last = slot_index(page, (uintptr_t)page->start + page->size - 1);
    memset(page->bits, 0, (last / 64 + 1) * sizeof *page->bits);
}

struct page *pol__zone_page_new(struct goroutine *self, struct region *region, struct zone *zone,
                                size_t slot_size)
{
    size_t size = zone->slot_size ? pol__zone_page_size(region, zone)
                                  : round_up(slot_size, LARGE_ITEM_GRANULE);
    bool fits = size <= region_room(region) || region->heap->squeezing;
    if (!fits)
        return NULL;
    struct page *page = take_page(self ? self->worker : NULL, region->heap, zone, size);
    if (!page)
        return NULL;
    zone->pages_taken += zone->pages_taken < UINT_MAX && !region->heap->squeezing;
    pol__zone_format_page(zone, page, slot_size);
    region->heap->page_count++;
    region->heap->scanned_zone_bytes += zone_is_scanned(zone) ? size : 0;
    page_set_owner(page, region);
    region_set_bytes(self, region, region->bytes + size);
    return page;
}

size_t pol__zone_page_free(struct goroutine *self, struct page *page)
{
    size_t size = page->size;
    struct heap *heap = page_owner(page)->heap;
    heap->page_count--;
    reduce(&heap->scanned_zone_bytes, zone_is_scanned(page->zone) ? size : 0);
    pol__leaks_forget_page(page);
    /* Relaxed: only holders, who are stopped or are this one, care. */
    atomic_store_explicit(&page->remembers, false, memory_order_relaxed);
    pol__page_give(self->worker, page);
    return size;
}

void pol__slots_set_live(struct page *page, size_t first, size_t end, bool live)
{
    while (first < end) {
        size_t room = 64 - first % 64, count = end - first < room ? end - first : room;
        uint64_t run = (UINT64_MAX >> (64 - count)) << first % 64;
        struct slot_bits *bits = &page->bits[first / 64];
        set_live_bits(bits, live ? live_bits(bits) | run : live_bits(bits) & ~run);
        first += count;
    }
}

/* The first slot in [from, end) whose live bit is `live`, or `end`. */
static size_t next_slot(const struct page *page, size_t from, size_t end, bool live)
{
    for (; from < end; from = from / 64 * 64 + 64) {
        uint64_t word = live_bits(&page->bits[from / 64]);
        word = (live ? word : ~word) >> from % 64;
        if (word) {
            from += (size_t)__builtin_ctzl(word);
            break;
        }
    }
    return from < end ? from : end;
}

static bool reserve_run(struct heap *heap, struct page *page, size_t wanted,
                        struct pol_impl_buffer *buffer)
{
    size_t first = next_slot(page, page->search_from, page->slots, false);
    if (first == page->slots)
        return false;
    size_t end = first + 1 + slot_index(page, (uintptr_t)page->start + (wanted - 1));
    end = next_slot(page, first, end < page->slots ? end : page->slots, true);
    pol__slots_set_live(page, first, end, true);
    page->search_from = (uint16_t)end;
    buffer->cursor = (uintptr_t)slot_start(page, first);
    buffer->limit = (uintptr_t)slot_start(page, end);
    heap->allocated += buffer->limit - buffer->cursor;
    sanitizer_forget((void *)buffer->cursor, buffer->limit - buffer->cursor);
    sanitizer_unpoison((void *)buffer->cursor, buffer->limit - buffer->cursor);
    return true;
}

void pol__page_make_young(struct heap *heap, struct page *page)
{
    if (unlikely(heap_is_marking(heap)))
        pol__cycle_unlist_page(heap, page);
    page_list_remove(page_home(heap, page), page);
    page->young = true;
    page_list_push(&heap->young, page);
    /* It is behind the walk that condemns now, even if it turns out to have no free slot. */
    if (unlikely(heap_is_marking(heap)))
        pol__cycle_use_page(heap, page);
}

static struct page *next_page(struct goroutine *self, struct region *region, struct zone *zone,
                              size_t slot_size)
{
    struct page *page = zone->available;
    if (page) {
        zone->available = page->next_available;
        page->available = false;
        pol__page_make_young(region->heap, page);
    } else if ((page = pol__zone_page_new(self, region, zone, slot_size))) {
        page->young = true;
        page_list_push(&region->heap->young, page);
    }
    return page;
}

/* Those of linked regions too, as far as we know. */
static size_t holder_count(const struct region *region)
{
    return larger(region_counter(region), region->heap->last_paused);
}

static size_t active_holder_count(const struct region *region)
{
    const struct heap *heap = region->heap;
    return heap->dormancy ? larger(region_counter(region) - pol__dormant_count(heap), 1)
                          : holder_count(region);
}

/* Buffers count against the budget, so those that are barely used must stay small, or a region
 * with many zones or many holders would spend all its time collecting. */
static size_t allowance(const struct region *region, struct zone *zone, size_t wanted)
{
    const struct heap *heap = region->heap;
    /* Every allocation must be seen: to trace it, or to try again a collection that was put off. */
    if (unlikely(heap->traces_leaks || heap->failed.count))
        return 1;
    size_t holders = active_holder_count(region);
    size_t budget = pressure_budget(heap->pressure.work);
    budget = budget < heap->budget ? budget : heap->budget;
    size_t share = holders > 1 ? budget / 4 / holders + 1 : wanted;
    zone->refill_size =
        zone->refill_size < LARGE_ITEM / 2 ? 2 * zone->refill_size + KIB / 4 : LARGE_ITEM;
    if (unlikely(heap->refill_max))
        wanted = smaller(wanted, heap->refill_max);
    return smaller(smaller(wanted, zone->refill_size), share);
}

/* The inline path leaves the limit of a spent buffer in registers and on the stack. If that were
 * the address of another holder's item, it would keep the item, and all that is added behind it,
 * for as long as its own holder waits. So a long buffer ends before a zeroed slot that nobody gets.
 */
static void end_before_a_spacer(struct pol_impl_buffer *buffer, size_t slot_size)
{
    if (buffer->limit - buffer->cursor < SPACED_RUN_MIN * slot_size)
        return;
    buffer->limit -= slot_size;
    memset((void *)buffer->limit, 0, slot_size);
}

bool pol__zone_reserve(struct goroutine *self, struct region *region, struct shape shape,
                       size_t wanted, struct pol_impl_buffer *buffer)
{
    struct zone *zone = pol__zone_for(region->heap, shape);
    if (!zone)
        return false;
    struct page *page = zone->current;
    wanted = allowance(region, zone, wanted);
    while (!page || !reserve_run(region->heap, page, wanted, buffer)) {
        page = next_page(self, region, zone, shape.slot_size);
        zone->current = zone->slot_size ? page : NULL;
        if (!page)
            return false;
    }
    if (unlikely(heap_is_marking(region->heap)))
        pol__cycle_use_page(region->heap, page);
    if (key_is_single(shape.key) && zone->scan != SCAN_NOTHING && holder_count(region) > 1)
        end_before_a_spacer(buffer, shape.slot_size);
    return true;
}

void pol__zone_offer(struct page *page, size_t first_free)
{
    struct zone *zone = page->zone;
    if (first_free < page->search_from)
        page->search_from = (uint16_t)first_free;
    if (page->available || page == zone->current || !zone->slot_size)
        return;
    page->available = true;
    page->next_available = zone->available;
    zone->available = page;
}

/* A stale word may have had a collector mark a slot while it was reserved. */
void pol__zone_unreserve(struct heap *heap, struct page *page, uintptr_t start, uintptr_t end)
{
    size_t first = slot_index(page, start), last = slot_index(page, end - 1);
    pol__slots_set_live(page, first, last + 1, false);
    for (size_t word = first / 64; !heap_is_marking(heap) && page->old && word <= last / 64;
         word++) {
        struct slot_bits *bits = &page->bits[word];
        page->old -= (uint16_t)__builtin_popcountl(mark_bits(bits) & ~live_bits(bits));
        set_mark_bits(bits, mark_bits(bits) & live_bits(bits));
    }
    reduce(&heap->allocated, end - start);
    if (page == page->zone->current)
        pol__zone_offer(page, first);
}

void pol__page_dirty(struct heap *heap, struct page *page, uintptr_t start, uintptr_t end)
{
    if (unlikely(heap_is_marking(heap))) {
        pol__cycle_reopen_page(heap, page);
        return;
    }
    unsigned shift = page->shift - CARD_COUNT_SHIFT;
    size_t first = (start - (uintptr_t)page->start) >> shift;
    size_t last = (end - 1 - (uintptr_t)page->start) >> shift;
    uint64_t cards = (UINT64_MAX >> (63 - (last - first))) << first;
    uint64_t before = atomic_fetch_or(&page->cards, cards);
    /* Only the old items under a card are scanned. */
    heap->card_bytes +=
        ((size_t)__builtin_popcountl(cards & ~before) << shift) * page->old / page->slots;
    if (!before) {
        page->next_dirty = heap->dirty;
        heap->dirty = page;
    }
}
