/* Groups. The handle is an item in a region, but members need not hold that region, so the group
 * itself lives outside and counts its references: the handle's, one while it has members, and one
 * for each nested group. When the last goes, its timer is stopped. A timer that is firing at that
 * moment keeps the group's memory, but can no longer cancel it.
 *
 * A nested group counts as one member of its parent while it has any. Locks go from child to
 * parent, hand over hand. Cancelling goes the other way, and so takes one lock at a time; the
 * cancellations of one tree take turns, so that none returns while another is half done. */
#include "runtime/group.h"

#include "platform/meta.h"
#include "runtime/hooks.h"
#include "sched/stacks/registry.h"
#include "sched/timer.h"

struct group {
    struct spinlock lock; /* protects the lists, `members`, and the sibling links of children */
    _Atomic bool canceled;
    size_t members;
    struct wait_queue running; /* the members that have begun */
    struct wait_queue waiters;
    struct group *parent, *children, *next_sibling, **sibling_link;
    struct group *root;
    _Atomic size_t references;
    _Atomic size_t memory_users; /* one for all references, one for a set or firing timer */

    struct spinlock cancel_lock;  /* only the root's is used */
    struct group *next_to_cancel; /* under that */
    struct spinlock timer_lock;   /* serialises setting and stopping; firing does not take it */
    struct timer timer;
};

struct pol_group {
    struct group *_Atomic group;
    struct label label;
};

static void group_release_memory(struct group *group)
{
    if (atomic_fetch_sub(&group->memory_users, 1) == 1)
        pol__meta_free(group, sizeof *group);
}

/* The caller keeps the group. `here` is needed only to set a deadline. */
static void set_deadline(struct worker *here, struct group *group, int64_t deadline)
{
    spin_lock(&group->timer_lock);
    if (pol__timer_stop(&group->timer))
        atomic_fetch_sub(&group->memory_users, 1);
    if (deadline != POL_FOREVER) {
        atomic_fetch_add(&group->memory_users, 1);
        pol__timer_set(here, &group->timer, deadline);
    }
    spin_unlock(&group->timer_lock);
}

static void group_unref(struct group *group)
{
    while (group && atomic_fetch_sub(&group->references, 1) == 1) {
        struct group *parent = group->parent;
        if (parent) {
            spin_lock(&parent->lock);
            *group->sibling_link = group->next_sibling;
            if (group->next_sibling)
                group->next_sibling->sibling_link = group->sibling_link;
            spin_unlock(&parent->lock);
        }
        set_deadline(NULL, group, POL_FOREVER);
        group_release_memory(group);
        group = parent;
    }
}

/* False for a group that is on its way out. */
static bool group_try_ref(struct group *group)
{
    size_t count = atomic_load(&group->references);
    while (count && !atomic_compare_exchange_weak(&group->references, &count, count + 1)) {
    }
    return count > 0;
}

static void cancel_tree(struct group *group, struct wake_list *woken)
{
    if (atomic_exchange(&group->canceled, true))
        return;
    atomic_fetch_add(&group->references, 1);
    group->next_to_cancel = NULL;
    while (group) {
        struct group *rest = group->next_to_cancel;
        spin_lock(&group->lock);
        for (struct waiter *member = group->running.first; member;
             member = wait_queue_after(&group->running, member))
            pol__cancel(member->goroutine, woken);
        for (struct group *child = group->children; child; child = child->next_sibling) {
            if (!atomic_exchange(&child->canceled, true) && group_try_ref(child)) {
                child->next_to_cancel = rest;
                rest = child;
            }
        }
        spin_unlock(&group->lock);
        group_unref(group);
        group = rest;
    }
}

/* The caller has a reference. */
static void group_cancel(struct group *group, struct wake_list *woken)
{
    spin_lock(&group->root->cancel_lock);
    cancel_tree(group, woken);
    spin_unlock(&group->root->cancel_lock);
}

static void deadline_expires(struct timer *timer, struct wake_list *woken)
{
    struct group *group = CONTAINER_OF(timer, struct group, timer);
    if (group_try_ref(group)) {
        group_cancel(group, woken);
        group_unref(group);
    }
    group_release_memory(group);
}

static void finalize_handle(struct goroutine *self, void *object)
{
    (void)self;
    label_finalize(&((pol_group *)object)->label);
    struct group *group = atomic_exchange(&((pol_group *)object)->group, NULL);
    if (group)
        pol__object_keeps(object, -(int64_t)sizeof *group);
    group_unref(group);
}

static struct group *group_of(pol_group *handle, const char *call)
{
    if (handle && unlikely(pol__settings.check))
        pol__require_live_object(pol__current(), handle, "group", call);
    struct group *group = handle ? atomic_load(&handle->group) : NULL;
    if (!group)
        pol__misuse(call, "check the result of pol_group_new, and hold the group's region",
                    handle ? "uses a group whose region has been reclaimed"
                           : "passed NULL as the group");
    return group;
}

static void nest(struct group *group, struct group *parent)
{
    atomic_fetch_add(&parent->references, 1);
    group->parent = parent;
    group->root = parent->root;
    spin_lock(&parent->lock);
    atomic_store(&group->canceled, atomic_load(&parent->canceled));
    group->next_sibling = parent->children;
    if (parent->children)
        parent->children->sibling_link = &group->next_sibling;
    group->sibling_link = &parent->children;
    parent->children = group;
    spin_unlock(&parent->lock);
}

static pol_group *group_new(struct goroutine *self, pol_region *region, struct group *parent,
                            const char *call, const void *caller)
{
    static const struct object_ops ops = {.finalize = finalize_handle};
    pol_group *handle = pol__object_new(self, region, sizeof *handle, &ops, call);
    struct group *group = handle ? pol__meta_alloc(sizeof *group) : NULL;
    if (group) {
        atomic_init(&group->references, 1);
        atomic_init(&group->memory_users, 1);
        group->root = group;
        group->timer.expire = deadline_expires;
        if (parent)
            nest(group, parent);
        handle->label.made_at = caller;
        atomic_store(&handle->group, group);
        pol__object_keeps(handle, sizeof *group);
    }
    pol__leave(self);
    return group ? handle : NULL;
}

pol_group *pol_group_new(pol_region *region)
{
    struct goroutine *self = pol__enter("pol_group_new");
    return group_new(self, region, self->group, "pol_group_new", __builtin_return_address(0));
}

pol_group *pol_group_new_in(pol_region *region, pol_group *parent)
{
    const char *call = "pol_group_new_in";
    struct goroutine *self = pol__enter(call);
    /* The handle stays on our stack, where a collection during the allocation finds it. */
    pol_group *volatile kept = parent;
    pol_group *handle = group_new(self, region, parent ? group_of(parent, call) : NULL, call,
                                  __builtin_return_address(0));
    (void)kept;
    return handle;
}

void pol__group_join(struct goroutine *child, pol_group *handle)
{
    struct group *group = child->group = group_of(handle, "POL_GO_IN");
    spin_lock(&group->lock);
    while (group->members++ == 0) {
        atomic_fetch_add(&group->references, 1);
        if (!group->parent)
            break;
        spin_lock(&group->parent->lock);
        spin_unlock(&group->lock);
        group = group->parent;
    }
    spin_unlock(&group->lock);
}

void pol__group_arrive(struct goroutine *self, struct waiter *entry)
{
    struct group *group = self->group;
    entry->goroutine = self;
    spin_lock(&group->lock);
    wait_queue_append(&group->running, entry);
    if (atomic_load(&group->canceled))
        atomic_store(&self->canceled, true);
    spin_unlock(&group->lock);
}

/* Called with the lock held, which it drops. */
static void lose_member(struct worker *here, struct group *group)
{
    struct wake_list woken = {0};
    struct group *emptied = group;
    size_t emptied_count = 0;
    while (--group->members == 0) {
        emptied_count++;
        wait_queue_claim_all(&group->waiters, POL_OK, &woken);
        if (!group->parent)
            break;
        spin_lock(&group->parent->lock);
        spin_unlock(&group->lock);
        group = group->parent;
    }
    spin_unlock(&group->lock);
    for (; emptied_count > 0; emptied_count--) {
        struct group *parent = emptied->parent;
        group_unref(emptied);
        emptied = parent;
    }
    pol__wake_soon(here, &woken);
}

void pol__group_depart(struct goroutine *self, struct waiter *entry)
{
    struct group *group = self->group;
    for (struct group *each = group; TSAN_PROGRAM && each; each = each->parent)
        sanitizer_release(fiber_of(self), each);
    /* It may yet be dropped at its last safepoint, and must not leave the group twice. */
    self->group = NULL;
    spin_lock(&group->lock);
    wait_queue_remove(&group->running, entry);
    lose_member(self->worker, group);
}

/* Its entry stays on the list: that is on its stack, which lasts as long as the run. */
static void forget_if_dropped(struct goroutine *goroutine, void *self)
{
    struct group *group = goroutine->group;
    if (!group || !is_dropped(goroutine))
        return;
    goroutine->group = NULL;
    spin_lock(&group->lock);
    lose_member(((struct goroutine *)self)->worker, group);
}

void pol__groups_forget_dropped(struct goroutine *self)
{
    pol__each_goroutine(forget_if_dropped, self);
}

struct group_wait {
    pol_group *handle;
    struct group *group;
    const char *call;
};

/* Through the handle, which tells if the group's region was reclaimed during the wait. */
static void relock_group(void *context)
{
    const struct group_wait *wait = context;
    spin_lock(&group_of(wait->handle, wait->call)->lock);
}

static void unlock_group(void *context)
{
    const struct group_wait *wait = context;
    spin_unlock(&wait->group->lock);
}

int pol_group_set_name(pol_group *group, const char *name)
{
    struct goroutine *self = pol__enter("pol_group_set_name");
    if (group)
        group_of(group, "pol_group_set_name");
    int result = group ? pol__label_set(&group->label, name) : POL_EINVAL;
    pol__leave(self);
    return result;
}

static void describe_group(const void *handle, struct wait_subject *subject)
{
    pol__label_read(&((const pol_group *)handle)->label, subject);
}

static int group_wait(pol_group *handle, int64_t deadline, const char *call)
{
    static const struct wait_reason reason = {
        .text = "for a group", .kind = "group", .describe = describe_group};
    struct goroutine *self = pol__enter(call);
    struct group *group = group_of(handle, call);
    spin_lock(&group->lock);
    int result = group->members ? POL_ETIMEDOUT : POL_OK;
    if (group->members && !deadline_has_passed(deadline)) {
        if (unlikely(pol__tracing))
            pol__trace_subject(self, &reason, handle);
        struct waiter on_stack;
        struct queue_lock lock = {relock_group, unlock_group,
                                  &(struct group_wait){handle, group, call}};
        result = wait_in_queue(self, lasting_entry(self, &on_stack),
                               (struct wait){.queue = &group->waiters,
                                             .lock = lock,
                                             .reason = &reason,
                                             .object = handle,
                                             .deadline = deadline});
        /* Using the handle here keeps a collector from freeing it, and the group, while we wait. */
        group = group_of(handle, call);
    } else {
        spin_unlock(&group->lock);
    }
    if (result == POL_OK)
        sanitizer_acquire(fiber_of(self), group);
    pol__leave(self);
    return result;
}

int pol_group_wait(pol_group *group)
{
    return group_wait(group, POL_FOREVER, "pol_group_wait");
}

int pol_group_wait_until(pol_group *group, int64_t deadline)
{
    return group_wait(group, deadline, "pol_group_wait_until");
}

static void cancel_at(pol_group *handle, int64_t deadline, const char *call)
{
    struct goroutine *self = pol__enter(call);
    struct group *group = group_of(handle, call);
    sanitizer_release(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    bool is_due = deadline_has_passed(deadline);
    set_deadline(self->worker, group, is_due ? POL_FOREVER : deadline);
    if (is_due) {
        struct wake_list woken = {0};
        group_cancel(group, &woken);
        pol__wake_all(self->worker, &woken);
    }
    pol__leave(self);
}

void pol_group_cancel(pol_group *group)
{
    cancel_at(group, POL_NOWAIT, "pol_group_cancel");
}

void pol_group_cancel_at(pol_group *group, int64_t deadline)
{
    cancel_at(group, deadline, "pol_group_cancel_at");
}
