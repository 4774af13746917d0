/* Binary trees, a pipeline of trees, and the worst case: a region for one node. */
#include "common/tree.h"
#include "inferred/workloads.h"

POL_TYPE(Node, left, right);

static inline Node *build(int depth)
{
    Node *node = need(POL_NEW(POL_AUTO, Node));
    if (depth > 0) {
        node->left = build(depth - 1);
        node->right = build(depth - 1);
    }
    return node;
}

static void batch(int depth, long trees, pol_chan *counts)
{
    long nodes = 0;
    for (long i = 0; i < trees; i++)
        nodes += tree_count(build(depth));
    must(pol_send(counts, &nodes));
}
POL_ROUTINE(batch, int, long, pol_chan *);

long run_trees(long max_depth)
{
    long nodes = tree_count(build((int)max_depth + 1)), batches = 0;
    Node *long_lived = build((int)max_depth);
    pol_chan *counts = new_channel(sizeof(long), (size_t)max_depth);
    for (int depth = MIN_DEPTH; depth <= max_depth; depth += DEPTH_STEP, batches++)
        must(POL_GO(batch, depth, trees_in_batch(depth, (int)max_depth), counts));
    nodes += sum_of_next(counts, batches);
    return nodes + tree_count(long_lived);
}

static void build_stage(pol_chan *out, long trees)
{
    for (long i = 0; i < trees; i++) {
        Node *tree = build(SMALL_TREE_DEPTH);
        must(pol_send(out, &tree));
    }
    must(pol_close(out));
}
POL_ROUTINE(build_stage, pol_chan *, long);

static void mirror_stage(pol_chan *in, pol_chan *out)
{
    for (Node *tree; pol_recv(in, &tree) == POL_OK;) {
        tree_mirror(tree);
        must(pol_send(out, &tree));
    }
    must(pol_close(out));
}
POL_ROUTINE(mirror_stage, pol_chan *, pol_chan *);

long run_pipeline(long trees)
{
    pol_chan *built = new_channel(sizeof(Node *), PIPELINE_CAPACITY);
    pol_chan *mirrored = new_channel(sizeof(Node *), PIPELINE_CAPACITY);
    must(POL_GO(build_stage, built, trees));
    must(POL_GO(mirror_stage, built, mirrored));
    long nodes = 0;
    for (Node *tree; pol_recv(mirrored, &tree) == POL_OK;)
        nodes += tree_count(tree);
    return nodes;
}

__attribute__((noinline)) static long count_one(int depth)
{
    return tree_count(build(depth));
}

long run_small(long calls)
{
    long nodes = 0;
    for (long i = 0; i < calls; i++)
        nodes += count_one(i % 16 == 0);
    return nodes;
}
