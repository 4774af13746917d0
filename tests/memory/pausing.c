/* Stopping holders, and only holders. */
#include "platform/sanitizer.h"
#include "tests/memory/support.h"

#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>
#include <unistd.h>

static atomic_bool finished;

/* ---- Bystanders ---- */

/* Large arrays along a long list, whose fields a collection updates. A stale word may pin any one
 * target or make the collector begin anywhere, so several are watched, and in no order. */
#define WATCHED_ARRAYS 5
#define WATCHED_FIELDS 8
static struct {
    hidden arrays[WATCHED_ARRAYS];
    uintptr_t digests[WATCHED_ARRAYS];
    atomic_long holder_steps;
    atomic_long sightings;
} watch;

static UNSANITIZED uintptr_t digest(hidden address)
{
    const volatile Node *array = reveal(address);
    uintptr_t sum = 0;
    for (int i = 0; i < WATCHED_FIELDS; i++)
        sum = 31 * sum + ~(uintptr_t)array[i].other;
    return sum;
}

static bool tracing_is_half_done(void)
{
    int updated = 0;
    for (int i = 0; i < WATCHED_ARRAYS; i++)
        updated += digest(watch.arrays[i]) != watch.digests[i];
    return updated > 0 && updated < WATCHED_ARRAYS;
}

static void stand_by(void)
{
    long holder_steps = -1;
    while (!finished) {
        bool before = tracing_is_half_done();
        long steps = watch.holder_steps;
        if (before && tracing_is_half_done()) {
            if (holder_steps >= 0)
                assert_int_equal(steps, holder_steps);
            holder_steps = steps;
            watch.sightings++;
        }
        pol_yield();
    }
}
POL_ROUTINE(stand_by);

static void step_as_a_holder(pol_region *region, bool yields)
{
    (void)region;
    while (!finished) {
        watch.holder_steps++;
        if (yields)
            pol_yield();
        else
            sched_yield();
    }
}
POL_ROUTINE(step_as_a_holder, pol_region *, bool);

static Node *new_watched_array(pol_region *region)
{
    Node *array = present(pol_new_array(region, node_type, 4096));
    for (int i = 0; i < WATCHED_FIELDS; i++)
        array[i].other = new_list(region, 1000);
    return array;
}

/* It stays well under 32 MiB: in a larger heap full pages are not moved, so some arrays would look
 * untraced for good. */
static void build_watched_list(pol_region *region, void *root)
{
    Node *list = NULL;
    for (int i = 0; i < WATCHED_ARRAYS; i++) {
        for (long id = i ? test_scale(200000) : 0; id > 0; id--) {
            Node *node = new_node(region, id);
            node->next = list;
            list = node;
        }
        Node *array = new_watched_array(region);
        array->next = list;
        list = array;
        watch.arrays[i] = hide(array);
    }
    ((Node *)root)->other = list;
    for (int i = 0; i < WATCHED_ARRAYS; i++)
        watch.digests[i] = digest(watch.arrays[i]);
}

static bool bystander_saw_a_collection(void)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *root = new_node(region, 0);
    apart(build_watched_list, region, root);
    pol_group *group = new_group();
    finished = false;
    watch.sightings = watch.holder_steps = 0;
    assert_ok(POL_GO_IN(group, step_as_a_holder, region, true));
    assert_ok(POL_GO_IN(group, step_as_a_holder, region, false));
    assert_ok(POL_GO_IN(group, stand_by));
    AWAIT(watch.holder_steps > 10);
    assert_ok(pol_region_collect(region));
    long steps = watch.holder_steps;
    AWAIT(watch.holder_steps > steps);
    finished = true;
    assert_ok(pol_group_wait(group));
    check_node(root, 0);
    return watch.sightings >= 10;
}

/* On a busy machine the kernel may give the bystander no time during one collection. */
TEST(bystander_progresses_during_a_collection_and_no_holder_does, .debug = "")
{
    while (!bystander_saw_a_collection())
        continue;
}

static void sleep_in_the_kernel(atomic_int *naps)
{
    while (!finished) {
        assert_int_equal(nanosleep(&(struct timespec){.tv_nsec = 2 * POL_MSEC}, NULL), 0);
        atomic_fetch_add(naps, 1);
    }
}
POL_ROUTINE(sleep_in_the_kernel, atomic_int *);

/* No handler restarts nanosleep, so it fails if the thread gets any signal. */
TEST(bystander_is_never_signalled)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    POL_SCOPED pol_region *target = new_region(POL_GC_MOVING);
    assert_ok(pol_region_link(region, target));
    pol_group *group = new_group();
    atomic_int naps = 0;
    assert_ok(
        POL_SPAWN((&(pol_spawn_options){.group = group, .regions = &target, .region_count = 1}),
                  sleep_in_the_kernel, &naps));
    assert_ok(POL_GO_IN(group, sleep_in_the_kernel, &naps));
    assert_ok(POL_GO_IN(group, step_as_a_holder, region, false));
    AWAIT(naps > 0 && watch.holder_steps > 0);
    for (int rounds = 0, start = naps; rounds < 5 || naps < start + 10; rounds++)
        assert_ok(pol_region_collect(region));
    finished = true;
    assert_ok(pol_group_wait(group));
}

/* ---- Holders that do not call the runtime ---- */

static void read_with_a_list(pol_region *region, int fd, atomic_bool *reading)
{
    Node *list = new_list(region, 500);
    char byte;
    *reading = true;
    assert_int_equal(read(fd, &byte, 1), 1);
    check_list(list, 500);
}
POL_ROUTINE(read_with_a_list, pol_region *, int, atomic_bool *);

static void collect_past_a_blocked_holder(void *unused)
{
    (void)unused;
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_group *group = new_group();
    int fds[2];
    atomic_bool reading = false;
    assert_int_equal(pipe(fds), 0);
    assert_ok(POL_GO_IN(group, read_with_a_list, region, fds[0], &reading));
    AWAIT(reading);
    for (int i = 0; i < 3; i++) {
        assert_ok(pol_region_collect(region));
        new_list(region, test_scale(2000));
    }
    assert_int_equal(write(fds[1], "", 1), 1);
    assert_ok(pol_group_wait(group));
}

TEST(holder_blocked_in_read_is_stopped_and_its_call_goes_on)
{
    collect_past_a_blocked_holder(NULL);
}

TEST(program_that_blocked_all_signals_still_collects, .outside = true)
{
    sigset_t all;
    sigset_t after;
    sigfillset(&all);
    assert_int_equal(pthread_sigmask(SIG_BLOCK, &all, NULL), 0);
    assert_ok(pol_run(NULL, collect_past_a_blocked_holder, NULL));
    assert_int_equal(pthread_sigmask(SIG_BLOCK, NULL, &after), 0);
    assert_true(sigismember(&after, SIGURG) && sigismember(&after, SIGRTMAX - 2));
}

static void allocate_without_pause(pol_region *region)
{
    while (!finished)
        check_list(new_list(region, 300), 300);
}
POL_ROUTINE(allocate_without_pause, pol_region *);

/* Loiters after each item, so that it is the signal that stops it, anywhere in the loop. */
static void allocate_slowly(pol_region *region)
{
    Node *list = NULL;
    for (long id = 0; !finished; id++) {
        Node *node = new_node(region, id);
        node->next = id % 64 ? list : NULL;
        list = node;
        for (long expected = id; node; node = node->next)
            check_node(node, expected--);
    }
}
POL_ROUTINE(allocate_slowly, pol_region *);

/* Under check, allocation is never inline. */
TEST(collection_may_stop_a_holder_inside_an_allocation, .debug = "")
{
    FOR_COLLECTED_KINDS (gc) {
        POL_SCOPED pol_region *region = new_region(gc);
        pol_group *group = new_group();
        finished = false;
        assert_ok(POL_GO_IN(group, allocate_without_pause, region));
        assert_ok(POL_GO_IN(group, allocate_slowly, region));
        for (int i = 0; i < 10; i++) {
            assert_ok(pol_sleep(50 * POL_USEC));
            assert_ok(i % 2 ? pol_region_collect(region) : pol_region_collect_minor(region));
        }
        finished = true;
        assert_ok(pol_group_wait(group));
    }
}

static void poll_statistics(pol_region *region, atomic_long *polls)
{
    (void)region;
    while (!finished) {
        if (++*polls % 4096 == 0)
            pol_yield();
        assert_true(pol_stats().workers > 0);
    }
}
POL_ROUTINE(poll_statistics, pol_region *, atomic_long *);

static void yield_until_finished(void)
{
    while (!finished)
        pol_yield();
}
POL_ROUTINE(yield_until_finished);

/* pol_stats takes locks that a stopped holder, and its collector, need. */
TEST(holder_is_never_stopped_with_a_lock_of_the_runtime, .workers = 2)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *root = new_node(region, 0);
    plant_list(region, &root->next, test_scale(30000));
    pol_group *group = new_group();
    atomic_long polls = 0;
    assert_ok(POL_GO_IN(group, poll_statistics, region, &polls));
    for (int i = 0; i < 2; i++)
        assert_ok(POL_GO_IN(group, yield_until_finished));
    for (int i = 0; i < test_scale(250); i++) {
        long before = polls;
        AWAIT(polls > before + 1);
        assert_ok(pol_region_collect(region));
    }
    finished = true;
    assert_ok(pol_group_wait(group));
    assert_true(pol_stats().collections >= (uint64_t)test_scale(250));
}

/* ---- Collections that meet ---- */

static void collect_one_of_two(pol_region *mine, pol_region *other)
{
    for (int i = 0; i < test_scale(300); i++) {
        Node *here = new_list(mine, 20);
        Node *there = new_list(other, 20);
        assert_ok(pol_region_collect(mine));
        check_list(here, 20);
        check_list(there, 20);
    }
}
POL_ROUTINE(collect_one_of_two, pol_region *, pol_region *);

TEST(overlapping_collections_never_deadlock)
{
    pol_region *regions[] = {new_region(POL_GC_MOVING), new_region(POL_GC_MOVING),
                             new_region(POL_GC_FIXED)};
    pol_group *group = new_group();
    for (int i = 0; i < 3; i++) {
        assert_ok(POL_GO_IN(group, collect_one_of_two, regions[i], regions[(i + 1) % 3]));
        assert_ok(POL_GO_IN(group, collect_one_of_two, regions[(i + 1) % 3], regions[i]));
    }
    assert_ok(POL_GO_IN(group, collect_one_of_two, pol_global(), regions[0]));
    assert_ok(pol_group_wait(group));
}

static void collect_until_finished(pol_region *region)
{
    while (!finished) {
        assert_ok(pol_region_collect(region));
        pol_yield();
    }
}
POL_ROUTINE(collect_until_finished, pol_region *);

static void check_as_a_newcomer(Node *root)
{
    check_list(root->next, 2000);
    check_list(new_list(pol_region_of(root), 10), 10);
}
POL_ROUTINE(check_as_a_newcomer, Node *);

static void receive_holds(pol_chan *chan)
{
    for (Node *root; pol_recv(chan, &root) == POL_OK;) {
        check_as_a_newcomer(root);
        pol_region_release(pol_region_of(root));
        pol_yield();
    }
}
POL_ROUTINE(receive_holds, pol_chan *);

static void admit_newcomers(bool by_message)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *root = new_node(region, 0);
    plant_list(region, &root->next, 2000);
    pol_group *collectors = new_group();
    pol_group *newcomers = new_group();
    pol_chan *chan = new_chan(sizeof root, 16);
    assert_ok(POL_GO_IN(collectors, collect_until_finished, region));
    for (int i = 0; i < 3; i++)
        assert_ok(POL_GO_IN(newcomers, receive_holds, chan));
    for (int i = 0; i < test_scale(400); i++) {
        if (by_message) {
            assert_ok(pol_region_hold(region));
            assert_ok(pol_give(chan, &root, region));
        } else {
            assert_ok(POL_GO_IN(newcomers, check_as_a_newcomer, root));
        }
        if (i % 8 == 7)
            assert_ok(pol_region_collect(region));
    }
    assert_ok(pol_close(chan));
    assert_ok(pol_group_wait(newcomers));
    finished = true;
    assert_ok(pol_group_wait(collectors));
}

TEST(hold_received_during_a_collection_waits_for_its_end)
{
    admit_newcomers(true);
}

TEST(goroutine_that_first_runs_during_a_collection_waits_for_its_end)
{
    admit_newcomers(false);
}

static void relay_as_a_bystander(pol_chan *in, pol_chan *out)
{
    for (long word; pol_recv(in, &word) == POL_OK;)
        assert_ok(pol_send(out, &word));
}
POL_ROUTINE(relay_as_a_bystander, pol_chan *, pol_chan *);

TEST(bystander_may_use_a_channel_that_a_collection_scans)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    pol_chan *in = new_chan(sizeof(long), 8);
    pol_chan *out = new_chan(sizeof(long), 8);
    pol_group *group = new_group();
    assert_ok(POL_GO_IN(group, relay_as_a_bystander, in, out));
    for (long i = 0; i < test_scale(500); i++) {
        long word;
        assert_ok(pol_send(in, &i));
        assert_ok(pol_region_collect(region));
        assert_ok(pol_recv(out, &word));
        assert_int_equal(word, i);
    }
    assert_ok(pol_close(in));
    assert_ok(pol_group_wait(group));
}

static void collect_something_else(void)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    while (!finished) {
        bool before = tracing_is_half_done();
        assert_ok(pol_region_collect(region));
        watch.sightings += before && tracing_is_half_done();
        pol_yield();
    }
}
POL_ROUTINE(collect_something_else);

TEST(collections_of_unrelated_regions_run_in_parallel, .workers = 2, .debug = "")
{
    while (watch.sightings == 0) {
        POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
        Node *root = new_node(region, 0);
        apart(build_watched_list, region, root);
        pol_group *group = new_group();
        finished = false;
        assert_ok(POL_GO_IN(group, collect_something_else));
        assert_ok(pol_region_collect(region));
        finished = true;
        assert_ok(pol_group_wait(group));
        check_node(root, 0);
    }
}
