/* The command lines of `polder leaks` and `polder gc`. */
#ifndef POL_TOOLS_LEAKS_OPTIONS_H
#define POL_TOOLS_LEAKS_OPTIONS_H

#include "tools/leaks/suppressions.h"

#include <stdbool.h>
#include <stdint.h>

struct leaks_options {
    int64_t every; /* nanoseconds, or 0 */
    int signal;    /* or 0 */
    uint64_t depth, exit_code;
    bool follows_children, as_json, prints_stats;
    const char *output;
    struct suppressions suppressions;
    char **command;
};

struct gc_options {
    bool ignores_free, prints_stats;
    uint64_t collect_every;
    char **command;
};

/* False if the command is to end now, with `*status`. */
bool leaks_parse(struct leaks_options *options, int argc, char **argv, int *status);
bool gc_parse(struct gc_options *options, int argc, char **argv, int *status);

#endif
