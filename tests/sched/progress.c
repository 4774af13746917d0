/* Nobody can stall the rest. These tests assert progress: a stall shows as a timeout. */
#include "platform/fault.h"
#include "tests/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/resource.h>
#include <unistd.h>

static atomic_long arrived, finished;
static atomic_bool stop;

static int blocker[2];
static pthread_mutex_t foreign_lock = PTHREAD_MUTEX_INITIALIZER;

static void block_in_libc(long index)
{
    arrived++;
    if (index % 3 == 0) {
        while (!stop)
            assert_int_equal(usleep(20000), 0);
    } else if (index % 3 == 1) {
        char byte;
        assert_int_equal(read(blocker[0], &byte, 1), 0);
    } else {
        pthread_mutex_lock(&foreign_lock);
        pthread_mutex_unlock(&foreign_lock);
    }
    pol_yield();
}
POL_ROUTINE(block_in_libc, long);

/* None is let go until all are blocked at once. */
static void block_together(long count)
{
    pol_group *group = test_group();
    arrived = 0;
    stop = false;
    assert_int_equal(pipe(blocker), 0);
    pol_bind_thread();
    pthread_mutex_lock(&foreign_lock);
    for (long i = 0; i < count; i++)
        assert_ok(POL_GO_IN(group, block_in_libc, i));
    AWAIT(arrived == count);

    stop = true;
    close(blocker[1]);
    pthread_mutex_unlock(&foreign_lock);
    pol_unbind_thread();
    pol_group_wait(group);
    close(blocker[0]);
}

TEST(goroutines_blocked_in_libc_do_not_hold_workers)
{
    block_together(test_under(UNDER_TOOL) ? 30 : 200);
}

TEST(spare_threads_are_reused_and_then_retired, .workers = 2, .skip = UNDER_ANY)
{
    block_together(40);
    uint64_t started = pol_stats().threads_started;
    assert_true(started >= 40);
    block_together(30);
    assert_in_range(pol_stats().threads_started, started, started + 10);
    while (test_process_status("Threads") > 8)
        pol_sleep(20 * POL_MSEC);
}

static void block_briefly(void)
{
    usleep(5000);
    finished++;
}
POL_ROUTINE(block_briefly);

TEST(work_finishes_when_no_thread_can_be_made)
{
    pol_group *group = test_group();
    pol__fault_arm(FAULT_THREAD, 0, FAULT_ALWAYS);
    long started = 0;
    while (pol__faults_injected(FAULT_THREAD) == 0) {
        for (int i = 0; i < 12; i++, started++)
            assert_ok(POL_GO_IN(group, block_briefly));
        pol_group_wait(group);
    }
    assert_int_equal(finished, started);

    pol__fault_arm(FAULT_THREAD, 0, 3);
    block_together(20);
}

static void spin(void)
{
    arrived++;
    while (!stop)
        continue;
}
POL_ROUTINE(spin);

TEST(spinning_goroutines_do_not_stop_a_ticker, .skip = UNDER_VALGRIND)
{
    pol_group *group = test_group();
    pol_chan *ticker = pol_ticker_new(pol_local(), POL_MSEC);
    for (int i = 0; i < 8; i++)
        assert_ok(POL_GO_IN(group, spin));
    for (int ticks = 0; ticks < 5; ticks += arrived == 8)
        assert_ok(pol_recv(ticker, NULL));
    stop = true;
    pol_group_wait(group);
}

TEST(sleeper_does_not_wait_for_every_new_goroutine, .workers = 1, .skip = UNDER_VALGRIND)
{
    const int spinners = 20;
    pol_group *group = test_group();
    for (int i = 0; i < spinners; i++)
        assert_ok(POL_GO_IN(group, spin));
    assert_ok(pol_sleep(POL_MSEC));
    long arrived_first = arrived;
    stop = true;
    pol_group_wait(group);
    assert_in_range(arrived_first, 0, spinners / 2);
}

static void answer(pol_chan *calls)
{
    while (pol_recv(calls, NULL) == POL_OK)
        finished++;
}
POL_ROUTINE(answer, pol_chan *);

TEST(woken_goroutine_runs_although_its_waker_computes, .skip = UNDER_VALGRIND)
{
    pol_chan *calls = test_chan(0, 0);
    assert_ok(POL_GO(answer, calls));
    for (long round = 1; round <= 10; round++) {
        test_await_parked(1);
        assert_ok(pol_send(calls, NULL));
        while (finished < round)
            continue;
    }
}

static void set_stop(void)
{
    stop = true;
}
POL_ROUTINE(set_stop);

TEST(new_goroutine_runs_although_its_parent_computes, .skip = UNDER_VALGRIND)
{
    assert_ok(POL_GO(set_stop));
    spin();
}

/* With `hog` started last, and so first in line: an older goroutine that has never run, a woken
 * one, one that yields and a timer must each get their turn. */
static void expect_no_starvation(void (*hog)(void *))
{
    pol_chan *calls = test_chan(0, 1), *rally = test_chan(0, 0);
    assert_ok(POL_GO(answer, calls));
    assert_ok(pol_go(hog, rally, 0));
    for (long round = 1; round <= 3; round++) {
        assert_ok(pol_send(calls, NULL));
        AWAIT(finished == round && arrived > 100);
        pol_yield();
    }
}

static void return_serves(void *rally)
{
    while (pol_recv(rally, NULL) == POL_OK)
        arrived++;
}

static void serve(void *rally)
{
    assert_ok(pol_go(return_serves, rally, 0));
    for (;;)
        assert_ok(pol_send(rally, NULL));
}

TEST(ping_pong_starves_nobody, .workers = 1)
{
    expect_no_starvation(serve);
}

static void yield_for_ever(void *unused)
{
    (void)unused;
    for (;; arrived++)
        pol_yield();
}

TEST(yield_loop_starves_nobody, .workers = 1)
{
    expect_no_starvation(yield_for_ever);
}

static void spawn_successor(void *unused)
{
    arrived++;
    assert_ok(pol_go(spawn_successor, unused, 0));
}

TEST(chain_of_spawns_starves_nobody, .workers = 1)
{
    expect_no_starvation(spawn_successor);
}

static void poll_for_ever(void *silent)
{
    for (;; arrived++)
        assert_status(pol_recv_until(silent, NULL, POL_NOWAIT), POL_ETIMEDOUT);
}

TEST(loop_of_calls_that_never_wait_starves_nobody, .workers = 1)
{
    expect_no_starvation(poll_for_ever);
}

static void *wake_from_outside(void *rally)
{
    assert_ok(pol_attach());
    for (long i = 0; i < test_scale(1000); i++) {
        /* Lands at every stage of the workers' falling asleep. */
        for (int64_t until = pol_now() + i % 100 * 2 * POL_USEC; pol_now() < until;)
            continue;
        assert_ok(pol_send(rally, NULL));
    }
    pol_close(rally);
    pol_detach();
    return NULL;
}

TEST(wake_up_is_not_lost_as_workers_fall_asleep)
{
    pol_chan *rally = pol_chan_new(pol_global(), 0, 0);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, wake_from_outside, rally), 0);
    return_serves(rally);
    assert_int_equal(arrived, test_scale(1000));
    pthread_join(thread, NULL);
}

static long context_switches(void)
{
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return usage.ru_nvcsw + usage.ru_nivcsw;
}

/* Counts wake-ups, which do not depend on the machine's speed. A periodic time-out, which could
 * also hide a lost wake-up, would show in every interval. */
TEST(idle_program_has_no_periodic_wake_ups, .workers = 8, .skip = UNDER_ANY)
{
    block_together(4);
    long before;
    do {
        before = context_switches();
        pol_sleep(500 * POL_MSEC);
    } while (context_switches() - before > 12);
}

/* As when a program waits for its terminal. */
TEST(program_blocked_in_libc_has_no_periodic_wake_ups, .skip = UNDER_ANY, .workers = 2)
{
    long before;
    do {
        before = context_switches();
        usleep(500000);
    } while (context_switches() - before > 12);
}
