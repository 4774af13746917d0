/* The order of a collection's steps, and the calls that ask for one. budget.c says when. */
#include "runtime/gc/cycle.h"

#include "platform/clock.h"
#include "platform/meta.h"

#include <string.h>

#define IDLE_SLICE (64 * KIB)
#define OLD_BYTES_WORTH_HELP (2 * MIB)
#define SCRUBBED_STACK (3 * KIB + sizeof(struct collection))

static void check_heaps(const struct collection *collection)
{
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++) {
        if (region->heap)
            pol__check_heap(region);
    }
}

/* What we leave below the stack pointer would show through the gaps in the frames of later calls.
 */
UNSANITIZED static NOINLINE void scrub_stack(void)
{
    char below[SCRUBBED_STACK];
    explicit_bzero(below, sizeof below);
}

static void trace_and_sweep(struct collection *collection)
{
    struct heap *heap = collection->target->heap;
    pol__trace_begin(collection);
    collection->shares_rescans = collection->minor && collection->may_share &&
                                 (heap->scanned_bytes + heap->card_bytes > OLD_BYTES_WORTH_HELP ||
                                  pol__settings.incremental) &&
                                 pol__worker_count() > 1 && pol__crew_start(collection);
    if (pol__settings.check) {
        check_heaps(collection);
        pol__check_promises(collection);
        pol__check_end_pointers(collection);
    }
    pol__condemn(collection);
    size_t young = heap->allocated, old = heap->old_bytes;
    if (!collection->abandoned)
        pol__scan_roots(collection);
    pol__trace_finish(collection);
    pol__trace_end(collection);
    heap->squeezing = false;
    collection->deadline = POL_FOREVER;
    pol__trim_finish(collection);
    if (collection->abandoned) {
        pol__abandon(collection);
        pol__dormancy_distrust(heap);
    } else {
        pol__sweep(collection);
        pol__note_builders(collection);
        pol__learn_from(collection, young, old);
        pol__protect_old(collection);
        pol__dormancy_admit(collection);
        pol__release_to_cleanups(collection);
    }
    pol__crew_free(collection);
    pol__charge_keepers(collection);
    pol__meta_free(collection->saved_marks, collection->saved_words * sizeof(uint64_t));
    if (pol__settings.check)
        check_heaps(collection);
}

static COLD void trace_event(const struct collection *collection, int64_t began, int64_t ended,
                             size_t bytes_before, bool completed)
{
    const struct region *target = collection->target;
    struct traced_collection event = {.region_id = target->id,
                                      .region_name = target->name,
                                      .minor = collection->minor,
                                      .partial = !completed,
                                      .began = began,
                                      .ended = ended,
                                      .bytes_before = bytes_before,
                                      .bytes_after = target->bytes,
                                      .bytes_moved = collection->tracer.bytes_moved,
                                      .paused_count = collection->pause.stopped.count};
    for (size_t i = 0; i < event.paused_count && i < TRACE_MAX_PAUSED; i++)
        event.paused[i] = paused_goroutine(&collection->pause, i + 1)->id;
    pol__trace_collection(&event);
}

/* What a stop has come to. */
enum outcome {
    LEFT_UNFINISHED,
    COLLECTED,
    ENDED_MARKING
};

static void record_in_region(const struct collection *collection, int64_t pause,
                             enum outcome outcome)
{
    struct region *target = collection->target;
    struct heap *heap = target->heap;
    spin_lock(&target->lock);
    pol__heap_note_pause(heap, pause);
    heap->failed = (struct failed_pauses){0};
    heap->last_paused = collection->pause.stopped.count + 1;
    if (outcome != LEFT_UNFINISHED) {
        heap->collections++;
        heap->minor_collections += collection->minor;
        heap->incremental_collections += outcome == ENDED_MARKING;
        heap->parallel_collections += collection->was_helped;
        heap->fallback_collections += collection->falls_back;
        heap->bytes_moved += collection->tracer.bytes_moved;
    }
    if (outcome == COLLECTED)
        pol__budget_renew(collection);
    spin_unlock(&target->lock);
}

struct request {
    const pol_region *handle;
    enum collect_goal goal;
    int64_t deadline;
    size_t work; /* of a slice that the caller has chosen */
};

/* What outlasts a collection's frame. It has no address of an item. */
struct summary {
    int status;
    bool paused, completed, minor;
    bool sparse; /* it left much to be gained by a squeeze */
    uint64_t pause, bytes_moved, work;
    struct pointer_set linked_with_cleanups; /* handles */
};

static void record_in_totals(struct goroutine *self, const struct summary *summary)
{
    struct region_worker *worker = region_worker(self);
    counter_add(&worker->collections, summary->completed);
    counter_add(&worker->minor_collections, summary->minor);
    counter_add(&worker->bytes_moved, summary->bytes_moved);
    counter_add(&worker->work, summary->work);
    counter_add(&worker->pause_total, summary->pause);
    if (summary->pause > counter_read(&worker->pause_max))
        counter_set(&worker->pause_max, summary->pause);
}

/* Under the region's lock. */
static bool should_start_cycle(const struct region *region, enum collect_goal goal)
{
    if (heap_stage(region->heap) != CYCLE_NONE)
        return false;
    return goal == COLLECT_BEGIN || (goal == COLLECT_IF_DUE && pol__full_is_due(region) &&
                                     pol__choose_marking(region) == MARK_INCREMENTALLY);
}

/* Whether the holders have to be stopped. If a cycle is in progress, it works on that first. Sets
 * `*not_before` if they are still resting from an attempt that failed. */
static bool is_wanted(struct collection *collection, const struct request *request,
                      int64_t *not_before)
{
    struct region *region = collection->target;
    enum collect_goal goal = request->goal;
    if (!region->heap || atomic_load(&pol__regions.stage) == STAGE_FINISHING)
        return false;
    spin_lock(&region->lock);
    bool wanted = goal != COLLECT_IF_DUE || pol__collection_is_due(region);
    if (goal == COLLECT_IF_DUE) {
        collection->pause.failed = region->heap->failed;
        *not_before = region->heap->failed.count ? region->heap->retry_at : 0;
    }
    if (wanted && should_start_cycle(region, goal))
        pol__cycle_start(region);
    bool has_cycle = heap_stage(region->heap) != CYCLE_NONE;
    spin_unlock(&region->lock);
    /* The slice that called for the stop is not due twice. */
    if (goal == COLLECT_IF_DUE && has_cycle && collection->has_listed_statics) {
        collection->has_listed_statics = false;
        return heap_is_marking(region->heap);
    }
    if (goal == COLLECT_END_MARKING)
        return heap_is_marking(region->heap);
    if (goal >= COLLECT_BEGIN)
        return has_cycle && pol__cycle_work(collection->pause.self, region, request->work);
    if (goal == COLLECT_IF_DUE && wanted && has_cycle)
        return pol__cycle_pay(collection->pause.self, region);
    return wanted;
}

static enum pause_result stop_holders(struct collection *collection, int64_t *began)
{
    struct pause *pause = &collection->pause;
    struct statics *statics = &collection->statics;
    enum pause_result result = pol__pause_claim(pause, collection->target);
    if (result != PAUSE_DONE)
        return result;
    if (!pause->everyone || statics->segments) {
        *began = real_now();
        result = pol__pause_stop(pause);
        if (result != PAUSE_DONE || !pause->everyone || pol__statics_are_current(statics))
            return result;
    }
    pol__pause_end(pause);
    collection->has_listed_statics = true;
    return pol__statics_find(pause->self, statics) ? PAUSE_AGAIN : PAUSE_NO_MEMORY;
}

static bool should_try_again(struct collection *collection, const pol_region *handle,
                             enum collect_goal goal)
{
    struct pause *pause = &collection->pause;
    if (goal == COLLECT_IF_DUE) {
        pol__put_off_collection(pause, region_resolve(handle));
        return false;
    }
    int64_t deadline = collection->deadline;
    return (deadline == POL_FOREVER || pol_now() + pause->attempt.patience < deadline) &&
           pol__pause_rest(pause);
}

static enum stop_kind stop_kind_for(const struct heap *heap, enum collect_goal goal)
{
    if (goal == COLLECT_BEGIN || goal == COLLECT_SLICE)
        return STOP_FOR_ROOTS;
    return goal == COLLECT_END_MARKING || pol__cycle_must_end(heap->cycle) ? STOP_TO_END
                                                                           : STOP_TO_TRY;
}

/* The pages of a linked region have to be on their lists, and a full collection needs its marks. */
static void settle_linked(const struct collection *collection, bool needs_marks)
{
    struct region *region;
    for (size_t i = 1; (region = claimed_region(collection, i)); i++) {
        if (region->heap && (needs_marks || heap_stage(region->heap) == CYCLE_SWEEPING))
            pol__heap_settle(collection->pause.self, region);
    }
}

static enum outcome collect_at_once(struct collection *collection, enum collect_goal goal)
{
    struct region *target = collection->target;
    pol__heap_settle(collection->pause.self, target);
    pol__choose_kind(collection, goal);
    if (collection->minor) {
        pol__card_written(collection);
        spin_lock(&target->lock);
        bool is_refused = goal == COLLECT_IF_DUE && pol__minor_is_refused(target);
        if (is_refused)
            pol__budget_await_full(target);
        spin_unlock(&target->lock);
        if (is_refused)
            return LEFT_UNFINISHED;
    }
    settle_linked(collection, !collection->minor);
    trace_and_sweep(collection);
    return collection->abandoned ? LEFT_UNFINISHED : COLLECTED;
}

/* Another holder may have started a cycle while we were stopping it. */
static enum outcome use_stop(struct collection *collection, enum collect_goal goal)
{
    struct heap *heap = collection->target->heap;
    if (goal < COLLECT_BEGIN && (goal != COLLECT_IF_DUE || heap_stage(heap) == CYCLE_NONE))
        return collect_at_once(collection, goal);
    if (!heap_is_marking(heap))
        return LEFT_UNFINISHED;
    settle_linked(collection, false);
    enum stop_result result = pol__cycle_stop(collection, stop_kind_for(heap, goal));
    if (result == STOP_FAILED)
        return collect_at_once(collection, collection->deadline == POL_FOREVER ? COLLECT_IF_DUE
                                                                               : COLLECT_UNTIL);
    return result == STOP_MARKING_ENDED ? ENDED_MARKING : LEFT_UNFINISHED;
}

/* Without the memory, their clean-ups wait for their own next collection. */
static void list_linked_with_cleanups(const struct collection *collection, struct pointer_set *set)
{
    struct region *region;
    for (size_t i = 1; (region = claimed_region(collection, i)); i++) {
        if (atomic_load(&region->deferred_flags) & CLEANUPS_ARE_DUE)
            pol__set_add(set, region_handle(region));
    }
}

/* With the holders stopped. It resumes them, and may return with no worker. */
static void collect_paused(struct collection *collection, enum collect_goal goal, int64_t began,
                           struct summary *summary)
{
    size_t bytes_before = collection->target->bytes;
    enum outcome outcome = use_stop(collection, goal);
    int64_t ended = real_now();
    record_in_region(collection, ended - began, outcome);
    if (unlikely(pol__tracing))
        trace_event(collection, began, ended, bytes_before, outcome != LEFT_UNFINISHED);
    list_linked_with_cleanups(collection, &summary->linked_with_cleanups);
    pol__pause_release(&collection->pause);
    summary->paused = true;
    summary->completed = outcome != LEFT_UNFINISHED;
    summary->minor = summary->completed && collection->minor;
    summary->sparse = collection->moves && !collection->compacts &&
                      collection->marked_in_place < collection->kept_in_place / 4 * 3;
    summary->pause = (uint64_t)(ended - began);
    summary->bytes_moved = collection->tracer.bytes_moved;
    summary->work = collection->work_done + collection->tracer.work;
}

/* The collector's own stack is a root only above `collection`. */
NO_FAKE_FRAME static NOINLINE void
pause_and_collect(struct goroutine *self, const struct request *request, struct summary *summary)
{
    int64_t deadline = request->deadline;
    struct collection collection = {.deadline = deadline,
                                    .own_frames_end = &collection + 1,
                                    .pause = {.self = self, .spares_dormant = true}};
    enum pause_result result = PAUSE_AGAIN;
    int64_t began = 0;
    while (result == PAUSE_AGAIN) {
        collection.target = region_resolve(request->handle);
        int64_t not_before = 0;
        if (!is_wanted(&collection, request, &not_before))
            break;
        if (unlikely(not_before) && real_now() < not_before) {
            pol__wait_until(self, not_before);
            continue;
        }
        collection.abandoned = deadline != POL_FOREVER && pol_now() >= deadline;
        if (collection.abandoned)
            break;
        result = stop_holders(&collection, &began);
        if (result == PAUSE_LATE && should_try_again(&collection, request->handle, request->goal))
            result = PAUSE_AGAIN;
    }
    if (result == PAUSE_DONE)
        collect_paused(&collection, request->goal, began, summary);
    pol__statics_free(&collection.statics);
    if (result == PAUSE_NO_MEMORY)
        summary->status = POL_ENOMEM;
    else if (collection.abandoned || result == PAUSE_LATE)
        summary->status = POL_ETIMEDOUT;
}

/* Others may collect while we wait for a worker, so our frames must be gone and wiped by then. */
static NOINLINE void collect(struct goroutine *self, const struct request *request,
                             struct summary *summary)
{
    __builtin_unwind_init(); /* saves the callers' registers in this frame */
    *summary = (struct summary){0};
    scrub_stack();
    pause_and_collect(self, request, summary);
    scrub_stack();
    if (summary->paused) {
        pol__regain_worker(self);
        record_in_totals(self, summary);
    }
    for (size_t i = 0; i < summary->linked_with_cleanups.count; i++)
        pol__cleanups_start(self, pointer_set_at(&summary->linked_with_cleanups, i));
    pol__set_clear(&summary->linked_with_cleanups);
}

static int carry_out(struct goroutine *self, const struct request *request)
{
    const pol_region *handle = request->handle;
    if (unlikely(pol__settings.check) && region_resolve(handle)->heap)
        pol__check_borrowers(self, region_resolve(handle), false);
    struct summary summary;
    collect(self, request, &summary);
    int status = summary.status;
    if (summary.sparse && (request->goal == COLLECT_FULL || request->goal == COLLECT_FOR_ROOM))
        collect(self, &(struct request){handle, COLLECT_SQUEEZE, request->deadline, 0}, &summary);
    pol__cleanups_start(self, handle);
    pol__release_orphans(self);
    return status;
}

int pol__collect_slice(struct goroutine *self, const pol_region *handle, enum collect_goal goal,
                       size_t work)
{
    return carry_out(self, &(struct request){handle, goal, POL_FOREVER, work});
}

static bool has_cycle(const pol_region *handle)
{
    const struct heap *heap = region_resolve(handle)->heap;
    return heap && heap_stage(heap) != CYCLE_NONE &&
           atomic_load(&pol__regions.stage) != STAGE_FINISHING;
}

/* An idle moment goes to a cycle that is in progress, whose work would otherwise be lost. */
int pol__collect(struct goroutine *self, const pol_region *handle, enum collect_goal goal,
                 int64_t deadline)
{
    while (goal == COLLECT_UNTIL && has_cycle(handle)) {
        int status = pol_now() >= deadline
                         ? POL_ETIMEDOUT
                         : carry_out(self, &(struct request){handle, COLLECT_TRY_TO_END, deadline,
                                                             IDLE_SLICE});
        if (status != POL_OK)
            return status;
        pol__lend_worker(self);
        pol__regain_worker(self);
    }
    return carry_out(self, &(struct request){handle, goal, deadline, 0});
}

static int collect_for_user(const char *call, pol_region *region, enum collect_goal goal,
                            int64_t deadline)
{
    struct goroutine *self = pol__enter(call);
    pol__region_for_use(self, region, call);
    int status = pol__collect(self, region, goal, deadline);
    pol__leave(self);
    return status;
}

int pol_region_collect(pol_region *region)
{
    return collect_for_user("pol_region_collect", region, COLLECT_FULL, POL_FOREVER);
}

int pol_region_collect_minor(pol_region *region)
{
    return collect_for_user("pol_region_collect_minor", region, COLLECT_MINOR, POL_FOREVER);
}

int pol_region_collect_until(pol_region *region, int64_t deadline)
{
    return collect_for_user("pol_region_collect_until", region, COLLECT_UNTIL, deadline);
}
