/* What a collection keeps, moves and frees. */
#include "tests/memory/support.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#define LIST_BYTES(count) ((count) * sizeof(Node))

TEST(allocation_triggers_collections_that_bound_memory, .workers = 1)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        plant_list(region, &root->next, 1000);
        churn(region, 128 * MIB);
        pol_region_info info = pol_region_stats(region);
        assert_true(info.collections > 0);
        assert_true(info.peak_bytes < 24 * MIB);
        assert_int_equal(info.bytes_moved > 0, gc == POL_GC_MOVING);
        assert_true(0 < info.pause_max && info.pause_max <= info.pause_total);
        check_list(root->next, 1000);
    }
}

static void build_rings(pol_region *region, void *root)
{
    for (int ring = 0; ring <= 100; ring++) {
        Node *first = new_list(region, ring < 100 ? 100 : 5000);
        Node *node = first;
        for (; node->next; node = node->next)
            node->next->other = node;
        node->next = first;
        first->other = node;
        ((Node *)root)->next = first;
    }
}

TEST(live_cycle_keeps_its_shape_and_a_dead_one_goes, .workers = 1, .debug = "check")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        apart(build_rings, region, root);
        assert_in_range(live_bytes(region), LIST_BYTES(5000), LIST_BYTES(7000));
        shake(region);
        Node *node = root->next;
        for (long id = 0; id < 5000; id++, node = node->next) {
            check_node(node, id);
            assert_ptr_equal(node->next->other, node);
        }
        assert_ptr_equal(node, root->next);
    }
}

static void make_neighbours(pol_region *region, void *kept)
{
    Node *before = new_node(region, 1);
    new_node(region, 2);
    Node *pinned = new_node(region, 3);
    Node *after = new_node(region, 4);
    before->next = new_list(region, 10000);
    after->next = new_list(region, 10000);
    pinned->next = new_list(region, 100);
    *(Node **)kept = pinned;
}

TEST(pin_keeps_the_page_but_not_what_the_neighbours_point_to, .workers = 1, .debug = "check")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *pinned;
    apart(make_neighbours, region, (void *)&pinned);
    assert_true(live_bytes(region) < LIST_BYTES(2000));
    shake(region);
    check_node(pinned, 3);
    check_list(pinned->next, 100);
}

static void point_from_dead_items(pol_region *region, void *addresses)
{
    for (int i = 0; i < 64; i++) {
        Node *node = new_node(region, i);
        node->next = new_list(region, 50);
        node->other = pol_alloc(region, i % 8 ? 100 : 50 * KIB);
        ((hidden *)addresses)[i] = hide(node);
    }
}

TEST(stale_word_revives_nothing_dangerous, .workers = 1)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        hidden addresses[64];
        apart(point_from_dead_items, region, addresses);
        Node *keeper = new_list(region, 50); /* so that some dead items lie on a page that stays */
        assert_ok(pol_region_collect(region));
        Node *list = new_list(region, 500);
        void *volatile stale[COUNT_OF(addresses)];
        for (size_t i = 0; i < COUNT_OF(addresses); i++)
            stale[i] = (char *)reveal(addresses[i]) + i % 3 * 12;
        shake(region);
        check_list(list, 500);
        check_list(keeper, 50);
        assert_non_null(stale[0]);
    }
}

typedef struct Mixed {
    void *any[6];
    struct {
        Node *nested;
    } inner;
    const char *outside;
} Mixed;
POL_TYPE(Mixed, any, inner.nested, outside);
POL_TYPE(char);
POL_TYPE(short);

static void point_at_everything(pol_region *region, void *root)
{
    Mixed *mixed = present(POL_NEW(region, Mixed));
    ((Node *)root)->other = mixed;
    mixed->any[0] = &new_list(region, 10)->seal;
    Node *array = present(pol_new_array(region, node_type, 50));
    array[0].next = new_list(region, 11);
    mixed->any[1] = &array[49].id;
    array = present(pol_new_array(region, node_type, 64));
    array[0].next = new_list(region, 12);
    mixed->any[2] = array + 64;
    void **untyped = present(pol_alloc(region, 64));
    untyped[0] = &new_list(region, 13)->id;
    mixed->any[3] = (void *)&untyped[7];
    mixed->any[4] = pol_strdup(region, "pointer-free") + 8;
    mixed->any[5] = present(POL_NEW(region, char));
    *(char *)mixed->any[5] = 'c';
    mixed->inner.nested = new_list(region, 14);
    mixed->outside = "static";
}

TEST(field_may_point_inside_past_or_outside_items_of_any_type, .workers = 1)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        apart(point_at_everything, region, root);
        shake(region);
        Mixed *mixed = root->other;
        check_list(CONTAINER_OF(mixed->any[0], Node, seal), 10);
        check_list(CONTAINER_OF(mixed->any[1], Node, id)[-49].next, 11);
        check_list(((Node *)mixed->any[2])[-64].next, 12);
        check_list(CONTAINER_OF(((void **)mixed->any[3])[-7], Node, id), 13);
        assert_string_equal((char *)mixed->any[4] - 8, "pointer-free");
        assert_int_equal(*(char *)mixed->any[5], 'c');
        check_list(mixed->inner.nested, 14);
        assert_string_equal(mixed->outside, "static");
    }
}

typedef struct Odd {
    char bytes[3];
} Odd;
POL_TYPE(Odd);

typedef struct Line {
    _Alignas(64) char bytes[70];
} Line;
POL_TYPE(Line);

typedef struct Paged {
    _Alignas(4096) char bytes[10];
} Paged;
POL_TYPE(Paged);

typedef struct Big {
    char bytes[40000];
} Big;
POL_TYPE(Big);

static const pol_type *const shapes[] = {POL_TYPE_OF(char), POL_TYPE_OF(short), POL_TYPE_OF(Odd),
                                         POL_TYPE_OF(Line), POL_TYPE_OF(Paged), POL_TYPE_OF(Big)};

static const pol_type *shape_of(const Node *node, size_t *count)
{
    *count = (size_t)node->id / COUNT_OF(shapes) % 4;
    return shapes[(size_t)node->id % COUNT_OF(shapes)];
}

static void attach_shapes(pol_region *region, void *list)
{
    for (Node *node = list; node; node = node->next) {
        size_t count;
        const pol_type *type = shape_of(node, &count);
        node->other = present(count ? pol_new_array(region, type, count) : pol_new(region, type));
        memset(node->other, (int)node->id, type->size * (count ? count : 1));
    }
}

TEST(alignment_and_tiny_items_survive_moves, .workers = 1)
{
    FOR_ALL_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *list = new_list(region, 120);
        apart(attach_shapes, region, list);
        shake(region);
        for (Node *node = list; node; node = node->next) {
            size_t count;
            const pol_type *type = shape_of(node, &count);
            const char *bytes = node->other;
            assert_int_equal((uintptr_t)bytes % type->align, 0);
            assert_int_equal(bytes[0], node->id);
            assert_int_equal(bytes[type->size * (count ? count : 1) - 1], node->id);
        }
    }
}

static void make_unmovables(pol_region *region, void *list)
{
    Node *array = present(pol_new_array(region, node_type, 10000));
    array[9999].next = new_list(region, 100);
    void *items[] = {array, pol_alloc(region, 24), pol_alloc_bytes(region, 24),
                     pol_chan_new(region, 1, 1), pol_group_new(region)};
    Node *node = list;
    for (size_t i = 0; i < COUNT_OF(items); i++, node = node->next) {
        node->other = present(items[i]);
        node->seal = (long)hide(items[i]).bits;
    }
}

TEST(large_items_untyped_items_and_channels_never_move, .workers = 1)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *list = new_list(region, 5);
    apart(make_unmovables, region, list);
    shake(region);
    for (Node *node = list; node; node = node->next)
        assert_int_equal(hide(node->other).bits, node->seal);
    check_list(((Node *)list->other)[9999].next, 100);
}

TEST(pointer_free_memory_keeps_nothing_alive, .workers = 1, .debug = "")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        void **bytes = present(pol_alloc_bytes(region, sizeof *bytes));
        plant_list(region, (void *)bytes, 10000);
        assert_true(live_bytes(region) < LIST_BYTES(1000));
        assert_non_null(*bytes);
    }
}

static void chain_untyped(pol_region *region, void *root)
{
    for (int i = 0; i < 3000; i++) {
        void **link = present(pol_alloc(region, 16 + (size_t)i % 5 * 40));
        link[1] = ((Node *)root)->other;
        ((Node *)root)->other = (void *)link;
    }
}

TEST(dead_untyped_items_keep_nothing_alive, .workers = 1, .debug = "check")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node *root = new_node(region, 0);
        apart(chain_untyped, region, root);
        assert_true(live_bytes(region) > 3000 * 96);
        root->other = NULL;
        assert_true(live_bytes(region) < 64 * KIB);
    }
}

static void keep_every_tenth(pol_region *region, void *root)
{
    for (int i = 0; i < 20000; i++) {
        void **item = present(pol_alloc(region, 48));
        if (i % 10 == 0) {
            *item = ((Node *)root)->other;
            ((Node *)root)->other = (void *)item;
        }
    }
}

TEST(gaps_between_fixed_items_are_used_again, .workers = 1, .debug = "")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    Node *root = new_node(region, 0);
    for (int round = 0; round < 8; round++) {
        apart(keep_every_tenth, region, root);
        assert_ok(pol_region_collect(region));
    }
    assert_true(pol_region_stats(region).bytes < 3 * 20000 * 64);
}

TEST(list_of_ten_million_items_needs_no_deep_stack, .workers = 1, .stack_size = 64 * KIB,
     .debug = "", .timeout = 90)
{
    FOR_COLLECTED_KINDS (gc) {
        long count =
            test_scale(gc == POL_GC_MOVING ? 10000000 : 1000000) / (test_under(UNDER_TOOL) ? 5 : 1);
        POL_SCOPED pol_region *region =
            present(pol_region_new(&(pol_region_options){.gc = gc, .heap_ratio = 50}));
        Node *list = new_list(region, count);
        assert_true(live_bytes(region) >= LIST_BYTES((size_t)count));
        check_list(list, count);
    }
}

/* Whichever field is followed first, the other piles up on a mark stack. */
static void build_comb(pol_region *region, void *root)
{
    Node *spine = NULL;
    for (long id = 0; id < test_scale(400000); id++) {
        Node *tooth = new_node(region, -id);
        tooth->next = new_node(region, id);
        Node *joint = new_node(region, id);
        joint->next = id % 2 ? spine : tooth;
        joint->other = id % 2 ? tooth : spine;
        spine = joint;
    }
    ((Node *)root)->next = spine;
}

TEST(mark_stack_survives_overflow, .workers = 1, .debug = "")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_FIXED);
    Node *root = new_node(region, 0);
    apart(build_comb, region, root);
    long count = test_scale(400000);
    assert_true(live_bytes(region) >= LIST_BYTES(3 * (size_t)count));
    churn(region, 4 * MIB);
    Node *joint = root->next;
    for (long id = count; id-- > 0; joint = id % 2 ? joint->next : joint->other)
        check_node(((Node *)(id % 2 ? joint->other : joint->next))->next, id);
}

TEST(registered_root_keeps_items_until_it_is_removed, .workers = 1, .debug = "check")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        Node **outside = present(calloc(4, sizeof *outside));
        assert_ok(pol_region_add_root(region, (void *)outside, 4 * sizeof *outside));
        plant_list(region, (void *)&outside[3], 10000);
        shake(region);
        check_planted(region, (void *)&outside[3], 10000);
        assert_ok(pol_region_remove_root(region, (void *)outside));
        assert_status(pol_region_remove_root(region, (void *)outside), POL_EINVAL);
        assert_true(live_bytes(region) < LIST_BYTES(1000));
        free((void *)outside);
    }
}

static Node *in_bss;
static Node *in_data = (Node *)&in_bss;

TEST(static_data_keeps_items_of_the_global_region)
{
    assert_int_equal(pol_region_stats(pol_global()).gc, POL_GC_FIXED);
    plant_list(pol_global(), (void *)&in_bss, 700);
    plant_list(pol_global(), (void *)&in_data, 800);
    pol_region_release(pol_global());
    shake(pol_global());
    check_list(in_bss, 700);
    check_list(in_data, 800);
}

static void keep_a_global_list(pol_chan *step)
{
    Node *list = new_list(pol_global(), 500);
    assert_ok(pol_send(step, &(int){0}));
    assert_ok(pol_send(step, &(int){0}));
    check_list(list, 500);
}
POL_ROUTINE(keep_a_global_list, pol_chan *);

TEST(every_goroutine_holds_the_global_region)
{
    pol_group *group = new_group();
    pol_chan *step = new_chan(sizeof(int), 0);
    assert_ok(POL_GO_IN(group, keep_a_global_list, step));
    assert_ok(pol_recv(step, NULL));
    shake(pol_global());
    assert_ok(pol_recv(step, NULL));
    assert_ok(pol_group_wait(group));
}

static void send_list(pol_region *region, void *chan)
{
    Node *list = new_list(region, 600);
    assert_ok(pol_send((pol_chan *)chan, &list));
}

static void give_list(pol_region *region, void *chan)
{
    Node *list = new_list(region, 600);
    assert_ok(pol_give((pol_chan *)chan, &list, region));
}

static void check_message_is_a_root(pol_region *region, pol_region *home,
                                    void (*send)(pol_region *, void *))
{
    pol_chan *chan = present(pol_chan_new(home, sizeof(Node *), 2));
    apart(send, region, chan);
    shake(region);
    Node *list;
    assert_ok(pol_recv(chan, &list));
    check_list(list, 600);
}

TEST(waiting_message_is_a_root_wherever_its_channel_lives, .workers = 2)
{
    FOR_COLLECTED_KINDS (gc) {
        pol_region *region = new_region(gc);
        check_message_is_a_root(region, region, send_list);
        check_message_is_a_root(region, pol_global(), send_list);
        FOR_ALL_KINDS (home_gc) {
            pol_region *home = new_region(home_gc);
            check_message_is_a_root(region, home, send_list);
            pol_region *linked = new_region(POL_GC_OFF);
            assert_ok(pol_region_link(linked, home));
            pol_region_release(home);
            check_message_is_a_root(region, home, send_list);
        }
    }
}

static void shake_region(pol_region *region, void *unused)
{
    (void)unused;
    shake(region);
}

static void collect_while_the_message_travels(pol_region *region, void *hand_over)
{
    pol_region *home = new_region(POL_GC_OFF);
    pol_chan *chan = present(pol_chan_new(home, sizeof(Node *), 1));
    apart(give_list, region, chan);
    assert_ok(pol_give(hand_over, &chan, home));
    apart(shake_region, region, NULL);
}

TEST(given_message_is_a_root_though_no_holder_holds_its_channel, .workers = 2)
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        pol_chan *chan = new_chan(sizeof(pol_chan *), 1);
        apart(collect_while_the_message_travels, region, chan);
        assert_ok(pol_recv(chan, &chan));
        Node *list;
        assert_ok(pol_recv(chan, &list));
        check_list(list, 600);
    }
}

TEST(received_message_is_no_root_any_more, .workers = 1, .debug = "check")
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_chan *chan = present(pol_chan_new(region, sizeof(Node *), 4));
    apart(send_list, region, chan);
    size_t before = live_bytes(region);
    assert_ok(pol_recv(chan, NULL));
    assert_true(live_bytes(region) + LIST_BYTES(300) < before);
    assert_int_equal(pol_chan_len(chan), 0);
}

static atomic_int reclaimed;

static void abandon_channels_and_groups(pol_region *region, void *unused)
{
    (void)unused;
    for (int i = 0; i < 200; i++) {
        pol_chan *chan = present(pol_chan_new(region, sizeof(int), 100));
        pol_region *given = new_region((pol_gc)(i % 3));
        count_reclaim(given, &reclaimed);
        assert_ok(pol_give(chan, &i, given));
        pol_group_cancel_at(present(pol_group_new_in(region, NULL)), pol_now() + 5 * POL_MSEC);
        present(pol_ticker_new(region, POL_MSEC));
    }
}

TEST(dead_channels_and_groups_are_collected_with_the_holds_they_carry)
{
    FOR_COLLECTED_KINDS (gc) {
        reclaimed = 0;
        pol_region *region = new_region(gc);
        apart(abandon_channels_and_groups, region, NULL);
        assert_true(live_bytes(region) < 16 * KIB);
        AWAIT(reclaimed >= 195);
        churn(region, MIB);
        assert_ok(pol_sleep(6 * POL_MSEC));
        pol_region_release(region);
        AWAIT(reclaimed == 200);
    }
}

static void start_in_a_forgotten_group(pol_region *region, void *stop)
{
    pol_group *group = present(pol_group_new_in(region, NULL));
    assert_ok(POL_GO_IN(group, hold_until_closed, region, stop));
}

TEST(group_with_members_is_not_collected)
{
    pol_region *region = new_region(POL_GC_MOVING);
    count_reclaim(region, &reclaimed);
    pol_chan *stop = new_chan(0, 0);
    apart(start_in_a_forgotten_group, region, stop);
    shake(region);
    pol_chan *successors[50];
    for (size_t i = 0; i < COUNT_OF(successors); i++)
        successors[i] = present(pol_chan_new(region, 1, i));
    assert_ok(pol_close(stop));
    AWAIT(pol_region_stats(region).holders == 1);
    for (size_t i = 0; i < COUNT_OF(successors); i++)
        assert_int_equal(pol_chan_cap(successors[i]), i);
    pol_region_release(region);
    AWAIT(reclaimed == 1);
}

static long mapping_count(void)
{
    FILE *maps = present(fopen("/proc/self/maps", "r"));
    long lines = 0;
    for (int c; (c = getc(maps)) != EOF;)
        lines += c == '\n';
    assert_int_equal(fclose(maps), 0);
    return lines;
}

static void touch_memory(pol_region *region, void *root)
{
    for (int i = 0; i < 256; i++) {
        void **item = present(pol_alloc(region, 256 * KIB));
        memset((void *)item, 1, 256 * KIB);
        *item = ((Node *)root)->other;
        ((Node *)root)->other = (void *)item;
    }
}

TEST(free_pages_return_to_the_system, .workers = 2, .debug = "", .skip = UNDER_TOOL)
{
    long before = test_process_status("VmRSS");
    pol_region *plain = new_region(POL_GC_OFF);
    POL_SCOPED pol_region *collected = new_region(POL_GC_MOVING);
    Node *root = new_node(collected, 0);
    new_list(plain, 2000000);
    apart(touch_memory, collected, root);
    assert_true(test_process_status("VmRSS") > before + 100 * 1024);
    pol_region_release(plain);
    root->other = NULL;
    assert_ok(pol_region_collect(collected));
    int64_t start = pol_now();
    while (test_process_status("VmRSS") > before + 20 * 1024) {
        assert_true(pol_now() - start < 8 * POL_SEC);
        assert_ok(pol_sleep(50 * POL_MSEC));
    }
}

TEST(scattered_regions_take_few_mappings, .workers = 1, .debug = "", .skip = UNDER_TOOL)
{
    static pol_region *regions[6000];
    long before = mapping_count();
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        regions[i] = new_region((pol_gc)(i % 3));
        present(pol_alloc_bytes(regions[i], i % 10 ? 100 : 40 * KIB + i * 100));
    }
    for (size_t i = 0; i < COUNT_OF(regions); i += 2)
        pol_region_release(regions[i]);
    assert_true(mapping_count() < before + 200);
}

/* The pages of an unrelated region are made unreadable, so looking at one would crash. */
TEST(collection_touches_no_unrelated_region, .workers = 1, .debug = "", .skip = UNDER_QEMU)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *target = new_region(POL_GC_MOVING);
    assert_ok(pol_region_link(region, target));
    char *volatile item = present(pol_alloc(target, MIB));
    Node *root = new_node(region, 0);
    root->other = item + MIB / 2;
    char *middle = (char *)round_up((uintptr_t)item, 64 * KIB);
    assert_int_equal(mprotect(middle, MIB - 64 * KIB, PROT_NONE), 0);
    shake(region);
    assert_int_equal(mprotect(middle, MIB - 64 * KIB, PROT_READ | PROT_WRITE), 0);
    assert_ptr_equal(root->other, item + MIB / 2);
}
