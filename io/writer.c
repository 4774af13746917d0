/* Buffered writers. This is ordinary user code, so it may call stdio.
 *
 * A call makes room before it takes anything, so one that times out has taken nothing. The
 * exception is a write of more than the buffer holds, which bypasses it. */
#include "io/buffer.h"

#include <polder/stream.h>

#include <stdio.h>

struct pol_writer {
    struct buffer buffer;
    pol_write_fn *write; /* NULL: to `fd` */
    void *context;
    pol_fd fd;
    int error; /* the first final one */
    bool busy; /* writing to the destination */
};

pol_writer *pol_writer_to(pol_region *region, pol_write_fn *fn, void *context, size_t size)
{
    pol_writer *writer = pol_alloc(region, sizeof *writer);
    if (!writer || buffer_grow(&writer->buffer, size ? size : BUFFER_DEFAULT_SIZE) != POL_OK)
        return NULL;
    writer->write = fn;
    writer->context = context;
    return writer;
}

pol_writer *pol_writer_new(pol_region *region, pol_fd fd, size_t size)
{
    pol_writer *writer = pol_writer_to(region, NULL, NULL, size);
    if (writer)
        writer->fd = fd;
    return writer;
}

size_t pol_writer_buffered(const pol_writer *writer)
{
    return buffer_used(&writer->buffer);
}

/* What a call returns that came to `result`. A failure is kept, so that no later bytes follow a gap
 * that the caller overlooked. */
static int note_result(pol_writer *writer, int result)
{
    if (writer->error == POL_OK && result != POL_ETIMEDOUT && result != POL_ECANCELED)
        writer->error = result;
    return writer->error != POL_OK ? writer->error : result;
}

static int begin_call(pol_writer *writer)
{
    return writer->busy ? note_result(writer, -EBUSY) : writer->error;
}

static int write_to_function(pol_writer *writer, const char *data, size_t size, size_t *done,
                             int64_t deadline)
{
    for (*done = 0; *done < size;) {
        ssize_t count = writer->write(writer->context, data + *done, size - *done, deadline);
        if (count < 0)
            return (int)count;
        if (count == 0 || (size_t)count > size - *done)
            return -EIO;
        *done += (size_t)count;
    }
    return POL_OK;
}

static int write_out(pol_writer *writer, const char *data, size_t size, size_t *done,
                     int64_t deadline)
{
    writer->busy = true;
    int result = writer->write ? write_to_function(writer, data, size, done, deadline)
                               : pol_write(writer->fd, data, size, done, deadline);
    writer->busy = false;
    return note_result(writer, result);
}

int pol_writer_flush(pol_writer *writer, int64_t deadline)
{
    struct buffer *buffer = &writer->buffer;
    int result = begin_call(writer);
    if (result != POL_OK || buffer_used(buffer) == 0)
        return result;
    size_t done;
    result = write_out(writer, buffer_front(buffer), buffer_used(buffer), &done, deadline);
    buffer_consume(buffer, done);
    buffer_compact(buffer);
    return result;
}

static int make_room(pol_writer *writer, size_t size, int64_t deadline)
{
    struct buffer *buffer = &writer->buffer;
    int result = begin_call(writer);
    if (result == POL_OK && size > buffer_room(buffer))
        result = pol_writer_flush(writer, deadline);
    if (result != POL_OK || size <= buffer->capacity)
        return result;
    size_t doubled = 2 * buffer->capacity;
    return note_result(writer, buffer_grow(buffer, size > doubled ? size : doubled));
}

static void append(struct buffer *buffer, const void *data, size_t size)
{
    if (size > 0)
        memcpy(buffer->bytes + buffer->end, data, size);
    buffer->end += size;
}

int pol_writer_write(pol_writer *writer, const void *data, size_t size, size_t *done,
                     int64_t deadline)
{
    size_t taken = 0;
    int result;
    if (size > writer->buffer.capacity) {
        if ((result = pol_writer_flush(writer, deadline)) == POL_OK)
            result = write_out(writer, data, size, &taken, deadline);
    } else if ((result = make_room(writer, size, deadline)) == POL_OK) {
        append(&writer->buffer, data, size);
        taken = size;
    }
    if (done)
        *done = taken;
    return result;
}

int pol_writer_line(pol_writer *writer, const char *text, size_t size, int64_t deadline)
{
    int result = make_room(writer, size < SIZE_MAX ? size + 1 : size, deadline);
    if (result == POL_OK) {
        append(&writer->buffer, text, size);
        append(&writer->buffer, "\n", 1);
    }
    return result;
}

/* Prints as much as there is room for, without taking it, and returns the size of all of it. */
__attribute__((format(printf, 3, 0))) static int print_at_end(struct buffer *buffer, int error,
                                                              const char *format, va_list arguments)
{
    va_list copy;
    va_copy(copy, arguments);
    errno = error; /* for %m */
    int size = vsnprintf(buffer->bytes + buffer->end, buffer_room(buffer) + 1, format, copy);
    va_end(copy);
    return size;
}

int pol_writer_vprintf(pol_writer *writer, int64_t deadline, const char *format, va_list arguments)
{
    int error = errno, result = begin_call(writer);
    while (result == POL_OK) {
        int size = print_at_end(&writer->buffer, error, format, arguments);
        if (size < 0)
            return note_result(writer, POL_EINVAL);
        if ((size_t)size <= buffer_room(&writer->buffer)) {
            writer->buffer.end += (size_t)size;
            break;
        }
        result = make_room(writer, (size_t)size, deadline);
    }
    return result;
}

int pol_writer_printf(pol_writer *writer, int64_t deadline, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    int result = pol_writer_vprintf(writer, deadline, format, arguments);
    va_end(arguments);
    return result;
}
