/* Regions at the start and the end of a run.
 *
 * At the end, the finishing goroutine takes over the holds of all that were dropped and releases
 * them in the ordinary way, so a region still goes before those that it is linked to. What is left
 * then is held by pol_global() or by parcels that nobody will open, and is freed by force.
 * Nothing says in which order the dropped would have released their regions, so the memory of all
 * of them stays until the last deferred function has returned. */
#include "platform/meta.h"
#include "runtime/gc/for_regions.h"
#include "runtime/heap/huge.h"
#include "runtime/heap/pressure.h"
#include "runtime/region/aliases.h"
#include "runtime/region/attachments.h"
#include "runtime/region/borrowing.h"
#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/region/inferred.h"
#include "runtime/region/pause.h"
#include "sched/suspend/end_run.h"

#include <string.h>

_Static_assert(sizeof(struct holder) <= sizeof((struct goroutine *)0)->runtime,
               "a goroutine's record has room for its holds");

_Static_assert(sizeof(struct region) == 4 * CACHE_LINE && sizeof(struct hold) == CACHE_LINE,
               "regions and holds are made on hot paths");

struct region_run pol__regions;

static unsigned worker_count;
static bool has_stragglers;

int pol__regions_start(unsigned workers)
{
    pol__slots_start();
    struct region_worker *each = pol__meta_alloc(workers * sizeof *each);
    struct region *global = &pol__regions.global;
    *global = (struct region){
        .handle = (uintptr_t)global, .gc = POL_GC_FIXED, .name = "global", .live = true};
    global->heap = pol__heap_new(&(pol_region_options){.gc = POL_GC_FIXED});
    if (!each || !global->heap || pol__pages_start(workers) != POL_OK) {
        pol__meta_free(each, workers * sizeof *each);
        if (global->heap)
            pol__heap_dissolve(global);
        return POL_ENOMEM;
    }
    pol__pressure_start();
    pol__types_start();
    pol__borrowing_reset();
    worker_count = workers;
    has_stragglers = false;
    pol__totals_start(each, workers);
    atomic_store(&pol__regions.stage, STAGE_RUNNING);
    atomic_store(&pol__regions.runners, 0);
    atomic_store(&pol__regions.refuses_runners, false);
    pol__regions.regions =
        (struct shared_records){.size = sizeof(struct region), .owner = DESCRIPTOR_OWNER};
    pol__regions.holds.size = sizeof(struct hold);
    pol__regions.locals.size = sizeof(struct locals);
    pol__regions.overflows.size = sizeof(struct overflow);
    return POL_OK;
}

static void wait_out_claim(struct region *region, void *self)
{
    await_unclaimed(self, region);
}

void pol__regions_quiesce(struct goroutine *self)
{
    atomic_store(&pol__regions.stage, STAGE_CLOSING);
    pol__each_descriptor(wait_out_claim, self);
}

static void abandon_regions_of(struct goroutine *straggler, void *unused)
{
    (void)unused;
    pol__lock(&pol__regions.topology);
    struct link_walk walk = pol__walk_begin();
    pol__walk_add_holds(&walk, straggler);
    for (struct region *region; (region = pol__walk_next(&walk));)
        region->abandoned = true;
    pol__unlock(&pol__regions.topology);
}

static void take_over_holds(struct region *region, void *context)
{
    struct goroutine *self = context;
    struct hold *hold = atomic_load(&region->live) ? region->holds : NULL;
    spin_lock(&region->lock);
    if (hold && region->heap)
        pol__dormancy_end(region);
    region->lingers = atomic_load(&region->live) && region_counter(region) != 0;
    for (struct hold *next; hold; hold = next) {
        next = hold->next;
        if (hold->kind != HOLD_GOROUTINE || hold->goroutine == self)
            continue;
        pol__holder_free_table(holder_of(hold->goroutine));
        if (holder_find(holder_of(self), region)) {
            region_remove_hold(region, hold);
        } else {
            hold->goroutine = self;
            hold->releasing = hold->is_local = false;
            holder_add(holder_of(self), hold);
        }
    }
    spin_unlock(&region->lock);
}

static bool has_deferred(struct region *region)
{
    spin_lock(&region->lock);
    bool has_any = atomic_load(&region->live) && has_last_functions(region);
    spin_unlock(&region->lock);
    return has_any;
}

/* Deferred functions may use the region, so we hold it if there is the memory to. */
static void run_remaining_deferred(struct region *region, void *context)
{
    struct goroutine *self = context;
    if (!has_deferred(region))
        return;
    if (!is_global(region))
        pol__hold_acquire(self, region);
    holder_of(self)->ending = true;
    while (has_deferred(region)) {
        spin_lock(&region->lock);
        pol__region_run_deferred(self, region);
    }
    pol__holds_end(self);
}

static void finalize_remaining(struct region *region, void *self)
{
    if (atomic_load(&region->objects))
        pol__region_finalize_objects(self, region);
}

static void free_remaining(struct region *region, void *self)
{
    spin_lock(&region->lock);
    bool live = atomic_exchange(&region->live, false);
    spin_unlock(&region->lock);
    /* A goroutine may have been dropped half-way through reclaiming it. */
    if (!live && !region->lingers && !region->bytes && !region->heap && !region->aliases)
        return;
    pol__region_free_memory(self, region);
    counter_add(&region_worker(self)->reclaimed, !is_global(region));
}

void pol__regions_finish(struct goroutine *self)
{
    atomic_store(&pol__regions.stage, STAGE_FINISHING);
    pol__futex_wake(&pol__regions.stage);
    has_stragglers = pol__stragglers(abandon_regions_of, NULL) > 0;
    pol__each_descriptor(take_over_holds, self);
    pol__holds_end(self);
    run_remaining_deferred(&pol__regions.global, self);
    pol__each_descriptor(run_remaining_deferred, self);
    /* Goroutines that the deferred functions started must not see what follows. */
    pol__drop_others(self);
    has_stragglers |= pol__stragglers(abandon_regions_of, NULL) > 0;
    pol__each_descriptor(finalize_remaining, self);
    holder_of(self)->orphans = NULL;
    pol__each_descriptor(free_remaining, self);
}

static void free_history(struct region *descriptor, void *unused)
{
    (void)unused;
    pol__alias_history_free(descriptor);
}

/* A straggler goes on allocating from its buffers, so the locals stay while there is one. */
void pol__regions_stop(void)
{
    struct page *pages = NULL;
    pol__totals_stop();
    if (pol__regions.global.heap) /* the run never began */
        pol__heap_dissolve(&pol__regions.global);
    pol__each_descriptor(free_history, NULL);
    pol__table_free(&pol__regions.links);
    pol__records_clear(&pol__regions.regions, &pages);
    pol__records_clear(&pol__regions.holds, &pages);
    pol__records_clear(&pol__regions.overflows, &pages);
    pol__records_clear(&pol__regions.locals, has_stragglers ? &pol__regions.abandoned : &pages);
    pol__pages_give(&pages);
    bool alone = !has_stragglers && !pol__old_stragglers();
    if (alone)
        pol__pages_give(&pol__regions.abandoned);
    pol__pages_stop(alone);
    pol__meta_free(pol__regions.workers, worker_count * sizeof *pol__regions.workers);
}

/* Descriptors get none: they must keep their type. */
bool pol__regions_housekeep(void)
{
    bool left = pol__records_housekeep(&pol__regions.holds);
    left |= pol__records_housekeep(&pol__regions.locals);
    left |= pol__records_housekeep(&pol__regions.overflows);
    left |= pol__huge_housekeep();
    return pol__pages_housekeep() || left;
}
