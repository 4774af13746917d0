/* Lengths of time on a command line. */
#ifndef POL_TOOLS_COMMON_DURATION_H
#define POL_TOOLS_COMMON_DURATION_H

#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Seconds, or a number with a unit, to nanoseconds. */
static inline bool parse_duration(const char *text, int64_t *duration)
{
    static const struct {
        const char *suffix;
        double ns;
    } units[] = {{"", 1e9}, {"ms", 1e6}, {"s", 1e9}, {"m", 60e9}, {"h", 3600e9}};
    char *end;
    double number = strtod(text, &end);
    for (size_t i = 0; i < sizeof units / sizeof *units; i++) {
        double ns = number * units[i].ns;
        if (strcmp(end, units[i].suffix) == 0 && ns >= 1 && ns <= 1e18) {
            *duration = (int64_t)ns;
            return true;
        }
    }
    return false;
}

#endif
