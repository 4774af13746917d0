/* Taking, inheriting and releasing holds.
 *
 * A hold may be added to a claimed region by somebody who is a holder already: the claimant has
 * yet to stop that one, and looks for new holders afterwards.
 *
 * The last holder keeps its hold while the deferred functions run, so that they are ordinary code
 * under the ordinary rules. Reclaiming a region can release others, through links and unreceived
 * parcels; those go on a list of orphans, so a chain of any length needs no stack. */
#include "runtime/region/holds.h"

#include "platform/meta.h"
#include "platform/sanitizer.h"
#include "runtime/gc/for_regions.h"
#include "runtime/region/aliases.h"
#include "runtime/region/attachments.h"
#include "runtime/region/borrowing.h"
#include "runtime/region/buffers.h"
#include "runtime/region/pause.h"

static void bucket_add(struct holder *holder, struct hold *hold)
{
    struct hold **bucket = holder_bucket(holder, hold_region(hold));
    hold->next_in_bucket = *bucket;
    *bucket = hold;
}

void pol__holder_free_table(struct holder *holder)
{
    pol__meta_free(holder->table, sizeof(struct hold *) << holder->table_shift);
    holder->table = NULL;
    holder->table_shift = 0;
}

void pol__holder_index(struct holder *holder, struct hold *hold)
{
    unsigned shift = log2_ceiling(4 * (size_t)holder->count);
    bool crowded = holder->count > (size_t)1 << holder->table_shift;
    struct hold **table = crowded ? pol__meta_alloc(sizeof(struct hold *) << shift) : NULL;
    if (table) {
        pol__holder_free_table(holder);
        holder->table = table;
        holder->table_shift = (uint8_t)shift;
        for (struct hold *each = holder->first; each; each = each->set_next)
            bucket_add(holder, each);
    } else if (holder->table) {
        bucket_add(holder, hold);
    }
}

void pol__holder_unindex(struct holder *holder, struct hold *hold)
{
    struct hold **place = holder_bucket(holder, hold_region(hold));
    while (*place != hold)
        place = &(*place)->next_in_bucket;
    *place = hold->next_in_bucket;
}

static void holder_remove(struct holder *holder, struct hold *hold)
{
    *(hold->set_previous ? &hold->set_previous->set_next : &holder->first) = hold->set_next;
    if (hold->set_next)
        hold->set_next->set_previous = hold->set_previous;
    holder->count--;
    if (unlikely(holder->table)) {
        pol__holder_unindex(holder, hold);
        if (!holder->count)
            pol__holder_free_table(holder);
    }
}

void pol__hold_discard(struct goroutine *self, struct hold *hold)
{
    holder_remove(holder_of(self), hold);
    if (hold->is_local)
        locals_of(self)->local = NULL;
    hold->in_set = hold->releasing = hold->is_local = false;
    hold_free(self, hold);
}

#define HOW_TO_HOLD "pass the region in its arguments, or send it with pol_give"
#define HOW_TO_KEEP "keep a hold until the last use, and release each hold once"
#define IF_SCOPED "; after giving or releasing by hand, set a POL_SCOPED variable to NULL"

static COLD _Noreturn void lacks_hold(const pol_region *handle, const char *call,
                                      const char *fix_if_live, const char *fix_if_reclaimed)
{
    if (!handle)
        pol__misuse(call, "check the result of pol_region_new or pol_region_of",
                    "passed NULL as the region");
    char label[REGION_LABEL_SIZE];
    const struct region *region = region_resolve(handle);
    bool live = atomic_load(&region->live);
    if (holder_of(pol__current())->borrows)
        fix_if_live = fix_if_reclaimed = BORROWING_ADVICE;
    pol__misuse(call, live ? fix_if_live : fix_if_reclaimed, "does not hold %s%s",
                pol__region_label(region, label), live ? "" : ", which has been reclaimed");
}

void pol__not_a_holder(const pol_region *handle, const char *call)
{
    lacks_hold(handle, call, HOW_TO_HOLD, HOW_TO_KEEP);
}

struct region *pol__region_for_use(struct goroutine *self, const pol_region *handle,
                                   const char *call)
{
    return region_for_use(self, handle, call);
}

void pol__require_holder(struct goroutine *self, pol_region *handle, const char *call)
{
    region_for_use(self, handle, call);
}

#define HOW_TO_KEEP_OBJECT                                                                     \
    "the collector does not look at malloc memory or thread-locals; register the memory that " \
    "points to it with pol_region_add_root, or make it in a plain region"

void pol__require_live_object(struct goroutine *self, const void *body, const char *noun,
                              const char *call)
{
    char label[REGION_LABEL_SIZE];
    const pol_region *handle = pol_region_of(body);
    if (!handle)
        pol__misuse(call,
                    holder_of(self)->borrows ? BORROWING_ADVICE
                                             : "hold its region for as long as it is used. If that "
                                               "is a collected one: " HOW_TO_KEEP_OBJECT,
                    "uses the %s at %p, which is in no live region", noun, body);
    struct region *region = region_resolve(handle);
    if (pol__object_is_collected(region, body))
        pol__misuse(call, HOW_TO_KEEP_OBJECT, "uses the %s at %p, which has been collected from %s",
                    noun, body, pol__region_label(region, label));
}

void pol__require_holder_of(struct goroutine *self, const void *channel, const char *call)
{
    const pol_region *handle = pol_region_of(channel);
    if (handle)
        region_for_use(self, handle, call);
    pol__require_live_object(self, channel, "channel", call);
}

struct hold *pol__hold_to_spend(struct goroutine *self, const pol_region *handle, const char *call)
{
    struct holder *holder = holder_of(self);
    struct region *region = handle ? region_resolve(handle) : NULL;
    struct hold *hold = holder_find(holder, region);
    if (likely(hold && hold->count > hold->releasing))
        return hold;
    for (hold = holder->first; hold; hold = hold->set_next) {
        if (hold_region(hold) == region && hold->count > hold->releasing)
            return hold;
    }
    if (!holder->ending)
        lacks_hold(handle, call, HOW_TO_HOLD IF_SCOPED, HOW_TO_KEEP IF_SCOPED);
    return NULL;
}

static void hold_grant(struct goroutine *goroutine, struct region *region, struct hold *hold)
{
    hold->goroutine = goroutine;
    spin_lock(&region->lock);
    region_add_hold(region, hold);
    spin_unlock(&region->lock);
    holder_add(holder_of(goroutine), hold);
}

int pol__hold_acquire(struct goroutine *self, struct region *region)
{
    struct hold *hold = holder_find(holder_of(self), region);
    if (hold) {
        if (hold->count == UINT32_MAX)
            return POL_ENOMEM;
        hold->count++;
        return POL_OK;
    }
    hold = hold_new(self, HOLD_GOROUTINE);
    if (!hold)
        return POL_ENOMEM;
    hold_grant(self, region, hold);
    return POL_OK;
}

int pol_region_hold(pol_region *handle)
{
    struct goroutine *self = pol__enter("pol_region_hold");
    struct region *region = region_for_use(self, handle, "pol_region_hold");
    int status = is_global(region) ? POL_OK : pol__hold_acquire(self, region);
    pol__leave(self);
    return status;
}

/* May leave orphans. */
static void release_once(struct goroutine *self, struct hold *hold)
{
    for (;;) {
        struct region *region = hold_region(hold);
        sanitizer_release(fiber_of(self), region);
        if (hold->count > 1) {
            hold->count--;
            hold->releasing = false;
            return;
        }
        buffers_leave_links(self, region);
        spin_lock(&region->lock);
        bool last = region_counter(region) == 1;
        if (TSAN_PROGRAM && last) {
            sanitizer_acquire(fiber_of(self), region);
            pol__aliases_acquire(self, region);
        }
        if (last && unlikely(has_last_functions(region))) {
            hold->releasing = true;
            pol__region_run_deferred(self, region);
            continue;
        }
        if (holder_of(self)->has_locals)
            pol__buffers_retire(self, region);
        region_remove_hold(region, hold);
        if (last) /* Relaxed: statistics read it under the lock. */
            atomic_store_explicit(&region->live, false, memory_order_relaxed);
        spin_unlock(&region->lock);
        pol__hold_discard(self, hold);
        if (last)
            pol__region_reclaim(self, region);
        return;
    }
}

static void release(struct goroutine *self, struct hold *hold)
{
    if (hold->count > 1)
        hold->count--;
    else
        release_once(self, hold);
}

void pol__release_orphans(struct goroutine *self)
{
    struct holder *holder = holder_of(self);
    struct hold *pending = NULL;
    /* Deferred functions run in between, and must find the goroutine's own list empty. */
    while (holder->orphans || pending) {
        for (struct hold *orphan; (orphan = holder->orphans); pending = orphan) {
            holder->orphans = orphan->set_next;
            orphan->set_next = pending;
        }
        struct hold *orphan = pending;
        pending = orphan->set_next;
        release(self, pol__hold_adopt(self, orphan));
    }
}

static ALWAYS_INLINE void release_by_handle(struct goroutine *self, const pol_region *handle,
                                            const char *call)
{
    struct hold *hold =
        is_global(handle_descriptor(handle)) ? NULL : pol__hold_to_spend(self, handle, call);
    if (hold)
        release(self, hold);
    if (unlikely(holder_of(self)->orphans))
        pol__release_orphans(self);
}

void pol__hold_release(struct goroutine *self, const pol_region *handle, const char *call)
{
    release_by_handle(self, handle, call);
}

void pol_region_release(pol_region *handle)
{
    if (!handle)
        return;
    struct goroutine *self = pol__enter("pol_region_release");
    release_by_handle(self, handle, "pol_region_release");
    pol__leave(self);
}

void pol_impl_release_scoped(pol_region *const *variable)
{
    pol_region_release(*variable);
}

static ALWAYS_INLINE struct region *region_for_word(uintptr_t word)
{
    uintptr_t address = word & HANDLE_ADDRESS_MASK;
    struct page *page = page_find(address);
    struct region *owner = page ? page_owner(page) : NULL;
    if (owner != DESCRIPTOR_OWNER)
        return address == word ? owner : NULL;
    size_t offset = address % RECORD_PAGE_SIZE;
    bool names =
        offset % sizeof(struct region) == 0 && offset + sizeof(struct region) <= RECORD_PAGE_SIZE;
    return names ? region_resolve((const pol_region *)word) : NULL;
}

struct region *pol__region_for_word(uintptr_t word)
{
    return region_for_word(word);
}

bool pol__may_use(struct goroutine *self, const void *address)
{
    struct region *region = region_for_word((uintptr_t)address);
    return region && can_reach(self, region);
}

bool pol__may_move(const void *address)
{
    const struct region *region = region_for_word((uintptr_t)address);
    return region && region->gc == POL_GC_MOVING;
}

/* Enters a hold in the child's set only: nobody else can see it yet. */
static bool prepare_grant(struct goroutine *self, struct goroutine *child, struct region *region)
{
    if (is_global(region) || holder_find(holder_of(child), region))
        return true;
    struct hold *hold = hold_new(self, HOLD_GOROUTINE);
    if (!hold)
        return false;
    hold->goroutine = child;
    /* Relaxed: see hold_region(). */
    atomic_store_explicit(&hold->region, region, memory_order_relaxed);
    holder_add(holder_of(child), hold);
    return true;
}

static COLD int cancel_grants(struct goroutine *self, struct holder *holder)
{
    for (struct hold *hold; (hold = holder->first);) {
        holder_remove(holder, hold);
        hold->in_set = false;
        hold_free(self, hold);
    }
    return POL_ENOMEM;
}

int pol__holds_inherit(struct goroutine *self, struct goroutine *child, const void *arguments,
                       size_t size, pol_region *const *regions, size_t region_count,
                       const char *call)
{
    struct holder *holder = holder_of(child);
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t)) {
        struct region *region = region_for_word(read_ambiguous((const char *)arguments + offset));
        if (region && can_reach(self, region) && !prepare_grant(self, child, region))
            return cancel_grants(self, holder);
    }
    for (size_t i = 0; i < region_count; i++) {
        if (!prepare_grant(self, child, region_for_use(self, regions[i], call)))
            return cancel_grants(self, holder);
    }
    for (struct hold *hold = holder->first; hold; hold = hold->set_next) {
        struct region *region = hold_region(hold);
        spin_lock(&region->lock);
        region_add_hold(region, hold);
        spin_unlock(&region->lock);
    }
    if (unlikely(pol__settings.check))
        pol__borrowing_begin(self, child, arguments, size);
    return POL_OK;
}

size_t pol__holds_list(struct goroutine *self, const pol_region *except, pol_region **handles)
{
    size_t count = 0;
    for (struct hold *hold = holder_of(self)->first; hold; hold = hold->set_next) {
        pol_region *handle = region_handle(hold_region(hold));
        if (handle != except && handles)
            handles[count] = handle;
        count += handle != except;
    }
    return count;
}

/* Waiting here keeps a chain of spawns from outrunning a collector that is stopping holders, and
 * keeps a thread that attaches out of a collection of pol_global(). */
void pol__holds_begin(struct goroutine *self)
{
    await_unclaimed(self, &pol__regions.global);
    for (struct hold *hold = holder_of(self)->first; hold; hold = hold->set_next)
        await_unclaimed(self, hold_region(hold));
}

void pol__holds_end(struct goroutine *self)
{
    struct holder *holder = holder_of(self);
    holder->ending = true;
    if (unlikely(holder->borrows))
        pol__borrowing_end(self);
    while (holder->first) {
        holder->first->count = 1;
        release_once(self, holder->first);
        if (unlikely(holder->orphans))
            pol__release_orphans(self);
    }
    if (holder->has_locals)
        pol__locals_free(self);
    holder->ending = false;
}
