/* Nothing touches a waiter's stack, or what it waited on, once its owner may have freed that. Here
 * both become unreadable, so a touch is a crash. */
#include "platform/memory.h"
#include "sched/park.h"
#include "tests/harness/harness.h"

#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

static pol_mutex mutex;
static struct goroutine *_Atomic waiter;

static void *map_pages(size_t size)
{
    void *start = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_true(start != MAP_FAILED);
    return start;
}

static void wait_on_cond(pol_cond *cond, int64_t deadline)
{
    pol_mutex_lock(&mutex);
    waiter = pol__current();
    pol_cond_wait_until(cond, &mutex, deadline);
    pol_mutex_unlock(&mutex);
}
POL_ROUTINE(wait_on_cond, pol_cond *, int64_t);

static void wait_on_counter(pol_waitgroup *remaining)
{
    waiter = pol__current();
    pol_waitgroup_wait_until(remaining, pol_now() + 3600 * POL_SEC);
}
POL_ROUTINE(wait_on_counter, pol_waitgroup *);

/* Does what a deadline would, with the object freed between the claim and the wake. */
static void free_after_deadline(void (*release_waiters)(void *object), void *object)
{
    test_await_parked(1);
    assert_true(park_claim(waiter, POL_ETIMEDOUT));
    release_waiters(object);
    mprotect(object, pol__page_size(), PROT_NONE);
    struct goroutine *self = pol__enter("free_after_deadline");
    pol__wake(self->worker, waiter);
    pol__leave(self);
}

static void broadcast(void *cond)
{
    pol_cond_broadcast(cond);
}

static void signal_one(void *cond)
{
    pol_cond_signal(cond);
}

static void count_down(void *remaining)
{
    pol_waitgroup_done(remaining);
}

TEST(waiter_that_timed_out_leaves_a_freed_object_alone)
{
    pol_group *group = test_group();
    for (int signals = 0; signals < 2; signals++) {
        pol_cond *cond = map_pages(pol__page_size());
        assert_ok(POL_GO_IN(group, wait_on_cond, cond, pol_now() + 3600 * POL_SEC));
        free_after_deadline(signals ? signal_one : broadcast, cond);
        pol_group_wait(group);
    }
    pol_waitgroup *remaining = map_pages(pol__page_size());
    pol_waitgroup_add(remaining, 1);
    assert_ok(POL_GO_IN(group, wait_on_counter, remaining));
    free_after_deadline(count_down, remaining);
    pol_group_wait(group);
}

TEST(broadcast_and_free_race_with_a_deadline)
{
    pol_group *group = test_group();
    pol_cond *cond = map_pages(pol__page_size());
    for (long round = 0; round < test_scale(3000); round++) {
        waiter = NULL;
        int64_t deadline = pol_now() + 30 * POL_USEC;
        assert_ok(POL_GO_IN(group, wait_on_cond, cond, deadline));
        while (!waiter)
            pol_yield();
        pol_mutex_lock(&mutex);
        while (pol_now() < deadline + round % 64 * POL_USEC)
            continue;
        pol_cond_broadcast(cond);
        mprotect(cond, pol__page_size(), PROT_NONE);
        pol_mutex_unlock(&mutex);
        pol_group_wait(group);
        mprotect(cond, pol__page_size(), PROT_READ | PROT_WRITE);
    }
}

#define GUEST_STACK_SIZE ((size_t)4 << 20)

static struct {
    pthread_t thread;
    void *stack;
} guests[3];
static pol_cond never_signalled;
static pol_group *_Atomic endless;

static void *wait_as_guest(void *which)
{
    assert_ok(pol_attach());
    static pol_mutex other;
    if (which == &guests[0]) {
        pol_mutex_lock(&mutex);
    } else if (which == &guests[1]) {
        pol_mutex_lock(&other);
        pol_cond_wait(&never_signalled, &other);
    } else {
        pol_group_wait(endless);
    }
    fail_msg("a wait that nothing ends has returned");
    return NULL;
}

static void walk_the_queues(void *unused)
{
    (void)unused;
    for (int i = 0; i < 3; i++) {
        pthread_join(guests[i].thread, NULL);
        mprotect(guests[i].stack, GUEST_STACK_SIZE, PROT_NONE);
    }
    pol_mutex_unlock(&mutex);
    pol_cond_broadcast(&never_signalled);
    pol_group *group = endless;
    assert_ok(POL_GO_IN(group, test_receive, NULL));
    assert_status(pol_group_wait_until(group, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    puts("walked");
}

TEST(dropped_threads_leave_nothing_on_their_stacks, .status = POL_EDEADLOCK, .prints = "walked",
     .skip = UNDER_TOOL)
{
    pol_mutex_lock(&mutex);
    endless = pol_group_new(pol_global());
    assert_ok(POL_GO_IN(endless, test_receive, NULL));
    for (int i = 0; i < 3; i++) {
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        guests[i].stack = map_pages(GUEST_STACK_SIZE);
        pthread_attr_setstack(&attributes, guests[i].stack, GUEST_STACK_SIZE);
        assert_int_equal(pthread_create(&guests[i].thread, &attributes, wait_as_guest, &guests[i]),
                         0);
        pthread_attr_destroy(&attributes);
    }
    test_await_parked(4);
    assert_ok(pol_region_defer(pol_global(), walk_the_queues, NULL));
}

static atomic_bool blocked;
static pol_waitgroup answered;

static void block_for_good(void *unused)
{
    (void)unused;
    blocked = true;
    pause();
}

static void leave_a_straggler(void *unused)
{
    assert_ok(pol_go(block_for_good, unused, 0));
    AWAIT(blocked);
}

static void *answer_late(void *unused)
{
    usleep(100000);
    assert_ok(pol_attach());
    pol_waitgroup_done(&answered);
    pol_detach();
    return unused;
}

static void await_a_thread(void *unused)
{
    pthread_t thread;
    pol_waitgroup_add(&answered, 1);
    assert_int_equal(pthread_create(&thread, NULL, answer_late, unused), 0);
    pol_waitgroup_wait(&answered);
    pthread_join(thread, NULL);
}

static void wait_for_nothing(void *unused)
{
    pol_recv((pol_chan *)unused, NULL);
}

static void run_in_child(void *unused)
{
    assert_ok(pol_run(NULL, await_a_thread, unused));
    assert_status(pol_run(NULL, wait_for_nothing, unused), POL_EDEADLOCK);
}

TEST(forked_child_does_not_count_its_parents_stragglers, .outside = true, .skip = UNDER_TOOL)
{
    assert_ok(pol_run(NULL, leave_a_straggler, NULL));
    struct test_child child = test_fork(run_in_child, NULL, 20);
    assert_int_equal(child.exit_code, 0);
    free(child.output);
}
