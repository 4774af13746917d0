/* Followers: records outside a region that follow an item without keeping it alive. Weak references
 * and clean-ups are made of them.
 *
 * A page keeps the followers of its items, so they go wherever a merge takes the page, and a sweep
 * meets exactly those whose items it may free. The lock of the page's region protects them, unless
 * its holders are stopped. */
#ifndef POL_RUNTIME_REGION_FOLLOWERS_H
#define POL_RUNTIME_REGION_FOLLOWERS_H

#include "runtime/region/region.h"
#include "sched/suspend/suspend.h"

enum follower_kinds {
    FOLLOWS_WEAK_TARGET = 1,
    FOLLOWS_WEAK_ITSELF = 2, /* the pol_weak, which is an item too */
    FOLLOWS_FOR_CLEANUP = 4,
    WEAK_FOLLOWERS = FOLLOWS_WEAK_TARGET,
    ALL_FOLLOWERS = FOLLOWS_WEAK_TARGET | FOLLOWS_WEAK_ITSELF | FOLLOWS_FOR_CLEANUP
};

struct follower {
    struct follower *next; /* in a ring */
    void *_Atomic item;    /* any address in it; NULL once it has died */
    uint8_t kind;
};

/* ---- followers.c ---- */

void pol__follower_add(struct page *page, struct follower *follower);

/* Returns the address as it is now, or NULL if its item has died. */
typedef void *item_fate(const struct page *page, void *address, const void *slot);

/* Applies `fate` to the page's followers of those kinds: to all, or with a `slot`, at least to its.
 * Returns whether a clean-up fell due. */
bool pol__followers_update(struct page *page, const char *slot, enum follower_kinds kinds,
                           item_fate *fate);
/* Makes the page's clean-ups ordinary deferred functions. Returns whether it had any. */
bool pol__followers_defer_cleanups(struct region *region, struct page *page);
/* As the page is reclaimed. */
void pol__followers_end(struct page *page);
void pol__visit_cleanup_arguments(const struct page *page, root_visitor *visit, void *context);

/* ---- weak.c ---- */

/* The follower is off its page. */
void pol__weak_let_go(struct follower *follower);
/* For the follower of a target: whether the pol_weak has died. */
bool pol__weak_is_gone(const struct follower *follower);

/* ---- cleanups.c ---- */

/* The follower is off its page, and becomes a deferred function. */
void pol__cleanup_defer(struct region *region, struct follower *follower, bool is_due);
void *const *pol__cleanup_argument(const struct follower *follower);
/* With a worker and no lock: if clean-ups of the region have fallen due, starts a goroutine for
 * them. The region may be gone. */
void pol__cleanups_start(struct goroutine *self, const pol_region *handle);

#endif
