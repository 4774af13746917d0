/* pol_group_limit. */
#include "tests/groups/support.h"

static atomic_int running, finished;

static int count_running(int limit)
{
    assert_true(++running <= limit);
    pol_yield();
    running--;
    finished++;
    return POL_OK;
}
POL_ROUTINE(count_running, int);

static void start_many(pol_group *group, int count)
{
    for (int i = 0; i < count; i++)
        assert_ok(POL_GO_TRY(group, count_running, 3));
}
POL_ROUTINE(start_many, pol_group *, int);

static void crowd_a_group(void *count)
{
    int each = count ? *(int *)count : 4;
    pol_group *limited = test_group(), *starters = test_group();
    finished = 0;
    pol_group_limit(limited, 3);
    for (int i = 0; i < 4; i++)
        assert_ok(POL_GO_IN(starters, start_many, limited, each));
    pol_group_wait(starters);
    pol_group_wait(limited);
    assert_int_equal(finished, 4 * each);
}

TEST(racing_starts_do_not_exceed_the_limit)
{
    crowd_a_group(&(int){(int)test_scale(2000)});
}

TEST(limit_holds_under_any_seed, .outside = true, .workers = 1)
{
    explore(crowd_a_group);
}

TEST(start_that_may_not_wait_is_refused_and_fails_nothing)
{
    pol_chan *gate = test_chan(0, 0);
    pol_spawn_options options = {.group = test_group(), .no_wait = true};
    assert_ok(POL_SPAWN(&options, test_receive, gate));
    pol_group_limit(options.group, 2); /* the member from before counts */
    assert_ok(POL_SPAWN(&options, test_receive, gate));
    assert_status(POL_SPAWN_TRY(&options, return_at_once, 0), -EAGAIN);
    assert_ok(pol_group_error(options.group));
    pol_close(gate);
    pol_group_wait(options.group);
    assert_ok(POL_SPAWN_TRY(&options, return_at_once, 0));
    pol_group_wait(options.group);
}

static void report(pol_chan *out, int number)
{
    assert_ok(pol_send(out, &number));
}
POL_ROUTINE(report, pol_chan *, int);

static void start_report(pol_group *group, pol_chan *out, int number, int expected)
{
    assert_status(POL_GO_IN(group, report, out, number), expected);
}
POL_ROUTINE(start_report, pol_group *, pol_chan *, int, int);

TEST(waiting_starts_keep_their_order_and_a_cancelled_one_leaves)
{
    pol_group *limited = test_group(), *starters = test_group(), *impatient = test_group();
    pol_chan *out = test_chan(sizeof(int), 0);
    pol_group_limit(limited, 1);
    assert_ok(POL_GO_IN(limited, report, out, 0));
    for (int i = 1; i <= 4; i++) {
        assert_ok(POL_GO_IN(i == 2 ? impatient : starters, start_report, limited, out, i,
                            i == 2 ? POL_ECANCELED : POL_OK));
        test_await_parked(i + 1);
    }
    pol_group_cancel(impatient);
    pol_group_wait(impatient);
    for (int i = 0, number; i <= 4; i += i == 1 ? 2 : 1) {
        assert_ok(pol_recv(out, &number));
        assert_int_equal(number, i);
    }
    pol_group_wait(starters);
    pol_group_wait(limited);
}

TEST(lifting_the_limit_lets_waiting_starts_go)
{
    pol_group *limited = test_group(), *starters = test_group();
    pol_chan *out = test_chan(sizeof(int), 0);
    pol_group_limit(limited, 1);
    for (int i = 0; i < 4; i++)
        assert_ok(POL_GO_IN(starters, start_report, limited, out, i, POL_OK));
    test_await_parked(4);
    pol_group_limit(limited, 0);
    pol_group_wait(starters);
    for (int i = 0; i < 4; i++)
        assert_ok(pol_recv(out, NULL));
    pol_group_wait(limited);
}

TEST(nested_groups_and_stretches_take_no_place)
{
    pol_spawn_options options = {.group = test_group(), .no_wait = true};
    pol_group_limit(options.group, 1);
    assert_ok(POL_GO_IN(group_in(options.group), await_cancel));
    assert_ok(pol_group_enter(options.group));
    assert_ok(POL_SPAWN(&options, await_cancel));
    pol_group_cancel(options.group);
    pol_group_wait(options.group);
}

TEST(start_in_a_failed_group_still_happens)
{
    pol_group *group = test_group();
    pol_group_limit(group, 1);
    assert_ok(POL_GO_TRY(group, return_at_once, -EIO));
    for (int i = 0; i < 10; i++)
        assert_ok(POL_GO_TRY(group, count_running, 1));
    pol_group_wait(group);
    assert_int_equal(finished, 10);
    assert_status(pol_group_error(group), -EIO);
}

static void check_and_churn(pol_region *region, Node *list)
{
    shake(region);
    check_list(list, 10);
}
POL_ROUTINE(check_and_churn, pol_region *, Node *);

TEST(arguments_survive_collections_while_their_start_waits)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_group *group = pol_group_new(region);
    pol_group_limit(group, 1);
    for (int i = 0; i < 3; i++)
        assert_ok(POL_GO_IN(group, check_and_churn, region, new_list(region, 10)));
    pol_group_wait(group);
}

TEST(start_that_never_gets_a_place_is_a_deadlock, .status = POL_EDEADLOCK,
     .prints = "waits for room in a group \"parsers\"")
{
    pol_group *group = test_group();
    assert_ok(pol_group_set_name(group, "parsers"));
    pol_group_limit(group, 1);
    assert_ok(POL_GO_IN(group, test_receive, test_chan(0, 0)));
    POL_GO_IN(group, return_at_once, 0);
}
