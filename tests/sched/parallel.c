/* pol_parallel_for. */
#include "platform/fault.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>

static void mark(void *marks, size_t begin, size_t end)
{
    assert_true(begin < end);
    for (size_t i = begin; i < end; i++)
        ((char *)marks)[i]++;
}

static void expect_cover(size_t count)
{
    char *marks = pol_alloc(pol_local(), count + 1);
    assert_ok(pol_parallel_for(count, mark, marks));
    for (size_t i = 0; i <= count; i++)
        assert_int_equal(marks[i], i < count);
}

TEST(parallel_loop_covers_each_index_once)
{
    static const size_t counts[] = {0, 1, 2, 3, 7, 8, 9, 1000, 100003};
    for (size_t i = 0; i < sizeof counts / sizeof *counts; i++)
        expect_cover(counts[i]);
    assert_status(pol_parallel_for(1, NULL, NULL), POL_EINVAL);
}

static _Atomic size_t covered;

static void add_lengths(void *unused, size_t begin, size_t end)
{
    (void)unused;
    covered += end - begin;
}

TEST(parallel_loop_takes_the_largest_count)
{
    assert_ok(pol_parallel_for(SIZE_MAX, add_lengths, NULL));
    assert_true(covered == SIZE_MAX);
}

static pol_region *regions[3];
static atomic_int arrived;

/* Each waits for the others, so each is in a goroutine of its own. */
static void meet_and_allocate(void *unused, size_t begin, size_t end)
{
    (void)unused, (void)begin, (void)end;
    arrived++;
    AWAIT(arrived == test_workers());
    for (int i = 0; i < 3; i++)
        assert_non_null(pol_alloc(regions[i], 8));
}

TEST(parallel_loop_runs_on_all_workers_with_the_callers_holds)
{
    regions[0] = pol_local();
    regions[1] = pol_region_new(NULL);
    regions[2] = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    assert_ok(pol_parallel_for((size_t)test_workers(), meet_and_allocate, NULL));
    uint64_t reclaimed = pol_stats().regions_reclaimed;
    pol_region_release(regions[1]);
    assert_int_equal(pol_stats().regions_reclaimed, reclaimed + 1);
}

static void nest(void *unused, size_t begin, size_t end)
{
    assert_true(pol_canceled());
    for (size_t i = begin; i < end; i++)
        assert_ok(pol_parallel_for(100, add_lengths, unused));
}

static void loop_while_cancelled(void)
{
    assert_ok(pol_parallel_for(50, nest, NULL));
}
POL_ROUTINE(loop_while_cancelled);

TEST(parallel_loops_nest_and_see_a_cancellation_without_stopping)
{
    pol_group *group = test_group();
    pol_group_cancel(group);
    assert_ok(POL_GO_IN(group, loop_while_cancelled));
    pol_group_wait(group);
    assert_int_equal(covered, 5000);
}

TEST(parallel_loop_needs_no_memory)
{
    for (int successes = 0; successes < 4; successes++) {
        covered = 0;
        pol__fault_arm(FAULT_META, successes, FAULT_ALWAYS);
        assert_ok(pol_parallel_for(1000, add_lengths, NULL));
        pol__fault_arm(FAULT_META, 0, 0);
        assert_int_equal(covered, 1000);
    }
}
