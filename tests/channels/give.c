/* Sends that carry a hold: the region is never lost, and never has two owners. */
#include "tests/harness/harness.h"

#include <stdatomic.h>

static atomic_long made, reclaimed, delivered, received;

static void note_reclaimed(void *parcel)
{
    assert_int_equal(*(long *)parcel, 42);
    *(long *)parcel = 0;
    reclaimed++;
}

/* A number in a region of its own. */
static long *new_parcel(void)
{
    pol_region *region = pol_region_new(NULL);
    long *parcel = pol_alloc(region, sizeof *parcel);
    *parcel = 42;
    assert_ok(pol_region_defer(region, note_reclaimed, parcel));
    made++;
    return parcel;
}

/* Fails unless the caller holds the parcel's region. */
static void dispose(long *parcel)
{
    assert_int_equal(*parcel, 42);
    pol_region_release(pol_region_of(parcel));
}

static void give_one(pol_chan *ch, int64_t deadline, bool by_select)
{
    long *parcel = new_parcel();
    pol_case cases[] = {POL_GIVE(ch, &parcel, pol_region_of(parcel)),
                        POL_GIVE(NULL, &parcel, pol_region_of(parcel))};
    bool given = by_select ? pol_select(cases, 2, deadline) == 0 && cases[0].status == POL_OK
                           : pol_give_until(ch, &parcel, pol_region_of(parcel), deadline) == POL_OK;
    if (given)
        delivered++;
    else
        dispose(parcel);
}
POL_ROUTINE(give_one, pol_chan *, int64_t, bool);

static void take_one(pol_chan *ch, int64_t deadline, bool by_select)
{
    long *parcel = NULL;
    if (by_select)
        pol_select((pol_case[]){POL_RECV(ch, &parcel), POL_RECV(ch, &parcel)}, 2, deadline);
    else
        pol_recv_until(ch, &parcel, deadline);
    if (parcel) {
        received++;
        dispose(parcel);
    }
}
POL_ROUTINE(take_one, pol_chan *, int64_t, bool);

TEST(hold_arrives_by_every_path)
{
    pol_group *group = test_group();
    for (long path = 0; path < 16; path++) {
        bool giver_selects = path & 1, taker_selects = path & 2, giver_waits = path & 4;
        pol_chan *ch = test_chan(sizeof(long *), path / 8);
        long before = reclaimed;
        if (giver_waits) {
            for (size_t i = 0; i <= pol_chan_cap(ch); i++)
                assert_ok(POL_GO_IN(group, give_one, ch, POL_FOREVER, giver_selects));
            test_await_parked(1);
            assert_int_equal(reclaimed, before);
            for (size_t i = 0; i <= pol_chan_cap(ch); i++)
                take_one(ch, POL_FOREVER, taker_selects);
        } else {
            assert_ok(POL_GO_IN(group, take_one, ch, POL_FOREVER, taker_selects));
            test_await_parked(1);
            give_one(ch, POL_NOWAIT, giver_selects);
        }
        pol_group_wait(group);
        assert_int_equal(received, made);
        assert_int_equal(reclaimed, made);
    }
}

TEST(failed_give_leaves_the_hold_with_the_sender)
{
    for (int by_select = 0; by_select < 2; by_select++) {
        pol_group *canceled = test_group(), *closed_out = test_group();
        pol_chan *ch = test_chan(sizeof(long *), 0);
        give_one(ch, POL_NOWAIT, by_select);
        give_one(ch, pol_now() + POL_MSEC, by_select);
        assert_ok(POL_GO_IN(canceled, give_one, ch, POL_FOREVER, by_select));
        assert_ok(POL_GO_IN(closed_out, give_one, ch, POL_FOREVER, by_select));
        test_await_parked(2);
        pol_group_cancel(canceled);
        pol_group_wait(canceled);
        pol_close(ch);
        pol_group_wait(closed_out);
        give_one(ch, POL_FOREVER, by_select);
    }
    assert_int_equal(delivered, 0);
    assert_int_equal(reclaimed, 10);
}

TEST(unreceived_gifts_go_with_the_channel)
{
    for (pol_gc gc = POL_GC_OFF; gc <= POL_GC_FIXED; gc++) {
        pol_region *home = pol_region_new(&(pol_region_options){.gc = gc});
        pol_chan *ch = pol_chan_new(home, sizeof(long *), 4);
        for (int i = 0; i < 3; i++) {
            give_one(ch, POL_NOWAIT, false);
            give_one(ch, POL_NOWAIT, true);
            take_one(ch, POL_NOWAIT, false);
        }
        assert_ok(pol_send(ch, &(long *){NULL}));
        pol_close(ch);
        assert_int_equal(made - reclaimed, 3);
        pol_region_release(home);
        assert_int_equal(reclaimed, made);
        assert_non_null(pol_region_new(NULL));
    }
}

TEST(plain_send_does_not_inherit_a_slots_old_gift, .workers = 1)
{
    pol_chan *ch = test_chan(sizeof(long *), 1);
    long *parcel = new_parcel();
    assert_ok(pol_give(ch, &parcel, pol_region_of(parcel)));
    assert_ok(pol_recv(ch, &parcel));
    assert_ok(pol_send(ch, &parcel));
    assert_ok(pol_recv(ch, &parcel));
    dispose(parcel);
    assert_int_equal(reclaimed, 1);
}

TEST(give_carries_one_hold_of_several)
{
    pol_group *group = test_group();
    pol_chan *ch = test_chan(sizeof(long *), 0);
    long *parcel = new_parcel();
    assert_ok(pol_region_hold(pol_region_of(parcel)));
    assert_ok(POL_GO_IN(group, test_receive, ch));
    assert_ok(pol_give(ch, &parcel, pol_region_of(parcel)));
    pol_group_wait(group);
    assert_int_equal(reclaimed, 0);
    dispose(parcel);
    assert_int_equal(reclaimed, 1);
}

TEST(select_that_offers_one_region_twice_gives_it_once)
{
    pol_group *group = test_group();
    pol_chan *a = test_chan(sizeof(long *), 0), *b = test_chan(sizeof(long *), 0);
    assert_ok(POL_GO_IN(group, take_one, a, POL_FOREVER, false));
    assert_ok(POL_GO_IN(group, take_one, b, POL_FOREVER, true));
    long *parcel = new_parcel();
    pol_region *region = pol_region_of(parcel);
    pol_case cases[] = {POL_GIVE(a, &parcel, region), POL_GIVE(b, &parcel, region)};
    assert_in_range(pol_select(cases, 2, POL_FOREVER), 0, 1);
    pol_group_cancel(group);
    pol_group_wait(group);
    assert_true(received == 1 && reclaimed == 1);
}

TEST(give_that_races_with_cancel_close_or_timeout_happens_once_or_not_at_all)
{
    for (long round = 0; round < test_scale(3000); round++) {
        POL_SCOPED pol_region *home = pol_region_new(NULL);
        pol_group *group = pol_group_new(home);
        pol_chan *ch = pol_chan_new(home, sizeof(long *), 0);
        int64_t deadline = round % 3 ? POL_FOREVER : pol_now() + round % 50 * POL_USEC;
        assert_ok(POL_GO_IN(group, give_one, ch, deadline, round & 1));
        assert_ok(POL_GO_IN(group, take_one, ch, deadline, round & 2));
        if (round & 4)
            pol_yield();
        if (round % 3 == 1)
            pol_group_cancel(group);
        if (round % 3 == 2)
            pol_close(ch);
        pol_group_wait(group);
        assert_int_equal(delivered, received);
        assert_int_equal(reclaimed, made);
    }
}

static void receive_and_leave(pol_chan *ch)
{
    assert_ok(pol_recv(ch, NULL));
    received++;
}
POL_ROUTINE(receive_and_leave, pol_chan *);

/* Once the send has happened, the receiver has the only holds on the channel's own region. */
TEST(giver_does_not_touch_a_channel_that_it_gave_away)
{
    long rounds = test_scale(5000);
    for (long round = 0; round < rounds; round++) {
        long *parcel = new_parcel();
        pol_region *region = pol_region_of(parcel);
        pol_chan *ch = pol_chan_new(region, 0, round % 2);
        assert_ok(POL_GO(receive_and_leave, ch));
        if (round & 2)
            pol_yield();
        if (round & 4)
            assert_status(pol_select((pol_case[]){POL_GIVE(ch, NULL, region)}, 1, POL_FOREVER), 0);
        else
            assert_ok(pol_give(ch, NULL, region));
    }
    AWAIT(reclaimed == rounds);
    assert_int_equal(received, rounds);
}
