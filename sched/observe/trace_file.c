/* The file is complete JSON between runs. A later run of the process takes the ending off again
 * and goes on, so that no run overwrites another. For the same reason a process that finds the file
 * locked, as the child of a traced program does, writes to PATH.PID. */
#include "sched/observe/trace_file.h"

#include "platform/clock.h"
#include "platform/descriptors.h"
#include "platform/lock.h"
#include "platform/output.h"
#include "platform/print.h"
#include "polder/base.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* The first event spares all others the question of whether a comma is due. */
static const char opening[] =
    "{\"otherData\":{\"format\":\"polder-trace\",\"version\":" POL_IMPL_TEXT(TRACE_VERSION) //
    "},\"displayTimeUnit\":\"ns\",\"traceEvents\":[\n"
    "{\"ph\":\"M\",\"name\":\"process_sort_index\",\"pid\":1,\"tid\":0,\"ts\":0,"
    "\"args\":{\"sort_index\":0}}";
static const char ending[] = "\n]}\n";

static struct {
    struct futex_lock lock; /* protects `failed`, and keeps appends apart */
    int fd;
    bool failed; /* or closed */
    struct trace_run run;
    struct stat as_left; /* after the last run that ended well; else zero */
} file;

static int open_file(const char *path)
{
    return pol__above_standard(open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666));
}

/* A record lock, because a forked child does not inherit it. */
static int open_for_ourselves(const char *path)
{
    int fd = open_file(path);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0 || !S_ISREG(status.st_mode) ||
        fcntl(fd, F_SETLK, &(struct flock){.l_type = F_WRLCK}) == 0 ||
        (errno != EAGAIN && errno != EACCES))
        return fd;
    close(fd);
    char own[PATH_MAX + 16];
    (void)snprintf(own, sizeof own, "%.*s.%d", PATH_MAX, path, (int)getpid());
    pol__print("polder: POLDER_TRACE: another process is writing %s, so this one writes %s\n", path,
               own);
    return open_file(own);
}

static bool is_as_left(const struct stat *now)
{
    const struct stat *then = &file.as_left;
    return S_ISREG(then->st_mode) && now->st_dev == then->st_dev && now->st_ino == then->st_ino &&
           now->st_size == then->st_size;
}

static int begin_run(void)
{
    struct stat status;
    if (fstat(file.fd, &status) != 0)
        return -errno;
    if (is_as_left(&status)) {
        file.run.number++;
        return ftruncate(file.fd, status.st_size - (off_t)strlen(ending)) == 0 ? POL_OK : -errno;
    }
    file.run = (struct trace_run){.number = 1, .origin = real_now()};
    if (S_ISREG(status.st_mode) && ftruncate(file.fd, 0) != 0)
        return -errno;
    return pol__write_all(file.fd, opening, strlen(opening));
}

/* Then the setting is at fault, and not the machine. */
static bool is_bad_path(int result)
{
    return result == -ENOENT || result == -ENOTDIR || result == -EISDIR || result == -ENAMETOOLONG;
}

int pol__trace_file_open(const char *path, struct trace_run *run)
{
    char own[PATH_MAX + 16];
    const char *mark = strstr(path, "%p");
    if (mark) {
        (void)snprintf(own, sizeof own, "%.*s%d%s", (int)(mark - path), path, (int)getpid(),
                       mark + 2);
        path = own;
    }
    file.failed = false;
    file.fd = open_for_ourselves(path);
    int result = file.fd < 0 ? -errno : begin_run();
    file.as_left = (struct stat){0};
    file.run.began = real_now();
    *run = file.run;
    if (result == POL_OK)
        return POL_OK;
    pol__print("polder: POLDER_TRACE: cannot write %s: %s\n"
               "  fix: name a file in a directory that exists and that you may write to\n",
               path, pol_strerror(result));
    if (file.fd >= 0)
        close(file.fd);
    return is_bad_path(result) ? POL_EINVAL : result;
}

static void append_locked(const char *events, size_t size)
{
    int result = file.failed ? POL_OK : pol__write_all(file.fd, events, size);
    if (result != POL_OK) {
        file.failed = true;
        pol__print("polder: POLDER_TRACE: the trace ends here, and the program goes on: %s\n",
                   pol_strerror(result));
    }
}

void pol__trace_file_append(const char *events, size_t size)
{
    pol__lock(&file.lock);
    append_locked(events, size);
    pol__unlock(&file.lock);
}

void pol__trace_file_close(void)
{
    pol__lock(&file.lock);
    append_locked(ending, strlen(ending));
    if (!file.failed)
        (void)fstat(file.fd, &file.as_left);
    close(file.fd);
    file.failed = true;
    pol__unlock(&file.lock);
}
