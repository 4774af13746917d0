/* What seeds do on purpose: leaving a goroutine behind, failing allocations, drawing numbers. And
 * what becomes of that in a schedule. */
#include "sched/seeded/schedule.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define ONCE .outside = true, .workers = 2

static void note_start(_Atomic bool *has_started)
{
    *has_started = true;
}
POL_ROUTINE(note_start, _Atomic bool *);

static void expect_start_within(void *calls)
{
    _Atomic bool has_started = false;
    pol_group *group = test_group();
    int64_t before = pol_now();
    POL_GO_IN(group, note_start, &has_started);
    for (long i = 0; i < *(long *)calls && !atomic_load(&has_started); i++)
        pol_local();
    if (!has_started)
        pol_explore_fail("it was left behind");
    /* Being left behind must not make it miss a deadline. */
    assert_true(has_started || pol_now() - before < POL_MSEC);
    pol_group_wait(group);
}

TEST(some_seed_leaves_a_goroutine_far_behind, ONCE, .prints = "left behind")
{
    long calls = test_under(UNDER_TOOL) ? 50000 : 400000;
    assert_in_range(pol_explore(&(pol_explore_options){.runs = 300}, expect_start_within, &calls),
                    1, 300);
}

struct tally {
    long runs_with_none, allocations, starts;
};

static void do_nothing(void *unused)
{
    (void)unused;
}

static void count_failures(void *context)
{
    struct tally *tally = context;
    long before = tally->allocations + tally->starts;
    for (int i = 0; i < 20; i++) {
        tally->allocations += !pol_alloc(pol_local(), 16) + !pol_chan_new(pol_local(), 0, 0);
        tally->starts += pol_go(do_nothing, NULL, 0) == POL_ENOMEM;
    }
    tally->runs_with_none += tally->allocations + tally->starts == before;
}

TEST(allocations_and_starts_fail_only_on_request, ONCE)
{
    struct tally tally = {0};
    pol_explore_options options = {.runs = 60};
    assert_int_equal(pol_explore(&options, count_failures, &tally), 0);
    assert_int_equal(tally.runs_with_none, 60);
    tally.runs_with_none = 0;
    options.fail_allocations = true;
    assert_int_equal(pol_explore(&options, count_failures, &tally), 0);
    assert_true(tally.allocations > 0 && tally.starts > 0);
    assert_in_range(tally.runs_with_none, 1, 59);
}

enum closed_use {
    SEND,
    GIVE,
    SEND_MANY,
    SELECT,
    CLOSE,
    WAITING_SEND,
    RECEIVE
};

static void close_soon(pol_chan *ch)
{
    pol_sleep(POL_SEC);
    pol_close(ch);
}
POL_ROUTINE(close_soon, pol_chan *);

static void use_closed(void *how)
{
    pol_chan *ch = test_chan(sizeof(int), 0);
    int values[2] = {0};
    enum closed_use use = *(enum closed_use *)how;
    if (use == WAITING_SEND)
        POL_GO(close_soon, ch);
    else
        pol_close(ch);
    pol_case cases[] = {POL_SEND(ch, values)};
    if (use == SEND || use == WAITING_SEND)
        assert_status(pol_send(ch, &values[0]), POL_ECLOSED);
    else if (use == GIVE)
        assert_status(pol_give(ch, &values[0], pol_region_new(NULL)), POL_ECLOSED);
    else if (use == SEND_MANY)
        assert_status(pol_send_many(ch, values, 2, POL_FOREVER), POL_ECLOSED);
    else if (use == SELECT)
        assert_int_equal(pol_select(cases, 1, POL_FOREVER), 0);
    else
        assert_status(use == CLOSE ? pol_close(ch) : pol_recv(ch, &values[0]), POL_ECLOSED);
}

TEST(strict_fails_every_send_and_close_on_a_closed_channel, ONCE,
     .prints = "send to a closed channel.*second close of a channel")
{
    for (enum closed_use use = SEND; use <= RECEIVE; use++) {
        pol_explore_options options = {.runs = 2, .quiet = true};
        assert_int_equal(pol_explore(&options, use_closed, &use), 0);
        options.strict = true;
        assert_int_equal(pol_explore(&options, use_closed, &use), use != RECEIVE);
    }
}

TEST(strict_aborts_an_ordinary_run, .debug = "strict", .aborts = "pol_close.*second close")
{
    use_closed(&(enum closed_use){CLOSE});
}

static void draw_two(void *numbers)
{
    ((uint64_t *)numbers)[0] = pol_random();
    ((uint64_t *)numbers)[1] = pol_random();
}

TEST(seed_decides_random_numbers, ONCE)
{
    uint64_t numbers[3][2];
    for (int i = 0; i < 3; i++) {
        pol_explore_options options = {.runs = 1, .first_seed = 1 + i / 2};
        assert_int_equal(pol_explore(&options, draw_two, numbers[i]), 0);
    }
    assert_memory_equal(numbers[0], numbers[1], sizeof numbers[0]);
    assert_int_not_equal(numbers[0][0], numbers[2][0]);
    assert_int_not_equal(numbers[0][0], numbers[0][1]);
    for (int i = 0; i < 2; i++)
        assert_ok(pol_run(NULL, draw_two, numbers[i]));
    assert_int_not_equal(numbers[0][0], numbers[1][0]);
}

/* The bounds are ten standard deviations wide. */
static void check_bits(void *unused)
{
    (void)unused;
    int ones[64] = {0}, changes[64] = {0};
    for (uint64_t i = 0, last = 0; i < 10000; i++) {
        uint64_t number = pol_random();
        for (int bit = 0; bit < 64; bit++) {
            ones[bit] += (int)(number >> bit & 1);
            changes[bit] += (int)((number ^ last) >> bit & 1);
        }
        last = number;
    }
    for (int bit = 0; bit < 64; bit++) {
        assert_in_range(ones[bit], 4500, 5500);
        assert_in_range(changes[bit], 4500, 5500);
    }
}

TEST(random_bits_are_even_with_a_seed_and_outside_a_run, ONCE)
{
    check_bits(NULL);
    assert_int_equal(pol_explore(&(pol_explore_options){.runs = 1}, check_bits, NULL), 0);
}

/* ---- Schedules ---- */

static void add_with_work(int *count)
{
    for (int i = 0; i < 30; i++) {
        int seen = *count;
        pol_local();
        *count = seen + 1;
    }
}
POL_ROUTINE(add_with_work, int *);

static void lose_an_update(void *unused)
{
    (void)unused;
    int count = 0;
    pol_group *group = test_group();
    for (int i = 0; i < 4; i++)
        POL_GO_IN(group, add_with_work, &count);
    pol_group_wait(group);
    if (count != 120)
        pol_explore_fail("the count is %d", count);
}

static void explore_and_shrink(void *seed)
{
    pol_explore_options options = {.first_seed = *(int64_t *)seed, .shrink = true};
    assert_true(pol_explore(&options, lose_an_update, NULL) > 0);
}

/* In a process of its own, since a schedule is for one run of a process. */
static void replay(void *schedule)
{
    setenv("POLDER_SCHEDULE", schedule, 1);
    _exit((int)pol_explore(&(pol_explore_options){.runs = 1}, lose_an_update, NULL));
}

static int status_under(const char *schedule)
{
    struct test_child child = test_fork(replay, (void *)schedule, 60);
    free(child.output);
    return child.exit_code;
}

TEST(lost_update_shrinks_to_one_switch_that_replays, ONCE, .skip = UNDER_TSAN)
{
    for (int64_t seed = 1; seed < 40; seed += 6) {
        struct test_child child = test_fork(explore_and_shrink, &seed, 60);
        assert_matches(child.output, "forced switches and faults: 1\n  1. goroutine");
        char *schedule = strstr(child.output, "POLDER_SCHEDULE=") + strlen("POLDER_SCHEDULE=");
        schedule[strcspn(schedule, "\n")] = '\0';
        assert_int_equal(status_under(schedule), 1);
        assert_int_equal(status_under("v1"), 0);
        free(child.output);
    }
}

TEST(schedule_survives_being_written, ONCE)
{
    static struct schedule schedule;
    const char *text = "v1,run=3,2.17:switch=4,1.9.2:next=2,5.1:lag=5,1.40:stall=1,7.7.1:nomem=1";
    char written[100];
    assert_true(pol__schedule_read(&schedule, text));
    assert_int_equal(schedule.length, 5);
    assert_true(pol__schedule_write(&schedule, written, sizeof written));
    assert_string_equal(written, text);
    assert_false(pol__schedule_write(&schedule, written, strlen(text)));
}

TEST(bad_schedule_is_refused, ONCE,
     .prints = "needs a seed.*POLDER_SCHEDULE=\"v2\" is not understood")
{
    const char *bad[] = {"v2",
                         "v1,",
                         "v1,1:switch=2",
                         "v1,1.1:swap=2",
                         "v1,1.1:switch=0",
                         "v1,run=0",
                         "v1,1.1:switch=",
                         "v1,1.1:switch=2 ",
                         "v1,1.1.:next=2",
                         "v1,1.99999999999999999999:stall=1"};
    setenv("POLDER_SCHEDULE", "v1", 1);
    assert_status(pol_run(NULL, do_nothing, NULL), POL_EINVAL);
    setenv("POLDER_SEED", "1", 1);
    for (size_t i = 0; i < sizeof bad / sizeof *bad; i++) {
        setenv("POLDER_SCHEDULE", bad[i], 1);
        assert_status(pol_run(NULL, do_nothing, NULL), POL_EINVAL);
    }
}
