/* The part of the tree workloads that does not depend on the allocator. A tree of depth 0 is one
 * node, and every other node has both children. */
#ifndef BENCH_TREE_H
#define BENCH_TREE_H

typedef struct Node {
    struct Node *left, *right;
} Node;

/* Binary trees builds a batch of trees at every second depth from this one up. */
enum {
    MIN_DEPTH = 4,
    DEPTH_STEP = 2
};

/* Every batch has about the same number of nodes. */
static inline long trees_in_batch(int depth, int max_depth)
{
    return 1L << (max_depth - depth + MIN_DEPTH);
}

static inline long tree_count(const Node *tree)
{
    return tree->left ? 1 + tree_count(tree->left) + tree_count(tree->right) : 1;
}

static inline void tree_mirror(Node *tree)
{
    Node *left = tree->left, *right = tree->right;
    if (!left)
        return;
    tree->left = right;
    tree->right = left;
    tree_mirror(left);
    tree_mirror(right);
}

#endif
