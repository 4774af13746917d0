/* The Boehm collector, with parallel marking and its inline free lists. */
#ifndef BENCH_ALLOCATOR_BOEHM_H
#define BENCH_ALLOCATOR_BOEHM_H

#include "common/tree.h"
#include "common/workload.h"

#define GC_THREADS
#include <gc.h>

#define ALLOCATOR_COLLECTS

struct arena {
    void *free_list;
};

/* Only pointers to the start of a node are kept. Saying so spares each node a byte of padding,
 * which would double its size. */
static inline void allocator_start(void)
{
    GC_set_all_interior_pointers(0);
    GC_set_markers_count((unsigned)request.workers);
    GC_INIT();
    GC_start_mark_threads();
}

static inline void allocator_collect(void *unused)
{
    (void)unused;
    GC_gcollect();
}

static inline void arena_begin(struct arena *arena, size_t nodes)
{
    (void)arena, (void)nodes;
}

static inline Node *arena_node(struct arena *arena)
{
    Node *node = arena->free_list ? arena->free_list : need(GC_malloc_many(sizeof(Node)));
    arena->free_list = node->left;
    return node;
}

static inline void arena_drop(struct arena *arena, Node *tree)
{
    (void)arena, (void)tree;
}

static inline void arena_close(struct arena *arena)
{
    arena->free_list = NULL;
}

#endif
