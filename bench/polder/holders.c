/* One collected region that many goroutines hold, and collections that are large enough to share.
 * The nodes are of ordinary types. */
#include "polder/workloads.h"

enum {
    ALLOCATORS = 16,
    TREES_PER_PARKED = 100,
    TIMED_COLLECTIONS = 7
};

static void allocate_trees(pol_region *region, long trees, pol_chan *counts)
{
    long nodes = 0;
    for (long i = 0; i < trees; i++)
        nodes += tree_count(tree_build(region, SMALL_TREE_DEPTH));
    must(pol_send(counts, &nodes));
}
POL_ROUTINE(allocate_trees, pol_region *, long, pol_chan *);

static long time_allocators(pol_region *region, long allocators, long trees)
{
    pol_chan *counts = new_channel(0);
    int64_t start = monotonic_ns();
    for (long i = 0; i < allocators; i++)
        must(POL_GO(allocate_trees, region, trees / allocators, counts));
    long nodes = sum_of_next(counts, allocators);
    report("elapsed_us", (double)(monotonic_ns() - start) / 1e3);
    return nodes;
}

/* A tree of that depth stays alive, and there is a tree of garbage for every two of its nodes. */
long run_allocators(long depth)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *live = tree_build(region, (int)depth);
    long nodes = time_allocators(region, ALLOCATORS, 1L << depth);
    return nodes + tree_count(live);
}

static void hold_a_node(pol_region *region, pol_chan *counts, pol_chan *gate)
{
    Node *own = tree_build(region, 0);
    must(pol_send(counts, &(long){0}));
    pol_recv(gate, NULL);
    must(pol_send(counts, &(long){tree_count(own)}));
}
POL_ROUTINE(hold_a_node, pol_region *, pol_chan *, pol_chan *);

long run_parked_holders(long holders)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_chan *counts = new_channel(0), *gate = new_channel(0);
    for (long i = 0; i < holders; i++)
        must(POL_GO(hold_a_node, region, counts, gate));
    sum_of_next(counts, holders);
    long nodes = time_allocators(region, 1, holders * TREES_PER_PARKED);
    must(pol_close(gate));
    return nodes + sum_of_next(counts, holders);
}

long run_collect_tree(long depth)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *tree = tree_build(region, (int)depth);
    time_collections(region, TIMED_COLLECTIONS);
    return tree_count(tree);
}

typedef struct Vertex {
    struct Vertex *next, *edges[3];
    long payload[4];
} Vertex;
typedef Vertex *VertexPointer;
POL_TYPE(Vertex, next, edges);
POL_TYPE_POINTER(VertexPointer);

/* Every vertex is on one list, and has three edges that lead anywhere. */
long run_collect_graph(long count)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    VertexPointer *all = need(POL_NEW_ARRAY(region, VertexPointer, (size_t)count));
    for (long i = 0; i < count; i++) {
        all[i] = need(POL_NEW(region, Vertex));
        all[i]->next = i ? all[i - 1] : NULL;
    }
    uint64_t random = 1;
    for (long i = 0; i < 3 * count; i++) {
        random = random * UINT64_C(6364136223846793005) + 1;
        all[i / 3]->edges[i % 3] = all[(random >> 33) % (uint64_t)count];
    }
    Vertex *last = all[count - 1];
    for (long i = 0; i < count; i++)
        all[i] = NULL;
    time_collections(region, TIMED_COLLECTIONS);
    long length = 0;
    for (; last; last = last->next)
        length++;
    return length;
}
