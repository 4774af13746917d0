/* pol_once. Its value is 0, then the id of the goroutine that runs the function, then DONE. */
#include "polder/sync.h"
#include "sched/sync/synchronizer.h"

#define DONE (SYNCHRONIZER_LOWEST_TIED - 1)

_Static_assert(sizeof(pol_once) == sizeof(struct synchronizer), "a once is a synchronizer");

static uint64_t once_owner(const void *base)
{
    uint64_t value = synchronizer_value((struct synchronizer *)base);
    return value == DONE ? 0 : value;
}

static void once_blockers(struct wait_graph *graph, const struct goroutine *waiter)
{
    uint64_t owner = once_owner(waiter->wait_object);
    if (owner)
        pol__graph_blocked_by(graph, owner);
}

void pol_once_do(pol_once *once, void (*fn)(void *), void *arg)
{
    static const struct wait_reason reason = {"for a pol_once to finish", .owner = once_owner,
                                              .blockers = once_blockers, WAIT_ON_LOCK("once")};
    struct synchronizer *base = (struct synchronizer *)once;
    if (likely(synchronizer_shortcut() && synchronizer_value(base) == DONE)) {
        sanitizer_acquire(own_fiber(), once);
        return;
    }

    struct goroutine *self = enter_on_lock("pol_once_do", once, NOUN_ONCE);
    uint64_t value = pol__synchronizer_lock(base);
    if (value == DONE) {
        synchronizer_unlock(base, DONE);
    } else if (value) {
        struct sync_waiter on_stack, *entry = sync_waiter_for(self, &on_stack);
        pol__synchronizer_wait(base, value, entry, &reason, POL_FOREVER);
    } else {
        synchronizer_unlock(base, self->id);
        pol__leave(self);
        fn(arg);
        pol__enter("pol_once_do");
        sanitizer_release(own_fiber(), once);
        pol__synchronizer_lock(base);
        pol__synchronizer_open(self, base, DONE);
    }
    sanitizer_acquire(own_fiber(), once);
    pol__leave(self);
}
