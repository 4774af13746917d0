/* Locks that park the goroutine and not its thread. All-zero is ready to use, and none needs to be
 * destroyed. Cancellation ends only the wait for a semaphore. The forms with a deadline return
 * POL_ETIMEDOUT when it passes, and are tries with POL_NOWAIT. The other waits return POL_OK. */
#ifndef POL_SYNC_H
#define POL_SYNC_H

#include "base.h"

#ifdef __cplusplus
extern "C" {
#endif

/** A lock for one goroutine at a time. It is not recursive, and any goroutine may unlock it. */
typedef struct pol_mutex {
    uint64_t pol_impl_state[3];
} pol_mutex;

/** Locks the mutex. No waiter starves. */
POL_API int pol_mutex_lock(pol_mutex *mutex);
/** Locks the mutex unless `deadline` passes first. */
POL_API int pol_mutex_lock_until(pol_mutex *mutex, int64_t deadline);
/** Locks the mutex if that needs no waiting, and says whether it did. */
POL_API bool pol_mutex_trylock(pol_mutex *mutex);
/** Unlocks the mutex. Aborts if it is not locked. */
POL_API void pol_mutex_unlock(pol_mutex *mutex);

/** A lock for many readers or one writer. A waiting writer blocks new readers. */
typedef struct pol_rwmutex {
    uint64_t pol_impl_state[4];
} pol_rwmutex;

/** Locks for writing. */
POL_API int pol_rwmutex_lock(pol_rwmutex *mutex);
/** Locks for writing unless `deadline` passes first. */
POL_API int pol_rwmutex_lock_until(pol_rwmutex *mutex, int64_t deadline);
/** Locks for writing if that needs no waiting, and says whether it did. */
POL_API bool pol_rwmutex_trylock(pol_rwmutex *mutex);
/** Gives up the write lock. Aborts if there is none. */
POL_API void pol_rwmutex_unlock(pol_rwmutex *mutex);
/** Locks for reading. Do not nest read locks: a writer that comes between them deadlocks. */
POL_API int pol_rwmutex_rlock(pol_rwmutex *mutex);
/** Locks for reading unless `deadline` passes first. */
POL_API int pol_rwmutex_rlock_until(pol_rwmutex *mutex, int64_t deadline);
/** Locks for reading if that needs no waiting, and says whether it did. */
POL_API bool pol_rwmutex_tryrlock(pol_rwmutex *mutex);
/** Gives up one read lock. Aborts if there is none. */
POL_API void pol_rwmutex_runlock(pol_rwmutex *mutex);

/** A condition variable. It has no spurious wake-ups. */
typedef struct pol_cond {
    uint64_t pol_impl_state[3];
} pol_cond;

/** Unlocks `mutex`, waits for a signal, and locks `mutex` again. */
POL_API int pol_cond_wait(pol_cond *cond, pol_mutex *mutex);
/** pol_cond_wait with a deadline. `mutex` is locked again in either case. */
POL_API int pol_cond_wait_until(pol_cond *cond, pol_mutex *mutex, int64_t deadline);
/** Wakes the goroutine that has waited longest, if any. */
POL_API void pol_cond_signal(pol_cond *cond);
/** Wakes every waiting goroutine. The condition may then be freed. */
POL_API void pol_cond_broadcast(pol_cond *cond);

/** A counter that goroutines can wait on to reach zero. */
typedef struct pol_waitgroup {
    uint64_t pol_impl_state[3];
} pol_waitgroup;

/** Adds `delta`, which may be negative. Aborts if the counter would be. */
POL_API void pol_waitgroup_add(pol_waitgroup *group, int64_t delta);
/** Subtracts one. */
POL_API void pol_waitgroup_done(pol_waitgroup *group);
/** Waits until the counter is zero. */
POL_API int pol_waitgroup_wait(pol_waitgroup *group);
/** Waits until the counter is zero or `deadline` passes. */
POL_API int pol_waitgroup_wait_until(pol_waitgroup *group, int64_t deadline);

/** A budget that goroutines take shares of: `pol_semaphore budget = {.capacity = 100};`. */
typedef struct pol_semaphore {
    uint64_t pol_impl_state[3];
    /** The most weight that can be taken at once, below 2^60. Set it before the first use. */
    int64_t capacity;
} pol_semaphore;

/**
 * Takes `weight`, once that much is free and all who came earlier have been served. Returns POL_OK;
 * or POL_ETIMEDOUT or POL_ECANCELED, with nothing taken, if it would have to wait; or POL_EINVAL if
 * `weight` is negative or above the capacity.
 */
POL_API int pol_semaphore_acquire(pol_semaphore *semaphore, int64_t weight, int64_t deadline);
/** Gives back `weight`, from any goroutine. Aborts if less than that is taken. */
POL_API void pol_semaphore_release(pol_semaphore *semaphore, int64_t weight);

/** Something to be done one time only. */
typedef struct pol_once {
    uint64_t pol_impl_state[3];
} pol_once;

/** The first call runs `fn(arg)`. No call returns before that has finished. */
POL_API void pol_once_do(pol_once *once, void (*fn)(void *), void *arg);

#ifdef __cplusplus
}
#endif

#endif
