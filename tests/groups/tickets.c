/* Holds that belong to nobody. */
#include "tests/groups/support.h"

static atomic_int reclaimed;

static pol_region *counted_region(pol_gc gc)
{
    pol_region *region = new_region(gc);
    count_reclaim(region, &reclaimed);
    return region;
}

static void allocate_and_keep(void *ticket)
{
    pol_region *region = pol_ticket_redeem(ticket);
    assert_int_equal(pol_region_stats(region).holders, 1);
    check_list(new_list(region, 10), 10);
}

TEST(ticket_carries_a_region_to_an_attached_thread)
{
    FOR_ALL_KINDS (gc) {
        reclaimed = 0;
        pol_region *region = counted_region(gc);
        pol_ticket *ticket = present(pol_region_ticket(region));
        pol_region_release(region);
        assert_int_equal(reclaimed, 0);
        on_attached_thread(allocate_and_keep, ticket);
        assert_int_equal(reclaimed, 1);
    }
}

TEST(each_ticket_is_one_hold)
{
    pol_region *region = counted_region(POL_GC_OFF);
    pol_ticket *tickets[100];
    for (size_t i = 0; i < COUNT_OF(tickets); i++)
        tickets[i] = present(pol_region_ticket(region));
    assert_ptr_equal(pol_ticket_redeem(tickets[0]), region);
    pol_region_release(region);
    pol_region_release(region);
    for (size_t i = 1; i < COUNT_OF(tickets); i++) {
        assert_int_equal(reclaimed, 0);
        pol_ticket_drop(tickets[i]);
    }
    assert_int_equal(reclaimed, 1);
    pol_ticket_drop(NULL);
    assert_null(pol_ticket_redeem(NULL));
    assert_ptr_equal(pol_ticket_redeem(pol_region_ticket(pol_global())), pol_global());
}

static void ticket_for_list(pol_region *region, void *ticket)
{
    *(pol_ticket **)ticket = present(pol_item_ticket(new_list(region, 50)));
}

static void redeem_list(pol_region *region, void *ticket)
{
    Node *list = pol_ticket_redeem_item(ticket);
    shake(region);
    check_list(list, 50);
}

TEST(item_of_a_ticket_is_a_root_until_it_is_redeemed)
{
    pol_region *regions[] = {new_region(POL_GC_MOVING), new_region(POL_GC_FIXED), pol_global()};
    for (size_t i = 0; i < COUNT_OF(regions); i++) {
        pol_ticket *ticket;
        apart(ticket_for_list, regions[i], &ticket);
        shake(regions[i]);
        assert_true(live_bytes(regions[i]) >= 50 * sizeof(Node));
        apart(redeem_list, regions[i], ticket);
        if (regions[i] != pol_global())
            assert_true(live_bytes(regions[i]) < 50 * sizeof(Node));
    }
}

TEST(ticket_follows_its_region_through_a_merge)
{
    for (int absorbs = 0; absorbs < 2; absorbs++) {
        pol_region *big = new_region(POL_GC_MOVING), *small = counted_region(POL_GC_MOVING);
        pol_ticket *ticket;
        reclaimed = 0;
        new_list(big, 1000);
        apart(ticket_for_list, small, &ticket);
        pol_ticket *bare = pol_region_ticket(small);
        assert_ok(absorbs ? pol_region_absorb(big, small) : pol_region_merge(small, big));
        shake(big);
        if (!absorbs)
            pol_region_release(small);
        pol_region_release(big);
        pol_region *merged = pol_ticket_redeem(bare);
        check_list(pol_ticket_redeem_item(ticket), 50);
        pol_region_release(merged);
        assert_int_equal(reclaimed, 0);
        pol_region_release(merged);
        assert_int_equal(reclaimed, 1);
    }
}

TEST(ticket_can_be_made_through_a_link)
{
    pol_region *from = new_region(POL_GC_OFF), *to = counted_region(POL_GC_OFF);
    assert_ok(pol_region_link(from, to));
    pol_region_release(to);
    pol_ticket *ticket = pol_region_ticket(to);
    pol_region_release(from);
    assert_int_equal(reclaimed, 0);
    pol_ticket_drop(ticket);
    assert_int_equal(reclaimed, 1);
}

static void redeem_each(pol_chan *tickets)
{
    for (pol_ticket *ticket; pol_recv(tickets, &ticket) == POL_OK;) {
        Node *list = pol_ticket_redeem_item(ticket);
        check_list(list, 5);
        pol_region_release(pol_region_of(list));
    }
}
POL_ROUTINE(redeem_each, pol_chan *);

static void redeem_during_collections(void *count)
{
    pol_region *region = counted_region(POL_GC_MOVING);
    pol_group *group = test_group();
    pol_chan *tickets = test_chan(sizeof(pol_ticket *), 4);
    reclaimed = 0;
    for (int i = 0; i < 3; i++)
        assert_ok(POL_GO_IN(group, redeem_each, tickets));
    for (long i = count ? *(long *)count : 6; i > 0; i--) {
        pol_region *piece = new_region(POL_GC_MOVING);
        assert_ok(pol_send(tickets, &(pol_ticket *){pol_item_ticket(new_list(piece, 5))}));
        assert_ok(pol_region_merge(region, piece));
        pol_region_release(piece);
        assert_ok(pol_region_collect(region));
    }
    pol_close(tickets);
    pol_region_release(region);
    pol_group_wait(group);
    assert_int_equal(reclaimed, 1);
}

TEST(redeeming_races_safely_with_collections_and_merges)
{
    redeem_during_collections(&(long){test_scale(500)});
}

TEST(redeeming_holds_under_any_seed, .outside = true, .workers = 1)
{
    explore(redeem_during_collections);
}

static void drop_ticket(void *ticket)
{
    pol_ticket_drop(ticket);
}

static void leave_tickets(void *out)
{
    pol_region *forgotten = counted_region(POL_GC_MOVING), *dropped = counted_region(POL_GC_OFF);
    *(pol_ticket **)out = pol_item_ticket(new_node(forgotten, 1));
    assert_non_null(pol_item_ticket(new_node(pol_global(), 1)));
    assert_ok(pol_region_defer(pol_global(), drop_ticket, pol_region_ticket(dropped)));
}

TEST(end_of_run_reclaims_the_regions_of_unredeemed_tickets, .outside = true)
{
    pol_ticket *ticket;
    assert_ok(pol_run(NULL, leave_tickets, &ticket));
    assert_int_equal(reclaimed, 2);
    assert_int_equal(pol_stats().regions, 0);
}

static void redeem_ticket(void *ticket)
{
    pol_ticket_redeem(ticket);
}

TEST(redeeming_a_ticket_of_an_earlier_run_aborts, .outside = true,
     .aborts = "a ticket of an earlier run")
{
    pol_ticket *ticket;
    assert_ok(pol_run(NULL, leave_tickets, &ticket));
    pol_run(NULL, redeem_ticket, ticket);
}

TEST(second_redeem_aborts_and_takes_no_newer_ticket,
     .aborts = "pol_ticket_redeem.*redeemed or dropped already")
{
    pol_ticket *ticket = pol_region_ticket(pol_local());
    pol_ticket_redeem(ticket);
    assert_non_null(pol_region_ticket(pol_local()));
    pol_ticket_redeem(ticket);
}

TEST(redeeming_what_is_no_ticket_aborts, .aborts = "which is not a ticket")
{
    pol_ticket_redeem((pol_ticket *)pol_local());
}

TEST(ticket_without_an_item_says_so, .aborts = "carries no item")
{
    pol_ticket_redeem_item(pol_region_ticket(pol_local()));
}

TEST(ticket_without_memory_leaves_no_hold)
{
    pol_region *region = counted_region(POL_GC_OFF);
    for (int successes = 0; successes < 2; successes++) {
        pol__fault_arm(FAULT_META, successes, FAULT_ALWAYS);
        pol_ticket *ticket = pol_region_ticket(region);
        pol__fault_arm(FAULT_META, 0, 0);
        assert_null(ticket);
    }
    pol_region_release(region);
    assert_int_equal(reclaimed, 1);
}
