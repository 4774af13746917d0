#include "tools/common/addr2line.h"

#include <fcntl.h>
#include <inttypes.h>
#include <spawn.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define FIXED_ARGUMENTS 3
#define OFFSET_SIZE 24
#define ROUTINE_NAME_SIZE 128

static FILE *start_addr2line(char **argv, pid_t *pid)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return NULL;
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, ends[1], STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&files, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    int error = posix_spawnp(pid, argv[0], &files, NULL, argv, environ);
    posix_spawn_file_actions_destroy(&files);
    close(ends[1]);
    FILE *answers = error ? NULL : fdopen(ends[0], "r");
    if (!answers)
        close(ends[0]);
    return answers;
}

static bool is_users(const char *function, const char *path)
{
    return !strchr(basename(path), '?') && strncmp(function, "pol_", 4) != 0 &&
           !strstr(path, "/polder/cpp/");
}

/* Each address is echoed, and followed by a function and a line for each level of inlining,
 * innermost first. */
static void read_answers(FILE *answers, size_t count, line_taker *take, void *context)
{
    char *function = NULL, *path = NULL;
    size_t function_size = 0, path_size = 0, echoed = 0;
    while (getline(&function, &function_size, answers) > 0) {
        if (strncmp(function, "0x", 2) == 0) {
            echoed++;
            continue;
        }
        if (getline(&path, &path_size, answers) <= 0)
            break;
        function[strcspn(function, "\n")] = '\0';
        path[strcspn(path, "\n")] = '\0';
        char *remark = strstr(path, " (discriminator");
        if (remark)
            *remark = '\0';
        if (echoed && echoed <= count)
            take(echoed - 1, function, path, context);
    }
    free(function);
    free(path);
}

void addr2line_levels(const char *file, const uint64_t *offsets, size_t count, line_taker *take,
                      void *context)
{
    char **argv = (char **)calloc(FIXED_ARGUMENTS + count + 1, sizeof *argv);
    char *texts = calloc(count + 1, OFFSET_SIZE);
    /* A word that starts with @ would name a file of options. */
    if (argv && texts && count && file[0] != '@') {
        argv[0] = "addr2line";
        argv[1] = "-aCfie";
        argv[2] = (char *)file;
        for (size_t i = 0; i < count; i++) {
            argv[FIXED_ARGUMENTS + i] = texts + i * OFFSET_SIZE;
            (void)snprintf(argv[FIXED_ARGUMENTS + i], OFFSET_SIZE, "0x%" PRIx64, offsets[i]);
        }
        pid_t pid;
        FILE *answers = start_addr2line(argv, &pid);
        if (answers) {
            read_answers(answers, count, take, context);
            (void)fclose(answers);
            waitpid(pid, NULL, 0);
        }
    }
    free(texts);
    free((void *)argv);
}

struct users_lines {
    line_taker *take;
    void *context;
    size_t next; /* the first offset that may still need its line */
};

/* The first level that is not one of Polder's inline functions is the user's. */
static void take_if_users(size_t index, const char *function, const char *path, void *context)
{
    struct users_lines *lines = context;
    /* addr2line misses some inlining, in C++ and in clang's code, and then calls a routine by the
     * entry that POL_ROUTINE made for it. The line is right even so. */
    char routine[ROUTINE_NAME_SIZE];
    if (strncmp(function, ROUTINE_ENTRY_PREFIX, strlen(ROUTINE_ENTRY_PREFIX)) == 0) {
        const char *name = function + strlen(ROUTINE_ENTRY_PREFIX);
        (void)snprintf(routine, sizeof routine, "%.*s", (int)strcspn(name, "("), name);
        function = routine;
    }
    if (index >= lines->next && is_users(function, path)) {
        lines->take(index, function, basename(path), lines->context);
        lines->next = index + 1;
    }
}

void addr2line(const char *file, const uint64_t *offsets, size_t count, line_taker *take,
               void *context)
{
    addr2line_levels(file, offsets, count, take_if_users, &(struct users_lines){take, context, 0});
}
