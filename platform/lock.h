/* Locks between threads, futexes and the process-wide barrier. All-zero locks are unlocked.
 * Nothing here changes errno or is unsafe in a signal handler. */
#ifndef POL_PLATFORM_LOCK_H
#define POL_PLATFORM_LOCK_H

#include "platform/compiler.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* Sleeps while *word is `expected`, until the monotonic `deadline` (INT64_MAX: none). It may
 * return early for no reason. */
void pol__futex_wait(_Atomic uint32_t *word, uint32_t expected, int64_t deadline);
/* Wakes every sleeper. The word need no longer be mapped. */
void pol__futex_wake(_Atomic uint32_t *word);

/* One step of waiting for another thread: longer with each call, from a pause to a short sleep.
 * Start *attempts at zero. */
void pol__back_off(unsigned *attempts);

/* For short sections. Unlocking is one store, so the next owner may free the lock at once. */
struct spinlock {
    _Atomic uint32_t taken;
};

void pol__spin_lock_slow(struct spinlock *lock);

/* How often this thread has found a spinlock taken since it last asked. */
unsigned pol__take_collisions(void);

static inline bool spin_trylock(struct spinlock *lock)
{
    /* Acquire pairs with the release in spin_unlock(). */
    return !atomic_exchange_explicit(&lock->taken, 1, memory_order_acquire);
}

static inline void spin_lock(struct spinlock *lock)
{
    if (unlikely(!spin_trylock(lock)))
        pol__spin_lock_slow(lock);
}

static inline void spin_unlock(struct spinlock *lock)
{
    /* Release pairs with the acquire in spin_trylock(). */
    atomic_store_explicit(&lock->taken, 0, memory_order_release);
}

/* For sections that may make a system call: waiters sleep. */
struct futex_lock {
    _Atomic uint32_t state;
};

void pol__lock(struct futex_lock *lock);
void pol__unlock(struct futex_lock *lock);

/* An asymmetric fence. A store, light_fence() and a load on one thread, against a store,
 * pol__heavy_fence() and a load on another: at least one of the loads sees the other's store. */
bool pol__heavy_fence_start(void);
void pol__heavy_fence(void);
/* How many the process has issued. */
uint64_t pol__heavy_fence_count(void);

static inline void light_fence(void)
{
    atomic_signal_fence(memory_order_seq_cst);
}

#endif
