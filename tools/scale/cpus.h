/* The CPUs that we may use, in the order in which runs get them. */
#ifndef POL_TOOLS_SCALE_CPUS_H
#define POL_TOOLS_SCALE_CPUS_H

#include <stdbool.h>

#define MOST_CPUS 8192

struct cpu_order {
    unsigned count;
    unsigned cores; /* so many of the first are on different cores */
    unsigned numbers[MOST_CPUS];
};

/* False, with errno set, if the kernel does not tell. */
bool cpus_find(struct cpu_order *order);

/* Sorts `numbers`: one CPU of each core, package by package, and then their siblings. `directory`
 * is like /sys/devices/system/cpu. A CPU that it does not describe counts as a core. */
void cpus_put_in_order(struct cpu_order *order, const char *directory);

/* Holds the calling process to the first `count`. */
bool cpus_hold(const struct cpu_order *order, unsigned count);

#endif
