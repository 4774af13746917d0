/* The poller's epoll instances, and its counts of waiters. */
#include "tests/io/fixtures.h"

#include "sched/poller.h"
#include "sched/watch.h"
#include "sched/worker.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <unistd.h>

enum {
    SOURCES = 64,
    MOST_WORKERS = 1024
};

static void limit_descriptors(rlim_t count)
{
    struct rlimit limit;
    assert_ok(getrlimit(RLIMIT_NOFILE, &limit));
    assert_ok(setrlimit(RLIMIT_NOFILE, &(struct rlimit){count, limit.rlim_max}));
}

static int shards_for(int count)
{
    return count < 64 ? (count + 3) / 4 : 16; /* under a limit of 1,024 */
}

struct epolls {
    int count, lowest_number, fewest_entries;
};

static int entries_of_epoll(int number)
{
    char path[48], line[256];
    snprintf(path, sizeof path, "/proc/self/fdinfo/%d", number);
    FILE *file = fopen(path, "re");
    assert_non_null(file);
    int entries = 0;
    while (fgets(line, sizeof line, file))
        entries += strncmp(line, "tfd:", 4) == 0;
    fclose(file);
    return entries;
}

static struct epolls find_epolls(void)
{
    struct epolls found = {.fewest_entries = INT32_MAX};
    for (int number = 1023; number >= 0; number--) {
        char path[32], target[64] = "";
        snprintf(path, sizeof path, "/proc/self/fd/%d", number);
        if (readlink(path, target, sizeof target - 1) < 0 || !strstr(target, "[eventpoll]"))
            continue;
        int entries = entries_of_epoll(number);
        found.count++;
        found.lowest_number = number;
        found.fewest_entries = entries < found.fewest_entries ? entries : found.fewest_entries;
    }
    return found;
}

/* ---- The poller alone, outside a run, where no other thread polls ---- */

static struct watch watches[SOURCES];
static struct worker workers[64];

static void do_nothing(void)
{
}

static void start_alone(unsigned worker_count)
{
    static const struct poller_client client = {.forget_waiters = do_nothing, .stop = do_nothing};
    pol__settings.workers = worker_count;
    for (unsigned i = 0; i < 64; i++)
        workers[i].index = i;
    assert_ok(pol__poller_start(&client));
}

/* One that is ready in each of 16 shards. */
static void add_ready_sources(void)
{
    for (int i = 0; i < 16; i++) {
        atomic_store(&watches[i].number, eventfd(1, EFD_CLOEXEC));
        assert_ok(pol__poller_add(&workers[0], &watches[i]));
    }
}

static int sources_heard(void)
{
    int count = 0;
    for (int i = 0; i < SOURCES; i++)
        count += atomic_load(&watches[i].event_count) > 0;
    return count;
}

TEST(lone_busy_worker_reaches_every_shard_two_at_a_time, .outside = true, .workers = 1)
{
    limit_descriptors(1024);
    start_alone(64);
    add_ready_sources();
    for (int look = 1; look < 16; look++) {
        pol__poller_poll_share(&workers[5], look * POL_SEC, &(struct wake_list){0});
        assert_int_equal(sources_heard(), 1 + look);
    }
}

TEST(busy_worker_leaves_tended_shards_alone, .outside = true, .workers = 1)
{
    limit_descriptors(1024);
    start_alone(64);
    for (int i = 0; i < 16; i++)
        pol__poller_poll_share(&workers[i], POL_SEC, &(struct wake_list){0});
    add_ready_sources();
    for (int look = 0; look < 16; look++)
        pol__poller_poll_share(&workers[5], POL_SEC + 1, &(struct wake_list){0});
    assert_int_equal(sources_heard(), 1);
    pol__poller_poll(POL_NOWAIT, &(struct wake_list){0});
    assert_int_equal(sources_heard(), 16);
}

TEST(waiter_on_any_worker_is_counted_on_a_line_of_its_own, .outside = true, .workers = 1)
{
    start_alone(64);
    uintptr_t lines[64];
    for (int i = 0; i < 64; i++) {
        _Atomic long *count = pol__poller_count_waiter(&workers[i]);
        lines[i] = (uintptr_t)count / CACHE_LINE;
        for (int earlier = 0; earlier < i; earlier++)
            assert_int_not_equal(lines[earlier], lines[i]);
        pol__poller_review_waiters();
        assert_true(pol__poller_has_waiters() && pol__poller_may_have_waiters());
        atomic_fetch_sub(count, 1);
        assert_false(pol__poller_has_waiters());
        pol__poller_review_waiters();
        assert_false(pol__poller_may_have_waiters());
    }
}

TEST(shards_avoid_standard_streams_and_are_closed, .outside = true, .workers = 1)
{
    limit_descriptors(1024);
    close(STDIN_FILENO);
    start_alone(MOST_WORKERS);
    assert_int_equal(find_epolls().count, 16);
    assert_true(find_epolls().lowest_number > STDERR_FILENO);
    pol__poller_stop();
    assert_int_equal(find_epolls().count, 0);
}

TEST(shards_leave_the_last_descriptors_to_the_program, .outside = true, .workers = 1)
{
    limit_descriptors(1024);
    for (int number = 0; number < 1000;)
        assert_true((number = dup(STDERR_FILENO)) >= 0);
    start_alone(64);
    assert_int_equal(find_epolls().count, 1);
}

/* ---- In a run ---- */

/* Defines the test for the usual numbers of workers, and for 64. */
#define TEST_UP_TO_64(name, body, ...)                     \
    TEST(name, __VA_ARGS__)                                \
    {                                                      \
        body;                                              \
    }                                                      \
    TEST(name##_on_64_workers, .workers = 64, __VA_ARGS__) \
    {                                                      \
        body;                                              \
    }

static void accept_and_count(void)
{
    limit_descriptors(1024);
    struct endpoint listener = endpoint_open(POL_TCP, "127.0.0.1:0");
    for (int i = 0; i < 4 * SOURCES; i++) {
        pol_fd client, server;
        assert_ok(pol_dial(&client, POL_TCP, listener.text, POL_FOREVER));
        assert_ok(pol_accept(listener.fd, &server, NULL, POL_FOREVER));
        (void)call_start(NULL, read_a_byte, server);
        await_waiters(server, 1);
    }
    struct epolls epolls = find_epolls();
    assert_int_equal(epolls.count, shards_for(test_workers()));
    /* Each worker deals in turn, from its own shard on, so the shares are not quite equal. */
    assert_true(epolls.fewest_entries >= 2);
}

TEST_UP_TO_64(accepted_connections_spread_over_the_shards, accept_and_count(), .timeout = 30,
              .skip = UNDER_SIMULATION)

static int write_ends[SOURCES];
static _Atomic int bytes_read;

static long read_and_count(pol_fd fd)
{
    long byte = read_a_byte(fd);
    atomic_fetch_add(&bytes_read, 1);
    return byte;
}

/* One at a time, so that no event is found thanks to another. */
static void *write_to_each(void *unused)
{
    for (int i = 0; i < SOURCES; i++) {
        assert_int_equal(write(write_ends[i], "x", 1), 1);
        while (atomic_load(&bytes_read) <= i)
            usleep(100);
    }
    return unused;
}

enum others {
    OTHERS_IDLE,
    OTHERS_BLOCK,
    OTHERS_COMPUTE,
    OTHERS_IDLE_WITHOUT_DESCRIPTORS
};

static void occupy_worker(int others)
{
    while (atomic_load(&bytes_read) < SOURCES)
        (void)(others == OTHERS_BLOCK ? usleep(20000) : sched_yield());
}
POL_ROUTINE(occupy_worker, int);

static void hear_every_source(enum others others)
{
    limit_descriptors(1024);
    pol_fd read_ends[SOURCES];
    pol_chan *calls[SOURCES];
    for (int i = 0; i < SOURCES; i++) {
        int ends[2];
        assert_ok(pipe2(ends, O_CLOEXEC));
        assert_ok(pol_fd_adopt(&read_ends[i], ends[0]));
        write_ends[i] = ends[1];
    }
    if (others == OTHERS_IDLE_WITHOUT_DESCRIPTORS)
        limit_descriptors(1);
    for (int i = 0; i < SOURCES; i++)
        calls[i] = call_start(NULL, read_and_count, read_ends[i]);
    for (int i = 0; i < SOURCES; i++)
        await_waiters(read_ends[i], 1);
    for (int i = 0; (others == OTHERS_BLOCK || others == OTHERS_COMPUTE) && i < test_workers(); i++)
        assert_ok(POL_GO(occupy_worker, (int)others));

    pthread_t writer;
    assert_ok(pthread_create(&writer, NULL, write_to_each, NULL));
    for (int i = 0; i < SOURCES; i++)
        assert_int_equal(call_result(calls[i]), 'x');
    assert_ok(pthread_join(writer, NULL));
    limit_descriptors(1024);
}

TEST_UP_TO_64(no_shard_is_deaf_while_workers_idle, hear_every_source(OTHERS_IDLE), .timeout = 30)
TEST_UP_TO_64(no_shard_is_deaf_while_workers_block, hear_every_source(OTHERS_BLOCK), .timeout = 30,
              .skip = UNDER_SIMULATION)
TEST_UP_TO_64(no_shard_is_deaf_while_workers_compute, hear_every_source(OTHERS_COMPUTE),
              .timeout = 30, .skip = UNDER_SIMULATION)
TEST_UP_TO_64(no_shard_is_deaf_without_spare_descriptors,
              hear_every_source(OTHERS_IDLE_WITHOUT_DESCRIPTORS), .skip = UNDER_TOOL)

TEST(no_shard_is_deaf_on_the_most_workers, .workers = MOST_WORKERS, .skip = UNDER_TOOL)
{
    hear_every_source(OTHERS_IDLE);
}

static void hear_and_get_stuck(void)
{
    hear_every_source(OTHERS_IDLE);
    test_receive(test_chan(1, 0));
}

TEST_UP_TO_64(waits_that_ended_on_other_workers_hide_no_deadlock, hear_and_get_stuck(),
              .status = POL_EDEADLOCK)
