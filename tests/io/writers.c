/* Buffered writers. */
#include "tests/io/fixtures.h"

#include <stdio.h>
#include <string.h>

/* A destination that takes bytes in pieces, and perhaps times out before each. */
struct sink {
    char bytes[8192];
    size_t size, piece;
    bool stalls, has_stalled;
    int failure; /* of the next call */
    int calls;
};

static ssize_t write_sink(void *context, const void *data, size_t size, int64_t deadline)
{
    (void)deadline;
    struct sink *sink = context;
    sink->calls++;
    int failure = sink->failure;
    sink->failure = POL_OK;
    if (failure != POL_OK)
        return failure;
    if (sink->stalls && (sink->has_stalled ^= true))
        return POL_ETIMEDOUT;
    size = sink->piece && sink->piece < size ? sink->piece : size;
    assert_in_range(size, 1, sizeof sink->bytes - 1 - sink->size);
    memcpy(sink->bytes + sink->size, data, size);
    sink->size += size;
    return (ssize_t)size;
}

TEST(small_writes_go_out_as_one)
{
    struct sink sink = {0};
    pol_writer *writer = pol_writer_to(pol_local(), write_sink, &sink, 8);
    assert_ok(pol_writer_write(writer, NULL, 0, NULL, POL_FOREVER));
    assert_ok(pol_writer_write(writer, "ab", 2, NULL, POL_FOREVER));
    assert_ok(pol_writer_line(writer, "cde", 2, POL_FOREVER));
    assert_ok(pol_writer_printf(writer, POL_FOREVER, "%d", 123));
    assert_int_equal(pol_writer_buffered(writer), 8);
    assert_int_equal(sink.calls, 0);
    assert_ok(pol_writer_flush(writer, POL_FOREVER));
    assert_ok(pol_writer_flush(writer, POL_FOREVER));
    assert_int_equal(sink.calls, 1);
    assert_string_equal(sink.bytes, "abcd\n123");
}

static void write_with_retries(pol_writer *writer, int way, const char *text, size_t size)
{
    int result;
    do {
        size_t done = 0;
        result = way == 0   ? pol_writer_write(writer, text, size, &done, POL_NOWAIT)
                 : way == 1 ? pol_writer_line(writer, text, size - 1, POL_NOWAIT)
                            : pol_writer_printf(writer, POL_NOWAIT, "%s", text);
        text += done;
        size -= done;
    } while (result == POL_ETIMEDOUT);
    assert_ok(result);
}

TEST(timeouts_neither_lose_nor_repeat_what_is_written, .workers = 1)
{
    for (int way = 0; way < 3; way++) {
        for (size_t piece = 1; piece < 20; piece += 3) {
            struct sink sink = {.piece = piece, .stalls = true};
            pol_writer *writer = pol_writer_to(pol_local(), write_sink, &sink, 8);
            char expected[sizeof sink.bytes], *at = expected;
            for (int i = 0; i < 100; i++) {
                int size = sprintf(at, "%.*s\n", i * 7 % 27, "abcdefghijklmnopqrstuvwxyz");
                write_with_retries(writer, way, at, (size_t)size);
                at += size;
                assert_int_equal(sink.size + pol_writer_buffered(writer), at - expected);
            }
            while (pol_writer_flush(writer, POL_NOWAIT) == POL_ETIMEDOUT)
                continue;
            assert_string_equal(sink.bytes, expected);
        }
    }
}

static void read_numbers(pol_fd fd, int count)
{
    pol_reader *reader = pol_reader_new(pol_local(), fd, 0);
    for (int i = 0; i < count; i++) {
        pol_line line;
        char expected[128];
        snprintf(expected, sizeof expected, "%0100d", i);
        assert_ok(pol_reader_line(reader, &line, POL_FOREVER));
        assert_string_equal(line.text, expected);
    }
    assert_status(pol_reader_line(reader, &(pol_line){0}, POL_FOREVER), POL_EEOF);
}
POL_ROUTINE(read_numbers, pol_fd, int);

TEST(writer_goes_on_after_its_descriptor_was_full)
{
    for (enum link_kind kind = LINK_TCP; kind <= LINK_PIPE; kind++) {
        struct link link = link_open(kind);
        pol_writer *writer = pol_writer_new(pol_local(), link.out, 10000);
        int count = 0, result;
        while ((result = pol_writer_printf(writer, POL_NOWAIT, "%0100d\r\n", count)) == POL_OK)
            count++;
        assert_status(result, POL_ETIMEDOUT);
        pol_group *group = test_group();
        assert_ok(POL_GO_IN(group, read_numbers, link.in, count + 1));
        assert_ok(pol_writer_printf(writer, POL_FOREVER, "%0100d", count));
        assert_ok(pol_writer_flush(writer, POL_FOREVER));
        assert_ok(pol_fd_close(link.out));
        assert_ok(pol_group_wait(group));
    }
}

TEST(overlooked_failure_is_reported_by_the_flush_but_a_cancellation_is_not_final)
{
    struct sink sink = {.failure = POL_ECANCELED};
    pol_writer *writer = pol_writer_to(pol_local(), write_sink, &sink, 4);
    assert_status(pol_writer_write(writer, "first", 5, NULL, POL_FOREVER), POL_ECANCELED);
    assert_ok(pol_writer_write(writer, "first", 5, NULL, POL_FOREVER));
    sink.failure = -ENOSPC;
    assert_status(pol_writer_write(writer, "second", 6, NULL, POL_FOREVER), -ENOSPC);
    assert_status(pol_writer_line(writer, "x", 1, POL_FOREVER), -ENOSPC);
    assert_status(pol_writer_printf(writer, POL_FOREVER, "y"), -ENOSPC);
    assert_status(pol_writer_flush(writer, POL_FOREVER), -ENOSPC);
    assert_string_equal(sink.bytes, "first");
}

TEST(text_that_finds_no_memory_leaves_no_silent_gap)
{
    POL_SCOPED pol_region *small = pol_region_new(&(pol_region_options){.limit = 128 << 10});
    struct sink sink = {0};
    assert_null(pol_writer_to(small, write_sink, &sink, SIZE_MAX));
    pol_writer *writer = pol_writer_to(small, write_sink, &sink, 0);
    assert_status(pol_writer_printf(writer, POL_FOREVER, "%200000d", 1), POL_ENOMEM);
    assert_status(pol_writer_flush(writer, POL_FOREVER), POL_ENOMEM);
}

static ssize_t write_nothing(void *unused, const void *data, size_t size, int64_t deadline)
{
    (void)unused, (void)data, (void)size, (void)deadline;
    return 0;
}

TEST(function_that_writes_nothing_is_not_called_for_ever)
{
    pol_writer *writer = pol_writer_to(pol_local(), write_nothing, NULL, 0);
    assert_ok(pol_writer_line(writer, "", 0, POL_FOREVER));
    assert_status(pol_writer_flush(writer, POL_FOREVER), -EIO);
}

static ssize_t write_reentering(void *writer, const void *data, size_t size, int64_t deadline)
{
    assert_status(pol_writer_line(*(pol_writer **)writer, data, size, deadline), -EBUSY);
    return (ssize_t)size;
}

TEST(writer_refuses_a_call_while_another_is_writing)
{
    pol_writer *writer = pol_writer_to(pol_local(), write_reentering, &writer, 0);
    assert_ok(pol_writer_line(writer, "", 0, POL_FOREVER));
    assert_status(pol_writer_flush(writer, POL_FOREVER), -EBUSY);
}
