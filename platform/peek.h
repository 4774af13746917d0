/* Reading memory of this process that may be protected, or gone. We read through /proc, which gives
 * us a protected page too, and does not fault on one that is gone. Without /proc we test each page
 * first, and skip those that we cannot read. Nothing here allocates or changes errno. */
#ifndef POL_PLATFORM_PEEK_H
#define POL_PLATFORM_PEEK_H

#include <stddef.h>

#define PEEK_BUFFER_SIZE ((size_t)32 << 10)

struct peeker {
    int file; /* -1 without /proc */
    char *buffer;
};

struct peeker pol__peeker_open(char buffer[PEEK_BUFFER_SIZE]);
/* Shows the aligned words of the range, or copies of them, a piece at a time. */
void pol__peek(const struct peeker *peeker, const char *start, size_t size,
               void (*visit)(void *context, const void *start, size_t size), void *context);
void pol__peeker_close(struct peeker *peeker);

#endif
