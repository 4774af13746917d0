/* Groups. The handle is an item in a region, but members need not hold that region, so the group
 * itself lives outside and counts its references: the handle's, one while it has members, and one
 * for each nested group, each stretch and a channel in a region. When the last goes, its timer is
 * stopped. A timer that is firing at that moment keeps the group's memory, but can no longer cancel
 * it.
 *
 * A nested group counts as one member of its parent while it has any. Locks go from child to
 * parent, hand over hand. Cancelling goes the other way, and so takes one lock at a time; the
 * cancellations of one tree take turns, so that none returns while another is half done. */
#ifndef POL_RUNTIME_GROUP_TREE_H
#define POL_RUNTIME_GROUP_TREE_H

#include "runtime/group.h"
#include "runtime/heap/table.h"
#include "sched/steps.h"
#include "sched/timer.h"

#include <limits.h>

/* The error of a pending goroutine's group once that is stopped. No program can give it. */
#define GROUP_STOPPED INT_MIN

struct pol_group {
    struct group *_Atomic group;
};

struct group {
    struct spinlock lock; /* protects the lists, counts, `done`, and children's sibling links */
    _Atomic int error;    /* why it was cancelled; set under `lock` and the root's `cancel_lock` */
    uint32_t members;
    uint32_t places;            /* taken by its own goroutines, and by starts under way */
    _Atomic uint32_t limit;     /* on `places`, or 0 */
    bool is_pending;            /* its one member is no member of its parent: see pending.c */
    bool is_exposed;            /* pol_group_current() has returned `identity` */
    bool is_retired;            /* see handle.c */
    _Atomic bool was_entered;   /* by pol_group_enter(), ever */
    _Atomic bool has_exposed;   /* in a root: some group of the tree has been exposed */
    struct wait_queue running;  /* the goroutines that it cancels */
    struct wait_queue waiters;  /* for `members` to reach zero */
    struct wait_queue starters; /* for a place */
    struct group *parent, *children, *next_sibling, **sibling_link;
    struct group *root;
    _Atomic uint32_t references;
    _Atomic uint32_t memory_users; /* one for all references, one for a set or firing timer */

    struct spinlock cancel_lock;  /* only the root's is used */
    struct spinlock timer_lock;   /* serialises setting and stopping; firing does not take it */
    struct group *next_to_cancel; /* under the root's `cancel_lock` */
    struct timer timer;
    _Atomic int64_t deadline; /* its own; it stays when the timer is stopped */

    struct pol_chan *done[DONE_KINDS];
    struct label label;
    pol_group *_Atomic identity; /* what its members know it by; changes under `lock` */
    pol_group stand_in;
    struct table_entry by_identity;
};

/* The group that counts this one as a member, or NULL. */
static inline struct group *group_above(const struct group *group)
{
    return group->is_pending ? NULL : group->parent;
}

static inline void group_ref(struct group *group)
{
    atomic_fetch_add(&group->references, 1);
}

/* ---- tree.c ---- */

/* With one reference; NULL if there is no memory. `parent` may be NULL. */
struct group *pol__group_new(struct group *parent, bool is_pending);
/* NULL is ignored. */
void pol__group_unref(struct group *group);
/* Returns false if it was cancelled already, and so keeps its error. */
bool pol__group_cancel(struct goroutine *self, struct group *group, int error);
void pol__group_cancel_at(struct goroutine *self, struct group *group, int64_t deadline);

/* ---- handle.c ---- */

/* May wait; runs user code. The caller must keep `parent` alive meanwhile. */
pol_group *pol__group_handle_new(struct goroutine *self, pol_region *region, struct group *parent,
                                 bool is_pending, const char *call, const void *caller);
/* Misuse of `call` unless the handle is good. */
struct group *pol__group_of(struct goroutine *self, pol_group *handle, const char *call);
/* For a retired group, as it goes. */
void pol__group_forget_identity(struct group *group);

/* ---- causes.c ---- */

void pol__group_wakers(struct wait_graph *graph, const void *handle, graph_node woken);

/* ---- members.c ---- */

void pol__group_add_member(const struct admission *admission);
/* Called with the lock held, which it drops. */
void pol__group_remove_member(struct worker *here, struct group *group);
int pol__group_wait(pol_group *handle, int64_t deadline, const char *call);
void pol__group_describe(const void *handle, struct wait_subject *subject);

static ALWAYS_INLINE void step_on_group(struct goroutine *self, struct group *group, bool is_new)
{
    if (unlikely(calls_are_steps()))
        pol__step_on(
            self, &(struct step_object){NOUN_GROUP, is_new, &group->stand_in, pol__group_describe});
}

#endif
