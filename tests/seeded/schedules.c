/* What a seeded run promises: repeatable, varied and fair schedules, and virtual time. */
#include "platform/clock.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

#define SEEDED .outside = true, .workers = 2
#define HOUR (3600 * POL_SEC)

static void passes_seeds(long runs, void (*body)(void *), void *arg)
{
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = test_scale(runs)}, body, arg), 0);
}

static pol_group *new_group(void)
{
    return pol_group_new(pol_local());
}

static void append_digit(_Atomic long *order, long digit, int times)
{
    for (int i = 0; i < times; i++) {
        pol_mutex unshared = {0};
        pol_mutex_lock(&unshared);
        *order = *order * 10 + digit;
    }
}
POL_ROUTINE(append_digit, _Atomic long *, long, int);

static void interleave(void *order)
{
    pol_group *group = new_group();
    *(_Atomic long *)order = 0;
    for (long digit = 1; digit <= 2; digit++)
        POL_GO_IN(group, append_digit, order, digit, 2);
    pol_group_wait(group);
}

static long order_under(int64_t seed)
{
    _Atomic long order;
    pol_explore_options options = {.runs = 1, .first_seed = seed};
    assert_int_equal(pol_explore(&options, interleave, (void *)&order), 0);
    return order;
}

TEST(seeds_reach_every_interleaving_and_repeat_it, SEEDED)
{
    static bool seen[2222];
    int distinct = 0;
    for (int64_t seed = 1; distinct < 6; seed++) {
        long order = order_under(seed);
        assert_true(seed < 500);
        assert_int_equal(order_under(seed), order);
        distinct += !seen[order];
        seen[order] = true;
    }
}

TEST(seed_in_the_environment_is_the_seed_of_explore, SEEDED)
{
    for (char seed[] = "1"; seed[0] <= '9'; seed[0]++) {
        _Atomic long order;
        setenv("POLDER_SEED", seed, 1);
        assert_ok(pol_run(NULL, interleave, (void *)&order));
        unsetenv("POLDER_SEED");
        assert_int_equal(order, order_under(seed[0] - '0'));
    }
}

static void sleep_an_hour(void *unused)
{
    (void)unused;
    int64_t before = pol_now();
    assert_ok(pol_sleep(HOUR));
    assert_in_range(pol_now() - before, HOUR, HOUR + POL_SEC);
}

TEST(virtual_hour_takes_no_time, SEEDED)
{
    passes_seeds(100, sleep_an_hour, NULL);
}

static void watch_the_clock(void *span)
{
    for (int64_t end = pol_now() + *(int64_t *)span; pol_now() < end;) {
    }
}

TEST(loop_that_polls_the_clock_ends, SEEDED)
{
    passes_seeds(20, watch_the_clock, &(int64_t){5 * POL_MSEC});
    if (!test_under(UNDER_TOOL))
        passes_seeds(1, watch_the_clock, &(int64_t){24 * HOUR});
}

static void raise_flag(_Atomic bool *flag, int64_t delay)
{
    pol_sleep(delay);
    *flag = true;
}
POL_ROUTINE(raise_flag, _Atomic bool *, int64_t);

static void poll_flag(_Atomic bool *flag, bool yields)
{
    while (!*flag) {
        if (yields)
            pol_yield();
        else
            (void)pol_canceled();
    }
}
POL_ROUTINE(poll_flag, _Atomic bool *, bool);

static void pollers_and_one_worker(void *unused)
{
    (void)unused;
    _Atomic bool flag = false;
    pol_group *group = new_group();
    for (int i = 0; i < 6; i++)
        POL_GO_IN(group, poll_flag, &flag, i % 2);
    POL_GO_IN(group, raise_flag, &flag, 100 * POL_USEC);
    pol_group_wait(group);
}

TEST(polling_loops_starve_nobody, SEEDED)
{
    passes_seeds(50, pollers_and_one_worker, NULL);
}

static void try_until_timer(void *unused)
{
    (void)unused;
    pol_chan *timer = pol_timer_new(pol_local(), HOUR);
    while (pol_recv_until(timer, NULL, POL_NOWAIT) != POL_OK) {
    }
}

TEST(loop_of_tries_sees_a_distant_timer, SEEDED, .skip = UNDER_TOOL)
{
    passes_seeds(1, try_until_timer, NULL);
}

static void echo(pol_chan *chan)
{
    for (int ball; pol_recv(chan, &ball) == POL_OK;)
        pol_send(chan, &ball);
}
POL_ROUTINE(echo, pol_chan *);

static void chatter_until_flag(void *unused)
{
    (void)unused;
    _Atomic bool flag = false;
    pol_chan *chan = pol_chan_new(pol_local(), sizeof(int), 0);
    POL_GO(echo, chan);
    POL_GO(raise_flag, &flag, 0);
    for (int ball = 0; !atomic_load(&flag); pol_recv(chan, &ball))
        pol_send(chan, &ball);
    pol_close(chan);
}

TEST(chatty_pair_starves_nobody, SEEDED)
{
    passes_seeds(50, chatter_until_flag, NULL);
}

static void tick(pol_chan *ticker)
{
    while (pol_recv(ticker, NULL) == POL_OK) {
    }
}
POL_ROUTINE(tick, pol_chan *);

static void race_a_timeout(void *timeouts)
{
    pol_group *ticking = new_group(), *group = new_group();
    POL_GO_IN(ticking, tick, pol_ticker_new(pol_local(), POL_MSEC));
    _Atomic long order = 0;
    int64_t start = pol_now();
    POL_GO_IN(group, append_digit, &order, 0, 500);
    *(long *)timeouts += pol_group_wait_until(group, start + 3 * POL_MSEC) == POL_ETIMEDOUT;
    assert_ok(pol_group_wait_until(group, start + 50 * POL_MSEC));
    pol_group_cancel(ticking);
}

TEST(short_timeout_sometimes_fires_and_generous_one_never, SEEDED)
{
    long timeouts = 0;
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 40}, race_a_timeout, &timeouts), 0);
    assert_in_range(timeouts, 1, 39);
}

static void count_and_yield(_Atomic long *count)
{
    pol_yield();
    ++*count;
}
POL_ROUTINE(count_and_yield, _Atomic long *);

static void start_a_crowd(void *unused)
{
    (void)unused;
    _Atomic long count = 0;
    long crowd = test_scale(test_under(UNDER_TSAN) ? 2000 : 5000);
    pol_group *group = new_group();
    for (long i = 0; i < crowd; i++)
        assert_ok(POL_GO_IN(group, count_and_yield, &count));
    pol_group_wait(group);
    assert_int_equal(count, crowd);
}

TEST(crowd_of_runnable_goroutines_all_run, SEEDED)
{
    passes_seeds(6, start_a_crowd, NULL);
}

static void run_alone(_Atomic int *inside)
{
    assert_int_equal(++*inside, 1);
    usleep(15000);
    --*inside;
}
POL_ROUTINE(run_alone, _Atomic int *);

static void block_briefly(void *unused)
{
    (void)unused;
    _Atomic int inside = 0;
    pol_group *group = new_group();
    for (int i = 0; i < 3; i++)
        POL_GO_IN(group, run_alone, &inside);
    pol_group_wait(group);
}

TEST(short_system_call_is_no_switch, SEEDED)
{
    passes_seeds(2, block_briefly, NULL);
}

static void enter_after_an_hour(_Atomic int *inside)
{
    pol_sleep(HOUR);
    assert_int_equal(*inside, 0);
}
POL_ROUTINE(enter_after_an_hour, _Atomic int *);

static void compute_and_then_block(void *unused)
{
    (void)unused;
    _Atomic int inside = 0;
    pol_group *group = new_group();
    POL_GO_IN(group, enter_after_an_hour, &inside);
    inside++;
    for (int64_t until = real_now() + 1100 * POL_MSEC; real_now() < until;) {
    }
    usleep(30000);
    inside--;
    pol_group_wait(group);
}

TEST(short_system_call_after_a_long_computation_is_no_switch, SEEDED, .skip = UNDER_ANY)
{
    passes_seeds(1, compute_and_then_block, NULL);
}

static void poll_with_usleep(void *unused)
{
    (void)unused;
    _Atomic bool flag = false;
    POL_GO(raise_flag, &flag, HOUR);
    while (!flag)
        usleep(1000);
}

TEST(goroutine_that_keeps_blocking_makes_way_in_the_end, SEEDED, .skip = UNDER_ANY)
{
    passes_seeds(1, poll_with_usleep, NULL);
}

typedef struct Cell {
    struct Cell *next;
} Cell;
POL_TYPE(Cell, next);

static void count_collections(void *total)
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    for (int i = 0; i < 50; i++)
        assert_non_null(POL_NEW(region, Cell));
    *(long *)total += pol_region_stats(region).collections > 0;
}

TEST(seed_decides_when_to_collect, SEEDED, .debug = "")
{
    long collected = 0;
    pol_explore_options options = {.runs = 60};
    assert_int_equal(pol_explore(&options, count_collections, &collected), 0);
    assert_in_range(collected, 1, 59);
}
