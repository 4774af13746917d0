/* Read locks that are kept in the workers' slots, and not in the lock. */
#include "sched/sync/reader_slots.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <string.h>

static atomic_bool stop;

static bool is_in_a_slot(const pol_rwmutex *mutex)
{
    for (int lane = 0; lane < READER_LANES; lane++) {
        if (pol__reader_slots[lane][slot_column(mutex)] == mutex)
            return true;
    }
    return false;
}

/* The highest bits of the first word say so. */
static bool is_biased(const pol_rwmutex *mutex)
{
    return __atomic_load_n(&mutex->pol_impl_state[0], __ATOMIC_RELAXED) >> 62 == 3;
}

static void read_until_stopped(pol_rwmutex *mutex)
{
    while (!stop && !is_biased(mutex)) {
        pol_rwmutex_rlock(mutex);
        pol_rwmutex_runlock(mutex);
    }
}
POL_ROUTINE(read_until_stopped, pol_rwmutex *);

/* Has readers collide until the lock is biased, or for a second. */
static bool try_to_bias(pol_rwmutex *mutex)
{
    pol_group *group = test_group();
    stop = false;
    for (int i = 0; i < 3; i++)
        assert_ok(POL_GO_IN(group, read_until_stopped, mutex));
    bool biased = pol_group_wait_until(group, pol_now() + POL_SEC) == POL_OK;
    stop = true;
    pol_group_wait(group);
    return biased;
}

/* Returns with a read lock that is in a slot. */
static void read_lock_in_a_slot(pol_rwmutex *mutex)
{
    for (;;) {
        while (!try_to_bias(mutex))
            continue;
        pol_rwmutex_rlock(mutex);
        if (is_in_a_slot(mutex))
            return;
        pol_rwmutex_runlock(mutex);
    }
}

static void end_read_lock(pol_rwmutex *mutex)
{
    pol_rwmutex_runlock(mutex);
}
POL_ROUTINE(end_read_lock, pol_rwmutex *);

TEST(read_lock_in_a_slot_keeps_writers_out_until_anybody_ends_it, .workers = 2,
     .skip = UNDER_VALGRIND)
{
    static pol_rwmutex mutex;
    for (int round = 0; round < 20; round++) {
        read_lock_in_a_slot(&mutex);
        if (round % 2)
            assert_false(pol_rwmutex_trylock(&mutex));
        pol_spawn_options options = {.bind_thread = round % 4 == 0, .group = test_group()};
        assert_ok(POL_SPAWN(&options, end_read_lock, &mutex));
        pol_rwmutex_lock(&mutex);
        assert_false(pol_rwmutex_tryrlock(&mutex));
        pol_rwmutex_unlock(&mutex);
        pol_group_wait(options.group);
    }
}

TEST(new_lock_does_not_inherit_the_slot_of_one_that_was_freed_locked, .workers = 2,
     .skip = UNDER_VALGRIND)
{
    static pol_rwmutex mutex;
    read_lock_in_a_slot(&mutex);
    memset(&mutex, 0, sizeof mutex);
    while (!try_to_bias(&mutex))
        continue;
    assert_true(pol_rwmutex_trylock(&mutex));
}

typedef struct Guarded {
    struct Guarded *next;
    pol_rwmutex mutex;
} Guarded;
POL_TYPE(Guarded, next);

TEST(lock_that_may_move_uses_no_slot, .workers = 2, .skip = UNDER_ANY)
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    assert_false(try_to_bias(&POL_NEW(region, Guarded)->mutex));
}

static struct {
    pol_rwmutex mutex;
    long one, other;
} pair;

static void read_mostly(long number)
{
    for (long round = number; round < test_scale(200000); round++) {
        if (round % 50 == 0) {
            pol_rwmutex_lock(&pair.mutex);
            pair.one++;
            if (round % 5000 == 0)
                pol_yield();
            pair.other++;
            pol_rwmutex_unlock(&pair.mutex);
        } else if (round % 7 ? pol_rwmutex_rlock(&pair.mutex) == POL_OK
                             : pol_rwmutex_tryrlock(&pair.mutex)) {
            long one = *(volatile long *)&pair.one;
            if (round % 997 == 0)
                pol_yield();
            assert_int_equal(one, *(volatile long *)&pair.other);
            pol_rwmutex_runlock(&pair.mutex);
        }
    }
}
POL_ROUTINE(read_mostly, long);

TEST(readers_on_many_workers_never_see_half_a_write)
{
    pol_group *group = test_group();
    for (long i = 0; i < 12; i++)
        assert_ok(POL_GO_IN(group, read_mostly, i));
    pol_group_wait(group);
    assert_true(pair.one > 0 && pair.one == pair.other);
    assert_true(pol_rwmutex_trylock(&pair.mutex));
}

static void write_one_in_a_hundred(long number)
{
    for (long round = number; round < 20000; round++) {
        bool writes = round % 100 == 0;
        writes ? pol_rwmutex_lock(&pair.mutex) : pol_rwmutex_rlock(&pair.mutex);
        if (round == 100)
            pol_sleep(POL_MSEC);
        writes ? pol_rwmutex_unlock(&pair.mutex) : pol_rwmutex_runlock(&pair.mutex);
    }
}
POL_ROUTINE(write_one_in_a_hundred, long);

TEST(convoy_behind_a_slow_writer_dissolves, .workers = 1, .skip = UNDER_ANY)
{
    pol_group *group = test_group();
    for (long i = 0; i < 32; i++)
        assert_ok(POL_GO_IN(group, write_one_in_a_hundred, i));
    pol_group_wait(group);
    assert_in_range(pol_stats().parks, 32, 30000);
}

TEST(copy_of_a_biased_lock_starts_afresh, .workers = 2, .skip = UNDER_VALGRIND)
{
    static pol_rwmutex original, copy;
    while (!try_to_bias(&original))
        continue;
    copy = original;
    for (int round = 0; round < 2; round++) {
        pol_rwmutex_rlock(&copy);
        assert_false(is_in_a_slot(&copy));
        pol_rwmutex_runlock(&copy);
        assert_true(pol_rwmutex_trylock(&copy));
        pol_rwmutex_unlock(&copy);
    }
}

static void read_slowly(void)
{
    pol_rwmutex_rlock(&pair.mutex);
    pol_sleep(POL_MSEC);
    pair.one++;
    pol_rwmutex_runlock(&pair.mutex);
}
POL_ROUTINE(read_slowly);

TEST(writer_keeps_its_place_behind_readers_that_have_yet_to_wake, .workers = 1, .skip = UNDER_ANY)
{
    pol_rwmutex_lock(&pair.mutex);
    assert_ok(POL_GO(read_slowly));
    test_await_parked(1);
    pol_rwmutex_unlock(&pair.mutex);
    assert_ok(POL_GO(read_slowly));
    pol_rwmutex_lock(&pair.mutex);
    assert_int_equal(pair.one, 1);
}
