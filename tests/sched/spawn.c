/* Starting goroutines, and sleeping. */
#include "platform/fault.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <string.h>

static atomic_long finished;

static void no_arguments(void)
{
    finished++;
}
POL_ROUTINE(no_arguments);

struct wide {
    long words[40];
};

static int eight_arguments(char a, double b, short c, const char *d, float e, struct wide f,
                           long double g, bool h)
{
    assert_true(a == 'a' && b == 2.5 && c == -3 && e == 5.0F && g == 7.0L && h);
    assert_string_equal(d, "four");
    assert_int_equal(f.words[39], 6);
    return (int)++finished;
}
POL_ROUTINE(eight_arguments, char, double, short, const char *, float, struct wide, long double,
            bool);

TEST(arguments_are_converted_as_in_a_call)
{
    assert_ok(POL_GO(no_arguments));
    assert_ok(
        POL_GO(eight_arguments, 'a', 2.5F, -3, "four", 5, (struct wide){.words[39] = 6}, 7, 8));
    AWAIT(finished == 2);
}

static void check_pattern(void *argument)
{
    const unsigned char *bytes = argument;
    assert_int_equal((uintptr_t)argument % _Alignof(max_align_t), 0);
    for (int i = 0; i < bytes[0]; i++)
        assert_int_equal(bytes[i], bytes[0]);
    finished++;
}

TEST(go_copies_its_argument_before_returning)
{
    unsigned char bytes[200];
    for (int size = 1; size <= 200; size++) {
        memset(bytes, size, sizeof bytes);
        assert_ok(pol_go(check_pattern, bytes, size));
    }
    AWAIT(finished == 200);
}

static void count_in(void *counter)
{
    ++*(atomic_long *)counter;
}

TEST(go_without_a_size_passes_the_pointer)
{
    assert_ok(pol_go(count_in, &finished, 0));
    assert_ok((pol_go)(count_in, &finished, 0));
    assert_ok((pol_spawn)(NULL, count_in, &finished, 0));
    AWAIT(finished == 3);
}

TEST(senseless_spawn_is_refused)
{
    assert_status(pol_go(NULL, NULL, 0), POL_EINVAL);
    assert_true(pol_go(count_in, &finished, SIZE_MAX - 8) < 0);
    assert_true(POL_SPAWN(&(pol_spawn_options){.stack_size = SIZE_MAX}, no_arguments) < 0);
    assert_int_equal(pol_stats().goroutines, 1);
}

static void subtree(pol_waitgroup *parent, long *result, long first, long count);
POL_ROUTINE(subtree, pol_waitgroup *, long *, long, long);

static atomic_long alive, most_alive;

static void subtree(pol_waitgroup *parent, long *result, long first, long count)
{
    long now_alive = ++alive;
    if (now_alive > most_alive)
        most_alive = now_alive;
    *result = count == 1 ? first : 0;
    if (count > 1) {
        pol_waitgroup children = {0};
        long sums[10];
        pol_waitgroup_add(&children, 10);
        for (long i = 0; i < 10; i++)
            assert_ok(POL_GO(subtree, &children, &sums[i], first + i * count / 10, count / 10));
        pol_waitgroup_wait(&children);
        for (int i = 0; i < 10; i++)
            *result += sums[i];
    }
    alive--;
    pol_waitgroup_done(parent);
}

TEST(fork_join_tree_runs_each_goroutine_once_and_depth_first)
{
    long leaves = test_scale(100000), sum;
    pol_waitgroup root = {0};
    pol_waitgroup_add(&root, 1);
    subtree(&root, &sum, 0, leaves);
    assert_int_equal(sum, leaves * (leaves - 1) / 2);
    /* Breadth first would have a ninth of the leaves' number waiting at once. */
    if (!test_under(UNDER_ANY))
        assert_in_range(most_alive, 1, leaves / 20);
}

static void note_id(uint64_t *id)
{
    *id = pol_goroutine_id();
}
POL_ROUTINE(note_id, uint64_t *);

TEST(ids_are_not_reused)
{
    uint64_t ids[100] = {pol_goroutine_id()};
    pol_group *group = test_group();
    for (int i = 1; i < 100; i++) {
        assert_ok(POL_GO_IN(group, note_id, &ids[i]));
        pol_group_wait(group);
        for (int j = 0; j < i; j++)
            assert_true(ids[j] != 0 && ids[j] != ids[i]);
    }
}

static void use_listed_region(void *argument)
{
    pol_region *region = *(pol_region **)argument;
    AWAIT(finished == 1);
    assert_non_null(pol_alloc(region, 8));
    finished++;
}

TEST(listed_region_outlives_the_parents_hold)
{
    static pol_region *region;
    static atomic_long reclaimed;
    region = pol_region_new(NULL);
    assert_ok(pol_region_defer(region, count_in, &reclaimed));
    pol_spawn_options options = {.regions = &region, .region_count = 1, .group = test_group()};
    assert_ok(pol_spawn(&options, use_listed_region, &region, 0));
    pol_region_release(region);
    assert_int_equal(reclaimed, 0);
    finished++;
    pol_group_wait(options.group);
    assert_int_equal(finished, 2);
    assert_int_equal(reclaimed, 1);
}

static void wait_for_close(pol_chan *gate)
{
    assert_status(pol_recv(gate, NULL), POL_ECLOSED);
    finished++;
}
POL_ROUTINE(wait_for_close, pol_chan *);

TEST(failed_spawn_leaves_no_hold_and_no_member)
{
    static const enum fault_kind kinds[] = {FAULT_STACK, FAULT_META};
    for (size_t i = 0; i < 2; i++) {
        static atomic_long reclaimed;
        pol_group *group = test_group();
        pol_region *region = pol_region_new(NULL);
        assert_ok(pol_region_defer(region, count_in, &reclaimed));
        pol_chan *gate = pol_chan_new(region, 0, 0);
        pol_spawn_options options = {.group = group, .name = i ? "needs a copy" : NULL};

        finished = 0;
        long started = 0;
        int status;
        pol__fault_arm(kinds[i], 0, FAULT_ALWAYS);
        while ((status = POL_SPAWN(&options, wait_for_close, gate)) == POL_OK)
            assert_true(++started < 100000);
        pol__fault_arm(kinds[i], 0, 0);
        assert_status(status, POL_ENOMEM);

        assert_ok(POL_SPAWN(&options, wait_for_close, gate));
        pol_close(gate);
        pol_region_release(region);
        pol_group_wait(group);
        assert_int_equal(finished, started + 1);
        assert_int_equal(reclaimed, i + 1);
    }
}

static void sleep_exactly(int64_t ns)
{
    int64_t start = pol_now();
    assert_ok(pol_sleep(ns));
    assert_true(pol_now() - start >= ns);
}
POL_ROUTINE(sleep_exactly, int64_t);

TEST(sleep_is_never_short)
{
    pol_group *group = test_group();
    for (int64_t i = 0; i < 300; i++)
        assert_ok(POL_GO_IN(group, sleep_exactly, i * 7919 % 300 * 10 * POL_USEC + i));
    sleep_exactly(0);
    sleep_exactly(INT64_MIN);
    assert_ok(pol_sleep_until(POL_NOWAIT));
    pol_group_wait(group);
}

/* One prompt wake-up is enough, however busy the machine: rounding would allow none. */
TEST(short_sleep_is_not_rounded_up_to_a_millisecond)
{
    int64_t took;
    do {
        int64_t start = pol_now();
        assert_ok(pol_sleep(50 * POL_USEC));
        took = pol_now() - start;
    } while (took >= 900 * POL_USEC);
}

static void sleep_for_ever(void)
{
    assert_status(pol_sleep(INT64_MAX - 1), POL_ECANCELED);
}
POL_ROUTINE(sleep_for_ever);

TEST(huge_sleep_does_not_wrap_round)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, sleep_for_ever));
    assert_status(pol_group_wait_until(group, pol_now() + 2 * POL_MSEC), POL_ETIMEDOUT);
    pol_group_cancel(group);
    pol_group_wait(group);
}

TEST(earlier_timer_is_not_hidden_by_a_later_one)
{
    for (int i = 0; i < 16; i++)
        assert_ok(POL_GO(sleep_exactly, 3600 * POL_SEC));
    test_await_parked(16);
    for (int i = 0; i < 10; i++)
        sleep_exactly(POL_MSEC);
}

TEST(every_error_has_its_own_text, .outside = true, .workers = 1)
{
    static const int codes[] = {POL_OK,     POL_ECLOSED,   POL_ETIMEDOUT, POL_ECANCELED, POL_ENOMEM,
                                POL_EINVAL, POL_EDEADLOCK, POL_ELEAK,     -EPIPE,        INT32_MIN};
    for (size_t i = 0; i < sizeof codes / sizeof codes[0]; i++) {
        for (size_t j = 0; j < i; j++)
            assert_string_not_equal(pol_strerror(codes[i]), pol_strerror(codes[j]));
    }
    assert_string_equal(pol_version(), POL_IMPL_BUILD_VERSION);
    assert_string_equal(POL_VERSION, POL_IMPL_BUILD_VERSION);
}
