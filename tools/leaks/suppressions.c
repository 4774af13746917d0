#include "tools/leaks/suppressions.h"

#include "tools/leaks/memory.h"

#include <ctype.h>
#include <errno.h>
#include <fnmatch.h>

#define PREFIX "leak:"

/* A pattern matches anywhere in a name, unless it has ^ or $. Only * is special otherwise. */
static char *as_glob(const char *pattern)
{
    char *glob = needed(malloc(2 * strlen(pattern) + 3)), *end = glob;
    if (*pattern == '^')
        pattern++;
    else
        *end++ = '*';
    for (; *pattern && strcmp(pattern, "$") != 0; pattern++) {
        if (strchr("?[\\", *pattern))
            *end++ = '\\';
        *end++ = *pattern;
    }
    if (!*pattern)
        *end++ = '*';
    *end = '\0';
    return glob;
}

static char *trimmed(char *text)
{
    char *end = text + strlen(text);
    while (end > text && isspace((unsigned char)end[-1]))
        *--end = '\0';
    return text + strspn(text, " \t");
}

static bool take_line(struct suppressions *suppressions, char *line)
{
    line = trimmed(line);
    if (!*line || *line == '#')
        return true;
    if (strncmp(line, PREFIX, strlen(PREFIX)) != 0 || !*(line = trimmed(line + strlen(PREFIX))))
        return false;
    *APPEND(suppressions->patterns, suppressions->count) = as_glob(line);
    return true;
}

bool suppressions_read(struct suppressions *suppressions, const char *path)
{
    static const char byte_order_mark[] = "\xef\xbb\xbf";
    FILE *file = fopen(path, "re");
    char *line = NULL;
    size_t size = 0, number = 0;
    bool understood = true;
    for (ssize_t length; file && understood && (length = getline(&line, &size, file)) > 0;) {
        size_t skipped = ++number == 1 && strncmp(line, byte_order_mark, 3) == 0 ? 3 : 0;
        understood = strlen(line) == (size_t)length && take_line(suppressions, line + skipped);
    }
    bool is_read = file && !ferror(file);
    if (!is_read)
        fprintf(stderr, "polder leaks: cannot read %s: %s\n", path, strerror(errno));
    else if (!understood)
        fprintf(stderr,
                "polder leaks: %s:%zu: expected \"" PREFIX "PATTERN\", or a comment after #\n",
                path, number);
    free(line);
    if (file)
        (void)fclose(file);
    return is_read && understood;
}

static bool matches(const struct suppressions *suppressions, const char *name)
{
    for (size_t i = 0; name && i < suppressions->count; i++) {
        if (fnmatch(suppressions->patterns[i], name, 0) == 0)
            return true;
    }
    return false;
}

bool suppressions_match(const struct suppressions *suppressions, const struct call_stack *stack)
{
    for (size_t i = 0; i < stack->count; i++) {
        const struct frame *frame = stack->frames[i];
        if (matches(suppressions, frame->module))
            return true;
        for (size_t level = 0; level < frame->place_count; level++) {
            if (matches(suppressions, frame->places[level].function) ||
                matches(suppressions, frame->places[level].file))
                return true;
        }
    }
    return false;
}
