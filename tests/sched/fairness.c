/* Who gets a turn, and in what order waiters are served. Shares are counted in work done, so a slow
 * machine does not change them. */
#include "platform/clock.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>

static atomic_long jobs_done, links;
static atomic_bool stop;

static void chain(void *unused)
{
    links++;
    if (!stop)
        assert_ok(pol_go(chain, unused, 0));
}

static void child(void)
{
}
POL_ROUTINE(child);

enum family {
    NO_CHILDREN,
    AWAITED_CHILDREN,
    LASTING_CHILD
};

static void job(enum family family, pol_chan *silent)
{
    if (family == AWAITED_CHILDREN) {
        pol_group *group = test_group();
        for (int i = 0; i < 3; i++)
            assert_ok(POL_GO_IN(group, child));
        pol_group_wait(group);
    } else if (family == LASTING_CHILD) {
        assert_ok(POL_GO(test_receive, silent));
    }
    jobs_done++;
}
POL_ROUTINE(job, enum family, pol_chan *);

TEST(old_goroutines_are_not_starved_by_newer_ones, .workers = 1, .skip = UNDER_ANY)
{
    const long jobs = 5000;
    for (enum family family = NO_CHILDREN; family <= LASTING_CHILD; family++) {
        stop = false;
        jobs_done = links = 0;
        pol_chan *silent = test_chan(0, 0);
        for (long i = 0; i < jobs; i++)
            assert_ok(POL_GO(job, family, silent));
        for (int i = 0; i < 200; i++)
            assert_ok(pol_go(chain, NULL, 0));
        AWAIT(jobs_done == jobs || links > 400 * jobs);
        stop = true;
        assert_int_equal(jobs_done, jobs);
        pol_close(silent);
        AWAIT(pol_stats().goroutines == 1);
    }
}

static atomic_long alive, most_alive;

static void tree(int depth);
POL_ROUTINE(tree, int);

static void tree(int depth)
{
    if (++alive > most_alive)
        most_alive = alive;
    if (depth > 0) {
        pol_group *group = test_group();
        for (int i = 0; i < 4; i++)
            assert_ok(POL_GO_IN(group, tree, depth - 1));
        pol_group_wait(group);
    }
    alive--;
}

TEST(serving_the_old_keeps_a_tree_depth_first, .workers = 1, .skip = UNDER_ANY)
{
    /* Breadth first, 87,381 would wait for their children at once. */
    tree(9);
    assert_in_range(most_alive, 10, 8000);
}

static int64_t worked[2];

/* The heavy ones go by the thread's own clock, which stands still while the machine does something
 * else. */
static void player(pol_chan *token, bool heavy)
{
    const int64_t work = heavy ? POL_MSEC : 300;
    const clockid_t clock = heavy ? CLOCK_THREAD_CPUTIME_ID : CLOCK_MONOTONIC;
    while (pol_recv(token, NULL) == POL_OK && !stop) {
        for (int64_t until = clock_read(clock) + work; clock_read(clock) < until;)
            continue;
        worked[heavy] += work;
        pol_send(token, NULL);
    }
}
POL_ROUTINE(player, pol_chan *, bool);

TEST(light_pairs_are_not_starved_by_a_heavy_one, .workers = 1, .skip = UNDER_ANY)
{
    const int light_pairs = 3;
    for (int pair = 0; pair <= light_pairs; pair++) {
        pol_chan *token = test_chan(0, 0);
        assert_ok(POL_GO(player, token, pair == 0));
        assert_ok(POL_GO(player, token, pair == 0));
        assert_ok(pol_send(token, NULL));
    }
    while (worked[false] + worked[true] < 400 * POL_MSEC)
        pol_sleep(20 * POL_MSEC);
    stop = true;
    assert_in_range(worked[true], 1, 8 * worked[false] / light_pairs);
}

static pol_mutex mutex;
static long served;

static void take_in_turn(long place)
{
    pol_mutex_lock(&mutex);
    assert_int_equal(served++, place);
    pol_mutex_unlock(&mutex);
}
POL_ROUTINE(take_in_turn, long);

TEST(mutex_waiters_keep_their_order_while_another_barges)
{
    pol_group *group = test_group();
    pol_mutex_lock(&mutex);
    for (long place = 0; place < 8; place++) {
        assert_ok(POL_GO_IN(group, take_in_turn, place));
        test_await_parked(place + 1);
    }
    for (int round = 0; round < 8; round++) {
        pol_mutex_unlock(&mutex);
        pol_mutex_lock(&mutex);
    }
    pol_mutex_unlock(&mutex);
    pol_group_wait(group);
    assert_int_equal(served, 8);
}
