/* The end of a run: deferred functions are ordinary code, and the dropped goroutines are gone. */
#include "sched/suspend/end_run.h"
#include "sched/suspend/suspend.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <stdio.h>

#define HOUR (3600 * POL_SEC)

static void at_the_end(void (*fn)(void *), void *arg)
{
    assert_ok(pol_region_defer(pol_global(), fn, arg));
}

static pol_chan *lasting_chan(void)
{
    return pol_chan_new(pol_global(), 0, 0);
}

static void receive_until(pol_chan *ch, int64_t deadline)
{
    pol_recv_until(ch, NULL, deadline);
}
POL_ROUTINE(receive_until, pol_chan *, int64_t);

static void give_a_region(pol_chan *ch)
{
    pol_give(ch, NULL, pol_region_new(NULL));
}
POL_ROUTINE(give_a_region, pol_chan *);

static void find_no_receiver(void *ch)
{
    assert_status(pol_send_until(ch, NULL, POL_NOWAIT), POL_ETIMEDOUT);
    puts("unsent");
}

TEST(message_is_not_delivered_to_a_dropped_receiver, .prints = "unsent", .debug = "")
{
    pol_chan *ch = lasting_chan();
    assert_ok(POL_GO(receive_until, ch, POL_FOREVER));
    assert_ok(POL_GO(receive_until, ch, pol_now() + HOUR));
    test_await_parked(2);
    at_the_end(find_no_receiver, ch);
}

static void find_no_sender(void *ch)
{
    assert_status(pol_recv_until(ch, NULL, POL_NOWAIT), POL_ETIMEDOUT);
    puts("nothing");
}

TEST(dropped_giver_has_no_hold_left_to_give, .prints = "nothing", .debug = "")
{
    pol_chan *ch = lasting_chan();
    assert_ok(POL_GO(give_a_region, ch));
    test_await_parked(1);
    at_the_end(find_no_sender, ch);
}

static void write_lock(pol_rwmutex *lock)
{
    pol_rwmutex_lock(lock);
}
POL_ROUTINE(write_lock, pol_rwmutex *);

static void unlock_and_relock(void *lock)
{
    pol_rwmutex_unlock(lock);
    assert_true(pol_rwmutex_trylock(lock));
    puts("relocked");
}

TEST(lock_is_not_handed_to_a_dropped_waiter, .prints = "relocked", .debug = "")
{
    static pol_rwmutex lock;
    pol_rwmutex_lock(&lock);
    assert_ok(POL_GO(write_lock, &lock));
    test_await_parked(1);
    at_the_end(unlock_and_relock, &lock);
}

static void read_a_silent_pipe(void)
{
    pol_fd reader, writer;
    assert_ok(pol_pipe(&reader, &writer));
    pol_read(reader, &(char){0}, 1, POL_FOREVER);
}
POL_ROUTINE(read_a_silent_pipe);

static void wait_in_vain(void *ch)
{
    pol_recv(ch, NULL);
}

TEST(timers_and_descriptors_of_the_dropped_hide_no_deadlock, .status = POL_EDEADLOCK, .debug = "")
{
    assert_ok(POL_GO(receive_until, lasting_chan(), pol_now() + HOUR));
    assert_ok(POL_GO(read_a_silent_pipe));
    test_await_parked(2);
    at_the_end(wait_in_vain, lasting_chan());
}

static atomic_long yields;
static atomic_bool helped;

static void keep_yielding(void *unused)
{
    (void)unused;
    for (;; yields++)
        pol_yield();
}

static void help(void *unused)
{
    (void)unused;
    helped = true;
}

static void spin_until_helped(void *unused)
{
    helped = false;
    assert_ok(pol_go(help, unused, 0));
    while (!helped)
        continue;
}

static void end_with_busy_workers(void *unused)
{
    yields = 0;
    for (int i = 0; i < 8; i++)
        assert_ok(pol_go(keep_yielding, unused, 0));
    while (yields < 100)
        continue;
    at_the_end(spin_until_helped, NULL);
}

TEST(goroutine_of_a_deferred_function_gets_an_idle_worker, .outside = true, .debug = "",
     .skip = UNDER_VALGRIND)
{
    for (int i = 0; i < 10; i++)
        assert_ok(pol_run(NULL, end_with_busy_workers, NULL));
}

static atomic_bool waiting;

/* As a goroutine does that wants to collect while the run is ending. */
static void wait_on_own_thread(void *unused)
{
    (void)unused;
    static _Atomic uint32_t unchanging;
    struct goroutine *self = pol__enter("wait_on_own_thread");
    waiting = true;
    pol__wait_while(self, &unchanging, 0);
}

static void expect_no_straggler(void *unused)
{
    (void)unused;
    struct goroutine *self = pol__enter("expect_no_straggler");
    size_t stragglers = pol__stragglers(NULL, NULL);
    pol__leave(self);
    assert_int_equal(stragglers, 0);
    puts("none");
}

TEST(goroutine_that_waits_inside_a_call_is_no_straggler, .prints = "none", .debug = "")
{
    assert_ok(pol_go(wait_on_own_thread, NULL, 0));
    AWAIT(waiting);
    at_the_end(expect_no_straggler, NULL);
}

static void read_ticket(void *ticket)
{
    printf("%ld;", *(long *)ticket);
}

/* Each region's deferred function reads the other, so no order of reclaiming them would do. */
static void hold_a_pair(pol_gc gc)
{
    pol_region *pair[2];
    for (int i = 0; i < 2; i++)
        pair[i] = pol_region_new(&(pol_region_options){.gc = gc});
    for (int i = 0; i < 2; i++) {
        long *ticket = pol_alloc(pair[i], sizeof *ticket);
        *ticket = 7;
        assert_ok(pol_region_defer(pair[1 - i], read_ticket, ticket));
    }
    pol_recv(lasting_chan(), NULL);
}
POL_ROUTINE(hold_a_pair, pol_gc);

TEST(memory_of_the_dropped_outlasts_all_deferred_functions, .prints = "7;7;7;7;", .debug = "check")
{
    assert_ok(POL_GO(hold_a_pair, POL_GC_OFF));
    assert_ok(POL_GO(hold_a_pair, POL_GC_FIXED));
    test_await_parked(2);
}

static pol_mutex contested;

static void lock_contested(void)
{
    pol_mutex_lock(&contested);
    pol_mutex_unlock(&contested);
}
POL_ROUTINE(lock_contested);

static void pass_the_mutex_on(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    pol_mutex_lock(&contested);
    assert_ok(POL_GO_IN(group, lock_contested));
    pol_sleep(POL_MSEC);
    pol_mutex_unlock(&contested);
    pol_group_wait(group);
    puts("passed on");
}

TEST(waiter_that_was_woken_and_then_dropped_holds_nobody_up, .workers = 1, .prints = "passed on",
     .debug = "")
{
    at_the_end(pass_the_mutex_on, NULL);
    pol_mutex_lock(&contested);
    assert_ok(POL_GO(lock_contested));
    test_await_parked(1);
    pol_mutex_unlock(&contested);
}
