/* Merging. One region survives and the other becomes an alias of it, so every page, hold and link
 * always names the survivor. The survivor is the one whose kind promises more, so its holders see
 * nothing change but for what its lock protects. Only the holders of the other are stopped. Among
 * equals the lighter one is absorbed, which makes any sequence of merges O(n log n). */
#include "runtime/region/merge.h"

#include "platform/meta.h"
#include "runtime/gc/for_regions.h"
#include "runtime/region/aliases.h"
#include "runtime/region/attachments.h"
#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/region/link.h"
#include "runtime/region/pause.h"

/* Plain beats fixed, and fixed beats moving. */
static unsigned promise_of(const struct region *region)
{
    return region->gc == POL_GC_OFF ? POL_GC_FIXED + 1 : region->gc;
}

static size_t weight_of(struct region *region)
{
    spin_lock(&region->lock);
    size_t weight = region->bytes / KIB + region_counter(region) + atomic_load(&region->outbound);
    spin_unlock(&region->lock);
    return weight + pol__aliases_count(region);
}

static bool should_survive(struct region *one, struct region *other, const pol_region *favourite)
{
    if (promise_of(one) != promise_of(other))
        return promise_of(one) > promise_of(other);
    if (favourite)
        return region_resolve(favourite) == one;
    return weight_of(one) >= weight_of(other);
}

/* The hold of a receiver that is still opening its parcel is in no set yet. */
static void move_holds(struct region *survivor, struct region *absorbed)
{
    for (struct hold *hold; (hold = absorbed->holds);) {
        struct holder *holder = hold->in_set ? holder_of(hold->goroutine) : NULL;
        if (holder && holder->table)
            pol__holder_unindex(holder, hold);
        region_remove_hold(absorbed, hold);
        region_add_hold(survivor, hold);
        if (holder && holder->table)
            pol__holder_index(holder, hold);
    }
}

static void move_objects(struct region *survivor, struct region *absorbed)
{
    for (struct object *object = atomic_exchange(&absorbed->objects, NULL), *next; object;
         object = next) {
        next = object->next;
        object->next = atomic_load(&survivor->objects);
        atomic_store(&survivor->objects, object);
    }
}

static void move_pages(struct goroutine *self, struct region *survivor, struct region *absorbed)
{
    if (survivor->heap)
        pol__heap_absorb(survivor, absorbed);
    else if (absorbed->heap)
        pol__heap_dissolve(absorbed);
    for (struct page *page; (page = page_list_pop(&absorbed->pages));) {
        page_set_owner(page, survivor);
        plain_add_behind(survivor, page);
    }
    pol__table_move(&survivor->resized, &absorbed->resized);
    size_t limit;
    bool unlimited = !survivor->limit || !absorbed->limit ||
                     __builtin_add_overflow(survivor->limit, absorbed->limit, &limit);
    survivor->limit = unlimited ? 0 : limit;
    survivor->used += absorbed->used;
    size_t bytes = survivor->bytes + absorbed->bytes;
    region_set_bytes(self, absorbed, 0);
    region_set_bytes(self, survivor, bytes);
}

/* Both are claimed, and only the owner of the topology lock takes the locks of two regions. */
static void absorb(struct goroutine *self, struct region *survivor, struct region *absorbed,
                   struct hold **unused)
{
    struct spinlock *locks[] = {&survivor->objects_lock, &absorbed->objects_lock, &survivor->lock,
                                &absorbed->lock};
    atomic_fetch_add(&pol__regions.merge_sequence, 1);
    for (size_t i = 0; i < 4; i++)
        spin_lock(locks[i]);
    if (holder_of(self)->has_locals)
        pol__buffers_retire(self, absorbed);
    pol__aliases_join(survivor, absorbed);
    atomic_store(&absorbed->live, false);
    pol__links_merge(survivor, absorbed, unused);
    move_holds(survivor, absorbed);
    if (absorbed->heap && !survivor->heap)
        pol__heap_defer_cleanups(absorbed);
    pol__attachments_move(survivor, absorbed);
    move_objects(survivor, absorbed);
    move_pages(self, survivor, absorbed);
    for (size_t i = 0; i < 4; i++)
        spin_unlock(locks[i]);
    atomic_fetch_add(&pol__regions.merge_sequence, 1);
}

/* Keeps a goroutine that merges many regions from piling up holds on the result. */
static void combine_holds(struct goroutine *self, struct hold *kept, struct hold *spare)
{
    if (!kept || !spare || spare->releasing || spare->is_local ||
        spare->count > UINT32_MAX - kept->count)
        return;
    struct region *region = hold_region(kept);
    kept->count += spare->count;
    spin_lock(&region->lock);
    region_remove_hold(region, spare);
    spin_unlock(&region->lock);
    pol__hold_discard(self, spare);
}

/* Under the topology lock: the regions that would be left on a cycle if these two were merged. */
static struct region *way_between(struct region *one, struct region *other)
{
    struct region *way = pol__way_between(one, other);
    return way ? way : pol__way_between(other, one);
}

/* Returns POL_OK also when it has to be tried again. */
static int merge_pair(struct goroutine *self, struct region *one, struct region *other,
                      const pol_region *favourite, struct failed_pauses *failed)
{
    if (is_global(one) || is_global(other))
        return POL_EINVAL;
    struct region *survivor = should_survive(one, other, favourite) ? one : other;
    struct region *absorbed = survivor == one ? other : one;
    if (!pol__aliases_prepare(survivor))
        return POL_ENOMEM;
    struct pause pause = {.self = self, .companion = survivor, .failed = *failed};
    enum pause_result result = pol__pause_claim(&pause, absorbed);
    if (result == PAUSE_DONE)
        result = pol__pause_stop(&pause);
    *failed = result == PAUSE_DONE ? (struct failed_pauses){0} : pause.failed;
    if (result == PAUSE_LATE)
        return pol__pause_rest(&pause) ? POL_OK : POL_ETIMEDOUT;
    if (result != PAUSE_DONE)
        return result == PAUSE_AGAIN ? POL_OK : POL_ENOMEM;

    struct hold *unused = NULL;
    if (absorbed->heap)
        pol__heap_settle(self, absorbed);
    pol__lock(&pol__regions.topology);
    struct hold *kept = holder_find(holder_of(self), survivor);
    struct hold *spare = holder_find(holder_of(self), absorbed);
    bool still_safe = !way_between(one, other);
    if (still_safe)
        absorb(self, survivor, absorbed, &unused);
    pol__unlock(&pol__regions.topology);
    const pol_region *handle = region_handle(survivor);
    pol__pause_end(&pause);
    for (struct hold *next; unused; unused = next) {
        next = unused->next;
        hold_free(self, unused);
    }
    if (still_safe) {
        combine_holds(self, kept, spare);
        pol__lock(&pol__regions.topology);
        pol__aliases_retire(self, region_resolve(handle));
        pol__unlock(&pol__regions.topology);
        counter_add(&region_worker(self)->reclaimed, 1);
    }
    return POL_OK;
}

/* A stack of regions that are to be merged first, because they lie between the two. */
struct step {
    struct step *next;
    const pol_region *handle;
};

static void pop_step(struct step **steps)
{
    struct step *step = *steps;
    *steps = step->next;
    pol__meta_free(step, sizeof *step);
}

/* Returns how many it pushed, or POL_ENOMEM. The one nearest to the source ends up on top: merging
 * from there has the fewest regions to claim. */
static int push_steps_between(struct step **steps, struct region *one, struct region *other)
{
    int pushed = 0;
    pol__lock(&pol__regions.topology);
    for (struct region *way = way_between(one, other); way && pushed >= 0; way = way->via) {
        struct step *step = pol__meta_alloc(sizeof *step);
        pushed = step ? 1 : POL_ENOMEM;
        if (step) {
            *step = (struct step){*steps, region_handle(way)};
            *steps = step;
        }
    }
    pol__unlock(&pol__regions.topology);
    return pushed;
}

static int merge_along_links(struct goroutine *self, const pol_region *source,
                             const pol_region *target, const pol_region *favourite)
{
    struct step *steps = NULL;
    struct failed_pauses failed = {0};
    int status = POL_OK;
    while (status >= 0 && region_resolve(source) != region_resolve(target)) {
        struct region *one = region_resolve(source);
        struct region *other = region_resolve(steps ? steps->handle : target);
        if (steps && one == other)
            pop_step(&steps);
        else if ((status = push_steps_between(&steps, one, other)) == 0)
            status = merge_pair(self, one, other, favourite, &failed);
    }
    while (steps)
        pop_step(&steps);
    return status < 0 ? status : POL_OK;
}

/* Among equals, `favourite` survives unless it is NULL. */
static int merge(struct goroutine *self, const pol_region *a, const pol_region *b,
                 const pol_region *favourite, const char *call)
{
    struct region *one = region_for_use(self, a, call), *other = region_for_use(self, b, call);
    if (is_global(one) != is_global(other))
        return POL_EINVAL;
    bool backward = atomic_load(&one->inbound) && pol__is_linked(other, a);
    return merge_along_links(self, backward ? b : a, backward ? a : b, favourite);
}

int pol_region_merge(pol_region *a, pol_region *b)
{
    struct goroutine *self = pol__enter("pol_region_merge");
    int status = merge(self, a, b, NULL, "pol_region_merge");
    pol__collect_after_merge(self, a);
    pol__leave(self);
    return status;
}

/* Another holder could have a buffer, or a variable, that names the handle. */
static bool has_only_hold(struct goroutine *self, const pol_region *handle, const char *call)
{
    struct hold *hold = pol__hold_to_spend(self, handle, call);
    if (!hold)
        pol__not_a_holder(handle, call);
    struct region *region = hold_lock_region(hold);
    bool only = region_counter(region) == 1 && hold->count == 1 && !hold->is_local &&
                region_handle(region) == handle;
    spin_unlock(&region->lock);
    return only;
}

static int merge_and_release(pol_region *region, pol_region *other, const pol_region *favourite)
{
    const char *call = "pol_region_absorb";
    struct goroutine *self = pol__enter(call);
    bool valid = region_for_use(self, region, call) != region_for_use(self, other, call) &&
                 !is_global(region_resolve(other));
    bool forgets = valid && has_only_hold(self, other, call);
    int status = valid ? merge(self, region, other, favourite, call) : POL_EINVAL;
    if (status == POL_OK) {
        if (forgets)
            pol__alias_forget(other);
        pol__hold_release(self, region, call);
        pol__collect_after_merge(self, region);
    }
    pol__leave(self);
    return status;
}

int pol_region_absorb(pol_region *region, pol_region *other)
{
    return merge_and_release(region, other, NULL);
}

int pol__region_take_in(pol_region *region, pol_region *other)
{
    return merge_and_release(region, other, region);
}
