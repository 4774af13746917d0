/* The soft limit, and the limits of control groups, which are read from files that the tests make.
 * A tool's own memory counts as the process's, and `gcstress` has budgets of its own. */
#include "runtime/heap/pressure.h"
#include "sched/threads/monitor.h"
#include "tests/memory/support.h"

#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

/* ---- Mock control groups ---- */

static char mock_root[] = "/tmp/polder-cgroup-XXXXXX";
static const struct cgroup_files mock_files = {"membership", "."};

/* A reader sees the old text or the new, as it does in the real files. */
PRINTF_LIKE(2, 3) static void write_mock(const char *path, const char *format, ...)
{
    FILE *file = present(fopen("draft", "w"));
    va_list arguments;
    va_start(arguments, format);
    assert_true(vfprintf(file, format, arguments) >= 0);
    va_end(arguments);
    assert_int_equal(fclose(file), 0);
    assert_int_equal(rename("draft", path), 0);
}

static void make_mocks(const char *membership)
{
    static const char *const directories[] = {"outer", "outer/inner", "memory", "memory/outer",
                                              "memory/outer/inner"};
    assert_int_equal(chdir(present(mkdtemp(mock_root))), 0);
    for (size_t i = 0; i < COUNT_OF(directories); i++)
        assert_int_equal(mkdir(directories[i], 0700), 0);
    write_mock("membership", "%s", membership);
    pol__pressure_cgroup = mock_files;
}

static int remove_mock(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    return remove(path);
}

static void remove_mocks(void)
{
    assert_int_equal(nftw(mock_root, remove_mock, 8, FTW_DEPTH | FTW_PHYS), 0);
}

TEST(version_2_allows_what_the_tightest_group_has_left, .outside = true, .workers = 1)
{
    make_mocks("0::/outer/inner\n");
    write_mock("outer/inner/memory.max", "max\n");
    write_mock("outer/inner/memory.high", "max\n");
    assert_true(pol__cgroup_memory(mock_files, 100) == SIZE_MAX);
    write_mock("outer/inner/memory.max", "9000\n");
    write_mock("outer/inner/memory.current", "100\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 9000);
    write_mock("outer/inner/memory.high", "8000\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 8000);

    write_mock("outer/memory.max", "20000\n");
    write_mock("outer/memory.current", "15100\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 5000);
    write_mock("outer/memory.stat", "anon 13100\nfile 1800\ninactive_anon 7\ninactive_file 1000\n"
                                    "active_file 500\nslab_reclaimable 200\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 6700);
    write_mock("outer/memory.current", "30000\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 0);
    remove_mocks();
}

TEST(version_1_allows_what_the_tightest_group_has_left, .outside = true, .workers = 1)
{
    make_mocks("5:cpu:/outer\n4:memory:/outer/inner\n0::/\n");
    write_mock("memory/memory.limit_in_bytes", "9223372036854771712\n");
    assert_true(pol__cgroup_memory(mock_files, 100) == SIZE_MAX);
    write_mock("memory/outer/inner/memory.limit_in_bytes", "9000\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 9000);
    write_mock("memory/outer/memory.limit_in_bytes", "10000\n");
    write_mock("memory/outer/memory.usage_in_bytes", "6100\n");
    write_mock("memory/outer/memory.stat",
               "inactive_file 1\nactive_file 1\ntotal_inactive_file 700\ntotal_active_file 300\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 5000);
    remove_mocks();
}

TEST(container_sees_its_limit_at_the_root_and_nonsense_is_none, .outside = true, .workers = 1)
{
    make_mocks("4:memory:/not/mounted\n");
    write_mock("memory/memory.limit_in_bytes", "4096\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 4096);
    write_mock("membership", "0::/\n");
    write_mock("memory.max", "8192\n");
    assert_int_equal(pol__cgroup_memory(mock_files, 100), 8192);
    static const char *const nonsense[] = {"", "-1\n", "lots\n", "99999999999999999999999\n"};
    for (size_t i = 0; i < COUNT_OF(nonsense); i++) {
        write_mock("memory.max", "%s", nonsense[i]);
        assert_true(pol__cgroup_memory(mock_files, 100) == SIZE_MAX);
    }
    write_mock("membership", "nonsense");
    assert_true(pol__cgroup_memory(mock_files, 100) == SIZE_MAX);
    remove_mocks();
}

/* ---- The setting ---- */

static void note_limit(void *limit)
{
    *(size_t *)limit = pol_stats().memory_limit;
}

static size_t limit_of_run(const char *variable, size_t field)
{
    size_t limit = 1;
    setenv("POLDER_MEMORY_LIMIT", variable, 1);
    assert_ok(pol_run(&(pol_config){.memory_limit = field}, note_limit, &limit));
    return limit;
}

TEST(limit_comes_from_the_config_or_else_the_environment, .outside = true, .workers = 1)
{
    assert_int_equal(limit_of_run("", 0), 0);
    assert_int_equal(limit_of_run("0", 0), 0);
    assert_int_equal(limit_of_run("12345", 0), 12345);
    assert_int_equal(limit_of_run("7B", 0), 7);
    assert_int_equal(limit_of_run("3KiB", 0), 3 * KIB);
    assert_int_equal(limit_of_run("512MiB", 0), 512 * MIB);
    assert_int_equal(limit_of_run("5GiB", 0), 5 * KIB * MIB);
    assert_int_equal(limit_of_run("2TiB", 0), 2 * MIB * MIB);
    assert_int_equal(limit_of_run("5GiB", 64 * MIB), 64 * MIB);
    assert_true(limit_of_run("", SIZE_MAX) == SIZE_MAX);
}

TEST(bad_limit_says_what_was_expected, .outside = true, .workers = 1,
     .prints = "POLDER_MEMORY_LIMIT=\"512M\" is not understood.*such as 512MiB")
{
    static const char *const bad[] = {"512M",  "MiB",   "-1",          "1.5GiB",
                                      "1 GiB", "1GiBs", "16777216TiB", "18446744073709551616"};
    size_t limit;
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        setenv("POLDER_MEMORY_LIMIT", bad[i], 1);
        assert_status(pol_run(NULL, note_limit, &limit), POL_EINVAL);
    }
}

TEST(limit_can_be_changed_and_fails_no_allocation)
{
    pol_set_memory_limit(1);
    assert_int_equal(pol_stats().memory_allowed, 1);
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *list = new_list(region, test_scale(20000));
        churn(region, 4 * MIB);
        present(pol_alloc(region, 4 * MIB));
        check_list(list, test_scale(20000));
    }
    assert_int_equal(pol_set_memory_limit(0), 1);
    assert_int_equal(pol_stats().memory_limit, 0);
}

/* ---- Behaviour near a limit ---- */

enum {
    LIST_LENGTH = 128,
    LIST_BYTES = LIST_LENGTH * sizeof(Node),
};

typedef struct Head {
    Node *list;
} Head;
POL_TYPE(Head, list);

/* Keeps `live` bytes in lists, and replaces them at random until it has allocated `total`. */
static void replace_lists(pol_region *region, size_t live, size_t total)
{
    size_t count = live / LIST_BYTES;
    Head *heads = present(POL_NEW_ARRAY(region, Head, count));
    uint64_t random = pol_goroutine_id();
    for (size_t i = 0; i < total / LIST_BYTES; i++) {
        random = random * 6364136223846793005U + 1442695040888963407U;
        heads[i < count ? i : (random >> 32) % count].list = new_list(region, LIST_LENGTH);
        pol_yield();
    }
    for (size_t i = 0; i < count; i++)
        check_list(heads[i].list, LIST_LENGTH);
}
POL_ROUTINE(replace_lists, pol_region *, size_t, size_t);

static void replace_in_regions(size_t regions, size_t live, size_t total)
{
    pol_group *group = new_group();
    for (size_t i = 0; i < regions; i++) {
        POL_SCOPED pol_region *region = new_region(i % 2 ? POL_GC_FIXED : POL_GC_MOVING);
        assert_ok(POL_GO_IN(group, replace_lists, region, live / regions, total / regions));
    }
    assert_ok(pol_group_wait(group));
}

static size_t peak_resident(void)
{
    return (size_t)(test_process_status("VmHWM") - test_process_status("RssFile")) * KIB;
}

TEST(one_region_stays_within_the_limit, .workers = 1, .skip = UNDER_ANY)
{
    pol_set_memory_limit(64 * MIB);
    replace_in_regions(1, 32 * MIB, 200 * MIB);
    assert_in_range(peak_resident(), 32 * MIB, 64 * MIB);
}

/* Their first budgets alone add up to four times the limit. */
TEST(many_regions_stay_within_the_limit, .workers = 2, .skip = UNDER_ANY)
{
    pol_set_memory_limit(64 * MIB);
    replace_in_regions(256, 16 * MIB, 400 * MIB);
    assert_in_range(peak_resident(), 16 * MIB, 64 * MIB);
}

/* Each gets some budget however tight memory is, and those must not add up to too much. */
TEST(least_budgets_of_many_regions_stay_within_the_limit, .workers = 1, .skip = UNDER_ANY)
{
    pol_set_memory_limit(52 * MIB);
    replace_in_regions(256, 16 * MIB, 200 * MIB);
    assert_in_range(peak_resident(), 16 * MIB, 52 * MIB);
}

static _Atomic bool monitor_is_held, monitor_may_go;

static void hold_monitor(void)
{
    pol__pressure_watch(INT64_MAX / 2); /* its last look */
    for (monitor_is_held = true; !monitor_may_go;)
        usleep(1000);
}

static void hold_monitor_near_the_limit(void)
{
    AWAIT(pol_stats().bytes >= 40 * MIB);
    pol__monitor_call(hold_monitor);
}
POL_ROUTINE(hold_monitor_near_the_limit);

/* A busy machine may give the monitor no time for a while. */
TEST(limit_holds_while_the_monitor_is_kept_waiting, .workers = 1, .skip = UNDER_ANY)
{
    pol_set_memory_limit(64 * MIB);
    assert_ok(POL_GO(hold_monitor_near_the_limit));
    replace_in_regions(256, 16 * MIB, 200 * MIB);
    assert_true(monitor_is_held);
    monitor_may_go = true;
    assert_in_range(peak_resident(), 16 * MIB, 64 * MIB);
}

TEST(survivors_are_not_copied_without_room, .workers = 1, .skip = UNDER_ANY)
{
    pol_set_memory_limit(MIB);
    replace_in_regions(1, 8 * MIB, 64 * MIB);
    assert_in_range(pol_stats().bytes_moved, 0, 2 * MIB);
}

TEST(limit_overrides_a_budget_that_was_set_before, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region =
        present(pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .heap_ratio = 100}));
    Node *list = new_list(region, 8 * MIB / sizeof(Node));
    assert_ok(pol_region_collect(region));
    pol_set_memory_limit(48 * MIB);
    churn(region, 200 * MIB);
    assert_in_range(peak_resident(), 0, 48 * MIB);
    check_list(list, 8 * MIB / sizeof(Node));
}

TEST(old_items_that_died_are_found_sooner, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region = new_region(POL_GC_FIXED);
    void **table = present(pol_alloc(region, 64 * sizeof *table));
    for (size_t i = 0; i < 64; i++)
        table[i] = memset(present(pol_alloc_bytes(region, MIB / 2)), 1, MIB / 2);
    assert_ok(pol_region_collect(region));
    explicit_bzero((void *)table, 64 * sizeof *table);
    pol_set_memory_limit(32 * MIB);
    churn(region, 100 * MIB);
    assert_in_range(pol_region_stats(region).live_bytes, 0, 8 * MIB);
}

/* With no pause goal each collection scans all that is alive, so their number stands for the work.
 */
TEST(work_stays_bounded_when_more_is_alive_than_the_limit, .workers = 1, .skip = UNDER_ANY)
{
    pol_region *region = present(
        pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .pause_goal = POL_FOREVER}));
    Node *list = new_list(region, 16 * MIB / sizeof(Node));
    assert_ok(pol_region_collect(region));
    pol_set_memory_limit(MIB);
    uint64_t before = pol_stats().collections;
    for (size_t i = 0; i < 160 * MIB / sizeof(Node); i++)
        new_node(region, 0);
    assert_in_range(pol_stats().collections - before, 15, 21);
    check_list(list, 16 * MIB / sizeof(Node));
}

static void make_heap_worth_watching(void)
{
    present(pol_alloc_bytes(pol_local(), 2 * MIB));
}

static size_t room_below_ceiling(void)
{
    ptrdiff_t room =
        atomic_load(&pol__page_ceiling) - (ptrdiff_t)atomic_load(&pol__page_totals.in_use);
    return room > 0 ? (size_t)room : 0;
}

TEST(memory_from_malloc_counts, .workers = 1, .skip = UNDER_ANY)
{
    pol_set_memory_limit(96 * MIB);
    make_heap_worth_watching();
    char *volatile ballast = present(malloc(56 * MIB));
    memset(ballast, 1, 56 * MIB);
    AWAIT(room_below_ceiling() < 32 * MIB);
    replace_in_regions(1, 12 * MIB, 100 * MIB);
    assert_in_range(peak_resident(), 56 * MIB, 96 * MIB);
    free(ballast);
}

/* The test plays the monitor's part, with a clock of its own, so no page has had time to age. */
TEST(free_memory_goes_back_at_once_near_the_limit, .outside = true, .workers = 1, .skip = UNDER_ANY)
{
    make_mocks("0::/\n");
    write_mock("memory.max", "%zu\n", 32 * MIB);
    assert_ok(pol__pages_start(1));
    pol__pressure_start();
    struct page *page = present(pol__page_take_large(NULL, 64 * MIB, 1));
    memset(page->start, 1, 64 * MIB);
    pol__page_give(NULL, page);
    pol__pressure_watch(POL_SEC);
    assert_in_range(test_process_status("RssAnon") * KIB, 16 * MIB, 28 * MIB);
    remove_mocks();
}

static void follow_changing_limit(void *unused)
{
    (void)unused;
    assert_int_equal(pol_stats().memory_allowed, 900 * MIB);
    make_heap_worth_watching();
    write_mock("outer/memory.high", "%zu\n", 56 * MIB);
    AWAIT(pol_stats().memory_allowed == 56 * MIB);
    replace_in_regions(4, 24 * MIB, 200 * MIB);
    assert_in_range(peak_resident(), 24 * MIB, 56 * MIB);
    write_mock("outer/memory.high", "max\n");
    AWAIT(pol_stats().memory_allowed == 0);
    assert_int_equal(pol_stats().memory_limit, 0);
}

TEST(group_limit_is_followed_as_it_changes, .outside = true, .workers = 1, .skip = UNDER_ANY)
{
    make_mocks("0::/outer/inner\n");
    write_mock("outer/memory.high", "%zu\n", 900 * MIB);
    assert_ok(pol_run(NULL, follow_changing_limit, NULL));
    remove_mocks();
}

static void count_collections(void *count)
{
    replace_in_regions(2, 64 * KIB, (size_t)test_scale(4000) * KIB + 64 * KIB);
    pol_region *region = new_region(POL_GC_MOVING);
    for (int i = 0; i < 100; i++)
        present(pol_alloc_bytes(region, 100 * KIB));
    pol_info info = pol_stats();
    *(uint64_t *)count = info.collections << 32 | info.minor_collections;
}

TEST(seeded_run_is_the_same_under_any_limit, .outside = true, .workers = 1)
{
    uint64_t without = 0, with = 0;
    setenv("POLDER_SEED", "5", 1);
    assert_ok(pol_run(NULL, count_collections, &without));
    assert_ok(pol_run(&(pol_config){.memory_limit = 1}, count_collections, &with));
    assert_int_not_equal(without, 0);
    assert_int_equal(with, without);
}
