/* Goroutine records and their stacks. */
#ifndef POL_SCHED_STACK_H
#define POL_SCHED_STACK_H

#include "sched/goroutine.h"

/* Wide enough that a large frame, from code built without stack probes, still lands in it. */
#define STACK_GUARD_SIZE ((size_t)64 << 10)

struct stack {
    char *low, *high;    /* the guard is below `low` */
    struct block *block; /* NULL: a mapping of its own, or an attached thread's */
    bool guarded;
    bool warm; /* has been run on since its pages were last given back */
    unsigned valgrind_id;
};

#endif
