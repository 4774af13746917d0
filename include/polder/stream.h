/* Buffered readers and writers: lines and records on a descriptor, or on functions of your own such
 * as those of a TLS library. Each is an item of a region, never moves, needs no freeing and closes
 * nothing. After POL_ETIMEDOUT or POL_ECANCELED no byte is lost, and the call can be made again.
 *
 * One goroutine at a time may use each. A call made while another one waits returns -EBUSY. */
#ifndef POL_STREAM_H
#define POL_STREAM_H

#include "io.h"

#include <stdarg.h>

#ifdef __cplusplus
extern "C" {
#endif

/** Reads a stream ahead, and cuts it into lines or records. */
typedef struct pol_reader pol_reader;

/** The limit of a reader for which none is stated. */
#define POL_DEFAULT_LINE_LIMIT 65536

/**
 * A reader of `fd` in `region`, or NULL if there is no memory. A line may have up to `limit` bytes,
 * not counting its ending; 0 stands for POL_DEFAULT_LINE_LIMIT. The buffer starts at 4 KiB, and
 * grows only when a line needs it.
 */
POL_API pol_reader *pol_reader_new(pol_region *region, pol_fd fd, size_t limit);

/** Does what pol_read does: returns 1 to `size` bytes, 0 at the end, or a negative code. */
typedef ssize_t pol_read_fn(void *context, void *buffer, size_t size, int64_t deadline);

/** pol_reader_new for the bytes that `fn` gives. `context` is kept as a pol_alloc item keeps it. */
POL_API pol_reader *pol_reader_from(pol_region *region, pol_read_fn *fn, void *context,
                                    size_t limit);

/** A line or a record, without its ending. */
typedef struct pol_line {
    /** In the reader's buffer, and yours to change until the next call that reads. A zero byte
     * follows it, and it may contain others. */
    char *text;
    size_t size;
    /** Counts from 1 the lines and records that this reader has returned or found too long. */
    uint64_t number;
    /** Whether its delimiter was seen: false if the stream ended first. */
    bool delimited;
    /** Whether a carriage return was taken off its end. */
    bool carriage_return;
} pol_line;

/**
 * Reads a line that ends in LF, in CRLF, or with the stream. Returns POL_OK, POL_EEOF if no byte is
 * left, POL_ETOOLONG, POL_ENOMEM, or what the read failed with. The part of a line that has arrived
 * is kept for the next call, and `*line` is then empty.
 *
 * POL_ETOOLONG comes once for a line, as soon as it is beyond the limit. `*line` has its number and
 * its first `limit` bytes. The next call that reads skips the rest, in no more memory, and gives up
 * at its deadline or a cancellation even if more of that line keeps arriving.
 */
POL_API int pol_reader_line(pol_reader *reader, pol_line *line, int64_t deadline);

/** pol_reader_line for records that end in `delimiter`. A carriage return is data. */
POL_API int pol_reader_until(pol_reader *reader, char delimiter, pol_line *record,
                             int64_t deadline);

/** pol_read, starting with the bytes that are buffered. */
POL_API ssize_t pol_reader_read(pol_reader *reader, void *buffer, size_t size, int64_t deadline);

/** pol_read_full, starting with the bytes that are buffered. After a failure, go on from `*done`.
 */
POL_API int pol_reader_read_full(pol_reader *reader, void *buffer, size_t size, size_t *done,
                                 int64_t deadline);

/**
 * Waits for the next `size` bytes, and points `*bytes` at them until the next call that reads. They
 * stay unread. Returns `size`, or fewer if the stream ends first; POL_ETOOLONG, with nothing
 * skipped, if `size` is beyond the limit; or another code.
 */
POL_API ssize_t pol_reader_peek(pol_reader *reader, size_t size, const char **bytes,
                                int64_t deadline);

/** The number of bytes that have been read ahead. */
POL_API size_t pol_reader_buffered(const pol_reader *reader);

/**
 * Gathers small writes into large ones. Nothing flushes it but a full buffer and pol_writer_flush.
 * A failure other than POL_ETIMEDOUT and POL_ECANCELED is final: every later call returns it.
 */
typedef struct pol_writer pol_writer;

/** A writer to `fd` in `region` that buffers `size` bytes, 4 KiB for 0; NULL if there is no memory.
 */
POL_API pol_writer *pol_writer_new(pol_region *region, pol_fd fd, size_t size);

/** Writes 1 to `size` bytes and returns their number, or writes none and returns a negative code.
 */
typedef ssize_t pol_write_fn(void *context, const void *data, size_t size, int64_t deadline);

/** pol_writer_new for bytes that go to `fn`. `context` is kept as a pol_alloc item keeps it. */
POL_API pol_writer *pol_writer_to(pol_region *region, pol_write_fn *fn, void *context, size_t size);

/**
 * Takes `size` bytes, and returns POL_OK or a negative code. `*done`, unless `done` is NULL, is set
 * to the number taken in either case. That is all or none, unless they are more than the buffer
 * holds.
 */
POL_API int pol_writer_write(pol_writer *writer, const void *data, size_t size, size_t *done,
                             int64_t deadline);

/** Takes `size` bytes and adds an LF, or fails and takes nothing. The buffer grows if it must. */
POL_API int pol_writer_line(pol_writer *writer, const char *text, size_t size, int64_t deadline);

/** Takes what printf would print, or fails and takes nothing. The buffer grows if it must. */
POL_API int pol_writer_printf(pol_writer *writer, int64_t deadline, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/** pol_writer_printf with a va_list. */
POL_API int pol_writer_vprintf(pol_writer *writer, int64_t deadline, const char *format,
                               va_list arguments) __attribute__((format(printf, 3, 0)));

/** Writes all that is buffered. What a failure leaves unwritten stays buffered. */
POL_API int pol_writer_flush(pol_writer *writer, int64_t deadline);

/** The number of bytes that have been taken and not yet written. */
POL_API size_t pol_writer_buffered(const pol_writer *writer);

#ifdef __cplusplus
}
#endif

#endif
