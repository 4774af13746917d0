/* Mutexes, read-write locks, conditions, wait groups and once. */
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <string.h>

static pol_mutex mutex;
static pol_rwmutex rwmutex;
static pol_cond cond;
static pol_waitgroup waitgroup;
static long guarded;
static atomic_long tally;
static atomic_bool stop;

static void run_all(void (*fn)(void *), long count)
{
    pol_group *group = test_group();
    for (long i = 0; i < count; i++)
        assert_ok(pol_spawn(&(pol_spawn_options){.group = group}, fn, &i, sizeof i));
    pol_group_wait(group);
}

static int64_t soon(long round)
{
    return pol_now() + round % 20 * POL_USEC;
}

static void increment_slowly(long round)
{
    long before = guarded;
    if (round % 8 == 0)
        pol_yield();
    guarded = before + 1;
    tally++;
}

static void contend_for_mutex(void *index)
{
    for (long round = 0; round < test_scale(3000); round++) {
        int status =
            *(long *)index % 2 ? pol_mutex_lock(&mutex) : pol_mutex_lock_until(&mutex, soon(round));
        if (status == POL_ETIMEDOUT)
            continue;
        assert_ok(status);
        increment_slowly(round);
        pol_mutex_unlock(&mutex);
    }
}

TEST(mutex_excludes_while_waiters_time_out)
{
    run_all(contend_for_mutex, 12);
    assert_int_equal(guarded, tally);
    assert_true(tally >= 6 * test_scale(3000));
    assert_true(pol_mutex_trylock(&mutex));
}

static void unlock_mutex(void *unused)
{
    (void)unused;
    pol_mutex_unlock(&mutex);
}

TEST(locked_mutex_refuses_tries_until_anyone_unlocks_it)
{
    assert_ok(pol_mutex_lock_until(&mutex, POL_NOWAIT));
    assert_false(pol_mutex_trylock(&mutex));
    assert_status(pol_mutex_lock_until(&mutex, POL_NOWAIT), POL_ETIMEDOUT);
    int64_t deadline = pol_now() + POL_MSEC;
    assert_status(pol_mutex_lock_until(&mutex, deadline), POL_ETIMEDOUT);
    assert_true(pol_now() >= deadline);
    assert_ok(pol_go(unlock_mutex, NULL, 0));
    assert_ok(pol_mutex_lock(&mutex));
}

enum way {
    MUTEX,
    READING,
    WRITING
};

static void hold_briefly(enum way way)
{
    assert_ok(way == MUTEX     ? pol_mutex_lock(&mutex)
              : way == READING ? pol_rwmutex_rlock(&rwmutex)
                               : pol_rwmutex_lock(&rwmutex));
    pol_sleep(20 * POL_USEC);
    if (way == MUTEX)
        pol_mutex_unlock(&mutex);
    else if (way == READING)
        pol_rwmutex_runlock(&rwmutex);
    else
        pol_rwmutex_unlock(&rwmutex);
}

/* Leaves the lock free as briefly as it can. */
static void be_greedy(enum way way)
{
    while (!stop)
        hold_briefly(way);
}
POL_ROUTINE(be_greedy, enum way);

static void expect_turns_among_greedy(enum way ours, enum way theirs)
{
    pol_group *group = test_group();
    for (int i = 0; i < 4; i++)
        assert_ok(POL_GO_IN(group, be_greedy, theirs));
    for (int round = 0; round < 20; round++) {
        pol_sleep(20 * POL_USEC);
        hold_briefly(ours);
    }
    stop = true;
    pol_group_wait(group);
    assert_true(pol_mutex_trylock(&mutex) && pol_rwmutex_trylock(&rwmutex));
}

TEST(greedy_lockers_starve_nobody)
{
    expect_turns_among_greedy(MUTEX, MUTEX);
}

TEST(readers_do_not_starve_a_writer)
{
    expect_turns_among_greedy(WRITING, READING);
}

TEST(writers_do_not_starve_a_reader)
{
    expect_turns_among_greedy(READING, WRITING);
}

static void read_together(void *unused)
{
    (void)unused;
    pol_rwmutex_rlock(&rwmutex);
    tally++;
    AWAIT(tally == 5);
    pol_rwmutex_runlock(&rwmutex);
}

TEST(readers_share_the_lock)
{
    run_all(read_together, 5);
    assert_true(pol_rwmutex_trylock(&rwmutex));
    assert_false(pol_rwmutex_tryrlock(&rwmutex));
}

static void write_once(int64_t deadline, int expected)
{
    assert_status(pol_rwmutex_lock_until(&rwmutex, deadline), expected);
    if (expected == POL_OK) {
        guarded = 1;
        pol_rwmutex_unlock(&rwmutex);
    }
}
POL_ROUTINE(write_once, int64_t, int);

TEST(waiting_writer_blocks_new_readers)
{
    pol_rwmutex_rlock(&rwmutex);
    assert_false(pol_rwmutex_trylock(&rwmutex));
    assert_ok(POL_GO(write_once, POL_FOREVER, POL_OK));
    test_await_parked(1);
    assert_false(pol_rwmutex_tryrlock(&rwmutex));
    assert_status(pol_rwmutex_rlock_until(&rwmutex, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    pol_rwmutex_runlock(&rwmutex);
    pol_rwmutex_rlock(&rwmutex);
    assert_int_equal(guarded, 1);
}

TEST(writer_that_gives_up_admits_the_readers_behind_it)
{
    pol_rwmutex_rlock(&rwmutex);
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, write_once, pol_now() + 20 * POL_MSEC, POL_ETIMEDOUT));
    pol_sleep(2 * POL_MSEC);
    assert_ok(pol_rwmutex_rlock(&rwmutex));
    pol_group_wait(group);
}

static void contend_for_rwmutex(void *index)
{
    bool writer = *(long *)index % 3 == 0, patient = *(long *)index % 2;
    for (long round = 0; round < test_scale(1500); round++) {
        int64_t deadline = patient ? POL_FOREVER : soon(round);
        if (writer && pol_rwmutex_lock_until(&rwmutex, deadline) == POL_OK) {
            increment_slowly(round);
            pol_rwmutex_unlock(&rwmutex);
        } else if (!writer && pol_rwmutex_rlock_until(&rwmutex, deadline) == POL_OK) {
            long seen = guarded;
            pol_yield();
            assert_int_equal(guarded, seen);
            pol_rwmutex_runlock(&rwmutex);
        }
    }
}

TEST(rwmutex_excludes_while_waiters_time_out)
{
    run_all(contend_for_rwmutex, 12);
    assert_int_equal(guarded, tally);
    assert_true(pol_rwmutex_trylock(&rwmutex));
}

static void wait_in_turn(long turn)
{
    pol_mutex_lock(&mutex);
    assert_ok(pol_cond_wait(&cond, &mutex));
    assert_true(turn >= 3 || tally == turn);
    tally++;
    pol_mutex_unlock(&mutex);
}
POL_ROUTINE(wait_in_turn, long);

TEST(signal_wakes_the_oldest_waiter_and_broadcast_the_rest)
{
    for (long turn = 0; turn < 6; turn++) {
        assert_ok(POL_GO(wait_in_turn, turn));
        test_await_parked(turn + 1);
    }
    for (long turn = 0; turn < 3; turn++) {
        pol_cond_signal(&cond);
        AWAIT(tally > turn);
        pol_sleep(POL_MSEC);
        assert_int_equal(tally, turn + 1);
    }
    pol_cond_broadcast(&cond);
    AWAIT(tally == 6);
}

TEST(signal_is_not_remembered_and_a_timeout_relocks)
{
    pol_cond_signal(&cond);
    pol_cond_broadcast(&cond);
    pol_mutex_lock(&mutex);
    assert_status(pol_cond_wait_until(&cond, &mutex, POL_NOWAIT), POL_ETIMEDOUT);
    assert_status(pol_cond_wait_until(&cond, &mutex, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    assert_false(pol_mutex_trylock(&mutex));
}

static void take_turns(void *index)
{
    for (long round = 0; round < test_scale(3000); round++) {
        pol_mutex_lock(&mutex);
        while (guarded % 2 != *(long *)index)
            pol_cond_wait(&cond, &mutex);
        guarded++;
        pol_mutex_unlock(&mutex);
        pol_cond_signal(&cond);
    }
}

TEST(signal_between_unlock_and_park_is_not_lost)
{
    run_all(take_turns, 2);
    assert_int_equal(guarded, 2 * test_scale(3000));
}

static void wait_for_zero(void)
{
    assert_ok(pol_waitgroup_wait(&waitgroup));
    assert_int_equal(guarded, 1);
    tally++;
}
POL_ROUTINE(wait_for_zero);

TEST(waitgroup_releases_every_waiter_at_zero_and_not_before)
{
    assert_ok(pol_waitgroup_wait_until(&waitgroup, POL_NOWAIT));
    pol_waitgroup_add(&waitgroup, 3);
    for (int i = 0; i < 5; i++)
        assert_ok(POL_GO(wait_for_zero));
    test_await_parked(5);
    pol_waitgroup_add(&waitgroup, -2);
    assert_status(pol_waitgroup_wait_until(&waitgroup, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    guarded = 1;
    pol_waitgroup_done(&waitgroup);
    AWAIT(tally == 5);
}

struct short_lived {
    pol_waitgroup waitgroup;
    pol_mutex mutex;
};

static void release_both(struct short_lived *locks)
{
    pol_waitgroup_done(&locks->waitgroup);
    pol_mutex_unlock(&locks->mutex);
}
POL_ROUTINE(release_both, struct short_lived *);

TEST(waker_does_not_touch_a_lock_that_its_waiter_has_reused)
{
    for (long round = 0; round < test_scale(5000); round++) {
        struct short_lived locks = {0}, scribbled;
        pol_waitgroup_add(&locks.waitgroup, 1);
        pol_mutex_lock(&locks.mutex);
        assert_ok(POL_GO(release_both, &locks));
        pol_waitgroup_wait(&locks.waitgroup);
        memset(&locks.waitgroup, 0xa5, sizeof locks.waitgroup);
        pol_mutex_lock(&locks.mutex);
        pol_mutex_unlock(&locks.mutex);
        memset(&locks.mutex, 0xa5, sizeof locks.mutex);
        memset(&scribbled, 0xa5, sizeof scribbled);
        pol_yield();
        assert_memory_equal(&locks, &scribbled, sizeof locks);
    }
}

static void initialise(void *value)
{
    pol_sleep(POL_MSEC);
    guarded += *(long *)value;
}

static void need_initialisation(void *unused)
{
    (void)unused;
    static pol_once once;
    pol_once_do(&once, initialise, &(long){7});
    assert_int_equal(guarded, 7);
}

TEST(once_runs_once_and_nobody_passes_it_early)
{
    run_all(need_initialisation, 20);
    need_initialisation(NULL);
}
