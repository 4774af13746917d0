/* The weighted semaphore. */
#include "tests/groups/support.h"

static pol_semaphore budget = {.capacity = 10};
static atomic_long in_use, served;

static int try_acquire(int64_t weight)
{
    return pol_semaphore_acquire(&budget, weight, POL_NOWAIT);
}

static void assert_all_is_free(void)
{
    assert_ok(try_acquire(10));
    pol_semaphore_release(&budget, 10);
}

TEST(semaphore_counts_weights)
{
    assert_ok(try_acquire(6));
    assert_status(try_acquire(5), POL_ETIMEDOUT);
    assert_ok(try_acquire(4));
    assert_ok(try_acquire(0));
    assert_status(pol_semaphore_acquire(&budget, 1, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    pol_semaphore_release(&budget, 3);
    assert_status(try_acquire(4), POL_ETIMEDOUT);
    pol_semaphore_release(&budget, 7);
    assert_all_is_free();
}

TEST(semaphore_refuses_what_can_never_be_had)
{
    assert_status(pol_semaphore_acquire(&budget, 11, POL_FOREVER), POL_EINVAL);
    assert_status(try_acquire(-1), POL_EINVAL);
    assert_status(pol_semaphore_acquire(&(pol_semaphore){0}, 1, POL_FOREVER), POL_EINVAL);
    pol_semaphore huge = {.capacity = INT64_MAX};
    assert_status(pol_semaphore_acquire(&huge, 1, POL_FOREVER), POL_EINVAL);
    assert_all_is_free();
}

TEST(releasing_more_than_is_taken_aborts, .aborts = "releases 3 of a semaphore of which 2")
{
    assert_ok(try_acquire(2));
    pol_semaphore_release(&budget, 3);
}

static void take(int64_t weight, int expected)
{
    assert_status(pol_semaphore_acquire(&budget, weight, POL_FOREVER), expected);
    served += expected == POL_OK ? weight : 0;
}
POL_ROUTINE(take, int64_t, int);

TEST(light_requests_do_not_starve_a_heavy_one)
{
    pol_group *heavy = test_group(), *light = test_group();
    assert_ok(try_acquire(1));
    assert_ok(POL_GO_IN(heavy, take, 10, POL_OK));
    test_await_parked(1);
    assert_status(try_acquire(1), POL_ETIMEDOUT);
    assert_ok(POL_GO_IN(light, take, 1, POL_OK));
    assert_ok(POL_GO_IN(light, take, 2, POL_OK));
    test_await_parked(3);
    pol_semaphore_release(&budget, 1);
    pol_group_wait(heavy);
    assert_int_equal(served, 10);
    pol_semaphore_release(&budget, 10);
    pol_group_wait(light);
}

TEST(cancelled_waiter_lets_those_behind_it_go)
{
    pol_group *heavy = test_group(), *light = test_group();
    assert_ok(try_acquire(1));
    assert_ok(POL_GO_IN(heavy, take, 10, POL_ECANCELED));
    test_await_parked(1);
    assert_ok(POL_GO_IN(light, take, 4, POL_OK));
    test_await_parked(2);
    pol_group_cancel(heavy);
    pol_group_wait(light);
    assert_ok(POL_GO_IN(heavy, take, 5, POL_OK)); /* a call that is ready succeeds */
    pol_group_wait(heavy);
    pol_semaphore_release(&budget, 10);
    assert_all_is_free();
}

static void take_turns(int64_t weight, long rounds)
{
    for (long round = 0; round < rounds; round++) {
        int64_t deadline = round % 3 ? POL_FOREVER : pol_now() + 5 * POL_USEC;
        if (pol_semaphore_acquire(&budget, weight, deadline) != POL_OK)
            continue;
        assert_true(atomic_fetch_add(&in_use, weight) + weight <= 10);
        pol_yield();
        in_use -= weight;
        pol_semaphore_release(&budget, weight);
    }
}
POL_ROUTINE(take_turns, int64_t, long);

static void contend(void *rounds)
{
    pol_group *all = test_group(), *odd = group_in(all);
    for (int weight = 1; weight <= 10; weight++)
        assert_ok(
            POL_GO_IN(weight % 2 ? odd : all, take_turns, weight, rounds ? *(long *)rounds : 3));
    pol_group_cancel_at(odd, pol_now() + (rounds ? POL_MSEC : POL_USEC));
    pol_group_wait(all);
    assert_all_is_free();
}

TEST(waiters_that_give_up_neither_lose_nor_gain_weight)
{
    contend(&(long){test_scale(3000)});
}

TEST(semaphore_holds_under_any_seed, .outside = true, .workers = 1)
{
    explore(contend);
}

static void take_at_the_end(void *unused)
{
    (void)unused;
    assert_ok(try_acquire(9));
    puts("taken");
}

TEST(dropped_waiter_does_not_block_a_semaphore, .prints = "taken", .debug = "")
{
    assert_ok(try_acquire(1));
    assert_ok(POL_GO(take, 10, POL_EINVAL));
    test_await_parked(1);
    assert_ok(pol_region_defer(pol_global(), take_at_the_end, NULL));
}

TEST(semaphore_is_named_in_a_deadlock, .status = POL_EDEADLOCK,
     .prints = "waits for a semaphore \"memory\"")
{
    assert_ok(pol_semaphore_set_name(&budget, "memory"));
    take(10, POL_OK);
    take(1, POL_OK);
}
