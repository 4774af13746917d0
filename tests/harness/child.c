/* Runs a function in a child process and captures how it ended. The child leads a process group,
 * so whatever it starts ends with it. */
#include "tests/harness/harness.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

static _Noreturn void be_child(void (*fn)(void *), void *arg, int output)
{
    setpgid(0, 0);
    prctl(PR_SET_PDEATHSIG, (unsigned long)SIGKILL, 0UL, 0UL, 0UL);
    dup2(output, STDOUT_FILENO);
    dup2(output, STDERR_FILENO);
    close(output);

    struct rlimit core;
    getrlimit(RLIMIT_CORE, &core);
    core.rlim_cur = 0;
    setrlimit(RLIMIT_CORE, &core);

    fn(arg);
    exit(0);
}

/* The caller has blocked SIGCHLD, so one that comes before the wait is not lost. */
static bool reap_in_time(pid_t child, int *status, const sigset_t *sigchld, int seconds)
{
    while (waitpid(child, status, WNOHANG) != child) {
        struct timespec limit = {.tv_sec = seconds};
        if (sigtimedwait(sigchld, NULL, &limit) < 0 && errno == EAGAIN)
            return false;
    }
    return true;
}

static char *read_whole(FILE *file)
{
    off_t size = lseek(fileno(file), 0, SEEK_END);
    assert_true(size >= 0);
    char *text = calloc((size_t)size + 1, 1);
    assert_non_null(text);
    assert_int_equal(pread(fileno(file), text, (size_t)size, 0), size);
    return text;
}

/* Valgrind does not write to a child's standard error. Returns its log, at the end, or NULL. */
static FILE *open_tool_log(void)
{
    const char *path = getenv("TEST_TOOL_LOG");
    FILE *log = path ? fopen(path, "re") : NULL;
    assert_true(!path || (log && lseek(fileno(log), 0, SEEK_END) >= 0));
    return log;
}

static void append_tool_log(FILE *output, FILE *log)
{
    char bytes[512];
    for (ssize_t size; (size = read(fileno(log), bytes, sizeof bytes)) > 0;)
        assert_int_equal(write(fileno(output), bytes, (size_t)size), size);
    fclose(log);
}

struct test_child test_fork(void (*fn)(void *), void *arg, int timeout_seconds)
{
    FILE *output = tmpfile(), *tool_log = open_tool_log();
    assert_non_null(output);
    sigset_t sigchld, previous;
    sigemptyset(&sigchld);
    sigaddset(&sigchld, SIGCHLD);
    pthread_sigmask(SIG_BLOCK, &sigchld, &previous);

    fflush(NULL);
    pid_t child = fork();
    assert_true(child >= 0);
    if (child == 0) {
        pthread_sigmask(SIG_SETMASK, &previous, NULL);
        be_child(fn, arg, fileno(output));
    }

    int status = 0;
    bool timed_out = !reap_in_time(child, &status, &sigchld, timeout_seconds);
    if (timed_out) {
        /* The runtime answers SIGQUIT with a dump of its goroutines. */
        kill(child, SIGQUIT);
        if (!reap_in_time(child, &status, &sigchld, 2)) {
            kill(child, SIGKILL);
            waitpid(child, &status, 0);
        }
    }
    kill(-child, SIGKILL);
    pthread_sigmask(SIG_SETMASK, &previous, NULL);
    if (tool_log)
        append_tool_log(output, tool_log);

    struct test_child result = {
        .exit_code = WIFEXITED(status) ? WEXITSTATUS(status) : -1,
        .signal = WIFSIGNALED(status) ? WTERMSIG(status) : 0,
        .timed_out = timed_out,
        .output = read_whole(output),
    };
    fclose(output);
    return result;
}
