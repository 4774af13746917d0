/* APR pools. Each has an allocator to itself, so none takes a lock, and is cleared for reuse. */
#ifndef BENCH_ALLOCATOR_APR_H
#define BENCH_ALLOCATOR_APR_H

#include "common/tree.h"
#include "common/workload.h"

#include <apr_general.h>
#include <apr_pools.h>

struct arena {
    apr_pool_t *pool;
};

static inline void allocator_start(void)
{
    if (apr_initialize() != APR_SUCCESS)
        fail("cannot initialize APR");
}

static inline void arena_begin(struct arena *arena, size_t nodes)
{
    (void)nodes;
    if (!arena->pool && apr_pool_create_unmanaged_ex(&arena->pool, NULL, NULL) != APR_SUCCESS)
        fail("cannot create a pool");
}

static inline Node *arena_node(struct arena *arena)
{
    return need(apr_palloc(arena->pool, sizeof(Node)));
}

static inline void arena_drop(struct arena *arena, Node *tree)
{
    (void)tree;
    apr_pool_clear(arena->pool);
}

static inline void arena_close(struct arena *arena)
{
    apr_pool_destroy(arena->pool);
}

#endif
