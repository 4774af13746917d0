/* `polder stress`: the search. Seeds start in order, and after a failure the lower ones still
 * finish, so the seed that is reported does not depend on the number of jobs. */
#include "tools/stress/stress.h"

#include "platform/clock.h"

#include <inttypes.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/signalfd.h>
#include <unistd.h>

#define TERMINAL_PROGRESS_PERIOD (100 * POL_MSEC)
#define FILE_PROGRESS_PERIOD (10 * POL_SEC)

struct search {
    struct stress_options options;
    struct trial *trials; /* one for each job, and one more to keep a failure in */
    size_t trial_count;
    struct pollfd *polled;
    int signal_fd;
    int interruption; /* the signal that asked us to stop */
    bool on_terminal;
    uint64_t started, running, finished, failures;
    bool saw_runtime;
    struct trial *found; /* the lowest seed that failed */
    int64_t began, next_progress;
};

/* Adds a word to the user's POLDER_DEBUG. */
static bool ask_for(const char *word)
{
    const char *present = getenv("POLDER_DEBUG");
    if (present && strstr(present, word))
        return true;
    char *list;
    if (asprintf(&list, "%s%s%s", present ? present : "", present && *present ? "," : "", word) < 0)
        return false;
    bool set = setenv("POLDER_DEBUG", list, 1) == 0;
    free(list);
    return set;
}

/* Trials are in groups of their own, so the terminal's signals reach only us. */
static int open_signals(void)
{
    static const int stops[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGPIPE};
    sigset_t signals;
    sigemptyset(&signals);
    for (size_t i = 0; i < sizeof stops / sizeof *stops; i++) {
        struct sigaction action;
        if (sigaction(stops[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
            sigaddset(&signals, stops[i]);
    }
    signal(SIGCHLD, SIG_DFL);
    sigaddset(&signals, SIGCHLD);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    return signalfd(-1, &signals, SFD_CLOEXEC | SFD_NONBLOCK);
}

static bool search_open(struct search *search)
{
    size_t wanted = search->options.jobs + 1;
    search->trials = calloc(wanted, sizeof *search->trials);
    search->polled = calloc(wanted + 1, sizeof *search->polled);
    search->signal_fd = open_signals();
    unsetenv("POLDER_SEED");
    unsetenv(STEP_LOG_VARIABLE);
    if (!search->trials || !search->polled || search->signal_fd < 0 ||
        (!search->options.allow_leaks && !ask_for("leaks")) ||
        (search->options.simulate && !ask_for("simulate"))) {
        perror("polder stress: cannot start");
        return false;
    }
    for (; search->trial_count < wanted; search->trial_count++)
        if (!trial_create(&search->trials[search->trial_count]))
            return false;
    search->on_terminal = isatty(STDERR_FILENO);
    search->began = real_now();
    search->next_progress = search->began + (search->on_terminal ? 0 : FILE_PROGRESS_PERIOD);
    return true;
}

static void search_close(struct search *search)
{
    for (size_t i = 0; i < search->trial_count; i++)
        trial_destroy(&search->trials[i]);
    free(search->trials);
    free(search->polled);
}

static double seconds_spent(const struct search *search)
{
    return (double)(real_now() - search->began) / POL_SEC;
}

static void show_progress(struct search *search)
{
    if (real_now() < search->next_progress)
        return;
    bool terminal = search->on_terminal;
    search->next_progress =
        real_now() + (terminal ? TERMINAL_PROGRESS_PERIOD : FILE_PROGRESS_PERIOD);
    fprintf(stderr, "%s%" PRIu64 " of %" PRIu64 " runs, %" PRIu64 " failed, %.0f s%s",
            terminal ? "\r" : "", search->finished, search->options.runs, search->failures,
            seconds_spent(search), terminal ? "\033[K" : "\n");
}

/* Sleeps until a trial needs service or `limit` comes. */
static void await_event(struct search *search, int64_t limit)
{
    nfds_t count = 0;
    search->polled[count++] = (struct pollfd){.fd = search->signal_fd, .events = POLLIN};
    for (size_t i = 0; i < search->trial_count; i++) {
        const struct trial *trial = &search->trials[i];
        if (!trial->pid)
            continue;
        search->polled[count++] = (struct pollfd){.fd = trial->pipe_fd, .events = POLLIN};
        if (trial->deadline < limit)
            limit = trial->deadline;
    }
    int64_t left = limit - real_now();
    struct timespec timeout = to_timespec(left > 0 ? left : 0);
    ppoll(search->polled, count, &timeout, NULL);
    for (struct signalfd_siginfo info; read(search->signal_fd, &info, sizeof info) > 0;)
        if (info.ssi_signo != SIGCHLD)
            search->interruption = (int)info.ssi_signo;
}

static struct trial *free_trial(const struct search *search)
{
    struct trial *trial = search->trials;
    while (trial->pid || trial == search->found)
        trial++;
    return trial;
}

static bool is_pointless(const struct search *search, uint64_t seed)
{
    return search->found && seed > search->found->seed && !search->options.keep_going;
}

static bool start_trials(struct search *search)
{
    const struct stress_options *options = &search->options;
    while (search->running < options->jobs && search->started < options->runs) {
        uint64_t seed = options->first_seed + search->started;
        if (is_pointless(search, seed))
            break;
        if (!trial_start(free_trial(search), options, seed, STEP_LOG_NO_DETAIL))
            return false;
        search->started++;
        search->running++;
    }
    return true;
}

static void service_trials(struct search *search)
{
    struct trial *end = search->trials + search->trial_count;
    for (struct trial *trial = search->trials; trial < end; trial++) {
        if (!trial->pid || !trial_service(trial))
            continue;
        search->running--;
        search->finished++;
        search->saw_runtime |= trial->log.runs > 0;
        if (!trial_failed(trial))
            continue;
        search->failures++;
        if (!search->found || trial->seed < search->found->seed)
            search->found = trial;
    }
    for (struct trial *trial = search->trials; trial < end; trial++) {
        if (trial->pid && is_pointless(search, trial->seed)) {
            trial_kill(trial);
            search->running--;
        }
    }
}

static bool run_trials(struct search *search)
{
    bool started;
    while ((started = start_trials(search)) && search->running > 0 && !search->interruption) {
        show_progress(search);
        await_event(search, search->next_progress);
        service_trials(search);
    }
    if (search->on_terminal)
        fputs("\r\033[K", stderr);
    return started;
}

/* Runs the failed seed again, to see that it replays and to learn where its last calls are. */
static struct trial *repeat_failure(struct search *search)
{
    const struct trial *found = search->found;
    struct trial *again = free_trial(search);
    uint64_t count = found->log.count, steps = search->options.steps;
    if (!trial_start(again, &search->options, found->seed, count > steps ? count - steps : 0))
        return NULL;
    while (!search->interruption && !trial_service(again))
        await_event(search, again->deadline);
    bool same = !again->pid && again->status == found->status && !again->hung &&
                again->log.failure == found->log.failure && again->log.count == count;
    return same ? again : NULL;
}

static void report_failure(struct search *search)
{
    const struct stress_options *options = &search->options;
    bool repeat = !options->unseeded && !search->found->hung && !search->interruption;
    struct trial *again = repeat ? repeat_failure(search) : NULL;
    trial_report(again ? again : search->found, options);
    if (options->keep_going)
        printf("--- %" PRIu64 " of %" PRIu64 " runs failed\n", search->failures, search->finished);
    if (repeat && !again)
        puts("--- a second run of this seed went differently: the program depends on something\n"
             "    that the seed does not decide, such as I/O, the real clock or other threads");
    if (!options->unseeded)
        trial_print_replay(search->found, options);
}

static int conclude(struct search *search)
{
    if (search->found) {
        report_failure(search);
        return EXIT_FOUND;
    }
    printf("polder stress: %snothing found in %" PRIu64 " runs (%.1f s)\n",
           search->interruption ? "interrupted; " : "", search->finished, seconds_spent(search));
    if (search->finished > 0 && !search->saw_runtime && !search->options.unseeded)
        fprintf(stderr, "polder stress: warning: saw no call of pol_run in %s\n",
                search->options.command[0]);
    return EXIT_NOTHING_FOUND;
}

int stress_main(int argc, char **argv)
{
    struct search search = {0};
    int status = EXIT_USAGE;
    if (!stress_parse(&search.options, argc, argv, &status))
        return status;
    if (search_open(&search) && (run_trials(&search) || search.found))
        status = conclude(&search);
    search_close(&search);
    fflush(stdout);
    if (search.interruption) {
        sigset_t none;
        sigemptyset(&none);
        raise(search.interruption);
        sigprocmask(SIG_SETMASK, &none, NULL);
    }
    return status;
}
