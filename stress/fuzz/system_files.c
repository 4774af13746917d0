/* The readers of /proc and of control groups, with open() mocked. The input is a list of files with
 * NULs between them: each has the end of its path on the first line, and then its content.
 *
 * - errno is kept, and nothing outside the given directories is opened.
 * - A process is allowed no less memory for having more of its group's total.
 * - The fields of /proc/self/stat are found, whatever the command is called. */
#include "platform/cgroup.h"
#include "platform/limits.h"
#include "platform/process.h"
#include "stress/fuzz/fuzz.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define COMMAND_LENGTH 15

static const char *files, *files_end; /* NULL while libFuzzer opens its own */

/* Meson asks for 64-bit file offsets, so glibc gives open() this name. */
int __real_open64(const char *path, int flags, ...);
int __wrap_open64(const char *path, int flags, mode_t mode);

static int open_text(const char *text)
{
    int ends[2];
    CHECK(pipe2(ends, O_NONBLOCK) == 0 && write(ends[1], text, strlen(text)) >= 0);
    close(ends[1]);
    return ends[0];
}

int __wrap_open64(const char *path, int flags, mode_t mode)
{
    if (!files)
        return __real_open64(path, flags, mode);
    CHECK(strncmp(path, "/proc/", 6) == 0 || strncmp(path, "/sys/fs/cgroup/", 15) == 0);
    for (const char *file = files; file < files_end; file += strlen(file) + 1) {
        size_t length = strcspn(file, "\n");
        if (file[length] && length <= strlen(path) &&
            memcmp(path + strlen(path) - length, file, length) == 0)
            return open_text(file + length + 1);
    }
    errno = ENOENT;
    return -1;
}

static void check_any_files(void)
{
    struct cgroup_files groups = CGROUP_FILES_OF_SYSTEM;
    errno = EDOM;
    unsigned quota = pol__cgroup_cpus(groups), cpus = pol__usable_cpus();
    CHECK(cpus >= 1 && (!quota || cpus <= quota));
    CHECK(pol__cgroup_memory(groups, 0) <= pol__cgroup_memory(groups, 1 << 20));
    CHECK(errno == EDOM);
    CHECK(pol__mapping_limit() > 0);
    (void)pol__process_resident();
    (void)pol__process_threads();
    (void)pol__thread_is_blocked_at(1, &(uintptr_t){0}, &(uintptr_t){0});
}

static void check_command_name(const char *name, unsigned threads, char state)
{
    char stat[256];
    int length = snprintf(stat, sizeof stat,
                          "stat\n1 (%.*s) %c 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 %u 21",
                          COMMAND_LENGTH, name, state, threads);
    files = stat;
    files_end = stat + length;
    CHECK(pol__process_threads() == threads && pol__thread_is_asleep(1) == (state != 'R'));
    files = NULL;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = copy_as_text(data, size);
    files = text;
    files_end = text + size;
    check_any_files();
    check_command_name(text, (unsigned)size + 1, size % 2 ? 'R' : 'S');
    free(text);
    return 0;
}
