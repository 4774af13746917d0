/* Groups: waiting for goroutines, and cancelling them. */
#ifndef POL_GROUP_H
#define POL_GROUP_H

#include "goroutine.h"

#ifdef __cplusplus
extern "C" {
#endif

/**
 * A group that lives in `region`, or NULL if there is no memory. If the caller is a member of a
 * group, the new one is nested in that: cancelled with it, and waited for with it.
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
 * From now on, a channel, sleep or I/O call of a member that would have to wait returns
 * POL_ECANCELED. One that can complete at once still does. This holds for later members and for
 * nested groups too, and cannot be undone.
 */
POL_API void pol_group_cancel(pol_group *group);

/** Cancels the group at `deadline`, in place of any deadline set before. POL_FOREVER sets none. */
POL_API void pol_group_cancel_at(pol_group *group, int64_t deadline);

/** Whether the caller's group has been cancelled: for loops that compute without waiting. */
POL_API bool pol_canceled(void);

#ifdef __cplusplus
}
#endif

#endif
