/* Allocation: contents, alignment, limits and failures. */
#include "platform/fault.h"
#include "tests/memory/support.h"

#include <math.h>

static void check_filled(const unsigned char *bytes, size_t size, int value)
{
    for (size_t i = 0; i < size; i++) {
        if (bytes[i] != (unsigned char)value)
            fail_msg("byte %zu of %zu is %#x, not %#x", i, size, bytes[i], value);
    }
}

static size_t nth_size(size_t n)
{
    return n < 40 ? n : (size_t)(40 * pow(1.25, (double)n - 40)) + n % 3;
}

TEST(items_of_all_sizes_are_zeroed_aligned_and_disjoint, .workers = 1)
{
    unsigned char *items[82];
    for (int round = 0; round < 6; round++) {
        POL_SCOPED pol_region *region = new_region((pol_gc)(round % 3));
        for (size_t i = 0; i < COUNT_OF(items); i++) {
            items[i] = present(pol_alloc(region, nth_size(i)));
            assert_int_equal((uintptr_t)items[i] % _Alignof(max_align_t), 0);
            check_filled(items[i], nth_size(i), 0);
            memset(items[i], (int)i + 1, nth_size(i));
            memset(present(pol_alloc_bytes(region, nth_size(i))), 0xee, nth_size(i));
        }
        shake(region);
        for (size_t i = 0; i < COUNT_OF(items); i++) {
            check_filled(items[i], nth_size(i), (int)i + 1);
            assert_ptr_equal(pol_region_of(items[i] + (i ? nth_size(i) - 1 : 0)), region);
        }
    }
}

TEST(foreign_address_has_no_region, .workers = 1)
{
    static int in_data;
    int on_stack;
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    new_node(region, 1);
    const void *addresses[] = {NULL,
                               &in_data,
                               &on_stack,
                               "text",
                               (void *)1,
                               (void *)UINTPTR_MAX,
                               (void *)((uintptr_t)1 << 47),
                               (void *)((uintptr_t)1 << 63)};
    for (size_t i = 0; i < COUNT_OF(addresses); i++)
        assert_null(pol_region_of(addresses[i]));
}

static void allocate_beside_others(pol_region *region)
{
    long count = test_scale(30000);
    Node *list = new_list(region, count);
    pol_yield();
    check_list(list, count);
}
POL_ROUTINE(allocate_beside_others, pol_region *);

TEST(concurrent_allocations_never_overlap)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        pol_group *group = new_group();
        for (int i = 0; i < 6; i++)
            assert_ok(POL_GO_IN(group, allocate_beside_others, region));
        assert_ok(pol_group_wait(group));
    }
}

TEST(alternating_between_many_regions_wastes_little, .workers = 1, .debug = "")
{
    pol_region *regions[40];
    Node *lists[COUNT_OF(regions)] = {0};
    for (size_t i = 0; i < COUNT_OF(regions); i++)
        regions[i] = new_region((pol_gc)(i % 3));
    for (long id = 2000; id-- > 0;) {
        for (size_t i = 0; i < COUNT_OF(regions); i++) {
            Node *node = new_node(regions[i], id);
            node->next = lists[i];
            lists[i] = node;
        }
    }
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        check_list(lists[i], 2000);
        assert_ptr_equal(pol_region_of(lists[i]), regions[i]);
        assert_in_range(pol_region_stats(regions[i]).bytes, 2000 * sizeof(Node), 512 * KIB);
    }
}

TEST(items_have_no_header_and_regions_start_small, .workers = 1, .debug = "", .skip = UNDER_ASAN)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        new_node(region, 0);
        assert_in_range(pol_region_stats(region).bytes, 1, 32 * KIB);
        Node *list = new_list(region, 100000);
        pol_region_info info = pol_region_stats(region);
        assert_string_equal(info.name, "subject");
        assert_true(info.bytes - info.waste >= 100000 * sizeof(Node));
        assert_true(gc == POL_GC_MOVING || info.bytes < 100000 * (sizeof(Node) + 16));
        assert_true(info.peak_bytes >= info.bytes);
        check_list(list, 100000);
    }
}

TEST(plain_region_never_collects, .workers = 1)
{
    POL_SCOPED pol_region *region = present(pol_region_new(NULL));
    hidden list = hide(new_list(region, 100));
    churn(region, 8 * MIB);
    shake(region);
    assert_int_equal(pol_region_stats(region).collections, 0);
    check_list(reveal(list), 100);
}

TEST(senseless_options_make_no_region, .workers = 1)
{
    const pol_region_options bad[] = {
        {.gc = (pol_gc)3},
        {.gc = POL_GC_MOVING, .heap_ratio = 0.5},
        {.gc = POL_GC_MOVING, .heap_ratio = NAN},
        {.gc = POL_GC_MOVING, .trace_leaks = true},
    };
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        assert_null(pol_region_new(&bad[i]));
}

TEST(overflowing_size_gives_null, .workers = 1)
{
    const size_t sizes[] = {
        SIZE_MAX,         SIZE_MAX - 1,    SIZE_MAX - 15,         SIZE_MAX - 4096,
        SIZE_MAX / 2 + 1, (size_t)1 << 59, ((size_t)1 << 59) + 1, (size_t)1 << 48};
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *list = new_list(region, 10);
        char *text = present(pol_strdup(region, "intact"));
        for (size_t i = 0; i < COUNT_OF(sizes); i++) {
            assert_null(pol_alloc(region, sizes[i]));
            assert_null(pol_alloc_bytes(region, sizes[i]));
            assert_null(pol_new_array(region, node_type, sizes[i]));
            assert_null(pol_realloc(region, text, sizes[i]));
            assert_null(pol_chan_new(region, 32, sizes[i]));
        }
        check_list(list, 10);
        assert_string_equal(text, "intact");
    }
}

/* Lengthens a list until there is no memory or it has `most` nodes. */
static Node *fill(pol_region *region, long most, long *count)
{
    Node *list = NULL;
    Node **end = &list;
    for (*count = 0; *count < most && (*end = pol_new(region, node_type)); end = &(*end)->next) {
        (*end)->id = *count;
        (*end)->seal = ~(*count)++;
    }
    return list;
}

TEST(limit_gives_null_and_leaves_items_intact, .workers = 1, .debug = "check")
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region =
            present(pol_region_new(&(pol_region_options){.gc = gc, .limit = MIB}));
        long count;
        Node *list = fill(region, 1000000, &count);
        assert_in_range(count, MIB / sizeof(Node) * 3 / 4, MIB / sizeof(Node));
        assert_null(pol_alloc(region, MIB / 2));
        assert_ok(pol_region_collect(region));
        assert_true(pol_region_stats(region).peak_bytes <= MIB);
        check_list(list, count);
    }
}

TEST(region_at_its_limit_collects_before_it_fails, .workers = 1, .debug = "")
{
    FOR_COLLECTED_KINDS (gc) {
        const size_t limit = MIB;
        POL_SCOPED pol_region *region = present(
            pol_region_new(&(pol_region_options){.gc = gc, .limit = limit, .heap_ratio = 100}));
        long count = (long)(limit / 2 / sizeof(Node));
        Node *list = new_list(region, count);
        churn(region, 6 * limit);
        for (int i = 0; i < 20; i++)
            present(pol_alloc_bytes(region, limit / 16));
        assert_true(pol_region_stats(region).peak_bytes <= limit);
        check_list(list, count);
    }
}

static void churn_within_the_limit(pol_region *region)
{
    churn(region, 8 * MIB);
}
POL_ROUTINE(churn_within_the_limit, pol_region *);

TEST(holders_that_race_for_the_last_pages_all_get_some)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region =
            present(pol_region_new(&(pol_region_options){.gc = gc, .limit = 2 * MIB}));
        pol_group *group = new_group();
        for (int i = 0; i < 4; i++)
            assert_ok(POL_GO_IN(group, churn_within_the_limit, region));
        assert_ok(pol_group_wait(group));
    }
}

TEST(collection_completes_with_no_room_to_copy_into, .workers = 1, .debug = "check")
{
    for (int pages = 0; pages < 4; pages++) {
        POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
        Node *root = new_node(region, 0);
        plant_list(region, &root->next, 20000);
        pol__fault_arm(FAULT_PAGE, pages, FAULT_ALWAYS);
        assert_ok(pol_region_collect(region));
        pol__fault_arm(FAULT_PAGE, 0, 0);
        check_planted(region, &root->next, 20000);
        shake(region);
        check_list(root->next, 20000);
    }
}

static void do_nothing(void *unused)
{
    (void)unused;
}

static void allow_enomem(int status)
{
    if (status != POL_ENOMEM)
        assert_ok(status);
}

/* Uses most of the interface, and puts up with any call running out of memory. */
static void survive_failures(pol_gc gc)
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = gc});
    POL_SCOPED pol_region *target = pol_region_new(&(pol_region_options){.gc = gc});
    POL_SCOPED pol_region *twin = pol_region_new(&(pol_region_options){.gc = gc});
    if (!region || !target || !twin)
        return;
    long counts[3];
    Node *lists[] = {fill(region, 1000, &counts[0]), fill(target, 300, &counts[1]),
                     fill(twin, 300, &counts[2])};
    char *text = pol_sprintf(region, "%50000d", 7);
    pol_chan *chan = pol_chan_new(region, sizeof(Node *), 4);
    allow_enomem(pol_region_link(region, target));
    allow_enomem(pol_region_add_root(target, counts, sizeof counts));
    allow_enomem(pol_region_defer(twin, do_nothing, NULL));
    if (chan && pol_region_hold(target) == POL_OK && pol_give(chan, &lists[1], target) != POL_OK)
        pol_region_release(target);
    allow_enomem(pol_region_collect(target));
    allow_enomem(pol_region_merge(region, twin));
    allow_enomem(pol_region_collect_minor(region));
    allow_enomem(pol_region_collect(region));
    (void)pol_region_remove_root(target, counts);
    for (size_t i = 0; i < COUNT_OF(lists); i++)
        check_list(lists[i], counts[i]);
    assert_true(!text || strlen(text) == 50000);
}

struct outage {
    enum fault_kind kind;
    pol_gc gc;
    int32_t successes, failures, injected;
};

static void run_with_outage(void *argument)
{
    struct outage *outage = argument;
    pol__fault_arm(outage->kind, outage->successes, outage->failures);
    survive_failures(outage->gc);
    outage->injected = pol__faults_injected(outage->kind);
    pol__fault_arm(outage->kind, 0, 0);
    assert_int_equal(pol_stats().regions, 0);
}

/* Each attempt has a run of its own, so that caches do not hide requests. */
static void fail_each_request(enum fault_kind kind)
{
    FOR_ALL_KINDS (gc) {
        struct outage outage = {.kind = kind, .gc = gc};
        do {
            outage.failures = 1;
            assert_ok(pol_run(NULL, run_with_outage, &outage));
            outage.failures = FAULT_ALWAYS;
            assert_ok(pol_run(NULL, run_with_outage, &outage));
            outage.successes += test_under(UNDER_TOOL) ? 1 + outage.successes / 4 : 1;
        } while (outage.injected);
        assert_true(outage.successes > 2);
    }
}

TEST(any_page_request_may_fail, .outside = true, .workers = 1, .debug = "check")
{
    fail_each_request(FAULT_PAGE);
}

TEST(any_request_for_a_record_may_fail, .outside = true, .workers = 1, .debug = "check")
{
    fail_each_request(FAULT_META);
}

TEST(realloc_keeps_contents_through_every_size, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        unsigned char *item = NULL;
        size_t size = 0;
        for (size_t step = 1; step < 150; step++) {
            size_t next = nth_size(step < 75 ? step : 150 - step);
            unsigned char *neighbour = present(pol_alloc(region, 8));
            item = present(pol_realloc(region, item, next));
            check_filled(item, size < next ? size : next, (int)step - 1);
            if (gc != POL_GC_OFF && next > size)
                check_filled(item + size, next - size, 0);
            memset(item, (int)step, size = next);
            check_filled(neighbour, 8, 0);
        }
    }
}

TEST(realloc_exposes_no_old_bytes_after_shrinking, .workers = 1)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    unsigned char *item = present(pol_alloc(region, 100));
    memset(item, 0xff, 100);
    item = present(pol_realloc(region, present(pol_realloc(region, item, 90)), 100));
    check_filled(item + 90, 10, 0);
}

TEST(reallocated_item_is_still_scanned, .workers = 1)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        void **item = present(pol_alloc(region, sizeof *item));
        plant_list(region, (void *)item, 500);
        item = present(pol_realloc(region, (void *)item, 100 * KIB));
        shake(region);
        check_list(*item, 500);
    }
}

TEST(freed_memory_is_used_again_without_a_collection, .workers = 1, .debug = "")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    for (long i = 0; i < test_scale(50000); i++) {
        size_t size = i % 500 ? 200 : 300 * KIB;
        unsigned char *item = present(pol_alloc(region, size));
        check_filled(item, 200, 0);
        memset(item, 0xff, 200);
        pol_free(region, item);
        pol_free(region, new_node(region, i));
    }
    pol_region_info info = pol_region_stats(region);
    assert_true(info.peak_bytes < 2 * MIB);
    assert_true(info.collections <= 1);
}

TEST(free_does_nothing_outside_fixed_regions, .workers = 1)
{
    for (pol_gc gc = POL_GC_OFF; gc <= POL_GC_MOVING; gc++) {
        POL_SCOPED pol_region *region = new_region(gc);
        char *text = present(pol_strdup(region, "still here"));
        pol_free(region, text);
        pol_free(region, NULL);
        shake(region);
        assert_string_equal(text, "still here");
    }
}

TEST(region_at_its_limit_compacts_scattered_survivors, .workers = 1)
{
    POL_SCOPED pol_region *region =
        present(pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .limit = MIB}));
    Node *list = NULL;
    for (long id = 4000; id-- > 0;) {
        Node *node = new_node(region, id);
        node->next = list;
        list = node;
        new_list(region, 20);
    }
    present(pol_alloc_bytes(region, MIB / 2));
    check_list(list, 4000);
}

TEST(item_larger_than_the_machine_gives_null, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        assert_null(pol_alloc_bytes(region, (size_t)1 << 44));
    }
}

TEST(barely_used_size_classes_do_not_spend_the_budget, .workers = 1, .skip = UNDER_GCSTRESS)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    for (int round = 0; round < 1000; round++) {
        for (size_t size = 16; size < 2 * KIB; size += size / 4) {
            present(pol_alloc(region, size));
            present(pol_alloc_bytes(region, size));
        }
    }
    assert_in_range(pol_region_stats(region).collections, 1, 100);
}

/* That is where a stale pointer points once a small int has been stored over its low half. */
TEST(no_item_lies_near_a_multiple_of_4_gib, .workers = 1, .debug = "", .skip = UNDER_ANY)
{
    const size_t sizes[] = {2 * MIB, 48 * MIB, 1024 * MIB};
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        for (size_t total = 0; total < 12 * KIB * MIB; total += sizes[i]) {
            uintptr_t item = (uintptr_t)present(pol_alloc_bytes(region, sizes[i]));
            assert_int_equal((item - MIB) >> 32, (item + sizes[i] + MIB) >> 32);
        }
    }
}
