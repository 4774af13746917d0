/* Workloads that allocate binary trees. Node is an ordinary type: it promises nothing. */
#include "common/bystander.h"
#include "polder/workloads.h"

POL_TYPE(Node, left, right);

static inline Node *build(pol_region *region, int depth)
{
    Node *node = need(POL_NEW(region, Node));
    if (depth > 0) {
        node->left = build(region, depth - 1);
        node->right = build(region, depth - 1);
    }
    return node;
}

Node *tree_build(pol_region *region, int depth)
{
    return build(region, depth);
}

/* Builds, counts and drops trees: in a plain region each, or all in one collected region. */
static long churn(pol_gc gc, int depth, long trees)
{
    long nodes = 0;
    POL_SCOPED pol_region *collected = gc == POL_GC_OFF ? NULL : new_region(gc);
    for (long i = 0; i < trees; i++) {
        if (collected) {
            nodes += tree_count(build(collected, depth));
        } else {
            POL_SCOPED pol_region *plain = need(pol_region_new(NULL));
            nodes += tree_count(build(plain, depth));
        }
    }
    return nodes;
}

static void batch(pol_gc gc, int depth, long trees, pol_chan *counts)
{
    long nodes = churn(gc, depth, trees);
    must(pol_send(counts, &nodes));
}
POL_ROUTINE(batch, pol_gc, int, long, pol_chan *);

static long binary_trees(pol_gc gc, int max_depth)
{
    long nodes = churn(gc, max_depth + 1, 1);
    POL_SCOPED pol_region *region = new_region(gc);
    Node *long_lived = build(region, max_depth);
    pol_chan *counts = new_channel((size_t)max_depth);
    long batches = 0;
    for (int depth = MIN_DEPTH; depth <= max_depth; depth += DEPTH_STEP, batches++)
        must(POL_GO(batch, gc, depth, trees_in_batch(depth, max_depth), counts));
    nodes += sum_of_next(counts, batches);
    return nodes + tree_count(long_lived);
}

long run_trees(long depth)
{
    return binary_trees(POL_GC_OFF, (int)depth);
}

long run_trees_collected(long depth)
{
    return binary_trees(POL_GC_MOVING, (int)depth);
}

static void build_stage(pol_chan *out, long trees)
{
    for (long i = 0; i < trees; i++) {
        pol_region *region = need(pol_region_new(NULL));
        Node *tree = build(region, SMALL_TREE_DEPTH);
        must(pol_give(out, &tree, region));
    }
    must(pol_close(out));
}
POL_ROUTINE(build_stage, pol_chan *, long);

static void mirror_stage(pol_chan *in, pol_chan *out)
{
    Node *tree;
    while (pol_recv(in, &tree) == POL_OK) {
        tree_mirror(tree);
        must(pol_give(out, &tree, pol_region_of(tree)));
    }
    must(pol_close(out));
}
POL_ROUTINE(mirror_stage, pol_chan *, pol_chan *);

long run_pipeline(long trees)
{
    pol_chan *built = new_channel(PIPELINE_CAPACITY), *mirrored = new_channel(PIPELINE_CAPACITY);
    must(POL_GO(build_stage, built, trees));
    must(POL_GO(mirror_stage, built, mirrored));
    long nodes = 0;
    Node *tree;
    while (pol_recv(mirrored, &tree) == POL_OK) {
        nodes += tree_count(tree);
        pol_region_release(pol_region_of(tree));
    }
    return nodes;
}

static void serve_at(int64_t due)
{
    must(pol_sleep_until(due));
    churn(POL_GC_OFF, SMALL_TREE_DEPTH, 1);
}

static void watch(struct bystander *bystander, int64_t start)
{
    bystander_watch(bystander, start, serve_at);
}
POL_ROUTINE(watch, struct bystander *, int64_t);

static void collect(void *region)
{
    must(pol_region_collect(region));
}

long run_bystander(long depth)
{
    static struct bystander bystander;
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *live = build(region, (int)depth);
    pol_group *group = need(pol_group_new(need(pol_local())));
    int64_t start = monotonic_ns();
    must(POL_GO_IN(group, watch, &bystander, start));
    bystander_disturb(&bystander, collect, region, serve_at);
    must(pol_group_wait(group));
    report_percentiles("delay", bystander.delays, bystander.ticks);
    return tree_count(live);
}

/* In a round each goroutine allocates 4 MiB, which lives until its region goes. */
enum {
    ALLOCATORS = 8,
    TREES_IN_ROUND = 128,
    ROUND_TREE_DEPTH = 10
};

static void allocate(pol_region *shared, pol_chan *counts)
{
    pol_region *region = shared ? shared : need(pol_local());
    long nodes = 0;
    for (int i = 0; i < TREES_IN_ROUND; i++)
        nodes += tree_count(build(region, ROUND_TREE_DEPTH));
    must(pol_send(counts, &nodes));
}
POL_ROUTINE(allocate, pol_region *, pol_chan *);

static long allocate_in_rounds(long rounds, bool share)
{
    pol_chan *counts = new_channel(ALLOCATORS);
    long nodes = 0;
    for (long round = 0; round < rounds; round++) {
        POL_SCOPED pol_region *shared = share ? new_region(POL_GC_OFF) : NULL;
        for (int i = 0; i < ALLOCATORS; i++)
            must(POL_GO(allocate, shared, counts));
        nodes += sum_of_next(counts, ALLOCATORS);
    }
    return nodes;
}

long run_private(long rounds)
{
    return allocate_in_rounds(rounds, false);
}

long run_shared(long rounds)
{
    return allocate_in_rounds(rounds, true);
}
