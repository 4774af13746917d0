#include "preload/reporter.h"

#include "platform/clock.h"
#include "platform/print.h"
#include "polder/base.h"
#include "preload/collect.h"
#include "preload/leaks.h"
#include "preload/mutator.h"
#include "preload/process.h"
#include "preload/protocol.h"
#include "preload/settings.h"

#include <inttypes.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    SEND_TIMEOUT_SECONDS = 60
};

static _Atomic uint32_t wakings;
static _Atomic bool is_requested, has_finished;
static _Atomic uint32_t reporter; /* its thread, or 0 */

/* ---- Messages ---- */

static void message_begin(struct output *output, const char *occasion)
{
    struct sockaddr_un address;
    socklen_t length = leaks_address(malloc_settings.socket, &address);
    struct timeval timeout = {.tv_sec = SEND_TIMEOUT_SECONDS};
    output->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    output->length = 0;
    output->error = 0;
    if (output->fd < 0 ||
        setsockopt(output->fd, SOL_SOCKET, SO_SNDTIMEO, &timeout, sizeof timeout) != 0 ||
        connect(output->fd, (struct sockaddr *)&address, length) != 0)
        output->error = -errno;
    pol__output(output, "polder-leaks %d %" PRIu64 "\nprocess %d %d %s\n%s\n", PROTOCOL_VERSION,
                malloc_settings.token, (int)getpid(), (int)atomic_load(&reporter), program_name,
                occasion);
    pol__output_flush(output); /* the command waits only briefly for a stranger */
}

static void message_end(struct output *output, const char *failure)
{
    if (failure)
        pol__output(output, "failed %s\n", failure);
    pol__output(output, "end\n");
    pol__output_flush(output);
    if (output->fd >= 0)
        syscall(SYS_close, output->fd);
}

static NOINLINE void send_notice(const char *occasion, const char *failure)
{
    int saved = errno;
    struct output output;
    message_begin(&output, occasion);
    message_end(&output, failure);
    errno = saved;
}

/* It is sent during the stop, when no thread can close our descriptor. None follows that at exit.
 */
static void send_report(struct collection *collection, void *is_last)
{
    if (atomic_exchange(&has_finished, is_last || atomic_load(&has_finished)))
        return;
    struct output output;
    message_begin(&output, is_last ? "exit" : "running");
    bool is_whole = output.error || leaks_write(collection, &output);
    message_end(&output, is_whole ? NULL : "there is no memory");
}

/* Outside a stop, our thread must not use a descriptor: the program may be closing them all. */
static void report_while_running(void)
{
    static const char *last_failure;
    const char *failure = collector_inspect(send_report, NULL);
    if (failure && failure != last_failure)
        pol__print("polder leaks: %s (process %d) could not be checked: %s\n", program_name,
                   (int)getpid(), failure);
    last_failure = failure;
}

/* ---- The thread ---- */

void reporter_wake(void)
{
    atomic_fetch_add(&wakings, 1);
    pol__futex_wake(&wakings);
}

void reporter_request(void)
{
    atomic_store(&is_requested, true);
    reporter_wake();
}

static void on_report_signal(int number)
{
    (void)number;
    reporter_request();
}

static int64_t next_report(void)
{
    uint64_t every = malloc_settings.report_every;
    return every && every <= INT64_MAX ? time_after(real_now(), (int64_t)every) : INT64_MAX;
}

/* A process whose main thread has called pthread_exit() ends with its last thread. */
static void *run_reporter(void *unused)
{
    pthread_setname_np(pthread_self(), "polder-leaks");
    atomic_store(&reporter, (uint32_t)gettid());
    pol__futex_wake(&reporter);
    for (int64_t due = next_report();;) {
        uint32_t seen = atomic_load(&wakings);
        if (!program_has_threads())
            return unused;
        if (atomic_exchange(&is_requested, false) || real_now() >= due) {
            report_while_running();
            due = next_report();
        } else {
            pol__futex_wait(&wakings, seen, due);
        }
    }
}

static void begin_reporting(void)
{
    atomic_store(&reporter, 0);
    bool needs_thread = malloc_settings.report_every || malloc_settings.report_signal;
    bool has_thread = needs_thread && start_own_thread(run_reporter);
    while (has_thread && !atomic_load(&reporter))
        pol__futex_wait(&reporter, 0, INT64_MAX);
    send_notice("start", needs_thread == has_thread ? NULL : "no thread could be started for that");
}

void reporter_start(void)
{
    if (!malloc_settings.reports)
        return;
    if (malloc_settings.report_signal)
        sigaction((int)malloc_settings.report_signal,
                  &(struct sigaction){.sa_handler = on_report_signal, .sa_flags = SA_RESTART},
                  NULL);
    begin_reporting();
}

void reporter_refuse(void)
{
    static const char reason[] = "it has a malloc of its own, such as a sanitizer's";
    if (malloc_settings.reports)
        send_notice("refused", reason);
    else if (malloc_settings.collects)
        pol__print("polder: %s cannot be collected: %s\n", program_name, reason);
    malloc_settings.reports = false;
    if (malloc_settings.first_process == (uint64_t)getpid())
        syscall(SYS_exit_group, EXIT_CANNOT_CHECK);
}

void reporter_after_fork(void)
{
    malloc_settings.reports &= malloc_settings.follows_children;
    if (!malloc_settings.reports)
        return;
    atomic_store(&has_finished, false);
    (void)collector_inspect(leaks_disown, NULL);
    begin_reporting();
}

void reporter_before_exec(void)
{
    if (malloc_settings.reports && malloc_settings.follows_children)
        send_notice("start", NULL);
}

void reporter_finish(void)
{
    const char *failure =
        malloc_settings.reports ? collector_inspect(send_report, &has_finished) : NULL;
    if (failure)
        send_notice("exit", failure);
}
