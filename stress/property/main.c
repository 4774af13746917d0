/* Plays rounds of the property test, each a run with a seed of its own, until the time is up. */
#include "platform/print.h"
#include "stress/property/property.h"

#include <getopt.h>
#include <inttypes.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

/* A round takes well under a second. */
#define HANG_SECONDS 120

static const char usage[] =
    "usage: property [--seconds N] [--workers N] [--seed N] [--steps N]\n"
    "Compares random graphs in regions with a model, in rounds of --steps (40000) steps, for at\n"
    "least one round and --seconds (1). Rounds have consecutive seeds, from the clock by default.\n"
    "A seed fixes the choices; with POLDER_SEED set as well, it fixes the schedule too.\n";

static struct round current;
static int64_t began;

/* pol_now() is virtual in a seeded run. */
static int64_t milliseconds(void)
{
    struct timespec now;
    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000 + now.tv_nsec / POL_MSEC;
}

static void name_the_round(int number)
{
    /* NOLINTNEXTLINE(bugprone-signal-handler): it formats on the stack, and makes one write. */
    pol__print("property: %s after %" PRId64 " ms, in the round of --seed %" PRIu64 "\n",
               number == SIGALRM ? "hung" : "failed", milliseconds() - began, current.seed);
    if (number == SIGALRM) {
        (void)signal(SIGABRT, SIG_DFL);
        abort();
    }
    (void)signal(number, SIG_DFL);
    (void)raise(number);
}

void property_failed(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    pol__print("property: ");
    pol__vprint_to(STDERR_FILENO, format, arguments);
    pol__print("\n");
    va_end(arguments);
    abort();
}

static uint64_t number_in(const char *text, uint64_t most)
{
    char *end;
    errno = 0;
    uint64_t number = strtoull(text, &end, 10);
    if (*text < '0' || *text > '9' || *end || errno || number > most) {
        (void)fprintf(stderr, "property: \"%s\" is not a number up to %" PRIu64 "\n", text, most);
        exit(2);
    }
    return number;
}

struct options {
    int64_t seconds;
    long steps;
    uint64_t seed;
    pol_config config;
};

static struct options read_options(int count, char **words)
{
    static const struct option known[] = {
        {"seconds", required_argument, NULL, 't'}, {"workers", required_argument, NULL, 'w'},
        {"seed", required_argument, NULL, 's'},    {"steps", required_argument, NULL, 'n'},
        {"help", no_argument, NULL, 'h'},          {0}};
    struct options options = {.seconds = 1, .steps = 40000, .seed = (uint64_t)time(NULL) << 16};
    int letter;
    while ((letter = getopt_long(count, words, "", known, NULL)) != -1 || optind < count) {
        if (letter == 't') {
            options.seconds = (int64_t)number_in(optarg, INT32_MAX);
        } else if (letter == 'w') {
            options.config.workers = (int)number_in(optarg, 1024);
        } else if (letter == 's') {
            options.seed = number_in(optarg, UINT64_MAX);
        } else if (letter == 'n') {
            options.steps = (long)number_in(optarg, INT32_MAX);
        } else {
            (void)fputs(usage, letter == 'h' ? stdout : stderr);
            exit(letter == 'h' ? 0 : 2);
        }
    }
    return options;
}

/* Most rounds add to POLDER_DEBUG, as it was at the start. */
static void choose_debugging(uint64_t seed, const char *given)
{
    static const char *const more[] = {
        "", "incremental", "", "incremental", "untracked", "incremental", "incremental,untracked"};
    char words[256];
    (void)snprintf(words, sizeof words, "%s,%s", given, more[seed % 7]);
    EXPECT(setenv("POLDER_DEBUG", words, 1) == 0);
}

static void check_cleanups(struct cleanup *cleanup)
{
    for (struct cleanup *next; cleanup; cleanup = next) {
        next = cleanup->next;
        EXPECT(cleanup->runs == 1);
        free(cleanup);
    }
}

int main(int count, char **words)
{
    struct options options = read_options(count, words);
    const int fatal[] = {SIGABRT, SIGALRM, SIGBUS, SIGSEGV};
    for (size_t i = 0; i < sizeof fatal / sizeof fatal[0]; i++)
        (void)signal(fatal[i], name_the_round);

    uint64_t rounds = 0, steps = 0, journeys = 0, collections = 0, minor = 0, moved = 0;
    long cycles = 0, helped = 0;
    const char *debug = getenv("POLDER_DEBUG");
    char given[200];
    (void)snprintf(given, sizeof given, "%s", debug ? debug : "");
    began = milliseconds();
    do {
        uint64_t seed = options.seed + rounds++;
        current = (struct round){.seed = seed, .steps = options.steps, .faults = seed % 4 == 3};
        alarm(HANG_SECONDS + (unsigned)(options.steps / 1000));
        choose_debugging(seed, given);
        EXPECT(pol_run(&options.config, play_round, &current) == POL_OK);
        check_cleanups(current.cleanups);
        cycles += current.cycles;
        helped += current.helped;
        steps += (uint64_t)current.steps;
        journeys += (uint64_t)current.journeys;
        collections += current.stats.collections;
        minor += current.stats.minor_collections;
        moved += current.stats.bytes_moved;
    } while (milliseconds() - began < options.seconds * 1000);

    printf("%" PRIu64 " rounds from seed %" PRIu64 ": %" PRIu64 " steps, %" PRIu64
           " hand-overs, %" PRIu64 " collections (%" PRIu64 " minor), %" PRIu64 " KiB moved; "
           "worlds saw %ld cycles, and %ld collections with helpers\n",
           rounds, options.seed, steps, journeys, collections, minor, moved >> 10, cycles, helped);
    return 0;
}
