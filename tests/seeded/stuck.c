/* Deadlocks that a seeded run finds although other goroutines go on, and leaks that are none. */
#include "tests/harness/harness.h"

#include <stdlib.h>

#define ONCE .outside = true, .workers = 2

static int result_under_seed(void (*body)(void *), void *arg)
{
    setenv("POLDER_SEED", "1", 1);
    return pol_run(NULL, body, arg);
}

static void tick_for_ever(void)
{
    while (pol_sleep(POL_SEC) == POL_OK) {
    }
}
POL_ROUTINE(tick_for_ever);

static void lock_in_order(pol_mutex *first, pol_mutex *second)
{
    pol_mutex_lock(first);
    pol_sleep(POL_SEC);
    pol_mutex_lock(second);
}
POL_ROUTINE(lock_in_order, pol_mutex *, pol_mutex *);

static void tick_beside_a_cycle(void *unused)
{
    (void)unused;
    pol_mutex locks[2] = {0};
    POL_GO(lock_in_order, &locks[0], &locks[1]);
    POL_GO(lock_in_order, &locks[1], &locks[0]);
    tick_for_ever();
}

TEST(ticker_hides_no_lock_cycle, ONCE,
     .prints = "deadlock: lock cycle.*goroutine 2 \"lock_in_order\" waits for 3.*first used in")
{
    assert_status(result_under_seed(tick_beside_a_cycle, NULL), POL_EDEADLOCK);
}

static void read_and_end(pol_rwmutex *table)
{
    pol_rwmutex_rlock(table);
}
POL_ROUTINE(read_and_end, pol_rwmutex *);

static void write_soon(pol_rwmutex *table)
{
    pol_sleep(POL_SEC);
    pol_rwmutex_lock(table);
}
POL_ROUTINE(write_soon, pol_rwmutex *);

static void read_twice(void *unused)
{
    (void)unused;
    static pol_rwmutex table;
    POL_GO(tick_for_ever);
    POL_GO(read_and_end, &table);
    POL_GO(write_soon, &table);
    pol_sleep(POL_SEC / 2);
    pol_rwmutex_rlock(&table);
    pol_sleep(2 * POL_SEC);
    pol_rwmutex_rlock(&table);
}

TEST(cycle_through_a_read_lock_names_every_reader, ONCE,
     .prints = "lock cycle.*\"write_soon\" waits to write-lock[^\n]*\n"
               "  read-locked by goroutine 3 \"read_and_end\", which has ended\n"
               "  read-locked by goroutine 1 \"read_twice\"\n[^\n]*\n"
               "  what it waits on is the variable table")
{
    assert_status(result_under_seed(read_twice, NULL), POL_EDEADLOCK);
}

static void lock_and_end(pol_mutex *mutex)
{
    pol_mutex_lock(mutex);
}
POL_ROUTINE(lock_and_end, pol_mutex *);

static void lock_after_a_forgetful_owner(void *unused)
{
    (void)unused;
    pol_mutex mutex = {0};
    POL_GO(tick_for_ever);
    POL_GO(lock_and_end, &mutex);
    pol_sleep(POL_SEC);
    pol_mutex_lock(&mutex);
}

TEST(owner_that_has_ended_is_named, ONCE, .prints = "goroutine 3 \"lock_and_end\", which has ended")
{
    assert_status(result_under_seed(lock_after_a_forgetful_owner, NULL), POL_EDEADLOCK);
}

static void receive_alone(void *unused)
{
    (void)unused;
    pol_recv(test_chan(0, 0), NULL);
}

static void receive_beside_a_ticker(void *unused)
{
    POL_GO(tick_for_ever);
    receive_alone(unused);
}

TEST(ticker_hides_no_wait_that_nobody_can_end, ONCE, .prints = "first goroutine is stuck for good")
{
    assert_status(result_under_seed(receive_beside_a_ticker, NULL), POL_EDEADLOCK);
}

static void poll_for_ever(pol_fd reader)
{
    pol_read(reader, &(char){0}, 1, POL_FOREVER);
}
POL_ROUTINE(poll_for_ever, pol_fd);

static void receive_beside_a_reader(void *unused)
{
    pol_fd reader, writer;
    assert_ok(pol_pipe(&reader, &writer));
    POL_GO(poll_for_ever, reader);
    receive_alone(unused);
}

TEST(wait_on_a_descriptor_hides_no_wait_that_nobody_can_end, ONCE, .prints = "stuck for good")
{
    assert_status(result_under_seed(receive_beside_a_reader, NULL), POL_EDEADLOCK);
}

static void tick_beside_a_stuck_one(void *ticks)
{
    pol_go(receive_alone, NULL, 0);
    for (long *left = ticks; *left > 0; --*left)
        pol_sleep(POL_SEC);
}

TEST(stuck_goroutine_ends_the_run_only_if_leaks_are_forbidden, ONCE, .debug = "",
     .prints = "warning: goroutine 2 is stuck for good.*leak: goroutines are stuck for good")
{
    long ticks = 70000;
    assert_ok(result_under_seed(tick_beside_a_stuck_one, &ticks));
    setenv("POLDER_DEBUG", "leaks", 1);
    ticks = 1000000;
    assert_status(result_under_seed(tick_beside_a_stuck_one, &ticks), POL_ELEAK);
    assert_true(ticks > 0);
}

static void unlock_after(pol_mutex *mutex, long sleeps, long calls)
{
    for (long i = 0; i < sleeps; i++)
        pol_sleep(POL_SEC);
    for (long i = 0; i < calls; i++)
        pol_local();
    pol_mutex_unlock(mutex);
}
POL_ROUTINE(unlock_after, pol_mutex *, long, long);

static void use_mutex_as_signal(void *unused)
{
    (void)unused;
    pol_mutex slept = {0}, worked = {0};
    pol_mutex_lock(&slept);
    POL_GO(unlock_after, &slept, 20000, 0);
    pol_mutex_lock(&slept);
    pol_mutex_lock(&worked);
    POL_GO(unlock_after, &worked, 0, test_scale(500000));
    pol_mutex_lock(&worked);
}

TEST(mutex_that_another_unlocks_is_no_deadlock, ONCE)
{
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 2}, use_mutex_as_signal, NULL), 0);
}

static void finish_slowly(long sleeps)
{
    for (long i = 0; i < sleeps; i++)
        pol_sleep(POL_MSEC);
}
POL_ROUTINE(finish_slowly, long);

static void leave_slow_finisher(void *sleeps)
{
    POL_GO(finish_slowly, *(long *)sleeps);
}

TEST(goroutine_that_ends_after_many_sleeps_is_no_leak, ONCE)
{
    long sleeps = test_under(UNDER_TOOL) ? 6000 : 200000;
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 2}, leave_slow_finisher, &sleeps),
                     0);
}

TEST(goroutine_that_never_ends_is_a_leak, ONCE, .prints = "still going", .skip = UNDER_ANY)
{
    assert_int_equal(pol_explore(NULL, leave_slow_finisher, &(long){INT64_MAX}), 1);
}
