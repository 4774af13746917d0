/* Sizes and times for people to read. */
#ifndef POL_PLATFORM_FIGURES_H
#define POL_PLATFORM_FIGURES_H

#include <stdio.h>

struct figure {
    char text[32];
};

static inline struct figure scaled_figure(double value, double step, const char *const units[4])
{
    size_t unit = 0;
    for (; value >= step && unit < 3; unit++)
        value /= step;
    struct figure figure;
    (void)snprintf(figure.text, sizeof figure.text, "%.*f %s", unit > 0, value, units[unit]);
    return figure;
}

static inline struct figure bytes_figure(double bytes)
{
    return scaled_figure(bytes, 1024, (const char *[]){"B", "KiB", "MiB", "GiB"});
}

static inline struct figure time_figure(double ns)
{
    return scaled_figure(ns, 1000, (const char *[]){"ns", "us", "ms", "s"});
}

#endif
