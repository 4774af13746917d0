#include "platform/limits.h"

#include "platform/clock.h"
#include "platform/descriptors.h"
#include "platform/print.h"
#include "platform/process.h"
#include "polder/base.h"

#include <fcntl.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define DEFAULT_MAPPING_LIMIT 65530
#define FEW_MAPPINGS 16

enum limit {
    LIMIT_NONE,
    LIMIT_MAPPINGS,
    LIMIT_ADDRESS_SPACE,
    LIMIT_DATA,
    LIMIT_LOCKED,
    LIMIT_COMMIT,
    LIMIT_TASKS,
    LIMIT_KINDS
};

static const struct {
    const char *cause, *fix;
} texts[LIMIT_KINDS] = {
    [LIMIT_MAPPINGS] = {"the process has as many memory mappings as it may",
                        "raise vm.max_map_count"},
    [LIMIT_ADDRESS_SPACE] = {"the process has reached its limit on address space",
                             "raise ulimit -v (RLIMIT_AS), or set a smaller .stack_size"},
    [LIMIT_DATA] = {"the process has reached its limit on data",
                    "raise ulimit -d (RLIMIT_DATA), or set a smaller .stack_size"},
    [LIMIT_LOCKED] = {"the process has reached its limit on locked memory",
                      "raise ulimit -l (RLIMIT_MEMLOCK), or set a smaller .stack_size"},
    [LIMIT_COMMIT] = {"the system does not overcommit, and has no more memory to promise",
                      "change vm.overcommit_memory from 2, or set a smaller .stack_size"},
    [LIMIT_TASKS] = {"the system allows no more threads, so work waits for one to come free",
                     "raise ulimit -u (RLIMIT_NPROC), the cgroup's pids.max or kernel.threads-max"},
};

static size_t number_in(const char *path)
{
    char text[32];
    int saved = errno;
    size_t number = strtoul(pol__read_text(path, text, sizeof text), NULL, 10);
    errno = saved;
    return number;
}

size_t pol__mapping_limit(void)
{
    size_t limit = number_in("/proc/sys/vm/max_map_count");
    return limit ? limit : DEFAULT_MAPPING_LIMIT;
}

size_t pol__mapping_count(void)
{
    int saved = errno;
    int fd = pol__above_standard(open("/proc/self/maps", O_RDONLY | O_CLOEXEC));
    size_t lines = 0;
    char text[2048];
    for (ssize_t length; fd >= 0 && (length = read(fd, text, sizeof text)) > 0;) {
        for (ssize_t i = 0; i < length; i++)
            lines += text[i] == '\n';
    }
    if (fd >= 0)
        close(fd);
    errno = saved;
    return lines;
}

/* A field of /proc/self/status, in bytes. */
static size_t usage(const char *status, const char *field)
{
    const char *found = strstr(status, field);
    return found ? strtoul(found + strlen(field), NULL, 10) << 10 : 0;
}

static bool exceeds(int resource, size_t used, size_t more)
{
    struct rlimit limit;
    return getrlimit(resource, &limit) == 0 && limit.rlim_cur != RLIM_INFINITY &&
           used + more > limit.rlim_cur;
}

static enum limit find_memory_limit(size_t size)
{
    char status[2048];
    pol__read_text("/proc/self/status", status, sizeof status);
    if (exceeds(RLIMIT_AS, usage(status, "VmSize:"), size))
        return LIMIT_ADDRESS_SPACE;
    if (exceeds(RLIMIT_DATA, usage(status, "VmData:"), size))
        return LIMIT_DATA;
    if (pol__mapping_count() + FEW_MAPPINGS >= pol__mapping_limit())
        return LIMIT_MAPPINGS;
    size_t locked = usage(status, "VmLck:");
    if (locked && exceeds(RLIMIT_MEMLOCK, locked, size))
        return LIMIT_LOCKED;
    return number_in("/proc/sys/vm/overcommit_memory") == 2 ? LIMIT_COMMIT : LIMIT_NONE;
}

/* Looking is slow, and a program may try again and again. */
static void name_limit(const char *what, size_t size, enum limit otherwise)
{
    static _Atomic int64_t next_look;
    static _Atomic bool named[LIMIT_KINDS];
    int64_t now = real_now(), allowed = atomic_load(&next_look);
    if (now < allowed || !atomic_compare_exchange_strong(&next_look, &allowed, now + POL_SEC))
        return;
    int saved = errno;
    enum limit limit = find_memory_limit(size);
    limit = limit == LIMIT_NONE ? otherwise : limit;
    if (limit != LIMIT_NONE && !atomic_exchange(&named[limit], true))
        pol__print("polder: cannot %s: %s\n  fix: %s\n", what, texts[limit].cause,
                   texts[limit].fix);
    errno = saved;
}

void pol__name_memory_limit(size_t size)
{
    name_limit("make a stack", size, LIMIT_NONE);
}

void pol__name_thread_limit(int error, size_t stack_size)
{
    name_limit("start a thread", stack_size, error == EAGAIN ? LIMIT_TASKS : LIMIT_NONE);
}
