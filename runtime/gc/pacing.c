/* Who works on a cycle, and when.
 *
 * Each byte that is allocated while it marks owes so much marking that the whole is done within the
 * runway. A helper on an idle core pays in advance, and an allocating goroutine pays the rest, in
 * slices; a large allocation as many as it takes, beforehand. One that cannot find work to do,
 * since others have it all, waits for them instead.
 *
 * Harvests get smaller only if we scan faster than the holders write. So while they are large,
 * every small allocation works a whole slice, and a longer one after each harvest that has gained
 * little. If that does not help, or allocation has gone far past the runway, the next stop lasts
 * until the marking is done. */
#include "runtime/gc/cycle.h"

#include "platform/clock.h"
#include "sched/choices.h"

#define QUANTUM (32 * KIB) /* of allocation between two slices */
#define CONVERGING_QUANTUM (2 * KIB)
#define SMALL_HARVEST_MIN (64 * KIB)
#define SLICE_WORK_MIN 256
#define PAGES_WORK (8 * PAGE_WORK) /* under one taking of the region's lock */
#define SHORTEST_SLICE (20 * POL_USEC)
#define HELPER_PATIENCE (100 * POL_USEC)
/* The barrier marks new items too, so marking has to be faster than allocation. */
#define WORK_PER_BYTE_MIN 1.5

enum {
    SLICES_PER_GOAL = 4,
    RUNWAYS_MAX = 4,
    STALLS_MAX = 6,
    FAILED_STOPS_MAX = 8,
    CHUNK_HARVEST_WORK = 8192,
};

int64_t pol__slice_time(const struct heap *heap)
{
    int64_t time = heap->cycle->pause_goal / SLICES_PER_GOAL;
    return time > SHORTEST_SLICE ? time : SHORTEST_SLICE;
}

bool pol__cycle_must_end(const struct cycle *cycle)
{
    return cycle->is_overdue || atomic_load(&cycle->stalls) >= STALLS_MAX ||
           cycle->failed_stops >= FAILED_STOPS_MAX;
}

/* ---- Harvests ---- */

static void choose_turn(struct cycle *cycle)
{
    bool harvests = cycle->collection.target->heap->protection && !cycle->harvest_was_small &&
                    atomic_load(&cycle->stalls) < STALLS_MAX;
    cycle->next_chunk = cycle->harvested = 0;
    atomic_store(&cycle->turn, harvests ? TURN_TO_HARVEST : TURN_TO_STOP);
}

enum {
    GATHERED_MAX = 32
};

struct gathered {
    struct cycle *cycle;
    struct grey ranges[GATHERED_MAX];
    size_t count;
};

static void hand_over(struct gathered *gathered)
{
    pol__crew_add(gathered->cycle->collection.crew, WORK_RESCAN, gathered->ranges, gathered->count);
    gathered->count = 0;
}

static void gather(void *context, struct page *page, char *start, char *end)
{
    struct gathered *gathered = context;
    gathered->cycle->harvested += (size_t)(end - start);
    gathered->ranges[gathered->count++] = (struct grey){start, end, page};
    if (gathered->count == GATHERED_MAX)
        hand_over(gathered);
}

static void end_harvest(struct cycle *cycle)
{
    size_t small = larger((size_t)cycle->pause_goal / 2, SMALL_HARVEST_MIN);
    cycle->harvest_was_small = cycle->harvested <= small;
    if (!cycle->harvest_was_small && cycle->harvested_before &&
        cycle->harvested > cycle->harvested_before / 4 * 3)
        atomic_fetch_add(&cycle->stalls, 1);
    cycle->harvested_before = cycle->harvested;
    if (!cycle->harvest_was_small)
        atomic_store(&cycle->is_converging, true);
    atomic_store(&cycle->turn, TURN_TO_TRACE);
    pol__crew_open(cycle->collection.crew);
}

/* The crew is closed, so every item that has been scanned is seen to be marked. */
static NOINLINE bool harvest_a_chunk(struct cycle *cycle)
{
    if (atomic_load(&cycle->has_harvester) || atomic_exchange(&cycle->has_harvester, true))
        return false;
    bool is_turn = atomic_load(&cycle->turn) == TURN_TO_HARVEST;
    if (is_turn) {
        struct gathered gathered = {.cycle = cycle};
        bool has_more =
            pol__harvest_chunk(&cycle->collection, cycle->next_chunk++, gather, &gathered);
        hand_over(&gathered);
        if (!has_more)
            end_harvest(cycle);
    }
    atomic_store(&cycle->has_harvester, false);
    return is_turn;
}

/* ---- Marking ---- */

/* Returns the work that it did, or 0 if there was none to be had. */
static size_t mark_some(struct cycle *cycle, struct tracer *tracer, size_t most)
{
    if (atomic_load(&cycle->turn) == TURN_TO_HARVEST)
        return harvest_a_chunk(cycle) ? CHUNK_HARVEST_WORK : 0;
    enum crew_progress progress = pol__crew_work(cycle->collection.crew, tracer, most);
    if (progress == CREW_EXHAUSTED)
        choose_turn(cycle);
    return progress == CREW_WAITS ? 0 : tracer->work + 1;
}

static bool is_turn_to_stop(const struct cycle *cycle)
{
    return atomic_load(&cycle->turn) == TURN_TO_STOP;
}

static void invite_if_of_use(struct cycle *cycle)
{
    if (atomic_load(&cycle->turn) == TURN_TO_TRACE &&
        atomic_load(&cycle->collection.crew->has_work))
        pol__chore_invite(&cycle->chore);
}

static void help(struct chore *chore)
{
    struct cycle *cycle = CONTAINER_OF(chore, struct cycle, chore);
    struct crew *crew = cycle->collection.crew;
    struct tracer *tracer = pol__crew_join(crew);
    for (int64_t idle_since = 0;
         tracer && !is_turn_to_stop(cycle) && !pol__chore_must_end(chore);) {
        bool has_worked = mark_some(cycle, tracer, WORK_PER_BREATH) != 0;
        if (!pol__crew_helper_stays(crew, has_worked, &idle_since, HELPER_PATIENCE))
            break;
        if (has_worked)
            invite_if_of_use(cycle);
    }
    if (tracer)
        pol__crew_leave(crew, tracer);
}

struct slice {
    size_t work;         /* of its own, at most */
    uint64_t until_done; /* or until the crew has done so much in all */
    int64_t deadline;    /* on the real clock */
    bool waits;          /* for others, if there is no work to be had */
};

/* Somebody wants to stop us, or wants our worker. */
static bool is_over(const struct goroutine *self, const struct slice *slice)
{
    return has_attention(self, ~(unsigned)ATTENTION_STEP) ||
           (slice->deadline != POL_FOREVER && real_now() >= slice->deadline);
}

static bool mark(struct goroutine *self, struct cycle *cycle, struct slice slice)
{
    struct crew *crew = cycle->collection.crew;
    struct tracer *tracer = NULL;
    for (uint64_t done; slice.work && !is_turn_to_stop(cycle) &&
                        (done = atomic_load(&crew->work_done)) < slice.until_done;) {
        if (!tracer) {
            pol__crew_take_log(crew, pol__worker_index(self));
            if (!(tracer = pol__crew_join(crew)))
                return true;
        }
        size_t most = smaller(slice.work, larger(slice.until_done - done, SLICE_WORK_MIN));
        size_t work = mark_some(cycle, tracer, most);
        reduce(&slice.work, work);
        if ((!work && !slice.waits) || is_over(self, &slice))
            break;
        if (!work)
            cpu_relax();
        invite_if_of_use(cycle);
    }
    if (tracer)
        pol__crew_leave(crew, tracer);
    invite_if_of_use(cycle);
    return is_turn_to_stop(cycle) || atomic_load(&crew->lost_work);
}

/* ---- Slices ---- */

/* Others may move the stage on, or even start the next cycle, whenever we drop the lock. */
static bool work_on_pages(struct goroutine *self, struct region *region, struct slice slice)
{
    for (bool has_more = true; has_more && slice.work;) {
        size_t work = smaller(slice.work, PAGES_WORK);
        spin_lock(&region->lock);
        enum cycle_stage stage = heap_stage(region->heap);
        has_more = stage == CYCLE_CONDEMNING
                       ? pol__cycle_condemn(region, work)
                       : stage == CYCLE_SWEEPING && pol__cycle_sweep(self, region, work);
        spin_unlock(&region->lock);
        if (!has_more)
            return stage == CYCLE_CONDEMNING;
        slice.work -= is_over(self, &slice) ? slice.work : work;
    }
    return false;
}

static bool work_on(struct goroutine *self, struct region *region, struct slice slice)
{
    return heap_stage(region->heap) == CYCLE_MARKING ? mark(self, region->heap->cycle, slice)
                                                     : work_on_pages(self, region, slice);
}

bool pol__cycle_work(struct goroutine *self, struct region *region, size_t work)
{
    return work_on(self, region, (struct slice){work, UINT64_MAX, POL_FOREVER, false});
}

static uint64_t owed_with(const struct cycle *cycle, size_t size)
{
    return cycle->work_owed +
           (uint64_t)((double)smaller(size, cycle->runway) * cycle->work_per_byte);
}

static struct slice slice_of_marking(struct heap *heap, size_t allocated, struct slice slice)
{
    struct cycle *cycle = heap->cycle;
    uint64_t done = atomic_load(&cycle->collection.crew->work_done);
    bool is_late = cycle->spent_at_most - cycle->spent_at_slice < (RUNWAYS_MAX - 1) * cycle->runway;
    cycle->work_owed +=
        (uint64_t)((double)allocated * cycle->work_per_byte * (is_late ? 4 : 1)) + 1;
    slice.work = SIZE_MAX;
    if (atomic_load(&cycle->is_converging)) {
        unsigned stalls = atomic_load(&cycle->stalls);
        heap->refill_max = stalls ? 1 : CONVERGING_QUANTUM;
        slice.deadline -= stalls > 1 ? 0 : pol__slice_time(heap) * (3 - stalls) / 4;
        slice.waits = true;
        return slice;
    }
    slice.until_done = owed_with(cycle, cycle->in_advance);
    slice.waits =
        cycle->in_advance ||
        cycle->work_owed > done + (uint64_t)((double)cycle->runway * cycle->work_per_byte / 8);
    return slice;
}

/* Under the region's lock. Sets the budget for the next. */
static struct slice slice_owed(struct region *region)
{
    struct heap *heap = region->heap;
    struct cycle *cycle = heap->cycle;
    size_t spent = pol__budget_spent(region), allocated = spent;
    reduce(&allocated, cycle->spent_at_slice);
    cycle->spent_at_slice = spent;
    if (heap_is_marking(heap))
        cycle->is_overdue |= spent >= cycle->spent_at_most || !pol__pressure_room();
    struct slice slice = {allocated + cycle->in_advance + PAGE_WORK, UINT64_MAX,
                          real_now() + pol__slice_time(heap), false};
    if (heap_stage(heap) == CYCLE_MARKING && !cycle->is_overdue)
        slice = slice_of_marking(heap, allocated, slice);
    cycle->in_advance = 0;
    size_t quantum = pol__settings.gcstress ? 1 : smaller(QUANTUM, cycle->runway / 16 + 1);
    heap->budget = spent + (heap->refill_max ? smaller(heap->refill_max, quantum) : quantum);
    return slice;
}

bool pol__cycle_pay(struct goroutine *self, struct region *region)
{
    struct heap *heap = region->heap;
    spin_lock(&region->lock);
    bool is_on = heap_stage(heap) != CYCLE_NONE;
    struct slice slice = is_on ? slice_owed(region) : (struct slice){0};
    bool is_overdue = heap_is_marking(heap) && heap->cycle->is_overdue;
    spin_unlock(&region->lock);
    return is_overdue || (is_on && work_on(self, region, slice));
}

/* If so, it makes a slice due. Until a stop that was put off has come, there is nothing to do. */
static bool is_behind(struct region *region, size_t size)
{
    struct heap *heap = region->heap;
    if (heap_stage(heap) == CYCLE_NONE || heap->failed.count)
        return false;
    struct cycle *cycle = heap->cycle;
    if (heap_stage(heap) == CYCLE_MARKING &&
        atomic_load(&cycle->collection.crew->work_done) >= owed_with(cycle, size))
        return false;
    cycle->in_advance = size;
    heap->budget = 0;
    return true;
}

void pol__cycle_prepay(struct goroutine *self, const pol_region *handle, size_t size)
{
    for (size_t slices = 0; !collections_are_drawn() && slices < 2 * size / PREPAID_MIN; slices++) {
        struct region *region = region_resolve(handle);
        spin_lock(&region->lock);
        bool works = region->heap && is_behind(region, size);
        spin_unlock(&region->lock);
        if (!works)
            return;
        pol__collect_if_due(self, handle);
        pol__regain_worker(self);
    }
}

void pol__pacing_start(struct region *region)
{
    struct heap *heap = region->heap;
    struct cycle *cycle = heap->cycle;
    cycle->chore.run = help;
    cycle->pause_goal = heap->pause_goal;
    cycle->runway = larger(pol__runway(region), 1);
    cycle->spent_at_slice = pol__budget_spent(region);
    cycle->spent_at_most = cycle->spent_at_slice + RUNWAYS_MAX * cycle->runway;
    cycle->work_per_byte = (double)pol__full_work(heap) / (double)cycle->runway;
    if (cycle->work_per_byte < WORK_PER_BYTE_MIN)
        cycle->work_per_byte = WORK_PER_BYTE_MIN;
    heap->budget = collections_are_drawn() ? SIZE_MAX : cycle->spent_at_slice;
}

void pol__pacing_resume(struct cycle *cycle)
{
    cycle->harvest_was_small = false;
    cycle->harvested_before = 0;
    atomic_store(&cycle->turn, TURN_TO_TRACE);
    pol__crew_open(cycle->collection.crew);
    invite_if_of_use(cycle);
}
