/* The start of a collection: condemning pages, and undoing that if the collection is abandoned.
 *
 * A holder that a signal stopped may be half-way through a bump allocation, so its buffers stay as
 * they are. Their pages are pinned and remain young, and their slots are live again afterwards.
 *
 * A full collection clears the marks, which say what is old. On an old page they equal the live
 * bits. Those of young pages are saved if the collection may be abandoned. Cards and the lists of
 * pages with room are left alone until the sweep. So an abandoned collection leaves no trace. */
#include "runtime/gc/collection.h"

#include "platform/meta.h"

/* Left to itself, a collection does not copy a page that was nearly full of survivors. */
static bool is_worth_evacuating(const struct collection *collection, const struct page *page)
{
    if (collection->compacts)
        return true;
    if (collection->minor || !page->old)
        return collection->copies_young;
    return page_is_sparse(page);
}

void pol__condemn_page(struct collection *collection, struct region *region, struct page *page)
{
    const struct zone *zone = page->zone;
    bool is_target = region == collection->target;
    page->evacuate = is_target && collection->moves && zone->typed && zone->slot_size &&
                     is_worth_evacuating(collection, page);
    /* Trimming moves an array without saying where to, which its followers have to know. */
    page->trims = is_target && !is_for_target_only(collection) && region->heap->trims &&
                  zone->typed && !key_is_single(zone->key) && !page->followed;
    page->pinned = page->reserved = page->overflowed = false;
    if (!collection->minor) {
        for (size_t word = 0; page->old && word < page_bit_words(page); word++)
            set_mark_bits(&page->bits[word], 0);
        page->old = 0;
    }
    /* Nobody allocates during a stop, so this is free to say how many were old before. */
    if (!collection->incremental)
        page->search_from = page->old;
    /* Relaxed: set_condemned() publishes it. */
    atomic_store_explicit(&page->access,
                          page->evacuate || page->trims ? ACCESS_FREE : ACCESS_SHARED,
                          memory_order_relaxed);
    set_condemned(page, collection);
    if (!collection->incremental)
        count_work(collection, PAGE_WORK);
}

struct buffer_visit {
    struct collection *collection;
    bool interrupted;
    kept_buffer_visitor *on_kept;
};

static void visit_buffer(struct pol_impl_buffer *buffer, void *context)
{
    struct buffer_visit *visit = context;
    struct region *region = region_resolve(buffer->region);
    if (!pol__set_has(&visit->collection->pause.regions, region) ||
        !swept_heap(visit->collection, region) || buffer->cursor == buffer->limit)
        return;
    if (visit->interrupted && key_is_single(buffer->key)) {
        if (visit->on_kept)
            visit->on_kept(visit->collection, page_find(buffer->cursor), buffer);
        return;
    }
    spin_lock(&region->lock);
    pol__buffer_empty(region, buffer);
    spin_unlock(&region->lock);
}

void pol__empty_buffers(struct collection *collection, kept_buffer_visitor *on_kept)
{
    struct goroutine *goroutine;
    for (size_t i = 0; (goroutine = paused_goroutine(&collection->pause, i)); i++) {
        struct buffer_visit visit = {collection, i > 0 && pol__stopped_by_signal(goroutine),
                                     on_kept};
        collection->interrupted |= visit.interrupted;
        pol__each_buffer(goroutine, visit_buffer, &visit);
    }
}

static void pin_buffer(struct collection *collection, struct page *page,
                       const struct pol_impl_buffer *buffer)
{
    (void)collection, (void)buffer;
    page->evacuate = false;
    page->pinned = page->reserved = true;
}

/* The cursor in a register has marked a slot that is yet to be built: that needs a card. */
static void restore_buffer(struct collection *collection, struct page *page,
                           const struct pol_impl_buffer *buffer)
{
    (void)collection;
    struct heap *heap = page_owner(page)->heap;
    size_t first = slot_index(page, buffer->cursor), end = slot_index(page, buffer->limit - 1) + 1;
    pol__slots_set_live(page, first, end, true);
    sanitizer_unpoison((void *)buffer->cursor, buffer->limit - buffer->cursor);
    if (atomic_load(&page->remembers))
        pol__page_dirty(heap, page, buffer->cursor, buffer->limit);
}

void pol__restore_buffers(struct collection *collection)
{
    if (collection->interrupted)
        pol__empty_buffers(collection, restore_buffer);
}

static size_t marks_to_save(const struct collection *collection)
{
    size_t words = 0;
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
        for (struct page *page = region->heap ? region->heap->young : NULL; page; page = page->next)
            words += page->old ? page_bit_words(page) : 0;
    }
    return words;
}

/* Without the memory, the collection runs to its end. */
static void prepare_to_abandon(struct collection *collection)
{
    collection->saved_words = marks_to_save(collection);
    if (collection->saved_words &&
        !(collection->saved_marks = pol__meta_alloc(collection->saved_words * sizeof(uint64_t))))
        collection->deadline = POL_FOREVER;
}

/* They join the young list, but their `young` stays false. */
static void condemn_old(struct collection *collection, struct region *region, struct page **list)
{
    for (struct page *page; !collection->abandoned && (page = page_list_pop(list));) {
        page_list_push(&region->heap->young, page);
        pol__condemn_page(collection, region, page);
    }
}

void pol__condemn(struct collection *collection)
{
    pol__empty_buffers(collection, NULL);
    if (collection->deadline != POL_FOREVER)
        prepare_to_abandon(collection);
    uint64_t *saved = collection->saved_marks;
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
        struct heap *heap = swept_heap(collection, region);
        for (struct page *page = heap ? heap->young : NULL; page && !collection->abandoned;
             page = page->next) {
            page->marks_saved = saved && page->old;
            for (size_t word = 0; page->marks_saved && word < page_bit_words(page); word++)
                *saved++ = mark_bits(&page->bits[word]);
            pol__condemn_page(collection, region, page);
        }
        if (heap && !collection->minor) {
            condemn_old(collection, region, &heap->scanned);
            condemn_old(collection, region, &heap->quiet);
        }
    }
    if (collection->interrupted)
        pol__empty_buffers(collection, pin_buffer);
}

/* Returns the saved marks of the next page. */
static const uint64_t *restore_page(struct heap *heap, struct page *page, const uint64_t *saved)
{
    set_condemned(page, NULL);
    for (size_t word = 0; word < page_bit_words(page); word++) {
        struct slot_bits *bits = &page->bits[word];
        set_mark_bits(bits, !page->young ? live_bits(bits) : page->marks_saved ? *saved++ : 0);
    }
    page->search_from = 0;
    page->old = page_count_marked(page);
    if (!page->young) {
        page_list_remove(&heap->young, page);
        page_list_push(page_home(heap, page), page);
    }
    return saved;
}

void pol__abandon(struct collection *collection)
{
    const uint64_t *saved = collection->saved_marks;
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
        struct heap *heap = swept_heap(collection, region);
        for (struct page *page = heap ? heap->young : NULL, *next; page; page = next) {
            next = page->next;
            if (is_condemned(collection, page)) {
                saved = restore_page(heap, page, saved);
                count_work(collection, PAGE_WORK);
            }
        }
    }
}
