/* What orders two goroutines under ThreadSanitizer, and what must not.
 *
 * One goroutine writes a variable and then takes a step; another takes a step and then writes it.
 * In time the writes never overlap, so the report depends on the steps alone. */
#include "tests/sanitizers/verdict.h"

#include <errno.h>
#include <stdatomic.h>
#include <string.h>

typedef struct Item {
    struct Item *next;
} Item;
POL_TYPE(Item, next);

struct scenario {
    void (*after_first_write)(void);
    void (*before_second_write)(void);
    bool second_may_wait; /* also try it with the second goroutine there first, and parked */
};

static int contested;
static atomic_int stage;
static pol_chan *rendezvous, *buffered, *full, *semaphore, *timer;
static pol_region *plain, *moving;
static pol_group *family, *inner;
static pol_mutex mutex;
static pol_rwmutex rwmutex;
static pol_cond cond;
static pol_waitgroup waitgroup;
static pol_once once;
static pol_fd reader, writer;

enum {
    WRITTEN = 1,
    STEPPED
};

/* Relaxed, here and below: the tests' own waiting must order nothing. */
static void await_stage(int wanted)
{
    AWAIT(atomic_load_explicit(&stage, memory_order_relaxed) >= wanted);
}

static void first_writer(const struct scenario *scenario, pol_region *held, pol_region *also_held)
{
    (void)held, (void)also_held;
    contested = 1;
    atomic_store_explicit(&stage, WRITTEN, memory_order_relaxed);
    scenario->after_first_write();
    atomic_store_explicit(&stage, STEPPED, memory_order_relaxed);
}
POL_ROUTINE(first_writer, const struct scenario *, pol_region *, pol_region *);

static void second_writer(const struct scenario *scenario, pol_region *held, pol_region *also_held)
{
    (void)held, (void)also_held;
    scenario->before_second_write();
    await_stage(WRITTEN);
    contested = 2;
}
POL_ROUTINE(second_writer, const struct scenario *, pol_region *, pol_region *);

static void set_stage(void)
{
    plain = pol_region_new(NULL);
    moving = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    rendezvous = pol_chan_new(plain, sizeof(int), 0);
    buffered = pol_chan_new(plain, sizeof(int), 2);
    full = pol_chan_new(plain, sizeof(int), 1);
    semaphore = pol_chan_new(plain, 0, 2);
    assert_ok(pol_send(full, &(int){0}));
    family = pol_group_new(plain);
    inner = pol_group_new_in(plain, family);
    pol_waitgroup_add(&waitgroup, 1);
    assert_ok(pol_pipe(&reader, &writer));
    timer = pol_timer_new(plain, 1000 * POL_SEC);
}

static void first_goes_first(void *scenario)
{
    set_stage();
    pol_group *second = pol_group_new(plain);
    assert_ok(POL_GO_IN(inner, first_writer, scenario, plain, moving));
    await_stage(WRITTEN);
    assert_ok(pol_sleep(POL_MSEC));
    assert_ok(POL_GO_IN(second, second_writer, scenario, plain, moving));
    assert_ok(pol_group_wait(second));
    assert_int_equal(contested, 2);
}

static void second_goes_first(void *scenario)
{
    set_stage();
    pol_group *second = pol_group_new(plain);
    assert_ok(POL_GO_IN(second, second_writer, scenario, plain, moving));
    test_await_parked(1);
    assert_ok(POL_GO_IN(inner, first_writer, scenario, plain, moving));
    assert_ok(pol_group_wait(second));
    assert_int_equal(contested, 2);
}

static void check(struct scenario scenario, const char *report)
{
    assert_verdict(first_goes_first, &scenario, report);
    if (scenario.second_may_wait)
        assert_verdict(second_goes_first, &scenario, report);
}

#define RACE "data race.*second_writer.*first_writer.*'contested'"
#define ORDERS(name, ...)                              \
    TEST(name##_orders, .outside = true, .workers = 2) \
    {                                                  \
        check((struct scenario){__VA_ARGS__}, NULL);   \
    }
#define HIDES_NO_RACE(name, ...)                              \
    TEST(name##_hides_no_race, .outside = true, .workers = 1) \
    {                                                         \
        check((struct scenario){__VA_ARGS__}, RACE);          \
    }
#define STEP(name, ...)    \
    static void name(void) \
    {                      \
        __VA_ARGS__;       \
    }
#define AT_ONCE false
#define MAY_WAIT true

STEP(nothing, (void)0)
STEP(yield_and_sleep, pol_yield(), pol_sleep(POL_USEC))
HIDES_NO_RACE(reusing_a_stack, nothing, nothing, AT_ONCE)
HIDES_NO_RACE(yielding_and_sleeping, yield_and_sleep, yield_and_sleep, AT_ONCE)

/* ---- Channels ---- */

static void put(pol_chan *ch)
{
    assert_ok(pol_send(ch, &(int){1}));
}

static void take(pol_chan *ch)
{
    int value;
    assert_ok(pol_recv(ch, &value));
}

STEP(send_rendezvous, put(rendezvous))
STEP(receive_rendezvous, take(rendezvous))
STEP(send_buffered, put(buffered))
STEP(receive_buffered, take(buffered))
STEP(send_full, put(full))
STEP(receive_full, take(full))
STEP(receive_full_twice, take(full), take(full))
STEP(close_buffered, pol_close(buffered))
STEP(see_close, assert_status(pol_recv(buffered, NULL), POL_ECLOSED))
STEP(select_receive, pol_case cases[] = {POL_RECV(rendezvous, NULL), POL_RECV(buffered, NULL)};
     assert_int_equal(pol_select(cases, 2, POL_FOREVER), 1))
STEP(give_region, assert_ok(pol_give(buffered, &(int){1}, pol_region_new(NULL))))
STEP(reset_timer, pol_timer_reset(timer, POL_USEC))
STEP(await_timer, assert_ok(pol_recv(timer, NULL)))
STEP(use_own_channel, pol_chan *own = test_chan(sizeof(int), 1); put(own); take(own))
STEP(take_permit, assert_ok(pol_chan_send(semaphore, NULL, 0, POL_FOREVER)))
STEP(poll_buffered, assert_status(pol_recv_until(buffered, NULL, POL_NOWAIT), POL_ETIMEDOUT))

ORDERS(rendezvous_forwards, send_rendezvous, receive_rendezvous, MAY_WAIT)
ORDERS(rendezvous_backwards, receive_rendezvous, send_rendezvous, MAY_WAIT)
ORDERS(buffered_message, send_buffered, receive_buffered, MAY_WAIT)
ORDERS(message_of_a_parked_sender, send_full, receive_full_twice, MAY_WAIT)
ORDERS(making_room, receive_full, send_full, MAY_WAIT)
ORDERS(closing, close_buffered, see_close, MAY_WAIT)
ORDERS(giving, give_region, receive_buffered, MAY_WAIT)
ORDERS(timer_reset, reset_timer, await_timer, MAY_WAIT)
ORDERS(selecting, send_buffered, select_receive, MAY_WAIT)
HIDES_NO_RACE(buffered_message_backwards, receive_buffered, send_buffered, AT_ONCE)
HIDES_NO_RACE(receiving_an_earlier_message, send_full, receive_full, AT_ONCE)
HIDES_NO_RACE(two_permits, take_permit, take_permit, AT_ONCE)
HIDES_NO_RACE(failed_try, poll_buffered, poll_buffered, AT_ONCE)
HIDES_NO_RACE(unrelated_channels, use_own_channel, use_own_channel, AT_ONCE)

/* ---- Locks and groups ---- */

static void do_nothing(void *unused)
{
    (void)unused;
}

static void pass_through(pol_mutex *lock)
{
    pol_mutex_lock(lock);
    pol_mutex_unlock(lock);
}

STEP(use_mutex, pass_through(&mutex))
STEP(use_mutex_later, await_stage(STEPPED), use_mutex())
STEP(use_mutex_on_stack, pass_through(&(pol_mutex){0}))
STEP(read_lock, pol_rwmutex_rlock(&rwmutex), pol_rwmutex_runlock(&rwmutex))
STEP(write_lock, pol_rwmutex_lock(&rwmutex), pol_rwmutex_unlock(&rwmutex))
STEP(read_lock_later, await_stage(STEPPED), read_lock())
STEP(write_lock_later, await_stage(STEPPED), write_lock())
STEP(do_once, pol_once_do(&once, do_nothing, NULL))
STEP(do_once_later, await_stage(STEPPED), do_once())
STEP(be_done, pol_waitgroup_done(&waitgroup))
STEP(wait_until_done, pol_waitgroup_wait(&waitgroup))
STEP(wait_for_family, pol_group_wait(family))
STEP(signal_cond, pol_cond_signal(&cond))
STEP(wait_on_cond, pol_mutex_lock(&mutex), pol_cond_wait(&cond, &mutex), pol_mutex_unlock(&mutex))

ORDERS(mutex, use_mutex, use_mutex_later, AT_ONCE)
ORDERS(reader_then_writer, read_lock, write_lock_later, AT_ONCE)
ORDERS(writer_then_reader, write_lock, read_lock_later, AT_ONCE)
ORDERS(once, do_once, do_once_later, AT_ONCE)
ORDERS(waitgroup, be_done, wait_until_done, MAY_WAIT)
ORDERS(nested_group, nothing, wait_for_family, AT_ONCE)
HIDES_NO_RACE(two_readers, read_lock, read_lock, AT_ONCE)
HIDES_NO_RACE(mutexes_at_one_address, use_mutex_on_stack, use_mutex_on_stack, AT_ONCE)

TEST(cond_signal_orders, .outside = true, .workers = 2)
{
    assert_verdict(second_goes_first, &(struct scenario){signal_cond, wait_on_cond, AT_ONCE}, NULL);
}

/* ---- Cancellation, semaphores and tickets ---- */

static pol_semaphore budget = {.capacity = 2};
static _Atomic(pol_ticket *) ticket;

static void await_error(pol_group *group)
{
    AWAIT(pol_group_error(group) != POL_OK);
}

STEP(fail_family, pol_group_fail(family, POL_EINVAL))
STEP(set_deadline, pol_group_cancel_at(family, pol_now() + POL_MSEC))
STEP(see_error, await_error(inner))
STEP(see_done, assert_status(pol_recv(pol_group_done(inner), NULL), POL_ECLOSED))
STEP(sleep_under_family, pol_group_enter(family), pol_sleep(1000 * POL_SEC))
STEP(await_pending,
     pol_pending_wait(pol_go_on_cancel(plain, family, do_nothing, NULL, 0), POL_FOREVER))
STEP(start_at_limit, await_stage(WRITTEN), pol_group_limit(inner, 1),
     pol_spawn(&(pol_spawn_options){.group = inner}, do_nothing, NULL, 0))
STEP(ask_about_family, pol_group_error(family), pol_group_deadline(family), pol_group_done(family))
STEP(take_share, pol_semaphore_acquire(&budget, 1, POL_FOREVER))
STEP(use_budget, take_share(), pol_semaphore_release(&budget, 1))
STEP(use_budget_later, await_stage(STEPPED), use_budget())
STEP(issue_ticket, atomic_store_explicit(&ticket, pol_region_ticket(plain), memory_order_relaxed))
STEP(redeem_ticket, await_stage(STEPPED),
     pol_ticket_redeem(atomic_load_explicit(&ticket, memory_order_relaxed)))
STEP(use_value, pol_value_set(&budget, "x", 2), assert_string_equal(pol_value_get(&budget), "x"))

ORDERS(error_of_a_group, fail_family, see_error, MAY_WAIT)
ORDERS(done_channel, fail_family, see_done, MAY_WAIT)
ORDERS(done_channel_of_a_deadline, set_deadline, see_done, MAY_WAIT)
ORDERS(cancelled_stretch, fail_family, sleep_under_family, MAY_WAIT)
ORDERS(function_on_cancel, fail_family, await_pending, MAY_WAIT)
ORDERS(place_in_a_group, nothing, start_at_limit, AT_ONCE)
ORDERS(semaphore, use_budget, use_budget_later, AT_ONCE)
ORDERS(ticket, issue_ticket, redeem_ticket, AT_ONCE)
HIDES_NO_RACE(asking_about_a_group, ask_about_family, ask_about_family, AT_ONCE)
HIDES_NO_RACE(two_shares, take_share, take_share, AT_ONCE)
HIDES_NO_RACE(values, use_value, use_value, AT_ONCE)

/* ---- Descriptors ---- */

STEP(write_pipe, assert_ok(pol_write(writer, "x", 1, NULL, POL_FOREVER)))
STEP(read_pipe, assert_int_equal(pol_read(reader, &(char){0}, 1, POL_FOREVER), 1))
STEP(close_pipe, assert_ok(pol_fd_close(writer)))
STEP(see_end_of_pipe, assert_int_equal(pol_read(reader, &(char){0}, 1, POL_FOREVER), 0))
STEP(poll_pipe, assert_status(pol_read(reader, &(char){0}, 1, POL_NOWAIT), POL_ETIMEDOUT))

ORDERS(writing_to_a_pipe, write_pipe, read_pipe, MAY_WAIT)
ORDERS(closing_a_pipe, close_pipe, see_end_of_pipe, MAY_WAIT)
HIDES_NO_RACE(two_writes, write_pipe, write_pipe, AT_ONCE)
HIDES_NO_RACE(read_that_gets_nothing, poll_pipe, poll_pipe, AT_ONCE)

/* ---- Regions ---- */

STEP(allocate_locally, memset(pol_alloc(pol_local(), 100), 1, 100), errno = 0)
STEP(allocate_shared, (void)POL_NEW(plain, Item), (void)POL_NEW(moving, Item))
STEP(collect, assert_ok(pol_region_collect(moving)))
STEP(release_early, pol_region_release(moving))

HIDES_NO_RACE(recycled_memory, allocate_locally, allocate_locally, AT_ONCE)
HIDES_NO_RACE(allocating_side_by_side, allocate_shared, allocate_shared, AT_ONCE)
HIDES_NO_RACE(collecting, collect, collect, AT_ONCE)
HIDES_NO_RACE(release_that_is_not_last, release_early, release_early, AT_ONCE)
