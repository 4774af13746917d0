#include "platform/process.h"

#include "platform/cgroup.h"
#include "platform/compiler.h"
#include "platform/descriptors.h"
#include "platform/fault.h"
#include "platform/sanitizer.h"
#include "polder/base.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>
#ifdef __GLIBC__
#include <gnu/libc-version.h>
#endif

const char *pol__read_text(const char *path, char *text, size_t size)
{
    int saved = errno;
    int fd = pol__above_standard(open(path, O_RDONLY | O_CLOEXEC));
    ssize_t length = fd < 0 ? 0 : read(fd, text, size - 1);
    text[length < 0 ? 0 : length] = '\0';
    if (fd >= 0)
        close(fd);
    errno = saved;
    return text;
}

unsigned pol__usable_cpus(void)
{
    int saved = errno;
    cpu_set_t allowed[8];
    long cpus = sched_getaffinity(0, sizeof allowed, allowed) == 0
                    ? CPU_COUNT_S(sizeof allowed, allowed)
                    : sysconf(_SC_NPROCESSORS_ONLN);
    errno = saved;
    unsigned quota = pol__cgroup_cpus((struct cgroup_files)CGROUP_FILES_OF_SYSTEM);
    return cpus < 1 ? 1 : quota && quota < cpus ? quota : (unsigned)cpus;
}

/* The file counts pages: all that are mapped, the resident ones, and those of them that are shared
 * or belong to files. */
size_t pol__process_resident(void)
{
    char text[128], *rest = NULL;
    (void)strtoul(pol__read_text("/proc/self/statm", text, sizeof text), &rest, 10);
    size_t resident = strtoul(rest, &rest, 10), shared = strtoul(rest, NULL, 10);
    return resident > shared ? (resident - shared) * (size_t)getpagesize() : 0;
}

const char *pol__stat_field(const char *text, int field)
{
    /* The second field is the command in brackets, which may hold anything. */
    const char *space = strrchr(text, ')');
    for (int at = 2; space && at < field; at++)
        space = strchr(space + 1, ' ');
    return space ? space + 1 : "";
}

unsigned pol__process_threads(void)
{
    char text[512];
    long threads =
        strtol(pol__stat_field(pol__read_text("/proc/self/stat", text, sizeof text), 20), NULL, 10);
    /* Older versions of qemu-user leave that field zero, and have one thread of their own. The
     * directory has a link for each thread, and two more. */
    int saved = errno;
    struct stat directory;
    if (threads == 0 && *text && stat("/proc/self/task", &directory) == 0)
        threads = (long)directory.st_nlink - 2 - 1;
    errno = saved;
    return threads > WITH_TSAN ? (unsigned)(threads - WITH_TSAN) : 0;
}

unsigned pol__hidden_threads(void)
{
    char text[512];
    pol__read_text("/proc/self/stat", text, sizeof text);
    return WITH_TSAN + (*text && strtol(pol__stat_field(text, 20), NULL, 10) == 0);
}

/* Of the main thread's stack, musl reports only the part that has been used so far. The kernel
 * puts random bytes just above that part, and the program's path and a null word at the very top.
 */
static char *lowest_reach(char *low, size_t size)
{
#ifndef __GLIBC__
    const size_t page = (size_t)getpagesize(), most = (size_t)1 << 30;
    const char *path = (const char *)getauxval(AT_EXECFN);
    struct rlimit limit;
    if (getauxval(AT_RANDOM) - (uintptr_t)low >= size + page || !path ||
        getrlimit(RLIMIT_STACK, &limit) != 0)
        return low;
    uintptr_t top = round_up((uintptr_t)path + strlen(path) + 1 + sizeof(void *), page);
    uintptr_t reach = round_up(top - (limit.rlim_cur < most ? limit.rlim_cur : most), page);
    if (reach < (uintptr_t)low)
        return (char *)reach;
#endif
    (void)size;
    return low;
}

bool pol__thread_stack(char **low, char **high)
{
    pthread_attr_t attributes;
    void *start = NULL;
    size_t size = 0;
    int saved = errno;
    bool known = pthread_getattr_np(pthread_self(), &attributes) == 0;
    if (known) {
        pthread_attr_getstack(&attributes, &start, &size);
        pthread_attr_destroy(&attributes);
        *high = (char *)start + size;
        *low = lowest_reach(start, size);
    }
    errno = saved;
    return known;
}

/* Older versions of glibc do, and 2.34 is known not to. */
bool pol__thread_exit_clears_stack(void)
{
#ifdef __GLIBC__
    return strverscmp(gnu_get_libc_version(), "2.34") < 0 || pol__fault(FAULT_NEW_LIBC);
#else
    return false;
#endif
}

bool pol__thread_is_asleep(pid_t thread)
{
    char path[64];
    char text[128];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/stat", (int)thread);
    return *pol__stat_field(pol__read_text(path, text, sizeof text), 3) != 'R';
}

/* The file says "running"; or the call's number, -1 for none, and last the two registers. */
bool pol__thread_is_blocked_at(pid_t thread, uintptr_t *sp, uintptr_t *pc)
{
    char path[64];
    char text[256];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/syscall", (int)thread);
    if (!*pol__read_text(path, text, sizeof text))
        return pol__thread_is_asleep(thread);
    if (text[0] < '0' || text[0] > '9')
        return false;
    for (char *rest = text; (rest = strchr(rest, ' '));) {
        *sp = *pc;
        *pc = strtoul(rest + 1, &rest, 16);
    }
    return true;
}
