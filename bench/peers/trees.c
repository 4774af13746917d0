/* The tree workloads on threads, compiled once for each header in allocators/. Such a header has:
 *
 *   allocator_start()             once, before all else
 *   struct arena                  for one thread, and one tree at a time; all-zero at first
 *   arena_begin(arena, nodes)     before a tree of that many nodes is built
 *   arena_node(arena)             a node, which need not be zeroed
 *   arena_drop(arena, tree)       when the tree is dead, on the thread that built it
 *   arena_close(arena)            gives back what the arena kept for its next tree
 *
 * A collector also defines ALLOCATOR_COLLECTS and allocator_collect(NULL). */
#include ALLOCATOR_HEADER

#include "common/bystander.h"
#include "peers/threads.h"

#include <time.h>

static inline Node *build_nodes(struct arena *arena, int depth)
{
    Node *node = arena_node(arena);
    if (depth > 0) {
        node->left = build_nodes(arena, depth - 1);
        node->right = build_nodes(arena, depth - 1);
    } else {
        node->left = node->right = NULL;
    }
    return node;
}

static Node *build(struct arena *arena, int depth)
{
    arena_begin(arena, ((size_t)2 << depth) - 1);
    return build_nodes(arena, depth);
}

static long churn(int depth, long trees)
{
    struct arena arena = {0};
    long nodes = 0;
    for (long i = 0; i < trees; i++) {
        Node *tree = build(&arena, depth);
        nodes += tree_count(tree);
        arena_drop(&arena, tree);
    }
    arena_close(&arena);
    return nodes;
}

static void *run_batches(void *total)
{
    static atomic_int next_depth = MIN_DEPTH;
    int max_depth = (int)request.size;
    for (int depth; (depth = atomic_fetch_add(&next_depth, DEPTH_STEP)) <= max_depth;)
        *(atomic_long *)total += churn(depth, trees_in_batch(depth, max_depth));
    return NULL;
}

static long binary_trees(long max_depth)
{
    atomic_long total = churn((int)max_depth + 1, 1);
    struct arena arena = {0};
    Node *long_lived = build(&arena, (int)max_depth);
    pthread_t threads[request.workers];
    for (int i = 1; i < request.workers; i++)
        threads[i] = thread_start(run_batches, &total);
    run_batches(&total);
    for (int i = 1; i < request.workers; i++)
        pthread_join(threads[i], NULL);
    return total + tree_count(long_lived);
}

static struct queue built, mirrored;

static void *mirror_stage(void *unused)
{
    for (long i = 0; i < request.size; i++) {
        union message tree = queue_pop(&built);
        tree_mirror(tree.pointer);
        queue_push(&mirrored, tree);
    }
    return unused;
}

static void *count_stage(void *total)
{
    long nodes = 0;
    for (long i = 0; i < request.size; i++)
        nodes += tree_count(queue_pop(&mirrored).pointer);
    *(long *)total = nodes;
    return NULL;
}

/* The queues bound the trees in flight, so the builder reuses a ring of arenas with no lock. */
static long pipeline(long trees)
{
    enum {
        IN_FLIGHT = 2 * PIPELINE_CAPACITY + 3
    };
    static struct arena arenas[IN_FLIGHT];
    static Node *roots[IN_FLIGHT];
    long nodes = 0;
    queue_init(&built, PIPELINE_CAPACITY);
    queue_init(&mirrored, PIPELINE_CAPACITY);
    pthread_t mirror = thread_start(mirror_stage, NULL), count = thread_start(count_stage, &nodes);
    for (long i = 0; i < trees; i++) {
        long slot = i % IN_FLIGHT;
        if (roots[slot])
            arena_drop(&arenas[slot], roots[slot]);
        roots[slot] = build(&arenas[slot], SMALL_TREE_DEPTH);
        queue_push(&built, (union message){.pointer = roots[slot]});
    }
    pthread_join(mirror, NULL);
    pthread_join(count, NULL);
    return nodes;
}

#ifdef ALLOCATOR_COLLECTS
static struct bystander bystander;

static void serve_at(int64_t due)
{
    struct timespec time = {due / 1000000000, due % 1000000000};
    while (clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL) != 0)
        continue;
    churn(SMALL_TREE_DEPTH, 1);
}

static void *watch(void *start)
{
    bystander_watch(&bystander, *(int64_t *)start, serve_at);
    return NULL;
}

static long collect_beside_bystander(long depth)
{
    struct arena arena = {0};
    Node *live = build(&arena, (int)depth);
    int64_t start = monotonic_ns();
    pthread_t watcher = thread_start(watch, &start);
    bystander_disturb(&bystander, allocator_collect, NULL, serve_at);
    pthread_join(watcher, NULL);
    report_percentiles("delay", bystander.delays, bystander.ticks);
    return tree_count(live);
}
#endif

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {
        {"trees", binary_trees},
        {"pipeline", pipeline},
#ifdef ALLOCATOR_COLLECTS
        {"trees-collected", binary_trees},
        {"bystander", collect_beside_bystander},
#endif
        {NULL, NULL},
    };
    parse_request(argc, argv, workloads);
    allocator_start();
    run_request();
    return 0;
}
