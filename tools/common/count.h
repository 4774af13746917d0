/* Whole numbers on a command line. */
#ifndef POL_TOOLS_COMMON_COUNT_H
#define POL_TOOLS_COMMON_COUNT_H

#include <ctype.h>
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>

/* Reads the digits that `text` starts with. Returns what follows them, or NULL if there are none or
 * the number is out of range. */
static inline const char *read_count(const char *text, uint64_t least, uint64_t most,
                                     uint64_t *count)
{
    char *end;
    errno = 0;
    *count = strtoull(text, &end, 10);
    return isdigit((unsigned char)*text) && !errno && *count >= least && *count <= most ? end
                                                                                        : NULL;
}

#endif
