/* What starting and ending a goroutine need from groups, and what groups need from channels. */
#ifndef POL_RUNTIME_GROUP_H
#define POL_RUNTIME_GROUP_H

#include "polder/group.h"
#include "sched/wait_queue.h"

/* A goroutine's groups and values. One that has neither has no scope. Only the goroutine itself
 * uses this once it has begun, but for `entry`. */
struct scope {
    struct group *home;        /* the group that it is a member of, or NULL */
    struct group *group;       /* the one that cancels it: `home`, unless it has entered another */
    struct waiter entry;       /* on that group's list, and under its lock */
    struct stretch *stretches; /* innermost first */
    struct values *values;
    bool tries;     /* a negative result fails `home` */
    bool allocated; /* and not on its stack */
};

/* ---- Starting a goroutine ---- */

/* What a start has arranged with the group that the goroutine is to join. */
struct admission {
    struct group *group; /* or NULL */
    bool has_place;      /* it is counted against the limit already */
    bool tries;
};

/* Waits, if it may, while the group is at its limit. Returns POL_OK, POL_ECANCELED or -EAGAIN. The
 * caller must use or withdraw the admission before its next safepoint. */
int pol__group_admit(struct goroutine *self, pol_group *handle, bool may_wait,
                     struct admission *admission);
/* For a start that has failed after that. */
void pol__group_withdraw(struct goroutine *self, const struct admission *admission);

/* Needed if `self` has a scope, or `child` is bound: gives that the values of `self`. False if
 * there is no memory. */
bool pol__scope_prepare(struct goroutine *self, struct goroutine *child);
/* Counts `child`, whose start cannot fail any more, as a member. */
void pol__scope_join(struct goroutine *child, const struct admission *admission);

/* ---- Its life ---- */

/* By a goroutine that has a scope, as it begins. `storage` must last until its end. Returns
 * whether the goroutine is a pending one. */
bool pol__scope_begin(struct goroutine *self, struct scope *storage);
/* By such a one: waits, and returns whether it is to call its function. */
bool pol__pending_await(struct goroutine *self);
/* As it ends, or for a child that will never start. It need not have a scope. */
void pol__scope_end(struct goroutine *self, struct goroutine *goroutine);

/* After pol__drop_others(): takes the dropped goroutines out of their groups. */
void pol__groups_forget_dropped(struct goroutine *self);
/* After the workers have stopped. */
void pol__groups_stop(void);

/* ---- For the hosts of a simulated run, which has one worker. Inside the runtime. ---- */

/* pol_value_set and pol_value_get. */
int pol__value_set(struct goroutine *self, const void *key, const void *bytes, size_t size);
const void *pol__value_of(const struct goroutine *goroutine, const void *key);

/* Cancels, for good, each goroutine whose value for `key` is these bytes, and all that those start.
 * Entering a group does not shield them, and a pending one ends without calling its function. */
void pol__doom_by_value(struct goroutine *self, const void *key, const void *bytes, size_t size);
bool pol__is_doomed(const struct goroutine *goroutine);

/* ---- For channels/done.c ---- */

/* A group has up to two channels that close when it is cancelled. */
enum done_kind {
    DONE_IN_REGION, /* for holders of the handle's region; it keeps the group */
    DONE_OUTSIDE,   /* for members; the group owns it */
    DONE_KINDS
};

struct pol_chan;

/* The group, and which of its channels the caller is to have. */
struct group *pol__group_for_done(struct goroutine *self, pol_group *handle, enum done_kind *kind);
struct pol_chan *pol__group_done(struct group *group, enum done_kind kind);
/* Returns the group's channel, which is `made` unless another was first. */
struct pol_chan *pol__group_adopt_done(struct group *group, enum done_kind kind,
                                       struct pol_chan *made);
/* From the finalizer of an adopted channel in a region. */
void pol__group_lose_done(struct group *group);

/* That the group is cancelled, as a node of sched/wait_graph.h. */
graph_node pol__cancellation_of(struct wait_graph *graph, struct group *group);

/* These three are defined in channels/done.c. Either channel may be NULL. Whatever is done between
 * the first two happens, for those who use the channels, at the moment that they close. */
void pol__done_lock(struct pol_chan *const channels[DONE_KINDS]);
void pol__done_close_and_unlock(struct pol_chan *const channels[DONE_KINDS],
                                struct wake_list *woken);
void pol__done_free(struct pol_chan *outside);

#endif
