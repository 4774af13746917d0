/* Goroutines that begin after a delay, or when a group is cancelled.
 *
 * Each is started at once, so that it has its stack, holds and values, as the only member of a
 * group of its own. It parks until that group is cancelled: by its deadline, along with the group
 * that it is nested in, or by a stop. Only the first cancellation counts, so its error decides
 * whether the function is called. A pol_pending is the handle of that group. */
#include "platform/clock.h"
#include "runtime/group/scope.h"

static void describe_watched(const void *group, struct wait_subject *subject)
{
    const struct group *watched = ((const struct group *)group)->parent;
    if (watched)
        pol__label_read(&watched->label, subject);
}

bool pol__pending_await(struct goroutine *self)
{
    static const struct wait_reason for_delay = {"for its delay to end", .cancelable = true};
    static const struct wait_reason for_group = {"for the cancellation of a group",
                                                 .cancelable = true, .describe = describe_watched};
    struct group *own = self->scope->home;
    if (!is_canceled(self)) {
        park_prepare(self, own->parent ? &for_group : &for_delay, own);
        pol__park(self, POL_FOREVER);
    }
    pol__scope_move(self, NULL);
    return atomic_load(&own->error) != GROUP_STOPPED && !pol__is_doomed(self);
}

struct start {
    const char *site;
    void (*fn)(void *);
    const void *arg;
    size_t size;
};

static pol_pending *pending_new(pol_region *region, pol_group *watched, int64_t delay,
                                struct start start, const char *call)
{
    struct goroutine *self = pol__enter(call);
    if (!start.fn || (start.size && !start.arg))
        pol__misuse(call, "pass a function, and the address of its argument if that has a size",
                    "passed NULL as the %s", start.fn ? "argument" : "function");
    int64_t deadline = delay == POL_FOREVER ? POL_FOREVER : time_after(pol_now(), delay);
    /* The handle stays on our stack, where a collection during the allocation finds it. */
    pol_group *volatile kept = watched;
    pol_group *own = pol__group_handle_new(
        self, region, watched ? pol__group_of(self, watched, call) : NULL, true, call, NULL);
    (void)kept;
    pol__leave(self);
    if (!own || pol_impl_spawn(start.site, &(pol_spawn_options){.group = own}, start.fn, start.arg,
                               start.size) != POL_OK)
        return NULL;
    if (deadline != POL_FOREVER) {
        pol__enter(call);
        pol__group_cancel_at(self, pol__group_of(self, own, call), deadline);
        pol__leave(self);
    }
    return (pol_pending *)own;
}

pol_pending *pol_impl_start_after(const char *site, pol_region *region, int64_t delay,
                                  void (*fn)(void *), const void *arg, size_t size)
{
    return pending_new(region, NULL, delay, (struct start){site, fn, arg, size}, "pol_go_after");
}

pol_pending *pol_impl_start_on_cancel(const char *site, pol_region *region, pol_group *group,
                                      void (*fn)(void *), const void *arg, size_t size)
{
    return pending_new(region, group, POL_FOREVER, (struct start){site, fn, arg, size},
                       "pol_go_on_cancel");
}

pol_pending *(pol_go_after)(pol_region *region, int64_t delay, void (*fn)(void *), const void *arg,
                            size_t size)
{
    return pol_impl_start_after(NULL, region, delay, fn, arg, size);
}

pol_pending *(pol_go_on_cancel)(pol_region *region, pol_group *group, void (*fn)(void *),
                                const void *arg, size_t size)
{
    return pol_impl_start_on_cancel(NULL, region, group, fn, arg, size);
}

static pol_group *handle_of(pol_pending *pending, const char *call)
{
    if (!pending)
        pol__misuse(call, "check the result of pol_go_after or pol_go_on_cancel",
                    "passed NULL as the pending goroutine");
    return (pol_group *)pending;
}

bool pol_pending_stop(pol_pending *pending)
{
    const char *call = "pol_pending_stop";
    struct goroutine *self = pol__enter(call);
    struct group *own = pol__group_of(self, handle_of(pending, call), call);
    bool stopped = pol__group_cancel(self, own, GROUP_STOPPED);
    pol__leave(self);
    return stopped;
}

int pol_pending_wait(pol_pending *pending, int64_t deadline)
{
    return pol__group_wait(handle_of(pending, "pol_pending_wait"), deadline, "pol_pending_wait");
}
