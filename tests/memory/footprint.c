/* What regions cost the process: resident memory, huge pages and mappings. A tool, `check` and
 * `gcstress` each use memory of their own or touch ours, so most of these mean nothing under them.
 */
#include "platform/meta.h"
#include "tests/memory/support.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

/* The caches of one worker, free pages that may wait, tails, and partly used huge pages. */
#define FIXED_OVERHEAD (20 * MIB)

static size_t resident(void)
{
    return (size_t)test_process_status("RssAnon") * KIB;
}

static size_t resident_allowed(void)
{
    size_t bytes = pol_stats().bytes;
    return bytes + bytes / 4 + FIXED_OVERHEAD;
}

/* Whether the mapping around `address` has a flag: "hg" asks for huge pages, "nh" forbids them. */
static bool mapping_has(const void *address, const char *flag)
{
    if (access("/sys/kernel/mm/transparent_hugepage", F_OK) != 0)
        test_skip("the kernel has no transparent huge pages");
    FILE *file = present(fopen("/proc/self/smaps", "r"));
    char line[512];
    bool inside = false, found = false;
    while (fgets(line, sizeof line, file)) {
        char *rest;
        uintptr_t low = strtoul(line, &rest, 16);
        if (*rest == '-')
            inside = low <= (uintptr_t)address && (uintptr_t)address < strtoul(rest + 1, NULL, 16);
        else if (inside && strncmp(line, "VmFlags:", 8) == 0)
            found = strstr(line, flag) != NULL;
    }
    assert_int_equal(fclose(file), 0);
    return found;
}

static size_t mapping_count(void)
{
    FILE *file = present(fopen("/proc/self/maps", "r"));
    size_t count = 0;
    for (int character; (character = getc(file)) != EOF;)
        count += character == '\n';
    assert_int_equal(fclose(file), 0);
    return count;
}

static char *filled_item(pol_region *region, size_t size)
{
    return memset(present(pol_alloc_bytes(region, size)), 0x5a, size);
}

/* Items of `size` bytes that add up to `total`, and stay alive as long as the result does. */
static char **filled_items(pol_region *region, size_t size, size_t total)
{
    char **items = present(pol_alloc(region, total / size * sizeof *items));
    for (size_t i = 0; i < total / size; i++)
        items[i] = filled_item(region, size);
    return items;
}

/* Plain regions that each have one filled item, of which one in `kept` is not released. Returns
 * an item that is left. */
static char *leave_scattered(size_t size, size_t total, size_t kept)
{
    size_t count = total / size;
    pol_region **regions = present(calloc(count, sizeof(pol_region *)));
    char *left = NULL;
    for (size_t i = 0; i < count; i++) {
        char *item = filled_item(regions[i] = new_region(POL_GC_OFF), size);
        left = i % kept ? left : item;
    }
    for (size_t i = 0; i < count; i++) {
        if (i % kept)
            pol_region_release(regions[i]);
    }
    free((void *)regions);
    return left;
}

static const size_t large_sizes[] = {33 * KIB,  40 * KIB,    64 * KIB + 1, 130 * KIB,
                                     256 * KIB, 513 * KIB,   700 * KIB,    1 * MIB + 1,
                                     2 * MIB,   2 * MIB + 1, 5 * MIB};

/* ---- Contents ---- */

static void check_zero(const char *item, size_t size)
{
    assert_true(item[0] == 0 && memcmp(item, item + 1, size - 1) == 0);
}

/* Short and long items, written here and there or all over, take each other's places. */
static void replace_large_items(uint64_t random)
{
    struct {
        pol_region *region;
        char *item;
        size_t size;
    } slots[8] = {0};
    for (long turn = 0; turn < test_scale(400) + 20; turn++) {
        random = random * 6364136223846793005U + 1442695040888963407U;
        __auto_type slot = &slots[(random >> 56) % COUNT_OF(slots)];
        if (slot->region) {
            assert_true(slot->item[0] == 1 && slot->item[slot->size - 1] == 1);
            pol_region_release(slot->region);
        }
        slot->size = 32 * KIB + 1 + (random >> 16) % (32 * KIB << (random >> 48) % 8);
        slot->region = new_region((pol_gc)(turn % 3));
        slot->item = present(pol_alloc(slot->region, slot->size));
        check_zero(slot->item, slot->size);
        assert_ptr_equal(pol_region_of(slot->item), slot->region);
        assert_ptr_equal(pol_region_of(slot->item + slot->size - 1), slot->region);
        memset(slot->item, 1, turn % 2 ? slot->size : 1);
        slot->item[slot->size / 3] = slot->item[slot->size - 1] = 1;
    }
}
POL_ROUTINE(replace_large_items, uint64_t);

/* The limit has free pages going back to the system all the while. */
TEST(large_items_are_zeroed_whatever_was_there_before)
{
    pol_set_memory_limit(8 * MIB);
    pol_group *group = new_group();
    for (uint64_t seed = 1; seed <= 3; seed++)
        assert_ok(POL_GO_IN(group, replace_large_items, seed));
    assert_ok(pol_group_wait(group));
}

typedef struct Aligned {
    _Alignas(32 * KIB) void *first;
} Aligned;
POL_TYPE(Aligned, first);

TEST(large_items_keep_a_large_alignment, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        for (size_t i = 0; i < 30; i++) {
            Aligned *array = present(POL_NEW_ARRAY(region, Aligned, 2 + i / 3));
            assert_int_equal((uintptr_t)reveal(hide(array)) % _Alignof(Aligned), 0);
        }
    }
}

/* ---- Huge pages ---- */

static void touch_sparsely(pol_gc gc, size_t size, bool zeroed)
{
    POL_SCOPED pol_region *region = new_region(gc);
    size_t count = 48 * MIB / size, before = resident();
    char *volatile *items = present(pol_alloc(region, count * sizeof *items));
    for (size_t i = 0; i < count; i++) {
        items[i] = present(zeroed ? pol_alloc(region, size) : pol_alloc_bytes(region, size));
        items[i][0] = 1;
    }
    assert_in_range(resident(), 0, before + count * 2 * (size_t)getpagesize() + MIB);
}

/* All but the first are in memory that was used, as sparsely, before. */
TEST(sparse_items_cost_only_what_is_touched, .workers = 1, .skip = UNDER_ANY)
{
    for (size_t i = 0; i < COUNT_OF(large_sizes); i++) {
        touch_sparsely((pol_gc)(i % 3), large_sizes[i], false);
        touch_sparsely((pol_gc)((i + 1) % 3), large_sizes[i], true);
    }
}

TEST(filled_items_mislead_only_briefly_about_sparse_ones, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region = new_region(POL_GC_OFF);
    filled_items(region, 4 * MIB, 32 * MIB);
    size_t before = resident();
    for (size_t i = 0; i < 200; i++)
        *(volatile char *)present(pol_alloc_bytes(region, 4 * MIB)) = 1;
    assert_in_range(resident(), 0, before + 8 * MIB + 200 * 2 * (size_t)getpagesize());
}

TEST(memory_that_is_being_filled_may_have_huge_pages, .workers = 1, .skip = UNDER_ANY)
{
    static const size_t sizes[] = {KIB, 40 * KIB, 256 * KIB, 4 * MIB};
    pol_region *region = new_region(POL_GC_OFF);
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        size_t total = 0;
        for (bool allowed = false; !allowed; total += 4 * MIB) {
            assert_in_range(total, 0, 64 * MIB);
            filled_items(region, sizes[i], 4 * MIB);
            allowed = mapping_has(present(pol_alloc_bytes(region, sizes[i])), " hg");
        }
    }
}

TEST(huge_pages_run_ahead_of_one_item_that_is_filled, .workers = 1, .skip = UNDER_ANY)
{
    size_t size = 256 * MIB, step = 512 * KIB, filled = 0;
    char *item = present(pol_alloc_bytes(new_region(POL_GC_OFF), size));
    assert_true(mapping_has(item, " nh"));
    for (; !mapping_has(item + filled + 2 * MIB, " hg"); filled += step) {
        assert_in_range(filled, 0, size / 2);
        memset(item + filled, 1, step);
        assert_ok(pol_sleep(POL_MSEC));
    }
    assert_true(mapping_has(item + size - 1, " nh"));
}

/* Where they are allowed, khugepaged would fill the gaps in again. */
TEST(huge_pages_are_forbidden_around_returned_memory, .workers = 1, .skip = UNDER_ANY)
{
    char *small = leave_scattered(20000, 32 * MIB, 40);
    char *large = leave_scattered(100 * KIB, 32 * MIB, 10);
    AWAIT(resident() < pol_stats().bytes + 4 * MIB);
    assert_true(mapping_has(small, " nh"));
    assert_true(mapping_has(large, " nh"));
}

typedef struct Word {
    long value;
} Word;
POL_TYPE(Word);

typedef struct Window {
    pol_slice words;
} Window;
POL_TYPE(Window, words);

static void keep_end_of_filled_array(pol_region *region, void *window)
{
    size_t count = (14 * MIB + 256 * KIB) / sizeof(Word);
    pol_slice all = POL_SLICE_MAKE(region, Word, count, count);
    memset(present(all.data), 1, count * sizeof(Word));
    ((Window *)window)->words = POL_SLICE_CUT(all, Word, count - 8, count);
}

TEST(huge_pages_are_forbidden_around_a_trimmed_array, .workers = 1, .skip = UNDER_ANY)
{
    filled_items(new_region(POL_GC_OFF), 8 * MIB, 16 * MIB);
    pol_region *region = new_region(POL_GC_FIXED);
    Window *window = present(POL_NEW(region, Window));
    apart(keep_end_of_filled_array, region, window);
    assert_ok(pol_region_collect(region));
    assert_in_range(pol_region_stats(region).bytes, 0, MIB);
    assert_true(mapping_has((char *)window->words.data - MIB, " nh"));
}

TEST(huge_pages_are_forbidden_in_metadata_and_stacks, .workers = 1, .skip = UNDER_TOOL)
{
    static const size_t sizes[] = {64, 4 * MIB};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        void *memory = present(pol__meta_alloc(sizes[i]));
        assert_true(mapping_has(memory, " nh"));
        pol__meta_free(memory, sizes[i]);
    }
    assert_true(mapping_has(__builtin_frame_address(0), " nh"));
}

TEST(windows_for_huge_pages_leave_no_mappings_behind, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region = new_region(POL_GC_OFF);
    size_t before = mapping_count();
    for (size_t i = 0; i < 100; i++) {
        for (size_t j = 0; j < 2 * MIB / (16 * KIB); j++)
            present(pol_alloc_bytes(region, 16 * KIB));
        *(volatile char *)present(pol_alloc_bytes(region, 16 * KIB)) = 1;
        present(pol_alloc_bytes(region, 2 * MIB));
    }
    assert_in_range(mapping_count(), 0, before + 80);
    AWAIT(mapping_count() < before + 20);
}

/* ---- Resident memory against the statistics ---- */

static void fill_to_limit(pol_region *region, void *size_pointer)
{
    size_t size = *(size_t *)size_pointer;
    for (void **chain = NULL, **item; (item = pol_alloc(region, 2 * sizeof *item)); chain = item) {
        item[0] = (void *)chain;
        if (!(item[1] = pol_alloc_bytes(region, size)))
            break;
        memset(item[1], 1, size);
    }
}

/* Each size finds the memory that the one before has filled and left. */
TEST(resident_memory_follows_the_limit_for_every_size, .workers = 1, .skip = UNDER_ANY)
{
    size_t limit = 96 * MIB;
    for (size_t i = 0; i < COUNT_OF(large_sizes); i++) {
        size_t size = large_sizes[i];
        POL_SCOPED pol_region *region =
            present(pol_region_new(&(pol_region_options){.gc = (pol_gc)(i % 3), .limit = limit}));
        apart(fill_to_limit, region, &size);
        assert_in_range(pol_region_stats(region).bytes, limit - 2 * size, limit);
        assert_in_range(resident(), 0, resident_allowed());
    }
}

TEST(short_items_do_not_keep_the_tails_of_long_ones, .workers = 1, .skip = UNDER_ANY)
{
    static const size_t sizes[][2] = {{MIB, 684 * KIB}, {2 * MIB, MIB + 1}, {4 * MIB, 2 * MIB + 1}};
    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        pol_region *region = new_region(POL_GC_OFF);
        filled_items(region, sizes[i][0], 160 * MIB);
        pol_region_release(region);
        region = new_region(POL_GC_OFF);
        filled_items(region, sizes[i][1], 160 * MIB / sizes[i][0] * sizes[i][1]);
        assert_in_range(resident(), 0, resident_allowed());
        pol_region_release(region);
    }
}

TEST(trimmed_arrays_do_not_keep_their_tails, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region = new_region(POL_GC_FIXED);
    Window *windows = present(POL_NEW_ARRAY(region, Window, 8));
    for (size_t i = 0; i < 8; i++) {
        pol_region *before = new_region(POL_GC_OFF);
        filled_item(before, 16 * MIB);
        pol_region_release(before);
        apart(keep_end_of_filled_array, region, &windows[i]);
    }
    assert_ok(pol_region_collect(region));
    /* A stale word may keep an array whole, and then its tail too, which is an eighth of it. */
    size_t bytes = pol_region_stats(region).bytes;
    assert_in_range(resident(), 0, bytes + bytes / 8 + 2 * MIB);
    assert_non_null(windows[7].words.data);
}

TEST(free_pages_of_one_size_go_as_another_grows, .workers = 1, .skip = UNDER_ANY)
{
    leave_scattered(16 * KIB, 96 * MIB, 32);
    filled_items(new_region(POL_GC_OFF), 256 * KIB, 96 * MIB);
    assert_in_range(resident(), 0, resident_allowed());
}

/* Every cache is full at first, and none is ever left alone. */
TEST(free_pages_go_back_while_their_size_is_in_use, .workers = 1, .skip = UNDER_ANY)
{
    for (size_t size = 32 * KIB; size <= MIB; size *= 2)
        leave_scattered(size, 16 * MIB, 16);
    while (resident() > pol_stats().bytes + 8 * MIB) {
        for (size_t size = 32 * KIB; size <= MIB; size *= 2) {
            POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
            filled_item(region, size);
        }
        assert_ok(pol_sleep(POL_MSEC));
    }
}

TEST(descriptors_of_free_pages_go_back_with_them, .workers = 1, .skip = UNDER_ANY)
{
    /* Each region leaves its own descriptor behind, and its place in our table of holds. */
    size_t count = 128 * KIB, left_by_regions = count * (256 + 32);
    leave_scattered(KIB, count * KIB, 1024);
    AWAIT(resident() < left_by_regions + 12 * MIB);
}

TEST(large_item_may_have_a_protected_page, .workers = 1, .skip = UNDER_TOOL, .debug = "")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    size_t size = 8 * MIB, guard = 64 * KIB;
    for (int i = 0; i < 40; i++) {
        char *stack = present(pol_alloc_bytes(region, size));
        assert_int_equal(mprotect(stack, guard, PROT_NONE), 0);
        memset(stack + guard, 1, size - guard);
        assert_ok(pol_sleep(POL_MSEC));
        present(pol_alloc_bytes(region, size));
        assert_int_equal(mprotect(stack, guard, PROT_READ | PROT_WRITE), 0);
    }
}

TEST(ever_larger_items_do_not_use_up_the_address_space, .workers = 1, .skip = UNDER_ANY)
{
    size_t limit = (size_t)test_process_status("VmSize") * KIB + 2048 * MIB;
    assert_int_equal(setrlimit(RLIMIT_AS, &(struct rlimit){limit, limit}), 0);
    for (size_t size = 16 * MIB; size <= 1024 * MIB; size += 16 * MIB) {
        POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
        present(pol_alloc_bytes(region, size));
    }
}
