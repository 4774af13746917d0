/* Squeezing: a full collection that empties the sparsest pages and no others. It follows one that
 * could not or would not copy, and so knows how much is alive on each page.
 *
 * It is the way out for a region that is at its limit with its items scattered. The copies may
 * take it an eighth (at least 32 KiB) past the limit for the length of the pause, since pages are
 * chosen only if giving them back more than pays for that. */
#include "runtime/gc/collection.h"

enum {
    DENSITY_STEPS = 8
};

static size_t live_slots(const struct page *page)
{
    size_t count = 0;
    for (size_t word = 0; word < page_bit_words(page); word++)
        count += (size_t)__builtin_popcountl(live_bits(&page->bits[word]));
    return count;
}

/* The pages that the zone's chosen items will need. */
static size_t copy_bytes(const struct region *region, const struct zone *zone, size_t items)
{
    size_t size = pol__zone_page_size(region, zone), slots = size / zone->slot_size;
    return (items + slots - 1) / slots * size;
}

/* Takes the candidates with at most `step` eighths alive, as far as the room goes. */
static void choose_pages(struct collection *collection, size_t step, size_t *room)
{
    const struct region *target = collection->target;
    for (struct page *page = target->heap->young; page; page = page->next) {
        count_work(collection, CACHE_LINE);
        if (!page->evacuate || page->chosen)
            continue;
        struct zone *zone = page->zone;
        size_t live = live_slots(page);
        size_t cost = copy_bytes(target, zone, zone->items_chosen + live) -
                      copy_bytes(target, zone, zone->items_chosen);
        if (live * DENSITY_STEPS > step * page->slots || cost > *room)
            continue;
        *room -= cost;
        page->chosen = true;
        zone->items_chosen += live;
        zone->bytes_chosen += page->size;
    }
}

void pol__squeeze_plan(struct collection *collection)
{
    struct region *target = collection->target;
    struct heap *heap = target->heap;
    heap->squeezing = true;
    size_t overdraft = target->limit / 8 > LARGE_ITEM ? target->limit / 8 : LARGE_ITEM;
    size_t room =
        target->limit && target->limit < REQUEST_MAX ? region_room(target) + overdraft : SIZE_MAX;
    FOR_EACH_ZONE(zone, heap)
    zone->items_chosen = zone->bytes_chosen = 0;
    for (struct page *page = heap->young; page; page = page->next)
        page->chosen = false;
    for (size_t step = 1; step < DENSITY_STEPS; step++)
        choose_pages(collection, step, &room);
    for (struct page *page = heap->young; page; page = page->next) {
        const struct zone *zone = page->zone;
        page->evacuate =
            page->chosen && copy_bytes(target, zone, zone->items_chosen) < zone->bytes_chosen;
        page->trims = false; /* an array that is trimmed in place would keep its page */
    }
}
