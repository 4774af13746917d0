/* Dormant holders: parked ones that a collection of the region neither stops nor, as a rule, scans.
 *
 * A holder that is parked when a collection ends points to old items only. Its hold then goes to
 * the end of the region's list, where a pause does not look. A dispatcher has to rouse it before it
 * can run, and while the dormant are frozen for a pause, that puts it off until the pause ends.
 *
 * Its stack can still change, as when a goroutine stores a result in its parent's variable. Nothing
 * tells us of that, so each collection compares a digest of the part that is in use.
 *
 * The region's lock protects all this, but a collector that has frozen it needs none to read it. */
#include "runtime/gc/collection.h"

#include "platform/clock.h"
#include "platform/meta.h"
#include "sched/park.h"
#include "sched/stacks/resting.h"

#include <string.h>

enum {
    HOLDERS_WORTH_IT = 32,
    RANGES_MAX = 2, /* its stack and its arguments */
    FETCH_AHEAD = 6,
    BATCH = 64,
    HOLDERS_WORTH_HELP = 1024,
    DORMANT_WORK = 256,  /* about the bytes that one adds to a collection's work */
    DORMANT_COST = 1024, /* to the budget, for its misses in the cache; its bytes count half */
    STALE_ALLOWANCE = 256,
};

enum dormant_state {
    SCANNED,  /* all that it points to is marked */
    GUESSING, /* a stop of a cycle left one of its words to guess.c */
    UNSCANNED,
    CHANGED, /* since its last digest */
};

struct dormant {
    struct hold *hold;
    uint64_t digest;
    struct range {
        const char *start;
        size_t size;
    } ranges[RANGES_MAX];
    uint8_t range_count; /* more than RANGES_MAX if they cannot all be kept */
    uint8_t state;
};

struct dormancy {
    struct dormant *each;
    size_t count, capacity;
    struct pointer_set regions, builders;
    size_t noted_when_fresh; /* the size of those two when nothing in them was stale */
    struct wake_list put_off;
    bool frozen, distrusted;
    bool is_incomplete; /* there was no memory for those two */
};

size_t pol__dormant_count(const struct heap *heap)
{
    return heap->dormancy->count;
}

void pol__dormancy_distrust(struct heap *heap)
{
    if (heap->dormancy)
        heap->dormancy->distrusted = true;
}

void pol__dormancy_free(struct heap *heap)
{
    struct dormancy *dormancy = heap->dormancy;
    if (!dormancy)
        return;
    pol__meta_free(dormancy->each, dormancy->capacity * sizeof *dormancy->each);
    pol__set_clear(&dormancy->regions);
    pol__set_clear(&dormancy->builders);
    pol__meta_free(dormancy, sizeof *dormancy);
    heap->dormancy = NULL;
}

const struct pointer_set *pol__dormant_regions(const struct heap *heap)
{
    return heap->dormancy ? &heap->dormancy->regions : NULL;
}

const struct pointer_set *pol__dormant_builders(const struct heap *heap)
{
    return heap->dormancy ? &heap->dormancy->builders : NULL;
}

struct goroutine *pol__unnoted_dormant(const struct heap *heap, size_t index)
{
    const struct dormancy *dormancy = heap->dormancy;
    return dormancy && dormancy->is_incomplete && index < dormancy->count
               ? dormancy->each[index].hold->goroutine
               : NULL;
}

/* ---- Rousing ---- */

static void move_to_front(struct region *region, struct hold *hold)
{
    region_remove_hold(region, hold);
    region_add_hold(region, hold);
}

static void activate(struct region *region, struct hold *hold)
{
    struct dormancy *dormancy = region->heap->dormancy;
    struct dormant *place = &dormancy->each[hold->dormant_index];
    *place = dormancy->each[--dormancy->count];
    place->hold->dormant_index = hold->dormant_index;
    hold->kind = HOLD_GOROUTINE;
    move_to_front(region, hold);
}

/* The bit is cleared first, since another region's collector may be about to set it again. */
bool pol__rouse(struct goroutine *goroutine)
{
    atomic_fetch_and(&goroutine->attention, (uint8_t)~ATTENTION_DORMANT);
    for (struct hold *hold = holder_of(goroutine)->first; hold; hold = hold->set_next) {
        struct region *region = hold_lock_region(hold);
        bool is_put_off = hold->kind == HOLD_DORMANT && region->heap->dormancy->frozen;
        if (is_put_off) {
            atomic_fetch_or(&goroutine->attention, ATTENTION_DORMANT);
            wake_list_add(&region->heap->dormancy->put_off, goroutine);
        } else if (hold->kind == HOLD_DORMANT) {
            activate(region, hold);
        }
        spin_unlock(&region->lock);
        if (is_put_off)
            return false;
    }
    return true;
}

/* The goroutine's one hold on the region, else NULL. */
static struct hold *only_hold(struct goroutine *goroutine, const struct region *region)
{
    struct hold *found = NULL;
    for (struct hold *hold = holder_of(goroutine)->first; hold; hold = hold->set_next) {
        if (hold_region(hold) == region && found)
            return NULL;
        found = hold_region(hold) == region ? hold : found;
    }
    return found;
}

void pol__dormancy_freeze(struct region *region)
{
    struct dormancy *dormancy = region->heap->dormancy;
    if (dormancy && (dormancy->is_incomplete || !dormancy->count))
        pol__dormancy_end(region);
    else if (dormancy)
        dormancy->frozen = true;
}

/* They are activated here, or a goroutine might be put off by one pause after another. */
void pol__dormancy_thaw(struct region *region, struct wake_list *woken)
{
    struct dormancy *dormancy = region->heap->dormancy;
    if (!dormancy)
        return;
    *woken = dormancy->put_off;
    dormancy->put_off = (struct wake_list){0};
    dormancy->frozen = false;
    for (struct goroutine *goroutine = woken->first; goroutine; goroutine = goroutine->next) {
        for (struct hold *hold = holder_of(goroutine)->first; hold; hold = hold->set_next) {
            if (hold_region(hold) == region && hold->kind == HOLD_DORMANT)
                activate(region, hold);
        }
    }
}

void pol__dormancy_end(struct region *region)
{
    const struct dormancy *dormancy = region->heap->dormancy;
    for (size_t i = 0; dormancy && i < dormancy->count; i++)
        dormancy->each[i].hold->kind = HOLD_GOROUTINE;
    pol__dormancy_free(region->heap);
}

/* ---- Digests ---- */

/* Each step is one to one, so a change to a single word always shows. */
static ALWAYS_INLINE uint64_t mix(uint64_t state, uint64_t word)
{
    state = hash_word(state ^ word);
    return hash_word(state ^ state >> 32);
}

static uint64_t digest_of(const struct dormant *dormant)
{
    uint64_t lanes[4] = {1, 2, 3, 4};
    for (size_t i = 0; i < dormant->range_count; i++) {
        const char *at = dormant->ranges[i].start, *end = at + dormant->ranges[i].size;
        for (; at + sizeof lanes <= end; at += sizeof lanes) {
            for (size_t lane = 0; lane < 4; lane++)
                lanes[lane] = mix(lanes[lane], read_ambiguous(at + lane * sizeof *lanes));
        }
        for (; at < end; at += sizeof *lanes)
            lanes[0] = mix(lanes[0], read_ambiguous(at));
    }
    return mix(mix(mix(mix(0, lanes[0]), lanes[1]), lanes[2]), lanes[3]);
}

/* Nobody has the address of a saved register, nor of an argument that is a mere pointer. */
static void note_range(void *context, const void *start, size_t size)
{
    struct dormant *dormant = context;
    const struct goroutine *goroutine = dormant->hold->goroutine;
    if (start == &goroutine->context.fp ||
        (start == &goroutine->argument_pointer && !goroutine->argument_size))
        return;
    if (dormant->range_count < RANGES_MAX)
        dormant->ranges[dormant->range_count] = (struct range){start, size};
    dormant->range_count += dormant->range_count <= RANGES_MAX;
}

static void fetch(const struct dormant *dormant)
{
    for (size_t i = 0; i < RANGES_MAX; i++) {
        for (size_t at = 0; at < smaller(dormant->ranges[i].size, KIB); at += CACHE_LINE)
            __builtin_prefetch(dormant->ranges[i].start + at);
    }
}

static size_t cost_of(const struct dormant *dormant)
{
    return DORMANT_COST + (dormant->ranges[0].size + dormant->ranges[1].size) / 2;
}

struct comparison {
    struct chore chore;
    struct dormancy *dormancy;
    _Atomic size_t next;
};

/* Takes new digests of some. False if none was left. */
static bool compare_batch(struct comparison *comparison)
{
    struct dormancy *dormancy = comparison->dormancy;
    size_t first = atomic_fetch_add(&comparison->next, BATCH);
    for (size_t i = first, end = smaller(first + BATCH, dormancy->count); i < end; i++) {
        struct dormant *dormant = &dormancy->each[i];
        if (i + FETCH_AHEAD < end)
            fetch(dormant + FETCH_AHEAD);
        uint64_t before = dormant->digest;
        dormant->digest = dormant->range_count <= RANGES_MAX ? digest_of(dormant) : before + 1;
        dormant->state = dormant->digest != before ? CHANGED : dormant->state;
    }
    return first < dormancy->count;
}

static void help_to_compare(struct chore *chore)
{
    while (!pol__chore_must_end(chore) &&
           compare_batch(CONTAINER_OF(chore, struct comparison, chore)))
        pol__chore_invite(chore);
}

static void find_changed(struct collection *collection, struct dormancy *dormancy)
{
    struct comparison comparison = {.chore.run = help_to_compare, .dormancy = dormancy};
    bool is_worth_help = dormancy->count >= HOLDERS_WORTH_HELP || pol__settings.incremental;
    do {
        atomic_store(&comparison.chore.leader_has_lent, !collection->pause.self->worker);
        if (is_worth_help)
            pol__chore_invite(&comparison.chore);
        count_work(collection, smaller(BATCH, dormancy->count) * DORMANT_WORK);
    } while (compare_batch(&comparison));
    pol__chore_recall(&comparison.chore);
}

/* ---- What a collection has to know of them ---- */

static void note(struct dormancy *dormancy, struct pointer_set *set, void *member)
{
    dormancy->is_incomplete |= !pol__set_has(set, member) && !pol__set_add(set, member);
}

static void note_builder(struct collection *collection, struct page *page, char *item)
{
    struct heap *heap = collection->target->heap;
    if (page_owner(page) != collection->target)
        return;
    note(heap->dormancy, &heap->dormancy->builders, item);
}

/* Nobody else can put a message in a region that is this goroutine's alone. */
static bool may_get_messages(struct region *region)
{
    return region_counter(region) > 1 || has_links(region) || atomic_load(&region->objects);
}

static void note_regions(struct collection *collection, struct goroutine *goroutine)
{
    struct dormancy *dormancy = collection->target->heap->dormancy;
    for (struct hold *hold = holder_of(goroutine)->first; hold; hold = hold->set_next) {
        struct region *region = hold_lock_region(hold);
        pol_region *handle =
            region != collection->target && may_get_messages(region) ? region_handle(region) : NULL;
        spin_unlock(&region->lock);
        if (handle)
            note(dormancy, &dormancy->regions, handle);
    }
}

static void scan(struct collection *collection, struct dormant *dormant)
{
    size_t put_off = collection->put_off;
    pol__scan_holder(collection, dormant->hold->goroutine);
    if (collection->target->heap->has_once)
        pol__visit_builders(collection, dormant->hold->goroutine, note_builder);
    dormant->state = collection->incremental && collection->put_off != put_off ? GUESSING : SCANNED;
}

bool pol__scan_dormant(struct collection *collection)
{
    struct heap *heap = collection->target->heap;
    struct dormancy *dormancy = heap->dormancy;
    bool is_complete = true, scans_all = !is_for_target_only(collection);
    for (size_t i = 0; dormancy->distrusted && i < dormancy->count; i++)
        dormancy->each[i].state = UNSCANNED;
    dormancy->distrusted = false;
    find_changed(collection, dormancy);
    for (size_t i = 0, scanned = 0; i < dormancy->count; i++) {
        struct dormant *dormant = &dormancy->each[i];
        size_t cost = collection->cost += cost_of(dormant);
        if (dormant->state == CHANGED || dormant->state == GUESSING) {
            scan(collection, dormant);
        } else if (scans_all || (dormant->state == UNSCANNED && is_complete &&
                                 (!collection->incremental || ++scanned % BATCH ||
                                  real_now() < collection->dormant_until))) {
            if (i + FETCH_AHEAD < dormancy->count)
                fetch(dormant + FETCH_AHEAD);
            scan(collection, dormant);
            /* The next collection is likely to be a minor one, which is spared that. */
            collection->cost = heap->generations ? cost : collection->cost;
        }
        is_complete &= dormant->state != UNSCANNED;
    }
    return is_complete;
}

/* ---- Admitting ---- */

static bool make_room(struct dormancy *dormancy, size_t count)
{
    if (count <= dormancy->capacity && count >= dormancy->capacity / 4)
        return true;
    struct dormant *each = pol__meta_alloc((count + count / 2) * sizeof *each);
    if (!each)
        return count <= dormancy->capacity;
    if (dormancy->count)
        memcpy(each, dormancy->each, dormancy->count * sizeof *each);
    pol__meta_free(dormancy->each, dormancy->capacity * sizeof *each);
    dormancy->each = each;
    dormancy->capacity = count + count / 2;
    return true;
}

/* A giver's hold may be taken from it while it is parked. */
static struct hold *hold_to_admit(struct goroutine *goroutine, const struct region *region)
{
    const struct holder *holder = holder_of(goroutine);
    if (!may_be_resting(goroutine) || goroutine->bound || holder->table || holder->gives ||
        !outcome_is_pending(atomic_load(&goroutine->outcome)))
        return NULL;
    struct hold *hold = only_hold(goroutine, region);
    return hold && hold->kind == HOLD_GOROUTINE ? hold : NULL;
}

static void describe(struct collection *collection, struct dormant *dormant, struct hold *hold)
{
    *dormant =
        (struct dormant){.hold = hold, .state = collection->lacks_roots ? UNSCANNED : SCANNED};
    pol__visit_roots(hold->goroutine, NULL, note_range, dormant);
    dormant->digest = dormant->range_count <= RANGES_MAX ? digest_of(dormant) : 0;
    note_regions(collection, hold->goroutine);
    if (collection->target->heap->has_once)
        pol__visit_builders(collection, hold->goroutine, note_builder);
    count_work(collection, DORMANT_WORK);
}

/* Those that have been roused leave their regions and builders behind. */
static void drop_stale_notes(struct collection *collection, struct dormancy *dormancy)
{
    size_t noted = dormancy->regions.count + dormancy->builders.count;
    if (noted <= 2 * dormancy->noted_when_fresh + STALE_ALLOWANCE + dormancy->count / 8)
        return;
    pol__set_clear(&dormancy->regions);
    pol__set_clear(&dormancy->builders);
    for (size_t i = 0; i < dormancy->count; i++) {
        struct goroutine *goroutine = dormancy->each[i].hold->goroutine;
        note_regions(collection, goroutine);
        if (collection->target->heap->has_once)
            pol__visit_builders(collection, goroutine, note_builder);
    }
    dormancy->noted_when_fresh = dormancy->regions.count + dormancy->builders.count;
}

/* Moves the holds that stay active in front of those that have just become dormant. */
static void enlist(struct region *region, struct dormancy *dormancy, size_t count)
{
    const struct hold *boundary = region->holds;
    while (boundary && boundary->kind != HOLD_DORMANT)
        boundary = boundary->next;
    for (; dormancy->count < count; dormancy->count++) {
        struct hold *hold = dormancy->each[dormancy->count].hold;
        hold->kind = HOLD_DORMANT;
        hold->dormant_index = dormancy->count;
        atomic_fetch_or(&hold->goroutine->attention, ATTENTION_DORMANT);
    }
    for (struct hold *hold = region->holds, *next; hold != boundary; hold = next) {
        next = hold->next;
        if (hold->kind != HOLD_DORMANT)
            move_to_front(region, hold);
    }
}

/* The next budget goes by the cost of this collection, in which they were all stopped and scanned.
 */
static void expect_them_to_stay(struct collection *collection, const struct dormancy *dormancy,
                                size_t count)
{
    size_t stopped = collection->pause.stopped.count;
    size_t cost = collection->cost / (stopped + 1) * (stopped + 1 - count);
    for (size_t i = 0; i < count; i++)
        cost += cost_of(&dormancy->each[i]);
    collection->cost = smaller(collection->cost, cost);
}

void pol__dormancy_admit(struct collection *collection)
{
    struct region *region = collection->target;
    const struct pointer_set *stopped = &collection->pause.stopped;
    struct dormancy *dormancy = region->heap->dormancy;
    size_t least = pol__settings.gcstress || pol__settings.incremental ? 1 : HOLDERS_WORTH_IT;
    bool is_new = !dormancy;
    if (is_new && stopped->count >= least && !collection->pause.everyone &&
        (dormancy = pol__meta_alloc(sizeof *dormancy))) {
        dormancy->frozen = true;
        spin_lock(&region->lock);
        region->heap->dormancy = dormancy;
        spin_unlock(&region->lock);
    }
    if (!dormancy || !stopped->count || !make_room(dormancy, dormancy->count + stopped->count))
        return;
    drop_stale_notes(collection, dormancy);
    size_t count = dormancy->count;
    for (size_t i = 0; i < stopped->count; i++) {
        struct hold *hold = hold_to_admit(pointer_set_at(stopped, i), region);
        if (hold)
            describe(collection, &dormancy->each[count++], hold);
    }
    if (is_new && region->heap->generations)
        expect_them_to_stay(collection, dormancy, count);
    spin_lock(&region->lock);
    enlist(region, dormancy, count);
    spin_unlock(&region->lock);
}
