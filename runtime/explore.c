/* pol_explore: one seeded run after another. While it lasts it has handlers for the signals of a
 * crash, which name the seed and then do what would have been done without them. */
#include "polder/explore.h"

#include "platform/clock.h"
#include "platform/memory.h"
#include "platform/module.h"
#include "runtime/hooks.h"
#include "runtime/run.h"
#include "sched/seeded/crash.h"
#include "sched/seeded/step_text.h"
#include "sched/settings.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define DEFAULT_RUNS 1000
#define STEPS_SHOWN 30
#define SHRINKING_TIME (10 * POL_SEC)
#define SCHEDULE_TEXT_SIZE 900

static const int crash_signals[] = {SIGABRT, SIGSEGV, SIGBUS, SIGFPE, SIGILL};
#define CRASH_SIGNALS (sizeof crash_signals / sizeof *crash_signals)

static struct {
    _Atomic bool busy;
    _Atomic int64_t seed;        /* of the run in progress, until it has been reported; else 0 */
    const char *_Atomic failure; /* what made the run fail, without ending it; or NULL */
    pid_t process;
    struct sigaction previous[CRASH_SIGNALS];
    struct step_log *log;
} exploration;

static void print_line(void *unused, const char *line)
{
    (void)unused;
    pol__print("%s\n", line);
}

static void report_seed(const char *fate)
{
    int64_t seed = atomic_exchange(&exploration.seed, 0);
    if (!seed || getpid() != exploration.process)
        return;
    const struct step_log *log = exploration.log;
    pol__print("polder: pol_explore: seed %" PRId64 " %s\n", seed, fate);
    char schedule[SCHEDULE_TEXT_SIZE] = "";
    if (log->given.run) {
        pol__print("  forced switches and faults: %" PRIu64 "\n", log->taken.length);
        pol__print_decisions(log, &pol__own_step_reader, print_line, NULL);
        pol__schedule_write(&log->given, schedule, sizeof schedule);
    }
    pol__print_steps(log, STEPS_SHOWN, &pol__own_step_reader, print_line, NULL);
    pol__print("  replay: run again with POLDER_SEED=%" PRId64 "%s%s\n", seed,
               schedule[0] ? " POLDER_SCHEDULE=" : "", schedule);
}

static void on_crash(int signal, siginfo_t *info, void *interrupted)
{
    size_t i = 0;
    while (crash_signals[i] != signal)
        i++;
    const struct sigaction *previous = &exploration.previous[i];
    bool is_fatal = previous->sa_handler == SIG_DFL || previous->sa_handler == SIG_IGN;
    if (is_fatal)
        pol__crash_report(signal, info, interrupted);
    report_seed("crashed");
    if (is_fatal) {
        sigaction(signal, previous, NULL);
        raise(signal);
    } else if (previous->sa_flags & SA_SIGINFO) {
        previous->sa_sigaction(signal, info, interrupted);
    } else {
        previous->sa_handler(signal);
    }
}

__attribute__((destructor)) static void on_exit_during_run(void)
{
    report_seed("called exit");
}

static void catch_crashes(void)
{
    struct sigaction action = {.sa_sigaction = on_crash, .sa_flags = SA_SIGINFO | SA_ONSTACK};
    for (size_t i = 0; i < CRASH_SIGNALS; i++)
        sigaction(crash_signals[i], &action, &exploration.previous[i]);
}

/* A handler that the program has installed meanwhile stays, and may pass signals on to ours. */
static void stop_catching_crashes(void)
{
    for (size_t i = 0; i < CRASH_SIGNALS; i++) {
        struct sigaction present;
        if (sigaction(crash_signals[i], NULL, &present) == 0 && present.sa_sigaction == on_crash)
            sigaction(crash_signals[i], &exploration.previous[i], NULL);
        else
            pol__stay_loaded();
    }
}

/* `key` tells one kind of failure from another. */
static void fail(const char *key)
{
    if (!atomic_load(&exploration.busy))
        abort();
    atomic_compare_exchange_strong(&exploration.failure, &(const char *){NULL}, key);
    pol__step_log_freeze();
}

void pol_explore_fail(const char *format, ...)
{
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    char label[GOROUTINE_LABEL_SIZE];
    if (!pol__settings.is_muted)
        pol__print("polder: %s failed: %s\n", pol__goroutine_label(pol__current(), label), message);
    pol__step_log_note_cause("%s", message);
    fail(format);
}

void pol__fail_strictly(const char *call, const char *cause, const char *fix)
{
    char label[GOROUTINE_LABEL_SIZE];
    if (!pol__settings.is_muted)
        pol__print("polder: %s: %s failed: %s\n  fix: %s\n", call,
                   pol__goroutine_label(pol__current(), label), cause, fix);
    pol__step_log_note_cause("%s", cause);
    fail(cause);
}

struct outcome {
    int result;
    const char *failure;
};

struct subject {
    struct settings settings;
    void (*fn)(void *);
    void *arg;
    struct outcome wanted; /* while it is shrunk */
    struct shrinker *shrinker;
    int64_t deadline;
};

static struct outcome run_once(struct subject *subject)
{
    exploration.log->failure = 0;
    atomic_store(&exploration.failure, NULL);
    int result = pol__run(&subject->settings, subject->fn, subject->arg);
    subject->settings.repeats_run = true;
    return (struct outcome){result, atomic_load(&exploration.failure)};
}

static bool fails_alike(struct subject *subject)
{
    struct outcome outcome = run_once(subject);
    return outcome.result == subject->wanted.result && outcome.failure == subject->wanted.failure;
}

static const struct schedule *try_attempt(void *context, bool *gives_up)
{
    struct subject *subject = context;
    *gives_up = real_now() > subject->deadline;
    pol__schedule_copy(&exploration.log->given, subject->shrinker->attempt);
    return fails_alike(subject) ? &exploration.log->taken : NULL;
}

/* Leaves the log with the shortest schedule that fails, or with the seed's own run. */
static void shrink(struct subject *subject, struct schedule *two)
{
    struct step_log *log = exploration.log;
    struct shrinker shrinker = {&two[0], &two[1], try_attempt, subject, false};
    subject->shrinker = &shrinker;
    subject->deadline = real_now() + SHRINKING_TIME;
    subject->settings.is_muted = true;
    pol__schedule_copy(shrinker.best, &log->taken);
    if (pol__schedule_shrink(&shrinker))
        pol__schedule_copy(&log->given, shrinker.best);
    else
        log->given.run = 0;
    log->detail_from = 0;
    (void)fails_alike(subject);
    pol__settings.is_muted = false;
    subject->shrinker = NULL;
}

/* What pol_explore maps. The schedules are touched only to shrink. */
struct memory {
    struct step_log log;
    struct schedule schedules[2];
};

/* Returns the seed if it fails, 0 if it passes, or an error. */
static int64_t try_seed(struct subject *subject, int64_t seed, bool quiet, struct memory *memory)
{
    subject->settings.seed = (uint64_t)seed;
    atomic_store(&exploration.seed, seed);
    struct outcome outcome = subject->wanted = run_once(subject);
    bool stuck = outcome.result == POL_EDEADLOCK || outcome.result == POL_ELEAK;
    bool failed = stuck || outcome.failure;
    if (failed && !quiet && memory->log.records && !pol__step_log_is_shared())
        shrink(subject, memory->schedules);
    if (failed && !quiet)
        report_seed(!stuck                        ? "failed"
                    : outcome.result == POL_ELEAK ? "leaked a goroutine"
                                                  : "deadlocked");
    atomic_store(&exploration.seed, 0);
    return failed ? seed : outcome.result;
}

static int refuse(const char *reason)
{
    pol__print("polder: pol_explore: %s\n", reason);
    return POL_EINVAL;
}

int64_t pol_explore(const pol_explore_options *options, void (*fn)(void *), void *arg)
{
    pol_explore_options chosen = options ? *options : (pol_explore_options){0};
    struct settings settings;
    int64_t result = pol__settings_read(&settings, &(pol_config){.stack_size = chosen.stack_size});
    if (result != POL_OK)
        return result;
    if (settings.seeded && (settings.seed == 0 || settings.seed > INT64_MAX))
        return refuse("expected POLDER_SEED to be from 1 to 2^63 - 1");
    int64_t first = chosen.first_seed ? chosen.first_seed : 1;
    int64_t runs = chosen.runs ? chosen.runs : DEFAULT_RUNS;
    if (!fn || first < 0 || runs < 0 || runs - 1 > INT64_MAX - first)
        return refuse("expected a function, and seeds from 1 to 2^63 - 1");
    if (settings.seeded) {
        first = (int64_t)settings.seed;
        runs = 1;
    }
    if (pol_goroutine_id() != 0 || atomic_exchange(&exploration.busy, true))
        return refuse("a run is in progress; call it in place of pol_run");

    size_t size = round_up(sizeof(struct memory), pol__page_size());
    struct memory *memory = pol__map(size);
    if (!memory) {
        atomic_store(&exploration.busy, false);
        return POL_ENOMEM;
    }
    memory->log.detail_from = settings.seeded ? 0 : STEP_LOG_NO_DETAIL;
    memory->log.records = chosen.shrink && !settings.schedule;
    settings.seeded = true;
    settings.workers = 1;
    settings.simulate |= chosen.simulate;
    settings.strict |= chosen.strict;
    settings.fastclock |= chosen.fast_clock;
    settings.nomem |= chosen.fail_allocations;
    settings.leaks = !chosen.allow_leaks;
    struct subject subject = {.settings = settings, .fn = fn, .arg = arg};
    exploration.process = getpid();
    exploration.log = &memory->log;
    pol__step_log_offer(exploration.log);
    catch_crashes();
    for (int64_t i = 0; i < runs && result == 0; i++)
        result = try_seed(&subject, first + i, chosen.quiet, memory);
    stop_catching_crashes();
    pol__step_log_offer(NULL);
    pol__unmap(memory, size);
    atomic_store(&exploration.busy, false);
    return result;
}
