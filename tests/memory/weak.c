/* Weak references and clean-ups. */
#include "platform/fault.h"
#include "tests/memory/steering.h"

#include <stdlib.h>

#define MANY 2000
#define EXACT .debug = "check"

/* Items that are watched, every second of them kept. Its weak references lie in `home`. */
struct flock {
    pol_region *home;
    pol_weak **weak;
    Node **kept;
    atomic_int runs[MANY], total;
};

typedef Node *NodePointer;
typedef pol_weak *WeakPointer;
POL_TYPE_POINTER(NodePointer);
POL_TYPE_POINTER(WeakPointer);

static struct flock flock;

static void count_run(void *runs)
{
    ++*(atomic_int *)runs;
    flock.total++;
}

/* A root is also a guess at the item before its own, so each is an array of one. */
static void hatch(pol_region *region, void *home)
{
    for (long id = 0; id < MANY; id++) {
        Node *node = present(pol_new_array(region, node_type, 1));
        *node = (Node){.id = id, .seal = ~id};
        flock.weak[id] = present(pol_weak_new(home, &node->id));
        flock.kept[id] = id % 2 ? node : NULL;
        assert_ok(pol_cleanup_add(node, count_run, &flock.runs[id]));
    }
}

/* The caller keeps the two arrays on its stack. */
static void raise_flock(pol_region *region, pol_region *home, void *volatile roots[2])
{
    memset(&flock, 0, sizeof flock);
    roots[0] = flock.weak = present(POL_NEW_ARRAY(home, WeakPointer, MANY));
    roots[1] = flock.kept = present(POL_NEW_ARRAY(region, NodePointer, MANY));
    apart(hatch, region, flock.home = home);
}

static void look_at_flock(pol_region *region, void *home)
{
    (void)region, (void)home;
    long left = 0;
    for (long id = 0; id < MANY; id++) {
        long *found = pol_weak_get(flock.weak[id]);
        left += found && !flock.kept[id];
        assert_true(found ? *found == id && flock.runs[id] == 0 : !flock.kept[id]);
        assert_true(!flock.kept[id] || found == &flock.kept[id]->id);
    }
    assert_in_range(left, 0, 4);
}

static void expect_half_dead(pol_region *region)
{
    apart(look_at_flock, region, flock.home);
    AWAIT(flock.total >= MANY / 2 - 4);
}

static void expect_all_run_once(void)
{
    AWAIT(flock.total == MANY && pol_stats().goroutines == 1);
    for (long id = 0; id < MANY; id++)
        assert_int_equal(flock.runs[id], 1);
}

TEST(weak_references_follow_moves_and_let_the_dead_go, EXACT)
{
    FOR_COLLECTED_KINDS (gc) {
        for (int is_minor = 0; is_minor < 2; is_minor++) {
            pol_region *region = new_region(gc);
            void *volatile roots[2];
            raise_flock(region, region, roots);
            assert_ok(is_minor ? pol_region_collect_minor(region) : pol_region_collect(region));
            assert_true(gc == POL_GC_FIXED || pol_region_stats(region).bytes_moved > 0);
            expect_half_dead(region);
            shake(region);
            expect_half_dead(region);
            pol_region_release(region);
            expect_all_run_once();
        }
    }
}

TEST(weak_reference_may_lie_in_any_region_linked_or_not, EXACT)
{
    FOR_ALL_KINDS (gc) {
        for (int links = 0; links < 2; links++) {
            pol_region *region = new_region(POL_GC_MOVING), *home = new_region(gc);
            void *volatile roots[2];
            if (links)
                assert_ok(pol_region_link(home, region));
            raise_flock(region, home, roots);
            shake(home);
            assert_ok(pol_region_collect(region));
            expect_half_dead(region);
            pol_region_release(region);
            if (!links) {
                expect_all_run_once();
                assert_null(pol_weak_get(flock.weak[1]));
            }
            pol_region_release(home);
            expect_all_run_once();
        }
    }
}

TEST(followers_go_along_in_a_merge, EXACT)
{
    FOR_ALL_KINDS (gc) {
        pol_region *region = new_region(POL_GC_MOVING), *survivor = new_region(gc);
        void *volatile roots[2];
        Node *ballast = new_list(survivor, 20000);
        raise_flock(region, region, roots);
        assert_ok(pol_region_absorb(survivor, region));
        flock.home = survivor;
        assert_ok(pol_region_collect(survivor));
        if (gc != POL_GC_OFF)
            expect_half_dead(survivor);
        else
            assert_true(flock.total == 0 && *(long *)pol_weak_get(flock.weak[2]) == 2);
        check_list(ballast, 20000);
        pol_region_release(survivor);
        expect_all_run_once();
    }
}

static void hatch_in_linked(pol_region *to, void *unused)
{
    (void)unused;
    pol_region *from = new_region(POL_GC_MOVING);
    assert_ok(pol_region_link(from, to));
    for (long id = 0; id < MANY; id++)
        assert_ok(pol_cleanup_add(new_node(from, id), count_run, &flock.runs[id]));
    flock.home = (pol_region *)present(pol_region_ticket(from));
}

TEST(cleanups_run_when_another_regions_collection_frees_their_items, EXACT)
{
    POL_SCOPED pol_region *to = new_region(POL_GC_MOVING);
    apart(hatch_in_linked, to, NULL);
    assert_ok(pol_region_collect(to));
    AWAIT(flock.total > MANY / 2);
    pol_ticket_drop((pol_ticket *)flock.home);
    expect_all_run_once();
}

static void revive(pol_region *region, void *unused)
{
    (void)region, (void)unused;
    for (long id = 0; id < MANY; id += 4)
        flock.kept[id] =
            (Node *)((char *)present(pol_weak_get(flock.weak[id])) - offsetof(Node, id));
}

TEST(item_that_is_fetched_during_marking_lives_and_one_that_is_found_dead_stays_so, .debug = "")
{
    pol_region *region = new_region(POL_GC_MOVING);
    void *volatile roots[2];
    raise_flock(region, region, roots);
    cycle_begin(region);
    cycle_scan_all(region);
    apart(revive, region, NULL);
    cycle_end_marking(region);
    assert_true(cycle_is_sweeping(region));
    apart(look_at_flock, region, region);
    cycle_end(region);
    apart(look_at_flock, region, region);
    AWAIT(flock.total >= MANY / 4 - 4);
    pol_region_release(region);
    expect_all_run_once();
}

static void check_argument(void *list)
{
    check_list(list, 10);
    flock.total++;
}

static void add_with_argument(pol_region *region, void *item)
{
    assert_ok(pol_cleanup_add(*(Node **)item, check_argument, new_list(region, 10)));
}

TEST(argument_of_a_cleanup_is_a_root_whenever_it_is_added, .debug = "")
{
    pol_region *region = new_region(POL_GC_MOVING);
    Node *volatile item = new_list(region, 5000);
    assert_ok(pol_region_collect(region));
    for (int moment = 0; moment < 4; moment++) {
        if (moment > 0)
            cycle_start(region);
        if (moment > 1)
            cycle_begin(region);
        if (moment > 2)
            cycle_end_marking(region);
        apart(add_with_argument, region, (void *)&item);
        cycle_end(region);
        churn(region, 640 * KIB);
        assert_ok(pol_region_collect_minor(region));
        churn(region, 640 * KIB);
    }
    shake(region);
    assert_int_equal(flock.total, 0);
    pol_region_release(region);
    AWAIT(flock.total == 4);
}

static pol_mutex lock;

static void take_the_lock(void *unused)
{
    (void)unused;
    pol_mutex_lock(&lock);
    flock.total++;
    pol_mutex_unlock(&lock);
}

TEST(cleanup_may_want_the_lock_under_which_its_item_was_collected)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_mutex_lock(&lock);
    for (long i = 0; i < 100; i++)
        assert_ok(pol_cleanup_add(new_node(region, i), take_the_lock, NULL));
    shake(region);
    assert_int_equal(flock.total, 0);
    pol_mutex_unlock(&lock);
    AWAIT(flock.total >= 50);
}

static void sleep_with_the_lock(void *unused)
{
    (void)unused;
    pol_mutex_lock(&lock);
    flock.total++;
    pol_sleep(5 * POL_MSEC);
    pol_mutex_unlock(&lock);
}

static void return_during_a_clean_up(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    void *freed = present(pol_alloc_bytes(region, 8)), *kept = present(pol_alloc_bytes(region, 8));
    assert_ok(pol_cleanup_add(freed, sleep_with_the_lock, NULL));
    assert_ok(pol_cleanup_add(kept, sleep_with_the_lock, NULL));
    assert_ok(pol_cleanup_add(present(pol_alloc_bytes(pol_global(), 8)), take_the_lock, NULL));
    pol_free(region, freed);
    while (flock.total == 0)
        pol_yield();
}

TEST(end_of_a_run_drops_no_clean_up_with_a_lock_that_others_want, .outside = true)
{
    assert_ok(pol_run(NULL, return_during_a_clean_up, NULL));
    assert_int_equal(flock.total, 3);
}

TEST(freeing_an_item_by_hand_is_its_death)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    for (size_t size = 16; size < MIB; size *= 64) {
        void *item = present(pol_alloc(region, size)),
             *neighbour = present(pol_alloc(region, size));
        pol_weak *weak = present(pol_weak_new(region, item)),
                 *other = present(pol_weak_new(region, neighbour));
        flock.total = 0;
        assert_ok(pol_cleanup_add(item, count_run, flock.runs));
        pol_free(region, item);
        present(pol_alloc(region, size));
        assert_null(pol_weak_get(weak));
        assert_ptr_equal(pol_weak_get(other), neighbour);
        AWAIT(flock.total == 1);
    }
}

static void look_without_holding(void *weak)
{
    assert_null(pol_weak_get(weak));
}

TEST(weak_reference_gives_nothing_to_one_who_does_not_hold_the_region)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
    pol_weak *weak = present(pol_weak_new(pol_local(), new_node(region, 7)));
    pol_group *group = new_group();
    assert_ok(pol_spawn(&(pol_spawn_options){.group = group}, look_without_holding, weak, 0));
    assert_ok(pol_group_wait(group));
    check_node(pol_weak_get(weak), 7);
}

TEST(odd_arguments_get_plain_answers)
{
    static int outside;
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *node = new_node(region, 0);
    assert_null(pol_weak_get(NULL));
    assert_null(pol_weak_get(present(pol_weak_new(region, NULL))));
    assert_ptr_equal(pol_weak_get(present(pol_weak_new(region, &outside))), &outside);
    assert_status(pol_cleanup_add(&outside, count_run, NULL), POL_EINVAL);
    assert_status(pol_cleanup_add(NULL, count_run, NULL), POL_EINVAL);
    assert_status(pol_cleanup_add(node, NULL, NULL), POL_EINVAL);
    assert_status(pol_cleanup_add(node, count_run, &node->seal), POL_EINVAL);
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    assert_null(pol_weak_new(region, node));
    assert_status(pol_cleanup_add(node, count_run, NULL), POL_ENOMEM);
    pol__fault_arm(FAULT_META, 0, 0);
}

static void follow_a_stranger(void *item)
{
    pol_weak_new(pol_local(), reveal(*(hidden *)item));
}

TEST(following_an_item_of_a_region_that_is_not_held_aborts, .aborts = "pol_weak_new.*does not hold")
{
    hidden item = hide(new_node(new_region(POL_GC_OFF), 0));
    assert_ok(pol_go(follow_a_stranger, &item, sizeof item));
    pol_sleep(POL_FOREVER);
}

static void leave_cleanups_behind(void *unused)
{
    (void)unused;
    pol_region *regions[] = {new_region(POL_GC_OFF), new_region(POL_GC_MOVING), pol_global()};
    for (long id = 0; id < MANY; id++)
        assert_ok(pol_cleanup_add(new_node(regions[id % 3], id), count_run, &flock.runs[id]));
    assert_ok(POL_GO(hold_until_closed, regions[1], new_chan(0, 0)));
}

TEST(cleanups_that_are_left_run_at_the_end_of_the_run, .outside = true, .debug = "")
{
    assert_ok(pol_run(NULL, leave_cleanups_behind, NULL));
    for (long id = 0; id < MANY; id++)
        assert_int_equal(flock.runs[id], 1);
}

TEST(passing_weak_references_to_a_lasting_item_do_not_pile_up, .debug = "", .workers = 1,
     .skip = UNDER_TOOL)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *lasting = new_region(gc), *home = new_region(POL_GC_MOVING);
        Node *node = new_node(lasting, 1);
        for (long i = 0; i < 1000000; i++)
            present(pol_weak_new(home, node));
        assert_in_range(test_process_status("VmHWM"), 0, 32 * KIB);
    }
}

static void abandon_items(pol_region *region, void *unused)
{
    (void)unused;
    for (long id = 0; id < MANY; id++)
        assert_ok(pol_cleanup_add(present(pol_alloc_bytes(region, 8)), count_run, &flock.runs[id]));
}

TEST(clean_ups_of_the_global_region_do_not_wait_for_the_end_of_the_run, EXACT)
{
    memset(&flock, 0, sizeof flock);
    apart(abandon_items, pol_global(), NULL);
    assert_ok(pol_region_collect(pol_global()));
    AWAIT(flock.total >= MANY - 8);
}

TEST(frees_in_a_row_share_a_goroutine_for_their_clean_ups, .debug = "", .workers = 1)
{
    memset(&flock, 0, sizeof flock);
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    for (long id = 0; id < MANY; id++) {
        void *item = present(pol_alloc_bytes(region, 8));
        assert_ok(pol_cleanup_add(item, count_run, &flock.runs[id]));
        pol_free(region, item);
        assert_in_range(pol_stats().goroutines, 1, 8);
    }
    expect_all_run_once();
}

TEST(free_ends_the_followers_of_every_part_of_its_item_and_no_others)
{
    enum {
        COUNT = 40,
        SIZE = 3000,
        PARTS = 4
    };
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    char *items[COUNT];
    pol_weak *weak[COUNT][PARTS];
    for (int i = 0; i < COUNT; i++) {
        items[i] = present(pol_alloc_bytes(region, SIZE));
        for (int part = 0; part < PARTS; part++)
            weak[i][part] = present(pol_weak_new(region, items[i] + part * (SIZE / (PARTS - 1))));
    }
    for (int freed = 0; freed < COUNT; freed++) {
        pol_free(region, items[freed]);
        for (int i = 0; i < COUNT * PARTS; i++)
            assert_int_equal(pol_weak_get(weak[i / PARTS][i % PARTS]) != NULL, i / PARTS > freed);
    }
}

static pol_region *absorbed;

static void count_run_and_merge(void *runs)
{
    if (flock.total == 0) {
        pol_region *larger = new_region(POL_GC_FIXED);
        present(pol_alloc_bytes(larger, MIB));
        assert_ok(pol_region_absorb(absorbed, larger));
        present(pol_strdup(pol_local(), "this takes a hold"));
    }
    count_run(runs);
}

static void abandon_merging_items(pol_region *region, void *unused)
{
    (void)unused;
    for (long id = 0; id < 100; id++)
        assert_ok(pol_cleanup_add(present(pol_alloc_bytes(region, 8)), count_run_and_merge,
                                  &flock.runs[id]));
}

TEST(clean_up_that_merges_its_region_strands_no_other, .debug = "", .workers = 1)
{
    memset(&flock, 0, sizeof flock);
    POL_SCOPED pol_region *region = absorbed = new_region(POL_GC_FIXED);
    apart(abandon_merging_items, region, NULL);
    assert_ok(pol_region_collect(region));
    AWAIT(flock.total >= 90);
}

TEST(clean_ups_that_a_merge_into_a_plain_region_finds_due_are_run, .debug = "")
{
    memset(&flock, 0, sizeof flock);
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    POL_SCOPED pol_region *plain = new_region(POL_GC_OFF);
    apart(abandon_items, region, NULL);
    cycle_begin(region);
    cycle_end_marking(region);
    assert_ok(pol_region_merge(plain, region));
    AWAIT(flock.total >= MANY - 8);
}
