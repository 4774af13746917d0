/* Goroutines that begin after a delay, or when a group is cancelled. */
#include "tests/groups/support.h"

static atomic_int calls;

static void count_call(void *unused)
{
    (void)unused;
    assert_null(pol_group_current());
    assert_ok(pol_group_enter(NULL));
    pol_group_leave();
    assert_false(pol_canceled());
    calls++;
}

static pol_pending *count_on_cancel(pol_group *group)
{
    return present(pol_go_on_cancel(pol_local(), group, count_call, NULL, 0));
}

static void expect_time(void *earliest)
{
    assert_true(pol_now() >= *(int64_t *)earliest);
    count_call(NULL);
}

TEST(delayed_function_runs_once_and_not_early)
{
    pol_group *cancelled = test_group();
    pol_group_cancel(cancelled);
    assert_ok(pol_group_enter(cancelled)); /* which is nothing to the new goroutine */
    int64_t earliest = pol_now() + 5 * POL_MSEC;
    pol_pending *pending =
        pol_go_after(pol_local(), 5 * POL_MSEC, expect_time, &earliest, sizeof earliest);
    assert_ok(pol_pending_wait(pending, POL_FOREVER));
    assert_int_equal(calls, 1);
    assert_false(pol_pending_stop(pending));
}

TEST(stop_releases_the_regions_of_a_function_that_never_runs)
{
    pol_region *region = new_region(POL_GC_OFF);
    atomic_int reclaimed = 0;
    count_reclaim(region, &reclaimed);
    pol_pending *pending = pol_go_after(pol_local(), HOUR, count_call, region, 0);
    pol_region_release(region);
    assert_status(pol_pending_wait(pending, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    assert_int_equal(reclaimed, 0);
    assert_true(pol_pending_stop(pending));
    assert_false(pol_pending_stop(pending));
    assert_ok(pol_pending_wait(pending, POL_FOREVER));
    assert_int_equal(reclaimed, 1);
    assert_int_equal(calls, 0);
}

TEST(function_runs_for_every_kind_of_cancellation)
{
    pol_group *before = test_group(), *top = test_group(), *timed = test_group();
    pol_group_cancel(before);
    pol_pending *each[] = {count_on_cancel(before), count_on_cancel(top),
                           count_on_cancel(group_in(top)), count_on_cancel(timed)};
    assert_ok(pol_pending_wait(each[0], POL_FOREVER));
    assert_int_equal(calls, 1);
    assert_ok(pol_group_wait(top)); /* they are not members */
    pol_group_fail(top, INT32_MIN);
    pol_group_cancel_at(timed, pol_now() + POL_MSEC);
    for (size_t i = 0; i < COUNT_OF(each); i++)
        assert_ok(pol_pending_wait(each[i], POL_FOREVER));
    assert_int_equal(calls, 4);
}

TEST(stopping_one_function_leaves_the_group_and_the_others)
{
    pol_group *group = test_group();
    pol_pending *stopped = count_on_cancel(group), *kept = count_on_cancel(group);
    assert_true(pol_pending_stop(stopped));
    assert_ok(pol_group_error(group));
    pol_group_cancel(group);
    assert_false(pol_pending_stop(kept));
    assert_ok(pol_pending_wait(stopped, POL_FOREVER));
    assert_ok(pol_pending_wait(kept, POL_FOREVER));
    assert_int_equal(calls, 1);
}

static void send_once(void *ch)
{
    assert_ok(pol_send(ch, NULL));
}

TEST(cancel_does_not_wait_for_the_function)
{
    pol_group *group = test_group();
    pol_chan *meeting = test_chan(0, 0);
    assert_non_null(pol_go_on_cancel(pol_local(), group, send_once, meeting, 0));
    pol_group_cancel(group);
    assert_ok(pol_recv(meeting, NULL));
}

static void cancel(pol_group *group)
{
    pol_group_cancel(group);
}
POL_ROUTINE(cancel, pol_group *);

static void race_stop_with_start(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    pol_group *group = pol_group_new(region);
    calls = 0;
    pol_pending *first = pol_go_on_cancel(region, group, count_call, NULL, 0);
    pol_pending *second = pol_go_after(region, 5 * POL_USEC, count_call, NULL, 0);
    assert_ok(POL_GO_IN(group, cancel, group));
    pol_yield();
    int stopped = pol_pending_stop(first) + pol_pending_stop(second);
    pol_pending_wait(first, POL_FOREVER);
    pol_pending_wait(second, POL_FOREVER);
    pol_group_wait(group);
    assert_int_equal(calls + stopped, 2);
}

TEST(function_is_either_stopped_or_run)
{
    for (long round = test_scale(2000); round > 0; round--)
        race_stop_with_start(NULL);
}

TEST(function_is_either_stopped_or_run_under_any_seed, .outside = true, .workers = 1)
{
    explore(race_stop_with_start);
}

static void check_argument(void *list)
{
    check_list(list, 10);
    calls++;
}

static void leave_pending(pol_region *region, void *top)
{
    pol_group *group = pol_group_new_in(region, top);
    assert_non_null(pol_go_on_cancel(region, group, check_argument, new_list(region, 10), 0));
}

TEST(collection_takes_neither_the_function_nor_its_argument)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        pol_group *top = test_group();
        calls = 0;
        apart(leave_pending, region, top);
        shake(region);
        pol_group_cancel(top);
        AWAIT(calls == 1);
    }
}

static void leave_two_pending(void *unused)
{
    (void)unused;
    count_on_cancel(test_group());
    assert_non_null(pol_go_after(pol_local(), HOUR, count_call, NULL, 0));
    test_await_parked(2);
    count_on_cancel(test_group());
}

TEST(end_of_run_drops_pending_functions, .outside = true, .debug = "")
{
    assert_ok(pol_run(NULL, leave_two_pending, NULL));
    assert_ok(pol_run(NULL, leave_two_pending, NULL));
    assert_int_equal(calls, 0);
}

TEST(function_that_is_never_stopped_is_a_leak, .status = POL_ELEAK, .debug = "leaks",
     .prints = "\"count_call\" waits for the cancellation of a group \"request\"[^\n]*\n"
               "  started at [^\n]*pending.c")
{
    pol_group *group = pol_group_new(pol_global());
    assert_ok(pol_group_set_name(group, "request"));
    count_on_cancel(group);
}

TEST(stopped_delay_does_not_hide_a_deadlock, .status = POL_EDEADLOCK)
{
    assert_true(pol_pending_stop(pol_go_after(pol_local(), HOUR, count_call, NULL, 0)));
    pol_recv(NULL, NULL);
}

TEST(pending_null_function_aborts, .aborts = "pol_go_after.*NULL as the function")
{
    pol_go_after(pol_local(), 0, NULL, NULL, 0);
}
