/* libc's locks. A goroutine that was switched out with one would block the only thread that runs,
 * or let another into a lock that is recursive. So the runtime is told while it has any. */
#include "wrap.h"

#include <pthread.h>
#include <stdio.h>
#include <threads.h>

/* Success is 0 for all of these. */
static int count(int result, int change)
{
    if (result == 0)
        pol_impl_foreign_lock(change);
    return result;
}

#define LOCK(name, change)                       \
    WRAP(int, name, void *lock)                  \
    {                                            \
        return count(real_##name(lock), change); \
    }
#define TIMED_LOCK(name)                          \
    WRAP(int, name, void *lock, const void *time) \
    {                                             \
        return count(real_##name(lock, time), 1); \
    }

/* clang-format off */
LOCK(pthread_mutex_lock, 1)
LOCK(pthread_mutex_trylock, 1)
TIMED_LOCK(pthread_mutex_timedlock)
LOCK(pthread_mutex_unlock, -1)
LOCK(pthread_rwlock_rdlock, 1)
LOCK(pthread_rwlock_wrlock, 1)
LOCK(pthread_rwlock_tryrdlock, 1)
LOCK(pthread_rwlock_trywrlock, 1)
LOCK(pthread_rwlock_unlock, -1)
LOCK(pthread_spin_lock, 1)
LOCK(pthread_spin_trylock, 1)
LOCK(pthread_spin_unlock, -1)
LOCK(mtx_lock, 1)
LOCK(mtx_trylock, 1)
LOCK(mtx_unlock, -1)
/* clang-format on */

WRAP(void, flockfile, FILE *file)
{
    real_flockfile(file);
    pol_impl_foreign_lock(1);
}

WRAP(void, funlockfile, FILE *file)
{
    pol_impl_foreign_lock(-1);
    real_funlockfile(file);
}

WRAP(int, pthread_once, pthread_once_t *once, void (*fn)(void))
{
    pol_impl_foreign_lock(1);
    int result = real_pthread_once(once, fn);
    pol_impl_foreign_lock(-1);
    return result;
}

WRAP(void, call_once, once_flag *once, void (*fn)(void))
{
    pol_impl_foreign_lock(1);
    real_call_once(once, fn);
    pol_impl_foreign_lock(-1);
}

WRAP(void *, pthread_getspecific, pthread_key_t key)
{
    pol_impl_uses_thread_storage();
    return real_pthread_getspecific(key);
}

WRAP(int, pthread_setspecific, pthread_key_t key, const void *value)
{
    pol_impl_uses_thread_storage();
    return real_pthread_setspecific(key, value);
}
