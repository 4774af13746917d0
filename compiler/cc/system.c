/* See system.h. */
#include "compiler/cc/system.h"

#include <fcntl.h>
#include <limits.h>
#include <polder/base.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

struct scrap {
    const char *path;
    struct scrap *next;
};

static const char *directory, *saved_stdin;
static struct scrap *volatile scraps;
static volatile pid_t child;

void die(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)fputs("polder cc: error: ", stderr);
    (void)vfprintf(stderr, format, arguments);
    (void)fputc('\n', stderr);
    va_end(arguments);
    exit(EXIT_FAILURE);
}

char *read_file(const char *path, size_t *size)
{
    struct stat status;
    FILE *file = stat(path, &status) == 0 && S_ISREG(status.st_mode) ? fopen(path, "rb") : NULL;
    if (!file)
        return NULL;
    char *bytes = allocate_zeroed((size_t)status.st_size + 1, 1);
    *size = fread(bytes, 1, (size_t)status.st_size, file);
    (void)fclose(file);
    return bytes;
}

void write_file(const char *path, const void *bytes, size_t size)
{
    FILE *file = fopen(path, "wb");
    if (!file || fwrite(bytes, 1, size, file) != size || fclose(file) != 0)
        die("cannot write %s: %s", path, strerror(errno));
}

static void remove_scraps(void)
{
    for (const struct scrap *scrap = scraps; scrap; scrap = scrap->next)
        (void)unlink(scrap->path);
    (void)rmdir(directory);
}

static void on_signal(int number)
{
    if (child > 0 && kill(child, number) == 0)
        (void)waitpid(child, NULL, 0);
    remove_scraps();
    (void)signal(number, SIG_DFL);
    (void)raise(number);
}

static void make_directory(void)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGPIPE};
    const char *parent = getenv("TMPDIR");
    parent = parent && *parent ? parent : "/tmp";
    directory = mkdtemp(lasting_text("%s/polder-cc.XXXXXX", parent));
    if (!directory)
        die("cannot make a directory in %s: %s", parent, strerror(errno));
    (void)atexit(remove_scraps);
    for (size_t i = 0; i < sizeof signals / sizeof *signals; i++) {
        if (signal(signals[i], on_signal) == SIG_IGN)
            (void)signal(signals[i], SIG_IGN);
    }
}

const char *temporary(const char *suffix)
{
    static unsigned count;
    if (!directory)
        make_directory();
    struct scrap *scrap = lasting(1, sizeof *scrap);
    *scrap = (struct scrap){lasting_text("%s/%u%s", directory, count++, suffix), scraps};
    scraps = scrap;
    return scrap->path;
}

void add_words(struct list *words, ...)
{
    va_list arguments;
    va_start(arguments, words);
    for (char *word; (word = va_arg(arguments, char *));)
        list_add(words, word);
    va_end(arguments);
}

struct list llvm_tool(const char *name)
{
    struct list words = {0};
    list_add(&words, lasting_text("%s/%s", LLVM_TOOLS, name));
    return words;
}

void save_stdin(void)
{
    saved_stdin = temporary(".stdin");
    FILE *file = fopen(saved_stdin, "wb");
    for (int byte; file && (byte = getchar()) != EOF;)
        (void)putc(byte, file);
    if (!file || ferror(file) || fclose(file) != 0)
        die("cannot write %s: %s", saved_stdin, strerror(errno));
}

void run(struct list *words)
{
    const char *program = words->items[0];
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    if (saved_stdin)
        posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, saved_stdin, O_RDONLY, 0);
    list_add(words, NULL);
    pid_t pid;
    int status = posix_spawn(&pid, program, &actions, NULL, (char *const *)words->items, environ);
    if (status)
        die("cannot run %s: %s", program, strerror(status));
    child = pid;
    while (waitpid(pid, &status, 0) < 0) {
        if (errno != EINTR)
            die("cannot wait for %s: %s", program, strerror(errno));
    }
    child = 0;
    if (WIFSIGNALED(status))
        die("%s was killed by signal %d", program, WTERMSIG(status));
    if (WEXITSTATUS(status))
        exit(WEXITSTATUS(status));
    posix_spawn_file_actions_destroy(&actions);
    list_free(words);
}

static const char *real_directory(const char *from, const char *relative)
{
    const char *path = lasting_text("%s/%s", from, relative), *real = realpath(path, NULL);
    if (!real)
        die("cannot find Polder's %s: %s", path, strerror(errno));
    return real;
}

/* An installation may have been moved, so all is found from where this program is. */
const struct installation *installation(void)
{
    static struct installation found;
    if (found.compiler)
        return &found;
    char *own = realpath("/proc/self/exe", NULL);
    if (!own)
        die("cannot find its own file: %s", strerror(errno));
    *strrchr(own, '/') = '\0';
    bool is_built = access(lasting_text("%s/polder-cc.p", own), F_OK) == 0;
    found.compiler = is_built ? real_directory(own, "..") : own;
    found.library = real_directory(found.compiler, "..");
    found.include = real_directory(found.library, is_built ? BUILD_TO_INCLUDE : LIBRARY_TO_INCLUDE);
    found.arena = lasting_text("%s/libarena.a", own);
    return &found;
}
