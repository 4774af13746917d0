/* The floor: a bare bump pointer into a block of the right size, with no check and no zeroing. */
#ifndef BENCH_ALLOCATOR_BUMP_H
#define BENCH_ALLOCATOR_BUMP_H

#include "common/tree.h"
#include "common/workload.h"

#include <stdlib.h>
#include <sys/mman.h>

struct arena {
    Node *block, *next;
};

static inline void allocator_start(void)
{
}

/* The trees of one arena are all of one size. Large blocks get huge pages. */
static inline void arena_begin(struct arena *arena, size_t nodes)
{
    const size_t huge_page = 2 << 20;
    if (!arena->block) {
        size_t size = (nodes + 1) * sizeof(Node);
        arena->block = need(aligned_alloc(size < huge_page ? 64 : huge_page, size));
        if (size >= huge_page)
            madvise(arena->block, size, MADV_HUGEPAGE);
    }
    arena->next = arena->block;
}

static inline Node *arena_node(struct arena *arena)
{
    return arena->next++;
}

static inline void arena_drop(struct arena *arena, Node *tree)
{
    (void)arena, (void)tree;
}

static inline void arena_close(struct arena *arena)
{
    free(arena->block);
}

#endif
