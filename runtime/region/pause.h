/* Pausing the holders of a region, and nobody else.
 *
 * A collection or a merge claims a region together with all that are linked to it, or nothing, and
 * never waits while it has a claim. Then it stops the goroutines that hold any of them. One that is
 * itself being stopped backs out and starts again, so two never wait for each other. */
#ifndef POL_RUNTIME_REGION_PAUSE_H
#define POL_RUNTIME_REGION_PAUSE_H

#include "runtime/heap/pointer_set.h"
#include "runtime/region/region.h"
#include "sched/suspend/suspend.h"

/* The bits of a region's `claim`. The rest count the claims, so that a waiter sees each one end. */
enum {
    CLAIM_TAKEN = 1,
    CLAIM_AWAITED = 2
};

/* Attempts at a pause that failed because a holder did not stop. All-zero is none. */
struct failed_pauses {
    int64_t since; /* the first, on the real clock */
    unsigned count;
};

struct pause {
    struct goroutine *self;
    struct pointer_set regions; /* the first is the one asked for */
    struct pointer_set stopped; /* goroutines, without `self` */
    struct region *companion;   /* claimed too, though its holders run on; or NULL */
    bool everyone;              /* pol_global() is among the regions */
    bool spares_dormant;        /* those of the first region are frozen, and not stopped */
    struct failed_pauses failed;
    struct stop_attempt attempt; /* the latest */
};

enum pause_result {
    PAUSE_DONE,
    PAUSE_AGAIN,     /* nothing is claimed, and a safepoint has passed */
    PAUSE_NO_MEMORY, /* likewise */
    PAUSE_LATE       /* likewise: a holder ignored the stop signal, and `failed` counts that */
};

/* The one that pauses is the first. NULL after the last. */
static inline struct goroutine *paused_goroutine(const struct pause *pause, size_t index)
{
    return index == 0                      ? pause->self
           : index <= pause->stopped.count ? pointer_set_at(&pause->stopped, index - 1)
                                           : NULL;
}

static inline bool is_claimed(struct region *region)
{
    return atomic_load(&region->claim) & CLAIM_TAKEN;
}

/* Waits until the present claim, if any, has ended. There may be another by then. */
void pol__await_unclaimed(struct goroutine *self, struct region *region);

static inline void await_unclaimed(struct goroutine *self, struct region *region)
{
    if (unlikely(is_claimed(region)))
        pol__await_unclaimed(self, region);
}

/* `pause` is zero but for `self` and `companion`. `self` can reach the regions. */
enum pause_result pol__pause_claim(struct pause *pause, struct region *region);
/* After the claim. On success the caller may have no worker, and must not pass a safepoint. */
enum pause_result pol__pause_stop(struct pause *pause);
/* After either. Resumes the holders, and returns with a worker. It is a safepoint. */
void pol__pause_end(struct pause *pause);
/* The same, but it leaves the safepoint, pol__regain_worker(), to the caller. */
void pol__pause_release(struct pause *pause);

/* After PAUSE_LATE: whether the attempts have gone on for too long. If so, it prints a note. */
bool pol__pause_is_hopeless(const struct pause *pause);
/* Unless they have, lets the holders run for a while and returns true. It is a safepoint. */
bool pol__pause_rest(struct pause *pause);

#endif
