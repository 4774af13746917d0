/* The wait group, whose value is its counter. */
#include "polder/sync.h"
#include "sched/pace.h"
#include "sched/sync/synchronizer.h"

#define LARGEST_COUNT (SYNCHRONIZER_LOWEST_TIED - 1)

_Static_assert(sizeof(pol_waitgroup) == sizeof(struct synchronizer),
               "a wait group is a synchronizer");

/* For ThreadSanitizer. A wait must be ordered with an add that raises the counter from zero, or it
 * may return before that. Adds do not race with each other, nor do waits. */
static const void *race_key(const struct synchronizer *group)
{
    return (const char *)&group->waiters + sizeof group->waiters - 1;
}

static void add(struct synchronizer *group, int64_t delta, const char *call)
{
    struct goroutine *self = TSAN_PROGRAM && delta > 0 ? NULL : synchronizer_shortcut();
    if (delta < 0)
        sanitizer_release(own_fiber(), group);
    for (uint64_t word = atomic_load(&group->word); self && !(word & SYNCHRONIZER_LOCKED);) {
        uint64_t count = (word >> SYNCHRONIZER_SHIFT) + (uint64_t)delta;
        uint64_t waiters = word & SYNCHRONIZER_WAITERS;
        if (count > LARGEST_COUNT || (count == 0 && waiters))
            break;
        if (atomic_compare_exchange_weak(&group->word, &word,
                                         count << SYNCHRONIZER_SHIFT | waiters))
            return;
    }
    self = enter_on_lock(call, group, NOUN_WAITGROUP);
    uint64_t count = pol__synchronizer_lock(group) + (uint64_t)delta;
    if (count > LARGEST_COUNT)
        pol__misuse(call, "add before starting the goroutine, and call done once for each",
                    "makes the counter of a wait group %s", delta < 0 ? "negative" : "overflow");
    if (delta > 0 && count == (uint64_t)delta)
        sanitizer_writes_atomically(fiber_of(self), race_key(group));
    if (count == 0)
        pol__synchronizer_open(self, group, 0);
    else
        synchronizer_unlock(group, count);
    pol__leave(self);
}

void pol_waitgroup_add(pol_waitgroup *group, int64_t delta)
{
    add((struct synchronizer *)group, delta, "pol_waitgroup_add");
}

void pol_waitgroup_done(pol_waitgroup *group)
{
    add((struct synchronizer *)group, -1, "pol_waitgroup_done");
}

static int wait_for_zero(struct synchronizer *group, int64_t deadline, const char *call)
{
    static const struct wait_reason reason = {.text = "for a wait group",
                                              WAIT_ON_LOCK("waitgroup")};
    struct goroutine *self = enter_on_lock(call, group, NOUN_WAITGROUP);
    count_operation(self);
    uint64_t count = pol__synchronizer_lock(group);
    if (deadline > POL_NOWAIT)
        sanitizer_reads(fiber_of(self), race_key(group), 1);
    int result = count == 0 ? POL_OK : POL_ETIMEDOUT;
    if (count == 0 || deadline_has_passed(deadline)) {
        synchronizer_unlock(group, count);
    } else {
        struct sync_waiter on_stack, *entry = sync_waiter_for(self, &on_stack);
        result = pol__synchronizer_wait(group, count, entry, &reason, deadline);
    }
    if (result == POL_OK)
        sanitizer_acquire(own_fiber(), group);
    return leave_with_status(self, result);
}

int pol_waitgroup_wait(pol_waitgroup *group)
{
    return wait_for_zero((struct synchronizer *)group, POL_FOREVER, "pol_waitgroup_wait");
}

int pol_waitgroup_wait_until(pol_waitgroup *group, int64_t deadline)
{
    return wait_for_zero((struct synchronizer *)group, deadline, "pol_waitgroup_wait_until");
}
