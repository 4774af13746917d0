/* Links and merges. */
#include "tests/memory/support.h"

#include <stdlib.h>

static atomic_int reclaimed;

TEST(link_keeps_its_target_until_the_source_goes, .workers = 1)
{
    FOR_ALL_KINDS (from_gc) {
        FOR_ALL_KINDS (to_gc) {
            reclaimed = 0;
            pol_region *from = new_region(from_gc);
            pol_region *to = new_region(to_gc);
            count_reclaim(to, &reclaimed);
            assert_ok(pol_region_link(from, to));
            assert_ok(pol_region_link(from, to));
            pol_region_release(to);
            Node *typed = new_node(from, 0);
            void **untyped = present(pol_alloc(from, sizeof *untyped));
            shake(from);
            plant_list(to, &typed->next, 700);
            plant_list(to, (void *)untyped, 600);
            shake(to);
            shake(from);
            check_list(typed->next, 700);
            check_list(*untyped, 600);
            assert_int_equal(reclaimed, 0);
            pol_region_release(from);
            assert_int_equal(reclaimed, 1);
        }
    }
}

TEST(link_that_closes_a_cycle_is_refused, .workers = 1)
{
    pol_region *regions[4];
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        regions[i] = new_region((pol_gc)(i % 3));
        count_reclaim(regions[i], &reclaimed);
        if (i)
            assert_ok(pol_region_link(regions[i - 1], regions[i]));
    }
    assert_ok(pol_region_link(regions[0], regions[2]));
    assert_status(pol_region_link(regions[3], regions[0]), POL_EINVAL);
    assert_status(pol_region_link(regions[1], regions[0]), POL_EINVAL);
    for (size_t i = COUNT_OF(regions); i-- > 0;)
        pol_region_release(regions[i]);
    assert_int_equal(reclaimed, COUNT_OF(regions));
}

static void link_when_ready(pol_region *from, pol_region *to, atomic_int *linked)
{
    if (pol_region_link(from, to) == POL_OK)
        atomic_fetch_add(linked, 1);
}
POL_ROUTINE(link_when_ready, pol_region *, pol_region *, atomic_int *);

TEST(racing_links_never_close_a_cycle)
{
    pol_group *group = new_group();
    for (int i = 0; i < test_scale(300); i++) {
        POL_SCOPED pol_region *a = new_region((pol_gc)(i % 3));
        POL_SCOPED pol_region *b = new_region((pol_gc)(i / 3 % 3));
        atomic_int linked = 0;
        assert_ok(POL_GO_IN(group, link_when_ready, a, b, &linked));
        assert_ok(POL_GO_IN(group, link_when_ready, b, a, &linked));
        assert_ok(pol_group_wait(group));
        assert_int_equal(linked, 1);
    }
}

TEST(long_chain_of_links_needs_no_deep_stack, .workers = 1, .stack_size = 64 * KIB)
{
    long count = test_scale(20000);
    pol_region *last = new_region(POL_GC_MOVING);
    pol_region *head = last;
    Node *chain = new_node(last, count);
    for (long id = count; id-- > 0;) {
        pol_region *region = new_region(POL_GC_OFF);
        count_reclaim(region, &reclaimed);
        assert_ok(pol_region_link(region, head));
        if (head != last)
            pol_region_release(head);
        Node *node = new_node(region, id);
        node->next = chain;
        chain = node;
        head = region;
    }
    assert_ok(pol_region_collect(last));
    check_list(chain, count + 1);
    pol_region_release(last);
    pol_region_release(head);
    assert_int_equal(reclaimed, count);
}

static void keep_through_a_link(Node *entry, pol_chan *step)
{
    Node *list = entry->next;
    entry->next = NULL;
    assert_ok(pol_send(step, &(int){0}));
    assert_ok(pol_send(step, &(int){0}));
    check_list(list, 500);
    new_node(pol_region_of(list), 0);
}
POL_ROUTINE(keep_through_a_link, Node *, pol_chan *);

TEST(holder_of_the_source_counts_as_a_holder_of_the_target)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *from = new_region(gc);
        POL_SCOPED pol_region *middle = new_region(POL_GC_OFF);
        POL_SCOPED pol_region *to = new_region(POL_GC_MOVING);
        assert_ok(pol_region_link(from, middle));
        assert_ok(pol_region_link(middle, to));
        assert_ok(pol_region_link(from, to));
        Node *entry = new_node(from, 0);
        plant_list(to, &entry->next, 500);
        pol_group *group = new_group();
        pol_chan *step = new_chan(sizeof(int), 0);
        assert_ok(POL_GO_IN(group, keep_through_a_link, entry, step));
        assert_ok(pol_recv(step, NULL));
        shake(to);
        assert_ok(pol_recv(step, NULL));
        assert_ok(pol_group_wait(group));
    }
}

static void keep_what_a_link_will_reach(pol_region *from, pol_chan *lists)
{
    (void)from;
    Node *list;
    assert_ok(pol_recv(lists, &list));
    assert_status(pol_recv(lists, NULL), POL_ECLOSED);
    check_list(list, 500);
}
POL_ROUTINE(keep_what_a_link_will_reach, pol_region *, pol_chan *);

static void send_a_list(pol_region *region, void *chan)
{
    Node *list = new_list(region, 500);
    assert_ok(pol_send((pol_chan *)chan, &list));
}

/* A plain region lists no holders, so those from before the link or merge must be found. */
static void check_earlier_holders_are_found(int (*join)(pol_region *, pol_region *))
{
    POL_SCOPED pol_region *from = new_region(POL_GC_OFF);
    POL_SCOPED pol_region *to = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *source = new_region(POL_GC_OFF);
    pol_group *group = new_group();
    pol_chan *lists = new_chan(sizeof(Node *), 0);
    assert_ok(POL_GO_IN(group, keep_what_a_link_will_reach, from, lists));
    pol_yield();
    assert_ok(pol_region_link(source, to));
    assert_ok(join(from, source));
    apart(send_a_list, to, lists);
    shake(to);
    assert_ok(pol_close(lists));
    assert_ok(pol_group_wait(group));
}

TEST(link_finds_the_holders_that_a_plain_region_had_before)
{
    check_earlier_holders_are_found(pol_region_link);
}

TEST(merge_finds_the_holders_that_a_plain_region_had_before)
{
    check_earlier_holders_are_found(pol_region_merge);
}

static void build_a_cycle_that_points_out(pol_region *from, void *target)
{
    Node *entry = ((Node **)target)[0];
    entry->next = new_list(from, 5000);
    Node *node = entry->next;
    while (node->next)
        node = node->next;
    node->next = entry->next;
    node->other = new_list(((pol_region **)target)[1], 5000);
}

TEST(collecting_a_target_traces_its_sources_and_moves_none_of_their_items, .workers = 1,
     .debug = "check")
{
    POL_SCOPED pol_region *from = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *to = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *unrelated = new_region(POL_GC_MOVING);
    assert_ok(pol_region_link(from, to));
    Node *entry = new_node(from, 0);
    new_node(unrelated, 0);
    apart(build_a_cycle_that_points_out, from, (void *[]){entry, to});
    pol_region_info before = pol_region_stats(from);
    assert_true(live_bytes(to) >= 5000 * sizeof(Node));
    assert_true(pol_region_stats(to).bytes_moved > 0);
    assert_int_equal(pol_region_stats(from).bytes_moved, before.bytes_moved);
    assert_int_equal(pol_region_stats(from).collections, before.collections);
    assert_int_equal(pol_region_stats(unrelated).collections, 0);
    Node *node = entry->next;
    for (long id = 0; id < 4999; id++, node = node->next)
        check_node(node, id);
    check_list(node->other, 5000);
}

static void point_from_garbage(pol_region *from, void *to)
{
    new_node(from, 0)->next = new_list(to, 20000);
}

TEST(garbage_of_a_collected_source_keeps_nothing_in_the_target, .workers = 1, .debug = "check")
{
    POL_SCOPED pol_region *from = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *to = new_region(POL_GC_MOVING);
    assert_ok(pol_region_link(from, to));
    apart(point_from_garbage, from, to);
    assert_true(live_bytes(to) < 1000 * sizeof(Node));
}

static pol_gc merged_kind(pol_gc a, pol_gc b)
{
    return a == POL_GC_OFF || b == POL_GC_OFF ? POL_GC_OFF : a > b ? a : b;
}

TEST(merge_copies_nothing_and_invalidates_no_pointer, .workers = 1)
{
    FOR_ALL_KINDS (a_gc) {
        FOR_ALL_KINDS (b_gc) {
            reclaimed = 0;
            pol_region *a = new_region(a_gc);
            pol_region *b = new_region(b_gc);
            count_reclaim(a, &reclaimed);
            count_reclaim(b, &reclaimed);
            Node *in_a = new_list(a, 300);
            Node *in_b = new_list(b, 400);
            hidden second = hide(in_b->next);
            assert_ok(pol_region_merge(a, b));
            assert_ok(pol_region_merge(b, a));
            assert_ptr_equal(reveal(second), in_b->next);
            assert_ptr_equal(pol_region_of(in_a), pol_region_of(in_b));
            assert_int_equal(pol_region_stats(a).id, pol_region_stats(b).id);
            assert_int_equal(pol_region_stats(b).gc, merged_kind(a_gc, b_gc));
            plant_list(b, &in_a->other, 200);
            plant_list(a, &in_b->other, 100);
            pol_region_release(a);
            shake(a);
            shake(b);
            check_list(in_a, 300);
            check_list(in_b, 400);
            check_list(in_a->other, 200);
            check_list(in_b->other, 100);
            assert_int_equal(reclaimed, 0);
            pol_region_release(a);
            assert_int_equal(reclaimed, 2);
        }
    }
}

TEST(merge_with_a_plain_region_keeps_what_only_outside_memory_points_to, .workers = 1)
{
    POL_SCOPED pol_region *collected = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *plain = new_region(POL_GC_OFF);
    void **outside = present(malloc(sizeof *outside));
    plant_list(plain, (void *)outside, 1000);
    assert_ok(pol_region_merge(collected, plain));
    shake(collected);
    check_list(*outside, 1000);
    free((void *)outside);
}

TEST(merge_takes_in_the_regions_linked_between, .workers = 1)
{
    pol_region *regions[4];
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        regions[i] = new_region(POL_GC_MOVING);
        count_reclaim(regions[i], &reclaimed);
        if (i)
            assert_ok(pol_region_link(regions[i - 1], regions[i]));
    }
    assert_ok(pol_region_merge(regions[2], regions[0]));
    assert_int_equal(pol_region_stats(regions[1]).id, pol_region_stats(regions[0]).id);
    assert_int_not_equal(pol_region_stats(regions[3]).id, pol_region_stats(regions[0]).id);
    assert_status(pol_region_merge(regions[0], pol_global()), POL_EINVAL);
    for (size_t i = 0; i < COUNT_OF(regions); i++)
        pol_region_release(regions[i]);
    assert_int_equal(reclaimed, COUNT_OF(regions));
}

TEST(merge_adds_limits_and_keeps_roots, .workers = 1)
{
    pol_region_options options = {.gc = POL_GC_MOVING, .limit = MIB};
    POL_SCOPED pol_region *a = present(pol_region_new(&options));
    POL_SCOPED pol_region *b = present(pol_region_new(&options));
    static Node *roots[2];
    assert_ok(pol_region_add_root(a, (void *)&roots[0], sizeof(Node *)));
    assert_ok(pol_region_add_root(b, (void *)&roots[1], sizeof(Node *)));
    plant_list(a, (void *)&roots[0], 500);
    plant_list(b, (void *)&roots[1], 600);
    assert_ok(pol_region_merge(a, b));
    assert_int_equal(pol_region_stats(a).limit, 2 * MIB);
    shake(a);
    check_list(roots[0], 500);
    check_list(roots[1], 600);
    assert_ok(pol_region_remove_root(a, (void *)&roots[1]));
}

static void allocate_collect_and_leave(pol_region *region, int rounds)
{
    Node *list = new_list(region, 200);
    for (int i = 0; i < rounds; i++) {
        Node *fresh = new_list(region, 200);
        assert_ok(i % 3 ? pol_region_collect_minor(region) : pol_region_collect(region));
        check_list(list, 200);
        list = fresh;
    }
}
POL_ROUTINE(allocate_collect_and_leave, pol_region *, int);

static void merge_and_leave(pol_region *a, pol_region *b)
{
    pol_yield();
    assert_ok(pol_region_merge(a, b));
}
POL_ROUTINE(merge_and_leave, pol_region *, pol_region *);

TEST(merge_is_safe_against_allocation_release_and_collection)
{
    enum {
        REGIONS = 6
    };
    pol_group *group = new_group();
    for (int round = 0; round < test_scale(20); round++) {
        reclaimed = 0;
        pol_region *regions[REGIONS];
        for (int i = 0; i < REGIONS; i++) {
            regions[i] = new_region(i ? POL_GC_MOVING : (pol_gc)(round % 3));
            count_reclaim(regions[i], &reclaimed);
            assert_ok(POL_GO_IN(group, allocate_collect_and_leave, regions[i], 1 + i));
        }
        for (int i = 0; i < REGIONS; i++)
            assert_ok(POL_GO_IN(group, merge_and_leave, regions[i], regions[(i + 1) % REGIONS]));
        for (int i = 0; i < REGIONS; i++)
            pol_region_release(regions[i]);
        assert_ok(pol_group_wait(group));
        assert_int_equal(reclaimed, REGIONS);
    }
}

static atomic_int merge_stage;

/* Relaxed, so that only the runtime orders what follows: ThreadSanitizer is the judge here. */
static void pass_merge_stage(int stage)
{
    while (atomic_load_explicit(&merge_stage, memory_order_relaxed) < stage)
        continue;
    atomic_store_explicit(&merge_stage, stage + 1, memory_order_relaxed);
}

static void allocate_across_a_merge(pol_region *region)
{
    Node *before = new_list(region, 1);
    pass_merge_stage(0);
    pass_merge_stage(3);
    check_list(new_list(region, 1000), 1000);
    check_list(before, 1);
}
POL_ROUTINE(allocate_across_a_merge, pol_region *);

TEST(holder_of_the_survivor_allocates_while_its_limit_changes, .workers = 2)
{
    pol_group *group = pol_group_new(pol_global());
    POL_SCOPED pol_region *survivor = present(pol_region_new(&(pol_region_options){.limit = MIB}));
    present(pol_alloc(survivor, MIB / 4));
    assert_ok(POL_GO_IN(group, allocate_across_a_merge, survivor));
    pass_merge_stage(1);
    assert_ok(pol_region_merge(survivor, pol_local()));
    pass_merge_stage(2);
    pass_merge_stage(4);
    assert_ok(pol_group_wait(group));
    assert_int_equal(pol_region_stats(survivor).limit, 0);
}

static void expect_turn(void *turn)
{
    static intptr_t next;
    assert_int_equal((intptr_t)turn, next++);
}

TEST(merged_regions_run_deferred_functions_newest_first, .workers = 1)
{
    pol_region *regions[] = {new_region(POL_GC_OFF), new_region(POL_GC_OFF)};
    for (intptr_t turn = 9; turn-- > 0;)
        assert_ok(pol_region_defer(regions[turn % 2], expect_turn, (void *)turn));
    assert_ok(pol_region_merge(regions[0], regions[1]));
    pol_region_release(regions[0]);
    pol_region_release(regions[1]);
    expect_turn((void *)9);
}
