/* Where a collection starts from: first all that is ambiguous, then what is precise. */
#include "runtime/gc/collection.h"

#include "sched/suspend/suspend.h"

/* What these are worth, in bytes of scanning. */
#define HOLDER_COST (2 * KIB) /* stopping and resuming one */
#define ROOT_COST 32          /* finding a range, however short */
#define REGION_COST 256       /* claiming one */

enum {
    DELIVERY_ROUNDS = 8
};

static void scan_root(void *context, const void *start, size_t size)
{
    struct collection *collection = context;
    collection->cost += ROOT_COST + size;
    pol__trace_words(collection, start, size, WORDS_ROOT);
    count_work(collection, ROOT_COST + size % (4 * KIB));
}

/* The collector's own frames are full of addresses that the program does not have. */
static void visit_roots(struct collection *collection, struct goroutine *goroutine,
                        root_visitor *visit)
{
    pol__visit_roots(goroutine, collection->own_frames_end, visit, collection);
}

static void scan_stack(void *collection, const void *start, size_t size)
{
    scan_root(collection, start, size);
    pol__scan_biased(collection, start, size);
}

void pol__scan_holder(struct collection *collection, struct goroutine *goroutine)
{
    visit_roots(collection, goroutine, scan_stack);
}

static bool may_be_dead(const struct collection *collection, const void *channel)
{
    const struct page *page = condemned_page(collection, (uintptr_t)channel);
    return page && !collection->minor &&
           !slot_is_marked(page, slot_index(page, (uintptr_t)channel));
}

/* A message may lead to its own channel. If that is alive, tracing it marks the message. */
static void scan_parcel(void *collection, const void *channel, const void *start, size_t size)
{
    if (may_be_dead(collection, channel))
        pol__trace_words(collection, start, size, WORDS_PIN);
    else
        scan_root(collection, start, size);
}

static void scan_plain_pages(struct collection *collection, const struct region *region,
                             enum ambiguity ambiguity)
{
    for (struct page *page = region->pages; page && !collection->abandoned; page = page->next) {
        size_t size = page->pointer_free ? 0 : page->used;
        collection->cost += ambiguity == WORDS_MARK ? size : 0;
        pol__trace_words(collection, page->start, size, ambiguity);
    }
}

/* After the channels: a parcel that is sealed meanwhile was seen there, or is on the list. */
static void scan_attachments(struct collection *collection, struct region *region)
{
    const void *channel = pol__visit_parcels(region, scan_parcel, collection);
    pol__visit_attachments(region, scan_root, collection);
    count_work(collection, REGION_COST);
    if (may_be_dead(collection, channel) && pol__set_add(&collection->undelivered, region)) {
        if (collection->moves)
            scan_plain_pages(collection, region, WORDS_PIN);
        return;
    }
    collection->cost += REGION_COST;
    scan_plain_pages(collection, region, WORDS_MARK);
}

static void ignore_parcel(void *context, const void *channel, const void *start, size_t size)
{
    (void)context, (void)channel, (void)start, (void)size;
}

/* One such region may lead to the channel of the next. After a few rounds all count as delivered,
 * so that a long chain of them does not take quadratic time. */
void pol__trace_undelivered(struct collection *collection)
{
    struct pointer_set *waiting = &collection->undelivered;
    for (size_t round = 0, before = 0; waiting->count != before; round++) {
        struct pointer_set rest = {0};
        before = waiting->count;
        for (size_t i = 0; i < waiting->count && !collection->abandoned; i++) {
            struct region *region = pointer_set_at(waiting, i);
            if (round < DELIVERY_ROUNDS &&
                may_be_dead(collection, pol__visit_parcels(region, ignore_parcel, NULL)) &&
                pol__set_add(&rest, region))
                continue;
            collection->cost += REGION_COST;
            scan_plain_pages(collection, region, WORDS_MARK);
            pol__trace_drain(collection);
        }
        pol__set_clear(waiting);
        *waiting = rest;
    }
}

static void pin_from_unmarked(struct collection *collection, const struct page *page)
{
    for (size_t word = 0; word < page_bit_words(page); word++) {
        for (uint64_t rest = live_bits(&page->bits[word]); rest; rest &= rest - 1) {
            char *item = slot_start(page, word * 64 + (size_t)__builtin_ctzl(rest));
            pol__trace_words(collection, item, page->slot_size, WORDS_PIN);
        }
    }
}

/* Its item may be garbage, so it must not count as a cost. */
static void scan_argument(void *collection, const void *start, size_t size)
{
    pol__trace_words(collection, start, size, WORDS_MARK);
}

/* The items that count as alive without being traced: in a minor collection, the target's old
 * ones and all of the regions that are linked to it. One call takes the untyped, one the rest. */
static void scan_pages(struct collection *collection, struct region *region, struct page *pages,
                       bool typed)
{
    bool linked = region != collection->target;
    for (struct page *page = pages; page; page = page->next) {
        const struct zone *zone = page->zone;
        if (unlikely(page->followed) && !typed && (linked || page->young || !collection->minor))
            pol__visit_cleanup_arguments(page, scan_argument, collection);
        if ((zone->scan != SCAN_WORDS) != typed || zone->scan == SCAN_NOTHING)
            continue;
        if (!typed && collection->moves && is_condemned(collection, page))
            pin_from_unmarked(collection, page);
        if (linked && is_for_target_only(collection))
            pol__trace_live(collection, page);
        else if (collection->minor && page->old && zone_is_scanned(zone))
            pol__trace_marked(collection, page, page->start, page_items_end(page));
        collection->cost += linked ? page->size : 0;
    }
}

static void scan_heaps(struct collection *collection, bool typed)
{
    struct region *region;
    for (size_t i = collection->incremental; (region = claimed_region(collection, i)); i++) {
        if (!region->heap)
            continue;
        scan_pages(collection, region, region->heap->young, typed);
        scan_pages(collection, region, region->heap->scanned, typed);
        if (region != collection->target)
            scan_pages(collection, region, region->heap->quiet, typed);
    }
}

static void scan_cards(struct collection *collection, struct page *page, uint64_t cards)
{
    size_t card_size = (size_t)1 << (page->shift - CARD_COUNT_SHIFT);
    while (cards && page->old) {
        uint64_t rest = cards & (cards + (cards & -cards)); /* without the lowest run */
        char *low = page->start + card_size * (size_t)__builtin_ctzl(cards);
        char *high = low + card_size * (size_t)__builtin_popcountl(cards ^ rest);
        high = high < page_items_end(page) ? high : page_items_end(page);
        if (low < high) {
            collection->carded_bytes += (size_t)(high - low);
            pol__trace_marked(collection, page, low, high);
        }
        cards = rest;
    }
}

/* The second call, for the typed, takes the cards away. */
static void scan_dirty_pages(struct collection *collection, struct heap *heap, bool typed)
{
    for (struct page *page = heap->dirty; page; page = page->next_dirty) {
        uint64_t cards = typed ? atomic_exchange(&page->cards, 0) : atomic_load(&page->cards);
        if (page->zone->typed == typed)
            scan_cards(collection, page, cards);
    }
    if (typed) {
        heap->dirty = NULL;
        heap->card_bytes = 0;
    }
}

void pol__scan_old_items(struct collection *collection)
{
    const struct heap *heap = collection->target->heap;
    struct page *lists[] = {heap->scanned, heap->quiet};
    for (size_t i = 0; i < 2; i++) {
        for (struct page *page = lists[i]; page; page = page->next) {
            if (page->zone->typed && !page->pointer_free)
                pol__trace_marked(collection, page, page->start, page_items_end(page));
        }
    }
}

void pol__scan_roots(struct collection *collection)
{
    struct goroutine *goroutine;
    struct region *region;
    for (size_t i = 0; (goroutine = paused_goroutine(&collection->pause, i)); i++) {
        pol__scan_holder(collection, goroutine);
        if (i > 0)
            pol__scan_registers(collection, pol__interrupted_registers(goroutine));
        collection->cost += i ? HOLDER_COST : 0;
    }
    struct heap *heap = collection->target->heap;
    collection->lacks_roots = heap->dormancy && !pol__scan_dormant(collection);
    if (collection->pause.everyone)
        pol__statics_visit(&collection->statics, scan_root, collection);
    size_t usable = pol__each_usable_region(&collection->pause, pol__dormant_regions(heap),
                                            pol__scan_usable_objects, collection);
    collection->cost += usable * CACHE_LINE;
    count_work(collection, usable * CACHE_LINE);
    for (size_t i = 0; (region = claimed_region(collection, i)); i++)
        pol__scan_own_objects(collection, region);
    for (size_t i = 0; (region = claimed_region(collection, i)); i++)
        scan_attachments(collection, region);
    scan_heaps(collection, false);
    if (collection->minor && heap->protection)
        scan_dirty_pages(collection, heap, false);
    /* Nothing is pinned after this point, and nothing moved before it. */
    if (collection->squeezes)
        pol__squeeze_plan(collection);
    scan_heaps(collection, true);
    if (collection->minor)
        scan_dirty_pages(collection, heap, true);
}
