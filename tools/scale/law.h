/* Gunther's universal scalability law: on n CPUs the speed-up is
 * n / (1 + contention * (n - 1) + coherence * n * (n - 1)). */
#ifndef POL_TOOLS_SCALE_LAW_H
#define POL_TOOLS_SCALE_LAW_H

#include <stdbool.h>
#include <stddef.h>

/* One CPU sets the scale, and two more points would fit any two coefficients. */
#define LAW_LEAST_POINTS 4

struct law {
    double contention, coherence; /* neither is negative */
    double error;                 /* the root mean square of the points' relative distances */
};

/* The counts of CPUs differ, and one is 1. False if there are too few. */
bool law_fit(struct law *law, const double *cpus, const double *speedups, size_t count);
double law_speedup(const struct law *law, double cpus);
/* The whole number of CPUs with the highest speed-up, or 0 if that never stops rising. */
double law_peak(const struct law *law);

#endif
