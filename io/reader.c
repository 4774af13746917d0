/* Buffered readers. This is ordinary user code.
 *
 * Bytes leave the buffer only in a call that hands them over, or as part of a line that was
 * reported as too long. So a call that fails can be made again. Whether a line is too long does not
 * depend on the pieces in which it arrives. */
#include "io/buffer.h"

#include <polder/group.h>
#include <polder/stream.h>

#define LONGEST_ENDING 2
/* A call discards this much of a long line before it looks at its deadline. */
#define SKIP_STRIDE ((size_t)64 << 10)

struct pol_reader {
    struct buffer buffer;
    pol_read_fn *read;
    void *context;
    pol_fd fd;
    size_t limit;
    uint64_t lines;
    char delimiter;  /* the last that was looked for */
    size_t searched; /* bytes at the front that are known not to be `delimiter` */
    bool skipping;   /* all up to the next `delimiter` is the rest of a line that is too long */
    bool ended;      /* the stream ends after what is buffered, and the caller has yet to hear it */
    bool busy;       /* inside `read` */
};

static ssize_t read_descriptor(void *fd, void *buffer, size_t size, int64_t deadline)
{
    return pol_read(*(pol_fd *)fd, buffer, size, deadline);
}

pol_reader *pol_reader_from(pol_region *region, pol_read_fn *fn, void *context, size_t limit)
{
    pol_reader *reader = pol_alloc(region, sizeof *reader);
    if (!reader || buffer_grow(&reader->buffer, BUFFER_DEFAULT_SIZE) != POL_OK)
        return NULL;
    reader->read = fn;
    reader->context = context;
    reader->limit = limit == 0                ? POL_DEFAULT_LINE_LIMIT
                    : limit < BUFFER_MAX_SIZE ? limit
                                              : BUFFER_MAX_SIZE;
    return reader;
}

pol_reader *pol_reader_new(pol_region *region, pol_fd fd, size_t limit)
{
    pol_reader *reader = pol_reader_from(region, read_descriptor, NULL, limit);
    if (reader) {
        reader->fd = fd;
        reader->context = &reader->fd;
    }
    return reader;
}

size_t pol_reader_buffered(const pol_reader *reader)
{
    return buffer_used(&reader->buffer);
}

/* ---- Filling and emptying the buffer ---- */

/* An end is remembered, since a terminal reports it only once. */
static ssize_t read_source(pol_reader *reader, void *place, size_t size, int64_t deadline)
{
    if (reader->ended)
        return 0;
    reader->busy = true;
    ssize_t count = reader->read(reader->context, place, size, deadline);
    reader->busy = false;
    reader->ended = count == 0;
    return count > 0 && (size_t)count > size ? -EIO : count;
}

/* Adds at least one byte, or sets `ended`. Less than the longest line with its ending is buffered.
 */
static int fill(pol_reader *reader, int64_t deadline)
{
    struct buffer *buffer = &reader->buffer;
    buffer_compact(buffer);
    if (buffer_room(buffer) == 0) {
        size_t doubled = 2 * buffer->capacity;
        size_t capacity = doubled < reader->limit ? doubled : reader->limit + LONGEST_ENDING;
        if (buffer_grow(buffer, capacity) != POL_OK)
            return POL_ENOMEM;
    }
    ssize_t count = read_source(reader, buffer->bytes + buffer->end, buffer_room(buffer), deadline);
    if (count < 0)
        return (int)count;
    buffer->end += (size_t)count;
    return POL_OK;
}

static void consume(pol_reader *reader, size_t size)
{
    buffer_consume(&reader->buffer, size);
    reader->searched = 0;
}

/* The number of bytes before the delimiter; all that are buffered if it is not among them. */
static size_t search(pol_reader *reader)
{
    const char *front = buffer_front(&reader->buffer);
    size_t used = buffer_used(&reader->buffer);
    const char *found =
        memchr(front + reader->searched, reader->delimiter, used - reader->searched);
    return reader->searched = found ? (size_t)(found - front) : used;
}

/* A read that is ready succeeds whatever the deadline, and this line may never end. */
static int skip_long_line(pol_reader *reader, int64_t deadline)
{
    for (size_t skipped = 0;;) {
        size_t size = search(reader);
        bool found = size < buffer_used(&reader->buffer);
        consume(reader, size + found);
        if (found || reader->ended) {
            reader->skipping = false;
            return POL_OK;
        }
        if ((skipped += size) > SKIP_STRIDE) {
            if (pol_canceled())
                return POL_ECANCELED;
            if (pol_now() >= deadline)
                return POL_ETIMEDOUT;
        }
        int result = fill(reader, deadline);
        if (result != POL_OK)
            return result;
    }
}

static int begin_call(pol_reader *reader, int64_t deadline)
{
    return reader->busy ? -EBUSY : reader->skipping ? skip_long_line(reader, deadline) : POL_OK;
}

/* ---- Lines ---- */

/* The front of the buffer, as if it were a whole line. */
static pol_line line_so_far(pol_reader *reader, bool allows_crlf)
{
    pol_line line = {buffer_front(&reader->buffer), search(reader), .number = reader->lines + 1};
    line.delimited = line.size < buffer_used(&reader->buffer);
    line.carriage_return = allows_crlf && line.size > 0 && line.text[line.size - 1] == '\r';
    line.size -= line.carriage_return;
    return line;
}

static int take_line(pol_reader *reader, pol_line *line)
{
    consume(reader, line->size + line->carriage_return + line->delimited);
    reader->lines++;
    bool fits = line->size <= reader->limit;
    if (!fits) {
        reader->skipping = !line->delimited;
        *line = (pol_line){line->text, reader->limit, .number = line->number};
    }
    line->text[line->size] = '\0';
    return fits ? POL_OK : POL_ETOOLONG;
}

static int read_line(pol_reader *reader, char delimiter, bool allows_crlf, pol_line *line,
                     int64_t deadline)
{
    *line = (pol_line){.text = (char *)""};
    int result = begin_call(reader, deadline);
    if (result == POL_OK && delimiter != reader->delimiter) {
        reader->delimiter = delimiter;
        reader->searched = 0;
    }
    for (; result == POL_OK; result = fill(reader, deadline)) {
        if (reader->ended && buffer_used(&reader->buffer) == 0) {
            reader->ended = false;
            return POL_EEOF;
        }
        pol_line found = line_so_far(reader, allows_crlf);
        if (found.delimited || reader->ended || found.size > reader->limit) {
            *line = found;
            return take_line(reader, line);
        }
    }
    return result;
}

int pol_reader_line(pol_reader *reader, pol_line *line, int64_t deadline)
{
    return read_line(reader, '\n', true, line, deadline);
}

int pol_reader_until(pol_reader *reader, char delimiter, pol_line *record, int64_t deadline)
{
    return read_line(reader, delimiter, false, record, deadline);
}

/* ---- Bytes ---- */

static ssize_t take_bytes(pol_reader *reader, void *place, size_t size)
{
    size_t used = buffer_used(&reader->buffer), count = size < used ? size : used;
    memcpy(place, buffer_front(&reader->buffer), count);
    consume(reader, count);
    return (ssize_t)count;
}

ssize_t pol_reader_read(pol_reader *reader, void *buffer, size_t size, int64_t deadline)
{
    if (size == 0)
        return 0;
    ssize_t result = begin_call(reader, deadline);
    if (result != POL_OK)
        return result;
    bool is_empty = buffer_used(&reader->buffer) == 0;
    if (is_empty && size >= reader->buffer.capacity)
        result = read_source(reader, buffer, size, deadline);
    else if (!is_empty || (result = fill(reader, deadline)) == POL_OK)
        result = take_bytes(reader, buffer, size);
    if (result == 0)
        reader->ended = false;
    return result;
}

int pol_reader_read_full(pol_reader *reader, void *buffer, size_t size, size_t *done,
                         int64_t deadline)
{
    size_t filled = 0;
    int result = POL_OK;
    while (filled < size && result == POL_OK) {
        ssize_t count = pol_reader_read(reader, (char *)buffer + filled, size - filled, deadline);
        if (count > 0)
            filled += (size_t)count;
        else
            result = count == 0 ? POL_EEOF : (int)count;
    }
    if (done)
        *done = filled;
    return result;
}

ssize_t pol_reader_peek(pol_reader *reader, size_t size, const char **bytes, int64_t deadline)
{
    *bytes = "";
    int result = size > reader->limit ? POL_ETOOLONG : begin_call(reader, deadline);
    while (result == POL_OK && buffer_used(&reader->buffer) < size && !reader->ended)
        result = fill(reader, deadline);
    if (result != POL_OK)
        return result;
    *bytes = buffer_front(&reader->buffer);
    size_t used = buffer_used(&reader->buffer);
    return (ssize_t)(size < used ? size : used);
}
