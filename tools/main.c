/* The `polder` command. */
#include "tools/cc/cc.h"
#include "tools/leaks/leaks.h"
#include "tools/report/report.h"
#include "tools/scale/scale.h"
#include "tools/stress/command.h"

#include <stdio.h>
#include <string.h>

static const struct command {
    const char *name;
    int (*main)(int argc, char **argv);
    const char *summary;
} commands[] = {
    {"stress", stress_main, "run a program under many schedules, until one fails"},
#ifdef WITH_PRELOAD
    {"leaks", leaks_main, "run any program, and name the memory that it loses"},
    {"gc", gc_main, "run any program with a malloc that collects garbage"},
#endif
#ifdef WITH_CC
    {"cc", cc_main, "compile C, and place the regions of POL_AUTO"},
#endif
#ifdef WITH_REPORT
    {"report", report_main, "draw a trace from POLDER_TRACE as an HTML page"},
    {"scale", scale_main, "time a program on 1, 2, 4 and more CPUs, and show what it waits for"},
#endif
};

#define COMMANDS (sizeof commands / sizeof *commands)

static void print_usage(FILE *out)
{
    fputs("usage: polder COMMAND [ARGS]\n\n", out);
    for (size_t i = 0; i < COMMANDS; i++)
        fprintf(out, "  %-8s %s\n", commands[i].name, commands[i].summary);
    fputs("\n`polder COMMAND --help` lists the options; `polder --version` gives the version.\n",
          out);
}

int main(int argc, char **argv)
{
    if (argc < 2) {
        print_usage(stderr);
        return EXIT_USAGE;
    }
    const char *word = argv[1];
    for (size_t i = 0; i < COMMANDS; i++)
        if (strcmp(word, commands[i].name) == 0)
            return commands[i].main(argc - 1, argv + 1);
    if (strcmp(word, "--version") == 0) {
        puts("polder " POL_IMPL_BUILD_VERSION);
        return 0;
    }
    if (strcmp(word, "--help") == 0 || strcmp(word, "-h") == 0 || strcmp(word, "help") == 0) {
        print_usage(stdout);
        return 0;
    }
    fprintf(stderr, "polder: there is no command \"%s\" in this build\n", word);
    print_usage(stderr);
    return EXIT_USAGE;
}
