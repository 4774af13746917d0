/* The mutex. Its value is the id of the goroutine that locked it.
 *
 * Unlocking frees the mutex and wakes the first waiter to try again, so that a running goroutine
 * need not wait for a parked one. That waiter keeps its place meanwhile, and no other is woken, so
 * waiters get the mutex in order. If it loses the race, it is handed the mutex next time. */
#include "sched/sync/mutex.h"

#include "polder/sync.h"
#include "sched/runqueue.h"

#define SPINNING_ATTEMPTS 6

enum {
    OUTCOME_HANDED_OVER = POL_OK,
    OUTCOME_TRY_AGAIN
};

_Static_assert(sizeof(pol_mutex) == sizeof(struct synchronizer), "a mutex is a synchronizer");

static uint64_t mutex_owner(const void *base)
{
    return synchronizer_value((struct synchronizer *)base);
}

static void mutex_blockers(struct wait_graph *graph, const struct goroutine *waiter)
{
    uint64_t owner = mutex_owner(waiter->wait_object);
    if (owner && !pol__synchronizer_is_signal(waiter->wait_object))
        pol__graph_blocked_by(graph, owner);
}

static bool try_lock(const struct goroutine *self, struct synchronizer *mutex)
{
    uint64_t word = atomic_load(&mutex->word);
    return (word & ~(uint64_t)SYNCHRONIZER_WAITERS) == 0 &&
           atomic_compare_exchange_strong(&mutex->word, &word,
                                          word | self->id << SYNCHRONIZER_SHIFT);
}

/* Worth it only if the owner may be running, and this worker has nothing else to do. */
static bool lock_by_spinning(struct goroutine *self, struct synchronizer *mutex)
{
    if (pol__worker_count() == 1 || has_queued_work(self->worker))
        return false;
    for (unsigned attempts = 0; attempts < SPINNING_ATTEMPTS; pol__back_off(&attempts)) {
        if (try_lock(self, mutex))
            return true;
    }
    return false;
}

static ALWAYS_INLINE int lock_or_wait(struct goroutine *self, struct synchronizer *mutex,
                                      int64_t deadline)
{
    static const struct wait_reason reason = {"to lock a mutex", .owner = mutex_owner,
                                              .blockers = mutex_blockers, WAIT_ON_LOCK("mutex")};
    if (try_lock(self, mutex) || (deadline > POL_NOWAIT && lock_by_spinning(self, mutex)))
        return POL_OK;
    struct sync_waiter on_stack, *entry = sync_waiter_for(self, &on_stack);
    for (;;) {
        uint64_t owner = pol__synchronizer_lock(mutex);
        if (entry->contending) {
            wait_queue_remove(&mutex->waiters, &entry->waiter);
            entry->contending = false;
            entry->overtaken = true;
        }
        if (!owner || deadline_has_passed(deadline)) {
            synchronizer_unlock(mutex, owner ? owner : self->id);
            return owner ? POL_ETIMEDOUT : POL_OK;
        }
        /* Nobody is woken behind a contender, so one that will never come back must go. */
        struct sync_waiter *first = synchronizer_first(mutex);
        if (first && first->contending && is_dropped(first->waiter.goroutine))
            pol__synchronizer_dismiss(mutex, first);
        int outcome = pol__synchronizer_wait(mutex, owner, entry, &reason, deadline);
        if (outcome != OUTCOME_TRY_AGAIN)
            return outcome;
    }
}

int pol__mutex_lock(struct goroutine *self, struct synchronizer *mutex, int64_t deadline)
{
    int result = lock_or_wait(self, mutex, deadline);
    if (unlikely(calls_are_steps()) && result == POL_OK)
        pol__owner_add(self, mutex, false);
    return result;
}

static int lock(pol_mutex *mutex, int64_t deadline, const char *call)
{
    struct goroutine *self = synchronizer_shortcut();
    int result = POL_OK;
    if (unlikely(!self || !try_lock(self, (struct synchronizer *)mutex))) {
        self = enter_on_lock(call, mutex, NOUN_MUTEX);
        result =
            leave_with_status(self, pol__mutex_lock(self, (struct synchronizer *)mutex, deadline));
    }
    if (result == POL_OK)
        sanitizer_acquire(own_fiber(), mutex);
    return result;
}

int pol_mutex_lock(pol_mutex *mutex)
{
    return lock(mutex, POL_FOREVER, "pol_mutex_lock");
}

int pol_mutex_lock_until(pol_mutex *mutex, int64_t deadline)
{
    return lock(mutex, deadline, "pol_mutex_lock_until");
}

bool pol_mutex_trylock(pol_mutex *mutex)
{
    return lock(mutex, POL_NOWAIT, "pol_mutex_trylock") == POL_OK;
}

/* Returns the goroutine to wake, if any, and sets *owner if that is handed the mutex. */
static struct goroutine *claim_first(struct synchronizer *mutex, uint64_t *owner)
{
    for (struct sync_waiter *entry; (entry = synchronizer_first(mutex));) {
        struct goroutine *goroutine = entry->waiter.goroutine;
        if (entry->contending && !is_dropped(goroutine))
            return NULL;
        if (entry->overtaken) {
            if (synchronizer_claim(mutex, entry)) {
                *owner = goroutine->id;
                return goroutine;
            }
        } else if (park_claim(goroutine, OUTCOME_TRY_AGAIN)) {
            entry->contending = true;
            return goroutine;
        } else {
            pol__synchronizer_dismiss(mutex, entry);
        }
    }
    return NULL;
}

void pol__mutex_unlock(struct goroutine *self, struct synchronizer *mutex, const char *call)
{
    uint64_t locker = pol__synchronizer_lock(mutex);
    if (!locker)
        pol__misuse(call, "lock it first, and unlock it once",
                    "unlocks a mutex that is not locked");
    if (locker != self->id)
        pol__synchronizer_note_signal(mutex);
    if (unlikely(calls_are_steps()))
        pol__owner_remove(self, mutex);
    uint64_t owner = 0;
    struct goroutine *woken = claim_first(mutex, &owner);
    synchronizer_unlock(mutex, owner);
    if (woken)
        pol__wake(self->worker, woken);
}

void pol_mutex_unlock(pol_mutex *mutex)
{
    struct synchronizer *base = (struct synchronizer *)mutex;
    struct goroutine *self = synchronizer_shortcut();
    sanitizer_release(own_fiber(), mutex);
    uint64_t ours = self ? self->id << SYNCHRONIZER_SHIFT : 0;
    if (likely(self && atomic_compare_exchange_strong(&base->word, &ours, 0)))
        return;
    self = enter_on_lock("pol_mutex_unlock", mutex, NOUN_MUTEX);
    pol__mutex_unlock(self, base, "pol_mutex_unlock");
    pol__leave(self);
}
