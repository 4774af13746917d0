/* A plain file is mapped. All else is first copied into a temporary file, so that a trace may be
 * larger than memory. zlib unpacks gzip on the way, and passes other bytes through. */
#include "tools/report/source.h"

#include "platform/output.h"
#include "tools/report/trace.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

/* Each of these returns false. */
static bool fail(const char *name, const char *reason)
{
    fprintf(stderr, "polder report: %s: %s\n", name, reason);
    return false;
}

static bool cannot_read(const char *name)
{
    fprintf(stderr, "polder report: %s: cannot read it: %s\n", name, strerror(errno));
    return false;
}

static bool cannot_copy(const char *name, int error)
{
    fprintf(stderr,
            "polder report: %s: cannot keep a copy in %s: %s\n"
            "  fix: set TMPDIR to a directory with room for the unpacked trace\n",
            name, temporary_directory(), strerror(error));
    return false;
}

static bool map_file(struct source *source, int fd, const char *name)
{
    struct stat status;
    if (fstat(fd, &status) != 0)
        return cannot_read(name);
    if (status.st_size == 0)
        return fail(name, source->truncated ? "the gzip data is cut short" : "the file is empty");
    source->size = (size_t)status.st_size;
    source->bytes = mmap(NULL, source->size, PROT_READ, MAP_PRIVATE, fd, 0);
    return source->bytes != MAP_FAILED || cannot_read(name);
}

static bool copy_out(struct source *source, gzFile input, int copy, const char *name)
{
    char bytes[1 << 16];
    for (int size; (size = gzread(input, bytes, sizeof bytes)) > 0;) {
        int result = pol__write_all(copy, bytes, (size_t)size);
        if (result < 0)
            return cannot_copy(name, -result);
    }
    int error;
    gzerror(input, &error);
    source->truncated = error == Z_BUF_ERROR;
    if (error == Z_OK || source->truncated)
        return true;
    if (error == Z_ERRNO)
        return cannot_read(name);
    return fail(name, error == Z_MEM_ERROR ? "out of memory" : "the gzip data is damaged");
}

/* Closes `fd`. */
static bool map_copy(struct source *source, int fd, const char *name)
{
    gzFile input = must(gzdopen(fd, "rb"));
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s/polder-report-XXXXXX", temporary_directory());
    int copy = mkstemp(path);
    bool good = copy >= 0 || cannot_copy(name, errno);
    if (good) {
        unlink(path);
        good = copy_out(source, input, copy, name) && map_file(source, copy, name);
        close(copy);
    }
    gzclose(input);
    return good;
}

static bool is_gzip(int fd)
{
    char start[2];
    return pread(fd, start, 2, 0) == 2 && memcmp(start, "\x1f\x8b", 2) == 0;
}

bool source_open(struct source *source, const char *path)
{
    *source = (struct source){0};
    const char *name = source_name(path);
    int fd = is_standard_stream(path) ? dup(STDIN_FILENO) : open(path, O_RDONLY);
    if (fd < 0)
        return cannot_read(name);
    struct stat status;
    bool good;
    if (fstat(fd, &status) != 0)
        good = cannot_read(name);
    else if (S_ISDIR(status.st_mode))
        good = fail(name, "this is a directory, not a trace");
    else if ((S_ISCHR(status.st_mode) || S_ISBLK(status.st_mode)) && !isatty(fd))
        good = fail(name, "this is a device, not a trace"); /* and it may have no end */
    else if (S_ISREG(status.st_mode) && lseek(fd, 0, SEEK_CUR) == 0 && !is_gzip(fd))
        good = map_file(source, fd, name);
    else
        return map_copy(source, fd, name);
    close(fd);
    return good;
}

void source_close(struct source *source)
{
    munmap((void *)source->bytes, source->size);
}
