/* Names that users chose may hold any bytes. */
#ifndef POL_PLATFORM_TEXT_H
#define POL_PLATFORM_TEXT_H

#include <stddef.h>
#include <string.h>

/* Writes `name` as the inside of a JSON string, which is also safe on a terminal, and returns the
 * length. A byte that is not UTF-8 becomes U+FFFD. What does not fit in `size` bytes, with the
 * terminator, is left out, a whole character at a time. */
size_t pol__escape(const char *name, char *text, size_t size);

/* Copies as much of `name` as fits in `size` bytes with the terminator, without cutting a UTF-8
 * sequence in two. */
static inline void fit_name(const char *name, char *text, size_t size)
{
    size_t length = strnlen(name, size - 1);
    while (length > 0 && (name[length] & 0xc0) == 0x80)
        length--;
    memcpy(text, name, length);
    text[length] = '\0';
}

#endif
