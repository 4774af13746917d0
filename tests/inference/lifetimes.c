/* Watches, from inside a program, which inferred regions exist. It exits with 0. */
#include <polder.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CHECK(condition) \
    ((condition) ? (void)0 : (printf("line %d: %s\n", __LINE__, #condition), exit(1)))

enum {
    DEPTH = 10,
    NODES = (2 << DEPTH) - 1,
    MOST_REGIONS = 64
};

typedef struct Node {
    struct Node *left, *right;
} Node;
POL_TYPE(Node, left, right);

static pol_region_info regions[MOST_REGIONS];
static size_t bytes;
static volatile int no;

/* Counts the inferred regions, and leaves their size in `bytes`. */
static size_t inferred(void)
{
    size_t found = 0, listed = pol_list_regions(regions, MOST_REGIONS);
    CHECK(listed <= MOST_REGIONS);
    bytes = 0;
    for (size_t i = 0; i < listed; i++) {
        if (strncmp(regions[i].name, "lifetimes.c:", strlen("lifetimes.c:")) == 0) {
            bytes += regions[i].bytes;
            regions[found++] = regions[i];
        }
    }
    return found;
}

static Node *build(int depth)
{
    Node *node = POL_NEW(POL_AUTO, Node);
    if (depth) {
        node->left = build(depth - 1);
        node->right = build(depth - 1);
    }
    return node;
}

static long count(const Node *node)
{
    return node ? 1 + count(node->left) + count(node->right) : 0;
}

static void region_is_made_and_released_inside_a_loop(void)
{
    for (int i = 0; i < 3; i++) {
        CHECK(inferred() == 0);
        Node *tree = build(DEPTH);
        CHECK(inferred() == 1 && atoi(strchr(regions[0].name, ':') + 1) == __LINE__ - 1);
        errno = EDOM;
        CHECK(count(tree) == NODES);
        CHECK(errno == EDOM && inferred() == 0);
    }
}

static void branch_that_is_not_taken_makes_none(void)
{
    Node *tree = no ? build(DEPTH) : NULL;
    CHECK(inferred() == 0 && count(tree) == 0);
}

static size_t regions_after_last_use(const Node *tree)
{
    CHECK(count(tree) == NODES);
    size_t found = inferred();
    return found + (size_t)count(build(0)) - 1;
}

static void callee_releases_unless_protected(void)
{
    CHECK(regions_after_last_use(build(DEPTH)) == 0);
    Node *tree = build(DEPTH);
    CHECK(regions_after_last_use(tree) == 1);
    CHECK(count(tree) == NODES);
}

static void garbage_of_a_long_life_is_collected(void)
{
    Node *root = build(1);
    for (int i = 0; i < 2000; i++)
        root->left = build(DEPTH);
    CHECK(inferred() == 1 && bytes < 200 * NODES * sizeof(Node));
    CHECK(count(root) == NODES + 2);
}

static void rare_branch_merges_at_run_time(void)
{
    Node *best = NULL;
    for (int i = 0; i < 3; i++) {
        CHECK(inferred() == (i == 2));
        Node *tree = build(DEPTH);
        CHECK(count(tree) == NODES);
        if (i == 1 + no)
            best = tree;
    }
    CHECK(inferred() == 1 && count(best) == NODES);
}

/* The regions that exist while the tree is only a candidate. */
static size_t consider(Node **best, bool is_better)
{
    Node *tree = build(DEPTH);
    size_t found = inferred();
    CHECK(count(tree) == NODES);
    if (is_better)
        *best = tree;
    return found;
}

static Node *tree_if(bool is_wanted)
{
    Node *tree = build(DEPTH);
    if (!is_wanted)
        return NULL;
    return tree;
}

static void rare_branch_of_a_callee_merges_too(void)
{
    Node *root = build(1);
    for (int i = 0; i < 3; i++)
        CHECK(consider(&root->left, i == 2) == 2 && inferred() == 1);
    CHECK(bytes < NODES * sizeof(Node) * 3 && count(root) == NODES + 2);

    Node *last = NULL;
    for (int i = 0; i < 3; i++) {
        CHECK(inferred() == (i == 2));
        root = tree_if(i == 1);
        last = i == 1 ? root : last;
    }
    CHECK(count(last) == NODES);
}

typedef struct Grove {
    struct Grove *next;
    pol_region *region;
    Node *tree;
} Grove;
POL_TYPE(Grove, next, tree);

static Grove *plant(void)
{
    pol_region *region = POL_AUTO;
    Grove *grove = POL_NEW(region, Grove);
    grove->region = region;
    for (int i = 0; i < 2; i++)
        grove->tree = POL_NEW(region, Node);
    return grove;
}

static void stored_handle_outlives_many_merges(void)
{
    Grove *groves = NULL;
    for (int i = 0; i < 20000; i++) {
        Grove *grove = plant();
        if (i % 10 == no) {
            grove->next = groves;
            groves = grove;
        }
    }
    for (; groves; groves = groves->next)
        CHECK((groves->tree = POL_NEW(groves->region, Node)));
}

typedef struct Job {
    atomic_bool has_started, may_stop;
    Node *best;
} Job;
POL_TYPE(Job, best);

static void spin_unstoppably(Job *job)
{
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    job->has_started = true;
    while (!job->may_stop)
        continue;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}
POL_ROUTINE(spin_unstoppably, Job *);

/* The other goroutine holds the trees' region, though only through a link. */
static void merge_stops_nobody(void)
{
    Job *job = POL_NEW(POL_AUTO, Job);
    POL_GO(spin_unstoppably, job);
    while (!job->has_started)
        pol_sleep(POL_MSEC);
    Node *best = NULL;
    for (int i = 0; i < 3; i++) {
        Node *tree = build(DEPTH);
        if (i == 1 + no)
            best = tree;
    }
    job->best = best;
    job->may_stop = true;
    CHECK(count(job->best) == NODES);
    CHECK(count(best) == NODES);
}

static jmp_buf escape;

static void jump(void)
{
    if (!no)
        longjmp(escape, 1);
}

static void jump_over_a_tree(void)
{
    Node *tree = build(DEPTH);
    jump();
    CHECK(count(tree) == NODES);
}

static void longjmp_leaves_no_region(void)
{
    if (!setjmp(escape))
        jump_over_a_tree();
    CHECK(inferred() == 0);
}

static void produce(pol_chan *trees)
{
    for (int i = 0; i < 6; i++) {
        Node *tree = build(DEPTH);
        pol_send(trees, &tree);
    }
}
POL_ROUTINE(produce, pol_chan *);

static void messages_bring_their_regions(void)
{
    pol_chan *trees = pol_chan_new(POL_AUTO, sizeof(Node *), 6);
    pol_group *group = pol_group_new(pol_global());
    POL_GO_IN(group, produce, trees);
    pol_group_wait(group);
    CHECK(inferred() == 7);
    pol_recv(trees, NULL);
    CHECK(inferred() == 6);
    Node *first, *second;
    pol_recv(trees, &first);
    pol_recv(trees, &second);
    CHECK(inferred() == 5); /* these two are merged */
    CHECK(count(first) + count(second) == 2 * NODES);
    CHECK(inferred() == 4 && pol_chan_len(trees) == 3);
    CHECK(inferred() == 0);
}

static void app(void *unused)
{
    (void)unused;
    region_is_made_and_released_inside_a_loop();
    branch_that_is_not_taken_makes_none();
    callee_releases_unless_protected();
    garbage_of_a_long_life_is_collected();
    rare_branch_merges_at_run_time();
    rare_branch_of_a_callee_merges_too();
    stored_handle_outlives_many_merges();
    longjmp_leaves_no_region();
    messages_bring_their_regions();
    merge_stops_nobody();
}

int main(void)
{
    return pol_run(&(pol_config){.workers = 2}, app, NULL);
}
