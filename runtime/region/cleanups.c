/* Clean-ups. One follows its item until that dies, and is then a deferred function that is due. A
 * goroutine is started to run those: the one that has collected may be inside an allocation, with
 * the very lock that a clean-up wants. Whatever that goroutine does not get to, runs with the other
 * deferred functions. In a plain region a clean-up is a deferred function from the start. */
#include "platform/meta.h"
#include "polder/weak.h"
#include "runtime/hooks.h"
#include "runtime/region/attachments.h"
#include "runtime/region/followers.h"
#include "runtime/region/holds.h"
#include "sched/lifecycle.h"

enum {
    NAPS_MAX = 1000
};

union cleanup {
    struct {
        struct follower follower;
        void (*function)(void *);
        void *argument;
    };
    struct deferred deferred;
};

void *const *pol__cleanup_argument(const struct follower *follower)
{
    return &CONTAINER_OF(follower, union cleanup, follower)->argument;
}

/* Without a time, it sorts after the program's deferred functions, which may still use its item. */
void pol__cleanup_defer(struct region *region, struct follower *follower, bool is_due)
{
    union cleanup *cleanup = CONTAINER_OF(follower, union cleanup, follower);
    if (!region) {
        pol__meta_free(cleanup, sizeof *cleanup);
        return;
    }
    cleanup->deferred = (struct deferred){
        .function = cleanup->function, .argument = cleanup->argument, .is_due = is_due};
    if (region->deferred)
        atomic_fetch_or(&region->deferred_flags, DEFERRED_SHUFFLED);
    pol__deferred_add(region, &cleanup->deferred);
}

static int add(struct region *region, void *item, void (*fn)(void *), void *arg)
{
    struct page *page = page_find((uintptr_t)item);
    if (arg == item || (region->heap && pol__item_contains(page, item, arg)))
        return POL_EINVAL;
    union cleanup *cleanup = pol__meta_alloc(sizeof *cleanup);
    if (!cleanup)
        return POL_ENOMEM;
    *cleanup = (union cleanup){
        .follower = {.item = item, .kind = FOLLOWS_FOR_CLEANUP}, .function = fn, .argument = arg};
    sanitizer_release(own_fiber(), cleanup);
    spin_lock(&region->lock);
    if (region->heap) {
        pol__follower_add(page, &cleanup->follower);
        pol__heap_note_follower(region->heap, sizeof *cleanup);
        pol__heap_note_cleanup(region->heap, page, arg);
    } else {
        pol__cleanup_defer(region, &cleanup->follower, false);
    }
    spin_unlock(&region->lock);
    return POL_OK;
}

int pol_cleanup_add(void *item, void (*fn)(void *), void *arg)
{
    struct goroutine *self = pol__enter("pol_cleanup_add");
    const pol_region *handle = pol_region_of(item);
    int status = handle && fn ? add(region_for_use(self, handle, "pol_cleanup_add"), item, fn, arg)
                              : POL_EINVAL;
    pol__leave(self);
    return status;
}

/* ---- Running those that are due ---- */

static bool run_one(struct goroutine *self, struct region *region)
{
    sanitizer_acquire(fiber_of(self), region);
    spin_lock(&region->lock);
    bool has_run = pol__region_run_due(self, region);
    if (!has_run)
        spin_unlock(&region->lock);
    return has_run;
}

/* A clean-up may merge its region, after which neither the hold nor the handle need last. */
static bool run_one_of_any_held(struct goroutine *self)
{
    for (struct hold *hold = holder_of(self)->first; hold; hold = hold->set_next) {
        if (run_one(self, hold_region(hold)))
            return true;
    }
    return false;
}

static void run_cleanups(void *parcel)
{
    struct goroutine *self = pol__enter("a clean-up");
    struct region *region =
        parcel ? hold_region(pol__hold_adopt(self, parcel)) : &pol__regions.global;
    atomic_fetch_and(&region->deferred_flags, DEFERRED_SHUFFLED);
    while (parcel ? run_one_of_any_held(self) : run_one(self, region))
        continue;
    pol__holds_end(self); /* as the last holder, it runs the other clean-ups too */
    atomic_fetch_sub(&pol__regions.runners, 1);
    pol__leave(self);
}

/* One that was dropped could leave a lock taken, which the clean-ups that remain may want. */
void pol__cleanups_await(struct goroutine *self)
{
    atomic_store(&pol__regions.refuses_runners, true);
    for (int naps = 0; naps < NAPS_MAX && atomic_load(&pol__regions.runners); naps++) {
        pol__leave(self);
        pol_sleep(POL_MSEC);
        pol__enter("the end of the run");
    }
}

/* A region that is going runs its clean-ups itself. */
static bool wants_runner(struct region *region)
{
    return !atomic_load(&pol__regions.refuses_runners) && atomic_load(&region->live) &&
           (region_counter(region) > 0 || is_global(region)) &&
           (atomic_load(&region->deferred_flags) & ~DEFERRED_SHUFFLED) == CLEANUPS_ARE_DUE;
}

/* The caller may not hold the region, so the goroutine gets its hold as a parcel. If there is no
 * memory for either, the next collection tries again. */
void pol__cleanups_start(struct goroutine *self, const pol_region *handle)
{
    struct region *region = region_resolve(handle);
    spin_lock(&region->lock);
    bool is_wanted = wants_runner(region);
    spin_unlock(&region->lock);
    struct hold *parcel = is_wanted && !is_global(region) ? hold_new(self, HOLD_PARCEL) : NULL;
    struct goroutine *runner =
        is_wanted && (parcel || is_global(region)) ? pol__goroutine_new(self->worker, 0) : NULL;
    if (runner) {
        atomic_fetch_add(&pol__regions.runners, 1); /* before the look at `refuses_runners` */
        spin_lock(&region->lock);
        is_wanted = wants_runner(region);
        if (is_wanted)
            atomic_fetch_or(&region->deferred_flags, RUNNER_IS_FRESH);
        if (is_wanted && parcel) {
            parcel->channel = NULL;
            parcel->weight = 0;
            region_add_hold(region, parcel);
        }
        spin_unlock(&region->lock);
    }
    if (!runner || !is_wanted) {
        if (runner) {
            atomic_fetch_sub(&pol__regions.runners, 1);
            pol__goroutine_discard(self->worker, runner);
        }
        if (parcel)
            hold_free(self, parcel);
        return;
    }
    runner->entry = run_cleanups;
    runner->argument_pointer = parcel;
    runner->name = "clean-ups";
    runner->site = "pol_cleanup_add";
    sanitizer_fiber_create(fiber_of(runner), fiber_of(self), runner->name);
    pol__goroutine_start(self->worker, runner);
}
