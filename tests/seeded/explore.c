/* pol_explore: what it counts as a failure, and how it reports one. */
#include "tests/harness/harness.h"

#include <signal.h>
#include <stdlib.h>

#define ONCE .outside = true, .workers = 2

static int runs;

static void fail_third_run(void *unused)
{
    (void)unused;
    if (++runs == 3)
        pol_explore_fail("run %d is bad", runs);
}

TEST(explore_stops_at_the_first_failure, ONCE,
     .prints = "failed: run 3 is bad.*seed 12 failed.*POLDER_SEED=12")
{
    assert_int_equal(pol_explore(&(pol_explore_options){.first_seed = 10}, fail_third_run, NULL),
                     12);
    assert_int_equal(runs, 3);
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 7}, fail_third_run, NULL), 0);
    assert_int_equal(runs, 10);
}

TEST(explore_tries_only_the_seed_in_the_environment, ONCE)
{
    setenv("POLDER_SEED", "77", 1);
    assert_int_equal(pol_explore(NULL, fail_third_run, NULL), 0);
    assert_int_equal(runs++, 1);
    assert_int_equal(pol_explore(NULL, fail_third_run, NULL), 77);
}

static void wait_for_ever(void *unused)
{
    (void)unused;
    pol_recv(pol_chan_new(pol_local(), sizeof(int), 0), NULL);
}

TEST(explore_finds_a_deadlock, ONCE, .prints = "seed 1 deadlocked.*calls pol_.*recv.*waits")
{
    assert_int_equal(pol_explore(NULL, wait_for_ever, NULL), 1);
}

static void leave_a_waiter(void *unused)
{
    pol_go(wait_for_ever, unused, 0);
}

TEST(explore_finds_a_leak_unless_allowed, ONCE, .prints = "seed 1 leaked")
{
    pol_explore_options allow = {.runs = 5, .allow_leaks = true};
    assert_int_equal(pol_explore(&allow, leave_a_waiter, NULL), 0);
    assert_int_equal(pol_explore(NULL, leave_a_waiter, NULL), 1);
}

static void die_in_second_run(void *signal)
{
    if (++runs == 2 && (*(int *)signal == 0 || raise(*(int *)signal) != 0))
        exit(3);
}

static void explore_to_death(void *number)
{
    /* cmocka has handlers of its own. */
    if (*(int *)number)
        signal(*(int *)number, SIG_DFL);
    pol_explore(NULL, die_in_second_run, number);
}

TEST(explore_names_the_seed_of_a_crash, ONCE, .skip = UNDER_TOOL)
{
    int signals[] = {SIGABRT, SIGSEGV, SIGFPE, 0};
    for (size_t i = 0; i < sizeof signals / sizeof *signals; i++) {
        struct test_child child = test_fork(explore_to_death, &signals[i], 20);
        assert_matches(child.output, signals[i] ? "seed 2 crashed" : "seed 2 called exit");
        assert_int_equal(child.signal, signals[i]);
        free(child.output);
    }
}

TEST(explore_refuses_nonsense, ONCE, .prints = "pol_explore: expected")
{
    pol_explore_options bad[] = {
        {.runs = -1}, {.first_seed = -1}, {.first_seed = INT64_MAX, .runs = 2}};
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++)
        assert_status(pol_explore(&bad[i], fail_third_run, NULL), POL_EINVAL);
    assert_status(pol_explore(NULL, NULL, NULL), POL_EINVAL);
    assert_int_equal(runs, 0);
}

TEST(explore_refuses_to_nest, .workers = 2, .prints = "a run is in progress")
{
    assert_status(pol_explore(NULL, fail_third_run, NULL), POL_EINVAL);
}

TEST(failing_outside_explore_aborts, .aborts = "failed: no good")
{
    pol_explore_fail("no good");
}

static void return_bytes(pol_fd in, pol_fd out)
{
    char byte = 0;
    for (int i = 0; i < 10; i++) {
        assert_int_equal(pol_read(in, &byte, 1, POL_FOREVER), 1);
        assert_ok(pol_write(out, &byte, 1, NULL, POL_FOREVER));
    }
}
POL_ROUTINE(return_bytes, pol_fd, pol_fd);

static void leave_a_rally(void *unused)
{
    (void)unused;
    pol_fd readers[2], writers[2];
    for (int i = 0; i < 2; i++)
        assert_ok(pol_pipe(&readers[i], &writers[i]));
    for (int i = 0; i < 2; i++)
        assert_ok(POL_GO(return_bytes, readers[i], writers[!i]));
    assert_ok(pol_write(writers[0], "x", 1, NULL, POL_FOREVER));
}

TEST(reader_whose_descriptor_is_ready_is_no_leak, ONCE)
{
    pol_explore_options options = {.runs = test_scale(200)};
    assert_int_equal(pol_explore(&options, leave_a_rally, NULL), 0);
}
