/* One run of the program, in a process group of its own. */
#ifndef POL_TOOLS_SCALE_RUN_H
#define POL_TOOLS_SCALE_RUN_H

#include "tools/scale/cpus.h"

#include <stddef.h>
#include <stdio.h>

#define OUTPUT_TAIL 16384

enum run_ending {
    RUN_SUCCEEDED,
    RUN_FAILED,
    RUN_HUNG,
    RUN_INTERRUPTED, /* we were sent `status` */
    RUN_NOT_STARTED, /* for the error in `status` */
};

struct run {
    /* What to do. */
    char **command;
    const struct cpu_order *cpus;
    unsigned cpu_count;
    int input; /* a descriptor, which is rewound to `input_start` */
    long input_start;
    const char *trace_path;              /* or NULL */
    double timeout;                      /* seconds, or 0 */
    void (*tick)(const struct run *run); /* called at the start, and then each second */
    const char *title;                   /* for that */

    /* What came of it. */
    enum run_ending ending;
    int status;
    double time, cpu_time, memory;
    char tail[OUTPUT_TAIL]; /* a ring, with the last of what it printed */
    size_t printed;
};

/* From now on, Ctrl-C and the like end a run, and not this process. False with errno set. */
bool runs_prepare(void);
/* Ends this process by that signal, as the shell expects. */
void runs_die_by(int signal_number);

void run_program(struct run *run);
void run_print_tail(FILE *out, const struct run *run);

#endif
