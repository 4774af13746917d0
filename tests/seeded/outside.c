/* Virtual time waits for what lies outside the run, and only for that. */
#include "platform/clock.h"
#include "tests/harness/harness.h"

#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#define ONCE .outside = true, .workers = 2
#define SAYS_SO .prints = "seed [0-9]+ may not replay"
#define HOUR (3600 * POL_SEC)
#define DELAY 30000 /* microseconds */

static void passes(void (*body)(void *), void *arg)
{
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 3}, body, arg), 0);
}

/* It writes one byte after the delay. */
static pid_t start_child(int *reader)
{
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    pid_t child = fork();
    if (child == 0) {
        usleep(DELAY);
        _exit(write(ends[1], "x", 1) != 1);
    }
    close(ends[1]);
    *reader = ends[0];
    return child;
}

static void read_from_child(void *unused)
{
    (void)unused;
    int reader;
    pid_t child = start_child(&reader);
    int64_t before = pol_now();
    assert_true(pol_poll(reader, POL_READABLE, before + HOUR) > 0);
    assert_true(pol_now() - before < HOUR / 2);
    waitpid(child, NULL, 0);
    close(reader);
}

TEST(deadline_waits_for_another_process, ONCE, SAYS_SO)
{
    passes(read_from_child, NULL);
}

static void poll_for_child(void *unused)
{
    (void)unused;
    int reader;
    pid_t child = start_child(&reader);
    for (int64_t end = pol_now() + 20 * POL_SEC; waitpid(child, NULL, WNOHANG) == 0;) {
        assert_true(pol_now() < end);
        pol_sleep(100 * POL_MSEC);
    }
    close(reader);
}

TEST(sleeps_wait_for_a_child_that_is_polled, ONCE, SAYS_SO)
{
    passes(poll_for_child, NULL);
}

static void time_out_on_silent_pipe(void *reader)
{
    int64_t before = real_now();
    assert_status(pol_poll(*(int *)reader, POL_READABLE, pol_now() + 50 * POL_MSEC), POL_ETIMEDOUT);
    assert_true(real_now() - before >= 20 * POL_MSEC); /* a stall may account for the rest */
}

TEST(deadline_on_a_silent_process_still_passes, ONCE, SAYS_SO)
{
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    pid_t child = fork();
    if (child == 0) {
        alarm(60);
        pause();
    }
    close(ends[1]);
    passes(time_out_on_silent_pipe, &ends[0]);
    kill(child, SIGKILL);
}

static void *answer_late(void *ch)
{
    usleep(DELAY);
    assert_ok(pol_attach());
    pol_close(ch);
    pol_detach();
    return NULL;
}

static void wait_for_thread(void *unused)
{
    (void)unused;
    pol_chan *ch = pol_chan_new(pol_global(), 0, 0);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, answer_late, ch), 0);
    assert_status(pol_recv_until(ch, NULL, pol_now() + HOUR), POL_ECLOSED);
    pthread_detach(thread);
}

TEST(deadline_waits_for_a_thread, ONCE, SAYS_SO)
{
    passes(wait_for_thread, NULL);
}

static void *raise_flag_late(void *flag)
{
    usleep(test_under(UNDER_ANY) ? DELAY : 20 * DELAY);
    *(_Atomic bool *)flag = true;
    return NULL;
}

static void spin_for_thread(void *unused)
{
    (void)unused;
    _Atomic bool flag = false;
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, raise_flag_late, (void *)&flag), 0);
    for (int64_t end = pol_now() + 20 * POL_SEC; !atomic_load(&flag);)
        assert_true(pol_now() < end);
    pthread_join(thread, NULL);
}

TEST(polling_does_not_hurry_time_past_a_thread, ONCE, SAYS_SO)
{
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 1}, spin_for_thread, NULL), 0);
}

static void block_then_close(pol_chan *ch)
{
    usleep(2500000);
    pol_close(ch);
}
POL_ROUTINE(block_then_close, pol_chan *);

static void wait_for_blocked_goroutine(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    POL_GO_IN(group, block_then_close, test_chan(0, 0));
    assert_ok(pol_group_wait_until(group, pol_now() + HOUR));
}

TEST(deadline_waits_for_a_goroutine_in_a_system_call, ONCE, SAYS_SO, .skip = UNDER_ANY)
{
    assert_int_equal(
        pol_explore(&(pol_explore_options){.runs = 1}, wait_for_blocked_goroutine, NULL), 0);
}

static void *wait_for_post(void *semaphore)
{
    while (sem_wait(semaphore) != 0) {
    }
    return NULL;
}

static void end_while_bound(void)
{
    pol_bind_thread();
}
POL_ROUTINE(end_while_bound);

static void time_out_often(void *unused)
{
    (void)unused;
    pol_chan *silent = test_chan(0, 0);
    for (int i = 0; i < 100; i++) {
        POL_GO(end_while_bound);
        assert_status(pol_recv_until(silent, NULL, pol_now() + HOUR), POL_ETIMEDOUT);
    }
}

TEST(idle_thread_and_ended_child_hold_no_time_back, ONCE, .skip = UNDER_TOOL)
{
    static sem_t semaphore;
    pthread_t thread;
    siginfo_t info;
    int reader;
    assert_int_equal(waitid(P_PID, (id_t)start_child(&reader), &info, WEXITED | WNOWAIT), 0);
    assert_int_equal(sem_init(&semaphore, 0, 0), 0);
    assert_int_equal(pthread_create(&thread, NULL, wait_for_post, &semaphore), 0);
    passes(time_out_often, NULL);
    sem_post(&semaphore);
    pthread_join(thread, NULL);
}

static void yield_while_bound(int64_t until)
{
    pol_bind_thread();
    while (pol_now() < until)
        pol_yield();
}
POL_ROUTINE(yield_while_bound, int64_t);

static void poll_on_two_threads(void *unused)
{
    (void)unused;
    for (int i = 0; i < 2; i++)
        POL_GO(yield_while_bound, pol_now() + 2 * POL_MSEC);
    pol_sleep(POL_SEC);
}

static void explore_timeouts(void *unused)
{
    passes(time_out_often, unused);
    passes(poll_on_two_threads, unused);
}

TEST(threads_of_our_own_are_not_outside, ONCE, .skip = UNDER_VALGRIND | UNDER_QEMU)
{
    struct test_child child = test_fork(explore_timeouts, NULL, 25);
    assert_int_equal(child.exit_code, 0);
    assert_string_equal(child.output, "");
    free(child.output);
}

static void *sleep_for_ever(void *unused)
{
    (void)unused;
    for (;;)
        sleep(1000);
    return NULL;
}

static void sleep_for_a_minute(void *unused)
{
    (void)unused;
    for (int i = 0; i < 600; i++)
        pol_sleep(POL_SEC / 10);
}

TEST(thread_that_stays_silent_is_given_up_on, ONCE, SAYS_SO, .skip = UNDER_ANY)
{
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, sleep_for_ever, NULL), 0);
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 1}, sleep_for_a_minute, NULL), 0);
    pol_explore_options fast = {.runs = 20, .fast_clock = true};
    assert_int_equal(pol_explore(&fast, time_out_often, NULL), 0);
}

static void wait_for_alarm(void *unused)
{
    (void)unused;
    pol_chan *signals;
    assert_ok(pol_signal_subscribe(&signals, pol_local(), &(int){SIGALRM}, 1));
    setitimer(ITIMER_REAL, &(struct itimerval){.it_value.tv_usec = DELAY}, NULL);
    assert_ok(pol_recv_until(signals, NULL, pol_now() + HOUR));
}

TEST(deadline_waits_for_an_alarm, ONCE, SAYS_SO, .skip = UNDER_TOOL)
{
    passes(wait_for_alarm, NULL);
}

static void read_one(int reader)
{
    pol_poll(reader, POL_READABLE, POL_FOREVER);
    close(reader);
}
POL_ROUTINE(read_one, int);

static void leave_reader_of_child(void *child)
{
    int reader;
    *(pid_t *)child = start_child(&reader);
    POL_GO(read_one, reader);
}

TEST(goroutine_that_another_process_will_wake_is_no_leak, ONCE, SAYS_SO)
{
    passes(leave_reader_of_child, &(pid_t){0});
}
