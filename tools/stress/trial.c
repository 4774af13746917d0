/* The process of one trial. Its group is killed before its leader is reaped, so the number that we
 * signal cannot have passed to another process, and nothing that it started outlives it. */
#include "tools/stress/stress.h"

#include "platform/clock.h"

#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

/* For a hung program to print its goroutines. */
#define DUMP_TIME (500 * POL_MSEC)

bool trial_create(struct trial *trial)
{
    *trial = (struct trial){.pipe_fd = -1, .log = MAP_FAILED};
    trial->output = malloc(OUTPUT_KEPT);
    trial->log_fd = memfd_create("polder-steps", MFD_CLOEXEC);
    if (trial->output && trial->log_fd >= 0 && ftruncate(trial->log_fd, sizeof *trial->log) == 0)
        trial->log =
            mmap(NULL, sizeof *trial->log, PROT_READ | PROT_WRITE, MAP_SHARED, trial->log_fd, 0);
    if (trial->log != MAP_FAILED)
        return true;
    perror("polder stress: cannot set up a job");
    free(trial->output);
    return false;
}

void trial_destroy(struct trial *trial)
{
    trial_kill(trial);
    munmap(trial->log, sizeof *trial->log);
    close(trial->log_fd);
    free(trial->output);
}

static int set_number(const char *variable, uint64_t number)
{
    char text[24];
    snprintf(text, sizeof text, "%" PRIu64, number);
    return setenv(variable, text, 1);
}

/* Returns 0 or an error number. */
static int spawn(struct trial *trial, const struct stress_options *options, int output_fd)
{
    if ((!options->unseeded && set_number("POLDER_SEED", trial->seed) != 0) ||
        set_number(STEP_LOG_VARIABLE, (uint64_t)trial->log_fd) != 0)
        return errno;
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_addopen(&files, STDIN_FILENO,
                                     options->input ? options->input : "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_adddup2(&files, output_fd, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&files, output_fd, STDERR_FILENO);
    /* Onto itself: that clears close-on-exec. */
    posix_spawn_file_actions_adddup2(&files, trial->log_fd, trial->log_fd);

    /* A shell has its background jobs ignore SIGQUIT, and we need the dump. */
    sigset_t none, quit;
    sigemptyset(&none);
    sigemptyset(&quit);
    sigaddset(&quit, SIGQUIT);
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setsigdefault(&attributes, &quit);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETPGROUP | POSIX_SPAWN_SETSIGMASK |
                                              POSIX_SPAWN_SETSIGDEF);
    int error = posix_spawnp(&trial->pid, options->command[0], &files, &attributes,
                             options->command, environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&files);
    return error;
}

bool trial_start(struct trial *trial, const struct stress_options *options, struct trial_plan plan)
{
    struct step_log *log = trial->log;
    memset(log, 0, offsetof(struct step_log, modules));
    log->magic = STEP_LOG_MAGIC;
    log->detail_from = plan.detail_from;
    log->time_limit = options->timeout;
    log->records = plan.records;
    log->given.run = log->taken.run = log->taken.length = 0;
    if (plan.schedule)
        pol__schedule_copy(&log->given, plan.schedule);
    trial->seed = plan.seed;
    trial->hung = false;
    trial->output_size = 0;
    trial->began = real_now();
    trial->deadline = time_after(trial->began, plan.timeout ? plan.timeout : options->timeout);

    int ends[2];
    int error = pipe2(ends, O_CLOEXEC) == 0 ? 0 : errno;
    if (!error) {
        fcntl(ends[0], F_SETFL, O_NONBLOCK);
        error = spawn(trial, options, ends[1]);
        close(ends[1]);
        if (!error) {
            trial->pipe_fd = ends[0];
            return true;
        }
        close(ends[0]);
    }
    trial->pid = 0;
    fprintf(stderr, "polder stress: cannot run %s: %s\n", options->command[0], strerror(error));
    return false;
}

static void close_pipe(struct trial *trial)
{
    if (trial->pipe_fd >= 0)
        close(trial->pipe_fd);
    trial->pipe_fd = -1;
}

/* Bounded, so that a program that prints without end still meets its deadline. */
static void read_output(struct trial *trial)
{
    uint64_t limit = trial->output_size + OUTPUT_KEPT;
    while (trial->pipe_fd >= 0 && trial->output_size < limit) {
        size_t offset = trial->output_size % OUTPUT_KEPT;
        ssize_t size = read(trial->pipe_fd, trial->output + offset, OUTPUT_KEPT - offset);
        if (size < 0)
            return;
        if (size == 0)
            close_pipe(trial);
        trial->output_size += (uint64_t)size;
    }
}

void trial_kill(struct trial *trial)
{
    if (!trial->pid)
        return;
    kill(-trial->pid, SIGKILL);
    kill(trial->pid, SIGKILL); /* it may have left its group */
    waitpid(trial->pid, &trial->status, 0);
    trial->pid = 0;
    read_output(trial);
    close_pipe(trial);
}

static bool has_exited(pid_t pid)
{
    siginfo_t info = {0};
    return waitid(P_PID, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT) != 0 || info.si_pid == pid;
}

/* The program could write anything there. */
static void terminate_texts(struct step_log *log)
{
    log->cause[sizeof log->cause - 1] = log->outside[sizeof log->outside - 1] = '\0';
    for (uint32_t i = 0; i < log->module_count && i < STEP_LOG_MODULES; i++)
        log->modules[i].path[sizeof log->modules[i].path - 1] = '\0';
}

bool trial_service(struct trial *trial)
{
    read_output(trial);
    bool exited = has_exited(trial->pid);
    if (!exited && real_now() < trial->deadline)
        return false;
    if (exited || trial->hung) {
        trial_kill(trial);
        trial->duration = real_now() - trial->began;
        terminate_texts(trial->log);
        return true;
    }
    trial->hung = true;
    atomic_store(&trial->log->is_sealed, true);
    trial->deadline = real_now() + DUMP_TIME;
    kill(-trial->pid, SIGQUIT);
    return false;
}

bool trial_failed(const struct trial *trial)
{
    return trial->hung || trial->status != 0 || trial->log->failure != 0;
}

char *trial_output(const struct trial *trial, size_t *size)
{
    size_t end = trial->output_size % OUTPUT_KEPT;
    size_t older = trial->output_size >= OUTPUT_KEPT ? OUTPUT_KEPT - end : 0;
    char *output = malloc((*size = older + end) + 1);
    if (output) {
        memcpy(output, trial->output + end, older);
        memcpy(output + older, trial->output, end);
        output[*size] = '\0';
    }
    return output;
}

/* A remark goes on in the lines that are indented. */
char *trial_remarks(const struct trial *trial)
{
    size_t size, kept = 0;
    char *output = trial->output_size ? trial_output(trial, &size) : NULL;
    bool is_remark = false;
    for (char *line = output, *end;
         output && (end = memchr(line, '\n', size - (size_t)(line - output))); line = end + 1) {
        is_remark = strncmp(line, "polder: note: ", 14) == 0 ||
                    strncmp(line, "polder: warning: ", 17) == 0 ||
                    (is_remark && strncmp(line, "  ", 2) == 0);
        if (is_remark) {
            memmove(output + kept, line, (size_t)(end + 1 - line));
            kept += (size_t)(end + 1 - line);
        }
    }
    if (!kept) {
        free(output);
        return NULL;
    }
    output[kept] = '\0';
    return output;
}
