/* One stop of a cycle: see cycle.h. Whatever it has no time to trace stays grey. Guesses are not
 * kept, since the next stop has its own. */
#include "runtime/gc/cycle.h"

#include "platform/clock.h"
#include "sched/choices.h"

static void rescan(struct collection *collection, struct page *page, char *start, char *end)
{
    pol__crew_add(collection->crew, WORK_RESCAN, &(struct grey){start, end, page}, 1);
}

static void rescan_pages(struct collection *collection, const struct pointer_set *pages)
{
    for (size_t i = 0; i < pages->count; i++) {
        struct page *page = pointer_set_at(pages, i);
        rescan(collection, page, page->start, page_items_end(page));
    }
}

struct written {
    struct collection *collection;
    size_t allowed;
    bool is_too_much;
};

static void rescan_written(void *context, struct page *page, char *start, char *end)
{
    struct written *written = context;
    written->is_too_much |= (size_t)(end - start) > written->allowed;
    reduce(&written->allowed, (size_t)(end - start));
    if (!written->is_too_much)
        rescan(written->collection, page, start, end);
}

static void keep_open(struct collection *collection, struct page *page,
                      const struct pol_impl_buffer *buffer)
{
    (void)buffer;
    pol__cycle_use_page(collection->target->heap, page);
}

/* The holder will go on to fill the buffer, so that must not be swept behind its back. */
static void sweep_now(struct collection *collection, struct page *page,
                      const struct pol_impl_buffer *buffer)
{
    (void)buffer;
    pol__cycle_sweep_young_page(collection->pause.self, collection->target, page);
}

/* Their garbage counts as alive here, and may be what keeps ours. */
static bool has_linked_heaps(const struct collection *collection)
{
    struct region *region;
    for (size_t i = 1; (region = claimed_region(collection, i)); i++) {
        if (region->heap && region->heap->traced_bytes + region->heap->allocated)
            return true;
    }
    return false;
}

static void begin(struct cycle *cycle, const struct collection *stopper)
{
    struct collection *collection = &cycle->collection;
    pol__chore_recall(&cycle->chore);
    collection->pause = stopper->pause;
    collection->statics = stopper->statics;
    collection->own_frames_end = stopper->own_frames_end;
    collection->holders_run = collection->abandoned = collection->interrupted = false;
    collection->cost = collection->doubtful_cost = 0;
    collection->real_deadline = 0;
    collection->has_linked_garbage = has_linked_heaps(collection);
    pol__trace_begin(collection);
    for (unsigned i = 0; i < pol__worker_count(); i++)
        pol__crew_take_log(collection->crew, i);
}

/* A seeded run reads no clock: its stops scan one batch of dormant holders, and trace to the end.
 */
static int64_t time_limit(const struct collection *collection, enum stop_kind kind)
{
    return kind == STOP_TO_END       ? POL_FOREVER
           : collections_are_drawn() ? 0
                                     : real_now() + pol__slice_time(collection->target->heap);
}

static void scan_roots(struct cycle *cycle, enum stop_kind kind)
{
    struct collection *collection = &cycle->collection;
    rescan_pages(collection, &cycle->open);
    pol__set_clear(&cycle->open);
    pol__empty_buffers(collection, keep_open);
    collection->dormant_until = time_limit(collection, kind);
    pol__scan_roots(collection);
}

/* Returns whether all that can be reached is marked. */
static bool try_to_end(struct cycle *cycle, enum stop_kind kind, int64_t deadline)
{
    struct collection *collection = &cycle->collection;
    const struct heap *heap = collection->target->heap;
    struct written written = {
        collection, kind == STOP_TO_END ? SIZE_MAX : larger(pol__affordable_work(heap), MIB),
        false};
    pol__visit_written(collection, rescan_written, &written);
    if (written.is_too_much)
        return false;
    rescan_pages(collection, &cycle->unwatched);
    if (kind == STOP_TO_TRY)
        collection->real_deadline = time_limit(collection, kind);
    collection->deadline = deadline;
    pol__trace_finish(collection);
    collection->deadline = POL_FOREVER;
    collection->real_deadline = 0;
    return !collection->abandoned;
}

static void end_marking(struct cycle *cycle)
{
    struct collection *collection = &cycle->collection;
    if (unlikely(pol__settings.check))
        pol__check_cycle(collection);
    pol__finalize_dead_objects(collection, collection->target);
    pol__cycle_begin_sweep(collection->target);
    if (collection->interrupted)
        pol__empty_buffers(collection, sweep_now);
    pol__restore_buffers(collection);
}

static bool is_needed(struct region *region, enum stop_kind kind)
{
    struct heap *heap = region->heap;
    if (heap_stage(heap) != CYCLE_CONDEMNING)
        return heap_stage(heap) == CYCLE_MARKING;
    spin_lock(&region->lock);
    bool has_more = pol__cycle_condemn(region, kind == STOP_TO_END ? SIZE_MAX : 1);
    spin_unlock(&region->lock);
    return !has_more;
}

enum stop_result pol__cycle_stop(struct collection *stopper, enum stop_kind kind)
{
    struct heap *heap = stopper->target->heap;
    struct cycle *cycle = heap->cycle;
    struct collection *collection = &cycle->collection;
    if (!is_needed(stopper->target, kind))
        return STOP_NOT_NEEDED;
    if (heap_stage(heap) == CYCLE_CONDEMNING) {
        kind = kind == STOP_TO_TRY ? STOP_FOR_ROOTS : kind;
        pol__dormancy_distrust(heap);
        atomic_store(&heap->stage, CYCLE_MARKING);
    }
    begin(cycle, stopper);
    scan_roots(cycle, kind);
    bool tries = kind != STOP_FOR_ROOTS && !collection->lacks_roots;
    bool has_ended = tries && try_to_end(cycle, kind, stopper->deadline);
    pol__trace_end(collection);
    collection->abandoned = false;
    if (!has_ended)
        pol__note_builders(collection);
    if (atomic_load(&collection->crew->lost_work)) {
        pol__set_clear(&collection->keepers);
        return STOP_FAILED;
    }
    if (has_ended) {
        collection->was_helped |= atomic_load(&collection->crew->was_helped);
        stopper->was_helped = collection->was_helped;
        stopper->work_done += atomic_load(&collection->crew->work_done);
        end_marking(cycle);
        pol__note_builders(collection);
        pol__charge_keepers(collection);
    }
    pol__set_clear(&collection->keepers);
    collection->lacks_roots = !has_ended;
    pol__dormancy_admit(collection);
    pol__release_to_cleanups(collection);
    collection->holders_run = true;
    if (has_ended)
        return STOP_MARKING_ENDED;
    cycle->failed_stops += tries;
    pol__pacing_resume(cycle);
    return STOP_MARKING_GOES_ON;
}
