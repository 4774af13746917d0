/* The channel that closes when a group is cancelled. */
#include "tests/groups/support.h"

TEST(done_closes_with_the_group_and_those_below_it)
{
    pol_group *top = test_group(), *middle = group_in(top), *bottom = group_in(middle);
    pol_chan *done = pol_group_done(bottom);
    assert_ptr_equal(pol_group_done(bottom), done);
    assert_false(is_closed(done));
    pol_group_cancel(middle);
    assert_true(is_closed(done));
    assert_true(is_closed(pol_group_done(middle)));
    assert_true(is_closed(pol_group_done(group_in(bottom))));
    assert_false(is_closed(pol_group_done(top)));
}

static void consume_until_done(pol_chan *queue, pol_waitgroup *busy)
{
    int job = 0;
    pol_case cases[] = {POL_RECV(queue, &job), POL_RECV(pol_group_done(pol_group_current()), NULL)};
    pol_waitgroup_done(busy);
    for (int fired; (fired = pol_select(cases, 2, POL_FOREVER)) != 1; pol_yield()) {
        assert_int_equal(fired, 0);
        assert_ok(pol_send(queue, &job)); /* so it never has to wait */
    }
    assert_status(cases[1].status, POL_ECLOSED);
    assert_true(pol_canceled());
}
POL_ROUTINE(consume_until_done, pol_chan *, pol_waitgroup *);

TEST(busy_consumer_finds_out_that_it_is_cancelled)
{
    pol_group *group = test_group();
    pol_chan *queue = test_chan(sizeof(int), 1);
    pol_waitgroup busy = {0};
    pol_waitgroup_add(&busy, 1);
    assert_ok(pol_send(queue, &(int){1}));
    assert_ok(POL_GO_IN(group, consume_until_done, queue, &busy));
    pol_waitgroup_wait(&busy);
    pol_group_cancel(group);
    pol_group_wait(group);
}

/* A member is woken both by the cancellation and by the channel, and must report the channel. */
static void select_on_done(void)
{
    pol_case cases[] = {POL_RECV(NULL, NULL), POL_RECV(pol_group_done(pol_group_current()), NULL)};
    assert_int_equal(pol_select(cases, 2, POL_FOREVER), 1);
    assert_true(pol_canceled());
    assert_status(pol_group_error(pol_group_current()), -EIO);
}
POL_ROUTINE(select_on_done);

static void watch_done(pol_group *group)
{
    assert_status(pol_recv(pol_group_done(group), NULL), POL_ECLOSED);
    assert_status(pol_group_error(group), -EIO);
}
POL_ROUTINE(watch_done, pol_group *);

static void watch_error(pol_group *group)
{
    pol_chan *done = pol_group_done(group);
    while (pol_group_error(group) == POL_OK)
        pol_yield();
    assert_true(is_closed(done));
}
POL_ROUTINE(watch_error, pol_group *);

static void race_with_watchers(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    pol_group *all = pol_group_new(region), *watched = pol_group_new(region);
    assert_ok(POL_GO_IN(watched, select_on_done));
    assert_ok(POL_GO_IN(watched, select_on_done));
    assert_ok(POL_GO_IN(all, watch_done, watched));
    assert_ok(POL_GO_IN(all, watch_error, watched));
    pol_yield();
    pol_group_fail(watched, -EIO);
    pol_group_wait(watched);
    pol_group_wait(all);
}

TEST(error_and_done_never_disagree)
{
    for (long round = test_scale(1000); round > 0; round--)
        race_with_watchers(NULL);
}

TEST(error_and_done_agree_under_any_seed, .outside = true, .workers = 1)
{
    explore(race_with_watchers);
}

static void await_close(pol_chan *done, pol_waitgroup *finished)
{
    assert_status(pol_recv(done, NULL), POL_ECLOSED);
    pol_waitgroup_done(finished);
}
POL_ROUTINE(await_close, pol_chan *, pol_waitgroup *);

TEST(passing_done_to_a_goroutine_shares_its_region)
{
    pol_group *top = test_group();
    pol_region *region = new_region(POL_GC_OFF);
    atomic_int reclaimed = 0;
    pol_waitgroup finished = {0};
    pol_waitgroup_add(&finished, 1);
    count_reclaim(region, &reclaimed);
    assert_ok(POL_GO(await_close, pol_group_done(pol_group_new_in(region, top)), &finished));
    pol_region_release(region);
    assert_int_equal(reclaimed, 0);
    pol_group_cancel(top);
    pol_waitgroup_wait(&finished);
    AWAIT(reclaimed == 1);
}

struct family {
    pol_group *top;
    pol_chan *done;
};

static void keep_only_done(pol_region *region, void *context)
{
    struct family *family = context;
    family->done = pol_group_done(pol_group_new_in(region, family->top));
}

TEST(done_outlives_a_collected_handle)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        struct family family = {.top = test_group()};
        apart(keep_only_done, region, &family);
        shake(region);
        assert_false(is_closed(family.done));
        pol_group_cancel(family.top);
        assert_true(is_closed(family.done));
    }
}

static void ask_for_done(pol_region *region, void *group)
{
    (void)region;
    assert_false(is_closed(pol_group_done(group)));
}

TEST(collected_done_is_made_again)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        pol_group *group = pol_group_new(region);
        apart(ask_for_done, region, group);
        shake(region);
        pol_group_cancel(group);
        assert_true(is_closed(pol_group_done(group)));
    }
}

TEST(done_reports_a_lack_of_memory)
{
    assert_ok(pol_group_enter(test_group()));
    pol_group *group = pol_group_current();
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    pol_chan *done = pol_group_done(group);
    pol__fault_arm(FAULT_META, 0, 0);
    assert_null(done);
    assert_non_null(pol_group_done(group));
}

TEST(sending_on_done_aborts, .aborts = "sends on the channel of pol_group_done")
{
    pol_send(pol_group_done(test_group()), NULL);
}

TEST(closing_done_aborts, .aborts = "pol_close.*cancel the group instead")
{
    pol_close(pol_group_done(test_group()));
}

static void leak_done(pol_chan **out)
{
    *out = pol_group_done(pol_group_current());
}
POL_ROUTINE(leak_done, pol_chan **);

TEST(check_finds_done_used_after_its_group, .aborts = "pol_recv.*in no live region",
     .debug = "check", .workers = 1, .skip = UNDER_ASAN | UNDER_VALGRIND)
{
    static pol_chan *done;
    pol_region *region = new_region(POL_GC_OFF);
    pol_group *group = pol_group_new(region);
    assert_ok(POL_GO_IN(group, leak_done, &done));
    pol_group_wait(group);
    pol_region_release(region);
    pol_recv(done, NULL);
}

TEST(wait_on_done_that_never_closes_is_a_deadlock, .status = POL_EDEADLOCK,
     .prints = "waits to receive from a channel \"shutdown\"")
{
    assert_ok(pol_group_enter(test_group()));
    pol_chan *done = pol_group_done(pol_group_current());
    assert_ok(pol_chan_set_name(done, "shutdown"));
    pol_recv(done, NULL);
}
