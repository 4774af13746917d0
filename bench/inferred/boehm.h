/* Put before a workload, this has it run on boehm.c in place of Polder. */
#ifndef BENCH_INFERRED_BOEHM_H
#define BENCH_INFERRED_BOEHM_H

#include "peers/allocators/boehm.h"

#include <polder.h>

/* For one thread only, which is all that `msort` and `small` have. */
extern struct arena cells;

static inline void *new_cell(void)
{
    Node *node = arena_node(&cells);
    node->left = NULL; /* it was the link of the free list */
    return node;
}

#undef POL_NEW
#define POL_NEW(region, T) \
    ((void)POL_TYPE_OF(T), (T *)(sizeof(T) == sizeof(Node) ? new_cell() : GC_MALLOC(sizeof(T))))

#endif
