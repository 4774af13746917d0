/* What a program waited for: the table that `polder report` and `polder scale` share. Times are
 * microseconds. */
#ifndef POL_TOOLS_REPORT_WHY_H
#define POL_TOOLS_REPORT_WHY_H

#include "tools/report/trace.h"

#include <stdio.h>

/* The waits on one thing at one place. */
struct why_place {
    char *name, *what; /* of the thing: `jobs`, and `channel of 64` */
    char *place;       /* `send in feed (pool.c:12)` */
    enum wait_role role;
    double waits, time, blocked;
};

struct why_thing {
    const struct why_place *places; /* the longest first */
    size_t place_count;
    double waits, time;
    bool is_channel;
    double full, empty; /* the shares of the run in which a sender, or a receiver, waited */
};

/* All-zero is empty. */
struct why {
    LIST_OF(struct why_place) places;
    LIST_OF(struct why_thing) things; /* channels and locks, then the rest; the longest first */
    double duration;                  /* of all runs together */
    size_t runs, collections;
    double pause_time;  /* of all collections */
    double holder_time; /* the same, for each goroutine that they held up */
};

/* Add any number of digested traces, and then finish. */
void why_add(struct why *why, const struct trace *trace);
void why_finish(struct why *why);
void why_free(struct why *why);

/* "mostly full" and the like; empty unless it is a channel. */
const char *why_state(const struct why_thing *thing);

void why_print(FILE *out, const struct why *why);
void why_write_html(FILE *out, const struct why *why);

/* Gives the places of a trace their source lines, as far as addr2line can, and the files that the
 * trace names are still as they were. */
void find_lines_of_waits(struct trace *trace);

#endif
