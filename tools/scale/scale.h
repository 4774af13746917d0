/* `polder scale`: what it is asked, and what it finds. Times are seconds. */
#ifndef POL_TOOLS_SCALE_SCALE_H
#define POL_TOOLS_SCALE_SCALE_H

#include "tools/report/why.h"
#include "tools/scale/cpus.h"
#include "tools/scale/law.h"

#define MOST_POINTS 64
#define SCALE_FORMAT_VERSION 1

struct scale_options {
    unsigned runs;
    double timeout; /* of a timed run; 0 for none */
    const char *input, *page_path;
    char *json_path;
    bool skips_why;
    unsigned counts[MOST_POINTS]; /* of CPUs, rising from 1 */
    size_t count_count;
    char **command;
};

/* The runs on one number of CPUs. */
struct point {
    unsigned cpus;
    double *times;            /* in the order of the runs */
    double time, least, most; /* the first is the median */
    double spread;            /* the range, as a part of the median */
    double speedup, efficiency;
    double cpu_time; /* the mean */
    double memory;   /* bytes: the highest resident size of any process in any run */
};

/* How many CPUs the runs kept busy, on average. */
static inline double point_busy(const struct point *point, unsigned runs)
{
    double total = 0;
    for (unsigned i = 0; i < runs; i++)
        total += point->times[i];
    return point->cpu_time * runs / total;
}

struct findings {
    const struct scale_options *options;
    const struct cpu_order *cpus;
    char *command; /* as a line of text */
    unsigned runs; /* that every point has had */
    struct point points[MOST_POINTS];
    size_t point_count;
    bool has_law, has_why;
    struct law law;
    struct why why;
    double traced_time;
    LIST_OF(char *) notes;
};

/* `argv[0]` is "scale". */
int scale_main(int argc, char **argv);

/* Returns the exit status, or -1 to go on. */
int scale_parse(struct scale_options *options, unsigned usable_cpus, int argc, char **argv);

/* The powers of two and all; and 3 of 4, which makes enough for the law. */
void scale_default_counts(struct scale_options *options, unsigned usable_cpus);

void print_points(FILE *out, const struct findings *findings);
void print_why(FILE *out, const struct findings *findings);
void write_scale_json(FILE *out, const struct findings *findings);
void write_scale_page(FILE *out, const struct findings *findings);
/* A sentence on the law, or on why there is none. */
void put_law(FILE *out, const struct findings *findings);

#endif
