/* Slices, their trimming, and strings. */
#include "tests/memory/support.h"

typedef Node *NodePointer;
POL_TYPE_POINTER(NodePointer);
POL_TYPE(long);

typedef struct Windows {
    pol_slice slices[3];
    long *plain;
} Windows;
POL_TYPE(Windows, slices, plain);

static pol_slice counting(pol_region *region, size_t len, size_t cap)
{
    pol_slice slice = POL_SLICE_MAKE(region, long, len, cap);
    long *data = present(slice.data);
    for (size_t i = 0; i < cap; i++)
        data[i] = (long)i;
    return slice;
}

static void check_counting(pol_slice slice, long first, size_t len, size_t cap)
{
    assert_int_equal(slice.len, len);
    assert_int_equal(slice.cap, cap);
    for (size_t i = 0; i < cap; i++)
        assert_int_equal(((long *)slice.data)[i], first + (long)i);
}

TEST(cuts_share_elements_and_capacity, .workers = 1)
{
    pol_slice whole = counting(pol_local(), 6, 10);
    pol_slice middle = POL_SLICE_CUT(whole, long, 2, 4);
    check_counting(middle, 2, 2, 8);
    check_counting(POL_SLICE_CUT(middle, long, 1, 8), 3, 7, 7);
    check_counting(POL_SLICE_CUT_MAX(whole, long, 1, 2, 3), 1, 1, 2);
    check_counting(POL_SLICE_CUT(whole, long, 10, 10), 0, 0, 0);
    POL_SLICE_AT(middle, long, 1) = -3;
    assert_int_equal(POL_SLICE_AT(whole, long, 3), -3);
    assert_non_null(POL_SLICE_MAKE(pol_local(), long, 0, 0).data);
}

TEST(append_shares_until_the_capacity_runs_out, .workers = 1)
{
    pol_slice whole = counting(pol_local(), 4, 4);
    pol_slice front = POL_SLICE_CUT_MAX(whole, long, 0, 2, 3);
    assert_ok(POL_SLICE_APPEND(pol_local(), &front, long, &(long){20}));
    assert_int_equal(POL_SLICE_AT(whole, long, 2), 20);
    assert_ok(POL_SLICE_APPEND(pol_local(), &front, long, &(long){30}));
    assert_int_equal(POL_SLICE_AT(whole, long, 3), 3);
    assert_memory_equal(front.data, ((long[]){0, 1, 20, 30}), 4 * sizeof(long));
    assert_ok(POL_SLICE_EXTEND(pol_local(), &front, long, (long *)front.data, 4));
    assert_memory_equal(front.data, ((long[]){0, 1, 20, 30, 0, 1, 20, 30}), 8 * sizeof(long));
}

TEST(overlapping_append_of_pointers_loses_none, .workers = 1)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_slice all = POL_SLICE_MAKE(region, NodePointer, 5, 5);
    NodePointer *data = present(all.data);
    for (long i = 0; i < 5; i++)
        data[i] = new_node(region, i);
    pol_slice front = POL_SLICE_CUT(all, NodePointer, 0, 1);
    assert_ok(POL_SLICE_EXTEND(region, &front, NodePointer, data + 2, 3));
    front.len = 2;
    assert_ok(POL_SLICE_EXTEND(region, &front, NodePointer, data + 1, 3));
    for (size_t i = 0; i < 5; i++)
        check_node(data[i], ((long[]){0, 2, 2, 3, 4})[i]);
}

typedef struct Sealed {
    Node *node;
} Sealed;
POL_TYPE_ONCE(Sealed, node);

typedef struct Log {
    pol_slice entries;
} Log;
POL_TYPE_TRACKED(Log, entries);

static void append_some(pol_region *region, void *argument)
{
    Log *log = argument;
    for (int i = 0; i < 7; i++) {
        Sealed entry = {new_node(region, (long)log->entries.len)};
        assert_ok(POL_SLICE_APPEND(region, &log->entries, Sealed, &entry));
    }
}

TEST(append_to_an_old_slice_survives_minor_collections, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Log *log = present(POL_NEW(region, Log));
        for (int round = 0; round < 30; round++) {
            apart(append_some, region, log);
            assert_ok(pol_region_collect_minor(region));
            assert_ok(pol_region_collect_minor(region));
        }
        assert_int_equal(log->entries.len, 210);
        for (size_t i = 0; i < 210; i++)
            check_node(POL_SLICE_AT(log->entries, Sealed, i).node, (long)i);
    }
}

TEST(append_without_memory_leaves_the_slice_alone, .workers = 1, .debug = "check")
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region =
            present(pol_region_new(&(pol_region_options){.gc = gc, .limit = 256 * KIB}));
        pol_slice slice = {0};
        long count = 0;
        while (POL_SLICE_APPEND(region, &slice, long, &count) == POL_OK)
            count++;
        assert_status(POL_SLICE_EXTEND(region, &slice, long, &count, SIZE_MAX), POL_ENOMEM);
        assert_null(POL_SLICE_MAKE(region, long, 0, SIZE_MAX / 4).data);
        assert_true(count > 4000);
        check_counting(slice, 0, (size_t)count, (size_t)count);
    }
}

TEST(index_past_the_length_aborts,
     .aborts = "POL_SLICE_AT: .*element 2 of a slice of length 2.*fix: ")
{
    POL_SLICE_AT(counting(pol_local(), 2, 4), long, 2) = 0;
}

TEST(cut_past_the_capacity_aborts, .aborts = "pol_slice_cut: .*capacity 4.*fix: ")
{
    (void)POL_SLICE_CUT(counting(pol_local(), 2, 4), long, 1, 5);
}

TEST(length_above_the_capacity_aborts, .aborts = "pol_slice_make: .*length 3 and capacity 2")
{
    (void)POL_SLICE_MAKE(pol_local(), long, 3, 2);
}

static size_t parent_length;

static void cut_windows(pol_region *region, void *argument)
{
    Windows *windows = argument;
    pol_slice parent = counting(region, parent_length, parent_length);
    windows->slices[0] = POL_SLICE_CUT_MAX(parent, long, 500, 600, 600);
    windows->slices[1] = POL_SLICE_CUT_MAX(parent, long, 550, 560, 700);
    windows->slices[2] = POL_SLICE_CUT(parent, long, parent_length - 10, parent_length - 5);
    if (windows->plain)
        windows->plain = (long *)parent.data + 900;
}

/* Returns the bytes in use after three full collections. */
static size_t keep_windows(pol_region_options options, size_t length, bool plain_pointer)
{
    static long placeholder;
    POL_SCOPED pol_region *region = present(pol_region_new(&options));
    Windows *windows = present(POL_NEW(region, Windows));
    windows->plain = plain_pointer ? &placeholder : NULL;
    parent_length = length;
    apart(cut_windows, region, windows);
    for (int i = 0; i < 3; i++)
        assert_ok(pol_region_collect(region));
    pol_region_info info = pol_region_stats(region);
    shake(region);
    check_counting(windows->slices[0], 500, 100, 100);
    check_counting(windows->slices[1], 550, 10, 150);
    check_counting(windows->slices[2], (long)length - 10, 5, 10);
    assert_ptr_equal((long *)windows->slices[0].data + 50, windows->slices[1].data);
    if (plain_pointer) {
        check_counting((pol_slice){windows->plain - 900, length, length}, 0, length, length);
        assert_ptr_equal(windows->plain - 400, windows->slices[0].data);
    }
    return length * sizeof(long) > MIB ? info.bytes : info.live_bytes;
}

static const pol_region_options moving = {.gc = POL_GC_MOVING};

TEST(window_stops_costing_its_large_parent, .workers = 1)
{
    size_t bytes = test_under(UNDER_ANY) ? 4 * MIB : 64 * MIB;
    assert_true(keep_windows(moving, bytes / sizeof(long), false) < 256 * KIB);
}

TEST(window_stops_costing_its_small_parent, .workers = 1)
{
    assert_true(keep_windows(moving, 3000, false) < 1000 * sizeof(long));
}

TEST(plain_pointer_keeps_the_whole_array, .workers = 1)
{
    assert_true(keep_windows(moving, 3000, true) >= 3000 * sizeof(long));
    assert_true(keep_windows(moving, 200000, true) >= 200000 * sizeof(long));
}

TEST(region_can_switch_trimming_off, .workers = 1)
{
    pol_region_options options = {.gc = POL_GC_MOVING, .no_slice_trimming = true};
    assert_true(keep_windows(options, 200000, false) >= 200000 * sizeof(long));
}

TEST(windows_survive_in_a_fixed_region, .workers = 1)
{
    assert_true(keep_windows((pol_region_options){.gc = POL_GC_FIXED}, 200000, false) > 0);
}

static void cut_a_window_of_pointers(pol_region *region, void *argument)
{
    pol_slice parent = POL_SLICE_MAKE(region, NodePointer, parent_length, parent_length);
    for (size_t i = 0; i < 200; i++)
        POL_SLICE_AT(parent, NodePointer, i) = new_list(region, 50 + (long)i % 3);
    ((Windows *)argument)->slices[0] = POL_SLICE_CUT_MAX(parent, NodePointer, 99, 101, 104);
}

TEST(trimming_frees_what_outside_elements_point_to_and_keeps_spare_ones, .workers = 1,
     .debug = "check")
{
    for (parent_length = 200; parent_length <= 20000; parent_length *= 100) {
        POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
        Windows *windows = present(POL_NEW(region, Windows));
        apart(cut_a_window_of_pointers, region, windows);
        live_bytes(region);
        live_bytes(region);
        assert_true(live_bytes(region) < 2000 * sizeof(Node));
        shake(region);
        for (long i = 0; i < 5; i++)
            check_list(((NodePointer *)windows->slices[0].data)[i], 50 + (99 + i) % 3);
    }
}

TEST(strings_are_copied_into_their_region, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        char *texts[] = {pol_strdup(region, "dike"), pol_strdup(region, ""),
                         pol_strndup(region, "sluice", 3), pol_strndup(region, "mill", SIZE_MAX),
                         pol_sprintf(region, "%s %03d", "gate", 7)};
        const char *expected[] = {"dike", "", "slu", "mill", "gate 007"};
        shake(region);
        for (size_t i = 0; i < COUNT_OF(texts); i++) {
            assert_string_equal(texts[i], expected[i]);
            assert_ptr_equal(pol_region_of(texts[i]), region);
        }
        assert_null(pol_strdup(region, NULL));
    }
}

TEST(long_formatted_string_is_whole_or_null, .workers = 1)
{
    POL_SCOPED pol_region *region =
        present(pol_region_new(&(pol_region_options){.limit = 64 * KIB}));
    for (int width = 250; width < 260; width++) {
        char *text = present(pol_sprintf(region, "%*d", width, 9));
        assert_int_equal(strlen(text), width);
        assert_int_equal(text[width - 1], '9');
    }
    assert_null(pol_sprintf(region, "%100000d", 9));
}
