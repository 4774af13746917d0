#include "platform/process.h"

#include "platform/sanitizer.h"
#include "polder/base.h"

#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* Leaves an empty string if the file cannot be read. */
static const char *read_text(const char *path, char *text, size_t size)
{
    int saved = errno;
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    ssize_t length = fd < 0 ? 0 : read(fd, text, size - 1);
    text[length < 0 ? 0 : length] = '\0';
    if (fd >= 0)
        close(fd);
    errno = saved;
    return text;
}

static const char *read_setting(const char *directory, const char *name, char *text, size_t size)
{
    char path[PATH_MAX + 32];
    (void)snprintf(path, sizeof path, "%s/%s", directory, name);
    return read_text(path, text, size);
}

/* Version 2 has "QUOTA PERIOD" in one file, and version 1 a file for each. */
static unsigned quota_in(const char *directory)
{
    char text[64];
    char *rest = NULL;
    long long quota = strtoll(read_setting(directory, "cpu.max", text, sizeof text), &rest, 10);
    long long period = strtoll(rest, NULL, 10);
    if (quota <= 0) {
        quota = strtoll(read_setting(directory, "cpu.cfs_quota_us", text, sizeof text), NULL, 10);
        period = strtoll(read_setting(directory, "cpu.cfs_period_us", text, sizeof text), NULL, 10);
    }
    if (quota <= 0 || period <= 0 || quota / period >= INT_MAX)
        return 0;
    return (unsigned)((quota - 1) / period + 1);
}

static unsigned tighter(unsigned one, unsigned other)
{
    return one == 0 || (other != 0 && other < one) ? other : one;
}

/* Every ancestor's quota applies. In a container only the top of the path may exist. */
static unsigned quota_along(const char *root, const char *controllers, const char *group)
{
    char directory[PATH_MAX];
    (void)snprintf(directory, sizeof directory, "%s/%s%s", root, controllers, group);
    size_t top = strlen(root) + 1 + strlen(controllers);
    unsigned cpus = 0;
    for (;;) {
        cpus = tighter(cpus, quota_in(directory));
        char *slash = strrchr(directory, '/');
        if (!slash || (size_t)(slash - directory) < top)
            return cpus;
        *slash = '\0';
    }
}

unsigned pol__cgroup_cpus(const char *membership, const char *root)
{
    int saved = errno;
    char text[4096];
    read_text(membership, text, sizeof text);
    unsigned cpus = 0;
    char *rest = text;
    for (char *line; (line = strsep(&rest, "\n"));) {
        strsep(&line, ":");
        const char *controllers = strsep(&line, ":");
        if (line && (!*controllers || strstr(controllers, "cpu")))
            cpus = tighter(cpus, quota_along(root, controllers, line));
    }
    errno = saved;
    return cpus;
}

unsigned pol__usable_cpus(void)
{
    int saved = errno;
    cpu_set_t allowed[8];
    long cpus = sched_getaffinity(0, sizeof allowed, allowed) == 0
                    ? CPU_COUNT_S(sizeof allowed, allowed)
                    : sysconf(_SC_NPROCESSORS_ONLN);
    errno = saved;
    return tighter(cpus < 1 ? 1 : (unsigned)cpus,
                   pol__cgroup_cpus("/proc/self/cgroup", "/sys/fs/cgroup"));
}

/* Fields count from 1. The second is the command in brackets, which may hold anything. */
static const char *stat_field(const char *text, int field)
{
    const char *space = strrchr(text, ')');
    for (int at = 2; space && at < field; at++)
        space = strchr(space + 1, ' ');
    return space ? space + 1 : "";
}

unsigned pol__process_threads(void)
{
    char text[512];
    long threads =
        strtol(stat_field(read_text("/proc/self/stat", text, sizeof text), 20), NULL, 10);
    /* Older versions of qemu-user leave that field zero, and have one thread of their own. The
     * directory has a link for each thread, and two more. */
    int saved = errno;
    struct stat directory;
    if (threads == 0 && *text && stat("/proc/self/task", &directory) == 0)
        threads = (long)directory.st_nlink - 2 - 1;
    errno = saved;
    return threads > WITH_TSAN ? (unsigned)(threads - WITH_TSAN) : 0;
}

size_t pol__mapping_limit(void)
{
    char text[32];
    size_t limit = strtoul(read_text("/proc/sys/vm/max_map_count", text, sizeof text), NULL, 10);
    return limit ? limit : SIZE_MAX;
}

bool pol__thread_is_asleep(pid_t thread)
{
    char path[64];
    char text[128];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/stat", (int)thread);
    return *stat_field(read_text(path, text, sizeof text), 3) != 'R';
}

/* The file says "running"; or the call's number, -1 for none, and last the two registers. */
bool pol__thread_is_blocked_at(pid_t thread, uintptr_t *sp, uintptr_t *pc)
{
    char path[64];
    char text[256];
    (void)snprintf(path, sizeof path, "/proc/self/task/%d/syscall", (int)thread);
    if (!*read_text(path, text, sizeof text))
        return pol__thread_is_asleep(thread);
    if (text[0] < '0' || text[0] > '9')
        return false;
    for (char *rest = text; (rest = strchr(rest, ' '));) {
        *sp = *pc;
        *pc = strtoul(rest + 1, &rest, 16);
    }
    return true;
}
