/* Each fault happens under some seed, and none that the real network cannot have. */
#include "tests/simulated/support.h"

#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

enum {
    SEEDS = 200,
    STREAM_SIZE = 100000,
    DATAGRAMS = 40
};

static struct sightings {
    long calm, delayed, short_read, short_write, full, refused, reset, lost, doubled, reordered;
} seen;

/* ---- TCP ---- */

static unsigned char byte_at(size_t offset)
{
    return (unsigned char)(offset % 251);
}

/* Returns how much it has written, negated if the connection broke. */
static long write_stream(pol_fd fd)
{
    unsigned char piece[5000];
    size_t written = 0;
    ssize_t count = 0;
    while (written < STREAM_SIZE && count >= 0) {
        size_t size = STREAM_SIZE - written < sizeof piece ? STREAM_SIZE - written : sizeof piece;
        for (size_t i = 0; i < size; i++)
            piece[i] = byte_at(written + i);
        struct msghdr message = {.msg_iov = &(struct iovec){piece, size}, .msg_iovlen = 1};
        if ((count = pol_sendmsg(fd, &message, 0, POL_NOWAIT)) == POL_ETIMEDOUT) {
            seen.full++;
            assert_int_equal(pol_fd_wait(fd, POL_WRITABLE, POL_FOREVER), POL_WRITABLE);
            count = pol_sendmsg(fd, &message, 0, POL_NOWAIT);
        }
        assert_true(count > 0 || count == -ECONNRESET);
        seen.short_write += count > 0 && count < 4096 && (size_t)count < size;
        written += count > 0 ? (size_t)count : 0;
    }
    assert_ok(pol_fd_close(fd));
    return count < 0 ? -(long)written : (long)written;
}

static void carry_a_stream(void)
{
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    pol_fd out, in;
    int result;
    while ((result = pol_dial(&out, POL_TCP, server.text, POL_FOREVER)) == -ECONNREFUSED)
        seen.refused++;
    assert_ok(result);
    assert_ok(pol_accept(server.fd, &in, NULL, POL_FOREVER));
    pol_chan *writer = call_start(NULL, write_stream, out);
    unsigned char piece[3000];
    size_t total = 0;
    ssize_t count;
    while ((count = pol_read(in, piece, sizeof piece, POL_FOREVER)) > 0)
        for (ssize_t i = 0; i < count; i++)
            if (piece[i] != byte_at(total++))
                fail_msg("byte %zu is wrong", total - 1);
    long written = call_result(writer);
    /* A stream that is cut short never seems to end well. */
    assert_status(count, total == STREAM_SIZE ? 0 : -ECONNRESET);
    assert_true((long)total <= labs(written));
    seen.reset += count < 0;
}

TEST(tcp_has_every_fault_and_never_loses_repeats_or_reorders_a_byte, .outside = true, .workers = 1)
{
    simulate(SEEDS, POL_FAULT_ALL, carry_a_stream);
    assert_true(seen.short_write && seen.full && seen.refused);
    assert_in_range(seen.reset, 1, SEEDS / 2);
}

static void send_one_message(void)
{
    unsigned faults = pol_network_faults(0);
    struct endpoint server = endpoint_open(POL_TCP, "127.0.0.1:0");
    struct link link;
    assert_ok(pol_dial(&link.out, POL_TCP, server.text, POL_FOREVER));
    assert_ok(pol_accept(server.fd, &link.in, NULL, POL_FOREVER));
    (void)pol_network_faults(faults);
    write_text(link.out, "a message");
    char text[16];
    ssize_t count = pol_read(link.in, text, sizeof text, POL_NOWAIT);
    seen.calm += count == 9;
    seen.delayed += count == POL_ETIMEDOUT;
    seen.short_read += count > 0 && count < 9;
    seen.reset += count == -ECONNRESET;
}

TEST(only_the_faults_that_are_allowed_happen, .outside = true, .workers = 1)
{
    simulate(SEEDS, POL_FAULT_DELAY, send_one_message);
    assert_true(seen.delayed && !seen.short_read && !seen.reset);
    seen = (struct sightings){0};
    assert_ok(setenv("POLDER_NETWORK_FAULTS", "short,datagram", 1));
    simulate(SEEDS, POL_FAULT_ALL, send_one_message);
    assert_true(!seen.delayed && seen.short_read && !seen.reset);
}

TEST(unknown_kind_of_fault_is_refused, .outside = true, .aborts = "NETWORK_FAULTS.*\"dealy\"")
{
    assert_ok(setenv("POLDER_NETWORK_FAULTS", "short,dealy", 1));
    simulate(1, POL_FAULT_ALL, send_one_message);
}

static void read_what_was_peeked(void)
{
    struct link link = link_open(LINK_TCP);
    write_text(link.out, "a message");
    char text[16];
    struct msghdr message = {.msg_iov = &(struct iovec){text, sizeof text}, .msg_iovlen = 1};
    ssize_t shown = pol_recvmsg(link.in, &message, MSG_PEEK, POL_FOREVER);
    assert_in_range(pol_read(link.in, text, sizeof text, POL_NOWAIT), shown, 9);
}

TEST(read_is_never_shorter_than_a_peek, .outside = true, .workers = 1)
{
    simulate(test_scale(SEEDS), POL_FAULT_SHORT, read_what_was_peeked);
}

/* ---- Within one kernel ---- */

static long write_records(pol_fd fd)
{
    char record[1000] = "";
    for (int i = 0; i < 100; i++)
        assert_ok(pol_write(fd, record, sizeof record, NULL, POL_FOREVER));
    return pol_fd_close(fd);
}

static void carry_records(void)
{
    for (enum link_kind kind = LINK_UNIX; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_chan *writer = call_start(NULL, write_records, link.out);
        char records[3000];
        ssize_t count, total = 0;
        for (; (count = pol_read(link.in, records, sizeof records, POL_FOREVER)) > 0;
             total += count)
            assert_int_equal(count % 1000, 0);
        assert_int_equal(total + count, 100 * 1000);
        assert_ok(call_result(writer));
    }
}

TEST(pipes_and_unix_sockets_never_split_a_small_write_or_break, .outside = true, .workers = 1)
{
    simulate(test_scale(SEEDS), POL_FAULT_ALL, carry_records);
}

/* ---- Datagrams ---- */

static long write_datagrams(pol_fd fd)
{
    for (int i = 0; i < DATAGRAMS; i++)
        assert_ok(pol_write(fd, (int[]){i, i}, 2 * sizeof i, NULL, POL_FOREVER));
    return 0;
}

static void carry_datagrams(pol_network network, const char *address)
{
    struct endpoint server = endpoint_open(network, address);
    pol_fd client;
    assert_ok(pol_dial(&client, network, server.text, POL_FOREVER));
    call_start(NULL, write_datagrams, client);
    int times[DATAGRAMS] = {0}, pair[3], last = -1;
    struct sightings before = seen;
    for (ssize_t size; (size = pol_read(server.fd, pair, sizeof pair, pol_now() + POL_SEC)) >= 0;) {
        assert_true(size == 2 * sizeof(int) && pair[0] == pair[1]);
        seen.doubled += times[pair[0]]++ > 0;
        seen.reordered += pair[0] < last;
        last = pair[0];
    }
    for (int i = 0; i < DATAGRAMS; i++)
        seen.lost += times[i] == 0;
    seen.calm += memcmp(&seen, &before, sizeof seen) == 0;
}

static void carry_over_udp(void)
{
    carry_datagrams(POL_UDP, "[::1]:53");
}

static void carry_over_unix(void)
{
    carry_datagrams(POL_UNIX_DATAGRAM, "/nowhere/socket");
}

TEST(udp_loses_doubles_and_reorders_but_some_seeds_are_calm, .outside = true, .workers = 1)
{
    simulate(SEEDS, POL_FAULT_ALL, carry_over_udp);
    assert_true(seen.lost && seen.doubled && seen.reordered);
    assert_in_range(seen.calm, SEEDS / 8, SEEDS * 3 / 4);
}

TEST(unix_datagrams_are_reliable, .outside = true, .workers = 1)
{
    simulate(test_scale(SEEDS), POL_FAULT_ALL, carry_over_unix);
    assert_int_equal(seen.calm, test_scale(SEEDS));
}

/* ---- Replay ---- */

static uint64_t history;

static void carry_and_note(void)
{
    carry_a_stream();
    carry_over_udp();
    history = history * 1000003 + (uint64_t)pol_now();
}

TEST(same_seeds_give_the_same_faults, .outside = true, .workers = 1, .skip = UNDER_GCSTRESS)
{
    simulate(test_scale(50), POL_FAULT_ALL, carry_and_note);
    struct sightings first = seen;
    uint64_t first_history = history;
    seen = (struct sightings){0};
    history = 0;
    simulate(test_scale(50), POL_FAULT_ALL, carry_and_note);
    assert_memory_equal(&seen, &first, sizeof seen);
    assert_int_equal(history, first_history);
}
