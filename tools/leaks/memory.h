/* These commands cannot do without the little memory that they need. */
#ifndef POL_TOOLS_LEAKS_MEMORY_H
#define POL_TOOLS_LEAKS_MEMORY_H

#include "preload/protocol.h"

#include <stdlib.h>
#include <string.h>

static inline void *needed(void *memory)
{
    if (!memory) {
        fputs("polder: out of memory\n", stderr);
        exit(EXIT_CANNOT_CHECK);
    }
    return memory;
}

/* Returns the array, with a zeroed element at `count`. Its capacity is the next power of two. */
static inline void *with_one_more(void *array, size_t count, size_t size)
{
    if (!(count & (count - 1)))
        array = needed(reallocarray(array, count ? 2 * count : 1, size));
    memset((char *)array + count * size, 0, size);
    return array;
}

/* Appends a zeroed element, and gives its address. */
#define APPEND(array, count) \
    ((array) = with_one_more((void *)(array), (count), sizeof *(array)), &(array)[(count)++])

#endif
