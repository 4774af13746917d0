/* The weighted semaphore, whose value is the weight that is taken. Waiters are served in order of
 * arrival, and whoever wakes one has taken its weight for it. */
#include "polder/sync.h"
#include "sched/pace.h"
#include "sched/sync/synchronizer.h"

#include <inttypes.h>

#define LARGEST_CAPACITY ((int64_t)SYNCHRONIZER_LOWEST_TIED - 1)

_Static_assert(offsetof(pol_semaphore, capacity) == sizeof(struct synchronizer),
               "a semaphore begins with a synchronizer");

struct weighted_waiter {
    struct sync_waiter base;
    uint64_t weight;
};

static struct synchronizer *base_of(pol_semaphore *semaphore)
{
    return (struct synchronizer *)semaphore;
}

static bool fits(const pol_semaphore *semaphore, uint64_t taken, uint64_t weight)
{
    return taken + weight <= (uint64_t)semaphore->capacity;
}

/* With the lock held: claims the waiters at the front that fit, and returns what is then taken. One
 * that has given up must not keep those behind it waiting. */
static uint64_t serve(pol_semaphore *semaphore, uint64_t taken, struct wake_list *woken)
{
    struct synchronizer *base = base_of(semaphore);
    for (struct sync_waiter *first; (first = synchronizer_first(base));) {
        uint64_t weight = CONTAINER_OF(first, struct weighted_waiter, base)->weight;
        if (fits(semaphore, taken, weight)) {
            struct goroutine *claimed = synchronizer_claim(base, first);
            if (claimed) {
                taken += weight;
                wake_list_add(woken, claimed);
            }
        } else if (outcome_is_pending(atomic_load(&first->waiter.goroutine->outcome))) {
            break;
        } else {
            pol__synchronizer_dismiss(base, first);
        }
    }
    return taken;
}

static void serve_and_unlock(struct goroutine *self, pol_semaphore *semaphore, uint64_t taken)
{
    struct wake_list woken = {0};
    synchronizer_unlock(base_of(semaphore), serve(semaphore, taken, &woken));
    pol__wake_soon(self->worker, &woken);
}

static int acquire(struct goroutine *self, pol_semaphore *semaphore, uint64_t weight,
                   int64_t deadline)
{
    static const struct wait_reason reason = {"for a semaphore", .cancelable = true,
                                              WAIT_ON_LOCK("semaphore")};
    struct synchronizer *base = base_of(semaphore);
    uint64_t taken = pol__synchronizer_lock(base);
    for (struct sync_waiter *first;
         (first = synchronizer_first(base)) && is_dropped(first->waiter.goroutine);)
        pol__synchronizer_dismiss(base, first);
    if (weight == 0 || (!synchronizer_first(base) && fits(semaphore, taken, weight))) {
        synchronizer_unlock(base, taken + weight);
        return POL_OK;
    }
    int result = wait_refusal(self, deadline);
    if (result != POL_OK) {
        synchronizer_unlock(base, taken);
        return result;
    }
    struct weighted_waiter entry = {.base.waiter.goroutine = self, .weight = weight};
    result = pol__synchronizer_wait(base, taken, &entry.base, &reason, deadline);
    if (result != POL_OK)
        serve_and_unlock(self, semaphore, pol__synchronizer_lock(base));
    return result;
}

int pol_semaphore_acquire(pol_semaphore *semaphore, int64_t weight, int64_t deadline)
{
    struct goroutine *self = enter_on_lock("pol_semaphore_acquire", semaphore, NOUN_SEMAPHORE);
    count_operation(self);
    bool valid = semaphore && weight >= 0 && weight <= semaphore->capacity &&
                 semaphore->capacity <= LARGEST_CAPACITY;
    int result = valid ? acquire(self, semaphore, (uint64_t)weight, deadline) : POL_EINVAL;
    if (result == POL_OK)
        sanitizer_acquire(own_fiber(), semaphore);
    return leave_with_status(self, result);
}

void pol_semaphore_release(pol_semaphore *semaphore, int64_t weight)
{
    struct goroutine *self = enter_on_lock("pol_semaphore_release", semaphore, NOUN_SEMAPHORE);
    sanitizer_release(own_fiber(), semaphore);
    uint64_t taken = pol__synchronizer_lock(base_of(semaphore));
    if ((uint64_t)weight > taken)
        pol__misuse("pol_semaphore_release", "release only what an acquire returned POL_OK for",
                    "releases %" PRId64 " of a semaphore of which %" PRIu64 " is taken", weight,
                    taken);
    serve_and_unlock(self, semaphore, taken - (uint64_t)weight);
    pol__leave(self);
}
