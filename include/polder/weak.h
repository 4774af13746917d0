/* Weak references and clean-ups: learning that an item has died, without keeping it alive.
 *
 * An item dies when a collection finds nothing that points to it, when pol_free() frees it, or when
 * its region is reclaimed. */
#ifndef POL_WEAK_H
#define POL_WEAK_H

#include "base.h"
#include "region.h"

#ifdef __cplusplus
extern "C" {
#endif

/** A weak reference. It is an item like any other: list it in POL_TYPE(), and it is collected when
 * nothing points to it. */
typedef struct pol_weak pol_weak;

/** Makes a weak reference in `region` that follows `item`, also when that moves. `item` may point
 * inside an item of any region that the caller holds, with no need for a link. If it is NULL, or
 * in no region, the reference always gives just that. Returns NULL if there is no memory. */
POL_API pol_weak *pol_weak_new(pol_region *region, void *item);

/** The item, which the caller's pointer then keeps alive as usual. NULL once it has died, if the
 * caller does not hold its region, or if `weak` is NULL. */
POL_API void *pol_weak_get(pol_weak *weak);

/** Has `fn(arg)` run once, soon after `item` has died and its weak references give NULL, on a
 * goroutine of its own that holds the item's region. If the region is reclaimed first, it runs
 * after the deferred functions, and like them while the items are still there. `arg` is a root
 * until then, so it must not lead to `item`. The caller holds the item's region. Returns POL_OK,
 * POL_ENOMEM, or POL_EINVAL if `fn` is NULL, `item` is in no region, or `arg` points to that very
 * item. */
POL_API int pol_cleanup_add(void *item, void (*fn)(void *), void *arg);

#ifdef __cplusplus
}
#endif

#endif
