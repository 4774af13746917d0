/* The bytes of a trace, from a file, a pipe or standard input, and unpacked if they are gzip. */
#ifndef POL_TOOLS_REPORT_SOURCE_H
#define POL_TOOLS_REPORT_SOURCE_H

#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

struct source {
    const char *bytes;
    size_t size;    /* never 0 */
    bool truncated; /* the gzip data stopped short */
};

/* Prints the reason if it fails. */
bool source_open(struct source *source, const char *path);
void source_close(struct source *source);

static inline bool is_standard_stream(const char *path)
{
    return strcmp(path, "-") == 0;
}

/* What messages call it. */
static inline const char *source_name(const char *path)
{
    return is_standard_stream(path) ? "standard input" : path;
}

static inline const char *temporary_directory(void)
{
    const char *directory = getenv("TMPDIR");
    return directory && *directory ? directory : "/tmp";
}

#endif
