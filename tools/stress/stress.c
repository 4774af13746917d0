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
/* Shrinking goes on for as long as one run may take, or this long if that is more. An attempt that
 * takes many times as long as the failure did is given up. */
#define SHRINKING_TIME (10 * POL_SEC)
#define ATTEMPT_TIME (2 * POL_SEC)
#define ATTEMPT_TIME_FACTOR 8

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
    uint64_t outside_runs;                                  /* that may not replay */
    char outside[sizeof((struct step_log *)NULL)->outside]; /* why one of them may not */
    char *remarks; /* of the first run that passed with any */
    FILE *page, *junit;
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

static bool ask_for_options(const struct stress_options *options)
{
    return (options->allow_leaks || ask_for("leaks")) && (!options->strict || ask_for("strict")) &&
           (!options->simulate || ask_for("simulate")) &&
           (!options->fast_clock || ask_for("fastclock")) &&
           (!options->fail_allocations || ask_for("nomem"));
}

/* Before the hunt, so that a bad path does not lose its result. */
static bool open_report(const char *path, FILE **file)
{
    if (!path || (*file = fopen(path, "we")))
        return true;
    fprintf(stderr, "polder stress: cannot write %s: %s\n", path, strerror(errno));
    return false;
}

static bool search_open(struct search *search)
{
    size_t wanted = search->options.jobs + 1;
    search->trials = calloc(wanted, sizeof *search->trials);
    search->polled = calloc(wanted + 1, sizeof *search->polled);
    search->signal_fd = open_signals();
    unsetenv("POLDER_SEED");
    unsetenv("POLDER_SCHEDULE");
    unsetenv(STEP_LOG_VARIABLE);
    if (!search->trials || !search->polled || search->signal_fd < 0 ||
        !ask_for_options(&search->options)) {
        perror("polder stress: cannot start");
        return false;
    }
    if (!open_report(search->options.page_path, &search->page) ||
        !open_report(search->options.junit_path, &search->junit))
        return false;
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
    free(search->remarks);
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
        if (!trial_start(free_trial(search), options,
                         (struct trial_plan){.seed = seed, .detail_from = STEP_LOG_NO_DETAIL}))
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
        search->saw_runtime |= trial->log->runs > 0;
        if (trial->log->outside[0] && search->outside_runs++ == 0)
            memcpy(search->outside, trial->log->outside, sizeof search->outside);
        if (!trial_failed(trial)) {
            search->remarks = search->remarks ? search->remarks : trial_remarks(trial);
            continue;
        }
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

/* ---- After a failure ---- */

struct rerun {
    struct search *search;
    char cause[CAUSE_SIZE];
    struct shrinker shrinker;
    uint64_t step_count; /* of the last attempt that failed */
    int64_t deadline;
};

/* Runs the failed seed again. Returns the trial if it fails in the same way. */
static struct trial *fails_again(struct rerun *rerun, struct trial_plan plan)
{
    struct search *search = rerun->search;
    struct trial *again = free_trial(search);
    plan.seed = search->found->seed;
    plan.records = true;
    if (search->interruption || !trial_start(again, &search->options, plan))
        return NULL;
    while (!search->interruption && !trial_service(again))
        await_event(search, again->deadline);
    if (again->pid || again->hung || !trial_failed(again)) {
        trial_kill(again);
        return NULL;
    }
    char cause[CAUSE_SIZE];
    find_cause(again, NULL, cause);
    return causes_are_alike(cause, rerun->cause) ? again : NULL;
}

static uint64_t detail_from(const struct stress_options *options, uint64_t count)
{
    uint64_t shown = options->page_path ? STEP_LOG_LENGTH : options->steps;
    return count > shown ? count - shown : 0;
}

static const struct schedule *try_attempt(void *context, bool *gives_up)
{
    struct rerun *rerun = context;
    const struct search *search = rerun->search;
    int64_t timeout = ATTEMPT_TIME + ATTEMPT_TIME_FACTOR * search->found->duration;
    const struct trial *again = fails_again(
        rerun, (struct trial_plan){.detail_from = STEP_LOG_NO_DETAIL,
                                   .schedule = rerun->shrinker.attempt,
                                   .timeout = timeout < search->options.timeout ? timeout : 0});
    *gives_up = search->interruption || real_now() > rerun->deadline;
    if (again)
        rerun->step_count = again->log->count;
    return again ? &again->log->taken : NULL;
}

static void shrink(struct rerun *rerun, struct failure *failure)
{
    struct search *search = rerun->search;
    const struct stress_options *options = &search->options;
    struct schedule *two = calloc(2, sizeof *two);
    if (!two)
        return;
    rerun->shrinker = (struct shrinker){&two[0], &two[1], try_attempt, rerun, false};
    rerun->deadline = time_after(real_now(), options->timeout > SHRINKING_TIME ? options->timeout
                                                                               : SHRINKING_TIME);
    pol__schedule_copy(&two[0], &search->found->log->taken);
    failure->unshrunk_length = two[0].length;
    if (pol__schedule_shrink(&rerun->shrinker)) {
        uint64_t count =
            rerun->step_count < STEP_LOG_LENGTH ? 0 : rerun->step_count - STEP_LOG_LENGTH;
        struct trial *shrunk =
            fails_again(rerun, (struct trial_plan){.detail_from = detail_from(options, count),
                                                   .schedule = &two[0]});
        if (shrunk && shrunk->log->taken.length <= two[0].length) {
            search->found = shrunk;
            failure->replay = REPLAY_BY_SCHEDULE;
            failure->may_shrink_further = rerun->shrinker.gave_up;
        }
    }
    free(two);
}

/* Sees that the failure replays, learns where its last calls are, and shrinks it. */
static void study_failure(struct search *search, struct failure *failure)
{
    const struct stress_options *options = &search->options;
    if (options->unseeded || search->found->hung || search->found->log->was_given_up ||
        search->interruption)
        return;
    struct rerun rerun = {.search = search};
    find_cause(search->found, NULL, rerun.cause);
    const struct step_log *first = search->found->log;
    struct trial *again =
        fails_again(&rerun, (struct trial_plan){.detail_from = detail_from(options, first->count)});
    bool is_same = again && again->log->count == first->count;
    if (!search->interruption)
        failure->replay = is_same ? REPLAY_BY_SEED : REPLAY_DIFFERS;
    if (again)
        search->found = again;
    if (again && again->log->taken.run && !options->no_shrink && is_same)
        shrink(&rerun, failure);
}

static bool write_report(FILE *file, const char *path,
                         void (*write)(FILE *to, const struct hunt_summary *summary),
                         const struct hunt_summary *summary)
{
    if (!file)
        return true;
    write(file, summary);
    bool has_failed = ferror(file);
    if (fclose(file) == 0 && !has_failed)
        return true;
    fprintf(stderr, "polder stress: cannot write %s: %s\n", path, strerror(errno));
    return false;
}

static void report_nothing(const struct search *search)
{
    if (search->remarks)
        fputs(search->remarks, stdout);
    printf("polder stress: %snothing found in %" PRIu64 " runs (%.1f s)\n",
           search->interruption ? "interrupted; " : "", search->finished, seconds_spent(search));
    if (search->outside_runs)
        printf("polder stress: %" PRIu64 " of them may not replay; of one, %s\n"
               "  --fast-clock makes no run wait in real time\n",
               search->outside_runs, search->outside);
    if (search->finished > 0 && !search->saw_runtime && !search->options.unseeded)
        fprintf(stderr, "polder stress: warning: saw no call of pol_run in %s\n",
                search->options.command[0]);
}

/* `has_run` is false if the program could not be started. */
static int conclude(struct search *search, bool has_run)
{
    const struct stress_options *options = &search->options;
    struct failure failure = {
        .options = options, .failures = search->failures, .runs = search->finished};
    int status = search->found ? EXIT_FOUND : has_run ? EXIT_NOTHING_FOUND : EXIT_USAGE;
    if (search->found) {
        study_failure(search, &failure);
        failure.trial = search->found;
        if (!failure_describe(&failure)) {
            perror("polder stress: cannot describe the failure");
            failure_free(&failure);
            return status;
        }
        fwrite(failure.text, 1, failure.text_size, stdout);
    } else if (has_run) {
        report_nothing(search);
    }
    struct hunt_summary summary = {options, search->found ? &failure : NULL, search->finished,
                                   seconds_spent(search), search->interruption || !has_run};
    bool is_written = write_report(search->page, options->page_path, write_lanes_page, &summary);
    is_written &= write_report(search->junit, options->junit_path, write_junit, &summary);
    failure_free(&failure);
    return is_written || search->found ? status : EXIT_USAGE;
}

int stress_main(int argc, char **argv)
{
    struct search search = {0};
    int status = EXIT_USAGE;
    if (!stress_parse(&search.options, argc, argv, &status))
        return status;
    if (search_open(&search))
        status = conclude(&search, run_trials(&search));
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
