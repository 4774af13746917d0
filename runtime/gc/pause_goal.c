/* Whether a collection fits the region's pause goal, and what is done if it does not.
 *
 * We go by the work that it will be, and not by a clock, so that a busy machine does not change
 * the choice. A full collection that is too long becomes a cycle. A minor one is kept short by a
 * small nursery. If it is the old items that are written too fast for that, minor collections are
 * given up, for longer each time that they turn out so. */
#include "runtime/gc/collection.h"

#define RUNWAY_MIN (1 * MIB)
#define FORCED_RUNWAY (16 * KIB)
#define GAPS_WORTH_A_STOP (16 * MIB)

enum {
    /* Of the growth that `ratio` allows, one part in so many is for the time of the marking. */
    RUNWAY_SHARE = 4,
    /* Near a limit, a cycle needs room for this many runways, and one for so many bytes of work. */
    RUNWAYS_IN_ROOM = 4,
    WORK_PER_RUNWAY_MAX = 32,
    LONG_MINORS_MAX = 3,
    SPARSE_CYCLES_MAX = 2,
};

/* Scanning takes 0.2 to 1 ns a byte while the bytes are this few. */
size_t pol__affordable_work(const struct heap *heap)
{
    return (size_t)heap->pause_goal;
}

size_t pol__full_work(const struct heap *heap)
{
    size_t young =
        smaller(heap->allocated, heap->generations ? heap->surviving_work : heap->survivors);
    return heap->traced_bytes + young + heap->page_count * PAGE_WORK;
}

size_t pol__runway(const struct region *region)
{
    const struct heap *heap = region->heap;
    double growth = (double)heap->live_after_full * (heap->ratio - 1) / RUNWAY_SHARE;
    size_t runway = larger(growth < (double)REQUEST_MAX ? (size_t)growth : REQUEST_MAX,
                           pol__settings.incremental ? FORCED_RUNWAY : RUNWAY_MIN);
    runway = larger(runway, pol__full_work(heap) / WORK_PER_RUNWAY_MAX);
    return smaller(runway, smaller(region_room(region), pol__pressure_room()) / RUNWAYS_IN_ROOM);
}

/* The part of a cycle that has to be done in each of its stops. */
static size_t work_of_stops(const struct heap *heap, bool has_tracking)
{
    size_t unwatched = heap->fulls_without_minors || !heap->generations ? heap->scanned_zone_bytes
                                                                        : heap->scanned_bytes;
    return heap->root_work + (has_tracking ? 0 : unwatched);
}

enum marking pol__choose_marking(const struct region *region)
{
    const struct heap *heap = region->heap;
    size_t work = pol__full_work(heap);
    if (heap->pause_goal == POL_FOREVER ||
        (work <= pol__affordable_work(heap) && !pol__settings.incremental))
        return MARK_IN_A_STOP;
    if (heap->wants_stop || pol__runway(region) <= work / WORK_PER_RUNWAY_MAX / 2)
        return MARK_IN_A_STOP;
    if (pol__settings.incremental ||
        2 * work_of_stops(heap, false) < smaller(work, pol__affordable_work(heap)))
        return MARK_INCREMENTALLY;
    if (2 * work_of_stops(heap, true) >= work)
        return MARK_IN_A_STOP;
    return pol__protection_is_possible() || 4 * work_of_stops(heap, false) < work
               ? MARK_INCREMENTALLY
               : MARK_FOR_WANT_OF_TRACKING;
}

bool pol__minor_is_refused(struct region *region)
{
    struct heap *heap = region->heap;
    if (heap->card_bytes <= pol__affordable_work(heap) || pol__settings.gcstress ||
        pol__choose_marking(region) != MARK_INCREMENTALLY)
        return false;
    heap->long_minors += heap->long_minors < LONG_MINORS_MAX;
    heap->fulls_without_minors = (uint8_t)(1 << (heap->long_minors - 1));
    return true;
}

/* A cycle moves nothing, trims nothing, and takes linked regions and other regions' channels to be
 * alive. If that may be keeping much, a stop is worth its pause, but only once for each doubling,
 * since it may find that all of it is needed. */
static bool stop_would_free_much(const struct collection *collection)
{
    const struct heap *heap = collection->target->heap;
    size_t doubtful = heap->trims ? atomic_load(&collection->trimmable) : 0;
    return heap->live_after_full >= 2 * heap->live_after_stop &&
           (doubtful > heap->live_after_full / 4 || collection->has_linked_garbage ||
            collection->kept_by_messages > pol__affordable_work(heap) / 16);
}

static bool is_mostly_gaps(const struct collection *collection)
{
    const struct region *region = collection->target;
    double allowed = 2 * region->heap->ratio * (double)collection->marked_in_place;
    return region->gc == POL_GC_MOVING && collection->kept_in_place > region->bytes / 2 &&
           (double)collection->kept_in_place > allowed + GAPS_WORTH_A_STOP;
}

void pol__goal_learn_from(const struct collection *collection)
{
    struct heap *heap = collection->target->heap;
    heap->root_work = collection->cost + collection->builder_bytes;
    if (collection->minor) {
        heap->surviving_work = larger(collection->promoted_work, heap->surviving_work / 4 * 3);
        heap->long_minors -= heap->long_minors > 0;
        return;
    }
    heap->fulls_without_minors -= heap->fulls_without_minors > 0;
    heap->sparse_cycles =
        collection->incremental && is_mostly_gaps(collection) ? heap->sparse_cycles + 1 : 0;
    heap->wants_stop = collection->incremental && (heap->sparse_cycles >= SPARSE_CYCLES_MAX ||
                                                   stop_would_free_much(collection));
    if (!collection->incremental)
        heap->live_after_stop = heap->live_after_full;
}
