/* The group is killed before its leader is reaped, so the number that we signal cannot have passed
 * to another process, and nothing of one run takes CPU time from the next. */
#include "tools/scale/run.h"

#include "platform/clock.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#define DUMP_SECONDS 0.5 /* for a hung program to print its goroutines */
#define PIPE_BYTES (1 << 20)
#define TAIL_LINES 60

static int signals = -1;
static sigset_t mask_before;

bool runs_prepare(void)
{
    static const int endings[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGCHLD);
    (void)signal(SIGCHLD, SIG_DFL);
    for (size_t i = 0; i < sizeof endings / sizeof *endings; i++) {
        struct sigaction action;
        if (sigaction(endings[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaddset(&set, endings[i]);
    }
    signals = signalfd(-1, &set, SFD_CLOEXEC | SFD_NONBLOCK);
    /* A reader of the table that goes away must not cost the files. */
    sigaddset(&set, SIGPIPE);
    return signals >= 0 && sigprocmask(SIG_BLOCK, &set, &mask_before) == 0;
}

void runs_die_by(int signal_number)
{
    (void)fflush(NULL);
    (void)raise(signal_number);
    sigprocmask(SIG_SETMASK, &mask_before, NULL);
}

static double seconds_now(void)
{
    return (double)real_now() / 1e9;
}

/* If it cannot, it writes the error to `errors`. */
static _Noreturn void become_program(const struct run *run, int output, int errors)
{
    /* A shell has its background jobs ignore SIGQUIT, and we need the dump. */
    (void)signal(SIGQUIT, SIG_DFL);
    sigprocmask(SIG_SETMASK, &mask_before, NULL);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    /* A session of its own has no terminal, so a read of /dev/tty fails and does not stop it. */
    if (setsid() >= 0 && cpus_hold(run->cpus, run->cpu_count) &&
        dup2(run->input, STDIN_FILENO) >= 0 && dup2(output, STDOUT_FILENO) >= 0 &&
        dup2(output, STDERR_FILENO) >= 0 &&
        (!run->trace_path || setenv("POLDER_TRACE", run->trace_path, 1) == 0))
        execvp(run->command[0], run->command);
    int error = errno;
    _exit(write(errors, &error, sizeof error) < 0 ? 126 : 127);
}

/* Returns 0 once the program has been executed, or else the error. */
static int start(const struct run *run, int output, pid_t *pid)
{
    int errors[2];
    if (pipe2(errors, O_CLOEXEC) != 0)
        return errno;
    (void)lseek(run->input, run->input_start, SEEK_SET);
    *pid = fork();
    if (*pid == 0)
        become_program(run, output, errors[1]);
    int error = *pid < 0 ? errno : 0;
    close(errors[1]);
    if (*pid > 0 && read(errors[0], &error, sizeof error) > 0)
        waitpid(*pid, NULL, 0);
    close(errors[0]);
    return error;
}

/* Bounded, so that a program that prints without end still meets its deadline. False at the end. */
static bool read_output(struct run *run, int fd)
{
    for (size_t limit = run->printed + PIPE_BYTES; run->printed < limit;) {
        size_t offset = run->printed % OUTPUT_TAIL;
        ssize_t size = read(fd, run->tail + offset, OUTPUT_TAIL - offset);
        if (size <= 0)
            return size < 0;
        run->printed += (size_t)size;
    }
    return true;
}

static bool has_exited(pid_t pid)
{
    siginfo_t info = {0};
    return waitid(P_PID, (id_t)pid, &info, WEXITED | WNOHANG | WNOWAIT) != 0 || info.si_pid == pid;
}

/* The signal that asks us to end, or 0. */
static int interruption(void)
{
    struct signalfd_siginfo info;
    while (read(signals, &info, sizeof info) > 0)
        if (info.ssi_signo != SIGCHLD)
            return (int)info.ssi_signo;
    return 0;
}

static void await_end(struct run *run, pid_t pid, int output, double began)
{
    struct pollfd watched[] = {{.fd = signals, .events = POLLIN}, {.fd = output, .events = POLLIN}};
    double deadline = run->timeout > 0 ? run->timeout : INFINITY, next_tick = 1;
    for (;;) {
        if ((run->status = interruption())) {
            run->ending = RUN_INTERRUPTED;
            return;
        }
        bool exited = has_exited(pid);
        run->time = seconds_now() - began;
        if (exited || (run->time >= deadline && run->ending == RUN_HUNG))
            return;
        if (run->time >= deadline) {
            run->ending = RUN_HUNG;
            deadline = run->time + DUMP_SECONDS;
            kill(-pid, SIGQUIT);
        }
        if (run->time >= next_tick) {
            next_tick = floor(run->time) + 1;
            run->tick(run);
        }
        poll(watched, 2, (int)ceil((fmin(deadline, next_tick) - run->time) * 1000));
        if (watched[1].revents && !read_output(run, output))
            watched[1].fd = -1;
    }
}

static void reap(struct run *run, pid_t pid)
{
    kill(-pid, SIGKILL);
    int status = 0;
    struct rusage usage = {0};
    wait4(pid, &status, 0, &usage);
    run->cpu_time = (double)(usage.ru_utime.tv_sec + usage.ru_stime.tv_sec) +
                    (double)(usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;
    run->memory = (double)usage.ru_maxrss * 1024;
    if (run->ending == RUN_SUCCEEDED && status != 0) {
        run->ending = RUN_FAILED;
        run->status = status;
    }
}

void run_program(struct run *run)
{
    run->ending = RUN_NOT_STARTED;
    run->printed = 0;
    run->time = 0;
    run->tick(run);
    int output[2];
    if (pipe2(output, O_CLOEXEC) != 0) {
        run->status = errno;
        return;
    }
    fcntl(output[0], F_SETFL, O_NONBLOCK);
    fcntl(output[0], F_SETPIPE_SZ, PIPE_BYTES);
    pid_t pid = 0;
    double began = seconds_now();
    run->status = start(run, output[1], &pid);
    close(output[1]);
    if (run->status == 0 && pid > 0) {
        run->ending = RUN_SUCCEEDED;
        await_end(run, pid, output[0], began);
        reap(run, pid);
        read_output(run, output[0]);
    }
    close(output[0]);
}

void run_print_tail(FILE *out, const struct run *run)
{
    if (!run->printed)
        return;
    size_t from = run->printed;
    for (int lines = 0; from > 0 && run->printed - from < OUTPUT_TAIL; from--)
        if (run->tail[(from - 1) % OUTPUT_TAIL] == '\n' && ++lines > TAIL_LINES)
            break;
    fputs(from ? "The end of its output:\n" : "Its output:\n", out);
    for (; from < run->printed; from++)
        fputc(run->tail[from % OUTPUT_TAIL], out);
    if (run->tail[(run->printed - 1) % OUTPUT_TAIL] != '\n')
        fputc('\n', out);
}
