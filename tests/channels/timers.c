/* Timer and ticker channels. */
#include "tests/harness/harness.h"

#define HOUR (3600 * POL_SEC)

static void expect_silence(pol_chan *timer)
{
    assert_status(pol_recv_until(timer, NULL, pol_now() + 3 * POL_MSEC), POL_ETIMEDOUT);
}

static void expect_time(pol_chan *timer, int64_t earliest)
{
    int64_t time = 0;
    assert_ok(pol_recv(timer, &time));
    assert_in_range(time, earliest, pol_now());
}
POL_ROUTINE(expect_time, pol_chan *, int64_t);

TEST(timer_delivers_once_and_never_early)
{
    int64_t start = pol_now();
    pol_chan *timer = pol_timer_new(pol_local(), 2 * POL_MSEC);
    expect_time(timer, start + 2 * POL_MSEC);
    expect_silence(timer);
    assert_false(pol_timer_stop(timer));
}

TEST(due_timer_is_ready_for_a_try)
{
    pol_chan *timers[] = {pol_timer_new(pol_local(), 0), pol_timer_new(pol_local(), INT64_MIN),
                          pol_timer_new(pol_local(), POL_MSEC)};
    pol_sleep(POL_MSEC);
    assert_ok(pol_recv_until(timers[0], NULL, POL_NOWAIT));
    assert_ok(pol_recv_until(timers[1], NULL, POL_NOWAIT));
    assert_status(pol_select((pol_case[]){POL_RECV(timers[2], NULL)}, 1, POL_NOWAIT), 0);
    expect_silence(pol_timer_new(pol_local(), INT64_MAX));
}

TEST(no_stale_time_follows_a_stop_or_reset)
{
    pol_chan *timer = pol_timer_new(pol_local(), 0);
    pol_sleep(POL_MSEC);
    assert_true(pol_timer_stop(timer));
    expect_silence(timer);
    assert_false(pol_timer_reset(timer, 0));
    pol_sleep(POL_MSEC);
    assert_true(pol_timer_reset(timer, HOUR));
    expect_silence(timer);
}

TEST(reset_reaches_a_goroutine_that_already_waits)
{
    for (int stopped = 0; stopped < 2; stopped++) {
        pol_group *group = test_group();
        pol_chan *timer = pol_timer_new(pol_local(), HOUR);
        assert_ok(POL_GO_IN(group, expect_time, timer, pol_now() + POL_MSEC));
        test_await_parked(1);
        if (stopped)
            assert_true(pol_timer_stop(timer));
        assert_int_equal(pol_timer_reset(timer, POL_MSEC), !stopped);
        pol_group_wait(group);
    }
}

TEST(timer_ends_a_select_and_the_nearest_wins)
{
    int64_t time = 0, start = pol_now();
    pol_case cases[] = {POL_RECV(test_chan(0, 0), NULL),
                        POL_RECV(pol_timer_new(pol_local(), HOUR), &time),
                        POL_RECV(pol_timer_new(pol_local(), 2 * POL_MSEC), &time)};
    assert_status(pol_select(cases, 3, start + HOUR), 2);
    assert_in_range(time, start + 2 * POL_MSEC, pol_now());
    assert_status(pol_select(cases, 3, pol_now() + POL_MSEC), POL_ETIMEDOUT);
}

TEST(ticker_drops_the_ticks_that_were_missed)
{
    int64_t start = pol_now();
    pol_chan *ticker = pol_ticker_new(pol_local(), POL_MSEC);
    for (int tick = 1; tick <= 5; tick++)
        expect_time(ticker, start + tick * POL_MSEC);
    pol_sleep(10 * POL_MSEC);
    int64_t resumed = pol_now();
    for (int tick = 0; tick < 5; tick++)
        expect_time(ticker, start);
    assert_true(pol_now() >= resumed + 3 * POL_MSEC);

    assert_true(pol_timer_reset(ticker, HOUR));
    expect_silence(ticker);
    assert_true(pol_timer_stop(ticker));
}

TEST(each_tick_goes_to_one_of_many_waiters)
{
    int64_t start = pol_now();
    pol_group *group = test_group();
    pol_chan *ticker = pol_ticker_new(pol_local(), POL_MSEC);
    for (int i = 0; i < 10; i++)
        assert_ok(POL_GO_IN(group, expect_time, ticker, start));
    pol_group_wait(group);
    assert_true(pol_now() >= start + 10 * POL_MSEC);
}

TEST(running_ticker_goes_with_its_region)
{
    for (int round = 0; round < 60; round++) {
        POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = round % 3});
        pol_chan *ticker = pol_ticker_new(region, 20 * POL_USEC);
        assert_ok(pol_recv(ticker, NULL));
        assert_status(pol_recv_until(pol_timer_new(region, HOUR), NULL, pol_now() + 1000),
                      POL_ETIMEDOUT);
    }
}

static void watch_ticker_close(pol_chan *ticker)
{
    assert_status(pol_recv(ticker, NULL), POL_ECLOSED);
}
POL_ROUTINE(watch_ticker_close, pol_chan *);

TEST(closing_a_ticker_releases_its_waiters)
{
    pol_group *group = test_group();
    pol_chan *ticker = pol_ticker_new(pol_local(), HOUR);
    assert_ok(POL_GO_IN(group, watch_ticker_close, ticker));
    test_await_parked(1);
    assert_ok(pol_close(ticker));
    pol_group_wait(group);
}

TEST(late_receiver_gets_the_time_that_was_due)
{
    int64_t before = pol_now(), time = 0;
    pol_chan *clocks[] = {pol_timer_new(pol_local(), POL_MSEC),
                          pol_ticker_new(pol_local(), POL_MSEC)};
    int64_t after = pol_now();
    pol_sleep(10 * POL_MSEC);
    for (int i = 0; i < 2; i++) {
        assert_ok(pol_recv(clocks[i], &time));
        assert_in_range(time, before + POL_MSEC, after + POL_MSEC);
    }
    int64_t first = time;
    assert_ok(pol_recv(clocks[1], &time));
    assert_true(time > first && (time - first) % POL_MSEC == 0);
}

static void take_a_tick(pol_chan *ticker, int64_t *time, bool selects)
{
    pol_case cases[] = {POL_RECV(test_chan(0, 0), NULL), POL_RECV(ticker, time)};
    assert_status(selects ? pol_select(cases, 2, POL_FOREVER) : pol_recv(ticker, time), selects);
}
POL_ROUTINE(take_a_tick, pol_chan *, int64_t *, bool);

TEST(ticks_wake_one_waiter_each_in_order_of_arrival)
{
    enum {
        WAITERS = 12
    };
    int64_t times[WAITERS];
    pol_group *group = test_group();
    pol_chan *ticker = pol_ticker_new(pol_local(), HOUR);
    for (int i = 0; i < WAITERS; i++) {
        assert_ok(POL_GO_IN(group, take_a_tick, ticker, &times[i], i % 3 == 0));
        test_await_parked(i + 1);
    }
    uint64_t parks = pol_stats().parks;
    pol_timer_reset(ticker, 2 * POL_MSEC);
    pol_group_wait(group);
    assert_in_range(pol_stats().parks - parks, 0, 1);
    for (int i = 1; i < WAITERS; i++)
        assert_true(times[i - 1] < times[i]);
}

TEST(timer_that_nobody_waits_for_any_more_hides_no_deadlock, .status = POL_EDEADLOCK)
{
    pol_chan *timer = pol_timer_new(pol_local(), HOUR);
    expect_silence(timer);
    assert_status(pol_select((pol_case[]){POL_RECV(timer, NULL)}, 1, pol_now() + POL_MSEC),
                  POL_ETIMEDOUT);
    pol_recv(NULL, NULL);
}

static void wait_for_ever(void *unused)
{
    pol_recv((pol_chan *)unused, NULL);
}

TEST(timer_of_a_dropped_waiter_hides_no_deadlock, .status = POL_EDEADLOCK, .debug = "")
{
    assert_ok(POL_GO(test_receive, pol_timer_new(pol_global(), HOUR)));
    test_await_parked(1);
    assert_ok(pol_region_defer(pol_global(), wait_for_ever, NULL));
}

static void race_the_alarm(int64_t period)
{
    for (long round = 0; round < test_scale(2000); round++) {
        POL_SCOPED pol_region *region = pol_region_new(NULL);
        pol_chan *ticker = pol_ticker_new(region, period);
        int status = pol_recv_until(ticker, NULL, pol_now() + period - 500 + round % 1000);
        assert_true(status == POL_OK || status == POL_ETIMEDOUT);
    }
}
POL_ROUTINE(race_the_alarm, int64_t);

TEST(ticker_is_freed_while_its_alarm_goes_off)
{
    pol_group *group = test_group();
    for (int i = 1; i <= 6; i++)
        assert_ok(POL_GO_IN(group, race_the_alarm, i * POL_USEC));
    pol_group_wait(group);
}
