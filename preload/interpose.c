#include "preload/interpose.h"

#include "polder/base.h"

#include <dlfcn.h>

extern INTERNAL struct next_function __start_polder_next[], __stop_polder_next[];

void *next_look_up(struct next_function *next)
{
    int saved = errno;
    void *address = dlsym(RTLD_NEXT, next->name);
    atomic_store(&next->address, address);
    errno = saved;
    return address;
}

void next_look_up_all(void)
{
    for (struct next_function *next = __start_polder_next; next < __stop_polder_next; next++)
        next_address(next);
}
