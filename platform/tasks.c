#include "platform/tasks.h"

#include "platform/descriptors.h"
#include "platform/process.h"
#include "polder/base.h"

#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define FLAGS_FIELD 9
#define KERNEL_FLAG_EXITING 4
#define FUTEX_TIMEOUT_ARGUMENT 4
#define SIGWAIT_TIMEOUT_ARGUMENT 3

size_t pol__count_tasks(bool (*test)(pid_t thread))
{
    int saved = errno;
    int fd = pol__above_standard(open("/proc/self/task", O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    size_t count = 0;
    _Alignas(struct dirent) char entries[1024];
    for (long size; fd >= 0 && (size = syscall(SYS_getdents64, fd, entries, sizeof entries)) > 0;) {
        for (long at = 0; at < size;) {
            unsigned short length;
            memcpy(&length, entries + at + offsetof(struct dirent, d_reclen), sizeof length);
            long thread = strtol(entries + at + offsetof(struct dirent, d_name), NULL, 10);
            count += thread > 0 && test((pid_t)thread);
            at += length;
        }
    }
    if (fd >= 0)
        close(fd);
    errno = saved;
    return count;
}

static const char *read_task_file(pid_t thread, const char *name, char *text, size_t size)
{
    char path[64];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/%s", (int)thread, name);
    return pol__read_text(path, text, size);
}

bool pol__task_is_dormant(pid_t thread)
{
    char text[512], *rest = NULL;
    /* The file has the number of the call, and then its arguments. */
    long call = strtol(read_task_file(thread, "syscall", text, sizeof text), &rest, 10);
#ifdef SYS_pause
    call = call == SYS_pause ? SYS_rt_sigsuspend : call;
#endif
    if (call == SYS_rt_sigsuspend)
        return true;
    if (call == SYS_futex || call == SYS_rt_sigtimedwait) {
        unsigned long argument = 0;
        for (int i = call == SYS_futex ? FUTEX_TIMEOUT_ARGUMENT : SIGWAIT_TIMEOUT_ARGUMENT; i > 0;
             i--)
            argument = strtoul(rest, &rest, 16);
        return argument == 0;
    }
    const char *flags =
        pol__stat_field(read_task_file(thread, "stat", text, sizeof text), FLAGS_FIELD);
    return !*flags || strtoul(flags, NULL, 10) & KERNEL_FLAG_EXITING;
}

/* Says yes where the kernel does not list children. */
static bool has_live_child(pid_t thread)
{
    char path[64], children[1024];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/children", (int)thread);
    if (!*pol__read_text(path, children, sizeof children))
        return thread == getpid() && access(path, R_OK) != 0;
    long child;
    for (char *rest = children; (child = strtol(rest, &rest, 10)) > 0;) {
        siginfo_t ended = {0};
        if (waitid(P_PID, (id_t)child, &ended, WEXITED | WNOHANG | WNOWAIT) == 0 && !ended.si_pid)
            return true;
    }
    return strlen(children) == sizeof children - 1;
}

/* waitid() alone cannot see past a child that has ended and has not been waited for. */
bool pol__has_live_children(void)
{
    int saved = errno;
    siginfo_t ended = {0};
    bool has_any = waitid(P_ALL, 0, &ended, WEXITED | WNOHANG | WNOWAIT) == 0 &&
                   (!ended.si_pid || pol__count_tasks(has_live_child) > 0);
    errno = saved;
    return has_any;
}
