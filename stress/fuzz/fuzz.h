/* What the libFuzzer targets share. docs/internals/stress.md says how to run them. */
#ifndef POL_STRESS_FUZZ_H
#define POL_STRESS_FUZZ_H

#include <sanitizer/common_interface_defs.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* It reports through the sanitizer, since standard error may be closed to silence a parser. */
#define CHECK(property) ((property) ? (void)0 : broken(#property, __FILE__, __LINE__))

static inline _Noreturn void broken(const char *property, const char *file, int line)
{
    char message[512];
    (void)snprintf(message, sizeof message, "%s:%d: does not hold: %s", file, line, property);
    __sanitizer_report_error_summary(message);
    abort();
}

/* With a terminator and no room to spare, so that the sanitizer sees a step past the end. */
static inline char *copy_as_text(const void *data, size_t size)
{
    char *text = malloc(size + 1);
    CHECK(text);
    memcpy(text, data, size);
    text[size] = '\0';
    return text;
}

/* Bytes that are written through `out`, and can be read after text_end(). */
struct text {
    FILE *out;
    char *bytes;
    size_t size;
};

static inline FILE *text_begin(struct text *text)
{
    CHECK(text->out = open_memstream(&text->bytes, &text->size));
    return text->out;
}

static inline void text_end(struct text *text)
{
    CHECK(fclose(text->out) == 0);
}

static inline bool same_text(struct text one, struct text other)
{
    return one.size == other.size && memcmp(one.bytes, other.bytes, one.size) == 0;
}

#endif
