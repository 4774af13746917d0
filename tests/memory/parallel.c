/* Collections that helpers take part in. Whether one arrives in time depends on the machine, so a
 * test collects until several have. */
#include "platform/fault.h"
#include "tests/memory/support.h"

#define HELPED .debug = "", .skip = UNDER_VALGRIND, .timeout = 120
#define VERTICES 100000

typedef struct Vertex {
    struct Vertex *left, *right, *anywhere;
    long id;
    pol_slice letters;
    pol_chan *box; /* has a list in it */
    Node **untyped;
} Vertex;
typedef Vertex *VertexPointer;
typedef struct Letter {
    char letter;
} Letter;
POL_TYPE(Vertex, left, right, anywhere, letters, box, untyped);
POL_TYPE_POINTER(VertexPointer);
POL_TYPE(Letter);

static long anywhere_from(long id, long count)
{
    return (id * 7919 + 13) % count;
}

static void decorate(pol_region *region, Vertex *vertex)
{
    pol_slice whole = POL_SLICE_MAKE(region, Letter, 200, 200);
    POL_SLICE_AT(whole, Letter, 100).letter = (char)vertex->id;
    vertex->letters = POL_SLICE_CUT_MAX(whole, Letter, 100, 101, 101);
    vertex->untyped = present(pol_alloc(region, sizeof(Node *)));
    *vertex->untyped = new_list(region, 2);
    vertex->box = present(pol_chan_new(region, sizeof(Node *), 1));
    assert_ok(pol_send(vertex->box, &(Node *){new_list(region, 3)}));
}

/* A tree in the order of a heap, with garbage between its vertices, and an edge from each to any.
 */
static void build(pol_region *region, void *root)
{
    long count = test_scale(VERTICES);
    VertexPointer *all = present(POL_NEW_ARRAY(region, VertexPointer, (size_t)count));
    for (long id = 0; id < count; id++) {
        present(POL_NEW(region, Vertex));
        all[id] = present(POL_NEW(region, Vertex));
        all[id]->id = id;
        if (id % 97 == 0)
            decorate(region, all[id]);
    }
    for (long id = 0; id < count; id++) {
        all[id]->left = 2 * id + 1 < count ? all[2 * id + 1] : NULL;
        all[id]->right = 2 * id + 2 < count ? all[2 * id + 2] : NULL;
        all[id]->anywhere = all[anywhere_from(id, count)];
    }
    *(Vertex **)root = all[0];
}

static const Vertex *find(const Vertex *root, long id)
{
    return id == 0 ? root : id % 2 ? find(root, id / 2)->left : find(root, id / 2 - 1)->right;
}

/* An item that was copied twice would be found at two addresses. */
static void verify(pol_region *region, void *argument)
{
    (void)region;
    const Vertex *root = *(Vertex **)argument;
    for (long id = 0, count = test_scale(VERTICES); id < count; id++) {
        const Vertex *vertex = find(root, id);
        assert_true(vertex->id == id && vertex->anywhere == find(root, anywhere_from(id, count)));
        if (id % 97)
            continue;
        Node *list;
        assert_int_equal(POL_SLICE_AT(vertex->letters, Letter, 0).letter, (char)id);
        check_list(*vertex->untyped, 2);
        assert_ok(pol_recv(vertex->box, &list));
        check_list(list, 3);
        assert_ok(pol_send(vertex->box, &list));
    }
}

/* The faults come later each time. Early ones end the crew before any helper has woken. */
static void collect_until_helped(pol_gc gc, int (*collect)(pol_region *), int faults)
{
    for (int helped = 0, successes = 0; helped < 3; successes += 1 + successes / 8) {
        POL_SCOPED pol_region *region = present(pol_region_new(
            &(pol_region_options){.gc = gc, .heap_ratio = 100, .pause_goal = POL_FOREVER}));
        Vertex *root = NULL;
        new_list(region, 20000);
        apart(build, region, (void *)&root);
        uint64_t before = pol_region_stats(region).parallel_collections;
        pol__fault_arm(FAULT_META, successes, faults);
        assert_ok(collect(region));
        pol__fault_arm(FAULT_META, 0, 0);
        helped += pol_region_stats(region).parallel_collections > before || test_under(UNDER_TOOL);
        size_t live = pol_region_stats(region).live_bytes;
        churn(region, 4 * MIB);
        apart(verify, region, (void *)&root);
        assert_true(live >= (size_t)test_scale(VERTICES) * sizeof(Vertex));
    }
}

TEST(helpers_mark_copy_and_trim_without_losing_or_doubling_an_item, HELPED)
{
    if (test_workers() == 1)
        test_skip("there is no other worker");
    FOR_COLLECTED_KINDS (gc)
        collect_until_helped(gc, pol_region_collect, 0);
    collect_until_helped(POL_GC_MOVING, pol_region_collect_minor, 0);
}

TEST(helpers_that_run_out_of_memory_lose_nothing, HELPED, .workers = 2)
{
    FOR_COLLECTED_KINDS (gc)
        collect_until_helped(gc, pol_region_collect, 5);
}

typedef struct Number {
    long value;
} Number;
typedef Number *NumberPointer;
POL_TYPE(Number);
POL_TYPE_POINTER(NumberPointer);

/* Each item has one pointer to it, and those to its neighbours are far apart. */
TEST(tracers_that_mark_in_one_word_keep_each_others_marks, HELPED, .workers = 2)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    long count = test_scale(4 * VERTICES);
    NumberPointer *all = present(POL_NEW_ARRAY(region, NumberPointer, (size_t)count));
    for (long id = 0; id < count; id++) {
        long place = anywhere_from(id, count);
        all[place] = present(POL_NEW(region, Number));
        all[place]->value = place;
    }
    for (int rounds = 0; rounds < 20;) {
        uint64_t before = pol_region_stats(region).parallel_collections;
        assert_ok(pol_region_collect(region));
        rounds += pol_region_stats(region).parallel_collections > before || test_under(UNDER_TOOL);
    }
    for (long place = 0; place < count; place++) {
        assert_int_equal(all[place]->value, place);
        pol_free(region, all[place]); /* aborts if it is free */
    }
}

TEST(small_collections_and_a_single_worker_get_no_helpers, HELPED)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Vertex *root = NULL;
    Node *list = new_list(region, 4000);
    if (test_workers() == 1)
        apart(build, region, (void *)&root);
    size_t threads = pol_stats().threads_started;
    for (int i = 0; i < 10; i++)
        assert_ok(pol_region_collect(region));
    assert_int_equal(pol_region_stats(region).parallel_collections, 0);
    assert_in_range(pol_stats().threads_started, threads, threads + (size_t)(test_workers() == 1));
    check_list(list, 4000);
}

/* Each turn has a call, so it has had a worker in each. */
static void compute_until(atomic_bool *done, atomic_int *turns)
{
    for (pol_mutex mutex = {0}; !*done; ++*turns) {
        pol_mutex_lock(&mutex);
        pol_mutex_unlock(&mutex);
    }
}
POL_ROUTINE(compute_until, atomic_bool *, atomic_int *);

TEST(helpers_leave_a_core_to_the_bystander_that_is_using_it, HELPED, .workers = 2)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Vertex *root = NULL;
    apart(build, region, (void *)&root);
    atomic_bool done = false;
    atomic_int turns = 0;
    pol_group *group = new_group();
    assert_ok(POL_GO_IN(group, compute_until, &done, &turns));
    /* A worker that is retaken from it counts as idle, so such a round shows nothing. */
    for (int rounds = 0; rounds < 5;) {
        uint64_t retakes = pol_stats().retakes,
                 before = pol_region_stats(region).parallel_collections;
        turns = 0;
        AWAIT(turns > 1);
        assert_ok(pol_region_collect(region));
        if (pol_stats().retakes == retakes) {
            assert_int_equal(pol_region_stats(region).parallel_collections, before);
            rounds++;
        }
    }
    done = true;
    assert_ok(pol_group_wait(group));
}
