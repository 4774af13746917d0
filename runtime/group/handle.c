/* The handles of groups.
 *
 * pol_group_current() gives a member the address of the handle, so that the two compare equal. But
 * the member does not hold the handle's region, which may go at any moment. So a goroutine knows
 * its own groups by that address alone, their identity, and reads a handle only if it is none of
 * those. A group whose handle goes after its address was given out is retired: no new handle may
 * have that address for as long as the group lasts. If it was not given out by then, the group
 * takes the address of a stand-in inside itself. */
#include "polder/alloc.h"
#include "polder/observe.h"
#include "runtime/group/scope.h"
#include "runtime/hooks.h"
#include "sched/settings.h"

/* What is allocated in the region. */
struct handle_item {
    pol_group handle;
    struct handle_item *rejected; /* while it is being made: the last that had a retired address */
};

static struct {
    struct spinlock lock;
    struct table *_Atomic table; /* changes under the lock; made before any group is exposed */
    _Atomic size_t count;
} retired;

static uintptr_t identity_of_entry(const struct table_entry *entry)
{
    return (uintptr_t)atomic_load(&CONTAINER_OF(entry, struct group, by_identity)->identity);
}

static struct table *lock_retired(void)
{
    spin_lock(&retired.lock);
    return atomic_load(&retired.table);
}

static void unlock_retired(struct table *table)
{
    atomic_store(&retired.table, table);
    spin_unlock(&retired.lock);
}

static bool prepare_to_retire(void)
{
    if (likely(atomic_load(&retired.table)))
        return true;
    struct table *table = lock_retired();
    bool ready = pol__table_prepare(&table, identity_of_entry);
    unlock_retired(table);
    return ready;
}

static void retire(struct group *group)
{
    struct table *table = lock_retired();
    pol__table_add(&table, &group->by_identity);
    atomic_fetch_add(&retired.count, 1);
    unlock_retired(table);
    group->is_retired = true;
}

void pol__group_forget_identity(struct group *group)
{
    struct table *table = lock_retired();
    pol__table_remove(&table, &group->by_identity);
    atomic_fetch_sub(&retired.count, 1);
    unlock_retired(table);
}

static bool is_retired(const void *address)
{
    if (likely(atomic_load(&retired.count) == 0))
        return false;
    struct table *table = lock_retired();
    bool found = pol__table_find(table, (uintptr_t)address, NULL) != NULL;
    unlock_retired(table);
    return found;
}

void pol__groups_stop(void)
{
    struct table *table = lock_retired();
    pol__table_free(&table);
    atomic_store(&retired.count, 0);
    unlock_retired(table);
}

static void finalize_handle(struct goroutine *self, void *object)
{
    (void)self;
    struct group *group = atomic_exchange(&((pol_group *)object)->group, NULL);
    if (!group)
        return;
    pol__object_keeps(object, -(int64_t)sizeof *group);
    spin_lock(&group->lock);
    bool retires = group->is_exposed && atomic_load(&group->identity) == object;
    if (!retires)
        atomic_store(&group->identity, &group->stand_in);
    spin_unlock(&group->lock);
    if (retires)
        retire(group);
    pol__group_unref(group);
}

static void scan_rejected(void *object, object_visitor *visit, void *context)
{
    visit(&((struct handle_item *)object)->rejected, sizeof(void *), context);
}

/* Plain regions that come and go get the same pages, so retired addresses gather at their start. A
 * leap of a fixed length would gather them along its own path. */
static void leap_ahead(struct goroutine *self, pol_region *region, unsigned rejections,
                       const char *call)
{
    enum {
        SHORTEST = 64,
        DOUBLINGS = 9
    };
    size_t length =
        pol__random_below(self, SHORTEST << (rejections < DOUBLINGS ? rejections : DOUBLINGS));
    pol__leave(self);
    if (pol_region_stats(region).gc == POL_GC_OFF)
        pol_alloc_bytes(region, length);
    pol__enter(call);
}

/* The items that it rejects stay reachable, or a collected region would offer them again. */
static pol_group *allocate_handle(struct goroutine *self, pol_region *region, const char *call)
{
    static const struct object_ops first_ops = {.finalize = finalize_handle};
    static const struct object_ops later_ops = {.scan = scan_rejected, .finalize = finalize_handle};
    struct handle_item *volatile rejected = NULL;
    for (unsigned rejections = 0;; rejections++) {
        struct handle_item *item =
            pol__object_new(self, region, sizeof *item, rejected ? &later_ops : &first_ops, call);
        if (!item || likely(!is_retired(item)))
            return item ? &item->handle : NULL;
        __atomic_store_n(&item->rejected, rejected, __ATOMIC_SEQ_CST);
        rejected = item;
        leap_ahead(self, region, rejections, call);
    }
}

pol_group *pol__group_handle_new(struct goroutine *self, pol_region *region, struct group *parent,
                                 bool is_pending, const char *call, const void *caller)
{
    pol_group *handle = allocate_handle(self, region, call);
    struct group *group = handle ? pol__group_new(parent, is_pending) : NULL;
    if (!group)
        return NULL;
    group->label.made_at = caller;
    step_on_group(self, group, true);
    atomic_store(&group->identity, handle);
    atomic_store(&handle->group, group);
    pol__object_keeps(handle, sizeof *group);
    return handle;
}

pol_group *pol_group_new(pol_region *region)
{
    struct goroutine *self = pol__enter("pol_group_new");
    pol_group *handle = pol__group_handle_new(self, region, current_group(self), false,
                                              "pol_group_new", __builtin_return_address(0));
    pol__leave(self);
    return handle;
}

pol_group *pol_group_new_in(pol_region *region, pol_group *parent)
{
    const char *call = "pol_group_new_in";
    struct goroutine *self = pol__enter(call);
    /* The handle stays on our stack, where a collection during the allocation finds it. */
    pol_group *volatile kept = parent;
    pol_group *handle =
        pol__group_handle_new(self, region, parent ? pol__group_of(self, parent, call) : NULL,
                              false, call, __builtin_return_address(0));
    (void)kept;
    pol__leave(self);
    return handle;
}

/* Searches `group` and those above it. A tree that was never exposed is skipped if it `may_skip`.
 */
static ALWAYS_INLINE struct group *find_from(struct group *group, const pol_group *handle,
                                             bool may_skip)
{
    if (!group || (may_skip && !atomic_load(&group->root->has_exposed)))
        return NULL;
    while (group && atomic_load(&group->identity) != handle)
        group = group->parent;
    return group;
}

/* Among the groups that the scope keeps alive. */
static ALWAYS_INLINE struct group *find_own(const struct scope *scope, const pol_group *handle,
                                            bool may_skip)
{
    if (!scope || !handle)
        return NULL;
    for (const struct stretch *stretch = scope->stretches; stretch; stretch = stretch->outer) {
        struct group *found = find_from(stretch->group, handle, may_skip);
        if (found)
            return found;
    }
    return find_from(scope->home, handle, may_skip);
}

struct group *pol__group_of(struct goroutine *self, pol_group *handle, const char *call)
{
    struct group *group = find_own(self->scope, handle, true);
    if (group)
        return group;
    if (handle && unlikely(pol__settings.check))
        pol__require_live_object(self, handle, "group", call);
    group = handle ? atomic_load(&handle->group) : NULL;
    if (!group)
        pol__misuse(call, "check the result of pol_group_new, and hold the group's region",
                    handle ? "uses a group whose region has been reclaimed"
                           : "passed NULL as the group");
    return group;
}

struct group *pol__group_for_done(struct goroutine *self, pol_group *handle, enum done_kind *kind)
{
    struct group *own = find_own(self->scope, handle, false);
    struct group *group = own ? own : pol__group_of(self, handle, "pol_group_done");
    *kind = !own && pol__may_use(self, handle) ? DONE_IN_REGION : DONE_OUTSIDE;
    return group;
}

pol_group *pol_group_current(void)
{
    struct goroutine *self = pol__enter("pol_group_current");
    struct group *group = current_group(self);
    pol_group *identity = NULL;
    if (group) {
        bool can_retire = prepare_to_retire();
        spin_lock(&group->lock);
        if (!group->is_exposed) {
            if (!can_retire)
                atomic_store(&group->identity, &group->stand_in);
            group->is_exposed = true;
            atomic_store(&group->root->has_exposed, true);
        }
        identity = atomic_load(&group->identity);
        spin_unlock(&group->lock);
    }
    pol__leave(self);
    return identity;
}

int pol_group_set_name(pol_group *group, const char *name)
{
    const char *call = "pol_group_set_name";
    struct goroutine *self = pol__enter(call);
    int result =
        group ? pol__label_set(&pol__group_of(self, group, call)->label, name) : POL_EINVAL;
    pol__leave(self);
    return result;
}
