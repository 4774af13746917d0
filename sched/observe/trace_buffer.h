/* Writing events as text, for the files that make up the trace. */
#ifndef POL_SCHED_OBSERVE_TRACE_BUFFER_H
#define POL_SCHED_OBSERVE_TRACE_BUFFER_H

#include "platform/text.h"
#include "sched/observe/trace.h"
#include "sched/observe/trace_file.h"

#include <string.h>

#define BUFFER_BYTES ((size_t)64 << 10)
#define NAME_BYTES 200
/* No event is longer: one of waits, with its two places, comes closest. */
#define EVENT_BYTES 4096

/* Tracks, which the format calls threads. */
#define FIRST_WORKER_TRACK 1
#define FIRST_WORKERLESS_TRACK 5000
#define FIRST_REGION_TRACK 10000
#define REGION_TRACKS 1000000000

/* Whole events, which are appended to the file when it is full. */
struct buffer {
    _Alignas(CACHE_LINE) struct futex_lock lock; /* protects the rest */
    uint64_t titled_region;
    size_t length;
    char text[BUFFER_BYTES];
};

extern INTERNAL struct trace_run pol__trace_this_run;

static inline void put_bytes(struct buffer *buffer, const char *bytes, size_t size)
{
    memcpy(buffer->text + buffer->length, bytes, size);
    buffer->length += size;
}

static ALWAYS_INLINE void put(struct buffer *buffer, const char *text)
{
    put_bytes(buffer, text, strlen(text));
}

static inline void put_digits(struct buffer *buffer, uint64_t number, size_t at_least)
{
    char digits[20];
    size_t count = 0;
    for (; number || count < at_least; number /= 10)
        digits[sizeof digits - ++count] = (char)('0' + number % 10);
    put_bytes(buffer, digits + sizeof digits - count, count);
}

static ALWAYS_INLINE void put_number(struct buffer *buffer, const char *before, uint64_t number)
{
    put(buffer, before);
    put_digits(buffer, number, 1);
}

/* The format counts microseconds. */
static ALWAYS_INLINE void put_time(struct buffer *buffer, const char *before, int64_t ns)
{
    uint64_t time = ns < 0 ? 0 : (uint64_t)ns;
    put_number(buffer, before, time / 1000);
    put(buffer, ".");
    put_digits(buffer, time % 1000, 3);
}

static inline void put_region_name(struct buffer *buffer, const char *name)
{
    buffer->length +=
        pol__escape(name && name[0] ? name : "unnamed", buffer->text + buffer->length, NAME_BYTES);
}

static inline void flush_buffer(struct buffer *buffer)
{
    if (buffer->length)
        pol__trace_file_append(buffer->text, buffer->length);
    buffer->length = 0;
}

/* Leaves the event open inside the quotes of its name. */
static inline void begin_event(struct buffer *buffer, const char *kind, uint64_t track,
                               int64_t time)
{
    if (BUFFER_BYTES - buffer->length < EVENT_BYTES)
        flush_buffer(buffer);
    put(buffer, ",\n{\"ph\":\"");
    put(buffer, kind);
    put_number(buffer, "\",\"pid\":", pol__trace_this_run.number);
    put_number(buffer, ",\"tid\":", track);
    put_time(buffer, ",\"ts\":", time - pol__trace_this_run.origin);
    put(buffer, ",\"name\":\"");
}

/* Leaves the event open inside the quotes of the title. */
static inline void begin_title(struct buffer *buffer, const char *what, uint64_t track)
{
    begin_event(buffer, "M", track, pol__trace_this_run.origin);
    put(buffer, what);
    put(buffer, "_name\",\"args\":{\"name\":\"");
}

#define NO_WORKER UINT32_MAX

/* Locks the buffer for the turns of a worker, given its index; or the one for all other events. It
 * comes after the locks of the parts. */
struct buffer *pol__trace_lock_buffer(unsigned worker);

/* A part of the trace that keeps state. All three are called with no lock held. */
struct trace_part {
    size_t (*size)(void);
    void (*start)(void *zeroed_memory);
    void (*flush)(bool is_last); /* writes what it has kept back */
};

extern INTERNAL const struct trace_part pol__trace_turns, pol__trace_workerless, pol__trace_sizes,
    pol__trace_waits;

#endif
