/* What a message costs in things that all workers share. We cannot time many cores, so we count. */
#include "platform/clock.h"
#include "sched/idle.h"
#include "sched/threads/monitor.h"
#include "sched/threads/pool.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <stdio.h>
#include <unistd.h>

struct costs {
    double fences, lockings, steal_attempts, steals;
};

static struct costs costs;
static atomic_bool stop;

static struct costs costs_so_far(void)
{
    struct costs sum = {.fences = (double)pol__heavy_fence_count(),
                        .lockings = (double)pol__pool_status().lockings};
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        sum.steal_attempts += (double)counter_read(&pol__workers[i].steal_attempts);
        sum.steals += (double)counter_read(&pol__workers[i].steals);
    }
    return sum;
}

struct workload {
    const char *name;
    void (*run)(long messages);
    long messages;
};

static void measure(void *argument)
{
    const struct workload *workload = argument;
    struct costs before = costs_so_far();
    stop = false;
    workload->run(workload->messages);
    struct costs after = costs_so_far();
    double messages = (double)workload->messages;
    costs = (struct costs){(after.fences - before.fences) / messages,
                           (after.lockings - before.lockings) / messages,
                           (after.steal_attempts - before.steal_attempts) / messages,
                           (after.steals - before.steals) / messages};
    printf("%-9s %4d workers: %.4f fences, %.3f lockings, %.3f steal attempts, %.3f steals\n",
           workload->name, pol_workers(), costs.fences, costs.lockings, costs.steal_attempts,
           costs.steals);
    fflush(stdout); /* a failed assertion aborts */
}

static void stage(pol_chan *in, pol_chan *out, int64_t work)
{
    while (pol_recv(in, NULL) == POL_OK) {
        if (work)
            spin_until(real_now() + work);
        assert_ok(out ? pol_send(out, NULL) : POL_OK);
    }
}
POL_ROUTINE(stage, pol_chan *, pol_chan *, int64_t);

/* Each of the three stages has `width` goroutines. */
static void pass_through_stages(long messages, int width, size_t capacity, int64_t work)
{
    pol_chan *chans[4] = {test_chan(0, capacity), test_chan(0, capacity), test_chan(0, capacity)};
    pol_group *groups[3] = {test_group(), test_group(), test_group()};
    for (int i = 0; i < 3 * width; i++)
        assert_ok(POL_GO_IN(groups[i % 3], stage, chans[i % 3], chans[i % 3 + 1], work));
    for (long i = 0; i < messages; i++)
        assert_ok(pol_send(chans[0], NULL));
    for (int i = 0; i < 3; i++) {
        pol_close(chans[i]);
        pol_group_wait(groups[i]);
    }
}

static void pipeline(long messages)
{
    pass_through_stages(messages, 1, 0, 2 * POL_USEC);
}

static void pools(long messages)
{
    pass_through_stages(messages, 30, 64, POL_USEC);
}

static void hand_offs(long messages)
{
    pass_through_stages(messages, 1, 0, 0);
}

static void keep_a_worker_busy(void)
{
    while (!stop)
        continue;
}
POL_ROUTINE(keep_a_worker_busy);

static void naps(long count)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, keep_a_worker_busy));
    for (long i = 0; i < count; i++)
        pol_sleep(100 * POL_USEC);
    stop = true;
    pol_group_wait(group);
}

/* One bound holds for every number of workers. Visiting each of 64 even once would exceed it. */
static void expect_bounded_costs(struct workload workload, double most)
{
    static const int counts[] = {2, 8, 64, 512};
    for (size_t i = 0; i < sizeof counts / sizeof *counts; i++) {
        assert_ok(pol_run(&(pol_config){.workers = counts[i]}, measure, &workload));
        assert_true(costs.fences < 0.2);
        assert_true(costs.lockings < most && costs.steal_attempts < most);
    }
}

TEST(messages_cost_no_more_with_more_workers, .outside = true, .workers = 2, .skip = UNDER_ANY,
     .timeout = 120)
{
    expect_bounded_costs((struct workload){"pipeline", pipeline, 10000}, 10);
    expect_bounded_costs((struct workload){"pools", pools, 30000}, 2);
    expect_bounded_costs((struct workload){"hand-offs", hand_offs, 300000}, 1);
    expect_bounded_costs((struct workload){"naps", naps, 500}, 30);
}

static atomic_bool monitor_is_held, thread_is_occupied;

static void hold_monitor(void)
{
    for (monitor_is_held = true; monitor_is_held;)
        usleep(1000);
}

static void occupy_a_thread(void)
{
    struct goroutine *self = pol__enter("test");
    pol__pool_give_up_worker(self);
    for (thread_is_occupied = true; monitor_is_held;)
        usleep(1000);
    pol__leave(self);
}
POL_ROUTINE(occupy_a_thread);

/* The monitor starts the threads, and a busy machine may give it no time for a while. */
TEST(messages_take_no_lock_while_a_thread_is_awaited, .workers = 2, .skip = UNDER_ANY)
{
    pol__monitor_call(hold_monitor);
    while (!monitor_is_held)
        usleep(1000);
    assert_ok(POL_GO(occupy_a_thread));
    for (; !thread_is_occupied; usleep(1000))
        notify_idle_workers(); /* in the monitor's stead */
    measure(&(struct workload){"hand-offs", hand_offs, 30000});
    monitor_is_held = false;
    assert_true(costs.lockings < 0.1);
}

TEST(partners_that_do_no_work_are_left_on_one_worker, .outside = true, .workers = 2,
     .skip = UNDER_ANY)
{
    assert_ok(pol_run(NULL, measure, &(struct workload){"hand-offs", hand_offs, 1000000}));
    assert_true(costs.steals < 0.02);
}

static void answer(pol_chan *calls, atomic_long *answers)
{
    while (pol_recv(calls, NULL) == POL_OK)
        ++*answers;
}
POL_ROUTINE(answer, pol_chan *, atomic_long *);

/* While a worker is idle, the monitor retakes none. So only a steal can end these waits. */
TEST(goroutine_behind_a_computation_is_stolen_from_a_spared_worker, .workers = 2, .skip = UNDER_ANY)
{
    atomic_long answers = 0;
    pol_chan *calls = test_chan(0, 0);
    assert_ok(POL_GO(answer, calls, &answers));
    for (long round = 1; round <= 5; round++) {
        test_await_parked(1);
        for (unsigned i = 0; i < 2; i++) {
            counter_set(&pol__workers[i].pace.least_in_glance, 1);
            counter_set(&pol__workers[i].pace.spared_until, INT64_MAX);
        }
        assert_ok(pol_send(calls, NULL));
        while (answers < round)
            continue;
    }
    pol_close(calls);
}

TEST(round_of_the_workers_ends_although_its_first_leaves, .workers = 8)
{
    /* Nothing else runs, so the bits of idle workers can be played with. */
    struct goroutine *self = pol__enter("test");
    for (unsigned first = 0; first < 8; first++) {
        unsigned visits = 0;
        atomic_fetch_or(&pol__workers_in_use[0], 0xff);
        for (struct worker *worker = NULL; (worker = next_worker_in_round(first, worker));) {
            assert_in_range(++visits, 1, 8);
            if (visits == 1 && worker != self->worker)
                atomic_fetch_and(&pol__workers_in_use[0], ~(UINT64_C(1) << worker->index));
        }
        assert_true(visits > 0);
    }
    atomic_fetch_or(&pol__workers_in_use[0], 0xff);
    pol__leave(self);
}

TEST(polling_an_empty_channel_is_not_counted_as_progress, .workers = 1)
{
    pol_chan *ch = test_chan(sizeof(long), 1);
    long value;
    uint64_t before = counter_read(&pol__workers[0].operations);
    assert_status(pol_recv_until(ch, &value, POL_NOWAIT), POL_ETIMEDOUT);
    assert_status(pol_recv_many(ch, &value, 1, POL_NOWAIT), POL_ETIMEDOUT);
    assert_status(pol_select((pol_case[]){POL_RECV(ch, &value)}, 1, POL_NOWAIT), POL_ETIMEDOUT);
    assert_int_equal(counter_read(&pol__workers[0].operations), before);
    assert_ok(pol_send(ch, &(long){1}));
    assert_int_equal(counter_read(&pol__workers[0].operations), before + 1);
}

/* A thread that has joined the pool, and never gets as far as its loop. */
TEST(no_more_threads_are_started_while_one_is_on_its_way, .workers = 1)
{
    static struct thread slow;
    pol__pool_join(&slow);
    uint64_t started = pol_stats().threads_started;
    assert_ok(POL_GO(test_receive, NULL));
    usleep(100000);
    assert_int_equal(pol_stats().threads_started, started);
    pol__pool_leave(&slow);
}
