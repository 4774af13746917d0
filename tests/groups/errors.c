/* Why a group was cancelled, and its deadline. */
#include "tests/groups/support.h"

TEST(first_error_is_not_replaced_by_those_that_it_causes)
{
    pol_group *group = test_group();
    for (int i = 0; i < 5; i++)
        assert_ok(POL_GO_TRY(group, await_cancel));
    assert_ok(pol_group_error(group));
    assert_ok(POL_GO_TRY(group, return_at_once, -EIO));
    assert_ok(pol_group_wait(group));
    assert_status(pol_group_error(group), -EIO);
    pol_group_fail(group, -EPIPE);
    pol_group_cancel_at(group, POL_NOWAIT);
    assert_status(pol_group_error(group), -EIO);
}

TEST(only_a_negative_result_of_a_try_is_an_error)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_TRY(group, return_at_once, 0));
    assert_ok(POL_GO_TRY(group, return_at_once, 7));
    assert_ok(POL_GO_IN(group, return_at_once, -EIO));
    assert_ok(POL_SPAWN(&(pol_spawn_options){.group = group}, return_at_once, -EIO));
    assert_ok(POL_GO(return_at_once, -EIO));
    pol_group_wait(group);
    assert_ok(pol_group_error(group));
    assert_ok(POL_SPAWN_TRY(&(pol_spawn_options){.group = group}, return_at_once, -EPIPE));
    pol_group_wait(group);
    assert_status(pol_group_error(group), -EPIPE);
}

TEST(work_that_cannot_start_is_not_taken_for_done)
{
    pol_group *group = test_group();
    pol_spawn_options options = {.group = group, .name = "needs memory"};
    pol_group_limit(group, 1);
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    int result = POL_SPAWN_TRY(&options, return_at_once, 0);
    pol__fault_arm(FAULT_META, 0, 0);
    assert_status(result, POL_ENOMEM);
    assert_status(pol_group_error(group), POL_ENOMEM);
    options.no_wait = true; /* it has given its place back */
    assert_ok(POL_SPAWN(&options, return_at_once, 0));
    pol_group_wait(group);
}

TEST(try_without_a_group_aborts, .aborts = "POL_GO_TRY.*NULL as the group")
{
    POL_GO_TRY(NULL, return_at_once, -EIO);
}

TEST(each_way_of_cancelling_has_its_own_error)
{
    pol_group *plain = test_group(), *failed = test_group(), *no_reason = test_group();
    pol_group *past = test_group(), *timed = test_group(), *early = test_group();
    pol_group_cancel(plain);
    pol_group_fail(plain, -EIO);
    pol_group_fail(failed, 42);
    pol_group_fail(no_reason, POL_OK);
    pol_group_cancel_at(past, pol_now() - 1);
    assert_status(pol_group_error(past), POL_ETIMEDOUT);
    pol_group_cancel_at(early, pol_now() + HOUR);
    pol_group_cancel(early);
    pol_group_cancel_at(timed, pol_now() + POL_MSEC);
    assert_ok(POL_GO_TRY(timed, await_cancel));
    pol_group_wait(timed);

    assert_status(pol_group_error(plain), POL_ECANCELED);
    assert_status(pol_group_error(failed), 42);
    assert_status(pol_group_error(no_reason), POL_ECANCELED);
    assert_status(pol_group_error(early), POL_ECANCELED);
    assert_status(pol_group_error(timed), POL_ETIMEDOUT);
}

TEST(error_goes_down_but_not_up_nor_over_an_earlier_one)
{
    pol_group *top = test_group(), *quiet = group_in(top), *own = group_in(top);
    pol_group *deep = group_in(quiet), *below_own = group_in(own);
    pol_group_fail(own, -EPIPE);
    assert_ok(pol_group_error(top));
    assert_ok(pol_group_error(quiet));
    pol_group_fail(top, -EIO);
    pol_group_fail(deep, -EBADF);
    assert_status(pol_group_error(deep), -EIO);
    assert_status(pol_group_error(group_in(deep)), -EIO);
    assert_status(pol_group_error(own), -EPIPE);
    assert_status(pol_group_error(below_own), -EPIPE);
}

TEST(no_group_is_never_cancelled)
{
    assert_null(pol_group_current());
    assert_ok(pol_group_error(NULL));
    assert_null(pol_group_done(NULL));
    assert_true(pol_group_deadline(NULL) == POL_FOREVER);
}

TEST(deadline_is_the_earliest_on_the_way_up)
{
    int64_t soon = pol_now() + HOUR, late = soon + HOUR;
    pol_group *top = test_group(), *middle = group_in(top), *bottom = group_in(middle);
    assert_true(pol_group_deadline(bottom) == POL_FOREVER);
    pol_group_cancel_at(top, soon);
    pol_group_cancel_at(bottom, late);
    assert_true(pol_group_deadline(bottom) == soon);
    pol_group_cancel_at(top, POL_FOREVER);
    assert_true(pol_group_deadline(bottom) == late);
    assert_true(pol_group_deadline(middle) == POL_FOREVER);
    pol_group_cancel(bottom);
    assert_true(pol_group_deadline(bottom) == late);
}

TEST(deadline_above_cuts_a_later_one_short)
{
    pol_group *top = test_group(), *bottom = group_in(group_in(top));
    pol_group_cancel_at(bottom, pol_now() + HOUR);
    pol_group_cancel_at(top, pol_now() + POL_MSEC);
    assert_status(pol_recv(pol_group_done(bottom), NULL), POL_ECLOSED);
    assert_status(pol_group_error(bottom), POL_ETIMEDOUT);
}

static void fail_and_look(pol_group *group, int error, pol_group *bottom, int *seen)
{
    pol_group_fail(group, error);
    *seen = pol_group_error(bottom);
    assert_true(*seen < 0);
}
POL_ROUTINE(fail_and_look, pol_group *, int, pol_group *, int *);

/* Every level of a chain fails at once, while more groups are made below it. */
static void fail_all_levels(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    pol_group *levels[6], *callers = pol_group_new(region);
    int seen[6];
    for (int i = 0; i < 6; i++)
        levels[i] = pol_group_new_in(region, i ? levels[i - 1] : NULL);
    for (int i = 0; i < 6; i++)
        assert_ok(POL_GO_IN(callers, fail_and_look, levels[i], -1 - i, levels[5], &seen[i]));
    pol_group *late = pol_group_new_in(region, levels[5]);
    pol_group_wait(callers);
    for (int i = 0; i < 6; i++)
        assert_int_equal(seen[i], pol_group_error(late));
}

TEST(racing_failures_agree_on_one_error)
{
    for (long round = test_scale(500); round > 0; round--)
        fail_all_levels(NULL);
}

TEST(racing_failures_agree_under_any_seed, .outside = true, .workers = 1)
{
    explore(fail_all_levels);
}

static void poll_for_error(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    pol_group_cancel_at(group, pol_now() + POL_SEC);
    while (pol_group_error(group) == POL_OK) {
    }
    assert_status(pol_group_error(group), POL_ETIMEDOUT);
}

TEST(polling_for_an_error_moves_virtual_time, .outside = true, .workers = 1)
{
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 2}, poll_for_error, NULL), 0);
}
