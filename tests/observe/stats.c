/* Statistics of the whole runtime, and their summary. */
#include "tests/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

static pol_waitgroup gate;

static void hold_a_region(void)
{
    assert_non_null(pol_alloc_bytes(pol_local(), 10000));
    assert_ok(pol_waitgroup_wait(&gate));
}
POL_ROUTINE(hold_a_region);

TEST(stats_follow_goroutines_and_regions)
{
    assert_int_equal(pol_stats().goroutines, 1);
    assert_int_equal(pol_stats().regions, 0);
    assert_int_equal(pol_stats().workers, test_workers());
    pol_waitgroup_add(&gate, 1);
    for (int i = 0; i < 10; i++)
        assert_ok(POL_GO(hold_a_region));
    assert_int_equal(pol_stats().goroutines, 11);
    AWAIT(pol_stats().regions == 10 && pol_stats().bytes >= 100000 && pol_stats().parks >= 10);
    pol_waitgroup_done(&gate);
    AWAIT(pol_stats().goroutines == 1);
    pol_info info = pol_stats();
    assert_int_equal(info.regions, 0);
    assert_int_equal(info.bytes, 0);
    assert_int_equal(info.regions_reclaimed, 10);
    assert_int_equal(info.goroutines_started, 11);
    assert_true(info.switches >= 11);
    assert_in_range(info.threads, 1, info.threads_started);
}

static void collect_twice(void *name)
{
    pol_region *region = pol_region_new(&(pol_region_options){.name = name, .gc = POL_GC_MOVING});
    assert_non_null(pol_alloc(region, 100));
    assert_ok(pol_region_collect(region));
    assert_ok(pol_region_collect(region));
}

static atomic_bool runs_are_over;

static void *read_stats(void *unused)
{
    while (!runs_are_over)
        assert_in_range(pol_stats().regions, 0, 1);
    return unused;
}

TEST(stats_can_be_read_around_and_during_runs, .outside = true, .debug = "")
{
    assert_int_equal(pol_stats().goroutines_started, 0);
    pthread_t reader;
    assert_int_equal(pthread_create(&reader, NULL, read_stats, NULL), 0);
    for (int run = 0; run < 10; run++) {
        assert_ok(pol_run(NULL, collect_twice, NULL));
        pol_info info = pol_stats();
        assert_int_equal(info.goroutines + info.regions + info.threads + info.bytes, 0);
        assert_int_equal(info.collections, 2);
        assert_in_range(info.pause_max, 1, info.pause_total);
    }
    runs_are_over = true;
    assert_int_equal(pthread_join(reader, NULL), 0);
}

/* The first ten names are of regions that double in size; the others are of tiny ones. */
static void make_regions(size_t count, size_t names)
{
    for (size_t i = 0; i < count; i++) {
        size_t number = i * 7 % names;
        char name[16];
        (void)snprintf(name, sizeof name, "size%d", (int)number);
        pol_region *region = pol_region_new(&(pol_region_options){.name = name});
        assert_non_null(pol_alloc_bytes(region, number < 10 ? (size_t)5000 << number : 1));
    }
}

TEST(regions_are_listed_largest_first, .workers = 2)
{
    make_regions(10, 10);
    pol_region_info listed[16];
    size_t count = pol_list_regions(NULL, 0);
    assert_int_equal(count, 11);
    assert_int_equal(pol_list_regions(listed, 3), count);
    assert_string_equal(listed[0].name, "size9");
    assert_string_equal(listed[1].name, "size8");
    assert_string_equal(listed[2].name, "size7");
    assert_int_equal(pol_list_regions(listed, 16), count);
    for (size_t i = 1; i < count; i++)
        assert_true(listed[i - 1].bytes >= listed[i].bytes);
}

TEST(summary_has_totals_and_a_row_for_each_name, .debug = "stats", .workers = 2,
     .prints = "^polder: stats\n  goroutines +1 started.* 2 created, 2 reclaimed\n"
               "  collections +4 .*\n  ca.u000ache +2 +[0-9.]+ KiB +[0-9.]+ K?i?B +4 +[0-9.]+ .?s ")
{
    collect_twice("ca\nche");
    collect_twice("ca\nche");
}

TEST(summary_of_many_names_keeps_the_largest, .debug = "stats", .workers = 2,
     .prints = "max\n  size9 +2 [^\n]*\n  size8 +2 .*\n  \\(other names\\) +[0-9]+ ")
{
    make_regions(200, 100);
}
