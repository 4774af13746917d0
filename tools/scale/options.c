/* The command line of `polder scale`. */
#include "tools/scale/scale.h"

#include "tools/common/count.h"
#include "tools/common/duration.h"

#include <getopt.h>
#include <stdlib.h>
#include <string.h>

#define MOST_RUNS 10000

static const char usage[] = "usage: polder scale [OPTIONS] -- PROGRAM [ARGS]\n";
static const char help[] =
    "\nTimes PROGRAM on 1, 2, 4 and more CPUs. One more run is traced, to show what it waits "
    "for.\n\n"
    "  --runs N           timed runs on each number of CPUs (default 5)\n"
    "  -o, --output PAGE  the page with the chart (default scale.html)\n"
    "  --json FILE        the figures (default: PAGE, with .json for .html)\n"
    "  --cpus LIST        numbers of CPUs to try besides 1, such as 2,3,6\n"
    "  --timeout T        a longer run is a hang: seconds, or 500ms, 2m, 1h (default: none)\n"
    "  --input FILE       standard input of each run (default: ours if that is a file or a\n"
    "                     pipe, else /dev/null)\n"
    "  --no-why           leave out the traced run\n\n"
    "Exit status: 0 measured, 1 a run failed or a file was not written, 2 bad usage.\n";

static int bad_usage(const char *cause, const char *detail)
{
    fprintf(stderr, "polder scale: %s%s\n%s", cause, detail, usage);
    return 2;
}

static bool add_count(struct scale_options *options, unsigned count)
{
    size_t at = 0;
    while (at < options->count_count && options->counts[at] < count)
        at++;
    if (at < options->count_count && options->counts[at] == count)
        return true;
    if (options->count_count == MOST_POINTS)
        return false;
    memmove(options->counts + at + 1, options->counts + at,
            (options->count_count++ - at) * sizeof count);
    options->counts[at] = count;
    return true;
}

static bool parse_counts(struct scale_options *options, const char *text, unsigned usable_cpus)
{
    for (uint64_t count; (text = read_count(text, 1, usable_cpus, &count)); text++) {
        if (!add_count(options, (unsigned)count))
            return false;
        if (*text != ',')
            return !*text;
    }
    return false;
}

void scale_default_counts(struct scale_options *options, unsigned usable_cpus)
{
    for (unsigned count = 1; count < usable_cpus; count *= 2)
        add_count(options, count);
    add_count(options, usable_cpus);
    if (usable_cpus == LAW_LEAST_POINTS)
        add_count(options, 3);
}

static char *json_path_for(const char *page_path)
{
    const char *dot = strrchr(page_path, '.');
    bool is_html = dot && (strcasecmp(dot, ".html") == 0 || strcasecmp(dot, ".htm") == 0);
    if (strncmp(page_path, "/dev/", 5) == 0 && strncmp(page_path, "/dev/shm/", 9) != 0)
        return format_text("/dev/null");
    return format_text("%.*s.json", (int)(is_html ? (size_t)(dot - page_path) : strlen(page_path)),
                       page_path);
}

int scale_parse(struct scale_options *options, unsigned usable_cpus, int argc, char **argv)
{
    static const struct option known[] = {{"runs", required_argument, NULL, 'r'},
                                          {"output", required_argument, NULL, 'o'},
                                          {"json", required_argument, NULL, 'j'},
                                          {"cpus", required_argument, NULL, 'c'},
                                          {"timeout", required_argument, NULL, 't'},
                                          {"input", required_argument, NULL, 'i'},
                                          {"no-why", no_argument, NULL, 'n'},
                                          {"help", no_argument, NULL, 'h'},
                                          {0}};
    *options = (struct scale_options){.page_path = "scale.html"};
    const char *json_path = NULL, *rest;
    uint64_t runs = 5;
    int64_t timeout = 0;
    optind = 0;
    for (int option; (option = getopt_long(argc, argv, "+:o:h", known, NULL)) != -1;) {
        switch (option) {
        case 'h':
            return printf("%s%s", usage, help) < 0;
        case 'r':
            if (!(rest = read_count(optarg, 1, MOST_RUNS, &runs)) || *rest)
                return bad_usage("--runs expects a number from 1 to 10000, not ", optarg);
            break;
        case 'c':
            if (parse_counts(options, optarg, usable_cpus) && add_count(options, 1))
                break;
            fprintf(stderr,
                    "polder scale: --cpus expects up to %d numbers from 1 to %u, the CPUs that we "
                    "may use, not \"%s\"\n",
                    MOST_POINTS, usable_cpus, optarg);
            return 2;
        case 't':
            if (!parse_duration(optarg, &timeout))
                return bad_usage("--timeout expects a time such as 10, 500ms or 2m, not ", optarg);
            break;
        case 'o':
            options->page_path = optarg;
            break;
        case 'j':
            json_path = optarg;
            break;
        case 'i':
            options->input = optarg;
            break;
        case 'n':
            options->skips_why = true;
            break;
        default:
            return bad_usage(option == '?' ? "unknown option " : "a value must follow ",
                             argv[optind - 1]);
        }
    }
    if (optind == argc)
        return bad_usage("name the program to run", "");
    if (strcmp(options->page_path, "-") == 0 || (json_path && strcmp(json_path, "-") == 0))
        return bad_usage("the table goes to standard output, so name a file in place of ", "-");
    if (!options->count_count)
        scale_default_counts(options, usable_cpus);
    options->runs = (unsigned)runs;
    options->timeout = (double)timeout / 1e9;
    options->command = argv + optind;
    options->json_path =
        json_path ? format_text("%s", json_path) : json_path_for(options->page_path);
    return -1;
}
