/* When to collect, and whether in full.
 *
 * The budget is the young bytes that trigger the next collection. It grows with what that will
 * cost (roots, and old items that must be rescanned), so the work for each allocated byte stays
 * bounded. Garbage must not count as such a cost, or it would feed its own growth. A collection is
 * full once the old items have grown to `ratio` times what the last full one left.
 *
 * A rise in the region's debt counts like allocation. It is measured from a high-water mark that
 * sinks slowly, so a large region that passes through a channel again and again counts once. */
#include "runtime/gc/collection.h"

#include "platform/clock.h"
#include "sched/choices.h"

#define FIRST_BUDGET (1 * MIB)
#define NURSERY_MAX (4 * MIB) /* beyond what the costs call for; it stays in the cache */
#define SURVIVOR_NURSERY_MAX (16 * MIB)
#define WATCHED_NURSERY_MAX (32 * MIB)
#define COMPACTED_MAX (32 * MIB) /* a larger heap is marked first, so as not to double */
#define PAGE_SLACK (8 * MIB)     /* a fresh page for each size class, and more */
#define MANY_SURVIVORS (128 * KIB)
#define GROWTH_BETWEEN_SEARCHES 1.25
#define SEEDED_MERGE_SIZE (4 * KIB) /* the true size may depend on stale words */

enum {
    /* Old garbage is looked for after this multiple of the old data has been allocated. */
    FULL_AT_LEAST_EVERY = 64,
    /* Tracing a byte costs about as much as rescanning this many. */
    TRACE_COST = 2,
    /* And a byte of roots this many, with the stopping of its holder. */
    ROOT_WORK = 4,
    /* The nursery grows until no more than one part in this many survives. */
    SURVIVAL_GOAL = 8,
    COPYING_TURNS = 8,
    STRESS_FULL_EVERY = 4,
    /* Under gcstress: the bytes of work that one allocated byte may cause, at first. */
    STRESS_WORK_PER_BYTE = 256,
    STRESS_EASES_AFTER = 16,
    COLLECTIONS_FOR_ROOM_MAX = 32,
};

static size_t scale(size_t bytes, double factor)
{
    double scaled = (double)bytes * factor;
    return scaled < (double)REQUEST_MAX ? (size_t)scaled : REQUEST_MAX;
}

static size_t clamp(size_t value, size_t least, size_t most)
{
    return value < least ? least : value > most ? most : value;
}

static size_t debt_above(const struct region *region, int64_t mark)
{
    int64_t debt = atomic_load(&region->debt);
    return debt > mark ? (size_t)(debt - mark) : 0;
}

static int64_t next_debt_mark(const struct region *region, int64_t mark)
{
    int64_t debt = atomic_load(&region->debt);
    return debt > mark ? debt : mark - (mark - debt) / 4;
}

void pol__budget_start(struct heap *heap, size_t limit)
{
    heap->budget = collections_are_drawn() ? SIZE_MAX : pol__settings.gcstress ? 1 : FIRST_BUDGET;
    if (limit && limit / 2 < heap->budget && !collections_are_drawn())
        heap->budget = limit / 2 + 1;
}

size_t pol__budget_spent(const struct region *region)
{
    return region->heap->allocated + debt_above(region, region->heap->debt_mark);
}

/* Slots that pol_free() or a retired buffer gives back are refunded to the budget, but may be of no
 * use to the sizes that are asked for next. Only a full collection frees their pages. */
static bool pages_have_outgrown(const struct region *region)
{
    const struct heap *heap = region->heap;
    size_t allowed = scale(heap->bytes_after_full, heap->ratio) + PAGE_SLACK;
    return region->bytes > allowed && (region->bytes - allowed) / 2 > heap->budget;
}

bool pol__collection_is_due(struct region *region)
{
    struct heap *heap = region->heap;
    size_t spent = pol__budget_spent(region);
    if (unlikely(heap_stage(heap) != CYCLE_NONE))
        return spent >= heap->budget || (heap->failed.count && real_now() >= heap->retry_at);
    pressure_cut_budget(&heap->pressure, spent, &heap->budget);
    if (spent >= heap->budget)
        return true;
    return heap->failed.count ? real_now() >= heap->retry_at : pages_have_outgrown(region);
}

void pol__put_off_collection(const struct pause *pause, struct region *region)
{
    int64_t retry_at = real_now() + pause->attempt.patience;
    pol__pause_is_hopeless(pause); /* for its note: allocation never gives up */
    spin_lock(&region->lock);
    struct heap *heap = region->heap;
    if (heap) {
        heap->failed = pause->failed;
        heap->retry_at = retry_at;
        heap->budget = pol__budget_spent(region) + FIRST_BUDGET;
    }
    spin_unlock(&region->lock);
}

/* What only other regions' channels kept alive, and so may be garbage. */
static size_t doubtful_bytes(const struct heap *heap)
{
    return clamp(heap->kept_by_messages, 0, heap->live_after_full);
}

/* The old bytes at which a full collection is due. A cycle starts earlier, to end there. */
static size_t old_bytes_allowed(const struct region *region)
{
    const struct heap *heap = region->heap;
    /* What may be garbage allows a growth of less than its own size. */
    size_t doubtful = doubtful_bytes(heap);
    size_t allowed = scale(heap->live_after_full - doubtful, heap->ratio) +
                     scale(doubtful, heap->ratio < 1.5 ? heap->ratio : 1.5);
    if (pol__choose_marking(region) == MARK_INCREMENTALLY)
        reduce(&allowed, smaller(pol__runway(region), (allowed - heap->live_after_full) / 2));
    return larger(allowed, heap->live_after_full + FIRST_BUDGET / 2);
}

static bool has_minors(const struct heap *heap)
{
    return heap->generations && !heap->marks_are_spoiled && !heap->fulls_without_minors;
}

bool pol__full_is_due(const struct region *region)
{
    const struct heap *heap = region->heap;
    if (!has_minors(heap))
        return true;
    if (pol__settings.gcstress)
        return heap->collections % STRESS_FULL_EVERY == STRESS_FULL_EVERY - 1;
    /* Rescanning what may be dead by now has cost as much as finding out would. */
    if (heap->rescanned > TRACE_COST * heap->live_after_full + MANY_SURVIVORS)
        return true;
    if (pages_have_outgrown(region) ||
        pol__pressure_wants_full(heap->old_bytes, heap->live_after_full,
                                 heap->allocated_since_full))
        return true;
    size_t old = heap->old_bytes + debt_above(region, heap->debt_mark_of_full);
    return old > old_bytes_allowed(region) || heap->allocated_since_full / FULL_AT_LEAST_EVERY >
                                                  heap->old_bytes + heap->root_work + FIRST_BUDGET;
}

bool pol__guesses_are_worth_a_search(const struct heap *heap)
{
    return heap->live_after_full >= scale(heap->live_after_vain_search, GROWTH_BETWEEN_SEARCHES);
}

void pol__choose_kind(struct collection *collection, enum collect_goal goal)
{
    const struct region *target = collection->target;
    const struct heap *heap = target->heap;
    bool wants_minor =
        goal == COLLECT_MINOR || (goal == COLLECT_IF_DUE && !pol__full_is_due(target));
    collection->minor = wants_minor && heap->generations && !heap->marks_are_spoiled;
    collection->falls_back =
        goal == COLLECT_IF_DUE && pol__choose_marking(target) == MARK_FOR_WANT_OF_TRACKING;
    collection->squeezes = goal == COLLECT_SQUEEZE;
    collection->needs_room = goal == COLLECT_FOR_ROOM || goal == COLLECT_SQUEEZE;
    collection->searches_guesses = goal != COLLECT_IF_DUE || pol__guesses_are_worth_a_search(heap);
    collection->compacts = goal != COLLECT_IF_DUE || pol__settings.gcstress;
    if ((goal == COLLECT_FULL || goal == COLLECT_FOR_ROOM) && heap->old_bytes > COMPACTED_MAX)
        collection->compacts = false;
    collection->copies_young = heap->survivors < MANY_SURVIVORS || heap->copying_turns;
    /* Moving cannot be undone, so a collection that may be abandoned does none. */
    collection->moves = target->gc == POL_GC_MOVING && goal != COLLECT_UNTIL &&
                        (collection->compacts || !collection->minor || collection->copies_young);
    if (goal == COLLECT_IF_DUE && !collection->compacts)
        collection->moves &= collection->minor
                                 ? pol__pressure_allows_copying(heap->survivors, heap->allocated)
                                 : pol__pressure_allows_copying(heap->old_bytes, target->bytes);
    /* Each tracer leaves a page of copies part empty, for which a limit has no room. */
    collection->may_share = !collection->squeezes && !(collection->moves && target->limit);
}

/* Many survivors usually lie side by side, and then copying them gains nothing. If they turn out
 * not to, we copy for a while. */
void pol__learn_from(const struct collection *collection, size_t young, size_t old)
{
    struct heap *heap = collection->target->heap;
    size_t survivors = heap->old_bytes > old ? heap->old_bytes - old : 0;
    /* A full collection cannot tell young survivors from old ones. */
    if (!collection->minor && heap->generations)
        survivors = clamp(heap->survivors, survivors, SIZE_MAX);
    survivors = clamp(clamp(survivors, 0, heap->old_bytes), 0, young);
    heap->survivors = clamp(survivors, heap->survivors - heap->survivors / 4, SIZE_MAX);
    /* In a queue, a dead old node makes all young ones survive. That must not grow the nursery. */
    if (!collection->minor)
        heap->survivors = clamp(heap->survivors, 0, heap->old_bytes);
    else
        heap->young_at_last_minor = young;
    if (collection->copies_young)
        heap->copying_turns -= heap->copying_turns > 0;
    else if (2 * collection->marked_in_place + MANY_SURVIVORS < collection->kept_in_place)
        heap->copying_turns = COPYING_TURNS;
    if (collection->minor)
        heap->carded_bytes =
            clamp(collection->carded_bytes, heap->carded_bytes - heap->carded_bytes / 4, SIZE_MAX);
    else
        heap->rescanned = 0;
    heap->carded_bytes = clamp(heap->carded_bytes, 0, heap->old_bytes);
    if (heap->scanned_bytes > heap->scanned_after_full)
        heap->rescanned += heap->scanned_bytes - heap->scanned_after_full;
}

static size_t bytes_to_rescan(const struct heap *heap)
{
    size_t bytes = heap->generations ? heap->scanned_bytes + heap->carded_bytes : heap->old_bytes;
    /* If most of what is alive may be garbage, so may all that was promoted since. */
    size_t doubtful = doubtful_bytes(heap);
    return 2 * doubtful > heap->live_after_full ? clamp(bytes, 0, heap->live_after_full - doubtful)
           : bytes > doubtful                   ? bytes - doubtful
                                                : 0;
}

/* A minor collection takes as long as its survivors do. */
static size_t most_young_within_goal(const struct region *region, size_t last_budget)
{
    const struct heap *heap = region->heap;
    size_t affordable = pol__affordable_work(heap);
    if (!heap->generations || !heap->surviving_work || affordable >= REQUEST_MAX ||
        pol__choose_marking(region) == MARK_FOR_WANT_OF_TRACKING)
        return SIZE_MAX;
    return larger(affordable,
                  scale(last_budget, (double)affordable / (double)heap->surviving_work));
}

static size_t budget_until_full(const struct region *region)
{
    size_t budget = old_bytes_allowed(region);
    reduce(&budget, region->heap->old_bytes);
    return larger(budget, FIRST_BUDGET);
}

static size_t next_budget(const struct region *region, const struct collection *collection)
{
    const struct heap *heap = region->heap;
    size_t cost = collection->cost;
    if (collections_are_drawn())
        return SIZE_MAX;
    if (pol__settings.gcstress)
        return 1 + (heap->old_bytes + cost + collection->doubtful_cost) / STRESS_WORK_PER_BYTE +
               heap->collections / STRESS_EASES_AFTER;
    /* While the roots are few, it takes little memory to visit them less often. */
    cost += clamp(3 * cost, 0, NURSERY_MAX);
    size_t dying = clamp(SURVIVAL_GOAL * heap->survivors, 0, SURVIVOR_NURSERY_MAX);
    size_t least =
        heap->generations ? clamp(heap->old_bytes / 2, FIRST_BUDGET, NURSERY_MAX) : FIRST_BUDGET;
    size_t work = clamp(bytes_to_rescan(heap) + cost, dying, SIZE_MAX);
    size_t doubtful = collection->doubtful_cost + heap->kept_by_messages / 8;
    size_t budget = scale(work, heap->ratio - 1);
    /* Asking the kernel about the old items takes time too, and they dwarf the nursery. */
    if (heap->protection)
        budget = larger(budget,
                        smaller(scale(heap->old_bytes / 4, heap->ratio - 1), WATCHED_NURSERY_MAX));
    if (has_minors(heap))
        budget = smaller(budget, most_young_within_goal(region, heap->young_at_last_minor));
    else if (pol__choose_marking(region) == MARK_INCREMENTALLY || heap->generations)
        budget = budget_until_full(region);
    return larger(larger(budget, scale(cost, heap->ratio - 1)) + doubtful, least);
}

/* Leaves room to copy into, as long as that does not mean collecting all the time. */
static size_t within_limit(size_t budget, size_t limit, size_t old_bytes)
{
    if (!limit || collections_are_drawn())
        return budget;
    return clamp(budget, 0,
                 clamp(old_bytes < limit ? (limit - old_bytes) / 2 : 0, limit / 8 + 1, limit));
}

void pol__budget_await_full(struct region *region)
{
    struct heap *heap = region->heap;
    heap->budget = within_limit(budget_until_full(region), region->limit, heap->old_bytes);
}

void pol__budget_renew(const struct collection *collection)
{
    const struct region *target = collection->target;
    struct heap *heap = target->heap;
    pol__goal_learn_from(collection);
    if (!collection->minor) {
        heap->debt_mark_of_full = next_debt_mark(target, heap->debt_mark_of_full);
        heap->kept_by_messages = collection->kept_by_messages;
        if (collection->searches_guesses)
            heap->live_after_vain_search = collection->searched_in_vain ? SIZE_MAX : 0;
        heap->live_after_vain_search =
            clamp(heap->live_after_vain_search, 0, heap->live_after_full);
    }
    heap->budget = within_limit(next_budget(target, collection), target->limit, heap->old_bytes);
    heap->pressure = (struct region_pressure){
        .work = bytes_to_rescan(heap) + ROOT_WORK * collection->cost + collection->doubtful_cost};
    heap->debt_mark = next_debt_mark(target, heap->debt_mark);
}

void pol__collect_if_due(struct goroutine *self, const pol_region *handle)
{
    pol__collect(self, handle, COLLECT_IF_DUE, POL_FOREVER);
}

void pol__collect_after_merge(struct goroutine *self, const pol_region *handle)
{
    struct region *region = region_resolve(handle);
    if (collections_are_drawn()) {
        pol__collect_by_seed(self, handle, SEEDED_MERGE_SIZE);
        pol__cleanups_start(self, handle);
        return;
    }
    spin_lock(&region->lock);
    bool due = region->heap && pol__collection_is_due(region);
    spin_unlock(&region->lock);
    if (due)
        pol__collect_if_due(self, handle);
    pol__cleanups_start(self, handle);
}

/* Collects ever more thoroughly: the young, everything, and then, for as long as that gives pages
 * back, the sparsest ones. If others have taken the room that we made, we make it again. */
bool pol__collect_for_room(struct goroutine *self, const pol_region *handle, size_t size,
                           struct room_search *search)
{
    struct region *region = region_resolve(handle);
    spin_lock(&region->lock);
    bool others_came = region->heap->allocated != 0, shrank = region->bytes < search->bytes;
    bool hopeless = region->limit && size > region->limit;
    search->bytes = region->bytes;
    spin_unlock(&region->lock);
    unsigned done = search->collections++;
    bool squeezes = region->gc == POL_GC_MOVING && (done == 2 || shrank);
    if (hopeless || done >= COLLECTIONS_FOR_ROOM_MAX || (done >= 2 && !others_came && !squeezes))
        return false;
    enum collect_goal goal = done == 0                ? COLLECT_MINOR
                             : done == 1 || !squeezes ? COLLECT_FOR_ROOM
                                                      : COLLECT_SQUEEZE;
    return pol__collect(self, handle, goal, POL_FOREVER) != POL_ETIMEDOUT;
}
