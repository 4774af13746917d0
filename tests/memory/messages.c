/* Messages whose variable is a field of an item, which a collection would otherwise update. */
#include "tests/memory/support.h"

static void receive_into(Node *root, pol_chan *chan)
{
    assert_ok(pol_recv(chan, &root->other));
}
POL_ROUTINE(receive_into, Node *, pol_chan *);

static hidden noted;

static void note_the_field(pol_region *region, void *root)
{
    (void)region;
    noted = hide(((Node *)root)->other);
}

static void receive_on_the_stack(pol_chan *chan)
{
    assert_ok(pol_recv(chan, &(void *){NULL}));
}
POL_ROUTINE(receive_on_the_stack, pol_chan *);

/* A bystander may store into the field at any moment, and an update could undo that. Receivers that
 * collections have learnt to pass over stand before and behind it. */
TEST(collection_does_not_write_where_a_receiver_waits)
{
    enum {
        RECEIVERS = 5
    };
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *root = present(pol_new_array(region, node_type, 1));
    pol_chan *chan = new_chan(sizeof(void *), 0);
    pol_group *group = new_group();
    for (size_t i = 0; i < RECEIVERS; i++) {
        assert_ok(i == RECEIVERS / 2 ? POL_GO_IN(group, receive_into, root, chan)
                                     : POL_GO_IN(group, receive_on_the_stack, chan));
        test_await_parked(i + 1);
        shake(region);
    }
    plant_list(region, &root->other, 3000);
    apart(note_the_field, region, root);
    hidden before = noted;
    shake(region);
    apart(note_the_field, region, root);
    assert_int_equal(noted.bits, before.bits);
    for (size_t i = 0; i < RECEIVERS; i++)
        assert_ok(pol_send(chan, &(void *){NULL}));
    assert_ok(pol_group_wait(group));
    assert_null(root->other);
}

static void give_the_field(Node *root, pol_chan *chan)
{
    assert_ok(pol_give(chan, &root->other, pol_region_of(root)));
}
POL_ROUTINE(give_the_field, Node *, pol_chan *);

static void collect_on_request(Node *root, pol_chan *requests)
{
    assert_status(pol_recv(requests, NULL), POL_ECLOSED);
    root->other = NULL;
    shake(pol_region_of(root));
}
POL_ROUTINE(collect_on_request, Node *, pol_chan *);

/* A cancelled giver that a receiver has passed over is on no list, and will try once more. The
 * second collector does not hold the channel's region, so only the parcel keeps the list. */
TEST(given_field_that_moved_while_the_giver_waited_is_a_root, .workers = 1, .debug = "check")
{
    pol_region *region = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *office = new_region(POL_GC_OFF);
    Node *root = present(pol_new_array(region, node_type, 1));
    pol_chan *chan = present(pol_chan_new(office, sizeof(void *), 1));
    pol_chan *requests = new_chan(0, 0);
    pol_group *giver = new_group();
    pol_group *collector = new_group();
    plant_list(region, &root->other, 3000);
    assert_ok(pol_send(chan, &(void *){NULL}));
    assert_ok(POL_GO_IN(giver, give_the_field, root, chan));
    assert_ok(POL_GO_IN(collector, collect_on_request, root, requests));
    test_await_parked(2);
    pol_group_cancel(giver);
    assert_ok(pol_recv(chan, NULL));
    assert_ok(pol_region_collect(region));
    assert_ok(pol_group_wait(giver));
    pol_region_release(region);
    assert_ok(pol_close(requests));
    assert_ok(pol_group_wait(collector));
    Node *list;
    assert_ok(pol_recv(chan, &list));
    check_list(list, 3000);
}
