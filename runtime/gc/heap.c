/* A collected region's heap as a whole: making, merging, dissolving and describing it. */
#include "runtime/gc/cycle.h"

#include "platform/meta.h"

#define DEFAULT_RATIO 2.0
#define DEFAULT_PAUSE_GOAL (4 * POL_MSEC)

/* Without generations or cycles nothing relies on a type's promise, and a program may count on
 * that. */
static int64_t default_goal(const struct heap *heap)
{
    return heap->generations ? DEFAULT_PAUSE_GOAL : POL_FOREVER;
}

enum {
    PAUSE_UNIT_SHIFT = 6 /* the histogram begins at 64 ns, with four buckets to a doubling */
};

struct heap *pol__heap_new(const pol_region_options *options)
{
    struct heap *heap = pol__meta_alloc(sizeof *heap);
    if (!heap)
        return NULL;
    pol__budget_start(heap, options->limit);
    heap->ratio = options->heap_ratio > 1 ? options->heap_ratio : DEFAULT_RATIO;
    heap->generations = !options->no_generations;
    heap->has_own_goal = options->pause_goal != 0;
    heap->pause_goal = heap->has_own_goal ? options->pause_goal : default_goal(heap);
    heap->trims = !options->no_slice_trimming;
    heap->traces_leaks = options->trace_leaks;
    return heap;
}

static void make_young(struct heap *heap, struct page **list)
{
    for (struct page *page; (page = page_list_pop(list));) {
        page->young = true;
        page_list_push(&heap->young, page);
    }
}

void pol__heap_forget_lists(struct heap *heap)
{
    for (; heap->dirty; heap->dirty = heap->dirty->next_dirty)
        atomic_store(&heap->dirty->cards, 0);
    heap->card_bytes = 0;
    FOR_EACH_ZONE(zone, heap)
    {
        for (; zone->available; zone->available = zone->available->next_available)
            zone->available->available = false;
        zone->current = NULL;
    }
}

void pol__heap_gather(struct heap *heap)
{
    make_young(heap, &heap->scanned);
    make_young(heap, &heap->quiet);
    pol__heap_forget_lists(heap);
}

static void heap_free(struct region *region)
{
    struct heap *heap = region->heap;
    for (size_t bucket = 0; bucket < 1 << ZONE_BUCKET_SHIFT; bucket++) {
        for (struct zone *zone; (zone = heap->zones[bucket]);) {
            heap->zones[bucket] = zone->next;
            pol__meta_free(zone, sizeof *zone);
        }
    }
    pol__cycle_free(heap);
    pol__protection_free(heap);
    pol__dormancy_free(heap);
    pol__meta_free(heap, sizeof *heap);
    region->heap = NULL;
}

void pol__heap_dissolve(struct region *region)
{
    struct heap *heap = region->heap;
    pol__heap_gather(heap);
    region->used = heap->old_bytes + heap->allocated;
    struct unprotection unprotection = {0};
    for (struct page *page = region->pages = heap->young; page; page = page->next) {
        pol__unprotect_page(&unprotection, page);
        pol__leaks_forget_page(page);
        atomic_store(&page->remembers, false);
        size_t items = page->slots * page->slot_size;
        page->used = items > page->size ? items : page->size;
        page->zone = NULL;
    }
    pol__unprotect_now(&unprotection);
    pol__leaks_hand_over(heap, NULL);
    heap_free(region);
}

static struct zone *find_zone(struct zone *zone, uintptr_t key)
{
    while (zone && zone->key != key)
        zone = zone->next;
    return zone;
}

/* A key has the same bucket in both. The zones that the survivor has already are left behind. */
static void move_zones(struct heap *to, struct heap *from)
{
    for (size_t bucket = 0; bucket < 1 << ZONE_BUCKET_SHIFT; bucket++) {
        for (struct zone **place = &from->zones[bucket], *zone; (zone = *place);) {
            if (find_zone(to->zones[bucket], zone->key)) {
                place = &zone->next;
                continue;
            }
            *place = zone->next;
            zone->next = to->zones[bucket];
            to->zones[bucket] = zone;
        }
    }
}

static void add_history(struct heap *to, const struct heap *from)
{
    to->collections += from->collections;
    to->minor_collections += from->minor_collections;
    to->incremental_collections += from->incremental_collections;
    to->parallel_collections += from->parallel_collections;
    to->fallback_collections += from->fallback_collections;
    to->bytes_moved += from->bytes_moved;
    to->pause_total += from->pause_total;
    to->pause_max = from->pause_max > to->pause_max ? from->pause_max : to->pause_max;
    for (size_t i = 0; i < PAUSE_BUCKETS; i++)
        to->pauses[i] += from->pauses[i];
}

static void promote(struct page *page)
{
    for (size_t word = 0; word < page_bit_words(page); word++)
        set_mark_bits(&page->bits[word], live_bits(&page->bits[word]));
    page->old = page_count_marked(page);
}

/* Returns the bytes of its old items. */
static size_t adopt_page(struct region *survivor, struct page *page, bool promotes)
{
    struct heap *heap = survivor->heap;
    page->zone = pol__zone_for(heap, (struct shape){.key = page->zone->key});
    page->write_tracked = false;
    page_set_owner(page, survivor);
    page_list_push(&heap->young, page);
    if (promotes)
        promote(page);
    size_t old_bytes = page->old * page->slot_size;
    heap->traced_bytes += traced_bytes_of(page, page->old);
    heap->scanned_bytes += page_is_scanned(page) ? old_bytes : 0;
    if (heap_is_marking(heap)) {
        pol__cycle_adopt_page(heap, page);
    } else if (page->old && zone_makes_promise(page->zone)) {
        atomic_store(&page->remembers, true);
        pol__page_dirty(heap, page, (uintptr_t)page->start, (uintptr_t)page_items_end(page));
    }
    return old_bytes;
}

/* Old items of one may point to young ones of the other, with no card to say so. Those that come
 * over get cards. The survivor's may be many, so if it has any that a minor collection skips, or
 * dormant holders, the young items that come over are promoted instead.
 *
 * The pages may be nearly empty, so it is their size that counts towards the next collection. Only
 * the gaps between promoted items count towards a full one. */
void pol__heap_absorb(struct region *survivor, struct region *absorbed)
{
    struct heap *to = survivor->heap, *from = absorbed->heap;
    bool promotes =
        to->has_promises || to->dormancy || heap_is_marking(to) || from->marks_are_spoiled;
    size_t old_bytes = 0;
    pol__heap_gather(from);
    pol__leaks_hand_over(from, to);
    move_zones(to, from);
    for (struct page *page; (page = page_list_pop(&from->young));)
        old_bytes += adopt_page(survivor, page, promotes);
    to->allocated += promotes ? 0 : from->allocated;
    to->old_bytes += old_bytes;
    to->page_count += from->page_count;
    to->scanned_zone_bytes += from->scanned_zone_bytes;
    if (from->has_once)
        pol__dormancy_distrust(to);
    atomic_fetch_add(&survivor->debt, atomic_load(&absorbed->debt) + (int64_t)absorbed->bytes);
    to->debt_mark += from->debt_mark + (int64_t)(promotes ? 0 : from->allocated);
    to->debt_mark_of_full +=
        from->debt_mark_of_full + (int64_t)(promotes ? old_bytes : absorbed->bytes);
    to->young_objects += from->young_objects;
    to->tombstone_bytes += from->tombstone_bytes;
    to->has_promises |= from->has_promises;
    to->has_once |= from->has_once;
    to->has_freed |= from->has_freed;
    to->has_cleanups |= from->has_cleanups;
    to->trims &= from->trims;
    to->generations &= from->generations;
    to->has_own_goal |= from->has_own_goal;
    to->pause_goal = !to->has_own_goal                   ? default_goal(to)
                     : from->pause_goal < to->pause_goal ? from->pause_goal
                                                         : to->pause_goal;
    add_history(to, from);
    heap_free(absorbed);
}

void pol__heap_note_pause(struct heap *heap, int64_t pause)
{
    uint64_t units = ((uint64_t)pause >> PAUSE_UNIT_SHIFT) + 4;
    unsigned doublings = 61 - (unsigned)__builtin_clzl(units);
    size_t bucket = 4 * doublings + (units >> doublings) - 4;
    uint32_t *count = &heap->pauses[bucket < PAUSE_BUCKETS ? bucket : PAUSE_BUCKETS - 1];
    /* Halving keeps the percentiles. */
    for (size_t i = *count == UINT32_MAX / 2 ? 0 : PAUSE_BUCKETS; i < PAUSE_BUCKETS; i++)
        heap->pauses[i] /= 2;
    ++*count;
    heap->pause_total += pause;
    heap->pause_max = pause > heap->pause_max ? pause : heap->pause_max;
}

/* The middle of the bucket that the percentile falls in. */
static int64_t pause_percentile(const struct heap *heap, unsigned percent)
{
    uint64_t total = 0, seen = 0;
    for (size_t i = 0; i < PAUSE_BUCKETS; i++)
        total += heap->pauses[i];
    size_t bucket = 0;
    while ((seen += heap->pauses[bucket]) * 100 < total * percent)
        bucket++;
    int64_t halves = ((int64_t)(2 * (4 + bucket % 4) + 1) << bucket / 4) - 8;
    int64_t pause = halves << (PAUSE_UNIT_SHIFT - 1);
    return pause < heap->pause_max ? pause : heap->pause_max;
}

size_t pol__heap_describe(const struct heap *heap, pol_region_info *info)
{
    info->live_bytes =
        heap->old_bytes > heap->tombstone_bytes ? heap->old_bytes - heap->tombstone_bytes : 0;
    info->collections = heap->collections;
    info->minor_collections = heap->minor_collections;
    info->incremental_collections = heap->incremental_collections;
    info->parallel_collections = heap->parallel_collections;
    info->fallback_collections = heap->fallback_collections;
    info->bytes_moved = heap->bytes_moved;
    info->pause_p50 = pause_percentile(heap, 50);
    info->pause_p90 = pause_percentile(heap, 90);
    info->pause_p99 = pause_percentile(heap, 99);
    info->pause_max = heap->pause_max;
    info->pause_total = heap->pause_total;
    return heap->old_bytes + heap->allocated + (heap->cycle ? heap->cycle->young_unswept : 0);
}
