/* The command line of `polder stress`. */
#include "tools/stress/stress.h"

#include "tools/common/count.h"
#include "tools/common/duration.h"

#include <getopt.h>
#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define MAX_JOBS 256

static const char usage[] = "usage: polder stress [OPTIONS] -- PROGRAM [ARGS]\n";
static const char help[] =
    "\nRuns PROGRAM with one POLDER_SEED after another, and stops at the first crash, non-zero\n"
    "exit, deadlock, leaked goroutine or hang.\n\n"
    "  --runs N            seeds to try (default 1000)\n"
    "  --jobs N            runs at once (default: one for each CPU)\n"
    "  --timeout T         a longer run is a hang: seconds, or 500ms, 2m, 1h (default 10)\n"
    "  --seed N            the first seed (default 1)\n"
    "  --input FILE        standard input of each run (default /dev/null)\n"
    "  --simulate          put sockets and pipes on a simulated network, with faults\n"
    "  --fail-allocations  fail some allocations, and some starts of goroutines\n"
    "  --strict            fail a send to, or a second close of, a closed channel\n"
    "  --fast-clock        never wait in real time for other processes or threads\n"
    "  --allow-leaks       let goroutines stay blocked when the first one returns\n"
    "  --keep-going        make all the runs, and count those that fail\n"
    "  --unseeded          plain repeated runs on real threads, which cannot be replayed\n"
    "  --no-shrink         report the failing schedule as it was found\n"
    "  --steps N           scheduling steps to show, up to 1023 (default 30)\n"
    "  -o FILE.html        draw the failing schedule, with a lane for each goroutine\n"
    "  --junit FILE        write the result as JUnit XML\n\n"
    "Exit status: 0 nothing found, 1 found, 2 bad usage.\n";

static bool parse_count(const char *option, const char *text, uint64_t least, uint64_t most,
                        uint64_t *count)
{
    const char *rest = read_count(text, least, most, count);
    if (rest && !*rest)
        return true;
    fprintf(stderr,
            "polder stress: --%s expects a number from %" PRIu64 " to %" PRIu64 ", not \"%s\"\n",
            option, least, most, text);
    return false;
}

static bool parse_timeout(const char *text, int64_t *duration)
{
    if (parse_duration(text, duration))
        return true;
    fprintf(stderr, "polder stress: --timeout expects a time such as 10, 500ms or 2m, not \"%s\"\n",
            text);
    return false;
}

static uint64_t usable_cpus(void)
{
    cpu_set_t cpus;
    int count = sched_getaffinity(0, sizeof cpus, &cpus) == 0 ? CPU_COUNT(&cpus) : MAX_JOBS;
    return count < MAX_JOBS ? (uint64_t)count : MAX_JOBS;
}

static bool take_option(struct stress_options *options, int letter)
{
    switch (letter) {
    case 'n':
        return parse_count("runs", optarg, 1, INT64_MAX, &options->runs);
    case 'j':
        return parse_count("jobs", optarg, 1, MAX_JOBS, &options->jobs);
    case 's':
        return parse_count("seed", optarg, 0, INT64_MAX, &options->first_seed);
    case 'p':
        return parse_count("steps", optarg, 0, STEP_LOG_LENGTH - 1, &options->steps);
    case 't':
        return parse_timeout(optarg, &options->timeout);
    case 'i':
        options->input = optarg;
        if (access(optarg, R_OK) == 0)
            return true;
        fprintf(stderr, "polder stress: cannot read %s: %s\n", optarg, strerror(errno));
        return false;
    case 'l':
        return options->allow_leaks = true;
    case 'k':
        return options->keep_going = true;
    case 'S':
        return options->simulate = true;
    case 'T':
        return options->strict = true;
    case 'F':
        return options->fail_allocations = true;
    case 'C':
        return options->fast_clock = true;
    case 'N':
        return options->no_shrink = true;
    case 'o':
        options->page_path = optarg;
        return true;
    case 'J':
        options->junit_path = optarg;
        return true;
    case 'u':
        return options->unseeded = true;
    default:
        return false;
    }
}

bool stress_parse(struct stress_options *options, int argc, char **argv, int *status)
{
    static const struct option known[] = {
        {"runs", required_argument, NULL, 'n'},    {"jobs", required_argument, NULL, 'j'},
        {"timeout", required_argument, NULL, 't'}, {"seed", required_argument, NULL, 's'},
        {"steps", required_argument, NULL, 'p'},   {"input", required_argument, NULL, 'i'},
        {"allow-leaks", no_argument, NULL, 'l'},   {"keep-going", no_argument, NULL, 'k'},
        {"unseeded", no_argument, NULL, 'u'},      {"simulate", no_argument, NULL, 'S'},
        {"strict", no_argument, NULL, 'T'},        {"fail-allocations", no_argument, NULL, 'F'},
        {"fast-clock", no_argument, NULL, 'C'},    {"no-shrink", no_argument, NULL, 'N'},
        {"output", required_argument, NULL, 'o'},  {"junit", required_argument, NULL, 'J'},
        {"help", no_argument, NULL, 'h'},          {NULL, 0, NULL, 0},
    };
    static char name[] = "polder stress"; /* for getopt's messages */
    argv[0] = name;
    *options = (struct stress_options){
        .runs = 1000, .jobs = usable_cpus(), .first_seed = 1, .steps = 30, .timeout = 10 * POL_SEC};
    bool understood = true;
    for (int letter; understood && (letter = getopt_long(argc, argv, "+ho:", known, NULL)) != -1;) {
        if (letter == 'h') {
            printf("%s%s", usage, help);
            *status = 0;
            return false;
        }
        understood = take_option(options, letter);
    }
    if (understood && options->unseeded && (options->simulate || options->fail_allocations)) {
        fprintf(stderr, "polder stress: --%s needs seeds, and so cannot go with --unseeded\n",
                options->simulate ? "simulate" : "fail-allocations");
        understood = false;
    }
    if (understood && optind == argc)
        fputs("polder stress: name the program to run\n", stderr);
    if (!understood || optind == argc) {
        fprintf(stderr, "%s`polder stress --help` lists the options.\n", usage);
        *status = EXIT_USAGE;
        return false;
    }
    if (options->jobs > options->runs)
        options->jobs = options->runs;
    options->command = argv + optind;
    return true;
}
