/* Naming locks. It needs no run, so that main() can name those that are static. */
#include "polder/observe.h"
#include "sched/sync/synchronizer.h"

static int set_name(void *lock, const char *name)
{
    int number = lock ? pol__lock_name_number(name) : POL_EINVAL;
    if (number < 0)
        return number;
    pol__synchronizer_set_name(lock, (unsigned)number);
    return POL_OK;
}

int pol_mutex_set_name(pol_mutex *mutex, const char *name)
{
    return set_name(mutex, name);
}

int pol_rwmutex_set_name(pol_rwmutex *mutex, const char *name)
{
    return set_name(mutex, name);
}

int pol_cond_set_name(pol_cond *cond, const char *name)
{
    return set_name(cond, name);
}

int pol_waitgroup_set_name(pol_waitgroup *group, const char *name)
{
    return set_name(group, name);
}

int pol_semaphore_set_name(pol_semaphore *semaphore, const char *name)
{
    return set_name(semaphore, name);
}
