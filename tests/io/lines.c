/* Several goroutines that wait on one descriptor. */
#include "tests/io/fixtures.h"

#include "io/descriptor.h"

#include <stdatomic.h>
#include <sys/socket.h>
#include <unistd.h>

#define CROWD 24

static void line_up(pol_chan **calls, int count, fd_call *call, pol_fd fd)
{
    for (int i = 0; i < count; i++) {
        calls[i] = call_start(NULL, call, fd);
        await_waiters(fd, i + 1);
    }
}

TEST(burst_of_bytes_goes_to_readers_in_order_of_arrival)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *readers[CROWD];
        line_up(readers, CROWD, read_a_byte, link.in);
        const char *letters = "abcdefghijklmnopqrstuvwx";
        write_text(link.out, letters);
        for (int i = 0; i < CROWD; i++)
            assert_int_equal(call_result(readers[i]), letters[i]);
    }
}

static long accept_a_byte(pol_fd listener)
{
    pol_fd connection;
    assert_ok(pol_accept(listener, &connection, NULL, POL_FOREVER));
    return read_a_byte(connection);
}

TEST(connections_go_to_acceptors_in_order_of_arrival)
{
    struct endpoint server = endpoint_open(POL_UNIX, unique_unix_name());
    pol_chan *acceptors[CROWD];
    line_up(acceptors, CROWD, accept_a_byte, server.fd);
    for (int i = 0; i < CROWD; i++) {
        pol_fd client;
        assert_ok(pol_dial(&client, POL_UNIX, server.text, POL_FOREVER));
        assert_ok(pol_write(client, &(char){(char)i}, 1, NULL, POL_FOREVER));
    }
    for (int i = 0; i < CROWD; i++)
        assert_int_equal(call_result(acceptors[i]), i);
}

static atomic_int last_sender;

static long send_own_number(pol_fd fd)
{
    return pol_sendto(fd, &(char){(char)++last_sender}, 1, NULL, POL_FOREVER);
}

TEST(room_goes_to_senders_in_order_of_arrival)
{
    int ends[2];
    struct link link;
    assert_ok(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends));
    assert_ok(pol_fd_adopt(&link.in, ends[0]) | pol_fd_adopt(&link.out, ends[1]));
    int filling = 0;
    while (pol_sendto(link.out, "", 1, NULL, POL_NOWAIT) == 1)
        filling++;
    pol_chan *senders[CROWD];
    line_up(senders, CROWD, send_own_number, link.out);
    for (int i = 1 - filling; i <= CROWD; i++)
        assert_int_equal(read_a_byte(link.in), i > 0 ? i : 0);
}

static uint64_t switches(void)
{
    return pol_stats().switches;
}

TEST(one_byte_wakes_one_reader, .workers = 1, .skip = UNDER_GCSTRESS)
{
    struct link link = link_open(LINK_PIPE);
    pol_chan *readers[CROWD];
    line_up(readers, CROWD, read_a_byte, link.in);
    uint64_t before = switches();
    for (int i = 0; i < CROWD; i++) {
        write_text(link.out, "x");
        assert_int_equal(call_result(readers[i]), 'x');
        await_waiters(link.in, CROWD - 1 - i);
    }
    /* Each byte runs its reader, and then us. */
    assert_in_range(switches() - before, CROWD, 3 * CROWD);
}

TEST(newcomer_does_not_overtake_a_reader_that_waits)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *first;
        line_up(&first, 1, read_a_byte, link.in);
        write_text(link.out, "ab");
        assert_int_equal(read_a_byte(link.in), 'b');
        assert_int_equal(call_result(first), 'a');
    }
}

TEST(reader_that_is_woken_for_nothing_keeps_its_place)
{
    struct link link = link_open(LINK_PIPE);
    pol_chan *readers[2];
    line_up(readers, 2, read_a_byte, link.in);
    /* What an event does whose byte another process then takes. */
    struct descriptor *descriptor = pol__descriptor_slot(link.in);
    struct goroutine *self = pol__enter(__func__);
    pol__lock(&descriptor->watch.lock);
    struct watch_line *line = watch_line_for(&descriptor->watch, WATCH_READ);
    struct goroutine *first = wait_queue_claim(&line->waiters, POL_OK)->goroutine;
    line->turn_is_taken = true;
    pol__unlock(&descriptor->watch.lock);
    pol__wake(self->worker, first);
    pol__leave(self);

    await_waiters(link.in, 2);
    write_text(link.out, "ab");
    assert_int_equal(call_result(readers[0]), 'a');
    assert_int_equal(call_result(readers[1]), 'b');
}

TEST(end_of_stream_reaches_the_whole_line)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *readers[CROWD];
        line_up(readers, CROWD, read_a_byte, link.in);
        assert_ok(pol_fd_close(link.out));
        for (int i = 0; i < CROWD; i++)
            assert_int_equal(call_result(readers[i]), 0);
    }
}

TEST(reader_that_is_cancelled_takes_no_wake_up_with_it)
{
    struct link link = link_open(LINK_PIPE);
    for (long i = 0; i < test_scale(200); i++) {
        pol_group *group = test_group();
        pol_chan *first = call_start(group, read_a_byte, link.in);
        await_waiters(link.in, 1);
        pol_chan *second = call_start(NULL, read_a_byte, link.in);
        await_waiters(link.in, 2);
        write_text(link.out, "x");
        for (long yields = i % 4; yields > 0; yields--)
            pol_yield();
        pol_group_cancel(group);
        if (call_result(first) == 'x')
            write_text(link.out, "x");
        assert_int_equal(call_result(second), 'x');
    }
}

static struct link left_behind;
static bool farewell_was_written;

static void write_farewell(void *unused)
{
    (void)unused;
    char buffer[4096];
    while (pol_read(left_behind.in, buffer, sizeof buffer, POL_NOWAIT) > 0)
        continue;
    farewell_was_written = pol_write(left_behind.out, "bye", 3, NULL, POL_NOWAIT) == POL_OK;
}

static void leave_a_writer_behind(void *unused)
{
    (void)unused;
    left_behind = link_open(LINK_PIPE);
    assert_ok(pol_region_defer(pol_global(), write_farewell, NULL));
    call_start(NULL, write_too_much, left_behind.out);
    await_waiters(left_behind.out, 1);
}

TEST(deferred_function_does_not_wait_behind_a_dropped_writer, .outside = true)
{
    assert_ok(pol_run(NULL, leave_a_writer_behind, NULL));
    assert_true(farewell_was_written);
}
