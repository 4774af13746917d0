/* The lock around the first use of a static variable in C++. It has a file of its own, which a C
 * program does not link. */
#include "wrap.h"

WRAP(int, __cxa_guard_acquire, void *guard)
{
    int must_construct = real___cxa_guard_acquire(guard);
    if (must_construct)
        pol_impl_foreign_lock(1);
    return must_construct;
}

WRAP(void, __cxa_guard_release, void *guard)
{
    pol_impl_foreign_lock(-1);
    real___cxa_guard_release(guard);
}

WRAP(void, __cxa_guard_abort, void *guard)
{
    pol_impl_foreign_lock(-1);
    real___cxa_guard_abort(guard);
}
