#include "tools/scale/files.h"

#include "tools/report/source.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define LARGEST_PIPED_INPUT ((off_t)1 << 30)
#define INPUT_PATIENCE_MS 1000

static bool cannot(const char *verb, const char *path)
{
    fprintf(stderr, "polder scale: cannot %s %s: %s\n", verb, path, strerror(errno));
    return false;
}

static bool can_write(const char *path, bool *created)
{
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
    *created = fd >= 0;
    if (*created)
        return close(fd) == 0;
    struct stat status;
    if (errno != EEXIST || stat(path, &status) != 0 || access(path, W_OK) != 0)
        return cannot("write", path);
    errno = EISDIR;
    return !S_ISDIR(status.st_mode) || cannot("write", path);
}

static bool is_apart(const char *output, const char *other)
{
    struct stat one, two;
    if (!other || stat(output, &one) != 0 || stat(other, &two) != 0 || !S_ISREG(one.st_mode) ||
        one.st_dev != two.st_dev || one.st_ino != two.st_ino)
        return true;
    fprintf(stderr,
            "polder scale: writing %s would overwrite %s\n  fix: choose another name with "
            "-o or --json\n",
            output, other);
    return false;
}

bool check_outputs(const struct scale_options *options)
{
    const char *paths[] = {options->page_path, options->json_path};
    bool created[2] = {false, false};
    bool good = can_write(paths[0], &created[0]) && can_write(paths[1], &created[1]) &&
                is_apart(paths[0], paths[1]);
    for (size_t i = 0; i < 2; i++) {
        good = good && is_apart(paths[i], options->input ? options->input : "/dev/stdin");
        for (char **word = options->command; good && *word; word++)
            good = is_apart(paths[i], *word);
        if (created[i])
            unlink(paths[i]);
    }
    return good;
}

bool write_output(const char *path, void (*writer)(FILE *, const struct findings *),
                  const struct findings *findings)
{
    FILE *out = fopen(path, "we");
    if (!out)
        return cannot("write", path);
    writer(out, findings);
    bool written = !ferror(out);
    return (fclose(out) == 0 && written) || cannot("write", path);
}

/* A pipe can be read only once, so it is kept in memory. */
static int keep_piped(int from, const char *name)
{
    int kept = memfd_create("polder-input", MFD_CLOEXEC);
    char bytes[1 << 16];
    off_t total = 0;
    for (ssize_t size; kept >= 0 && (size = read(from, bytes, sizeof bytes)) >= 0; total += size) {
        if (size == 0 && lseek(kept, 0, SEEK_SET) == 0)
            return kept;
        errno = EFBIG;
        if (total > LARGEST_PIPED_INPUT || write(kept, bytes, (size_t)size) != size)
            break;
    }
    cannot("keep for each run the contents of", name);
    if (kept >= 0)
        close(kept);
    return -1;
}

/* A pipe that stays silent was more likely inherited than meant, and may never end. */
static bool standard_input_is_meant(void)
{
    struct stat status;
    if (fstat(STDIN_FILENO, &status) != 0)
        return false;
    if (!S_ISFIFO(status.st_mode))
        return S_ISREG(status.st_mode);
    if (poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, INPUT_PATIENCE_MS) > 0)
        return true;
    fputs("polder scale: standard input is a silent pipe, so the runs get /dev/null; "
          "--input - waits for it\n",
          stderr);
    return false;
}

int open_input(const char *path)
{
    bool is_ours = path ? is_standard_stream(path) : standard_input_is_meant();
    const char *name = is_ours ? "standard input" : path ? path : "/dev/null";
    int opened = is_ours ? STDIN_FILENO : open(name, O_RDONLY | O_CLOEXEC);
    int fd = opened < 0 ? -1 : fcntl(opened, F_DUPFD_CLOEXEC, 3);
    if (opened > STDERR_FILENO)
        close(opened);
    struct stat status;
    if (fd < 0 || fstat(fd, &status) != 0) {
        cannot("read", name);
        return -1;
    }
    if (!S_ISDIR(status.st_mode) && lseek(fd, 0, SEEK_CUR) >= 0)
        return fd;
    int kept = keep_piped(fd, name);
    close(fd);
    return kept;
}

char *make_scratch_directory(void)
{
    char *name = format_text("%s/polder-scale-XXXXXX", temporary_directory());
    /* The program may change its working directory. */
    char *absolute = mkdtemp(name) ? realpath(name, NULL) : NULL;
    if (!absolute)
        cannot("make the directory", name);
    free(name);
    return absolute;
}

void consume_directory(const char *directory, void (*visit)(const char *path, void *context),
                       void *context)
{
    DIR *listing = opendir(directory);
    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        if (entry->d_name[0] == '.')
            continue;
        char *path = format_text("%s/%s", directory, entry->d_name);
        if (visit)
            visit(path, context);
        unlink(path);
        free(path);
    }
    if (listing)
        closedir(listing);
    rmdir(directory);
}
