/* Policies on the tracer: generations, idle collection and leak tracing. */
#include "tests/memory/support.h"

#include <stdio.h>
#include <sys/mman.h>

typedef struct Once {
    Node *child;
    struct Once *next;
} Once;
POL_TYPE_ONCE(Once, child, next);

typedef struct Tracked {
    Node *child;
    pol_slice children;
} Tracked;
POL_TYPE_TRACKED(Tracked, child, children);
POL_TYPE(long);

static void age(pol_region *region)
{
    for (int i = 0; i < 3; i++)
        assert_ok(pol_region_collect_minor(region));
}

static void age_and_overwrite(pol_region *region)
{
    age(region);
    churn(region, 256 * KIB);
    age(region);
}

TEST(short_lived_items_cause_mostly_minor_collections, .workers = 1, .debug = "")
{
    for (int off = 0; off <= 1; off++) {
        POL_SCOPED pol_region *region = present(
            pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .no_generations = off}));
        Once *kept = NULL;
        for (int i = 0; i < 100000; i++) {
            Once *item = present(POL_NEW(region, Once));
            item->next = kept;
            kept = item;
        }
        for (int i = 0; i < 3000000; i++)
            present(POL_NEW(region, Once));
        pol_region_info info = pol_region_stats(region);
        assert_true(info.collections >= 2);
        assert_true(off ? info.minor_collections == 0
                        : 2 * info.minor_collections > info.collections);
        assert_non_null(kept->next);
    }
}

TEST(survivor_is_promoted_and_then_left_to_a_full_collection, .workers = 1, .debug = "check")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *root = new_node(region, 0);
    plant_list(region, &root->next, 20000);
    age(region);
    uint64_t moved = pol_region_stats(region).bytes_moved;
    age(region);
    assert_int_equal(pol_region_stats(region).bytes_moved, moved);
    root->next = NULL;
    age(region);
    assert_true(pol_region_stats(region).bytes >= 20000 * sizeof(Node));
    assert_true(live_bytes(region) < 1000 * sizeof(Node));
}

static pol_region_info replace_old_data(double heap_ratio)
{
    POL_SCOPED pol_region *region = present(
        pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .heap_ratio = heap_ratio}));
    Node *root = new_node(region, 0);
    for (int round = 0; round < 24; round++)
        plant_list(region, round % 2 ? (void *)&root->next : (void *)&root->other, 64000);
    return pol_region_stats(region);
}

TEST(heap_ratio_trades_memory_for_full_collections, .workers = 1, .debug = "",
     .skip = UNDER_TSAN | UNDER_QEMU)
{
    pol_region_info tight = replace_old_data(1.5);
    pol_region_info loose = replace_old_data(8);
    assert_true(tight.peak_bytes < loose.peak_bytes);
    assert_true(tight.collections - tight.minor_collections >
                loose.collections - loose.minor_collections);
}

TEST(plain_store_into_an_old_ordinary_item_is_found, .workers = 1)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        plant_list(region, &root->next, 1000);
        root->other = present(pol_alloc(region, 64));
        age(region);
        plant_list(region, &root->next->next->other, 300);
        plant_list(region, root->other, 400);
        age_and_overwrite(region);
        check_list(root->next->next->other, 300);
        check_list(*(Node **)root->other, 400);
    }
}

#define TRACKED_COUNT 5000

static void store_here_and_there(pol_region *region, void *root)
{
    Tracked *array = ((Node *)root)->other;
    for (long i = 0; i < TRACKED_COUNT; i += 131) {
        POL_STORE(&array[i], child, new_list(region, 5));
        pol_slice children = pol_slice_make(region, node_type, 1, 1);
        ((Node *)present(children.data))->next = new_list(region, 6);
        POL_STORE(&array[i + 17], children, children);
    }
}

TEST(noted_store_into_an_old_tracked_item_is_found, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        Tracked *array = root->other = present(POL_NEW_ARRAY(region, Tracked, TRACKED_COUNT));
        for (int round = 0; round < 2; round++) {
            age(region);
            apart(store_here_and_there, region, root);
            age_and_overwrite(region);
        }
        for (long i = 0; i < TRACKED_COUNT; i += 131) {
            check_list(array[i].child, 5);
            check_list(POL_SLICE_AT(array[i + 17].children, Node, 0).next, 6);
        }
    }
}

TEST(noted_store_is_allowed_outside_all_regions, .workers = 1)
{
    Tracked on_stack = {0};
    Node *node = new_node(new_region(POL_GC_MOVING), 3);
    POL_STORE(&on_stack, child, node);
    check_node(on_stack.child, 3);
}

static void build_across_collections(pol_region *region, void *root)
{
    Once *item = present(POL_NEW(region, Once));
    age(region);
    assert_ok(pol_region_collect(region));
    plant_list(region, &item->child, 300);
    age(region);
    item->next = present(POL_NEW(region, Once));
    item->next->child = new_list(region, 400);
    ((Node *)root)->other = item;
}

TEST(once_item_promoted_while_it_is_being_built_keeps_its_late_fields, .workers = 1)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        apart(build_across_collections, region, root);
        age_and_overwrite(region);
        Once *item = root->other;
        check_list(item->child, 300);
        check_list(item->next->child, 400);
    }
}

static const pol_type *skipped_type;

static void make_big_array(pol_region *region, void *root)
{
    ((Node *)root)->other = present(pol_new_array(region, skipped_type, MIB / skipped_type->size));
}

static void protect(const Node *root, int protection)
{
    assert_int_equal(mprotect((void *)round_up((uintptr_t)root->other + 1, 64 * KIB),
                              MIB - 128 * KIB, protection),
                     0);
}

static void forbid_reading(pol_region *region, void *root)
{
    (void)region;
    protect(root, PROT_NONE);
}

TEST(minor_collection_reads_no_old_item_that_promised, .workers = 1, .debug = "",
     .skip = UNDER_QEMU)
{
    const pol_type *types[] = {POL_TYPE_OF(Once), POL_TYPE_OF(Tracked), POL_TYPE_OF(long)};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
        Node *root = new_node(region, 0);
        skipped_type = types[i];
        apart(make_big_array, region, root);
        age(region);
        apart(forbid_reading, region, root);
        uint64_t before = pol_region_stats(region).minor_collections;
        age(region);
        assert_int_equal(pol_region_stats(region).minor_collections, before + 3);
        protect(root, PROT_READ | PROT_WRITE);
    }
}

TEST(idle_collection_frees_garbage_and_moves_nothing, .workers = 1, .debug = "check")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        plant_list(region, &root->next, 10000);
        plant_list(region, &root->next, 1000);
        pol_region_info before = pol_region_stats(region);
        assert_ok(pol_region_collect_until(region, pol_now() + 1000 * POL_SEC));
        pol_region_info after = pol_region_stats(region);
        assert_int_equal(after.collections, before.collections + 1);
        assert_int_equal(after.bytes_moved, before.bytes_moved);
        assert_true(after.live_bytes < 2000 * sizeof(Node));
        shake(region);
        check_list(root->next, 1000);
    }
}

TEST(idle_collection_is_abandoned_cleanly_at_any_point, .workers = 1, .debug = "")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        long count = test_scale(200000);
        Node *root = new_node(region, 0);
        Tracked *tracked = present(POL_NEW(region, Tracked));
        plant_list(region, &root->next, count);
        assert_status(pol_region_collect_until(region, POL_NOWAIT), POL_ETIMEDOUT);
        for (int64_t budget = 10 * POL_USEC;; budget *= 2) {
            POL_STORE(tracked, child, new_list(region, 100));
            uint64_t collections = pol_region_stats(region).collections;
            int status = pol_region_collect_until(region, pol_now() + budget);
            if (status == POL_OK)
                break;
            assert_status(status, POL_ETIMEDOUT);
            assert_int_equal(pol_region_stats(region).collections, collections);
            assert_ok(pol_region_collect_minor(region));
            churn(region, 64 * KIB);
            check_list(tracked->child, 100);
            check_planted(region, &root->next, count);
        }
        check_list(root->next, count);
    }
}

static void *volatile last_item;

/* The counters are volatile because an unrolled loop would be many call sites. */
static NOINLINE void lose_large_items(pol_region *region)
{
    for (volatile int i = 0; i < 10; i++)
        last_item = present(pol_alloc_bytes(region, 1000));
}

static NOINLINE void lose_small_items(pol_region *region)
{
    for (volatile int i = 0; i < 30; i++)
        last_item = new_node(region, i);
}

static NOINLINE void lose_nothing(pol_region *region, Node *root)
{
    for (int i = 0; i < 100; i++)
        pol_free(region, pol_realloc(region, pol_alloc(region, 24), 500));
    root->next = new_list(region, 100);
    pol_map *map = present(POL_MAP_NEW(region, POL_KEY_STRING, long));
    root->other = map;
    for (long i = 0; i < 100; i++) {
        char key[40];
        (void)snprintf(key, sizeof key, "%30ld", i);
        assert_ok(pol_map_put(map, pol_key_string(key), &i));
        if (i % 3 == 0)
            assert_true(pol_map_delete(map, pol_key_string(key)));
        if (i == 50)
            pol_map_clear(map);
    }
}

static void behave_badly(pol_region *region, void *root)
{
    lose_small_items(region);
    lose_nothing(region, root);
    lose_large_items(region);
    last_item = NULL;
}

TEST(lost_items_are_reported_by_call_stack, .workers = 1,
     .prints = "lose_large_items.*lose_small_items")
{
    POL_SCOPED pol_region *region =
        present(pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED, .trace_leaks = true}));
    Node *root = new_node(region, 0);
    pol_leak leaks[4];
    assert_int_equal(pol_region_leaks(region, leaks, COUNT_OF(leaks)), 0);
    apart(behave_badly, region, root);
    assert_int_equal(pol_region_leaks(region, leaks, COUNT_OF(leaks)), 2);
    assert_int_equal(leaks[0].items, 10);
    assert_true(leaks[0].bytes >= 10 * 1000);
    assert_int_equal(leaks[1].items, 30);
    assert_int_equal(pol_region_leaks(region, NULL, 0), 2);
    assert_int_equal(pol_region_print_leaks(region, stderr), 2);
    check_list(root->next, 100);
}

TEST(leak_report_needs_a_region_that_traces_leaks, .workers = 1)
{
    assert_status(pol_region_leaks(new_region(POL_GC_FIXED), NULL, 0), POL_EINVAL);
}
