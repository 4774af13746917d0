/* What allocation makes of the pause goal by itself. These count work and collections, never time.
 */
#include "runtime/hooks.h"
#include "tests/memory/steering.h"

#include <stdlib.h>
#include <sys/syscall.h>

#define UNSTEERED .debug = "", .skip = UNDER_TOOL, .timeout = 120
#define SLOTS ((long)(16 * MIB / sizeof(Entry)))

typedef struct Entry {
    struct Entry *friend;
    long id, seal;
    long padding[5];
} Entry;
typedef struct Slot {
    Entry *entry;
} Slot;
typedef Entry TrackedEntry;
typedef Slot TrackedSlot;
POL_TYPE(Entry, friend);
POL_TYPE(Slot, entry);
POL_TYPE_TRACKED(TrackedEntry, friend);
POL_TYPE_TRACKED(TrackedSlot, entry);

struct table {
    pol_region *region;
    Slot *slots;
    bool tracked;
};

static struct table new_table(pol_region_options options, bool tracked)
{
    options.gc = POL_GC_MOVING;
    pol_region *region = present(pol_region_new(&options));
    const pol_type *type = tracked ? POL_TYPE_OF(TrackedSlot) : POL_TYPE_OF(Slot);
    return (struct table){region, present(pol_new_array(region, type, SLOTS)), tracked};
}

static void set(const struct table *table, Entry **field, Entry *value)
{
    if (table->tracked)
        POL_STORE((Slot *)field, entry, value);
    else
        *field = value;
}

/* Replaces entries all over a share of the slots, and passes each one's friend to its neighbour. */
static void replace(struct table table, long first, long stride, long rounds)
{
    for (long i = 0; i < rounds * SLOTS / stride; i++) {
        long id = (long)((uint64_t)i * 7919 % (uint64_t)(SLOTS / stride)) * stride + first;
        Entry *old = table.slots[id].entry, *other = table.slots[(id + 64 * stride) % SLOTS].entry;
        Entry *entry = present(
            pol_new(table.region, table.tracked ? POL_TYPE_OF(TrackedEntry) : POL_TYPE_OF(Entry)));
        *entry = (Entry){.id = id, .seal = ~id};
        if (old && other) {
            assert_true(old->id == id && (!old->friend || old->friend->seal == ~old->friend->id));
            set(&table, &old->friend, NULL);
            set(&table, &other->friend, old);
        }
        set(&table, &table.slots[id].entry, entry);
    }
}
POL_ROUTINE(replace, struct table, long, long, long);

static pol_region_info churn_table(pol_region_options options, bool tracked, long goroutines)
{
    struct table table = new_table(options, tracked);
    pol_group *group = new_group();
    for (long i = 0; i < goroutines; i++)
        assert_ok(POL_GO_IN(group, replace, table, i, goroutines, 12L));
    assert_ok(pol_group_wait(group));
    for (long id = 0; id < SLOTS; id++)
        assert_true(table.slots[id].entry->id == id && table.slots[id].entry->seal == ~id);
    pol_region_info info = pol_region_stats(table.region);
    pol_region_release(table.region);
    return info;
}

/* At most 34 MiB are alive. */
TEST(large_region_is_collected_in_cycles_that_allocation_cannot_outrun, UNSTEERED)
{
    for (int tracked = !writes_are_tracked(); tracked < 2; tracked++) {
        pol_region_info info = churn_table((pol_region_options){0}, tracked, test_workers());
        assert_in_range(info.incremental_collections, 3, 20);
        assert_int_equal(info.fallback_collections, 0);
        assert_in_range(info.peak_bytes, 16 * MIB, 112 * MIB);
    }
}

/* Its pauses take two attempts, the first to learn that the static data has to be listed. */
TEST(global_region_finishes_its_cycles, UNSTEERED)
{
    pol_region *region = pol_global();
    static struct table table;
    table = (struct table){region, present(POL_NEW_ARRAY(region, TrackedSlot, SLOTS)), true};
    replace(table, 0, 1, 8);
    assert_true(pol_region_stats(region).incremental_collections >= 3);
    assert_in_range(pol_region_stats(region).peak_bytes, 16 * MIB, 112 * MIB);
}

TEST(stores_into_young_items_do_not_make_a_region_give_up_minor_collections, UNSTEERED,
     .workers = 1)
{
    struct table table = new_table((pol_region_options){.pause_goal = POL_MSEC}, true);
    replace(table, 0, 1, 1);
    /* Filling the table has given minor collections up, for as many as four full ones. */
    for (int i = 0; i < 4; i++)
        assert_ok(pol_region_collect(table.region));
    pol_region_info before = pol_region_stats(table.region);
    for (long i = 0; i < 8 * SLOTS; i++) {
        Entry *entry = present(POL_NEW(table.region, TrackedEntry));
        POL_STORE(entry, friend, NULL);
        if (i % 64 == 0)
            POL_STORE(&table.slots[i / 64], entry, entry);
    }
    pol_region_info after = pol_region_stats(table.region);
    assert_int_equal(after.incremental_collections, before.incremental_collections);
    pol_region_release(table.region);
}

TEST(region_without_a_pause_goal_has_no_cycles, UNSTEERED, .workers = 2)
{
    pol_region_info info = churn_table((pol_region_options){.pause_goal = POL_FOREVER}, true, 2);
    assert_true(info.collections - info.minor_collections >= 3);
    assert_int_equal(info.incremental_collections + info.fallback_collections, 0);
}

static size_t peak_with_large_garbage(int64_t pause_goal)
{
    POL_SCOPED pol_region *region = present(
        pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .pause_goal = pause_goal}));
    Node *list = new_list(region, 64 * MIB / sizeof(Node));
    void **kept = present(pol_alloc(region, 2 * sizeof *kept));
    for (int i = 0; i < 200; i++)
        kept[i % 2] = present(pol_alloc_bytes(region, 16 * MIB));
    POL_KEEP_ALIVE(list);
    return pol_region_stats(region).peak_bytes;
}

/* The goal is one whose slices are short on any machine. */
TEST(large_allocations_cannot_outrun_a_cycle, UNSTEERED, .workers = 1)
{
    assert_in_range(peak_with_large_garbage(POL_MSEC), 96 * MIB,
                    peak_with_large_garbage(POL_FOREVER) / 4 * 5);
}

TEST(region_without_generations_has_no_cycles_unless_it_sets_a_goal, UNSTEERED, .workers = 1)
{
    pol_region_options options = {.no_generations = true};
    assert_int_equal(churn_table(options, true, 1).incremental_collections, 0);
    options.pause_goal = POL_MSEC;
    assert_true(churn_table(options, true, 1).incremental_collections >= 3);
}

TEST(negative_pause_goal_is_refused, .prints = "pause_goal must be", .workers = 1)
{
    assert_null(pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .pause_goal = -1}));
}

static void churn_without_the_kernel(void *unused)
{
    (void)unused;
    pol_region_info ordinary = churn_table((pol_region_options){0}, false, 2);
    assert_int_equal(ordinary.incremental_collections, 0);
    assert_true(ordinary.fallback_collections >= 3);
    pol_region_info tracked = churn_table((pol_region_options){0}, true, 2);
    assert_true(tracked.incremental_collections >= 3);
    assert_int_equal(tracked.fallback_collections, 0);
}

TEST(refused_tracking_falls_back_to_stops_for_ordinary_types_and_says_so, UNSTEERED,
     .outside = true, .workers = 2)
{
    refuse_system_call(SYS_userfaultfd);
    assert_ok(pol_run(NULL, churn_without_the_kernel, NULL));
}

TEST(summary_says_how_regions_were_collected, .debug = "untracked,stats", .skip = UNDER_TOOL,
     .timeout = 120, .workers = 1,
     .prints = "    [0-9]+ incremental, 0 parallel\n    [0-9]+ in one pause, since the kernel")
{
    churn_without_the_kernel(NULL);
}

TEST(minor_collections_skip_ordinary_items_that_were_not_written, UNSTEERED, .workers = 1)
{
    if (!writes_are_tracked())
        test_skip("the kernel does not track writes");
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    long count = 32 * MIB / sizeof(Node);
    Node *list = new_list(region, count), *target = list;
    assert_ok(pol_region_collect(region));
    uint64_t before = pol__region_totals().work;
    for (int round = 0; round < 100; round++) {
        for (long i = 0; i < count / 101; i++)
            target = target->next;
        plant_list(region, &target->other, 10);
        assert_ok(pol_region_collect_minor(region));
        churn(region, 64 * KIB);
    }
    assert_in_range(pol__region_totals().work - before, 0, 100 * MIB);
    for (Node *node = list; node; node = node->next) {
        if (node->other)
            check_list(node->other, 10);
    }
}

TEST(minor_collections_come_back_once_the_writing_has_stopped, UNSTEERED, .workers = 1)
{
    struct table table = new_table((pol_region_options){0}, true);
    replace(table, 0, 1, 4);
    churn(table.region, 400 * MIB);
    pol_region_info before = pol_region_stats(table.region);
    churn(table.region, 200 * MIB);
    pol_region_info after = pol_region_stats(table.region);
    assert_in_range(after.incremental_collections - before.incremental_collections, 0, 1);
    assert_true(after.minor_collections - before.minor_collections > 10);
    POL_KEEP_ALIVE(table.slots);
}

/* ---- What a cycle cannot do is still done ---- */

TEST(scattered_survivors_of_a_large_region_are_moved_together_in_the_end, UNSTEERED, .workers = 1)
{
    struct table table =
        new_table((pol_region_options){.no_generations = true, .pause_goal = POL_MSEC / 4}, true);
    Slot *more[4] = {table.slots};
    for (int i = 1; i < 4; i++)
        more[i] = present(POL_NEW_ARRAY(table.region, TrackedSlot, SLOTS));
    for (long id = 0; id < 4 * SLOTS; id++)
        POL_STORE(&more[id % 4][id / 4], entry, present(POL_NEW(table.region, TrackedEntry)));
    for (long id = 0; id < 4 * SLOTS; id++)
        POL_STORE(&more[id % 4][id / 4], entry, id % 64 ? NULL : more[0][id / 4].entry);
    for (size_t i = 0; i < 300 * MIB / (8 * KIB); i++)
        present(pol_alloc_bytes(table.region, 8 * KIB - 1));
    assert_true(pol_region_stats(table.region).incremental_collections > 0);
    assert_in_range(pol_region_stats(table.region).bytes, 0, 32 * MIB);
    POL_KEEP_ALIVE(more);
}

typedef struct Excerpt {
    struct Excerpt *next;
    pol_slice text;
} Excerpt;
typedef struct Letter {
    char letter;
} Letter;
POL_TYPE_TRACKED(Excerpt, next, text);
POL_TYPE(Letter);

TEST(small_slices_in_a_large_region_do_not_keep_their_arrays_for_ever, UNSTEERED, .workers = 1)
{
    struct table table = new_table((pol_region_options){0}, true);
    replace(table, 0, 1, 1);
    Excerpt *excerpts = NULL;
    for (size_t i = 0; i < 1024 * MIB / (16 * KIB); i++) {
        Excerpt *excerpt = present(POL_NEW(table.region, Excerpt));
        pol_slice whole = POL_SLICE_MAKE(table.region, Letter, 16000, 16000);
        POL_STORE(excerpt, text, POL_SLICE_CUT_MAX(whole, Letter, 0, 8, 8));
        POL_STORE(excerpt, next, excerpts);
        excerpts = excerpt;
    }
    assert_in_range(pol_region_stats(table.region).peak_bytes, 0, 256 * MIB);
    POL_KEEP_ALIVE(table.slots);
    POL_KEEP_ALIVE(excerpts);
}

/* ---- Seeds ---- */

struct record {
    _Atomic uint64_t order; /* a seeded run switches only in calls */
    uint64_t collections, cycles;
};

static void replace_lists(pol_region *region, Node **lists, long number, struct record *record)
{
    for (int i = 0; i < 300; i++) {
        Node **list = &lists[number * 4 + i % 4];
        if (*list)
            check_list(*list, 5);
        *list = new_list(region, 5);
        record->order = record->order * 31 + (uint64_t)number;
    }
}
POL_ROUTINE(replace_lists, pol_region *, Node **, long, struct record *);

static void play_and_record(void *argument)
{
    struct record *record = argument;
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node **lists = present(pol_alloc(region, 12 * sizeof(Node *)));
    pol_group *group = new_group();
    for (long i = 0; i < 3; i++)
        assert_ok(POL_GO_IN(group, replace_lists, region, lists, i, record));
    assert_ok(pol_group_wait(group));
    record->collections = pol_region_stats(region).collections;
    record->cycles = pol_region_stats(region).incremental_collections;
}

TEST(seed_chooses_the_slices_of_cycles_and_repeats_them, .outside = true, .workers = 2)
{
    uint64_t cycles = 0;
    for (int64_t seed = 1; seed <= 24; seed++) {
        struct record first = {0}, again = {0};
        pol_explore_options options = {.runs = 1, .first_seed = seed};
        assert_int_equal(pol_explore(&options, play_and_record, &first), 0);
        assert_int_equal(pol_explore(&options, play_and_record, &again), 0);
        assert_memory_equal(&first, &again, sizeof first);
        cycles += first.cycles;
    }
    assert_true(cycles > 0);
}
