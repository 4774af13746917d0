/* ThreadSanitizer at the edges of a run, of a region's life and of a collection. */
#include "tests/sanitizers/verdict.h"

#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <unistd.h>

typedef struct Link {
    struct Link *next;
    pol_mutex mutex;
} Link;
POL_TYPE(Link, next);

typedef long Count;
POL_TYPE(Count);

static int contested;
static atomic_int progress;

/* Relaxed, here and below: the tests' own waiting must order nothing. */
static void advance(void)
{
    atomic_fetch_add_explicit(&progress, 1, memory_order_relaxed);
}

static bool has_reached(int wanted)
{
    return atomic_load_explicit(&progress, memory_order_relaxed) >= wanted;
}

/* ---- The plainest race ---- */

static void increment(void)
{
    contested++;
}
POL_ROUTINE(increment);

static void increment_twice(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, increment));
    assert_ok(POL_GO_IN(group, increment));
    assert_ok(pol_group_wait(group));
}

TEST(race_is_reported_on_one_worker_and_in_a_seeded_run, .outside = true, .workers = 1)
{
    const char *report = "data race.*increment.*increment.*created by.*increment_twice";
    assert_verdict(increment_twice, NULL, report);
    setenv("POLDER_SEED", "1", 1);
    assert_verdict(increment_twice, NULL, report);
}

/* ---- The end of a run, and cancellation ---- */

static void write_and_wait(pol_chan *never)
{
    contested++;
    (void)pol_recv(never, NULL);
}
POL_ROUTINE(write_and_wait, pol_chan *);

static void leave_one_behind(void *unused)
{
    (void)unused;
    contested++;
    assert_ok(POL_GO(write_and_wait, NULL));
    test_await_parked(1);
}

TEST(run_end_follows_dropped_goroutines, .outside = true)
{
    contested++;
    assert_ok(pol_run(NULL, leave_one_behind, NULL));
    assert_int_equal(contested++, 3);
}

static void write_when_canceled(void)
{
    assert_status(pol_recv((pol_chan *)NULL, NULL), POL_ECANCELED);
    contested++;
}
POL_ROUTINE(write_when_canceled);

TEST(cancellation_orders)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, write_when_canceled));
    test_await_parked(1);
    contested++;
    pol_group_cancel(group);
    assert_ok(pol_group_wait(group));
    assert_int_equal(contested, 2);
}

static void *write_while_attached(void *ch)
{
    assert_ok(pol_attach());
    contested++;
    assert_ok(pol_send((pol_chan *)ch, &(int){0}));
    pol_detach();
    return NULL;
}

TEST(attached_thread_keeps_its_history)
{
    pol_chan *ch = pol_chan_new(pol_global(), sizeof(int), 0);
    pthread_t thread;
    contested++;
    assert_int_equal(pthread_create(&thread, NULL, write_while_attached, ch), 0);
    assert_ok(pol_recv(ch, NULL));
    assert_int_equal(contested++, 2);
    assert_int_equal(pthread_join(thread, NULL), 0);
}

/* ---- Messages and containers ---- */

static void scribble(int *target)
{
    *target = 1;
    advance();
}
POL_ROUTINE(scribble, int *);

static void send_contested(void *unused)
{
    (void)unused;
    assert_ok(POL_GO(scribble, &contested));
    AWAIT(has_reached(1));
    assert_ok(pol_send(test_chan(sizeof contested, 1), &contested));
}

TEST(sending_reads_the_message, .outside = true, .workers = 1)
{
    assert_verdict(send_contested, NULL, "data race.*Read.*send_contested.*write.*scribble");
}

static void put_one(pol_map *map)
{
    assert_ok(pol_map_put(map, pol_key_int(1), &(long){1}));
    advance();
}
POL_ROUTINE(put_one, pol_map *);

static void share_a_map(void *unused)
{
    (void)unused;
    pol_map *map = POL_MAP_NEW(pol_local(), POL_KEY_INT, Count);
    assert_ok(POL_GO(put_one, map));
    AWAIT(has_reached(1));
    assert_non_null(pol_map_get(map, pol_key_int(1)));
}

TEST(unguarded_map_is_reported, .outside = true, .workers = 1)
{
    assert_verdict(share_a_map, NULL, "data race.*share_a_map.*put_one");
}

/* ---- Regions ---- */

static void write_in_region(int *item)
{
    *item = 1;
}
POL_ROUTINE(write_in_region, int *);

static void expect_one(void *item)
{
    assert_int_equal(*(int *)item, 1);
    advance();
}

TEST(last_release_follows_the_others, .workers = 1)
{
    pol_region *region = pol_region_new(NULL), *other = pol_region_new(NULL);
    int *item = pol_alloc(region, sizeof *item), *other_item = pol_alloc(other, sizeof *item);
    assert_ok(pol_region_defer(region, expect_one, item));
    assert_ok(pol_region_defer(other, expect_one, other_item));
    assert_ok(POL_GO(write_in_region, item));
    assert_ok(POL_GO(write_in_region, other_item));
    AWAIT(pol_stats().goroutines == 1);
    assert_ok(pol_region_merge(region, other));
    pol_region_release(region);
    pol_region_release(other);
    assert_true(has_reached(2));
}

/* Its address is kept where no collector looks. */
static void count_under_last_lock(Link *head, uintptr_t *disguised)
{
    while (head->next)
        head = head->next;
    pol_mutex_lock(&head->mutex);
    contested++;
    *disguised = ~(uintptr_t)head;
    pol_mutex_unlock(&head->mutex);
    advance();
}
POL_ROUTINE(count_under_last_lock, Link *, uintptr_t *);

static void build_list(Link *head)
{
    for (int i = 0; i < 10000; i++) {
        Link *link = POL_NEW(pol_region_of(head), Link);
        link->next = head->next;
        head->next = link;
    }
}
POL_ROUTINE(build_list, Link *);

TEST(mutex_orders_after_it_has_moved, .workers = 1)
{
    static uintptr_t before, after;
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    Link *head = pol_alloc(region, sizeof *head);
    pol_group *builder = test_group();
    assert_ok(POL_GO_IN(builder, build_list, head));
    assert_ok(pol_group_wait(builder));
    assert_ok(POL_GO(count_under_last_lock, head, &before));
    AWAIT(pol_stats().goroutines == 1);
    assert_ok(pol_region_collect(region));
    count_under_last_lock(head, &after);
    assert_int_not_equal(before, after);
}

/* ---- Holders that ThreadSanitizer would never give the signal ---- */

__attribute__((no_sanitize("thread"))) static void spin_unseen(volatile int *stop)
{
    advance();
    while (!*stop) {
    }
}
POL_ROUTINE(spin_unseen, volatile int *);

TEST(computing_holder_is_stopped, .workers = 2)
{
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED});
    volatile int *stop = pol_alloc(region, sizeof *stop);
    assert_ok(POL_GO(spin_unseen, stop));
    AWAIT(has_reached(1));
    assert_ok(pol_sleep(POL_MSEC));
    assert_ok(pol_region_collect(region));
    *stop = 1;
}

static void read_byte(int fd, char *byte)
{
    advance();
    assert_int_equal(read(fd, byte, 1), 1);
}
POL_ROUTINE(read_byte, int, char *);

TEST(holder_blocked_in_read_is_stopped, .workers = 2)
{
    pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED});
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    pol_group *reader = test_group();
    assert_ok(POL_GO_IN(reader, read_byte, ends[0], pol_alloc(region, 1)));
    AWAIT(has_reached(1));
    assert_ok(pol_sleep(POL_MSEC));
    assert_ok(pol_region_collect(region));
    assert_int_equal(write(ends[1], "x", 1), 1);
    assert_ok(pol_group_wait(reader));
}

/* ---- The program's own signals ---- */

static void note_signal(int number)
{
    (void)number;
    advance();
}

static void tell_thread(pol_chan *threads)
{
    pol_bind_thread();
    assert_ok(pol_send(threads, &(uintptr_t){test_thread()}));
    (void)pol_recv((pol_chan *)NULL, NULL);
}
POL_ROUTINE(tell_thread, pol_chan *);

TEST(handler_runs_on_a_thread_that_sleeps_in_the_runtime, .workers = 1)
{
    struct sigaction action = {.sa_handler = note_signal, .sa_flags = SA_RESTART};
    assert_int_equal(sigaction(SIGUSR1, &action, NULL), 0);
    pol_chan *threads = test_chan(sizeof(uintptr_t), 0);
    assert_ok(POL_GO(tell_thread, threads));
    uintptr_t thread;
    assert_ok(pol_recv(threads, &thread));
    test_await_parked(1);
    assert_ok(pol_sleep(POL_MSEC));
    assert_int_equal(pthread_kill((pthread_t)thread, SIGUSR1), 0);
    AWAIT(has_reached(1));
}

/* ---- Wait groups ---- */

static pol_waitgroup jobs;

static void add_for_itself(void)
{
    pol_waitgroup_add(&jobs, 1);
    pol_waitgroup_done(&jobs);
    advance();
}
POL_ROUTINE(add_for_itself);

/* The add comes wholly before the wait, or wholly after it, and nothing orders them. */
static void wait_beside_an_add(void *adds_first)
{
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, add_for_itself));
    if (adds_first)
        AWAIT(has_reached(1));
    assert_ok(pol_waitgroup_wait(&jobs));
    assert_ok(pol_group_wait(group));
}

TEST(add_that_races_with_a_wait_is_reported, .outside = true, .workers = 1)
{
    assert_verdict(wait_beside_an_add, NULL, "data race.*add_for_itself");
    assert_verdict(wait_beside_an_add, &jobs, "data race.*add_for_itself");
}

static void add_for_children(int depth);
POL_ROUTINE(add_for_children, int);

static void add_for_children(int depth)
{
    for (int i = 0; depth > 0 && i < 2; i++) {
        pol_waitgroup_add(&jobs, 1);
        assert_ok(POL_GO(add_for_children, depth - 1));
    }
    pol_waitgroup_done(&jobs);
}

static void wait_for_jobs(void)
{
    assert_ok(pol_waitgroup_wait(&jobs));
}
POL_ROUTINE(wait_for_jobs);

static void use_wait_group_well(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    for (int round = 0; round < 3; round++) {
        for (int i = 0; i < 2; i++)
            assert_ok(POL_GO_IN(group, add_for_itself));
        assert_ok(pol_group_wait(group));
        pol_waitgroup_add(&jobs, 1);
        assert_ok(POL_GO(add_for_children, 3));
        for (int i = 0; i < 2; i++)
            assert_ok(POL_GO_IN(group, wait_for_jobs));
        assert_ok(pol_group_wait(group));
    }
}

TEST(adds_to_a_busy_wait_group_and_several_waits_are_no_race, .outside = true)
{
    assert_verdict(use_wait_group_well, NULL, NULL);
}
