/* Counting a group's members: the limit on them, and waiting until there are none.
 *
 * While starts wait for a place, none is free: whoever gives one up hands it to the first of them.
 */
#include "runtime/group/tree.h"

/* These two need the lock. */
static bool has_room(const struct group *group)
{
    uint32_t limit = atomic_load(&group->limit);
    return !limit || group->places < limit;
}

static void hand_out_places(struct group *group, struct wake_list *woken)
{
    for (struct waiter *starter; group->starters.first && has_room(group) &&
                                 (starter = wait_queue_claim(&group->starters, POL_OK));) {
        group->places++;
        wake_list_add(woken, starter->goroutine);
    }
}

struct group_wait {
    struct goroutine *self;
    pol_group *handle;
    struct group *group;
    const char *call;
};

/* Through the handle, which tells if the group's region was reclaimed during the wait. */
static void relock_group(void *context)
{
    const struct group_wait *wait = context;
    spin_lock(&pol__group_of(wait->self, wait->handle, wait->call)->lock);
}

static void unlock_group(void *context)
{
    const struct group_wait *wait = context;
    spin_unlock(&wait->group->lock);
}

void pol__group_describe(const void *handle, struct wait_subject *subject)
{
    const struct group *group = atomic_load(&((const pol_group *)handle)->group);
    if (group)
        pol__label_read(&group->label, subject);
}

/* Called with the lock held, which it drops. */
static int wait_in_group(struct group_wait *wait, struct wait_queue *queue,
                         const struct wait_reason *reason, int64_t deadline)
{
    struct goroutine *self = wait->self;
    /* A waiter that has the group from pol_group_current() may outlast the handle. */
    const pol_group *shown = wait->group->is_exposed ? &wait->group->stand_in : wait->handle;
    if (unlikely(pol__tracing))
        pol__trace_subject(self, reason, shown);
    struct waiter on_stack;
    int result = wait_in_queue(self, lasting_entry(self, &on_stack),
                               (struct wait){.queue = queue,
                                             .lock = {relock_group, unlock_group, wait},
                                             .reason = reason,
                                             .object = shown,
                                             .deadline = deadline});
    /* Using the handle here keeps a collector from freeing it, and the group, while we wait. */
    pol__group_of(self, wait->handle, wait->call);
    return result;
}

static NOINLINE int take_place(struct group_wait *wait, bool may_wait)
{
    static const struct wait_reason reason = {"for room in a group", .cancelable = true,
                                              .kind = "limit", .describe = pol__group_describe};
    struct group *group = wait->group;
    spin_lock(&group->lock);
    int result = POL_OK;
    if (has_room(group))
        group->places++;
    else if ((result = may_wait ? wait_refusal(wait->self, POL_FOREVER) : -EAGAIN) == POL_OK)
        return wait_in_group(wait, &group->starters, &reason, POL_FOREVER);
    spin_unlock(&group->lock);
    return result;
}

int pol__group_admit(struct goroutine *self, pol_group *handle, bool may_wait,
                     struct admission *admission)
{
    struct group *group = admission->group = pol__group_of(self, handle, "POL_GO_IN");
    if (likely(!atomic_load(&group->limit)))
        return POL_OK;
    int result = take_place(&(struct group_wait){self, handle, group, "POL_GO_IN"}, may_wait);
    admission->has_place = result == POL_OK;
    if (admission->has_place)
        sanitizer_acquire(fiber_of(self), &group->places);
    return result;
}

void pol__group_withdraw(struct goroutine *self, const struct admission *admission)
{
    struct group *group = admission->group;
    struct wake_list woken = {0};
    spin_lock(&group->lock);
    group->places -= admission->has_place;
    hand_out_places(group, &woken);
    spin_unlock(&group->lock);
    pol__wake_soon(self->worker, &woken);
}

/* Trades the lock of `*group` for that of the group above it. False if there is none. */
static ALWAYS_INLINE bool climb(struct group **group)
{
    struct group *above = group_above(*group);
    if (!above)
        return false;
    spin_lock(&above->lock);
    spin_unlock(&(*group)->lock);
    *group = above;
    return true;
}

void pol__group_add_member(const struct admission *admission)
{
    struct group *group = admission->group;
    spin_lock(&group->lock);
    group->places += !admission->has_place;
    while (group->members++ == 0) {
        group_ref(group);
        if (!climb(&group))
            break;
    }
    spin_unlock(&group->lock);
}

void pol__group_remove_member(struct worker *here, struct group *group)
{
    struct wake_list woken = {0};
    struct group *emptied = group;
    size_t emptied_count = 0;
    group->places--;
    if (unlikely(group->starters.first))
        hand_out_places(group, &woken);
    while (--group->members == 0) {
        emptied_count++;
        wait_queue_claim_all(&group->waiters, POL_OK, &woken);
        if (!climb(&group))
            break;
    }
    spin_unlock(&group->lock);
    for (; emptied_count > 0; emptied_count--) {
        struct group *parent = emptied->parent;
        pol__group_unref(emptied);
        emptied = parent;
    }
    pol__wake_soon(here, &woken);
}

void pol_group_limit(pol_group *group, size_t n)
{
    struct goroutine *self = pol__enter("pol_group_limit");
    struct group *limited = pol__group_of(self, group, "pol_group_limit");
    struct wake_list woken = {0};
    spin_lock(&limited->lock);
    atomic_store(&limited->limit, n <= UINT32_MAX ? (uint32_t)n : 0);
    hand_out_places(limited, &woken);
    spin_unlock(&limited->lock);
    pol__wake_all(self->worker, &woken);
    pol__leave(self);
}

int pol__group_wait(pol_group *handle, int64_t deadline, const char *call)
{
    static const struct wait_reason reason = {.text = "for a group",
                                              .kind = "group",
                                              .describe = pol__group_describe,
                                              .wakers = pol__group_wakers,
                                              .is_for_goroutines = true};
    struct goroutine *self = pol__enter(call);
    struct group *group = pol__group_of(self, handle, call);
    step_on_group(self, group, false);
    spin_lock(&group->lock);
    int result = group->members ? POL_ETIMEDOUT : POL_OK;
    if (group->members && !deadline_has_passed(deadline))
        result = wait_in_group(&(struct group_wait){self, handle, group, call}, &group->waiters,
                               &reason, deadline);
    else
        spin_unlock(&group->lock);
    if (result == POL_OK)
        sanitizer_acquire(fiber_of(self), group);
    return leave_with_status(self, result);
}

int pol_group_wait(pol_group *group)
{
    return pol__group_wait(group, POL_FOREVER, "pol_group_wait");
}

int pol_group_wait_until(pol_group *group, int64_t deadline)
{
    return pol__group_wait(group, deadline, "pol_group_wait_until");
}
