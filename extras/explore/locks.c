/* libc's locks. A goroutine that was switched out with one would block the only thread that runs,
 * or let another into a lock that is recursive. So the runtime is told while it has any. */
#include <polder/explore.h>

#include <pthread.h>
#include <stdio.h>
#include <threads.h>

/* Without symbol versions, the linker also wraps what shared libraries call, and then refuses a
 * wrapper that is hidden. Those libraries still reach the real function. */
#ifdef __GLIBC__
#define WRAPPER_VISIBILITY __attribute__((visibility("hidden")))
#else
#define WRAPPER_VISIBILITY __attribute__((visibility("protected")))
#endif

/* The linker's --wrap sends calls to us. These begin the definition of a wrapper, in which
 * real_NAME is the function itself. The second is for one that a C program does
 * not have. */
#define WRAPPER(linkage, result, name, ...)                                          \
    linkage result real_##name(__VA_ARGS__) __asm__("__real_" #name);                \
    WRAPPER_VISIBILITY result pol_wrap_##name(__VA_ARGS__) __asm__("__wrap_" #name); \
    result pol_wrap_##name(__VA_ARGS__)
#define WRAP(...) WRAPPER(extern, __VA_ARGS__)
#define WRAP_IF_THERE(...) WRAPPER(__attribute__((weak)), __VA_ARGS__)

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

#define CLOCK_LOCK(name)                                           \
    WRAP(int, name, void *lock, clockid_t clock, const void *time) \
    {                                                              \
        return count(real_##name(lock, clock, time), 1);           \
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
TIMED_LOCK(pthread_rwlock_timedrdlock)
TIMED_LOCK(pthread_rwlock_timedwrlock)
LOCK(pthread_rwlock_unlock, -1)
LOCK(pthread_spin_lock, 1)
LOCK(pthread_spin_trylock, 1)
LOCK(pthread_spin_unlock, -1)
LOCK(mtx_lock, 1)
LOCK(mtx_trylock, 1)
TIMED_LOCK(mtx_timedlock)
LOCK(mtx_unlock, -1)
#ifdef HAS_CLOCK_LOCKS
CLOCK_LOCK(pthread_mutex_clocklock)
CLOCK_LOCK(pthread_rwlock_clockrdlock)
CLOCK_LOCK(pthread_rwlock_clockwrlock)
#endif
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

/* Also when an exception comes out of the function. */
static void end_once(const int *unused)
{
    (void)unused;
    pol_impl_foreign_lock(-1);
}

WRAP(int, pthread_once, pthread_once_t *once, void (*fn)(void))
{
    pol_impl_foreign_lock(1);
    __attribute__((cleanup(end_once))) int result = 0;
    result = real_pthread_once(once, fn);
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

/* The lock around the first use of a static variable in C++. */
WRAP_IF_THERE(int, __cxa_guard_acquire, void *guard)
{
    int must_construct = real___cxa_guard_acquire(guard);
    if (must_construct)
        pol_impl_foreign_lock(1);
    return must_construct;
}

WRAP_IF_THERE(void, __cxa_guard_release, void *guard)
{
    pol_impl_foreign_lock(-1);
    real___cxa_guard_release(guard);
}
