/* A beginner's mistakes that would otherwise be a hang, a bare crash, or silence. */
#include "tests/harness/harness.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

typedef struct Node {
    struct Node *next;
    long value;
} Node;
POL_TYPE(Node, next);

/* ---- Times ---- */

TEST(duration_as_a_deadline_is_noted, .debug = "check", .workers = 1,
     .prints = "polder: check: goroutine 1[^\n]* the deadline 2000000, .*fix: [^\n]*pol_now")
{
    assert_status(pol_recv_until(test_chan(0, 0), NULL, 2 * POL_MSEC), POL_ETIMEDOUT);
}

static void oversleep(void)
{
    assert_status(pol_sleep((pol_now() + POL_MSEC) | 1), POL_ECANCELED);
}
POL_ROUTINE(oversleep);

TEST(deadline_as_a_duration_is_noted, .debug = "check", .workers = 1,
     .prints = "polder: check: goroutine 2 \"oversleep\" .*fix: [^\n]*pol_sleep_until")
{
    pol_group *group = test_group();
    pol_group_cancel(group);
    assert_ok(POL_GO_IN(group, oversleep));
    pol_group_wait(group);
}

static void use_times_properly(void)
{
    const int64_t passed[] = {POL_NOWAIT, 1, -POL_SEC, pol_now() - POL_SEC, pol_now()};
    for (size_t i = 0; i < sizeof passed / sizeof *passed; i++)
        pol_group_cancel_at(test_group(), passed[i]);
    const int64_t spans[] = {POL_FOREVER, (pol_now() / POL_SEC + 1) * POL_SEC, 12345};
    for (size_t i = 0; i < sizeof spans / sizeof *spans; i++)
        assert_status(pol_sleep(spans[i]), POL_ECANCELED);
}
POL_ROUTINE(use_times_properly);

static void in_canceled_group(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    pol_group_cancel(group);
    assert_ok(POL_GO_IN(group, use_times_properly));
    pol_group_wait(group);
}

static void run_with_proper_times(void *unused)
{
    assert_ok(pol_run(NULL, in_canceled_group, unused));
}

TEST(proper_times_draw_no_note, .outside = true, .debug = "check", .workers = 1)
{
    struct test_child child = test_fork(run_with_proper_times, NULL, 60);
    assert_int_equal(child.exit_code, 0);
    assert_null(strstr(child.output, "polder:"));
    free(child.output);
}

/* ---- Regions ---- */

TEST(crash_on_a_pointer_from_freed_memory_is_explained, .debug = "check", .workers = 1,
     .signal = SIGSEGV, .skip = UNDER_TOOL,
     .prints = "polder: check: goroutine 1[^\n]* crashed [^\n]*freed.*fix: .*pol_local")
{
    pol_region *region = pol_region_new(NULL);
    volatile Node *node = POL_NEW(region, Node);
    pol_region_release(region);
    ((volatile Node *)node->next)->value = 1;
}

TEST(map_of_a_reclaimed_region_is_not_blamed_on_the_key, .debug = "check", .skip = UNDER_TOOL,
     .aborts = "pol_map_get: goroutine 1[^\n]* a map that has been freed")
{
    pol_region *region = pol_region_new(NULL);
    pol_map *map = POL_MAP_NEW(region, POL_KEY_INT, Node);
    pol_region_release(region);
    pol_map_get(map, pol_key_int(1));
}

TEST(group_of_a_reclaimed_region_aborts, .debug = "", .skip = UNDER_TOOL,
     .aborts = "pol_group_wait: [^\n]* a group whose region has been reclaimed")
{
    pol_region *region = pol_region_new(NULL);
    pol_group *group = pol_group_new(region);
    pol_region_release(region);
    pol_group_wait(group);
}

TEST(scoped_region_that_was_given_away_names_the_cure,
     .aborts = "does not hold region \"gift\".*fix: [^\n]*POL_SCOPED variable to NULL")
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "gift"});
    assert_ok(pol_give(test_chan(0, 1), NULL, region));
}

TEST(invalid_region_option_is_named, .workers = 1,
     .prints = "pol_region_new: [^\n]*\\.gc .*pol_region_new: [^\n]*\\.heap_ratio .*"
               "pol_region_new: [^\n]*\\.trace_leaks ")
{
    assert_null(pol_region_new(&(pol_region_options){.gc = (pol_gc)3}));
    assert_null(pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .heap_ratio = 0.5}));
    assert_null(pol_region_new(&(pol_region_options){.trace_leaks = true}));
}

/* ---- Locks ---- */

static void wait_for_lock(pol_mutex *mutex)
{
    pol_mutex_lock(mutex);
}
POL_ROUTINE(wait_for_lock, pol_mutex *);

TEST(copy_of_a_mutex_with_waiters_aborts, .skip = UNDER_TSAN,
     .aborts = "was copied while goroutines waited for it.*fix: ")
{
    pol_mutex mutex = {0};
    pol_mutex_lock(&mutex);
    assert_ok(POL_GO(wait_for_lock, &mutex));
    test_await_parked(1);
    pol_mutex copy = mutex;
    pol_mutex_unlock(&copy);
}

static void lock_filled_with(int byte)
{
    pol_mutex mutex;
    memset(&mutex, byte, sizeof mutex);
    pol_mutex_lock(&mutex);
}

TEST(garbage_mutex_that_looks_busy_aborts, .aborts = "was never zeroed, or has been freed.*fix: ")
{
    lock_filled_with(0xdb);
}

TEST(garbage_mutex_that_looks_owned_aborts, .aborts = "was never zeroed, or has been freed.*fix: ")
{
    lock_filled_with(0x54);
}

/* As a collector moves an item, or realloc does. */
TEST(mutex_that_moved_after_its_waiters_left_works)
{
    pol_mutex mutex = {0};
    pol_mutex_lock(&mutex);
    assert_status(pol_mutex_lock_until(&mutex, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    pol_mutex moved = mutex;
    assert_status(pol_mutex_lock_until(&moved, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    pol_mutex_unlock(&moved);
    assert_true(pol_mutex_trylock(&moved));
}
