/* Holders that stay parked through collections. */
#include "platform/lock.h"
#include "runtime/hooks.h"
#include "tests/memory/steering.h"

#define CROWD 64
#define LENGTH 20
#define PLAIN .debug = ""

typedef Node OnceNode;
POL_TYPE_ONCE(OnceNode, next, other);

struct crowd {
    pol_region *region;
    pol_chan *gate;
    pol_group *group;
};

/* Enough holders for the parked ones to become dormant. */
static struct crowd gather(long count)
{
    struct crowd crowd = {new_region(POL_GC_MOVING), new_chan(0, 0), new_group()};
    for (long i = 0; i < count; i++)
        assert_ok(POL_GO_IN(crowd.group, hold_until_closed, crowd.region, crowd.gate));
    test_await_parked(count);
    return crowd;
}

static void settle(const struct crowd *crowd, long others)
{
    test_await_parked(CROWD + others);
    assert_ok(pol_region_collect_minor(crowd->region));
    assert_ok(pol_region_collect_minor(crowd->region));
}

static void collect_and_overwrite(pol_region *region, int way)
{
    if (way == 0) {
        assert_ok(pol_region_collect_minor(region));
    } else if (way == 1) {
        assert_ok(pol_region_collect(region));
    } else {
        cycle_begin(region);
        cycle_end(region);
    }
    churn(region, 640 * KIB);
}

#define IN_EACH(way) for (int way = 0; way < 3; way++)

static void dismiss(struct crowd *crowd)
{
    assert_ok(pol_close(crowd->gate));
    assert_ok(pol_group_wait(crowd->group));
    pol_region_release(crowd->region);
}

static void keep_own_list(pol_region *region, pol_chan *gate)
{
    Node *list = new_list(region, LENGTH);
    pol_recv(gate, NULL);
    check_list(list, LENGTH);
}
POL_ROUTINE(keep_own_list, pol_region *, pol_chan *);

TEST(dormant_holder_keeps_its_items_through_every_kind_of_collection, PLAIN)
{
    struct crowd crowd = gather(CROWD);
    assert_ok(POL_GO_IN(crowd.group, keep_own_list, crowd.region, crowd.gate));
    settle(&crowd, 1);
    IN_EACH(way)
    collect_and_overwrite(crowd.region, way);
    dismiss(&crowd);
}

static void await_result(pol_region *region, pol_chan *gate, void *_Atomic *address)
{
    Node *result = NULL;
    *address = (void *)&result;
    pol_recv(gate, NULL);
    check_planted(region, (void *)&result, LENGTH);
}
POL_ROUTINE(await_result, pol_region *, pol_chan *, void *_Atomic *);

TEST(result_that_is_stored_on_a_dormant_stack_is_found, PLAIN)
{
    IN_EACH(way)
    {
        struct crowd crowd = gather(CROWD);
        void *_Atomic address = NULL;
        assert_ok(POL_GO_IN(crowd.group, await_result, crowd.region, crowd.gate, &address));
        settle(&crowd, 1);
        if (way == 2)
            cycle_begin(crowd.region);
        plant_list(crowd.region, address, LENGTH);
        if (way == 0)
            (void)pol_region_collect_until(crowd.region, pol_now() + 20 * POL_USEC);
        collect_and_overwrite(crowd.region, way);
        dismiss(&crowd);
    }
}

static void receive_later(pol_region *region, pol_chan *gate, pol_chan *_Atomic *published,
                          pol_chan *go)
{
    pol_chan *box = new_chan(sizeof(Node *), 1);
    assert_ok(pol_send(go, &(pol_ticket *){pol_region_ticket(pol_local())}));
    *published = box;
    pol_recv(gate, NULL);
    Node *list;
    assert_ok(pol_recv(box, &list));
    check_list(list, LENGTH);
    POL_KEEP_ALIVE(region);
}
POL_ROUTINE(receive_later, pol_region *, pol_chan *, pol_chan *_Atomic *, pol_chan *);

struct delivery {
    pol_chan *_Atomic box;
    pol_ticket *ticket;
};

static void deliver(pol_region *region, void *argument)
{
    struct delivery *delivery = argument;
    pol_ticket_redeem(delivery->ticket);
    assert_ok(pol_send(delivery->box, &(Node *){new_list(region, LENGTH)}));
}

TEST(message_that_only_a_dormant_holder_can_receive_is_kept, PLAIN)
{
    IN_EACH(way)
    {
        struct crowd crowd = gather(CROWD);
        struct delivery delivery = {.ticket = NULL};
        pol_chan *tickets = new_chan(sizeof(pol_ticket *), 1);
        assert_ok(POL_GO_IN(crowd.group, receive_later, crowd.region, crowd.gate, &delivery.box,
                            tickets));
        assert_ok(pol_recv(tickets, &delivery.ticket));
        settle(&crowd, 1);
        apart(deliver, crowd.region, &delivery);
        collect_and_overwrite(crowd.region, way);
        dismiss(&crowd);
    }
}

static void build_slowly(pol_region *region, pol_chan *go, Node **published)
{
    Node *volatile once = *published = present(POL_NEW(region, OnceNode));
    pol_recv(go, NULL);
    once->next = new_list(region, LENGTH);
}
POL_ROUTINE(build_slowly, pol_region *, pol_chan *, Node **);

TEST(holder_may_go_on_building_an_item_after_it_was_dormant, PLAIN)
{
    IN_EACH(way)
    {
        struct crowd crowd = gather(CROWD);
        Node **published = present(pol_alloc(crowd.region, sizeof(Node *)));
        pol_chan *go = new_chan(0, 0);
        pol_group *builder = new_group();
        assert_ok(POL_GO_IN(builder, build_slowly, crowd.region, go, published));
        settle(&crowd, 1);
        collect_and_overwrite(crowd.region, way);
        assert_ok(pol_region_collect_minor(crowd.region));
        assert_ok(pol_close(go));
        assert_ok(pol_group_wait(builder));
        collect_and_overwrite(crowd.region, 0);
        check_list((*published)->next, LENGTH);
        dismiss(&crowd);
    }
}

static void keep_list_of_other(pol_region *region, pol_region *other, pol_chan *gate)
{
    POL_KEEP_ALIVE(region);
    keep_own_list(other, gate);
}
POL_ROUTINE(keep_list_of_other, pol_region *, pol_region *, pol_chan *);

TEST(young_items_of_a_dormant_holder_survive_a_merge_either_way, PLAIN)
{
    FOR_COLLECTED_KINDS (gc) {
        struct crowd crowd = gather(CROWD);
        POL_SCOPED pol_region *other = new_region(gc);
        assert_ok(POL_GO_IN(crowd.group, keep_list_of_other, crowd.region, other, crowd.gate));
        settle(&crowd, 1);
        assert_ok(pol_region_merge(crowd.region, other));
        IN_EACH(way)
        collect_and_overwrite(crowd.region, way);
        dismiss(&crowd);
    }
}

static void nap_and_rebuild(pol_region *region, atomic_bool *done, long number)
{
    while (!*done) {
        Node *list = new_list(region, 5);
        assert_ok(pol_sleep(number % 7 * 30 * POL_USEC + POL_USEC));
        check_list(list, 5);
    }
}
POL_ROUTINE(nap_and_rebuild, pol_region *, atomic_bool *, long);

TEST(holders_that_wake_during_a_pause_wait_for_its_end, PLAIN)
{
    struct crowd crowd = gather(CROWD);
    atomic_bool done = false;
    for (long i = 0; i < CROWD; i++)
        assert_ok(POL_GO_IN(crowd.group, nap_and_rebuild, crowd.region, &done, i));
    for (long i = 0; i < test_scale(1000); i++) {
        assert_ok(i % 4 ? pol_region_collect_minor(crowd.region)
                        : pol_region_collect(crowd.region));
        assert_ok(pol_sleep(20 * POL_USEC));
    }
    done = true;
    dismiss(&crowd);
}

static void give_away(pol_region *region, pol_chan *channel)
{
    assert_ok(pol_give(channel, &(Node *){new_list(region, LENGTH)}, region));
}
POL_ROUTINE(give_away, pol_region *, pol_chan *);

TEST(parked_giver_may_lose_its_hold, PLAIN)
{
    struct crowd crowd = gather(CROWD);
    pol_chan *channel = new_chan(sizeof(Node *), 0);
    assert_ok(POL_GO_IN(crowd.group, give_away, crowd.region, channel));
    settle(&crowd, 1);
    Node *list;
    assert_ok(pol_recv(channel, &list));
    IN_EACH(way)
    collect_and_overwrite(crowd.region, way);
    check_list(list, LENGTH);
    pol_region_release(crowd.region);
    dismiss(&crowd);
}

TEST(run_may_end_while_holders_are_dormant, PLAIN)
{
    static atomic_int reclaimed;
    struct crowd crowd = gather(CROWD);
    count_reclaim(crowd.region, &reclaimed);
    settle(&crowd, 0);
    assert_int_equal(pol_region_stats(crowd.region).holders, CROWD + 1);
}

TEST(minor_collection_neither_stops_nor_scans_dormant_holders, PLAIN, .skip = UNDER_TOOL)
{
    struct crowd crowd = gather(2000);
    uint64_t before = pol__region_totals().work;
    assert_ok(pol_region_collect_minor(crowd.region));
    uint64_t first = pol__region_totals().work - before, fences = pol__heavy_fence_count();
    for (int i = 0; i < 100; i++)
        assert_ok(pol_region_collect_minor(crowd.region));
    assert_in_range(pol__heavy_fence_count() - fences, 0, 50);
    assert_in_range((pol__region_totals().work - before - first) / 100, 0, first * 3 / 4);
    dismiss(&crowd);
}
