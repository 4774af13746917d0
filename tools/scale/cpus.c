#include "tools/scale/cpus.h"

#include <limits.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

struct cpu {
    long sibling; /* how many usable CPUs of its core come before it */
    long package, core;
    unsigned number;
};

/* The first number in the file. */
static long read_topology(const char *directory, unsigned cpu, const char *name, long otherwise)
{
    char path[PATH_MAX], text[32], *end = text;
    (void)snprintf(path, sizeof path, "%s/cpu%u/topology/%s", directory, cpu, name);
    FILE *file = fopen(path, "re");
    if (!file)
        return otherwise;
    long number = fgets(text, sizeof text, file) ? strtol(text, &end, 10) : 0;
    (void)fclose(file);
    return end > text ? number : otherwise;
}

static int by_preference(const void *one, const void *other)
{
    const struct cpu *first = one, *second = other;
    if (first->sibling != second->sibling)
        return first->sibling < second->sibling ? -1 : 1;
    if (first->package != second->package)
        return first->package < second->package ? -1 : 1;
    return (first->number > second->number) - (first->number < second->number);
}

void cpus_put_in_order(struct cpu_order *order, const char *directory)
{
    static struct cpu cpus[MOST_CPUS];
    order->cores = 0;
    for (unsigned i = 0; i < order->count; i++) {
        unsigned number = order->numbers[i];
        cpus[i] =
            (struct cpu){.package = read_topology(directory, number, "physical_package_id", 0),
                         .core = read_topology(directory, number, "thread_siblings_list", number),
                         .number = number};
        for (unsigned earlier = 0; earlier < i; earlier++)
            cpus[i].sibling += cpus[earlier].core == cpus[i].core;
        order->cores += cpus[i].sibling == 0;
    }
    qsort(cpus, order->count, sizeof *cpus, by_preference);
    for (unsigned i = 0; i < order->count; i++)
        order->numbers[i] = cpus[i].number;
}

bool cpus_find(struct cpu_order *order)
{
    cpu_set_t set[MOST_CPUS / CPU_SETSIZE];
    if (sched_getaffinity(0, sizeof set, set) != 0)
        return false;
    order->count = 0;
    for (unsigned cpu = 0; cpu < MOST_CPUS; cpu++)
        if (CPU_ISSET_S(cpu, sizeof set, set))
            order->numbers[order->count++] = cpu;
    cpus_put_in_order(order, "/sys/devices/system/cpu");
    return true;
}

bool cpus_hold(const struct cpu_order *order, unsigned count)
{
    cpu_set_t set[MOST_CPUS / CPU_SETSIZE];
    CPU_ZERO_S(sizeof set, set);
    for (unsigned i = 0; i < count; i++)
        CPU_SET_S(order->numbers[i], sizeof set, set);
    return sched_setaffinity(0, sizeof set, set) == 0;
}
