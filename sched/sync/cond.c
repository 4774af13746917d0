/* The condition variable: a queue of waiters, whose value is always 0. */
#include "polder/sync.h"
#include "sched/pace.h"
#include "sched/sync/mutex.h"

_Static_assert(sizeof(pol_cond) == sizeof(struct synchronizer), "a condition is a synchronizer");

static int cond_wait(struct synchronizer *cond, pol_mutex *mutex, int64_t deadline,
                     const char *call)
{
    static const struct wait_reason reason = {.text = "on a condition variable",
                                              WAIT_ON_LOCK("cond")};
    struct goroutine *self = enter_on_lock(call, cond, NOUN_COND);
    struct sync_waiter on_stack, *entry = sync_waiter_for(self, &on_stack);
    count_operation(self);
    /* A signal that follows the unlocking waits for the synchronizer, and so finds us. */
    pol__synchronizer_lock(cond);
    sanitizer_release(own_fiber(), mutex);
    pol__mutex_unlock(self, (struct synchronizer *)mutex, call);
    int result = pol__synchronizer_wait(cond, 0, entry, &reason, deadline);
    pol__mutex_lock(self, (struct synchronizer *)mutex, POL_FOREVER);
    sanitizer_acquire(own_fiber(), mutex);
    if (result == POL_OK)
        sanitizer_acquire(own_fiber(), cond);
    return leave_with_status(self, result);
}

int pol_cond_wait(pol_cond *cond, pol_mutex *mutex)
{
    return cond_wait((struct synchronizer *)cond, mutex, POL_FOREVER, "pol_cond_wait");
}

int pol_cond_wait_until(pol_cond *cond, pol_mutex *mutex, int64_t deadline)
{
    return cond_wait((struct synchronizer *)cond, mutex, deadline, "pol_cond_wait_until");
}

void pol_cond_signal(pol_cond *cond)
{
    struct synchronizer *base = (struct synchronizer *)cond;
    struct goroutine *self = enter_on_lock("pol_cond_signal", cond, NOUN_COND);
    sanitizer_release(own_fiber(), cond);
    if (atomic_load(&base->word)) {
        pol__synchronizer_lock(base);
        struct goroutine *woken = NULL;
        for (struct sync_waiter *entry; !woken && (entry = synchronizer_first(base));)
            woken = synchronizer_claim(base, entry);
        synchronizer_unlock(base, 0);
        if (woken)
            pol__wake(self->worker, woken);
    }
    pol__leave(self);
}

void pol_cond_broadcast(pol_cond *cond)
{
    struct synchronizer *base = (struct synchronizer *)cond;
    struct goroutine *self = enter_on_lock("pol_cond_broadcast", cond, NOUN_COND);
    sanitizer_release(own_fiber(), cond);
    if (atomic_load(&base->word))
        pol__synchronizer_open(self, base, pol__synchronizer_lock(base));
    pol__leave(self);
}
