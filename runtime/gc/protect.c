/* Learning from the kernel which ordinary items have been written (see platform/written.h).
 *
 * A page is `write_tracked` if its chunk is among the heap's. Minor collections and cycles then ask
 * about it, instead of reading it whole. What is not protected counts as written, so protecting is
 * only ever an economy, and lifting protection is always safe. These are the two rules:
 *
 *   - Between cycles, a page is protected only in a stop that has left no young item.
 *   - A cycle scans again all that it protects, and does so afterwards.
 *
 * Chunks are shared with other regions, so we protect nothing but runs of our own pages. */
#include "runtime/gc/collection.h"

#include "platform/memory.h"
#include "platform/meta.h"
#include "platform/written.h"
#include "runtime/heap/arena.h"
#include "sched/choices.h"

#define SMALLEST_SYSTEM_PAGE (4 * KIB)
#define LONGEST_QUERY (64 * MIB)
#define WRITTEN_WORTH_PROTECTING (256 * KIB)

enum {
    RUNS_AT_ONCE = 256,
    CHUNK_WORK = 4096, /* what asking about one is worth, in bytes of scanning */
    MINORS_PER_PROTECTION = 32,
};

struct protection {
    struct pointer_set chunks; /* their addresses; under the region's lock */
    size_t written;            /* the old bytes that were, at this minor collection */
    size_t written_at_first;   /* and at the first since they were protected */
    unsigned minors;           /* since then */
    struct written_run runs[RUNS_AT_ONCE];
};

/* What a seed does must not depend on the kernel. */
bool pol__protection_is_possible(void)
{
    return !pol__settings.untracked && !collections_are_drawn() &&
           pol__page_size() <= PROTECTED_PAGE_SIZE && pol__write_tracking_works();
}

bool pol__protection_start(struct heap *heap)
{
    if (!heap->protection && heap->pause_goal != POL_FOREVER && pol__protection_is_possible())
        heap->protection = pol__meta_alloc(sizeof *heap->protection);
    heap->has_promises |= heap->protection != NULL;
    return heap->protection != NULL;
}

void pol__protection_free(struct heap *heap)
{
    pol__protection_forget_pages(heap);
    pol__meta_free(heap->protection, sizeof *heap->protection);
}

void pol__protection_forget_pages(struct heap *heap)
{
    if (heap->protection)
        pol__set_clear(&heap->protection->chunks);
}

/* ---- Pages ---- */

static char *protected_end(const struct page *page)
{
    return (char *)round_up((uintptr_t)page_items_end(page), pol__page_size());
}

/* It must have its system pages to itself. Objects are found through their region's list. */
static bool can_be_protected(const struct page *page)
{
    size_t granule = pol__page_size();
    return zone_is_scanned(page->zone) && page->zone->scan != SCAN_OBJECT &&
           (size_t)1 << page->shift >= granule && (uintptr_t)page->start % granule == 0 &&
           page_find((uintptr_t)protected_end(page) - 1) == page;
}

void pol__protection_add(struct heap *heap, struct page *page)
{
    struct pointer_set *chunks = heap->protection ? &heap->protection->chunks : NULL;
    bool added = chunks && can_be_protected(page) && pol__chunk_track_writes(chunk_of(page));
    for (char *chunk = page->start - (uintptr_t)page->start % CHUNK_SIZE;
         added && chunk < page_items_end(page); chunk += CHUNK_SIZE)
        added = pol__set_has(chunks, chunk) || pol__set_add(chunks, chunk);
    page->write_tracked = added;
}

void pol__unprotect_now(struct unprotection *pending)
{
    if (pending->start)
        pol__unprotect_writes(pending->start, (size_t)(pending->end - pending->start));
    *pending = (struct unprotection){0};
}

void pol__unprotect_page(struct unprotection *pending, struct page *page)
{
    if (likely(!page->may_be_protected))
        return;
    page->may_be_protected = false;
    char *end = protected_end(page);
    if ((size_t)(pending->end - pending->start) >= CHUNK_SIZE ||
        (page->start != pending->end && end != pending->start))
        pol__unprotect_now(pending);
    pending->start = pending->start && pending->start < page->start ? pending->start : page->start;
    pending->end = pending->end > end ? pending->end : end;
}

/* ---- Asking ---- */

struct query {
    struct collection *collection;
    bool (*wants)(const struct collection *collection, const struct page *page);
    written_visitor *visit; /* or NULL */
    void *context;
};

/* Another region's descriptor may be changing, so it says nothing of where its page ends. */
static struct page *wanted_page(const struct query *query, const char *address)
{
    struct page *page = page_find((uintptr_t)address);
    return page && query->wants(query->collection, page) && address < page_items_end(page) ? page
                                                                                           : NULL;
}

static void show_pages(const struct query *query, char *at, char *end)
{
    while (at < end) {
        struct page *page = wanted_page(query, at);
        char *next = page ? protected_end(page) : at + SMALLEST_SYSTEM_PAGE;
        next = next < end ? next : end;
        if (page)
            query->visit(query->context, page, at,
                         next < page_items_end(page) ? next : page_items_end(page));
        at = next;
    }
}

static void search(const struct query *query, char *start, char *end, bool protects)
{
    struct written_run *runs = query->collection->target->heap->protection->runs;
    struct written_search search = {start, end, protects, runs, RUNS_AT_ONCE, false};
    for (size_t count; (count = pol__find_written(&search));) {
        for (size_t i = 0; query->visit && i < count; i++)
            show_pages(query, (char *)(uintptr_t)runs[i].start, (char *)(uintptr_t)runs[i].end);
    }
}

static void protect_chunk(const struct query *query, char *chunk)
{
    char *run = chunk, *at = chunk, *end = chunk + CHUNK_SIZE;
    while (at < end) {
        struct page *page = wanted_page(query, at);
        if (page) {
            at = protected_end(page) < end ? protected_end(page) : end;
            continue;
        }
        search(query, run, at, true);
        run = at += pol__page_size();
    }
    search(query, run, end, true);
}

static bool is_tracked(const struct collection *collection, const struct page *page)
{
    return page_owner(page) == collection->target && page->write_tracked;
}

static bool is_tracked_and_old(const struct collection *collection, const struct page *page)
{
    return is_tracked(collection, page) && !page->young && page->old;
}

static bool has_marks(const struct page *page)
{
    for (size_t word = 0; word < page_bit_words(page); word++) {
        if (mark_bits(&page->bits[word]))
            return true;
    }
    return false;
}

/* It reads nothing that allocation changes meanwhile. */
static bool is_marked_in_cycle(const struct collection *collection, const struct page *page)
{
    return is_condemned(collection, page) && can_be_protected(page) && has_marks(page);
}

/* Adjacent chunks take one system call. */
static void search_all(const struct query *query)
{
    const struct pointer_set *chunks = &query->collection->target->heap->protection->chunks;
    char *start = NULL, *end = NULL;
    for (size_t i = 0; i < chunks->count; i++) {
        char *chunk = pointer_set_at(chunks, i);
        if ((chunk != end && chunk + CHUNK_SIZE != start) ||
            (size_t)(end - start) >= LONGEST_QUERY) {
            search(query, start, end, false);
            start = end = chunk;
        }
        start = chunk < start ? chunk : start;
        end = chunk < end ? end : chunk + CHUNK_SIZE;
    }
    search(query, start, end, false);
    query->collection->cost += chunks->count * CHUNK_WORK;
}

/* ---- For a cycle ---- */

void pol__visit_written(struct collection *collection, written_visitor *visit, void *context)
{
    if (collection->target->heap->protection)
        search_all(&(struct query){collection, is_marked_in_cycle, visit, context});
}

bool pol__harvest_chunk(struct collection *collection, size_t index, written_visitor *visit,
                        void *context)
{
    struct region *region = collection->target;
    spin_lock(&region->lock);
    const struct pointer_set *chunks = &region->heap->protection->chunks;
    char *chunk = index < chunks->count ? pointer_set_at(chunks, index) : NULL;
    spin_unlock(&region->lock);
    if (chunk)
        protect_chunk(&(struct query){collection, is_marked_in_cycle, visit, context}, chunk);
    return chunk != NULL;
}

/* ---- For minor collections ---- */

static void give_cards(void *context, struct page *page, char *start, char *end)
{
    struct heap *heap = context;
    heap->protection->written += (size_t)(end - start);
    pol__page_dirty(heap, page, (uintptr_t)start, (uintptr_t)end);
}

void pol__card_written(struct collection *collection)
{
    struct heap *heap = collection->target->heap;
    if (!heap->protection)
        return;
    heap->protection->written = 0;
    search_all(&(struct query){collection, is_tracked_and_old, give_cards, heap});
}

static void track_scanned_pages(struct region *region)
{
    struct heap *heap = region->heap;
    for (struct page *page = heap->scanned, *next; page; page = next) {
        next = page->next;
        page_list_remove(&heap->scanned, page);
        pol__protection_add(heap, page);
        page->may_be_protected = page->write_tracked;
        reduce(&heap->scanned_bytes, page->write_tracked ? page->old * page->slot_size : 0);
        page_list_push(page_home(heap, page), page);
    }
    heap->scanned_after_full = smaller(heap->scanned_after_full, heap->scanned_bytes);
}

/* A fault costs as much as rescanning its page several times. So what is written all the time is
 * left unprotected, until as much again has joined it. */
static bool is_worth_protecting(const struct collection *collection)
{
    const struct heap *heap = collection->target->heap;
    struct protection *protection = heap->protection;
    if (protection->minors++ == 0)
        protection->written_at_first = protection->written;
    size_t unprotected = protection->written + collection->promoted_to_tracked;
    return !collection->minor || pol__settings.incremental ||
           unprotected > pol__affordable_work(heap) / 2 ||
           unprotected > 2 * protection->written_at_first + WRITTEN_WORTH_PROTECTING ||
           (unprotected && protection->minors >= MINORS_PER_PROTECTION);
}

static void note_chunk(void *chunks, struct page *page, char *start, char *end)
{
    (void)page;
    for (char *chunk = start - (uintptr_t)start % CHUNK_SIZE; chunk < end; chunk += CHUNK_SIZE) {
        if (!pol__set_has(chunks, chunk))
            pol__set_add(chunks, chunk);
    }
}

void pol__protect_old(struct collection *collection)
{
    struct heap *heap = collection->target->heap;
    bool is_new = !heap->protection;
    size_t least = pol__settings.incremental ? 0 : pol__affordable_work(heap) / 2;
    if (!heap->generations || heap->fulls_without_minors > 1 ||
        (is_new && (heap->scanned_bytes <= least || !pol__protection_start(heap))))
        return;
    if (!is_new && !is_worth_protecting(collection))
        return;
    track_scanned_pages(collection->target);
    struct pointer_set chunks = {0};
    size_t cost = collection->cost;
    search_all(&(struct query){collection, is_tracked_and_old, note_chunk, &chunks});
    collection->cost = cost;
    for (size_t i = 0; i < chunks.count; i++) {
        protect_chunk(&(struct query){collection, is_tracked_and_old, NULL, NULL},
                      pointer_set_at(&chunks, i));
        count_work(collection, 4 * CHUNK_WORK);
    }
    pol__set_clear(&chunks);
    heap->protection->minors = 0;
}
