/* AddressSanitizer and Valgrind report what is wrong, and nothing else. These tests also run as a
 * sanitized program on an ordinary library. */
#include "tests/sanitizers/verdict.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#define BAD_READ_IN(function) "(use-after-poison.*READ|Invalid read).*" #function

typedef struct Node {
    struct Node *next;
    long value;
} Node;
POL_TYPE(Node, next);

static volatile long sink;

/* Makes the compiler keep a variable in memory: under AddressSanitizer, in a fake frame. */
static void escape(const void *variable)
{
    __asm__ volatile("" : : "r"(variable) : "memory");
}

/* ---- Reported ---- */

static void read_after_reclaim(void *gc)
{
    pol_region_options options = {.gc = *(pol_gc *)gc};
    pol_region *region = pol_region_new(&options);
    Node *stale = POL_NEW(region, Node);
    pol_region_release(region);
    for (int i = 0; i < 100; i++)
        POL_NEW(pol_region_new(&options), Node)->value = i;
    sink = stale->value;
}

TEST(use_after_reclaim_is_reported_though_regions_follow, .outside = true, .workers = 1)
{
    assert_verdict(read_after_reclaim, &(pol_gc){POL_GC_OFF}, BAD_READ_IN(read_after_reclaim));
    assert_verdict(read_after_reclaim, &(pol_gc){POL_GC_MOVING}, BAD_READ_IN(read_after_reclaim));
}

/* Static data is no root of an ordinary region. */
static void read_after_collection(void *unused)
{
    (void)unused;
    static Node *unrooted[1000];
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED});
    for (size_t i = 0; i < 1000; i++)
        unrooted[i] = POL_NEW(region, Node);
    escape(unrooted);
    assert_ok(pol_region_collect(region));
    sink = unrooted[300]->value + unrooted[700]->value;
}

TEST(use_of_a_collected_item_is_reported, .outside = true, .workers = 1)
{
    assert_verdict(read_after_collection, NULL, BAD_READ_IN(read_after_collection));
}

/* ---- Not reported ---- */

static void keep_in_frame(pol_region *region, pol_chan *resume, atomic_int *spinning)
{
    Node *kept[8];
    for (long i = 0; i < 8; i++)
        (kept[i] = POL_NEW(region, Node))->value = i;
    escape(kept);
    if (resume)
        assert_status(pol_recv(resume, NULL), POL_ECLOSED);
    else
        for (atomic_store(spinning, 1); atomic_load(spinning);) {
        }
    escape(kept);
    for (long i = 0; i < 8; i++)
        assert_int_equal(kept[i]->value, i);
}
POL_ROUTINE(keep_in_frame, pol_region *, pol_chan *, atomic_int *);

TEST(frames_of_parked_running_and_collecting_holders_are_roots, .workers = 2)
{
    static atomic_int spinning;
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    pol_chan *resume = test_chan(0, 0);
    pol_group *group = test_group();
    Node *own[2] = {POL_NEW(region, Node), POL_NEW(region, Node)};
    escape(own);
    assert_ok(POL_GO_IN(group, keep_in_frame, region, resume, NULL));
    test_await_parked(1);
    assert_ok(POL_GO_IN(group, keep_in_frame, region, NULL, &spinning));
    AWAIT(atomic_load(&spinning));
    assert_ok(pol_region_collect(region));
    atomic_store(&spinning, 0);
    assert_ok(pol_close(resume));
    assert_ok(pol_group_wait(group));
    escape(own);
    assert_int_equal(own[0]->value + own[1]->value, 0);
}

static void fill_frames(int depth, pol_chan *wait)
{
    char bytes[40 + 24 * (depth % 3)];
    memset(bytes, depth, sizeof bytes);
    escape(bytes);
    if (depth)
        fill_frames(depth - 1, wait);
    else if (wait)
        (void)pol_recv(wait, NULL);
    escape(bytes);
}
POL_ROUTINE(fill_frames, int, pol_chan *);

static void end_some_and_drop_some(void *depth)
{
    pol_chan *never = test_chan(0, 0);
    for (int i = 0; i < 40; i++) {
        assert_ok(POL_GO(fill_frames, *(int *)depth + i, i % 2 ? never : NULL));
        pol_yield();
    }
    test_await_parked(20);
}

TEST(stacks_of_ended_and_dropped_goroutines_are_clean, .outside = true, .workers = 2)
{
    for (int depth = 0; depth < 3; depth++)
        assert_ok(pol_run(NULL, end_some_and_drop_some, &depth));
}

/* ---- Leaks ---- */

static void keep_malloc_in_frame(void)
{
    void *kept[2] = {malloc(11), malloc(12)};
    escape(kept);
    (void)pol_recv((pol_chan *)NULL, NULL);
    free(kept[0]);
    free(kept[1]);
}
POL_ROUTINE(keep_malloc_in_frame);

static void keep_malloc_in_region(pol_region *region, bool lose_some)
{
    *(void **)pol_alloc(region, sizeof(void *)) = malloc(13);
    assert_ok(pol_region_defer(region, free, malloc(14)));
    for (int i = 0; lose_some && i < 100; i++)
        escape(malloc(15)); /* NOLINT(clang-analyzer-unix.Malloc) */
}
POL_ROUTINE(keep_malloc_in_region, pol_region *, bool);

static void exit_in_mid_run(void *lose_some)
{
    pol_group *group = test_group();
    assert_ok(POL_GO(keep_malloc_in_frame));
    test_await_parked(1);
    assert_ok(POL_GO_IN(group, keep_malloc_in_region, pol_local(), *(bool *)lose_some));
    assert_ok(pol_group_wait(group));
    exit(0);
}

TEST(regions_and_stacks_are_roots_of_the_leak_check, .outside = true, .workers = 1)
{
    assert_verdict(exit_in_mid_run, &(bool){false}, NULL);
    assert_verdict(exit_in_mid_run, &(bool){true}, "(Direct leak|definitely lost).*in_region");
}
