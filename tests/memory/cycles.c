/* Incremental marking, steered by hand: a pointer is hidden from it in every way that a program
 * has, and everything else happens to a region in the middle of it. */
#include "platform/fault.h"
#include "runtime/gc/zone.h"
#include "tests/memory/steering.h"

#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define LENGTH 20
#define BALLAST_NODES (2 * MIB / sizeof(Node)) /* enough to have the kernel asked */

typedef struct Box {
    Node *list;
    struct Box *box;
    pol_slice nodes;
    long padding[3];
} Box;
typedef Box TrackedBox, OnceBox;
typedef Node *NodePointer;
POL_TYPE(Box, list, box, nodes);
POL_TYPE_TRACKED(TrackedBox, list, box, nodes);
POL_TYPE_ONCE(OnceBox, list, box, nodes);
POL_TYPE_POINTER(NodePointer);

/* What was freed is overwritten, and the generations are put to use. */
static void end_and_overwrite(pol_region *region)
{
    cycle_end(region);
    churn(region, 640 * KIB);
    assert_ok(pol_region_collect_minor(region));
    churn(region, 640 * KIB);
}

/* An array on pages of its own, which the kernel can watch. */
static Box *new_boxes(pol_region *region, const pol_type *type)
{
    size_t count = 2 * MIB / sizeof(Box);
    Box *boxes =
        present(type ? pol_new_array(region, type, count) : pol_alloc(region, count * sizeof(Box)));
    return &boxes[count / 2];
}

/* ---- Stores into an item that has been scanned ---- */

static void store_plainly(pol_region *region, void *box)
{
    ((Box *)box)->list = new_list(region, LENGTH);
}

static void store_with_barrier(pol_region *region, void *box)
{
    POL_STORE((Box *)box, list, new_list(region, LENGTH));
}

static void store_as_old_binaries_do(pol_region *region, void *box)
{
    Node *list = ((Box *)box)->list = new_list(region, LENGTH);
    pol_impl_stored(&((Box *)box)->list, &list);
}

static void store_by_system_call(pol_region *region, void *box)
{
    int ends[2];
    Node *list = new_list(region, LENGTH);
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(write(ends[1], (void *)&list, sizeof(void *)), sizeof(void *));
    assert_int_equal(read(ends[0], (void *)&((Box *)box)->list, sizeof(void *)), sizeof(void *));
    close(ends[0]);
    close(ends[1]);
}

/* With `harvests`, it is the marking between the stops that has to find the store. */
static void store_behind_the_marking(const pol_type *type, void (*store)(pol_region *, void *))
{
    for (int harvests = 0; harvests < 2; harvests++) {
        POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
        Box *volatile *holder = present(pol_alloc(region, sizeof(Box *)));
        *holder = new_boxes(region, type);
        cycle_begin(region);
        cycle_scan_all(region);
        apart(store, region, *holder);
        if (harvests)
            cycle_scan_all(region);
        assert_true(cycle_is_marking(region));
        end_and_overwrite(region);
        check_planted(region, &(*holder)->list, LENGTH);
    }
}

static void store_in_every_way(void)
{
    store_behind_the_marking(POL_TYPE_OF(Box), store_plainly);
    store_behind_the_marking(POL_TYPE_OF(Box), store_by_system_call);
    store_behind_the_marking(NULL, store_plainly);
    store_behind_the_marking(POL_TYPE_OF(TrackedBox), store_with_barrier);
    store_behind_the_marking(POL_TYPE_OF(TrackedBox), store_as_old_binaries_do);
    store_behind_the_marking(POL_TYPE_OF(OnceBox), store_with_barrier);
}

TEST(store_into_a_scanned_item_is_found, .debug = "")
{
    store_in_every_way();
}

TEST(store_into_a_scanned_item_is_found_without_the_kernel, .debug = "untracked")
{
    store_in_every_way();
}

static void store_a_slice(pol_region *region, void *box)
{
    pol_slice nodes = POL_SLICE_MAKE(region, NodePointer, 1, 1);
    POL_SLICE_AT(nodes, NodePointer, 0) = new_list(region, LENGTH);
    POL_STORE((Box *)box, nodes, nodes);
}

TEST(slice_that_is_stored_during_marking_keeps_its_array, .debug = "check")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Box *box = present(POL_NEW(region, TrackedBox));
    cycle_begin(region);
    cycle_scan_all(region);
    apart(store_a_slice, region, box);
    end_and_overwrite(region);
    check_planted(region, box->nodes.data, LENGTH);
}

typedef struct Shelf {
    struct pair {
        Node *first, *second;
    } pair;
} Shelf;
POL_TYPE_TRACKED(Shelf, pair.first, pair.second);

static void store_a_pair(pol_region *region, void *shelf)
{
    POL_STORE((Shelf *)shelf, pair,
              (struct pair){new_list(region, LENGTH), new_list(region, LENGTH)});
}

TEST(struct_that_is_stored_during_marking_keeps_all_that_it_points_to, .debug = "")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Shelf *shelf = present(POL_NEW(region, Shelf));
    cycle_begin(region);
    cycle_scan_all(region);
    apart(store_a_pair, region, shelf);
    end_and_overwrite(region);
    check_planted(region, &shelf->pair.first, LENGTH);
    check_planted(region, &shelf->pair.second, LENGTH);
}

TEST(promise_that_is_broken_during_marking_is_named, .debug = "check",
     .aborts = "field \"list\".*TrackedBox.*without POL_STORE")
{
    pol_region *region = new_region(POL_GC_MOVING);
    Box *box = present(POL_NEW(region, TrackedBox));
    cycle_begin(region);
    cycle_scan_all(region);
    apart(store_plainly, region, box);
    cycle_end(region);
    POL_KEEP_ALIVE(box);
}

/* ---- Items that are being built ---- */

static void publish_and_go_on_building(pol_region *region, void *box)
{
    Box *volatile once = present(POL_NEW(region, OnceBox));
    POL_STORE((Box *)box, box, once);
    cycle_scan_all(region);
    once->list = new_list(region, LENGTH);
}

static void build_across_the_first_stop(pol_region *region, void *box)
{
    Box *volatile once = present(POL_NEW(region, OnceBox));
    POL_STORE((Box *)box, box, once);
    cycle_begin(region);
    cycle_scan_all(region);
    cycle_stop_and_scan_all(region);
    once->list = new_list(region, LENGTH);
}

static void build_across_the_last_stop(pol_region *region, void *box)
{
    Box *volatile once = present(POL_NEW(region, OnceBox));
    POL_STORE((Box *)box, box, once);
    cycle_end(region);
    once->list = new_list(region, LENGTH);
}

TEST(once_only_item_may_be_finished_after_it_was_scanned, .debug = "")
{
    void (*const ways[])(pol_region *, void *) = {
        build_across_the_first_stop, publish_and_go_on_building, build_across_the_last_stop};
    for (size_t i = 0; i < COUNT_OF(ways); i++) {
        POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
        Box *box = present(POL_NEW(region, TrackedBox));
        if (i > 0)
            cycle_begin(region);
        apart(ways[i], region, box);
        end_and_overwrite(region);
        check_planted(region, &box->box->list, LENGTH);
    }
}

/* ---- Roots that change ---- */

static void send_a_list(pol_region *region, void *channel)
{
    assert_ok(pol_send((pol_chan *)channel, &(Node *){new_list(region, LENGTH)}));
}

static void receive_the_list(pol_region *region, void *channel)
{
    (void)region;
    Node *list;
    assert_ok(pol_recv((pol_chan *)channel, &list));
    check_list(list, LENGTH);
}

TEST(roots_and_channels_are_scanned_again_at_the_end, .debug = "")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_chan *own = present(pol_chan_new(region, sizeof(Node *), 1)),
             *other = new_chan(sizeof(Node *), 1);
    Node *on_stack = NULL, **registered = present(calloc(1, sizeof(Node *)));
    assert_ok(pol_region_add_root(region, (void *)registered, sizeof(Node *)));
    cycle_begin(region);
    cycle_scan_all(region);
    plant_list(region, (void *)&on_stack, LENGTH);
    plant_list(region, (void *)registered, LENGTH);
    apart(send_a_list, region, own);
    apart(send_a_list, region, other);
    end_and_overwrite(region);
    check_planted(region, (void *)&on_stack, LENGTH);
    check_planted(region, (void *)registered, LENGTH);
    apart(receive_the_list, region, own);
    apart(receive_the_list, region, other);
    assert_ok(pol_region_remove_root(region, (void *)registered));
    free((void *)registered);
}

static void make_garbage(pol_region *region, void *unused)
{
    (void)unused;
    for (int i = 0; i < 1000; i++)
        new_list(region, 100);
}

TEST(cycle_frees_garbage_and_counts_what_is_left, .debug = "")
{
    POL_SCOPED pol_region *region =
        present(pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING, .heap_ratio = 100}));
    Node *kept = NULL, *dropped = NULL;
    plant_list(region, (void *)&kept, 10000);
    plant_list(region, (void *)&dropped, 100000);
    assert_ok(pol_region_collect(region));
    dropped = NULL;
    apart(make_garbage, region, (void *)&dropped);
    cycle_begin(region);
    cycle_end(region);
    pol_region_info info = pol_region_stats(region);
    assert_int_equal(info.incremental_collections, 1);
    assert_in_range(info.live_bytes, 10000 * sizeof(Node), 11000 * sizeof(Node));
    assert_in_range(info.bytes, info.live_bytes, 2 * info.live_bytes);
    check_planted(region, (void *)&kept, 10000);
}

/* ---- What may happen in the middle ---- */

enum moment {
    WHILE_CONDEMNING,
    WHILE_MARKING,
    ONCE_ALL_IS_SCANNED,
    WHILE_SWEEPING,
    MOMENTS
};

#define AT_EACH(moment) for (enum moment moment = 0; moment < MOMENTS; moment++)

static void take_to(pol_region *region, enum moment moment)
{
    cycle_start(region);
    if (moment >= WHILE_MARKING)
        cycle_begin(region);
    if (moment >= ONCE_ALL_IS_SCANNED)
        cycle_scan_all(region);
    if (moment == WHILE_SWEEPING)
        cycle_end_marking(region);
}

/* An item of the type with a list, in a region that is large enough for a cycle to take a while. */
struct scene {
    pol_region *region;
    Box *box;
    Node *ballast;
};

static void fill(pol_region *region, void *argument)
{
    struct scene *scene = argument;
    scene->ballast = new_list(region, BALLAST_NODES);
    store_with_barrier(region, scene->box);
}

static void set_up(struct scene *scene, pol_gc gc, const pol_type *type)
{
    *scene = (struct scene){.region = new_region(gc)};
    scene->box = present(pol_new(scene->region, type));
    apart(fill, scene->region, scene);
    assert_ok(pol_region_collect(scene->region));
}

static void check_and_release(struct scene *scene)
{
    end_and_overwrite(scene->region);
    check_planted(scene->region, (void *)&scene->box->list, LENGTH);
    check_planted(scene->region, (void *)&scene->ballast, BALLAST_NODES);
    pol_region_release(scene->region);
}

#define HEAVY .debug = "", .timeout = 120

TEST(region_that_is_linked_in_the_middle_keeps_what_it_points_to, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        struct scene scene;
        set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(Box));
        POL_SCOPED pol_region *from = new_region((pol_gc)(moment % 3));
        Box *box = present(POL_NEW(from, Box));
        take_to(scene.region, moment);
        assert_ok(pol_region_link(from, scene.region));
        apart(store_plainly, scene.region, box);
        end_and_overwrite(scene.region);
        check_planted(scene.region, (void *)&box->list, LENGTH);
        check_and_release(&scene);
    }
}

TEST(target_of_a_link_may_be_collected_during_the_cycle_of_its_source, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        struct scene scene;
        set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(TrackedBox));
        POL_SCOPED pol_region *to = new_region(POL_GC_MOVING);
        assert_ok(pol_region_link(scene.region, to));
        take_to(scene.region, moment);
        apart(store_with_barrier, to, scene.box);
        assert_ok(pol_region_collect_minor(to));
        cycle_begin(to);
        cycle_end(to);
        shake(to);
        check_and_release(&scene);
    }
}

/* The survivor has scanned its pointer to the other while that was another region. */
TEST(items_that_a_merge_brings_into_a_cycle_are_kept, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        struct scene scene;
        set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(TrackedBox));
        pol_region *small = new_region(POL_GC_MOVING);
        assert_ok(pol_region_link(scene.region, small));
        apart(store_with_barrier, small, scene.box);
        take_to(scene.region, moment);
        if (moment % 2)
            cycle_begin(small);
        assert_ok(pol_region_absorb(scene.region, small));
        assert_true(cycle_is_marking(scene.region) || moment == WHILE_CONDEMNING ||
                    moment == WHILE_SWEEPING);
        check_and_release(&scene);
    }
}

TEST(region_may_be_absorbed_in_the_middle_of_its_cycle, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        for (pol_gc gc = POL_GC_OFF; gc <= POL_GC_FIXED; gc += 2) {
            struct scene scene;
            set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(TrackedBox));
            POL_SCOPED pol_region *survivor = new_region(gc);
            take_to(scene.region, moment);
            apart(store_with_barrier, scene.region, scene.box);
            assert_ok(pol_region_merge(survivor, scene.region));
            assert_ok(pol_region_collect_minor(survivor));
            check_and_release(&scene);
        }
    }
}

static void collect_in_each_way(pol_region *region, int way)
{
    int status =
        way == 0 ? pol_region_collect(region)
        : way == 1
            ? pol_region_collect_minor(region)
            : pol_region_collect_until(region, way == 2 ? POL_FOREVER : pol_now() + 50 * POL_USEC);
    if (way != 3 || status != POL_ETIMEDOUT)
        assert_ok(status);
}

TEST(collection_may_be_asked_for_in_the_middle_of_a_cycle, HEAVY, .workers = 2)
{
    struct scene scene;
    set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(TrackedBox));
    AT_EACH(moment)
    {
        for (int way = 0; way < 4; way++) {
            take_to(scene.region, moment);
            apart(store_with_barrier, scene.region, scene.box);
            collect_in_each_way(scene.region, way);
            end_and_overwrite(scene.region);
            check_planted(scene.region, (void *)&scene.box->list, LENGTH);
        }
    }
    check_and_release(&scene);
}

static void take_over(pol_chan *channel)
{
    struct scene scene;
    assert_ok(pol_recv(channel, &scene));
    check_and_release(&scene);
}
POL_ROUTINE(take_over, pol_chan *);

TEST(region_may_be_given_away_in_the_middle_of_a_cycle, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        struct scene scene;
        pol_chan *channel = new_chan(sizeof scene, 1);
        pol_group *group = new_group();
        set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(Box));
        take_to(scene.region, moment);
        assert_ok(pol_give(channel, &scene, scene.region));
        assert_ok(POL_GO_IN(group, take_over, channel));
        assert_ok(pol_group_wait(group));
    }
}

TEST(region_may_be_reclaimed_or_its_run_end_in_the_middle_of_a_cycle, HEAVY)
{
    pol_chan *never = new_chan(0, 0);
    AT_EACH(moment)
    {
        struct scene scene;
        set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(Box));
        size_t bytes = pol_stats().bytes - pol_region_stats(scene.region).bytes;
        take_to(scene.region, moment);
        pol_region_release(scene.region);
        AWAIT(pol_stats().bytes <= bytes + 64 * KIB);
    }
    AT_EACH(moment)
    {
        struct scene scene;
        set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(Box));
        assert_ok(POL_GO(hold_until_closed, scene.region, never));
        take_to(scene.region, moment);
    }
}

TEST(process_may_fork_in_the_middle_of_a_cycle, HEAVY, .workers = 2, .skip = UNDER_TOOL)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Box *box = new_boxes(region, POL_TYPE_OF(Box)), *tracked = present(POL_NEW(region, TrackedBox));
    cycle_begin(region);
    cycle_scan_all(region);
    pid_t child = fork();
    if (child == 0) {
        box->list = NULL;
        POL_STORE(tracked, box, box);
        _exit(0);
    }
    apart(store_plainly, region, box);
    int status;
    assert_int_equal(waitpid(child, &status, 0), child);
    assert_int_equal(status, 0);
    end_and_overwrite(region);
    check_planted(region, (void *)&box->list, LENGTH);
}

TEST(losing_the_descriptors_for_tracking_loses_no_write, HEAVY, .workers = 1, .skip = UNDER_TOOL)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Box *box = new_boxes(region, POL_TYPE_OF(Box));
    cycle_begin(region);
    cycle_scan_all(region);
    for (int descriptor = 3; descriptor < 64; descriptor++) {
        char path[32], target[64] = "";
        snprintf(path, sizeof path, "/proc/self/fd/%d", descriptor);
        if (readlink(path, target, sizeof target - 1) > 0 && strstr(target, "userfaultfd"))
            close(descriptor);
    }
    apart(store_plainly, region, box);
    end_and_overwrite(region);
    check_planted(region, (void *)&box->list, LENGTH);
}

static void free_and_reuse(pol_region *region, void *box)
{
    for (Node *node = ((Box *)box)->list, *next; node; node = next) {
        next = node->next;
        pol_free(region, node);
    }
    pol_free(region, present(pol_alloc(region, 40 * KIB)));
    store_with_barrier(region, box);
}

TEST(items_may_be_freed_by_hand_in_the_middle_of_a_cycle, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        struct scene scene;
        set_up(&scene, POL_GC_FIXED, POL_TYPE_OF(TrackedBox));
        take_to(scene.region, moment);
        apart(free_and_reuse, scene.region, scene.box);
        check_and_release(&scene);
    }
}

TEST(allocation_at_the_limit_completes_the_cycle_and_goes_on, HEAVY, .workers = 2)
{
    AT_EACH(moment)
    {
        POL_SCOPED pol_region *region = present(pol_region_new(
            &(pol_region_options){.gc = POL_GC_MOVING, .limit = 4 * MIB, .heap_ratio = 100}));
        Node *kept = NULL, *dropped = NULL;
        plant_list(region, (void *)&kept, 10000);
        plant_list(region, (void *)&dropped, BALLAST_NODES);
        take_to(region, moment);
        dropped = NULL;
        present(pol_alloc_bytes(region, 3 * MIB));
        check_planted(region, (void *)&kept, 10000);
        assert_null(dropped);
    }
}

TEST(cycle_that_runs_out_of_memory_loses_nothing, HEAVY, .workers = 2)
{
    struct scene scene;
    set_up(&scene, POL_GC_MOVING, POL_TYPE_OF(TrackedBox));
    for (int successes = 0; successes < 4; successes++) {
        cycle_start(scene.region);
        pol__fault_arm(FAULT_META, successes, FAULT_ALWAYS);
        cycle_end_marking(scene.region);
        assert_true(pol__faults_injected(FAULT_META) > 0 || successes > 0);
        pol__fault_arm(FAULT_META, 0, 0);
        end_and_overwrite(scene.region);
    }
    check_and_release(&scene);
}

typedef struct Big {
    char *text;
    char padding[4088];
} Big;
POL_TYPE(Big, text);

struct full_page {
    Big *kept;
    pol_weak *text;
    atomic_int phase;
};

static const struct pol_impl_buffer *buffer_of_bigs(void)
{
    const struct pol_impl_buffers *buffers = (void *)pol_impl_locals();
    return &buffers->typed[POL_TYPE_OF(Big)->buffer % POL_IMPL_TYPED_BUFFERS];
}

static NOINLINE void reserve_the_rest_of_a_page(pol_region *region, struct full_page *state)
{
    for (Big **all = present(pol_alloc(region, 200 * sizeof(void *))), **big = all;; big++) {
        assert_in_range(big - all, 0, 199);
        state->kept = *big = present(POL_NEW(region, Big));
        uintptr_t end = (uintptr_t)page_items_end(page_find((uintptr_t)*big));
        if (buffer_of_bigs()->limit == end && end - buffer_of_bigs()->cursor >= 2 * sizeof(Big))
            break;
    }
    state->kept->text = present(pol_strdup(region, "precious"));
    state->text = present(pol_weak_new(pol_global(), state->kept->text));
    POL_KEEP_ALIVE(state);
}

static void spin_with_a_buffer(pol_region *region, struct full_page *state)
{
    reserve_the_rest_of_a_page(region, state);
    wipe_stack();
    for (state->phase = 1; state->phase == 1;)
        continue;
    while (state->phase == 2)
        pol_sleep(POL_MSEC);
}
POL_ROUTINE(spin_with_a_buffer, pol_region *, struct full_page *);

/* The page is on offer, but all its free slots went back to the buffer of a signalled holder. */
TEST(page_that_allocation_passes_over_while_condemning_is_condemned, .debug = "",
     .skip = UNDER_TOOL, .workers = 2)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    struct full_page *state = present(pol_alloc(region, sizeof *state));
    assert_ok(POL_GO(spin_with_a_buffer, region, state));
    AWAIT(state->phase == 1);
    assert_ok(pol_region_collect_minor(region));
    state->phase = 2;
    present(pol_alloc_bytes(region, 500));
    present(pol_alloc_bytes(region, 900));
    cycle_start(region);
    present(POL_NEW(region, Big));
    cycle_end(region);
    assert_non_null(pol_weak_get(state->text));
    state->phase = 3;
}
