/* Who holds a region, and when it is reclaimed. */
#include "tests/memory/support.h"

#include <pthread.h>
#include <stdlib.h>

static atomic_int reclaimed;

static pol_region *counted_region(pol_gc gc)
{
    pol_region *region = new_region(gc);
    count_reclaim(region, &reclaimed);
    return region;
}

TEST(region_outlives_all_but_its_last_release, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        reclaimed = 0;
        pol_region *region = counted_region(gc);
        Node *node = new_node(region, 1);
        assert_ok(pol_region_hold(region));
        pol_region_release(region);
        assert_int_equal(reclaimed, 0);
        assert_ptr_equal(pol_region_of(node), region);
        pol_region_release(region);
        assert_int_equal(reclaimed, 1);
        assert_null(pol_region_of(node));
    }
}

static void leave_scope_early(bool early)
{
    POL_SCOPED pol_region *region = counted_region(POL_GC_OFF);
    POL_SCOPED pol_region *none = NULL;
    if (early)
        return;
    new_node(region, 1);
}

TEST(scoped_region_is_released_on_every_path, .workers = 1)
{
    leave_scope_early(true);
    leave_scope_early(false);
    assert_int_equal(reclaimed, 2);
}

static void forget_regions(pol_region *shared, void *unused)
{
    (void)unused;
    assert_ok(pol_region_hold(shared));
    FOR_ALL_KINDS (gc)
        assert_ok(pol_region_hold(counted_region(gc)));
    assert_ptr_equal(pol_local(), pol_local());
    assert_int_equal(pol_region_stats(pol_local()).gc, POL_GC_OFF);
    count_reclaim(pol_local(), &reclaimed);
}

TEST(ending_goroutine_leaks_no_region)
{
    pol_region *shared = counted_region(POL_GC_MOVING);
    apart(forget_regions, shared, NULL);
    assert_int_equal(reclaimed, 4);
    pol_region_release(shared);
    assert_int_equal(reclaimed, 5);
}

struct wide {
    long padding[20];
    char *inside;
};

static void use_arguments(pol_chan *go, pol_region *named, Node *item, struct wide wide,
                          pol_chan *elsewhere)
{
    assert_status(pol_recv(go, NULL), POL_ECLOSED);
    assert_int_equal(reclaimed, 1);
    shake(named);
    shake(pol_region_of(item));
    check_node(item, 7);
    assert_string_equal(wide.inside, "side");
    assert_int_equal(pol_chan_len(elsewhere), 0);
}
POL_ROUTINE(use_arguments, pol_chan *, pol_region *, Node *, struct wide, pol_chan *);

TEST(child_holds_what_its_arguments_point_into_and_no_more)
{
    FOR_ALL_KINDS (gc) {
        reclaimed = 0;
        pol_region *regions[5];
        for (size_t i = 0; i < COUNT_OF(regions); i++)
            regions[i] = counted_region(gc);
        pol_group *group = new_group();
        pol_chan *go = new_chan(0, 0);
        struct wide wide = {.inside = pol_strdup(regions[2], "inside") + 2};
        assert_ok(POL_GO_IN(group, use_arguments, go, regions[0], new_node(regions[1], 7), wide,
                            pol_chan_new(regions[3], 1, 1)));
        for (size_t i = 0; i < COUNT_OF(regions); i++)
            pol_region_release(regions[i]);
        assert_ok(pol_close(go));
        assert_ok(pol_group_wait(group));
        assert_int_equal(reclaimed, 5);
    }
}

static void ignore_word(void *word, pol_chan *stop)
{
    (void)word;
    assert_status(pol_recv(stop, NULL), POL_ECLOSED);
}
POL_ROUTINE(ignore_word, void *, pol_chan *);

static void pass_on_a_foreign_word(pol_region *unused, void *words)
{
    (void)unused;
    assert_ok(POL_GO(ignore_word, ((void **)words)[0], ((void **)words)[2]));
    assert_ok(POL_GO(ignore_word, ((void **)words)[1], ((void **)words)[2]));
}

TEST(parent_shares_no_region_that_it_cannot_reach)
{
    pol_region *region = counted_region(POL_GC_OFF);
    void *words[] = {region, new_node(region, 1), pol_chan_new(pol_global(), 0, 0)};
    apart(pass_on_a_foreign_word, NULL, words);
    pol_region_release(region);
    assert_int_equal(reclaimed, 1);
    assert_ok(pol_close(words[2]));
}

static void work_and_leave(pol_region *first, pol_region *second, int yields)
{
    Node *list = new_list(first, 5);
    while (yields-- > 0)
        pol_yield();
    new_node(second, 0);
    check_list(list, 5);
    if (yields % 2)
        pol_region_release(first);
}
POL_ROUTINE(work_and_leave, pol_region *, pol_region *, int);

TEST(each_region_is_reclaimed_once_whatever_the_order)
{
    enum {
        REGIONS = 48
    };
    atomic_int counts[REGIONS] = {0};
    pol_region *regions[REGIONS];
    pol_group *group = new_group();
    uint64_t before = pol_stats().regions;
    for (int i = 0; i < REGIONS; i++) {
        regions[i] = new_region((pol_gc)(i % 3));
        count_reclaim(regions[i], &counts[i]);
    }
    assert_int_equal(pol_stats().regions, before + REGIONS);
    for (int i = 0; i < test_scale(2000); i++)
        assert_ok(POL_GO_IN(group, work_and_leave, regions[i % REGIONS],
                            regions[i * 7 % (REGIONS - 1)], i * 13 % 11));
    for (int i = 0; i < REGIONS; i++)
        pol_region_release(regions[i * 5 % REGIONS]);
    assert_ok(pol_group_wait(group));
    for (int i = 0; i < REGIONS; i++)
        assert_int_equal(counts[i], 1);
    assert_int_equal(pol_stats().regions, before);
}

static long next_cleanup;

static void clean_up_in_turn(void *node)
{
    assert_ok(pol_sleep(POL_USEC));
    check_node(node, --next_cleanup);
}

static void defer_nodes(pol_region *region, void *unused)
{
    (void)unused;
    for (next_cleanup = 0; next_cleanup < 20; next_cleanup++)
        assert_ok(pol_region_defer(region, clean_up_in_turn, new_node(region, next_cleanup)));
}

TEST(deferred_functions_run_newest_first_on_valid_memory, .workers = 2)
{
    FOR_ALL_KINDS (gc) {
        pol_region *region = new_region(gc);
        assert_status(pol_region_defer(region, NULL, NULL), POL_EINVAL);
        apart(defer_nodes, region, NULL);
        shake(region);
        pol_region_release(region);
        assert_int_equal(next_cleanup, 0);
    }
}

static void release_another(void *region)
{
    POL_SCOPED pol_region *scratch = counted_region(POL_GC_MOVING);
    shake(scratch);
    pol_region_release(region);
}

TEST(deferred_function_may_use_other_regions, .workers = 1)
{
    pol_region *outer = new_region(POL_GC_OFF);
    assert_ok(pol_region_defer(outer, release_another, counted_region(POL_GC_FIXED)));
    pol_region_release(outer);
    assert_int_equal(reclaimed, 2);
}

static void leave_regions_behind(void *unused)
{
    (void)unused;
    FOR_ALL_KINDS (gc) {
        pol_region *region = counted_region(gc);
        assert_ok(POL_GO(hold_until_closed, region, new_chan(0, 0)));
        assert_ok(pol_give(new_chan(sizeof region, 1), &region, region));
    }
    count_reclaim(pol_global(), &reclaimed);
    pol_yield();
}

TEST(end_of_a_run_reclaims_every_region, .outside = true, .debug = "")
{
    for (int run = 1; run <= 2; run++) {
        assert_ok(pol_run(NULL, leave_regions_behind, NULL));
        assert_int_equal(reclaimed, 4 * run);
    }
}

TEST(given_region_goes_with_a_channel_that_nobody_reads, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        reclaimed = 0;
        pol_region *home = new_region(gc);
        pol_region *given = counted_region(gc);
        pol_chan *chan = present(pol_chan_new(home, sizeof given, 1));
        assert_ok(pol_give(chan, &given, given));
        assert_int_equal(reclaimed, 0);
        pol_region_release(home);
        assert_int_equal(reclaimed, 1);
    }
}

static void receive_and_reclaim(pol_chan *chan, pol_chan *ready)
{
    assert_ok(pol_close(ready));
    pol_region *region = pol_region_of(chan);
    int message;
    assert_ok(pol_recv(chan, &message));
    pol_region_release(region);
    pol_region_release(region);
    /* Whatever takes the channel's place is overwritten if the waker still uses it. */
    POL_SCOPED pol_region *next = new_region(POL_GC_OFF);
    unsigned char *bytes = present(pol_alloc_bytes(next, 512));
    memset(bytes, 0xff, 512);
    pol_yield();
    for (int i = 0; i < 512; i++)
        assert_int_equal(bytes[i], 0xff);
}
POL_ROUTINE(receive_and_reclaim, pol_chan *, pol_chan *);

TEST(waker_leaves_a_channel_alone_once_its_last_hold_may_be_gone)
{
    pol_group *group = new_group();
    int rounds = (int)test_scale(1500);
    for (int i = 0; i < rounds; i++) {
        pol_region *region = counted_region((pol_gc)(i % 3));
        pol_chan *chan = present(pol_chan_new(region, sizeof i, (size_t)i % 2));
        pol_chan *ready = new_chan(0, 0);
        assert_ok(POL_GO_IN(group, receive_and_reclaim, chan, ready));
        if (i % 5)
            assert_status(pol_recv(ready, NULL), POL_ECLOSED);
        assert_ok(pol_give(chan, &i, region));
    }
    assert_ok(pol_group_wait(group));
    assert_int_equal(reclaimed, rounds);
}

TEST(one_goroutine_holds_a_hundred_thousand_regions, .workers = 2)
{
    long count = test_scale(100000);
    pol_region **regions = present(malloc((size_t)count * sizeof *regions));
    for (long i = 0; i < count; i++)
        regions[i] = counted_region(i % 50 ? POL_GC_OFF : POL_GC_MOVING);
    for (long i = 0; i < count; i += 5000) {
        Node *list = new_list(regions[i], 3);
        assert_ok(pol_region_collect(regions[i]));
        check_list(list, 3);
    }
    for (long i = 0; i < count; i++)
        pol_region_release(regions[i * 7919 % count]);
    assert_int_equal(reclaimed, count);
    free((void *)regions);
}

static void keep_a_node(pol_region *region, long id, pol_waitgroup *parked, pol_chan *stop)
{
    Node *node = id % 16 ? NULL : new_node(region, id);
    pol_waitgroup_done(parked);
    hold_until_closed(region, stop);
    if (node)
        check_node(node, id);
}
POL_ROUTINE(keep_a_node, pol_region *, long, pol_waitgroup *, pol_chan *);

TEST(one_region_has_a_hundred_thousand_holders, .workers = 2, .stack_size = 64 * KIB, .timeout = 90)
{
    long count = test_under(UNDER_TSAN) ? 200 : test_scale(100000);
    pol_region *region = counted_region(POL_GC_MOVING);
    pol_group *group = new_group();
    pol_chan *stop = new_chan(0, 0);
    pol_waitgroup parked = {0};
    pol_waitgroup_add(&parked, count);
    for (long i = 0; i < count; i++)
        assert_ok(POL_GO_IN(group, keep_a_node, region, i, &parked, stop));
    assert_ok(pol_waitgroup_wait(&parked));
    assert_int_equal(pol_region_stats(region).holders, count + 1);
    assert_ok(pol_region_collect(region));
    churn(region, MIB);
    pol_region_release(region);
    assert_ok(pol_close(stop));
    assert_ok(pol_group_wait(group));
    assert_int_equal(reclaimed, 1);
}

static void *hold_as_a_thread(void *chan)
{
    assert_ok(pol_attach());
    Node *list;
    assert_ok(pol_recv((pol_chan *)chan, &list));
    shake(pol_region_of(list));
    check_list(list, 100);
    pol_detach();
    return NULL;
}

TEST(attached_thread_holds_regions_until_it_detaches)
{
    pol_region *region = counted_region(POL_GC_MOVING);
    pol_chan *chan = present(pol_chan_new(pol_global(), sizeof(Node *), 1));
    Node *list = new_list(region, 100);
    assert_ok(pol_region_hold(region));
    assert_ok(pol_give(chan, &list, region));
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, hold_as_a_thread, chan), 0);
    shake(region);
    pol_region_release(region);
    assert_int_equal(pthread_join(thread, NULL), 0);
    assert_int_equal(reclaimed, 1);
}
