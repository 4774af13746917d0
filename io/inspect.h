/* Asking the kernel about a socket that may be another goroutine's. The system calls are made
 * directly, or ThreadSanitizer would take them for uses of the descriptor. */
#ifndef POL_IO_INSPECT_H
#define POL_IO_INSPECT_H

#include "io/address.h"

#include <sys/syscall.h>
#include <unistd.h>

/* At the level SOL_SOCKET. */
static inline bool inspect_option(int number, int option, void *value, socklen_t size)
{
    return syscall(SYS_getsockopt, number, SOL_SOCKET, option, value, &size) == 0;
}

/* 0 if it has no such option. */
static inline int inspect_int(int number, int option)
{
    int value = 0;
    return inspect_option(number, option, &value, sizeof value) ? value : 0;
}

/* `call` is SYS_getsockname or SYS_getpeername. The size is 0 if that fails. */
static inline pol_address inspect_address(long call, int number)
{
    pol_address address = {.size = sizeof address.storage};
    return syscall(call, number, address.storage, &address.size) == 0 ? address : (pol_address){0};
}

#endif
