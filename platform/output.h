/* Buffered text for a descriptor, without stdio. Nothing here changes errno. */
#ifndef POL_PLATFORM_OUTPUT_H
#define POL_PLATFORM_OUTPUT_H

#include "platform/compiler.h"

/* Writes all the bytes, also to a descriptor that does not block, and raises no SIGPIPE. Returns 0
 * or a negated system error. */
int pol__write_all(int fd, const void *bytes, size_t size);

#define OUTPUT_PIECE_SIZE 1024

struct output {
    int fd;
    int error; /* of the first write that failed; the rest is not tried */
    size_t length;
    char text[4 * OUTPUT_PIECE_SIZE];
};

/* Adds at most OUTPUT_PIECE_SIZE bytes. */
void pol__output(struct output *output, const char *format, ...) PRINTF_LIKE(2, 3);
/* Returns `error`. */
int pol__output_flush(struct output *output);

#endif
