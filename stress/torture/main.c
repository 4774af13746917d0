/* `torture [-p] [-t SECONDS] [-r ROUNDS] [-s SEED] [SCENARIO...]` runs each scenario, or all, for
 * that time or that many rounds. SEED decides the shapes of the rounds; the schedule is the
 * machine's, unless POLDER_SEED is set. With -p, threads are preempted far more often than the
 * kernel would. */
#include "torture.h"

#include <inttypes.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define ROUNDS_PER_RUN 8
#define STUCK_SECONDS 60

static const struct scenario {
    const char *name;
    void (*round)(struct round *round);
} scenarios[] = {
    {"channels", torture_channels}, {"select", torture_select},   {"cancel", torture_cancel},
    {"give", torture_give},         {"release", torture_release}, {"collect", torture_collect},
    {"locks", torture_locks},       {"wake", torture_wake},       {"threads", torture_threads},
    {"abandon", torture_abandon},
};

#define SCENARIOS (sizeof scenarios / sizeof *scenarios)

static double seconds = 1;
static long round_limit = LONG_MAX;
static uint64_t seed = 1;

static const struct scenario *scenario;
static _Atomic long rounds;
static double stop_time;
static _Atomic uint64_t digest;

_Noreturn void torture_fail(const char *condition, const char *file, int line)
{
    fprintf(stderr, "torture: %s, round %ld of seed %" PRIu64 ": %s:%d: not true: %s\n",
            scenario->name, (long)rounds, seed, file, line, condition);
    abort();
}

void witness(uint64_t event)
{
    preempt_this_thread();
    /* Relaxed: it only has a meaning in a seeded run, where one goroutine runs at a time. */
    dice mixer = atomic_load_explicit(&digest, memory_order_relaxed) ^ event;
    atomic_store_explicit(&digest, dice_split(&mixer), memory_order_relaxed);
}

static double real_seconds(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

/* A lost wake-up may leave a timer or a thread behind, and then is not seen as a deadlock. */
static void on_stuck(int signal_number)
{
    static const char message[] = "torture: a round is stuck\n";
    if (write(STDERR_FILENO, message, sizeof message - 1) > 0)
        kill(getpid(), SIGQUIT);
    signal(signal_number, SIG_DFL);
    alarm(2);
}

static bool is_over(void)
{
    return rounds >= round_limit || (rounds > 0 && real_seconds() >= stop_time);
}

static void run_rounds(void *unused)
{
    (void)unused;
    int most = scenario->round == torture_abandon ? 1 : ROUNDS_PER_RUN;
    for (int i = 0; i < most && !is_over(); i++, rounds++) {
        alarm(STUCK_SECONDS);
        play_round(scenario->round, seed << 32 ^ (uint64_t)rounds);
    }
}

static void run_scenario(const struct scenario *chosen)
{
    scenario = chosen;
    rounds = 0;
    stop_time = real_seconds() + seconds;
    while (!is_over())
        CHECK(pol_run(NULL, run_rounds, NULL) == POL_OK);
    printf("%-8s %6ld rounds, digest %016" PRIx64 "\n", scenario->name, (long)rounds,
           (uint64_t)digest);
    fflush(stdout);
}

static int usage(void)
{
    fputs("usage: torture [-p] [-t SECONDS] [-r ROUNDS] [-s SEED] [SCENARIO...]\nscenarios:",
          stderr);
    for (size_t i = 0; i < SCENARIOS; i++)
        fprintf(stderr, " %s", scenarios[i].name);
    fputc('\n', stderr);
    return 2;
}

int main(int argc, char **argv)
{
    for (int letter; (letter = getopt(argc, argv, "pt:r:s:")) != -1;) {
        if (letter == 'p') {
            preempt_start();
            continue;
        }
        char *end = NULL;
        double number = letter == '?' ? 0 : strtod(optarg, &end);
        if (!(number > 0 && number < 1e15) || *end)
            return usage();
        if (letter == 's') {
            seed = (uint64_t)number;
        } else {
            seconds = letter == 't' ? number : 1e15;
            round_limit = letter == 'r' ? (long)number : LONG_MAX;
        }
    }
    signal(SIGALRM, on_stuck);
    for (size_t i = 0; optind == argc && i < SCENARIOS; i++)
        run_scenario(&scenarios[i]);
    for (char **name = argv + optind; *name; name++) {
        size_t i = 0;
        while (i < SCENARIOS && strcmp(scenarios[i].name, *name) != 0)
            i++;
        if (i == SCENARIOS)
            return usage();
        run_scenario(&scenarios[i]);
    }
    return 0;
}
