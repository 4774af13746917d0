/* Reports of deadlocks and leaks, and the cases that must not be taken for one. */
#include "tests/harness/harness.h"

#include "platform/compiler.h"

#include <pthread.h>
#include <sys/timerfd.h>
#include <unistd.h>

/* Far longer than the runtime takes to notice that nothing can run. */
#define A_WHILE_US 150000

static pol_mutex first_lock, second_lock;
static pol_rwmutex table_lock;
static pol_waitgroup gate, both_have_one;

static NOINLINE void take_both(pol_mutex *one, pol_mutex *other)
{
    assert_ok(pol_mutex_lock(one));
    pol_waitgroup_done(&both_have_one);
    assert_ok(pol_waitgroup_wait(&both_have_one));
    assert_ok(pol_mutex_lock(other));
}
POL_ROUTINE(take_both, pol_mutex *, pol_mutex *);

static void wait_at_gate(void)
{
    assert_ok(pol_waitgroup_wait(&gate));
}
POL_ROUTINE(wait_at_gate);

TEST(lock_cycle_is_reported_with_owners_and_backtraces, .status = POL_EDEADLOCK,
     .prints = "polder: deadlock.*"
               "goroutine [0-9]+ \"left\" waits [^\n]*mutex[^\n]*\n"
               "  locked by goroutine [0-9]+ \"right\"\n"
               "  started at [^\n]*deadlock.c:[0-9]+\n(    [^\n]*\n)*    take_both .*"
               "\"right\" waits [^\n]*\n  locked by goroutine [0-9]+ \"left\"\n")
{
    pol_waitgroup_add(&both_have_one, 2);
    pol_waitgroup_add(&gate, 1);
    assert_ok(
        POL_SPAWN(&(pol_spawn_options){.name = "left"}, take_both, &first_lock, &second_lock));
    assert_ok(
        POL_SPAWN(&(pol_spawn_options){.name = "right"}, take_both, &second_lock, &first_lock));
    wait_at_gate();
}

TEST(relocking_is_reported_as_such, .status = POL_EDEADLOCK, .prints = "the waiter itself")
{
    assert_ok(pol_mutex_lock(&first_lock));
    assert_ok(pol_mutex_lock(&first_lock));
}

static void forget_to_unlock(void)
{
    assert_ok(pol_rwmutex_lock(&table_lock));
    pol_waitgroup_done(&gate);
}
POL_ROUTINE(forget_to_unlock);

TEST(lock_of_an_ended_goroutine_is_reported, .status = POL_EDEADLOCK,
     .prints = "locked by goroutine [0-9]+, which has ended")
{
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_GO(forget_to_unlock));
    wait_at_gate();
    assert_ok(pol_rwmutex_rlock(&table_lock));
}

static void receive_once(pol_chan *channel)
{
    int value;
    assert_ok(pol_recv(channel, &value));
}
POL_ROUTINE(receive_once, pol_chan *);

TEST(identical_goroutines_are_reported_once, .status = POL_EDEADLOCK,
     .prints = "\n200 goroutines \"receive_once\": each waits to receive from a channel\n"
               "  ids [^\n]*[0-9]+-[0-9]+[^\n]*\n  started at [^\n]*\n"
               "  what it waits on was made in [^\n]*\n(    [^\n]*\n)+$")
{
    for (int i = 0; i < 200; i++)
        assert_ok(POL_GO(receive_once, pol_chan_new(pol_local(), sizeof(int), 0)));
    pol_waitgroup_add(&gate, 1);
    wait_at_gate();
}

static void receive_from_either(pol_chan *first, pol_chan *second)
{
    int value;
    pol_case cases[] = {
        {.chan = first, .kind = POL_CASE_RECV, .value = &value, .size = sizeof value},
        {.chan = second, .kind = POL_CASE_RECV, .value = &value, .size = sizeof value}};
    assert_int_equal(pol_select(cases, 2, POL_FOREVER), 0);
}
POL_ROUTINE(receive_from_either, pol_chan *, pol_chan *);

TEST(report_names_what_is_waited_on, .status = POL_EDEADLOCK,
     .prints = "for a group \"staff\" .*from a channel \"orders\" .*in a select on \"orders\", "
               "\"a name that is longer than fits\"\n.*for a wait group \"gate\" ")
{
    pol_chan *orders = pol_chan_new(pol_local(), sizeof(int), 0);
    pol_chan *other = pol_chan_new(pol_local(), sizeof(int), 0);
    pol_group *staff = pol_group_new(pol_local());
    assert_ok(pol_chan_set_name(orders, "an earlier name"));
    assert_ok(pol_chan_set_name(orders, "orders"));
    assert_ok(pol_chan_set_name(other, "a name that is longer than fits in"));
    assert_ok(pol_group_set_name(staff, "staff"));
    assert_ok(pol_waitgroup_set_name(&gate, "gate"));
    assert_status(pol_chan_set_name(NULL, "nothing"), POL_EINVAL);
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_GO_IN(staff, receive_once, orders));
    assert_ok(POL_GO_IN(staff, receive_from_either, orders, other));
    assert_ok(POL_GO_IN(staff, wait_at_gate));
    pol_group_wait(staff);
}

TEST(deadlock_is_found_once_the_last_timer_has_fired, .status = POL_EDEADLOCK)
{
    pol_waitgroup_add(&gate, 1);
    assert_ok(POL_GO(wait_at_gate));
    assert_status(pol_waitgroup_wait_until(&gate, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    wait_at_gate();
}

static void *linger(void *unused)
{
    usleep(A_WHILE_US / 3);
    return unused;
}

TEST(deadlock_is_found_once_the_last_pthread_has_ended, .status = POL_EDEADLOCK, .workers = 2)
{
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, linger, NULL), 0);
    assert_int_equal(pthread_detach(thread), 0);
    pol_waitgroup_add(&gate, 1);
    wait_at_gate();
}

/* Each of these leaves every goroutine without work for a while, and then opens the gate. */

static void after_a_timer(void *unused)
{
    (void)unused;
    assert_ok(pol_sleep(A_WHILE_US * POL_USEC));
    pol_waitgroup_done(&gate);
}

static void after_blocking(void *unused)
{
    (void)unused;
    assert_int_equal(usleep(A_WHILE_US), 0);
    pol_waitgroup_done(&gate);
}

static void after_a_descriptor(void *unused)
{
    (void)unused;
    int fd = timerfd_create(CLOCK_MONOTONIC, 0);
    struct itimerspec soon = {.it_value.tv_nsec = A_WHILE_US * POL_USEC};
    assert_int_equal(timerfd_settime(fd, 0, &soon, NULL), 0);
    // IO    assert_int_equal(pol_poll(fd, POL_READABLE, POL_FOREVER), POL_READABLE);
    pol_waitgroup_done(&gate);
}

static void *attach_late(void *unused)
{
    usleep(A_WHILE_US);
    assert_ok(pol_attach());
    usleep(A_WHILE_US / 3);
    pol_waitgroup_done(&gate);
    pol_detach();
    return unused;
}

static void be_woken_by(void (*opener)(void *))
{
    pol_waitgroup_add(&gate, 1);
    assert_ok(pol_go(opener, NULL, 0));
    wait_at_gate();
}

TEST(pending_timer_is_no_deadlock)
{
    be_woken_by(after_a_timer);
}

TEST(blocked_thread_is_no_deadlock)
{
    be_woken_by(after_blocking);
}

TEST(awaited_descriptor_is_no_deadlock)
{
    be_woken_by(after_a_descriptor);
}

TEST(pthread_that_may_yet_attach_is_no_deadlock)
{
    pthread_t thread;
    pol_waitgroup_add(&gate, 1);
    assert_int_equal(pthread_create(&thread, NULL, attach_late, NULL), 0);
    wait_at_gate();
    assert_int_equal(pthread_join(thread, NULL), 0);
}

static NOINLINE void send_late(pol_chan *channel)
{
    int value = 1;
    assert_ok(pol_sleep(5 * POL_MSEC));
    assert_ok(pol_send(channel, &value));
}
POL_ROUTINE(send_late, pol_chan *);

TEST(stranded_sender_is_reported_as_a_leak, .debug = "leaks", .status = POL_ELEAK,
     .prints = "leak.*goroutine [0-9]+ \"send_late\" waits to send .*\n    send_late ")
{
    assert_ok(POL_GO(send_late, pol_chan_new(pol_local(), sizeof(int), 0)));
}

TEST(stranded_sender_is_dropped_quietly_by_default, .debug = "", .prints = "^$")
{
    assert_ok(POL_GO(send_late, pol_chan_new(pol_local(), sizeof(int), 0)));
}

static void say_after_gate(void)
{
    wait_at_gate();
    assert_int_equal(write(STDOUT_FILENO, "settled\n", 8), 8);
}
POL_ROUTINE(say_after_gate);

TEST(goroutines_that_finish_late_are_no_leak, .debug = "leaks", .prints = "^settled\n$")
{
    pol_waitgroup_add(&gate, 2);
    assert_ok(POL_GO(say_after_gate));
    assert_ok(pol_go(after_a_timer, NULL, 0));
    assert_ok(pol_go(after_blocking, NULL, 0));
}
