/* pol_group_enter and pol_group_leave. */
#include "tests/groups/support.h"

#include <pthread.h>

TEST(deadline_of_a_stretch_ends_with_it)
{
    pol_group *timeout = test_group();
    pol_chan *silent = test_chan(0, 0);
    pol_group_cancel_at(timeout, pol_now() + POL_MSEC);
    assert_ok(pol_group_enter(timeout));
    assert_ptr_equal(pol_group_current(), timeout);
    assert_status(pol_recv(silent, NULL), POL_ECANCELED);
    assert_status(pol_group_error(pol_group_current()), POL_ETIMEDOUT);
    assert_status(pol_group_error(test_group()), POL_ETIMEDOUT); /* it is nested */
    pol_group_leave();
    assert_null(pol_group_current());
    assert_false(pol_canceled());
    assert_ok(pol_sleep(POL_MSEC));
}

static void clean_up_shielded(pol_chan *ready, pol_chan *go_on)
{
    pol_group *home = pol_group_current(), *inner = test_group();
    assert_ok(pol_group_enter(inner));
    assert_ok(pol_group_enter(NULL));
    assert_ok(pol_close(ready));
    assert_status(pol_recv(go_on, NULL), POL_ECLOSED);
    assert_false(pol_canceled());
    assert_ok(pol_group_error(test_group()));
    pol_group_leave();
    assert_ptr_equal(pol_group_current(), inner);
    assert_true(pol_canceled());
    pol_group_leave();
    assert_ptr_equal(pol_group_current(), home);
    await_cancel();
}
POL_ROUTINE(clean_up_shielded, pol_chan *, pol_chan *);

TEST(shielded_member_is_waited_for_and_cancelled_again_afterwards)
{
    pol_group *group = test_group();
    pol_chan *ready = test_chan(0, 0), *go_on = test_chan(0, 0);
    assert_ok(POL_GO_IN(group, clean_up_shielded, ready, go_on));
    pol_recv(ready, NULL);
    pol_group_cancel(group);
    assert_status(pol_group_wait_until(group, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    pol_close(go_on);
    pol_group_wait(group);
}

static int fail_without_leaving(pol_group *other)
{
    assert_ok(pol_group_enter(other));
    assert_ok(pol_group_enter(other));
    return -EIO;
}
POL_ROUTINE(fail_without_leaving, pol_group *);

TEST(result_goes_to_the_group_of_the_start_and_not_of_a_stretch)
{
    pol_group *home = test_group(), *other = test_group();
    assert_ok(POL_GO_TRY(home, fail_without_leaving, other));
    pol_group_wait(home);
    assert_status(pol_group_error(home), -EIO);
    assert_ok(pol_group_error(other));
    assert_ok(POL_GO_IN(home, test_receive, NULL));
    pol_group_cancel(other); /* the one that has ended is no longer on its list */
    pol_group_wait(home);
}

TEST(stretch_keeps_a_group_whose_region_has_gone)
{
    pol_region *region = new_region(POL_GC_OFF);
    pol_group *group = pol_group_new(region);
    pol_group_cancel_at(group, pol_now() + POL_MSEC);
    assert_ok(pol_group_enter(group));
    pol_region_release(region);
    await_cancel();
    assert_status(pol_group_error(pol_group_current()), POL_ETIMEDOUT);
    pol_group_leave();
}

static void go_in_and_out(void)
{
    for (int i = 0; i < 3; i++) {
        assert_ok(pol_group_enter(NULL));
        pol_yield();
        assert_false(pol_canceled());
        pol_group_leave();
    }
    assert_status(pol_recv(NULL, NULL), POL_ECANCELED);
}
POL_ROUTINE(go_in_and_out);

static void race_with_leaving(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    pol_group *group = pol_group_new(region);
    assert_ok(POL_GO_IN(group, go_in_and_out));
    assert_ok(POL_GO_IN(group, go_in_and_out));
    pol_yield();
    pol_group_cancel(group);
    pol_group_wait(group);
}

TEST(cancel_that_races_with_a_stretch_is_neither_lost_nor_let_in)
{
    for (long round = test_scale(2000); round > 0; round--)
        race_with_leaving(NULL);
}

TEST(stretches_hold_under_any_seed, .outside = true, .workers = 1)
{
    explore(race_with_leaving);
}

static void wait_under(void *ticket)
{
    assert_ok(pol_group_enter(pol_ticket_redeem_item(ticket)));
    await_cancel();
}

TEST(attached_thread_can_enter_a_group)
{
    pol_group *group = test_group();
    pol_group_cancel_at(group, pol_now() + POL_MSEC);
    on_attached_thread(wait_under, pol_item_ticket(group));
}

static pol_waitgroup attached;

static void *outstay_the_run(void *unused)
{
    (void)unused;
    assert_ok(pol_attach());
    assert_ok(pol_group_enter(NULL));
    pol_waitgroup_done(&attached);
    await_cancel();
    pol_group_leave();
    assert_ok(pol_group_enter(NULL));
    await_cancel();
    return NULL;
}

static void start_thread(void *thread)
{
    pol_waitgroup_add(&attached, 1);
    assert_int_equal(pthread_create(thread, NULL, outstay_the_run, NULL), 0);
    pol_waitgroup_wait(&attached);
}

TEST(stretch_does_not_shield_a_thread_from_the_end_of_the_run, .outside = true)
{
    pthread_t thread;
    assert_ok(pol_run(NULL, start_thread, &thread));
    assert_int_equal(pthread_join(thread, NULL), 0);
}

static void park_in_stretch(pol_group *group)
{
    assert_ok(pol_value_set(group, "kept", 5));
    assert_ok(pol_group_enter(group));
    pol_recv(pol_group_done(pol_group_current()), NULL);
    fail_msg("a dropped goroutine went on");
}
POL_ROUTINE(park_in_stretch, pol_group *);

static void use_group_at_the_end(void *group)
{
    pol_group_cancel(group);
    assert_ok(POL_GO_IN(group, return_at_once, 0)); /* the dropped member's place is free */
    assert_ok(pol_group_wait(group));
    puts("cleaned up");
}

TEST(end_of_run_takes_dropped_goroutines_out_of_stretches, .prints = "cleaned up", .debug = "")
{
    pol_region *region = new_region(POL_GC_OFF);
    pol_group *group = pol_group_new(region);
    pol_group_limit(group, 1);
    assert_ok(POL_GO_IN(group, park_in_stretch, group_in(group)));
    assert_ok(POL_GO(park_in_stretch, group));
    pol_spawn_options bound = {.group = group_in(group), .bind_thread = true};
    assert_ok(POL_SPAWN(&bound, test_receive, NULL));
    test_await_parked(3);
    assert_ok(pol_region_link(pol_local(), region));
    assert_ok(pol_region_defer(pol_global(), use_group_at_the_end, group));
    assert_non_null(pol_region_ticket(region));
    assert_ok(pol_group_enter(group));
}

TEST(entering_without_memory_changes_nothing)
{
    pol_group *group = test_group();
    pol_group_cancel(group);
    for (int successes = 0; successes < 2; successes++) {
        pol__fault_arm(FAULT_META, successes, FAULT_ALWAYS);
        int result = pol_group_enter(group);
        pol__fault_arm(FAULT_META, 0, 0);
        assert_status(result, POL_ENOMEM);
        assert_false(pol_canceled());
    }
}

TEST(leaving_too_often_aborts, .aborts = "pol_group_leave.*has entered no group")
{
    assert_ok(pol_group_enter(test_group()));
    pol_group_leave();
    pol_group_leave();
}
