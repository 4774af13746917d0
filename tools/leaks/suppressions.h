/* Files of call stacks to leave out, in LeakSanitizer's format. */
#ifndef POL_TOOLS_LEAKS_SUPPRESSIONS_H
#define POL_TOOLS_LEAKS_SUPPRESSIONS_H

#include "tools/leaks/frames.h"

#include <stdbool.h>

/* All-zero is none. */
struct suppressions {
    char **patterns; /* for fnmatch() */
    size_t count;
};

/* Adds those of a file. If it cannot, it says why and returns false. */
bool suppressions_read(struct suppressions *suppressions, const char *path);

/* Whether one matches the function, source file or module of any frame. The frames are named. */
bool suppressions_match(const struct suppressions *suppressions, const struct call_stack *stack);

#endif
