/* n / speed-up - 1 is linear in the coefficients, so least squares need no search. Each point is
 * weighted so that its relative error counts; otherwise the largest n would decide alone. */
#include "tools/scale/law.h"

#include <math.h>

#define FARTHEST_PEAK 1e6

double law_speedup(const struct law *law, double cpus)
{
    return cpus / (1 + law->contention * (cpus - 1) + law->coherence * cpus * (cpus - 1));
}

double law_peak(const struct law *law)
{
    if (law->contention >= 1)
        return 1;
    double peak = law->coherence > 0 ? sqrt((1 - law->contention) / law->coherence) : INFINITY;
    if (peak > FARTHEST_PEAK)
        return 0;
    double below = fmax(floor(peak), 1);
    return law_speedup(law, below + 1) > law_speedup(law, below) ? below + 1 : below;
}

bool law_fit(struct law *law, const double *cpus, const double *speedups, size_t count)
{
    if (count < LAW_LEAST_POINTS)
        return false;
    double aa = 0, ab = 0, bb = 0, ay = 0, by = 0;
    for (size_t i = 0; i < count; i++) {
        double efficiency = speedups[i] / cpus[i];
        double a = (cpus[i] - 1) * efficiency, b = a * cpus[i], y = 1 - efficiency;
        aa += a * a, ab += a * b, bb += b * b, ay += a * y, by += b * y;
    }
    /* The best that is not negative is the free optimum, or lies on an axis. */
    double determinant = aa * bb - ab * ab;
    struct law candidates[] = {
        {.contention = fmax(ay / aa, 0)},
        {.coherence = fmax(by / bb, 0)},
        {.contention = (ay * bb - by * ab) / determinant,
         .coherence = (by * aa - ay * ab) / determinant},
    };
    *law = (struct law){.error = INFINITY};
    for (size_t c = 0; c < sizeof candidates / sizeof *candidates; c++) {
        struct law candidate = candidates[c];
        if (!(candidate.contention >= 0 && candidate.coherence >= 0))
            continue;
        double squares = 0;
        for (size_t i = 0; i < count; i++)
            squares += pow(speedups[i] / law_speedup(&candidate, cpus[i]) - 1, 2);
        candidate.error = sqrt(squares / (double)(count - 1));
        if (candidate.error < law->error - 1e-12)
            *law = candidate;
    }
    return isfinite(law->error);
}
