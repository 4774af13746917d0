/* Reading and writing, on TCP, Unix sockets and pipes. */
#include "tests/io/fixtures.h"

#include <dirent.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

static unsigned char pattern_at(size_t offset)
{
    return (unsigned char)(offset % 251);
}

static unsigned char *make_pattern(size_t size)
{
    unsigned char *bytes = pol_alloc_bytes(pol_local(), size);
    for (size_t i = 0; i < size; i++)
        bytes[i] = pattern_at(i);
    return bytes;
}

static long write_pattern(pol_fd fd)
{
    size_t done;
    assert_ok(pol_write(fd, make_pattern(TOO_MUCH), TOO_MUCH, &done, POL_FOREVER));
    return (long)done;
}

/* Reads to the end of the stream or of TOO_MUCH, and returns how much that was. */
static long read_pattern(pol_fd fd)
{
    unsigned char *found = pol_alloc_bytes(pol_local(), TOO_MUCH);
    size_t done;
    int result = pol_read_full(fd, found, TOO_MUCH, &done, POL_FOREVER);
    assert_status(result, done == TOO_MUCH ? POL_OK : POL_EEOF);
    assert_true(memcmp(found, make_pattern(done + 1), done) == 0);
    return (long)done;
}

TEST(short_writes_are_continued)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *writer = call_start(NULL, write_pattern, link.out);
        await_waiters(link.out, 1);
        assert_int_equal(read_pattern(link.in), TOO_MUCH);
        assert_int_equal(call_result(writer), TOO_MUCH);
    }
}

TEST(writev_takes_more_pieces_than_the_kernel_does)
{
    enum {
        PIECES = 5000
    };
    struct iovec *pieces = pol_alloc(pol_local(), PIECES * sizeof *pieces);
    unsigned char *bytes = make_pattern(TOO_MUCH);
    size_t offset = 0, done;
    for (size_t i = 1500; i < PIECES - 2; offset += pieces[i++].iov_len)
        pieces[i] = (struct iovec){bytes + offset, i % 7 * 61};
    pieces[PIECES - 2] = (struct iovec){bytes + offset, TOO_MUCH - offset};
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *reader = call_start(NULL, read_pattern, link.in);
        assert_ok(pol_writev(link.out, pieces, PIECES, &done, POL_FOREVER));
        assert_int_equal(done, TOO_MUCH);
        assert_int_equal(call_result(reader), TOO_MUCH);
        assert_ok(pol_writev(link.out, NULL, 0, NULL, POL_FOREVER));
    }
}

TEST(write_that_times_out_says_how_far_it_got)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        size_t done;
        assert_status(pol_write(link.out, make_pattern(TOO_MUCH), TOO_MUCH, &done, soon()),
                      POL_ETIMEDOUT);
        assert_in_range(done, 1, TOO_MUCH - 1);
        assert_ok(pol_fd_close(link.out));
        assert_int_equal(read_pattern(link.in), done);
    }
}

TEST(reader_and_writer_wait_on_one_descriptor_at_once)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_UNIX; kind++) {
        struct link link = link_open(kind);
        pol_chan *reader = call_start(NULL, read_pattern, link.in);
        pol_chan *writer = call_start(NULL, write_pattern, link.in);
        await_waiters(link.in, 2);
        pol_chan *far_reader = call_start(NULL, read_pattern, link.out);
        assert_int_equal(write_pattern(link.out), TOO_MUCH);
        assert_int_equal(call_result(reader), TOO_MUCH);
        assert_int_equal(call_result(writer), TOO_MUCH);
        assert_int_equal(call_result(far_reader), TOO_MUCH);
    }
}

TEST(concurrent_writes_do_not_interleave)
{
    struct link link = link_open(LINK_TCP);
    pol_chan *writers[3];
    for (int i = 0; i < 3; i++)
        writers[i] = call_start(NULL, write_pattern, link.out);
    await_waiters(link.out, 3);
    assert_status(pol_write(link.out, "x", 1, NULL, soon()), POL_ETIMEDOUT);
    for (int i = 0; i < 3; i++)
        assert_int_equal(read_pattern(link.in), TOO_MUCH);
    for (int i = 0; i < 3; i++)
        assert_int_equal(call_result(writers[i]), TOO_MUCH);
}

TEST(one_event_serves_every_reader)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *first = call_start(NULL, read_a_byte, link.in);
        pol_chan *second = call_start(NULL, read_a_byte, link.in);
        await_waiters(link.in, 2);
        write_text(link.out, "ab");
        assert_int_equal(call_result(first) + call_result(second), 'a' + 'b');
    }
}

TEST(hang_up_with_no_data_wakes_the_reader)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *reader = call_start(NULL, read_a_byte, link.in);
        await_waiters(link.in, 1);
        assert_ok(pol_fd_close(link.out));
        assert_int_equal(call_result(reader), 0);
        assert_int_equal(pol_fd_wait(link.in, POL_READABLE, POL_FOREVER), POL_READABLE);
    }
}

TEST(hang_up_wakes_the_writer_and_raises_no_sigpipe)
{
    signal(SIGPIPE, SIG_DFL);
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *writer = call_start(NULL, write_too_much, link.out);
        await_waiters(link.out, 1);
        assert_ok(pol_fd_close(link.in));
        long result = call_result(writer);
        assert_true(result == -EPIPE || result == -ECONNRESET);
        assert_status(pol_write(link.out, "x", 1, NULL, POL_FOREVER), -EPIPE);
        assert_status(pol_writev(link.out, (struct iovec[]){{"x", 1}, {"y", 1}}, 2, NULL, 0),
                      -EPIPE);
        sigset_t blocked;
        pthread_sigmask(SIG_BLOCK, NULL, &blocked);
        assert_false(sigismember(&blocked, SIGPIPE));
    }
}

/* Lets the poller see all that has happened to `fd`, so that no event is still to come. */
static void settle(pol_fd fd)
{
    struct link other = link_open(LINK_PIPE);
    pol_chan *reader = call_start(NULL, read_a_byte, other.in);
    await_waiters(other.in, 1);
    write_text(other.out, "x");
    assert_int_equal(call_result(reader), 'x');
    assert_int_equal(pol_fd_wait(fd, POL_READABLE, POL_FOREVER), POL_READABLE);
}

static struct link watched_tcp_link(void)
{
    struct link link = link_open(LINK_TCP);
    assert_status(pol_read(link.in, &(char){0}, 1, pol_now() + 10 * POL_MSEC), POL_ETIMEDOUT);
    return link;
}

TEST(end_of_stream_that_came_with_the_data_is_seen)
{
    struct link link = watched_tcp_link();
    write_text(link.out, "last words");
    assert_ok(pol_shutdown_write(link.out));
    settle(link.in);
    expect_text(link.in, "last words");
    assert_int_equal(read_a_byte(link.in), 0);
    write_text(link.in, "still heard");
    expect_text(link.out, "still heard");
}

TEST(data_behind_an_urgent_byte_is_seen, .skip = UNDER_SIMULATION)
{
    struct link link = watched_tcp_link();
    assert_int_equal(send(pol_fd_number(link.out), "before!", 7, MSG_OOB), 7);
    write_text(link.out, "after");
    settle(link.in);
    expect_text(link.in, "before");
    expect_text(link.in, "after");
}

TEST(try_sees_data_that_the_poller_has_not)
{
    struct link link = watched_tcp_link();
    char buffer[8];
    for (int i = 0; i < 100; i++) {
        assert_status(pol_read(link.in, buffer, sizeof buffer, POL_NOWAIT), POL_ETIMEDOUT);
        write_text(link.out, "x");
        assert_int_equal(pol_fd_wait(link.in, POL_READABLE, POL_FOREVER), POL_READABLE);
        assert_int_equal(pol_read(link.in, buffer, sizeof buffer, POL_NOWAIT), 1);
    }
}

static long echo(pol_fd fd)
{
    char buffer[64];
    ssize_t count;
    while ((count = pol_read(fd, buffer, sizeof buffer, POL_FOREVER)) > 0)
        assert_ok(pol_write(fd, buffer, (size_t)count, NULL, POL_FOREVER));
    return count;
}

/* Its deadlines are so near that they race with the events. */
static long ping(pol_fd fd)
{
    for (long i = 0; i < test_scale(1000); i++) {
        long answer[2];
        ssize_t count;
        assert_ok(pol_write(fd, &i, sizeof i, NULL, POL_FOREVER));
        do
            count = pol_read(fd, answer, sizeof answer,
                             i % 2 ? POL_FOREVER : pol_now() + i % 50 * POL_USEC);
        while (count == POL_ETIMEDOUT);
        assert_int_equal(count, sizeof i);
        assert_int_equal(answer[0], i);
    }
    return pol_fd_close(fd);
}

static void play_ping_pong(int pairs)
{
    pol_chan *calls[16];
    for (int i = 0; i < pairs; i++) {
        struct link link = link_open(i % 2 ? LINK_UNIX : LINK_TCP);
        calls[2 * i] = call_start(NULL, echo, link.in);
        calls[2 * i + 1] = call_start(NULL, ping, link.out);
    }
    for (int i = 0; i < 2 * pairs; i++)
        assert_ok(call_result(calls[i]));
}

TEST(no_edge_is_lost_in_ping_pong)
{
    play_ping_pong(4);
}

TEST(read_of_no_bytes_does_not_wait, .workers = 1)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        assert_status(pol_read(link.in, &(char){0}, 0, soon()), 0);
        assert_ok(pol_fd_close(link.in));
        assert_status(pol_read(link.in, &(char){0}, 0, soon()), POL_ECLOSED);
    }
}

TEST(read_waits_out_its_deadline)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        for (int64_t wait = 50 * POL_USEC; wait < 4 * POL_MSEC; wait *= 7) {
            int64_t deadline = pol_now() + wait;
            assert_status(pol_read(link.in, &(char){0}, 1, deadline), POL_ETIMEDOUT);
            assert_true(pol_now() >= deadline);
        }
        write_text(link.out, "late");
        expect_text(link.in, "late");
    }
}

TEST(cancel_ends_waits_but_not_calls_that_can_complete)
{
    struct link link = link_open(LINK_TCP);
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    pol_group *group = pol_group_new(pol_local());
    pol_chan *calls[] = {
        call_start(group, read_a_byte, link.in), call_start(group, write_too_much, link.in),
        call_start(group, write_too_much, link.in), call_start(group, accept_one, server.fd)};
    await_waiters(link.in, 3);
    await_waiters(server.fd, 1);
    pol_group_cancel(group);
    for (int i = 0; i < 4; i++)
        assert_status(call_result(calls[i]), POL_ECANCELED);

    write_text(link.out, "x");
    assert_int_equal(pol_fd_wait(link.in, POL_READABLE, POL_FOREVER), POL_READABLE);
    assert_int_equal(call_result(call_start(group, read_a_byte, link.in)), 'x');
    assert_status(call_result(call_start(group, read_a_byte, link.in)), POL_ECANCELED);
}

static atomic_bool enough;

static void spin(void *unused)
{
    (void)unused;
    while (!enough)
        continue;
}

static void keep_yielding(void *unused)
{
    (void)unused;
    while (!enough)
        pol_yield();
}

static void keep_chatting(void *chan)
{
    char token = 0;
    while (!enough)
        pol_select((pol_case[]){POL_SEND(chan, &token), POL_RECV(chan, &token)}, 2, POL_FOREVER);
}

static void keep_reading(void *unused)
{
    (void)unused;
    pol_fd zeroes;
    assert_ok(pol_open(&zeroes, "/dev/zero", 0, 0));
    while (!enough)
        assert_int_equal(read_a_byte(zeroes), 0);
}

TEST(busy_goroutines_do_not_starve_io, .skip = UNDER_SIMULATION)
{
    void (*hogs[])(void *) = {keep_yielding, keep_chatting, spin, keep_reading};
    struct link link = link_open(LINK_TCP);
    call_start(NULL, echo, link.in);
    for (size_t kind = 0; kind < sizeof hogs / sizeof *hogs; kind++) {
        pol_group *group = pol_group_new(pol_local());
        pol_chan *chan = pol_chan_new(pol_local(), 1, 0);
        enough = false;
        for (int i = 0; i < 2 * test_workers(); i++)
            assert_ok(pol_spawn(&(pol_spawn_options){.group = group}, hogs[kind], chan, 0));
        for (int i = 0; i < 3; i++) {
            write_text(link.out, "alive?");
            expect_text(link.out, "alive?");
        }
        enough = true;
        pol_group_cancel(group);
        pol_group_wait(group);
    }
}

static void ignore(int number)
{
    (void)number;
}

/* Signals each thread of this process in turn. */
static void *pester(void *unused)
{
    DIR *threads = opendir("/proc/self/task");
    for (; !enough; rewinddir(threads), usleep(50))
        for (struct dirent *entry; (entry = readdir(threads));)
            tgkill(getpid(), (pid_t)strtol(entry->d_name, NULL, 10), SIGUSR1);
    closedir(threads);
    return unused;
}

TEST(signals_cause_no_eintr, .workers = 2)
{
    assert_ok(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL));
    pthread_t thread;
    assert_ok(pthread_create(&thread, NULL, pester, NULL));
    play_ping_pong(2);
    int64_t deadline = pol_now() + 20 * POL_MSEC;
    assert_status(pol_read(link_open(LINK_TCP).in, &(char){0}, 1, deadline), POL_ETIMEDOUT);
    assert_true(pol_now() >= deadline);
    enough = true;
    pthread_join(thread, NULL);
}

typedef struct Buffer {
    char bytes[32];
} Buffer;
POL_TYPE(Buffer);

static void read_into_item(pol_region *region, pol_fd fd)
{
    Buffer *buffer = POL_NEW(region, Buffer);
    assert_ok(pol_read_full(fd, buffer->bytes, 6, NULL, POL_FOREVER));
    assert_string_equal(buffer->bytes, "pinned");
}
POL_ROUTINE(read_into_item, pol_region *, pol_fd);

TEST(buffer_in_a_moving_region_survives_collections)
{
    struct link link = link_open(LINK_TCP);
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = POL_GC_MOVING});
    pol_group *group = pol_group_new(pol_local());
    assert_ok(POL_GO_IN(group, read_into_item, region, link.in));
    for (const char *letter = "pinned"; *letter; letter++) {
        await_waiters(link.in, 1);
        assert_ok(pol_region_collect(region));
        for (int i = 0; i < 20; i++)
            memset(POL_NEW(region, Buffer), '#', sizeof(Buffer));
        assert_ok(pol_write(link.out, letter, 1, NULL, POL_FOREVER));
    }
    pol_group_wait(group);
}

static long plain_data;

static long receive_plain_data(pol_fd fd)
{
    return read_a_byte(fd) == 'x' ? plain_data : -1;
}

/* ThreadSanitizer reports a race here unless it is told of the order. */
TEST(write_happens_before_the_read_that_gets_it)
{
    struct link link = link_open(LINK_TCP);
    pol_chan *reader = call_start(NULL, receive_plain_data, link.in);
    plain_data = 42;
    write_text(link.out, "x");
    assert_int_equal(call_result(reader), 42);
}
