/* Names that users chose may hold any bytes. */
#ifndef POL_PLATFORM_TEXT_H
#define POL_PLATFORM_TEXT_H

#include <stddef.h>

/* Writes `name` as the inside of a JSON string, which is also safe on a terminal, and returns the
 * length. A byte that is not UTF-8 becomes U+FFFD. What does not fit in `size` bytes, with the
 * terminator, is left out, a whole character at a time. */
size_t pol__escape(const char *name, char *text, size_t size);

#endif
