/* Buffered readers. */
#include "tests/io/fixtures.h"

#include <stdio.h>
#include <string.h>

/* A source that gives its bytes in pieces, and perhaps times out before each. */
struct source {
    const char *bytes;
    size_t size, piece;
    bool stalls, has_stalled;
    int failure; /* in place of the end */
    int ends;
};

static ssize_t read_source(void *context, void *buffer, size_t size, int64_t deadline)
{
    (void)deadline;
    struct source *source = context;
    assert_true(size > 0);
    if (source->stalls && (source->has_stalled ^= true))
        return POL_ETIMEDOUT;
    size = size < source->size ? size : source->size;
    size = source->piece && source->piece < size ? source->piece : size;
    if (size == 0) {
        source->ends++;
        return source->failure;
    }
    memcpy(buffer, source->bytes, size);
    source->bytes += size;
    source->size -= size;
    return (ssize_t)size;
}

static pol_reader *reader_of(struct source *source, size_t limit)
{
    source->size = source->size ? source->size : strlen(source->bytes);
    pol_reader *reader = pol_reader_from(pol_local(), read_source, source, limit);
    assert_non_null(reader);
    return reader;
}

static int next_line(pol_reader *reader, pol_line *line)
{
    int result;
    while ((result = pol_reader_line(reader, line, POL_FOREVER)) == POL_ETIMEDOUT)
        assert_true(line->size == 0 && line->text[0] == '\0');
    return result;
}

static pol_line expect_line(pol_reader *reader, int result, const char *text, uint64_t number)
{
    pol_line line;
    assert_status(next_line(reader, &line), result);
    assert_string_equal(line.text, text);
    assert_int_equal(line.size, strlen(text));
    assert_int_equal(line.number, number);
    return line;
}

static void expect_end(pol_reader *reader)
{
    expect_line(reader, POL_EEOF, "", 0);
}

static char *repeated(char letter, size_t count, const char *tail)
{
    char *text = pol_alloc_bytes(pol_local(), count + strlen(tail) + 1);
    memset(text, letter, count);
    strcpy(text + count, tail);
    return text;
}

TEST(line_may_end_in_lf_crlf_or_nothing)
{
    struct link link = link_open(LINK_TCP);
    pol_reader *reader = pol_reader_new(pol_local(), link.in, 0);
    write_text(link.out, "one\ntwo\r\n\r\n\na\rb\r\r\nlast");
    assert_ok(pol_fd_close(link.out));
    pol_line line = expect_line(reader, POL_OK, "one", 1);
    assert_true(line.delimited && !line.carriage_return);
    line = expect_line(reader, POL_OK, "two", 2);
    assert_true(line.delimited && line.carriage_return);
    expect_line(reader, POL_OK, "", 3);
    expect_line(reader, POL_OK, "", 4);
    expect_line(reader, POL_OK, "a\rb\r", 5);
    assert_false(expect_line(reader, POL_OK, "last", 6).delimited);
    expect_end(reader);
    expect_end(reader);
}

static void expect_lines_of(const char *text, pol_reader *reader, size_t limit)
{
    for (uint64_t number = 1; *text; number++) {
        size_t whole = strcspn(text, "\n"), size = whole - (whole && text[whole - 1] == '\r');
        char expected[16];
        snprintf(expected, sizeof expected, "%.*s", (int)(size < limit ? size : limit), text);
        expect_line(reader, size > limit ? POL_ETOOLONG : POL_OK, expected, number);
        text += whole + (text[whole] == '\n');
    }
    expect_end(reader);
}

/* Every text of up to six of these bytes, against a model that sees it whole. */
TEST(lines_do_not_depend_on_pieces_or_timeouts, .workers = 1)
{
    for (int code = 0; code < 3 * 3 * 3 * 3 * 3 * 3 * 3 / 2; code++) {
        char text[8] = "";
        for (int rest = code, i = 0; rest > 0; rest = (rest - 1) / 3)
            text[i++] = "x\r\n"[(rest - 1) % 3];
        POL_SCOPED pol_region *region = pol_region_new(NULL);
        for (size_t way = 0; way < 8; way++) {
            struct source source = {text, strlen(text), way / 2, .stalls = way % 2};
            expect_lines_of(text, pol_reader_from(region, read_source, &source, 2), 2);
            assert_int_equal(source.ends, 1);
        }
    }
}

TEST(limit_is_exact_at_the_edges_of_the_buffer, .workers = 1)
{
    static const size_t limits[] = {4094, 4095, 4096, 4097, 8191, 8192, 8193, 0};
    static const char *const tails[] = {"\nnext", "\r\nnext", "", "\r"};
    for (size_t i = 0; i < sizeof limits / sizeof *limits; i++) {
        size_t limit = limits[i] ? limits[i] : POL_DEFAULT_LINE_LIMIT;
        for (size_t way = 0; way < 8; way++) {
            bool is_over = way % 2;
            struct source source = {.bytes = repeated('x', limit + is_over, tails[way / 2])};
            pol_reader *reader = reader_of(&source, limits[i]);
            expect_line(reader, is_over ? POL_ETOOLONG : POL_OK, repeated('x', limit, ""), 1);
            if (way < 4)
                expect_line(reader, POL_OK, "next", 2);
            expect_end(reader);
        }
    }
}

TEST(long_line_is_skipped_without_being_stored)
{
    POL_SCOPED pol_region *small = pol_region_new(&(pol_region_options){.limit = 128 << 10});
    struct source source = {.bytes = repeated('x', 1 << 20, "\nnext\n"), .size = (1 << 20) + 6};
    pol_reader *reader = pol_reader_from(small, read_source, &source, 4);
    expect_line(reader, POL_ETOOLONG, "xxxx", 1);
    expect_line(reader, POL_OK, "next", 2);
}

static ssize_t read_for_ever(void *unused, void *buffer, size_t size, int64_t deadline)
{
    (void)unused, (void)deadline;
    memset(buffer, 'x', size);
    return (ssize_t)size;
}

static void read_when_canceled(pol_reader *reader)
{
    assert_status(pol_reader_line(reader, &(pol_line){0}, POL_FOREVER), POL_ECANCELED);
}
POL_ROUTINE(read_when_canceled, pol_reader *);

TEST(endless_line_does_not_outlast_a_deadline_or_a_cancellation)
{
    pol_reader *reader = pol_reader_from(pol_local(), read_for_ever, NULL, 3);
    expect_line(reader, POL_ETOOLONG, "xxx", 1);
    assert_status(pol_reader_line(reader, &(pol_line){0}, soon()), POL_ETIMEDOUT);
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, read_when_canceled, reader));
    pol_group_cancel(group);
    assert_ok(pol_group_wait(group));
}

TEST(timeout_and_cancellation_keep_half_a_line)
{
    struct link link = link_open(LINK_PIPE);
    pol_reader *reader = pol_reader_new(pol_local(), link.in, 0);
    write_text(link.out, "ha");
    assert_status(pol_reader_line(reader, &(pol_line){0}, soon()), POL_ETIMEDOUT);
    write_text(link.out, "lf\r");
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, read_when_canceled, reader));
    await_waiters(link.in, 1);
    pol_group_cancel(group);
    assert_ok(pol_group_wait(group));
    assert_int_equal(pol_reader_buffered(reader), 5);
    write_text(link.out, "\n");
    expect_line(reader, POL_OK, "half", 1);
}

static ssize_t read_reentering(void *reader, void *buffer, size_t size, int64_t deadline)
{
    return pol_reader_read(*(pol_reader **)reader, buffer, size, deadline);
}

TEST(reader_refuses_a_call_while_another_is_reading)
{
    pol_reader *reader = pol_reader_from(pol_local(), read_reentering, &reader, 0);
    expect_line(reader, -EBUSY, "", 0);
}

TEST(broken_stream_does_not_pass_half_a_line_off_as_the_last)
{
    struct source source = {.bytes = "whole\nhal", .failure = -ECONNRESET};
    pol_reader *reader = reader_of(&source, 0);
    expect_line(reader, POL_OK, "whole", 1);
    expect_line(reader, -ECONNRESET, "", 0);
    char rest[8] = "";
    assert_int_equal(pol_reader_read(reader, rest, sizeof rest, POL_FOREVER), 3);
    assert_string_equal(rest, "hal");
}

TEST(reader_goes_on_after_the_end_of_a_file_that_grows)
{
    struct source source = {.bytes = "old"};
    pol_reader *reader = reader_of(&source, 0);
    expect_line(reader, POL_OK, "old", 1);
    source = (struct source){.bytes = "new\n", .size = 4};
    expect_end(reader);
    expect_line(reader, POL_OK, "new", 2);
}

TEST(record_keeps_carriage_returns_and_a_line_keeps_zero_bytes)
{
    struct source source = {.bytes = "a\r\0b\0c\nd\xff", .size = 9};
    pol_reader *reader = reader_of(&source, 0);
    pol_line line;
    assert_ok(pol_reader_until(reader, '\0', &line, POL_FOREVER));
    assert_string_equal(line.text, "a\r");
    assert_ok(pol_reader_line(reader, &line, POL_FOREVER));
    assert_int_equal(line.size, 3);
    assert_memory_equal(line.text, "b\0c", 4);
    assert_ok(pol_reader_until(reader, '\xff', &line, POL_FOREVER));
    assert_true(line.delimited && line.size == 1);
}

TEST(new_delimiter_is_looked_for_in_bytes_that_were_searched_before)
{
    struct source source = {.bytes = "a,b", .failure = POL_ETIMEDOUT};
    pol_reader *reader = reader_of(&source, 0);
    pol_line line;
    assert_status(pol_reader_line(reader, &line, POL_NOWAIT), POL_ETIMEDOUT);
    assert_ok(pol_reader_until(reader, ',', &line, POL_NOWAIT));
    assert_string_equal(line.text, "a");
}

TEST(bytes_and_lines_can_be_mixed)
{
    const size_t size = 20000;
    char *body = pol_alloc(pol_local(), size + 1), *sent = repeated('b', size, "");
    struct source source = {pol_sprintf(pol_local(), "%.5000s\nhead\n%stail\nxy", sent, sent),
                            .piece = 4500, .stalls = true};
    pol_reader *reader = reader_of(&source, 4);
    expect_line(reader, POL_ETOOLONG, "bbbb", 1);
    const char *ahead;
    assert_status(pol_reader_peek(reader, 5, &ahead, POL_FOREVER), POL_ETOOLONG);
    while (pol_reader_peek(reader, 4, &ahead, POL_FOREVER) == POL_ETIMEDOUT)
        continue;
    assert_memory_equal(ahead, "head", 4);
    expect_line(reader, POL_OK, "head", 2);
    size_t done;
    for (size_t filled = 0; filled < size; filled += done) {
        int result = pol_reader_read_full(reader, body + filled, size - filled, &done, POL_FOREVER);
        assert_status(result, filled + done < size ? POL_ETIMEDOUT : POL_OK);
    }
    assert_string_equal(body, sent);
    expect_line(reader, POL_OK, "tail", 3);
    source.stalls = false;
    assert_int_equal(pol_reader_peek(reader, 4, &ahead, POL_FOREVER), 2);
    assert_status(pol_reader_read_full(reader, body, 3, &done, POL_FOREVER), POL_EEOF);
    assert_int_equal(done, 2);
    assert_int_equal(source.ends, 1);
}

TEST(line_that_finds_no_memory_is_not_lost)
{
    POL_SCOPED pol_region *small = pol_region_new(&(pol_region_options){.limit = 128 << 10});
    const size_t size = 1 << 18;
    struct source source = {.bytes = repeated('x', size, ""), .size = size};
    pol_reader *reader = pol_reader_from(small, read_source, &source, SIZE_MAX);
    expect_line(reader, POL_ENOMEM, "", 0);
    assert_ok(pol_reader_read_full(reader, repeated('y', size, ""), size, NULL, POL_FOREVER));
    expect_end(reader);
}

TEST(reader_survives_collections_and_the_loss_of_its_region_handle)
{
    for (pol_gc gc = POL_GC_MOVING; gc <= POL_GC_FIXED; gc++) {
        POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.gc = gc});
        pol_region *first = pol_region_new(&(pol_region_options){.gc = gc});
        struct source *source = pol_alloc(first, sizeof *source);
        *source = (struct source){repeated('x', 50000, "\nnext"), 50005, 3000, .stalls = true};
        pol_reader *reader = pol_reader_from(first, read_source, source, 0);
        assert_ok(pol_region_absorb(region, first));
        pol_line line;
        while (pol_reader_line(reader, &line, POL_FOREVER) == POL_ETIMEDOUT)
            assert_ok(pol_region_collect(region));
        assert_string_equal(line.text, repeated('x', 50000, ""));
        expect_line(reader, POL_OK, "next", 2);
    }
}
