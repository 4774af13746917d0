/* What glibc has since 2.30 and older versions or musl lack. With those, the build includes this
 * header in every file. */
#if !defined(POL_PLATFORM_LIBC_H) && !defined(__ASSEMBLER__)
#define POL_PLATFORM_LIBC_H

#include <signal.h>
#include <sys/syscall.h>
#include <unistd.h>

#define gettid() ((pid_t)syscall(SYS_gettid))
#define tgkill(process, thread, number) ((int)syscall(SYS_tgkill, (process), (thread), (number)))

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
