#include "platform/lock.h"

#include "platform/clock.h"
#include "platform/print.h"
#include "platform/sanitizer.h"
#include "polder/base.h"

#include <limits.h>
#include <linux/futex.h>
#include <linux/membarrier.h>
#include <sched.h>
#include <sys/syscall.h>
#include <unistd.h>

void pol__futex_wait(_Atomic uint32_t *word, uint32_t expected, int64_t deadline)
{
    int saved = errno;
    struct timespec until = to_timespec(deadline < 0 ? 0 : deadline);
    /* ThreadSanitizer defers signal handlers, and the kernel restarts a wait that has no timeout,
     * so under it an endless wait would never handle the signal. */
    bool is_endless = deadline == INT64_MAX && !WITH_TSAN;
    sanitizer_deliver_signals();
    syscall(SYS_futex, word, FUTEX_WAIT_BITSET_PRIVATE, expected, is_endless ? NULL : &until, NULL,
            FUTEX_BITSET_MATCH_ANY);
    sanitizer_deliver_signals();
    errno = saved;
}

void pol__futex_wake(_Atomic uint32_t *word)
{
    int saved = errno;
    syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, INT_MAX, NULL, NULL, 0);
    errno = saved;
}

enum {
    /* A quick retry would take the cache line from an owner that is about to use it again. */
    ATTEMPTS_SKIPPED_BY_LOCKS = 4,
    PAUSING_ATTEMPTS = 9,
    YIELDING_ATTEMPTS = 4
};

/* The pauses double, so that under contention one core keeps a cache line for many operations. The
 * sleep is for an owner that has been descheduled, which yielding alone may not bring back. */
void pol__back_off(unsigned *attempts)
{
    unsigned attempt = *attempts;
    if (attempt < PAUSING_ATTEMPTS) {
        for (unsigned pauses = 2U << attempt; pauses > 0; pauses--)
            cpu_relax();
    } else if (attempt < PAUSING_ATTEMPTS + YIELDING_ATTEMPTS) {
        sched_yield();
    } else {
        _Atomic uint32_t nobody = 0;
        pol__futex_wait(&nobody, 0, real_now() + 20000);
        return;
    }
    *attempts = attempt + 1;
}

static _Thread_local unsigned
    collisions; /* not inline, so its address is never kept across a switch */

NOINLINE unsigned pol__take_collisions(void)
{
    unsigned count = collisions;
    collisions = 0;
    return count;
}

NOINLINE void pol__spin_lock_slow(struct spinlock *lock)
{
    collisions++;
    unsigned attempts = ATTEMPTS_SKIPPED_BY_LOCKS;
    do {
        pol__back_off(&attempts);
    } while (atomic_load(&lock->taken) || !spin_trylock(lock));
}

enum {
    UNLOCKED,
    LOCKED,
    CONTENDED
};

void pol__lock(struct futex_lock *lock)
{
    for (int spins = 0; spins < 200; spins++) {
        uint32_t state = atomic_load(&lock->state);
        if (state == UNLOCKED && atomic_compare_exchange_weak(&lock->state, &state, LOCKED))
            return;
        cpu_relax();
    }
    while (atomic_exchange(&lock->state, CONTENDED) != UNLOCKED)
        pol__futex_wait(&lock->state, CONTENDED, INT64_MAX);
}

void pol__unlock(struct futex_lock *lock)
{
    if (atomic_exchange(&lock->state, UNLOCKED) == CONTENDED)
        pol__futex_wake(&lock->state);
}

static bool membarrier(int command)
{
    int saved = errno;
    bool done = syscall(SYS_membarrier, command, 0, 0) == 0;
    errno = saved;
    return done;
}

bool pol__heavy_fence_start(void)
{
    return membarrier(MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED);
}

static _Atomic uint64_t heavy_fences;

uint64_t pol__heavy_fence_count(void)
{
    return atomic_load(&heavy_fences);
}

void pol__heavy_fence(void)
{
    atomic_fetch_add(&heavy_fences, 1);
    /* Once we are registered, it fails only while the kernel is short of memory. */
    unsigned attempts = 0;
    for (int failures = 0; !membarrier(MEMBARRIER_CMD_PRIVATE_EXPEDITED); failures++) {
        REQUIRE(failures < 100000, "the membarrier system call has stopped working");
        pol__back_off(&attempts);
    }
}
