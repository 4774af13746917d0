/* The calls that a signal would cut short whatever its flags, or make transfer less. A thread is
 * quiet in them (see mutator.h), so it gets no signal of ours. Most others the kernel restarts. */
#include "preload/interpose.h"
#include "preload/mutator.h"
#include "preload/process.h"
#include "preload/reporter.h"

#include <stdarg.h>
#include <sys/single_threaded.h>
#include <unistd.h>

/* Whatever is in the registers beyond a function's own arguments must not be kept as a root. */
#define QUIET_CALL_IF(condition, name, count)                                                     \
    DECLARE_NEXT(name);                                                                           \
    EXPORT any_function our_##name __asm__(#name);                                                \
    long our_##name(long first, long second, long third, long fourth, long fifth, long sixth)     \
    {                                                                                             \
        any_function *next = (any_function *)next_address(&next_##name);                          \
        if (!(condition) || __libc_single_threaded)                                               \
            return next(first, second, third, fourth, fifth, sixth);                              \
        return call_quietly(count > 0 ? first : 0, count > 1 ? second : 0, count > 2 ? third : 0, \
                            count > 3 ? fourth : 0, count > 4 ? fifth : 0, count > 5 ? sixth : 0, \
                            next);                                                                \
    }

#define QUIET_CALL(name, count) QUIET_CALL_IF(true, name, count)

QUIET_CALL(sleep, 1)
QUIET_CALL(usleep, 1)
QUIET_CALL(nanosleep, 2)
QUIET_CALL(clock_nanosleep, 4)
QUIET_CALL(thrd_sleep, 2)

QUIET_CALL(poll, 3)
QUIET_CALL(__poll_chk, 4)
QUIET_CALL(ppoll, 4)
QUIET_CALL(__ppoll_chk, 5)
QUIET_CALL(select, 5)
QUIET_CALL(pselect, 6)
QUIET_CALL(epoll_wait, 4)
QUIET_CALL(epoll_pwait, 5)
QUIET_CALL(epoll_pwait2, 5)

QUIET_CALL(pause, 0)
QUIET_CALL(sigsuspend, 1)
QUIET_CALL(__xpg_sigpause, 1)
QUIET_CALL(sigwait, 2)
QUIET_CALL(sigwaitinfo, 2)
QUIET_CALL(sigtimedwait, 3)

QUIET_CALL(sem_wait, 1)
QUIET_CALL(sem_timedwait, 2)
QUIET_CALL(sem_clockwait, 3)
QUIET_CALL(semop, 3)
QUIET_CALL(semtimedop, 4)
QUIET_CALL(msgrcv, 5)
QUIET_CALL(msgsnd, 4)

QUIET_CALL(read, 3)
QUIET_CALL(__read_chk, 4)
QUIET_CALL(readv, 3)
QUIET_CALL(write, 3)
QUIET_CALL(writev, 3)
QUIET_CALL(recv, 4)
QUIET_CALL(__recv_chk, 5)
QUIET_CALL(recvfrom, 6)
QUIET_CALL(recvmsg, 3)
QUIET_CALL(recvmmsg, 5)
QUIET_CALL(send, 4)
QUIET_CALL(sendto, 6)
QUIET_CALL(sendmsg, 3)
QUIET_CALL(sendmmsg, 4)
QUIET_CALL(sendfile, 4)
QUIET_CALL(sendfile64, 4)
QUIET_CALL(splice, 6)
QUIET_CALL(accept, 3)
QUIET_CALL(accept4, 4)
QUIET_CALL(connect, 3)
QUIET_CALL(getrandom, 3)
QUIET_CALL(preadv2, 5)
QUIET_CALL(preadv64v2, 5)
QUIET_CALL(pwritev2, 5)
QUIET_CALL(pwritev64v2, 5)
QUIET_CALL(vmsplice, 4)
QUIET_CALL(tee, 4)

_Noreturn void __chk_fail(void);
EXPORT long __recvfrom_chk(long fd, long buffer, size_t size, size_t room, long flags, long address,
                           long length);

/* It has one argument too many for the others' way. */
long __recvfrom_chk(long fd, long buffer, size_t size, size_t room, long flags, long address,
                    long length)
{
    if (size > room)
        __chk_fail();
    return our_recvfrom(fd, buffer, (long)size, flags, address, length);
}

/* A stop signal that was pending across an exec would kill the new program. A child of vfork() gets
 * none, and would leave its parent's thread quiet for good. */
static bool begin_exec(void)
{
    if (is_own_process())
        return true;
    reporter_before_exec();
    return false;
}

QUIET_CALL_IF(begin_exec(), execve, 3)
QUIET_CALL_IF(begin_exec(), execv, 2)
QUIET_CALL_IF(begin_exec(), execvp, 2)
QUIET_CALL_IF(begin_exec(), execvpe, 3)
QUIET_CALL_IF(begin_exec(), fexecve, 3)
QUIET_CALL_IF(begin_exec(), execveat, 5)

static int exec_list(any_function *exec, const char *file, const char *first, va_list rest,
                     bool has_environment)
{
    va_list again;
    va_copy(again, rest);
    size_t count = 1;
    for (const char *word = first; word; word = va_arg(again, const char *))
        count++;
    va_end(again);
    const char *words[count];
    words[0] = first;
    for (size_t i = 1; i < count; i++)
        words[i] = va_arg(rest, const char *);
    char **environment = has_environment ? va_arg(rest, char **) : environ;
    return (int)exec((long)file, (long)words, (long)environment, 0, 0, 0);
}

#define EXEC_LIST(name, exec, has_environment)                            \
    EXPORT int name(const char *file, const char *first, ...)             \
    {                                                                     \
        va_list rest;                                                     \
        va_start(rest, first);                                            \
        int result = exec_list(exec, file, first, rest, has_environment); \
        va_end(rest);                                                     \
        return result;                                                    \
    }

EXEC_LIST(execl, our_execve, false)
EXEC_LIST(execle, our_execve, true)
EXEC_LIST(execlp, our_execvpe, false)
