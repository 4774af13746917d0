/* The settings of the run in progress. They do not change while goroutines run. */
#ifndef POL_SCHED_SETTINGS_H
#define POL_SCHED_SETTINGS_H

#include "platform/compiler.h"
#include "polder/goroutine.h"

#define MAX_WORKERS 1024

struct settings {
    unsigned workers;
    bool workers_from_program; /* it has set .workers */
    size_t max_threads;
    size_t stack_size;
    size_t memory_limit; /* at the start; 0 if there is none */
    bool seeded;         /* for sched/seeded/; others go by sched/choices.h and sched/clock.h */
    uint64_t seed;
    const char *schedule;   /* POLDER_SCHEDULE, or NULL */
    bool repeats_run;       /* pol_explore has made this run before, with other choices */
    bool is_muted;          /* and has reported its failure */
    const char *trace_path; /* or NULL */
    bool check, gcstress, incremental, untracked, leaks, stats, strict;
    bool simulate, nomem, fastclock; /* only in a seeded run */
};

extern INTERNAL struct settings pol__settings;

/* Reads `config`, which may be NULL, and the environment. Prints what it does not understand and
 * returns POL_EINVAL. */
int pol__settings_read(struct settings *settings, const pol_config *config);

/* Returns what follows the digits, or NULL if there are none or too many. */
const char *pol__parse_digits(const char *text, uint64_t *number);

/* Whether a stack of `size` bytes may be asked for; rounds it up to what it would get. */
bool pol__stack_size_fit(size_t *size);

#endif
