/* Put before a workload, this has it run on boehm.c in place of Polder. */
#ifndef BENCH_INFERRED_BOEHM_H
#define BENCH_INFERRED_BOEHM_H

#include "peers/allocators/boehm.h"

#include <polder.h>

/* For one thread only, which is all that `msort` and `small` have. */
extern struct arena cells;

#undef POL_NEW
#define POL_NEW(region, T) \
    ((void)POL_TYPE_OF(T), \
     (T *)(sizeof(T) == sizeof(Node) ? arena_node(&cells) : GC_MALLOC(sizeof(T))))

#endif
