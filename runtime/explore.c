/* pol_explore: one seeded run after another. While it lasts it has handlers for the signals of a
 * crash, which name the seed and then do what would have been done without them. */
#include "polder/explore.h"

#include "platform/module.h"
#include "runtime/run.h"
#include "sched/seeded/step_log.h"
#include "sched/settings.h"

#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define DEFAULT_RUNS 1000
#define STEPS_SHOWN 30

static const int crash_signals[] = {SIGABRT, SIGSEGV, SIGBUS, SIGFPE, SIGILL};
#define CRASH_SIGNALS (sizeof crash_signals / sizeof *crash_signals)

static struct {
    _Atomic bool busy;
    _Atomic int64_t seed; /* of the run in progress, until it has been reported; else 0 */
    _Atomic bool failed;
    pid_t process;
    struct sigaction previous[CRASH_SIGNALS];
    struct step_log log;
} exploration;

static void report_seed(const char *fate)
{
    int64_t seed = atomic_exchange(&exploration.seed, 0);
    if (!seed || getpid() != exploration.process)
        return;
    pol__print("polder: pol_explore: seed %" PRId64 " %s\n", seed, fate);
    pol__step_log_print(STDERR_FILENO, &exploration.log, STEPS_SHOWN);
    pol__print("  replay: run again with POLDER_SEED=%" PRId64 "\n", seed);
}

static void on_crash(int signal, siginfo_t *info, void *interrupted)
{
    report_seed("crashed");
    size_t i = 0;
    while (crash_signals[i] != signal)
        i++;
    const struct sigaction *previous = &exploration.previous[i];
    if (previous->sa_handler == SIG_DFL || previous->sa_handler == SIG_IGN) {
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

void pol_explore_fail(const char *format, ...)
{
    char message[512];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    char label[GOROUTINE_LABEL_SIZE];
    pol__print("polder: %s failed: %s\n", pol__goroutine_label(pol__current(), label), message);
    if (!atomic_load(&exploration.busy))
        abort();
    atomic_store(&exploration.failed, true);
    pol__step_log_freeze();
}

/* Returns the seed if it fails, 0 if it passes, or an error. */
static int64_t try_seed(struct settings *settings, int64_t seed, bool quiet, void (*fn)(void *),
                        void *arg)
{
    settings->seed = (uint64_t)seed;
    exploration.log.failure = 0;
    atomic_store(&exploration.failed, false);
    atomic_store(&exploration.seed, seed);
    int result = pol__run(settings, fn, arg);
    bool stuck = result == POL_EDEADLOCK || result == POL_ELEAK;
    bool failed = stuck || atomic_load(&exploration.failed);
    if (failed && !quiet)
        report_seed(!stuck ? "failed" : result == POL_ELEAK ? "leaked a goroutine" : "deadlocked");
    atomic_store(&exploration.seed, 0);
    return failed ? seed : result;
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

    settings.seeded = true;
    settings.workers = 1;
    settings.simulate |= chosen.simulate;
    settings.leaks = !chosen.allow_leaks;
    exploration.process = getpid();
    exploration.log.detail_from = STEP_LOG_NO_DETAIL;
    pol__step_log_offer(&exploration.log);
    catch_crashes();
    for (int64_t i = 0; i < runs && result == 0; i++)
        result = try_seed(&settings, first + i, chosen.quiet, fn, arg);
    stop_catching_crashes();
    pol__step_log_offer(NULL);
    atomic_store(&exploration.busy, false);
    return result;
}
