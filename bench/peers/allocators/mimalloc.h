/* mimalloc. A large tree gets a heap that is destroyed at once; a small one is freed by node. */
#ifndef BENCH_ALLOCATOR_MIMALLOC_H
#define BENCH_ALLOCATOR_MIMALLOC_H

#include "common/tree.h"
#include "common/workload.h"

#include <mimalloc.h>

struct arena {
    mi_heap_t *heap;
    bool own_heap;
};

static inline void allocator_start(void)
{
}

static inline void arena_begin(struct arena *arena, size_t nodes)
{
    arena->own_heap = nodes > 256;
    arena->heap = arena->own_heap ? need(mi_heap_new()) : mi_heap_get_default();
}

static inline Node *arena_node(struct arena *arena)
{
    return need(mi_heap_malloc_small(arena->heap, sizeof(Node)));
}

static inline void free_nodes(Node *tree)
{
    if (tree->left) {
        free_nodes(tree->left);
        free_nodes(tree->right);
    }
    mi_free(tree);
}

static inline void arena_drop(struct arena *arena, Node *tree)
{
    if (arena->own_heap)
        mi_heap_destroy(arena->heap);
    else
        free_nodes(tree);
}

static inline void arena_close(struct arena *arena)
{
    (void)arena;
}

#endif
