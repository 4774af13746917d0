/* Groups: waiting, cancellation, deadlines and nesting. */
#include "tests/harness/harness.h"

#include <stdatomic.h>

static atomic_long finished;

static void wait_for_cancel(void)
{
    assert_status(pol_sleep(3600 * POL_SEC), POL_ECANCELED);
    assert_true(pol_canceled());
    finished++;
}
POL_ROUTINE(wait_for_cancel);

static void reclaim_slowly(void *unused)
{
    (void)unused;
    pol_sleep(POL_MSEC);
    finished++;
}

static void leave_a_region(void)
{
    assert_ok(pol_region_defer(pol_region_new(NULL), reclaim_slowly, NULL));
}
POL_ROUTINE(leave_a_region);

TEST(wait_returns_only_after_holds_are_released)
{
    pol_group *group = test_group();
    assert_ok(pol_group_wait_until(group, POL_NOWAIT));
    for (long round = 1; round <= 3; round++) {
        for (int i = 0; i < 10; i++)
            assert_ok(POL_GO_IN(group, leave_a_region));
        assert_ok(pol_group_wait(group));
        assert_int_equal(finished, 10 * round);
    }
}

static void wait_on(pol_chan *silent, int how)
{
    int value = 0;
    pol_case cases[] = {POL_RECV(silent, &value), POL_RECV(NULL, &value)};
    for (int again = 0; again < 2; again++) {
        int status = how == 0   ? pol_recv(silent, &value)
                     : how == 1 ? pol_send(test_chan(sizeof value, 0), &value)
                     : how == 2 ? pol_select(cases, 2, POL_FOREVER)
                     : how == 3 ? pol_select(NULL, 0, pol_now() + 3600 * POL_SEC)
                     : how == 4 ? pol_recv(NULL, &value)
                                : pol_sleep_until(POL_FOREVER);
        assert_status(status, POL_ECANCELED);
    }
    finished++;
}
POL_ROUTINE(wait_on, pol_chan *, int);

TEST(cancel_ends_every_kind_of_wait_now_and_later)
{
    pol_group *group = test_group();
    pol_chan *silent = test_chan(sizeof(int), 0);
    for (int how = 0; how < 6; how++)
        assert_ok(POL_GO_IN(group, wait_on, silent, how));
    test_await_parked(6);
    pol_group_cancel(group);
    pol_group_cancel(group);
    assert_ok(POL_GO_IN(group, wait_for_cancel));
    pol_group_wait(group);
    assert_int_equal(finished, 7);
    assert_false(pol_canceled());
    assert_status(pol_send_until(silent, &(int){1}, POL_NOWAIT), POL_ETIMEDOUT);
}

static pol_mutex mutex;

static void clean_up_after_cancel(pol_chan *results)
{
    assert_ok(pol_mutex_lock(&mutex));
    assert_true(pol_canceled());
    assert_ok(pol_send(results, &(int){1}));
    assert_status(pol_send(results, &(int){2}), POL_ECANCELED);
}
POL_ROUTINE(clean_up_after_cancel, pol_chan *);

TEST(cancel_spares_locks_and_calls_that_need_not_wait)
{
    pol_group *group = test_group();
    pol_chan *results = test_chan(sizeof(int), 1);
    pol_mutex_lock(&mutex);
    assert_ok(POL_GO_IN(group, clean_up_after_cancel, results));
    test_await_parked(1);
    pol_group_cancel(group);
    assert_status(pol_group_wait_until(group, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    pol_mutex_unlock(&mutex);
    pol_group_wait(group);
    assert_int_equal(pol_chan_len(results), 1);
}

TEST(cancel_that_races_with_parking_is_not_lost)
{
    long rounds = test_scale(3000);
    for (long round = 0; round < rounds; round++) {
        POL_SCOPED pol_region *region = pol_region_new(NULL);
        pol_group *group = pol_group_new(region);
        assert_ok(POL_GO_IN(group, wait_for_cancel));
        assert_ok(POL_GO_IN(group, wait_for_cancel));
        if (round % 2)
            pol_yield();
        pol_group_cancel(group);
        pol_group_wait(group);
    }
    assert_int_equal(finished, 2 * rounds);
}

static void nest(int depth);
POL_ROUTINE(nest, int);

/* Each level returns at once, leaving its group to the level below. */
static void nest(int depth)
{
    if (depth == 0)
        wait_for_cancel();
    else
        assert_ok(POL_GO_IN(test_group(), nest, depth - 1));
}

TEST(cancel_and_wait_reach_nested_groups_whose_makers_have_gone)
{
    pol_group *outer = test_group();
    assert_ok(POL_GO_IN(outer, nest, 1));
    assert_ok(POL_GO_IN(outer, nest, (int)test_scale(5000)));
    test_await_parked(2);
    assert_status(pol_group_wait_until(outer, POL_NOWAIT), POL_ETIMEDOUT);
    pol_group_cancel(outer);
    pol_group_wait(outer);
    assert_int_equal(finished, 2);
}

TEST(cancel_goes_down_but_not_up_or_sideways)
{
    pol_group *outer = test_group();
    pol_group *left = pol_group_new_in(pol_local(), outer);
    pol_group *right = pol_group_new_in(pol_local(), outer);
    assert_ok(POL_GO_IN(outer, wait_for_cancel));
    assert_ok(POL_GO_IN(left, wait_for_cancel));
    assert_ok(POL_GO_IN(right, wait_for_cancel));
    pol_group_cancel(left);
    pol_group_wait(left);
    test_await_parked(2);
    assert_int_equal(finished, 1);

    pol_group_cancel(outer);
    assert_ok(POL_GO_IN(pol_group_new_in(pol_local(), right), wait_for_cancel));
    pol_group_wait(outer);
    assert_int_equal(finished, 4);
}

static void sleep_unharmed(void)
{
    assert_ok(pol_sleep(POL_MSEC));
    finished++;
}
POL_ROUTINE(sleep_unharmed);

static void escape_cancellation(void)
{
    pol_group *unnested = pol_group_new_in(pol_local(), NULL);
    assert_ok(POL_GO_IN(unnested, sleep_unharmed));
    assert_ok(pol_group_wait(unnested));
}
POL_ROUTINE(escape_cancellation);

TEST(group_without_a_parent_escapes_its_makers_cancellation)
{
    pol_group *group = test_group();
    pol_group_cancel(group);
    assert_ok(POL_GO_IN(group, escape_cancellation));
    pol_group_wait(group);
    assert_int_equal(finished, 1);
}

static void compute_until_canceled(void)
{
    while (!pol_canceled())
        continue;
    finished++;
}
POL_ROUTINE(compute_until_canceled);

TEST(deadline_cancels_waiting_and_computing_members)
{
    pol_group *group = test_group();
    int64_t deadline = pol_now() + 5 * POL_MSEC;
    pol_group_cancel_at(group, pol_now() + 3600 * POL_SEC);
    pol_group_cancel_at(group, deadline);
    assert_ok(POL_GO_IN(group, nest, 2));
    assert_ok(POL_GO_IN(group, compute_until_canceled));
    pol_group_wait(group);
    assert_true(pol_now() >= deadline);
    assert_int_equal(finished, 2);
}

TEST(withdrawn_deadline_does_not_fire)
{
    for (;;) {
        pol_group *group = test_group();
        int64_t deadline = pol_now() + 5 * POL_MSEC;
        pol_group_cancel_at(group, deadline);
        pol_group_cancel_at(group, POL_FOREVER);
        if (pol_now() >= deadline)
            continue;
        pol_sleep_until(deadline);
        assert_ok(POL_GO_IN(group, sleep_unharmed));
        pol_group_wait(group);
        return;
    }
}

TEST(deadline_of_a_reclaimed_group_touches_nothing)
{
    for (int round = 0; round < 100; round++) {
        POL_SCOPED pol_region *region = pol_region_new(NULL);
        pol_group *group = pol_group_new(region);
        bool doomed = round % 2;
        if (doomed) {
            pol_group_cancel_at(group, pol_now() + round * POL_USEC);
        } else if (round % 10 == 0) {
            assert_ok(POL_GO_IN(group, sleep_unharmed));
            pol_group_wait(group);
        }
    }
    assert_int_equal(finished, 10);
}

static void wait_for_group(pol_group *group)
{
    assert_ok(pol_group_wait(group));
    assert_true(finished++ > 0);
}
POL_ROUTINE(wait_for_group, pol_group *);

TEST(every_waiter_of_a_group_is_woken)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, wait_for_cancel));
    for (int i = 0; i < 4; i++)
        assert_ok(POL_GO(wait_for_group, group));
    test_await_parked(5);
    pol_group_cancel(group);
    AWAIT(finished == 5);
}

static void hold_the_group(pol_group *group)
{
    (void)group;
    pol_sleep(POL_MSEC);
}
POL_ROUTINE(hold_the_group, pol_group *);

/* The handle goes with the member's hold, while the group still has that member. */
TEST(deadline_goes_with_its_group, .status = POL_EDEADLOCK)
{
    pol_region *region = pol_region_new(NULL);
    pol_group *group = pol_group_new(region);
    pol_group_cancel_at(group, pol_now() + 3600 * POL_SEC);
    assert_ok(POL_GO_IN(group, hold_the_group, group));
    pol_region_release(region);
    pol_recv(test_chan(0, 0), NULL);
}

static atomic_int cancel_stage;

static void cancel_first(pol_group *group)
{
    cancel_stage = 1;
    pol_group_cancel(group);
}
POL_ROUTINE(cancel_first, pol_group *);

static void cancel_second_and_look(pol_group *group)
{
    assert_ok(POL_GO(cancel_first, group));
    while (cancel_stage == 0)
        continue;
    for (int64_t until = pol_now() + 5 * POL_USEC; pol_now() < until;)
        continue;
    pol_group_cancel(group);
    assert_true(pol_canceled());
}
POL_ROUTINE(cancel_second_and_look, pol_group *);

/* The first cancellation has a long way to go before it comes to the member. */
TEST(cancel_is_complete_on_return_although_another_began_it, .workers = 2, .skip = UNDER_VALGRIND)
{
    for (int round = 0; round < 40; round++) {
        POL_SCOPED pol_region *region = pol_region_new(NULL);
        pol_group *outer = pol_group_new(region), *inner = outer;
        for (long depth = test_scale(10000); depth > 0; depth--)
            inner = pol_group_new_in(region, inner);
        cancel_stage = 0;
        assert_ok(POL_GO_IN(inner, cancel_second_and_look, outer));
        pol_group_wait(outer);
    }
}
