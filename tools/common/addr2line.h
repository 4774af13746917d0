/* Source lines from binutils' addr2line, if that is installed. */
#ifndef POL_TOOLS_COMMON_ADDR2LINE_H
#define POL_TOOLS_COMMON_ADDR2LINE_H

#include <stddef.h>
#include <stdint.h>

#define ROUTINE_ENTRY_PREFIX "pol_impl_entry_"

/* `line` is like "pool.c:12". */
typedef void line_taker(size_t index, const char *function, const char *line, void *context);

/* Calls `take` once for each offset in `file` that has a line in the user's own code. */
void addr2line(const char *file, const uint64_t *offsets, size_t count, line_taker *take,
               void *context);
/* Calls it for each level of inlining, innermost first, with the whole path. What is not known is
 * "??", or "?" for a line's number. */
void addr2line_levels(const char *file, const uint64_t *offsets, size_t count, line_taker *take,
                      void *context);

#endif
