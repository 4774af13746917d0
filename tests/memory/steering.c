#include "tests/memory/steering.h"

#include "runtime/gc/cycle.h"

static enum cycle_stage stage_of(pol_region *region)
{
    struct goroutine *self = pol__enter("a test");
    const struct heap *heap = region_resolve(region)->heap;
    enum cycle_stage stage = heap ? heap_stage(heap) : CYCLE_NONE;
    pol__leave(self);
    return stage;
}

bool cycle_is_marking(pol_region *region)
{
    return stage_of(region) == CYCLE_MARKING;
}

bool cycle_is_sweeping(pol_region *region)
{
    return stage_of(region) == CYCLE_SWEEPING;
}

static void keep_allocation_out(struct region *region)
{
    if (!region->heap || heap_stage(region->heap) == CYCLE_NONE)
        return;
    pol__chore_recall(&region->heap->cycle->chore);
    spin_lock(&region->lock);
    region->heap->budget = SIZE_MAX;
    spin_unlock(&region->lock);
}

static void slice(pol_region *region, enum collect_goal goal, size_t work)
{
    struct goroutine *self = pol__enter("a test");
    int status = pol__collect_slice(self, region, goal, work);
    keep_allocation_out(region_resolve(region));
    pol__leave(self);
    assert_ok(status);
}

void cycle_start(pol_region *region)
{
    slice(region, COLLECT_BEGIN, 1);
    assert_int_equal(stage_of(region), CYCLE_CONDEMNING);
}

void cycle_begin(pol_region *region)
{
    while (!cycle_is_marking(region))
        slice(region, COLLECT_BEGIN, SIZE_MAX);
}

UNSANITIZED NOINLINE void wipe_stack(void)
{
    char below[16 * KIB];
    explicit_bzero(below, sizeof below);
}

static NOINLINE bool work_until_stop_is_needed(pol_region *handle, bool afresh)
{
    struct goroutine *self = pol__enter("a test");
    struct region *region = region_resolve(handle);
    struct cycle *cycle = region->heap->cycle;
    for (unsigned i = 0; i < pol__worker_count(); i++)
        pol__crew_take_log(cycle->collection.crew, i);
    if (afresh && atomic_load(&cycle->turn) == TURN_TO_STOP)
        pol__pacing_resume(cycle);
    bool is_needed = pol__cycle_work(self, region, SIZE_MAX);
    pol__chore_recall(&cycle->chore);
    pol__leave(self);
    return is_needed;
}

void cycle_scan_all(pol_region *region)
{
    assert_true(cycle_is_marking(region));
    for (bool afresh = true; !work_until_stop_is_needed(region, afresh);)
        afresh = false;
    wipe_stack();
}

void cycle_stop_and_scan_all(pol_region *region)
{
    if (cycle_is_marking(region)) {
        for (int64_t before = pol_region_stats(region).pause_total;
             pol_region_stats(region).pause_total == before;)
            slice(region, COLLECT_SLICE, SIZE_MAX);
    }
    cycle_begin(region);
    while (!work_until_stop_is_needed(region, true))
        continue;
    wipe_stack();
}

void cycle_end_marking(pol_region *region)
{
    slice(region, COLLECT_END_MARKING, 0);
}

void cycle_end(pol_region *region)
{
    cycle_end_marking(region);
    while (cycle_is_sweeping(region))
        slice(region, COLLECT_SLICE, SIZE_MAX);
}

bool writes_are_tracked(void)
{
    struct goroutine *self = pol__enter("a test");
    bool are_tracked = pol__protection_is_possible();
    pol__leave(self);
    return are_tracked;
}
