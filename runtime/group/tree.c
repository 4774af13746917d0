/* The tree of groups: their lifetimes, deadlines and cancellation. */
#include "runtime/group/tree.h"

#include "platform/meta.h"

_Static_assert(sizeof(struct group) <= 4 * CACHE_LINE, "one byte more would double its memory");

static void release_memory(struct group *group)
{
    if (atomic_fetch_sub(&group->memory_users, 1) == 1)
        pol__meta_free(group, sizeof *group);
}

/* With `timer_lock` held. */
static void stop_timer_locked(struct group *group)
{
    if (pol__timer_stop(&group->timer))
        atomic_fetch_sub(&group->memory_users, 1);
}

static void stop_timer(struct group *group)
{
    spin_lock(&group->timer_lock);
    stop_timer_locked(group);
    spin_unlock(&group->timer_lock);
}

void pol__group_unref(struct group *group)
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
        stop_timer(group);
        label_finalize(&group->label);
        if (group->done[DONE_OUTSIDE])
            pol__done_free(group->done[DONE_OUTSIDE]);
        if (group->is_retired)
            pol__group_forget_identity(group);
        release_memory(group);
        group = parent;
    }
}

/* False for a group that is on its way out. */
static bool try_ref(struct group *group)
{
    uint32_t count = atomic_load(&group->references);
    while (count && !atomic_compare_exchange_weak(&group->references, &count, count + 1)) {
    }
    return count > 0;
}

/* With its lock held. Whoever sees one sign of the cancellation will see the others too. */
static void cancel_one(struct group *group, int error, struct wake_list *woken)
{
    pol__done_lock(group->done);
    atomic_store(&group->error, error);
    for (struct waiter *entry = group->running.first; entry;
         entry = wait_queue_after(&group->running, entry))
        pol__cancel(entry->goroutine, woken);
    pol__done_close_and_unlock(group->done, woken);
}

/* The caller has a reference. */
static bool cancel_tree(struct group *top, int error, struct wake_list *woken)
{
    spin_lock(&top->root->cancel_lock);
    bool is_first = atomic_load(&top->error) == POL_OK;
    if (is_first) {
        group_ref(top);
        top->next_to_cancel = NULL;
    }
    for (struct group *group = is_first ? top : NULL, *rest; group; group = rest) {
        rest = group->next_to_cancel;
        spin_lock(&group->lock);
        cancel_one(group, error, woken);
        for (struct group *child = group->children; child; child = child->next_sibling) {
            if (atomic_load(&child->error) == POL_OK && try_ref(child)) {
                child->next_to_cancel = rest;
                rest = child;
            }
        }
        spin_unlock(&group->lock);
        pol__group_unref(group);
    }
    spin_unlock(&top->root->cancel_lock);
    return is_first;
}

static void deadline_expires(struct timer *timer, struct wake_list *woken)
{
    struct group *group = CONTAINER_OF(timer, struct group, timer);
    if (try_ref(group)) {
        cancel_tree(group, POL_ETIMEDOUT, woken);
        pol__group_unref(group);
    }
    release_memory(group);
}

bool pol__group_cancel(struct goroutine *self, struct group *group, int error)
{
    struct wake_list woken = {0};
    sanitizer_release(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    /* A caller that is no holder may see the handle go as soon as it has woken one. */
    group_ref(group);
    stop_timer(group);
    bool is_first = cancel_tree(group, error, &woken);
    pol__group_unref(group);
    pol__wake_all(self->worker, &woken);
    return is_first;
}

void pol__group_cancel_at(struct goroutine *self, struct group *group, int64_t deadline)
{
    bool is_due = deadline_has_passed(deadline);
    sanitizer_release(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    spin_lock(&group->timer_lock);
    stop_timer_locked(group);
    atomic_store(&group->deadline, deadline);
    if (!is_due && deadline != POL_FOREVER) {
        atomic_fetch_add(&group->memory_users, 1);
        pol__timer_set(self->worker, &group->timer, deadline);
    }
    spin_unlock(&group->timer_lock);
    if (is_due)
        pol__group_cancel(self, group, POL_ETIMEDOUT);
}

static void nest(struct group *group, struct group *parent)
{
    group_ref(parent);
    group->parent = parent;
    group->root = parent->root;
    spin_lock(&parent->lock);
    atomic_store(&group->error, atomic_load(&parent->error));
    group->next_sibling = parent->children;
    if (parent->children)
        parent->children->sibling_link = &group->next_sibling;
    group->sibling_link = &parent->children;
    parent->children = group;
    spin_unlock(&parent->lock);
}

struct group *pol__group_new(struct group *parent, bool is_pending)
{
    struct group *group = pol__meta_alloc(sizeof *group);
    if (!group)
        return NULL;
    atomic_init(&group->references, 1);
    atomic_init(&group->memory_users, 1);
    atomic_init(&group->deadline, POL_FOREVER);
    atomic_init(&group->stand_in.group, group);
    group->is_pending = is_pending;
    group->root = group;
    group->timer.expire = deadline_expires;
    if (parent)
        nest(group, parent);
    return group;
}

struct pol_chan *pol__group_done(struct group *group, enum done_kind kind)
{
    spin_lock(&group->lock);
    struct pol_chan *channel = group->done[kind];
    spin_unlock(&group->lock);
    return channel;
}

struct pol_chan *pol__group_adopt_done(struct group *group, enum done_kind kind,
                                       struct pol_chan *made)
{
    spin_lock(&group->lock);
    if (!group->done[kind]) {
        group->done[kind] = made;
        if (kind == DONE_IN_REGION)
            group_ref(group);
        if (atomic_load(&group->error) != POL_OK) {
            pol__done_lock(group->done);
            pol__done_close_and_unlock(group->done, &(struct wake_list){0});
        }
    }
    struct pol_chan *channel = group->done[kind];
    spin_unlock(&group->lock);
    return channel;
}

void pol__group_lose_done(struct group *group)
{
    spin_lock(&group->lock);
    group->done[DONE_IN_REGION] = NULL;
    spin_unlock(&group->lock);
    pol__group_unref(group);
}

static void fail(pol_group *handle, int error, const char *call)
{
    struct goroutine *self = pol__enter(call);
    struct group *group = pol__group_of(self, handle, call);
    step_on_group(self, group, false);
    pol__group_cancel(self, group, error);
    pol__leave(self);
}

void pol_group_cancel(pol_group *group)
{
    fail(group, POL_ECANCELED, "pol_group_cancel");
}

void pol_group_fail(pol_group *group, int error)
{
    fail(group, error == POL_OK || error == GROUP_STOPPED ? POL_ECANCELED : error,
         "pol_group_fail");
}

void pol_group_cancel_at(pol_group *group, int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_group_cancel_at");
    pol__group_cancel_at(self, pol__group_of(self, group, "pol_group_cancel_at"), deadline);
    pol__leave(self);
}

int pol_group_error(pol_group *group)
{
    struct goroutine *self = pol__enter("pol_group_error");
    struct group *asked = group ? pol__group_of(self, group, "pol_group_error") : NULL;
    int error = asked ? atomic_load(&asked->error) : POL_OK;
    if (error != POL_OK) {
        /* Waits until the canceller has told the members. */
        spin_lock(&asked->lock);
        spin_unlock(&asked->lock);
        sanitizer_acquire(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    }
    pol__leave(self);
    return error;
}

int64_t pol_group_deadline(pol_group *group)
{
    struct goroutine *self = pol__enter("pol_group_deadline");
    int64_t earliest = POL_FOREVER;
    for (struct group *each = group ? pol__group_of(self, group, "pol_group_deadline") : NULL; each;
         each = each->parent) {
        int64_t deadline = atomic_load(&each->deadline);
        earliest = deadline < earliest ? deadline : earliest;
    }
    pol__leave(self);
    return earliest;
}
