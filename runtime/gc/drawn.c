/* When a seeded run collects, and in which slices. Only the seed and what was asked for count,
 * never what was found alive: that depends on stale words. */
#include "runtime/gc/zone.h"

#include "sched/choices.h"

#define BUDGET_MIN (1 * MIB)
#define BUDGET_MAX (64 * MIB)

enum {
    FULL_EVERY = 4,
    SLICES_MAX = 12,
    SWEEPING_SLICES = 2,
    SLICE_WORK_MIN = 64,
    SLICES_PER_COLLECTION = 4, /* they come so much more often */
};

/* A cycle lasts for a number of draws that is itself drawn, however far its marking has got. */
static void collect_as_drawn(struct goroutine *self, const pol_region *handle, uint64_t draw,
                             bool is_overdue)
{
    struct heap *heap = region_resolve(handle)->heap;
    uint64_t more = hash_word(draw) >> 32;
    bool is_full = draw % FULL_EVERY == 0;
    size_t work = (size_t)SLICE_WORK_MIN << more % 12;
    if (is_overdue)
        heap->drawn_steps = 0;
    if (heap->drawn_steps) {
        bool ends = --heap->drawn_steps == SWEEPING_SLICES;
        pol__collect_slice(self, handle, ends ? COLLECT_END_MARKING : COLLECT_SLICE, work);
    } else if (is_full && !is_overdue && heap->pause_goal != POL_FOREVER &&
               (pol__settings.incremental || (more >> 16) % 2)) {
        heap->drawn_steps = (uint8_t)(SWEEPING_SLICES + 1 + (more >> 20) % SLICES_MAX);
        pol__collect_slice(self, handle, COLLECT_BEGIN, work);
    } else {
        pol__collect(self, handle, is_full ? COLLECT_FULL : COLLECT_MINOR, POL_FOREVER);
    }
}

/* Each seed has its own odds. They lengthen as the region is used, or a large heap would take
 * quadratic time. */
void pol__collect_by_seed(struct goroutine *self, const pol_region *handle, size_t size)
{
    struct heap *heap = region_resolve(handle)->heap;
    if (!heap)
        return;
    uint64_t seed = run_seed(), draw = pol__random(self);
    uint64_t odds =
        (pol__settings.gcstress ? 1 : UINT64_C(4) << random_next(&seed) % 12) + heap->requests / 16;
    size_t budget = smaller(larger(heap->requested / 8, BUDGET_MIN), BUDGET_MAX);
    bool is_overdue = heap->requested - heap->requested_at_collection >= budget;
    if (is_overdue ||
        (draw >> 8) % (heap->drawn_steps ? odds / SLICES_PER_COLLECTION + 1 : odds) == 0) {
        if (is_overdue || !heap->drawn_steps)
            heap->requested_at_collection = heap->requested;
        collect_as_drawn(self, handle, draw, is_overdue);
        heap = region_resolve(handle)->heap;
    }
    if (heap) {
        heap->requests++;
        heap->requested += size;
    }
}
