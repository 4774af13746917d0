/* The end of a collection: freeing what was not reached. */
#include "runtime/gc/collection.h"

#include "sched/warnings.h"

#include <string.h>

enum {
    WITHHELD_SHARE = 128 /* of the nursery */
};

static size_t old_bytes_of(const struct page *page)
{
    return page->old * page->slot_size;
}

/* The slots of one word that were lost, and those that were moved from. */
static COLD void bury(struct page *page, size_t word)
{
    const struct slot_bits *bits = &page->bits[word];
    for (uint64_t rest = live_bits(bits) ^ mark_bits(bits); rest; rest &= rest - 1) {
        size_t index = word * 64 + (size_t)__builtin_ctzl(rest);
        if (page->sites)
            pol__leaks_note_loss(page, index);
        if (pol__settings.check)
            memset(slot_start(page, index), POISON_BYTE, page->slot_size);
        sanitizer_poison(slot_start(page, index), page->slot_size);
    }
}

/* A page with cards is on the list of dirty ones. */
static bool page_stays(const struct page *page)
{
    return page->old || page->reserved || page->available || atomic_load(&page->cards);
}

/* Frees the slots of the unmarked, and ends the page's being condemned. */
static void sweep_bits(const struct collection *collection, struct page *page)
{
    if (collection->was_shared)
        page->old = page_count_marked(page);
    bool watched = page->sites || (page->old && (pol__settings.check || sanitizer_is_watching()));
    size_t words = watched || page_stays(page) ? page_bit_words(page) : 0;
    for (size_t word = 0; word < words; word++) {
        struct slot_bits *bits = &page->bits[word];
        if (unlikely(watched))
            bury(page, word);
        uint64_t kept = live_bits(bits) & mark_bits(bits);
        set_live_bits(bits, kept);
        set_mark_bits(bits, kept);
    }
    set_condemned(page, NULL);
}

/* Followers and leak records are shared with other pages. */
static void sweep_bits_unless_shared(const struct collection *collection, struct page *page)
{
    if (!page->followed && !page->sites)
        sweep_bits(collection, page);
}

static void *fate_of(const struct page *page, void *address, const void *unused)
{
    (void)unused;
    size_t index = slot_index(page, (uintptr_t)address);
    char *item = slot_start(page, index);
    if (!slot_is_marked(page, index))
        return NULL;
    return slot_is_live(page, index) ? address : (char *)read_word(item) + ((char *)address - item);
}

/* Each gap costs a refill. Where a full collection will close them, short ones are not worth it. */
static bool has_only_short_gaps(const struct page *page)
{
    if (page_owner(page)->gc != POL_GC_MOVING || !page->zone->typed || !page_is_sparse(page) ||
        !pol__pressure_allows_copying(page->size, 0))
        return false;
    size_t gaps = 0;
    for (size_t word = 0; word < page_bit_words(page); word++) {
        uint64_t live = live_bits(&page->bits[word]);
        gaps += (size_t)__builtin_popcountl(live & ~(live >> 1));
    }
    return (page->slots - page->old) * page->slot_size < gaps * CACHE_LINE;
}

/* A page with only a few gaps would cost more to allocate from than they are worth, unless the
 * alternative is to fail. */
static bool is_worth_offering(const struct collection *collection, const struct page *page)
{
    if (collection->needs_room)
        return page->old < page->slots;
    return page->slots - page->old > page->slots / 16 &&
           (collection->incremental || !has_only_short_gaps(page));
}

/* A tracked page that stays out of the nursery is protected, and not scanned again. */
static bool gains_by_resting(const struct collection *collection, const struct page *page)
{
    return collection->minor && page->write_tracked && !page_owner(page)->limit;
}

/* It has many old items, and its gaps are not being filled. */
static bool has_settled(const struct collection *collection, const struct page *page,
                        size_t promoted)
{
    return gains_by_resting(collection, page) && page->old > page->slots / 4 &&
           promoted < (page->slots - page->old) / 8U;
}

/* For a page of copies. */
static bool withholds(const struct collection *collection, const struct page *page,
                      struct sweep *sweep)
{
    if (!gains_by_resting(collection, page))
        return false;
    sweep->withheld += page->size;
    return sweep->withheld <= page_owner(page)->heap->budget / WITHHELD_SHARE;
}

/* `promoted` of its items count as old from now on. */
static void keep_page(const struct collection *collection, struct page *page, size_t promoted,
                      struct sweep *sweep)
{
    struct heap *heap = page_owner(page)->heap;
    size_t bytes = promoted * page->slot_size;
    if (heap->protection && zone_is_scanned(page->zone)) {
        bool was_tracked = page->write_tracked;
        if (!was_tracked || !is_for_target_only(collection))
            pol__protection_add(heap, page);
        if (collection->minor && page->write_tracked && !was_tracked)
            reduce(&heap->scanned_bytes, old_bytes_of(page) - bytes);
        page->may_be_protected = page->write_tracked;
        sweep->tracked_bytes += page->write_tracked ? bytes : 0;
        if (sweep->unprotects)
            pol__unprotect_page(&sweep->unprotection, page);
    }
    sweep->old_bytes += bytes;
    sweep->scanned_bytes += page_is_scanned(page) ? bytes : 0;
    sweep->traced_bytes += traced_bytes_of(page, promoted);
    /* Relaxed: resuming the holders orders it, and in a cycle it is set already. */
    atomic_store_explicit(&page->remembers, zone_makes_promise(page->zone), memory_order_relaxed);
    page->young = page->reserved;
    page->search_from = 0;
    page_list_push(page_home(heap, page), page);
}

void pol__sweep_page(struct goroutine *self, struct collection *collection, struct page *page,
                     struct sweep *sweep)
{
    if (unlikely(page->followed) && pol__followers_update(page, NULL, ALL_FOLLOWERS, fate_of))
        atomic_fetch_or(&page_owner(page)->deferred_flags, CLEANUPS_ARE_DUE);
    if (is_condemned(collection, page))
        sweep_bits(collection, page);
    if (page->old && page->zone->typed && page->zone->slot_size) {
        collection->kept_in_place += page->size;
        collection->marked_in_place += old_bytes_of(page);
    }
    if (page_stays(page)) {
        size_t promoted = page->old - (collection->minor ? page->search_from : 0);
        keep_page(collection, page, promoted, sweep);
        if (is_worth_offering(collection, page) && !has_settled(collection, page, promoted))
            pol__zone_offer(page, 0);
    } else {
        pol__unprotect_page(&sweep->unprotection, page);
        sweep->freed += pol__zone_page_free(self, page);
    }
}

void pol__sweep_add_up(const struct collection *collection, struct region *region,
                       const struct sweep *sweep)
{
    struct heap *heap = region->heap;
    if (!collection->minor)
        heap->old_bytes = heap->scanned_bytes = heap->traced_bytes = 0;
    heap->old_bytes += sweep->old_bytes;
    heap->scanned_bytes += sweep->scanned_bytes;
    heap->traced_bytes += sweep->traced_bytes;
    if (collection->minor)
        return;
    heap->scanned_after_full = heap->scanned_bytes;
    heap->bytes_after_full = region->bytes;
    heap->live_after_full = heap->old_bytes;
    heap->allocated_since_full = 0;
    heap->marks_are_spoiled = false;
}

static void sweep_heap(struct collection *collection, struct region *region)
{
    struct goroutine *self = collection->pause.self;
    struct heap *heap = region->heap;
    struct sweep sweep = {0};
    if (!collection->minor) {
        pol__heap_forget_lists(heap);
        pol__protection_forget_pages(heap);
    }
    FOR_EACH_ZONE(zone, heap)
    {
        zone->current = zone->copies = NULL;
        zone->refill_size /= 4;
    }
    struct page *pages = heap->young, *page;
    heap->young = NULL;
    pol__crew_visit_pages(collection, pages, sweep_bits_unless_shared);
    while ((page = page_list_pop(&pages))) {
        pol__sweep_page(self, collection, page, &sweep);
        count_work(collection, PAGE_WORK);
    }
    while (region == collection->target && (page = page_list_pop(&collection->copies))) {
        pol__slots_set_live(page, 0, page->old, true);
        for (size_t word = 0; word < page_bit_words(page); word++)
            set_mark_bits(&page->bits[word], live_bits(&page->bits[word]));
        keep_page(collection, page, page->old, &sweep);
        if (is_worth_offering(collection, page) && !withholds(collection, page, &sweep))
            pol__zone_offer(page, 0);
        count_work(collection, PAGE_WORK);
    }
    pol__unprotect_now(&sweep.unprotection);
    if (region == collection->target) {
        collection->promoted_work = sweep.traced_bytes;
        collection->promoted_to_tracked = sweep.tracked_bytes;
    }
    spin_lock(&region->lock);
    region_set_bytes(self, region, region->bytes - sweep.freed);
    heap->allocated_since_full += heap->allocated;
    heap->allocated = 0;
    pol__sweep_add_up(collection, region, &sweep);
    spin_unlock(&region->lock);
}

void pol__sweep(struct collection *collection)
{
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
        if (swept_heap(collection, region))
            pol__finalize_dead_objects(collection, region);
    }
    for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
        if (swept_heap(collection, region))
            sweep_heap(collection, region);
    }
    pol__restore_buffers(collection);
}
