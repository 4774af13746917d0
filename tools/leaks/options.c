#include "tools/leaks/options.h"

#include "preload/protocol.h"
#include "tools/common/count.h"
#include "tools/common/duration.h"

#include <getopt.h>
#include <inttypes.h>
#include <strings.h>

enum {
    EXIT_BAD_USAGE = 2,
    EXIT_LEAKS = 23, /* as LeakSanitizer's */
};

static const char leaks_help[] =
    "\nRuns PROGRAM, and reports the blocks that it can no longer reach, by the call stack that\n"
    "allocated them. It frees only what the program frees.\n\n"
    "  --every T            also report what is new while it runs: seconds, or 500ms, 2m, 1h\n"
    "  --signal NAME        and when this command or the program gets that signal, such as USR1\n"
    "  --children           also check the processes that it starts, and wait for them all\n"
    "  --suppressions FILE  leave out the call stacks that match a line of FILE\n"
    "  --depth N            frames of each call stack, up to 64 (default 12)\n"
    "  --json               write each report as one line of JSON\n"
    "  -o, --output FILE    write the reports there (default: standard error)\n"
    "  --exit-code N        the exit status if there are leaks (default 23)\n"
    "  --stats              print how often and for how long the program was stopped\n\n"
    "Exit status: the program's if that is not 0; else 23 leaks, 125 it could not be checked,\n"
    "0 no leaks. Bad usage gives 2.\n";

static const char gc_help[] =
    "\nRuns PROGRAM, and the programs that it starts, with a malloc that also frees the blocks "
    "that\n"
    "can no longer be reached. A program that hides pointers must not run so: see polder(1).\n\n"
    "  --ignore-free         free() does nothing, so a use after it, or a second, is harmless\n"
    "  --collect-every SIZE  also collect after so many bytes of new blocks, such as 64k or 16M\n"
    "  --stats               at exit, print what was collected and how long that took\n\n"
    "Exit status: the program's; 125 if it cannot run so. Bad usage gives 2.\n";

static bool parse_count(const char *option, uint64_t least, uint64_t most, uint64_t *count)
{
    const char *rest = read_count(optarg, least, most, count);
    if (rest && !*rest)
        return true;
    fprintf(stderr,
            "polder leaks: --%s expects a number from %" PRIu64 " to %" PRIu64 ", not \"%s\"\n",
            option, least, most, optarg);
    return false;
}

static bool parse_signal(int *number)
{
    static const int usable[] = {SIGUSR1, SIGUSR2, SIGHUP, SIGQUIT, SIGWINCH, SIGPWR};
    const char *name = strncasecmp(optarg, "SIG", 3) == 0 ? optarg + 3 : optarg;
    uint64_t given = 0;
    const char *rest = read_count(optarg, 1, (uint64_t)SIGRTMAX, &given);
    *number = rest && !*rest && given >= (uint64_t)SIGRTMIN ? (int)given : 0;
    for (size_t i = 0; i < sizeof usable / sizeof *usable; i++) {
        if (strcasecmp(name, sigabbrev_np(usable[i])) == 0 ||
            (rest && !*rest && given == (uint64_t)usable[i]))
            *number = usable[i];
    }
    if (!*number)
        fprintf(stderr,
                "polder leaks: --signal expects USR1, USR2, HUP, QUIT, WINCH, PWR or a number from "
                "%d to %d, not \"%s\"\n",
                SIGRTMIN, SIGRTMAX, optarg);
    return *number != 0;
}

static bool take_leaks_option(void *context, int letter)
{
    struct leaks_options *options = context;
    switch (letter) {
    case 'e':
        if (parse_duration(optarg, &options->every))
            return true;
        fprintf(stderr, "polder leaks: --every expects a time such as 10s or 2m, not \"%s\"\n",
                optarg);
        return false;
    case 'g':
        return parse_signal(&options->signal);
    case 'c':
        return options->follows_children = true;
    case 'p':
        return suppressions_read(&options->suppressions, optarg);
    case 'd':
        return parse_count("depth", 1, DEPTH_MAX, &options->depth);
    case 'j':
        return options->as_json = true;
    case 'o':
        options->output = optarg;
        return true;
    case 'x':
        return parse_count("exit-code", 0, 255, &options->exit_code);
    case 's':
        return options->prints_stats = true;
    default:
        return false;
    }
}

static bool parse_size(uint64_t *size)
{
    static const char units[] = "kmg";
    const char *rest = read_count(optarg, 1, UINT32_MAX, size);
    const char *unit = rest && *rest && !rest[1] ? strchr(units, tolower(*rest)) : NULL;
    if (unit)
        *size <<= 10 * (unit - units + 1);
    if (unit || (rest && !*rest))
        return true;
    fprintf(stderr, "polder gc: --collect-every expects a size such as 64k or 16M, not \"%s\"\n",
            optarg);
    return false;
}

static bool take_gc_option(void *context, int letter)
{
    struct gc_options *options = context;
    switch (letter) {
    case 'i':
        return options->ignores_free = true;
    case 'e':
        return parse_size(&options->collect_every);
    case 's':
        return options->prints_stats = true;
    default:
        return false;
    }
}

struct syntax {
    char *name; /* for getopt's messages */
    const char *help, *letters;
    const struct option *known;
    bool (*take)(void *options, int letter);
};

/* Returns the program and its arguments, or NULL. */
static char **parse(const struct syntax *syntax, void *options, int argc, char **argv, int *status)
{
    argv[0] = syntax->name;
    bool understood = true;
    for (int letter; understood && (letter = getopt_long(argc, argv, syntax->letters, syntax->known,
                                                         NULL)) != -1;) {
        if (letter == 'h') {
            printf("usage: %s [OPTIONS] -- PROGRAM [ARGS]\n%s", syntax->name, syntax->help);
            *status = 0;
            return NULL;
        }
        understood = syntax->take(options, letter);
    }
    if (understood && optind < argc)
        return argv + optind;
    if (understood)
        fprintf(stderr, "%s: name the program to run\n", syntax->name);
    fprintf(stderr, "usage: %s [OPTIONS] -- PROGRAM [ARGS]\n`%s --help` lists the options.\n",
            syntax->name, syntax->name);
    *status = EXIT_BAD_USAGE;
    return NULL;
}

bool leaks_parse(struct leaks_options *options, int argc, char **argv, int *status)
{
    static const struct option known[] = {
        {"every", required_argument, NULL, 'e'},
        {"signal", required_argument, NULL, 'g'},
        {"children", no_argument, NULL, 'c'},
        {"suppressions", required_argument, NULL, 'p'},
        {"depth", required_argument, NULL, 'd'},
        {"json", no_argument, NULL, 'j'},
        {"output", required_argument, NULL, 'o'},
        {"exit-code", required_argument, NULL, 'x'},
        {"stats", no_argument, NULL, 's'},
        {"help", no_argument, NULL, 'h'},
        {NULL, 0, NULL, 0},
    };
    static char name[] = "polder leaks";
    static const struct syntax syntax = {name, leaks_help, "+ho:", known, take_leaks_option};
    *options = (struct leaks_options){.depth = DEPTH_DEFAULT, .exit_code = EXIT_LEAKS};
    return (options->command = parse(&syntax, options, argc, argv, status)) != NULL;
}

bool gc_parse(struct gc_options *options, int argc, char **argv, int *status)
{
    static const struct option known[] = {
        {"ignore-free", no_argument, NULL, 'i'},
        {"collect-every", required_argument, NULL, 'e'},
        {"stats", no_argument, NULL, 's'},
        {"help", no_argument, NULL, 'h'},
        {NULL, 0, NULL, 0},
    };
    static char name[] = "polder gc";
    static const struct syntax syntax = {name, gc_help, "+h", known, take_gc_option};
    *options = (struct gc_options){0};
    return (options->command = parse(&syntax, options, argc, argv, status)) != NULL;
}
