/* Groups: waiting for goroutines, cancelling them and keeping their first error; values that
 * goroutines inherit; and goroutines that begin later. */
#ifndef POL_GROUP_H
#define POL_GROUP_H

#include "channel.h"
#include "goroutine.h"

#ifdef __cplusplus
extern "C" {
#endif

/**
 * A group that lives in `region`, or NULL if there is no memory. If the caller has a
 * pol_group_current, the new one is nested in that: cancelled with it, and waited for with it.
 */
POL_API pol_group *pol_group_new(pol_region *region);

/** A group nested in `parent`, or in none if that is NULL, whichever group the caller is in. */
POL_API pol_group *pol_group_new_in(pol_region *region, pol_group *parent);

/**
 * Waits until the group and those nested in it have no members, and their holds are released.
 * Cancellation does not end this wait. Returns POL_OK.
 */
POL_API int pol_group_wait(pol_group *group);

/** pol_group_wait with a deadline. Returns POL_OK or POL_ETIMEDOUT. */
POL_API int pol_group_wait_until(pol_group *group, int64_t deadline);

/**
 * From now on, a channel, sleep, semaphore or I/O call of a member that would have to wait returns
 * POL_ECANCELED. One that can complete at once still does. This holds for later members and for
 * nested groups too, and cannot be undone.
 */
POL_API void pol_group_cancel(pol_group *group);

/** Cancels the group at `deadline`, in place of any deadline set before. POL_FOREVER sets none. */
POL_API void pol_group_cancel_at(pol_group *group, int64_t deadline);

/**
 * Cancels the group with `error` as the reason, unless it is cancelled already. POL_OK stands for
 * POL_ECANCELED. The group that it is nested in is not affected.
 */
POL_API void pol_group_fail(pol_group *group, int error);

/**
 * Why the group was cancelled: the error of pol_group_fail or POL_GO_TRY, POL_ETIMEDOUT for its
 * deadline, else POL_ECANCELED. Whichever came first stays, and a group that is cancelled with its
 * parent has the parent's. POL_OK if it was not cancelled, or is NULL.
 */
POL_API int pol_group_error(pol_group *group);

/** The earliest deadline of the group and of those that it is nested in. POL_FOREVER if there is
 * none, or the group is NULL. */
POL_API int64_t pol_group_deadline(pol_group *group);

/**
 * A channel of empty messages that closes when the group is cancelled, for a case of a select.
 * Sending on it or closing it aborts. A member gets one that needs no hold, and lasts while the
 * group has members or a handle. For a holder that is no member it lives in the group's region.
 * NULL, which is never ready, if the group is NULL or there is no memory.
 */
POL_API pol_chan *pol_group_done(pol_group *group);

/**
 * The group that the caller has entered last, else the one that it is a member of, else NULL. Those
 * who are in that group, or in one nested in it, may use the result without holding its region.
 */
POL_API pol_group *pol_group_current(void);

/**
 * From now on a start in the group waits while it has `n` members, not counting those of nested
 * groups. 0 is no limit. Starts are served in order of arrival, and one returns POL_ECANCELED if
 * its caller is cancelled while it would have to wait.
 */
POL_API void pol_group_limit(pol_group *group, size_t n);

/**
 * Puts the caller's own calls under `group`, in place of the group that it has, until the matching
 * pol_group_leave or its end. NULL is no group, which shields clean-up from a cancellation. The
 * caller does not become a member: nobody waits for it there, and it takes no place of a limit.
 * Calls nest. Returns POL_OK or POL_ENOMEM.
 */
POL_API int pol_group_enter(pol_group *group);

/** Undoes the last pol_group_enter. Aborts if there is none. */
POL_API void pol_group_leave(void);

/** Whether the caller's group has been cancelled: for loops that compute without waiting. */
POL_API bool pol_canceled(void);

/**
 * Keeps a copy of the `size` bytes at `value` under `key`, for the caller and all goroutines that
 * it starts from now on. The key is any address, such as that of a static variable. NULL and 0
 * remove the value. A pointer in the copy holds no region and is no root. Returns POL_OK,
 * POL_ENOMEM, or POL_EINVAL if `key` is NULL, or `value` is and has a size.
 */
POL_API int pol_value_set(const void *key, const void *value, size_t size);

/** The caller's value for `key`, or NULL. It is aligned like malloc's memory, must not be changed,
 * and lasts until the caller sets that key or ends. */
POL_API const void *pol_value_get(const void *key);

/** A goroutine that waits to call its function. */
typedef struct pol_pending pol_pending;

/**
 * pol_go, except that `fn` is called only after `delay` nanoseconds. The goroutine is in no group,
 * and holds the regions of its argument from now on. The result lives in `region`, and is needed
 * only to stop the goroutine or wait for it. NULL if there is no memory.
 */
POL_API pol_pending *pol_go_after(pol_region *region, int64_t delay, void (*fn)(void *),
                                  const void *arg, size_t size);

/**
 * The same, but `fn` is called once `group` is cancelled, which it may be already. The goroutine is
 * no member. Stop it if the group ends without being cancelled, or it stays parked for good.
 */
POL_API pol_pending *pol_go_on_cancel(pol_region *region, pol_group *group, void (*fn)(void *),
                                      const void *arg, size_t size);

/** Ends the goroutine without calling its function, and returns true. Returns false if it is too
 * late for that, or it was stopped before. It does not wait. */
POL_API bool pol_pending_stop(pol_pending *pending);

/** Waits until the goroutine has ended, stopped or not, and its holds are released. Cancellation
 * does not end this wait. Returns POL_OK or POL_ETIMEDOUT. */
POL_API int pol_pending_wait(pol_pending *pending, int64_t deadline);

POL_API pol_pending *pol_impl_start_after(const char *site, pol_region *region, int64_t delay,
                                          void (*fn)(void *), const void *arg, size_t size);
POL_API pol_pending *pol_impl_start_on_cancel(const char *site, pol_region *region,
                                              pol_group *group, void (*fn)(void *), const void *arg,
                                              size_t size);

/* The macros add the place of the call, for messages. */
#define pol_go_after(...) pol_impl_start_after(POL_IMPL_HERE, __VA_ARGS__)
#define pol_go_on_cancel(...) pol_impl_start_on_cancel(POL_IMPL_HERE, __VA_ARGS__)

#ifdef __cplusplus
}
#endif

#endif
