/* Signals on channels. */
#include "tests/io/fixtures.h"

#include <signal.h>
#include <stdatomic.h>
#include <sys/wait.h>
#include <unistd.h>

static pol_chan *subscribe(pol_region *region, int first, int second)
{
    pol_chan *ch;
    assert_ok(pol_signal_subscribe(&ch, region, (int[]){first, second}, 2));
    return ch;
}

static int next_signal(pol_chan *ch)
{
    int number;
    assert_ok(pol_recv(ch, &number));
    return number;
}

static bool has_action(int number, void (*handler)(int))
{
    struct sigaction action;
    assert_ok(sigaction(number, NULL, &action));
    return action.sa_handler == handler;
}

TEST(signal_reaches_every_subscriber_and_no_other)
{
    pol_chan *both = subscribe(pol_local(), SIGUSR1, SIGTERM);
    pol_chan *one = subscribe(pol_local(), SIGTERM, SIGTERM);
    for (long i = 0; i < test_scale(200); i++) {
        kill(getpid(), SIGUSR1);
        assert_int_equal(next_signal(both), SIGUSR1);
        kill(getpid(), SIGTERM);
        assert_int_equal(next_signal(both), SIGTERM);
        assert_int_equal(next_signal(one), SIGTERM);
    }
}

TEST(flood_of_one_signal_does_not_crowd_out_another)
{
    pol_chan *neglected = subscribe(pol_local(), SIGUSR1, SIGTERM);
    pol_chan *watched = subscribe(pol_local(), SIGUSR1, SIGTERM);
    for (int i = 10; i >= 0; i--) {
        raise(i ? SIGUSR1 : SIGTERM);
        next_signal(watched);
    }
    assert_int_equal(next_signal(neglected), SIGUSR1);
    assert_int_equal(next_signal(neglected), SIGTERM);
    assert_int_equal(pol_chan_len(neglected), 0);
}

TEST(waiting_for_a_signal_is_no_deadlock)
{
    pol_chan *ch = subscribe(pol_local(), SIGALRM, SIGALRM);
    ualarm(50000, 0);
    assert_int_equal(next_signal(ch), SIGALRM);
}

TEST(deadlock_is_reported_once_subscriptions_have_ended, .status = POL_EDEADLOCK)
{
    assert_ok(pol_signal_unsubscribe(subscribe(pol_local(), SIGUSR1, SIGUSR2)));
    pol_recv(pol_chan_new(pol_local(), 1, 0), NULL);
}

TEST(last_subscriber_to_leave_restores_the_action)
{
    signal(SIGUSR1, SIG_IGN);
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    (void)subscribe(region, SIGUSR1, SIGUSR2);
    assert_ok(pol_region_collect(region));
    pol_chan *ch = subscribe(pol_local(), SIGUSR1, SIGUSR1);
    raise(SIGUSR1);
    assert_int_equal(next_signal(ch), SIGUSR1);

    pol_region_release(region);
    assert_true(has_action(SIGUSR2, SIG_DFL));
    assert_false(has_action(SIGUSR1, SIG_IGN));
    assert_ok(pol_signal_unsubscribe(ch));
    assert_true(has_action(SIGUSR1, SIG_IGN));
    assert_status(pol_recv(ch, NULL), POL_ECLOSED);
    assert_status(pol_signal_unsubscribe(ch), POL_ECLOSED);
}

static void subscribe_and_leave(void *unused)
{
    (void)unused;
    pol_chan *ch = subscribe(pol_global(), SIGUSR1, SIGQUIT);
    assert_status(pol_recv_until(ch, NULL, soon()), POL_ETIMEDOUT);
    raise(SIGQUIT);
    assert_int_equal(next_signal(ch), SIGQUIT);
    raise(SIGUSR1);
}

TEST(end_of_the_run_restores_actions_and_forgets_signals, .outside = true)
{
    signal(SIGQUIT, SIG_DFL);
    for (int i = 0; i < 3; i++) {
        assert_ok(pol_run(NULL, subscribe_and_leave, NULL));
        assert_true(has_action(SIGUSR1, SIG_DFL));
        assert_true(has_action(SIGQUIT, SIG_DFL));
    }
}

static void subscribe_to_sigquit(void *unused)
{
    (void)unused;
    pol_chan *signals;
    assert_ok(pol_signal_subscribe(&signals, pol_global(), (int[]){SIGQUIT}, 1));
    assert_ok(raise(SIGQUIT));
    assert_ok(pol_recv(signals, NULL));
}

TEST(subscription_replaces_the_dump_and_leaves_no_handler, .outside = true, .prints = "^$")
{
    assert_true(signal(SIGQUIT, SIG_DFL) != SIG_ERR);
    assert_ok(pol_run(NULL, subscribe_to_sigquit, NULL));
    assert_true(signal(SIGQUIT, SIG_DFL) == SIG_DFL);
}

static void receive_a_signal(void *unused)
{
    (void)unused;
    pol_chan *signals;
    assert_ok(pol_signal_subscribe(&signals, pol_local(), (int[]){SIGUSR1}, 1));
    assert_ok(kill(getpid(), SIGUSR1));
    assert_ok(pol_recv(signals, NULL));
}

TEST(signal_arrives_in_a_seeded_run, .outside = true, .workers = 1)
{
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 20}, receive_a_signal, NULL), 0);
}

TEST(forked_child_does_not_swallow_a_signal, .workers = 2, .skip = UNDER_TOOL)
{
    (void)subscribe(pol_local(), SIGTERM, SIGTERM);
    pid_t child = fork();
    if (child == 0) {
        raise(SIGTERM);
        _exit(0);
    }
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGTERM);
}

TEST(signal_that_cannot_be_had_is_refused, .workers = 1)
{
    int refused[] = {0, -1, 65, SIGKILL, SIGSTOP, SIGSEGV, SIGURG, 32};
    pol_chan *ch;
    for (size_t i = 0; i < sizeof refused / sizeof *refused; i++)
        assert_status(pol_signal_subscribe(&ch, pol_local(), (int[]){SIGUSR1, refused[i]}, 2),
                      POL_EINVAL);
    assert_status(pol_signal_subscribe(&ch, pol_local(), NULL, 0), POL_EINVAL);
    assert_true(has_action(SIGUSR1, SIG_DFL));
}
