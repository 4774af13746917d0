/* The queue of bytes inside a reader or a writer. Like them, it is ordinary user code. */
#ifndef POL_IO_BUFFER_H
#define POL_IO_BUFFER_H

#include <polder/alloc.h>

#include <string.h>

#define BUFFER_DEFAULT_SIZE ((size_t)4096)
/* More than any allocation gets, and small enough that sums of sizes do not overflow. */
#define BUFFER_MAX_SIZE (SIZE_MAX / 4)

/* Part of a pol_alloc item. The queue is `bytes[start..end)`. There is one byte more than
 * `capacity`, so a terminator always fits. */
struct buffer {
    char *bytes;
    size_t start, end, capacity;
};

static inline char *buffer_front(const struct buffer *buffer)
{
    return buffer->bytes + buffer->start;
}

static inline size_t buffer_used(const struct buffer *buffer)
{
    return buffer->end - buffer->start;
}

static inline size_t buffer_room(const struct buffer *buffer)
{
    return buffer->capacity - buffer->end;
}

/* The bytes stay where they are until more are added. */
static inline void buffer_consume(struct buffer *buffer, size_t size)
{
    buffer->start += size;
    if (buffer->start == buffer->end)
        buffer->start = buffer->end = 0;
}

static inline void buffer_compact(struct buffer *buffer)
{
    if (buffer->start == 0)
        return;
    memmove(buffer->bytes, buffer_front(buffer), buffer_used(buffer));
    buffer->end -= buffer->start;
    buffer->start = 0;
}

/* Returns POL_OK, or POL_ENOMEM with the buffer unchanged. The region is looked up each time, as
 * pol_region_absorb() may have given up the handle that the buffer was made with. */
static inline int buffer_grow(struct buffer *buffer, size_t capacity)
{
    pol_region *region = pol_region_of(buffer);
    char *bytes = capacity <= BUFFER_MAX_SIZE ? pol_alloc_bytes(region, capacity + 1) : NULL;
    if (!bytes)
        return POL_ENOMEM;
    char *old = buffer->bytes;
    size_t used = buffer_used(buffer);
    if (used > 0)
        memcpy(bytes, buffer_front(buffer), used);
    *buffer = (struct buffer){bytes, 0, used, capacity};
    pol_free(region, old);
    return POL_OK;
}

#endif
