/* What glibc has since 2.30 and older versions or musl lack. With those, the build includes this
 * header in every file. */
#if !defined(POL_PLATFORM_LIBC_H) && !defined(__ASSEMBLER__)
#define POL_PLATFORM_LIBC_H

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

static inline pid_t pol__gettid(void)
{
    return (pid_t)syscall(SYS_gettid);
}
#define gettid pol__gettid

static inline int pol__tgkill(pid_t process, pid_t thread, int number)
{
    return (int)syscall(SYS_tgkill, process, thread, number);
}
#define tgkill pol__tgkill

#ifndef TEMP_FAILURE_RETRY
#define TEMP_FAILURE_RETRY(call)                     \
    __extension__({                                  \
        long call_result;                            \
        do                                           \
            call_result = (long)(call);              \
        while (call_result == -1 && errno == EINTR); \
        call_result;                                 \
    })
#endif

#endif
