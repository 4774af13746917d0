/* Binary trees on malloc and free, on one thread, as existing C would have it. */
#include "common/tree.h"
#include "common/workload.h"

#include <stdlib.h>

static Node *build(int depth)
{
    Node *node = need(malloc(sizeof *node));
    node->left = depth > 0 ? build(depth - 1) : NULL;
    node->right = depth > 0 ? build(depth - 1) : NULL;
    return node;
}

static void free_tree(Node *tree)
{
    if (tree->left) {
        free_tree(tree->left);
        free_tree(tree->right);
    }
    free(tree);
}

static long count_and_free(Node *tree)
{
    long nodes = tree_count(tree);
    free_tree(tree);
    return nodes;
}

static long binary_trees(long max_depth)
{
    long nodes = count_and_free(build((int)max_depth + 1));
    Node *long_lived = build((int)max_depth);
    for (int depth = MIN_DEPTH; depth <= max_depth; depth += DEPTH_STEP) {
        for (long i = trees_in_batch(depth, (int)max_depth); i > 0; i--)
            nodes += count_and_free(build(depth));
    }
    return nodes + count_and_free(long_lived);
}

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {{"trees", binary_trees}, {NULL, NULL}};
    parse_request(argc, argv, workloads);
    run_request();
    return 0;
}
