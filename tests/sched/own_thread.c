/* Goroutines that are started with a thread of their own, and the cap on threads. */
#include "platform/fault.h"
#include "platform/process.h"
#include "tests/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static atomic_long finished, inside, most_inside;

static void check_bounds(size_t promised)
{
    char *low, *high, *here = __builtin_frame_address(0);
    for (int round = 0; round < 3; round++) {
        assert_true(pol__thread_stack(&low, &high));
        assert_true(low < here && here < high);
        assert_in_range(here - low, promised - 8192, promised);
        /* A collector reads all from its stack pointer up. */
        for (char *byte = here; !test_under(UNDER_TOOL) && byte < high; byte += 4096)
            (void)*(volatile char *)byte;
        pol_sleep(10 * POL_USEC);
    }
    finished++;
}
POL_ROUTINE(check_bounds, size_t);

TEST(bound_goroutine_runs_on_the_stack_that_pthreads_report)
{
    pol_spawn_options options = {.bind_thread = true, .group = test_group()};
    for (int i = 0; i < 10; i++) {
        options.stack_size = (size_t)i * (128 << 10);
        assert_ok(POL_SPAWN(&options, check_bounds, i ? options.stack_size : 256 << 10));
    }
    pol_group_wait(options.group);
    assert_int_equal(finished, 10);
}

static void unbind_and_wait(pol_chan *gate, long mark)
{
    volatile long kept[64];
    for (int i = 0; i < 64; i++)
        kept[i] = mark + i;
    pol_unbind_thread();
    pol_recv(gate, NULL);
    for (int i = 0; i < 64; i++)
        assert_int_equal(kept[i], mark + i);
    finished++;
}
POL_ROUTINE(unbind_and_wait, pol_chan *, long);

static void start_unbinding(pol_spawn_options options, pol_chan *gate, long count)
{
    for (long i = 0; i < count; i++)
        assert_ok(POL_SPAWN(&options, unbind_and_wait, gate, i));
    test_await_parked(count);
}

TEST(unbound_goroutine_outlives_the_thread_that_it_began_on, .workers = 2)
{
    if (pol__thread_exit_clears_stack())
        test_skip("this libc clears the stack of a thread that ends");
    pol_spawn_options options = {.bind_thread = true, .group = test_group()};
    pol_chan *gate = test_chan(0, 0);
    start_unbinding(options, gate, 30);
    while (pol_stats().threads > 4)
        pol_sleep(50 * POL_MSEC);
    pol_close(gate);
    pol_group_wait(options.group);
    assert_int_equal(finished, 30);
}

#ifdef __GLIBC__
TEST(goroutine_keeps_its_thread_where_libc_would_clear_its_stack, .workers = 2)
{
    pol__fault_arm(FAULT_NEW_LIBC, 0, FAULT_ALWAYS);
    pol_spawn_options options = {.bind_thread = true, .group = test_group()};
    pol_chan *gate = test_chan(0, 0);
    start_unbinding(options, gate, 10);
    pol_sleep(1500 * POL_MSEC);
    assert_true(pol_stats().threads > 10);
    pol_close(gate);
    pol_group_wait(options.group);
    assert_int_equal(finished, 10);
}
#endif

static void find_no_receiver(void *ch)
{
    pol_sleep(20 * POL_MSEC);
    assert_status(pol_send_until(ch, NULL, POL_NOWAIT), POL_ETIMEDOUT);
    puts("unsent");
}

TEST(dropped_bound_goroutines_keep_their_stacks_to_the_end, .prints = "unsent", .debug = "")
{
    pol_chan *ch = pol_chan_new(pol_global(), 0, 0);
    pol_spawn_options options = {.bind_thread = true};
    for (int i = 0; i < 5; i++)
        assert_ok(POL_SPAWN(&options, test_receive, ch));
    test_await_parked(5);
    /* These are dropped before, while or after they get their threads. */
    for (int i = 0; i < 20; i++)
        assert_ok(POL_SPAWN(&options, test_receive, ch));
    pol_yield();
    assert_ok(pol_region_defer(pol_global(), find_no_receiver, ch));
}

static int blocker[2];

static void straggle(void)
{
    char byte;
    inside++;
    assert_int_equal(read(blocker[0], &byte, 1), 1);
    pol_yield();
}
POL_ROUTINE(straggle);

static void leave_bound_straggler(void *unused)
{
    (void)unused;
    inside = 0;
    assert_ok(
        POL_SPAWN((&(pol_spawn_options){.bind_thread = true, .stack_size = 64 << 20}), straggle));
    AWAIT(inside);
}

TEST(stacks_of_bound_stragglers_are_freed_by_later_runs, .outside = true, .workers = 2,
     .skip = UNDER_TOOL)
{
    assert_int_equal(pipe(blocker), 0);
    long before = 0;
    for (int run = 0; run < 12; run++) {
        assert_ok(pol_run(NULL, leave_bound_straggler, NULL));
        assert_int_equal(write(blocker[1], "", 1), 1);
        while (test_process_status("Threads") > 1)
            usleep(1000);
        before = run == 3 ? test_process_status("VmSize") : before;
    }
    assert_true(test_process_status("VmSize") - before < 4 * (64 << 10));
}

static void end_the_thread(void)
{
    pthread_exit(NULL);
}
POL_ROUTINE(end_the_thread);

#define EXIT_MESSAGE \
    "pthread_exit: goroutine [0-9]+ \"end_the_thread\".*own_thread.c:[0-9]+.*return"

TEST(pthread_exit_in_a_goroutine_is_reported, .aborts = EXIT_MESSAGE, .skip = UNDER_SANITIZER)
{
    assert_ok(POL_GO(end_the_thread));
    pol_sleep(3600 * POL_SEC);
}

TEST(pthread_exit_in_a_bound_goroutine_is_reported, .aborts = EXIT_MESSAGE, .skip = UNDER_SANITIZER)
{
    assert_ok(POL_SPAWN(&(pol_spawn_options){.bind_thread = true}, end_the_thread));
    pol_sleep(3600 * POL_SEC);
}

/* ---- The cap ---- */

#define CAP 6
#define CAP_IS_NAMED_ONCE \
    "^polder: [^\n]*cap of 6 threads[^\n]*\n  fix: [^\n]*POLDER_MAX_THREADS[^\n]*\n$"

static void occupy_a_thread(bool in_libc)
{
    long now = ++inside;
    for (long most = most_inside; now > most;)
        atomic_compare_exchange_weak(&most_inside, &most, now);
    /* Until the cap has been reached, and has had a while to be exceeded. */
    for (int naps = 0; naps < 10; naps += most_inside >= CAP - 3)
        in_libc ? usleep(2000) : pol_sleep(2 * POL_MSEC);
    inside--;
    finished++;
}
POL_ROUTINE(occupy_a_thread, bool);

static void crowd_the_threads(void *bound)
{
    pol_spawn_options options = {.bind_thread = bound, .group = test_group()};
    for (int i = 0; i < 40; i++)
        assert_ok(POL_SPAWN(&options, occupy_a_thread, !bound));
    pol_group_wait(options.group);
    assert_int_equal(finished, 40);
    assert_in_range(most_inside, CAP - 3, CAP);
}

TEST(blocking_work_waits_at_the_cap_on_threads, .outside = true, .workers = 2,
     .prints = CAP_IS_NAMED_ONCE, .skip = UNDER_TOOL)
{
    assert_ok(pol_run(&(pol_config){.max_threads = CAP}, crowd_the_threads, NULL));
}

TEST(bound_goroutines_wait_at_the_cap_on_threads, .outside = true, .workers = 2,
     .prints = CAP_IS_NAMED_ONCE, .skip = UNDER_TOOL)
{
    setenv("POLDER_MAX_THREADS", POL_IMPL_TEXT(CAP), 1);
    assert_ok(pol_run(NULL, crowd_the_threads, &inside));
}

static void bind_and_wait(pol_chan *gate)
{
    pol_bind_thread();
    pol_recv(gate, NULL);
    pol_unbind_thread();
}
POL_ROUTINE(bind_and_wait, pol_chan *);

static void bind_every_thread(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    pol_chan *gate = test_chan(0, 0);
    for (int i = 0; i < 3 * CAP; i++)
        assert_ok(POL_GO_IN(group, bind_and_wait, gate));
    test_await_parked(3L * CAP);
    pol_close(gate);
    pol_group_wait(group);
}

TEST(cap_gives_way_when_every_thread_is_bound_and_parked, .outside = true, .workers = 2)
{
    assert_ok(pol_run(&(pol_config){.max_threads = CAP}, bind_every_thread, NULL));
}

TEST(bound_start_waits_while_threads_are_refused)
{
    pol_spawn_options options = {.bind_thread = true, .group = test_group()};
    pol__fault_arm(FAULT_THREAD, 0, 3);
    assert_ok(POL_SPAWN(&options, check_bounds, 256 << 10));
    pol_group_wait(options.group);
    assert_int_equal(finished, 1);
}

static void block_until_finished(void)
{
    while (!finished)
        usleep(5000), pol_yield();
}
POL_ROUTINE(block_until_finished);

static void finish(void)
{
    finished++;
}
POL_ROUTINE(finish);

static void start_bound_among_blockers(void *unused)
{
    (void)unused;
    pol_spawn_options options = {.bind_thread = true, .group = test_group()};
    for (int i = 0; i < 3 * CAP; i++)
        assert_ok(POL_GO_IN(options.group, block_until_finished));
    AWAIT(pol_stats().threads == CAP);
    assert_ok(POL_SPAWN(&options, finish));
    pol_group_wait(options.group);
}

TEST(busy_thread_makes_way_for_a_bound_goroutine_at_the_cap, .outside = true, .workers = 2)
{
    assert_ok(pol_run(&(pol_config){.max_threads = CAP}, start_bound_among_blockers, NULL));
}
