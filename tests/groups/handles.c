/* pol_group_current, for members that do not hold the region of their group's handle. */
#include "runtime/region/region.h"
#include "tests/groups/support.h"

static pol_waitgroup asked, handle_gone, finished;
static hidden original;

static void expect_current(hidden group)
{
    assert_ptr_equal(pol_group_current(), reveal(group));
}
POL_ROUTINE(expect_current, hidden);

TEST(current_is_the_handle_for_members_only)
{
    pol_group *group = test_group(), *nested = group_in(group);
    assert_ok(POL_GO_IN(group, expect_current, hide(group)));
    assert_ok(POL_GO_IN(nested, expect_current, hide(nested)));
    pol_group_wait(group);
    assert_null(pol_group_current());
}

static void fail_above(pol_group *above)
{
    pol_group_fail(above, -EIO);
}
POL_ROUTINE(fail_above, pol_group *);

static void outlive_handle(bool asks_early)
{
    pol_group *own = asks_early ? pol_group_current() : NULL;
    pol_chan *done = pol_group_done(own);
    pol_waitgroup_done(&asked);
    pol_waitgroup_wait(&handle_gone);
    if (asks_early) {
        assert_ptr_equal(pol_group_current(), own);
    } else {
        own = pol_group_current();
        done = pol_group_done(own);
    }
    assert_false(is_closed(done));
    assert_ok(pol_group_set_name(own, "orphan"));
    pol_group *nested = test_group();
    assert_ptr_not_equal(nested, own);
    assert_ok(POL_GO_IN(nested, fail_above, own));
    assert_status(pol_recv(done, NULL), POL_ECLOSED);
    assert_status(pol_group_error(own), -EIO);
    pol_group_wait(nested);
    pol_waitgroup_done(&finished);
}
POL_ROUTINE(outlive_handle, bool);

static void start_member(pol_region *region, void *asks_early)
{
    pol_group *group = pol_group_new_in(region, NULL);
    original = hide(group);
    pol_waitgroup_add(&asked, 1);
    pol_waitgroup_add(&handle_gone, 1);
    pol_waitgroup_add(&finished, 1);
    assert_ok(POL_GO_IN(group, outlive_handle, *(bool *)asks_early));
    pol_waitgroup_wait(&asked);
}

static void let_member_finish(void)
{
    pol_waitgroup_done(&handle_gone);
    pol_waitgroup_wait(&finished);
}

TEST(member_uses_its_group_after_the_region_is_reclaimed)
{
    for (int round = 0; round < 2; round++) {
        pol_region *region = new_region(POL_GC_OFF);
        atomic_int reclaimed = 0;
        count_reclaim(region, &reclaimed);
        start_member(region, &(bool){round});
        pol_region_release(region);
        assert_int_equal(reclaimed, 1);
        let_member_finish();
    }
}

TEST(member_uses_its_group_after_the_handle_is_collected)
{
    FOR_COLLECTED_KINDS (gc) {
        for (int round = 0; round < 2; round++) {
            POL_SCOPED pol_region *region = new_region(gc);
            apart(start_member, region, &(bool){round});
            shake(region);
            let_member_finish();
        }
    }
}

/* The member would take a new group at that address for its own. */
TEST(address_that_a_member_knows_is_not_given_to_a_new_group)
{
    FOR_ALL_KINDS (gc) {
        pol_region *region = new_region(gc);
        apart(start_member, region, &(bool){true});
        if (gc == POL_GC_OFF) {
            pol_region_release(region);
            region = new_region(gc);
        }
        for (int i = 0; i < 20; i++) {
            assert_ok(pol_region_collect(region));
            assert_true(hide(pol_group_new(region)).bits != original.bits);
        }
        pol_region_release(region);
        let_member_finish();
    }
}

static void ask_and_stay(void)
{
    pol_chan *done = pol_group_done(pol_group_current());
    pol_waitgroup_done(&asked);
    pol_recv(done, NULL);
}
POL_ROUTINE(ask_and_stay);

/* Each region gets the pages of the last, so the addresses that members know are all in its way. */
TEST(new_group_does_not_try_every_address_that_members_know)
{
    enum {
        MEMBERS = 1000
    };
    pol_group *all = test_group();
    size_t tried = 0;
    for (int i = 0; i < MEMBERS; i++) {
        POL_SCOPED pol_region *region = new_region(POL_GC_OFF);
        pol_waitgroup_add(&asked, 1);
        assert_ok(POL_GO_IN(pol_group_new_in(region, all), ask_and_stay));
        pol_waitgroup_wait(&asked);
        for (struct object *each = region_resolve(region)->objects; each; each = each->next)
            tried++;
    }
    pol_group_cancel(all);
    pol_group_wait(all);
    assert_in_range(tried / MEMBERS, 1, 20);
}

static void use_own_group_often(void)
{
    for (int i = 0; i < 20; i++) {
        assert_ok(pol_group_error(pol_group_current()));
        assert_false(is_closed(pol_group_done(pol_group_current())));
    }
}
POL_ROUTINE(use_own_group_often);

TEST(reclaiming_a_handle_races_safely_with_its_members)
{
    pol_group *all = test_group();
    for (long round = test_scale(3000); round > 0; round--) {
        pol_region *region = new_region(POL_GC_OFF);
        assert_ok(POL_GO_IN(pol_group_new_in(region, all), use_own_group_often));
        if (round % 2)
            pol_yield();
        pol_region_release(region);
    }
    pol_group_wait(all);
}
