/* Strings in regions. Each is an item as from pol_alloc_bytes(), so it never moves. Every call
 * returns NULL if there is no memory. */
#ifndef POL_TEXT_H
#define POL_TEXT_H

#include "base.h"

#include <stdarg.h>

#ifdef __cplusplus
extern "C" {
#endif

/** A copy of `string`. NULL gives NULL. */
POL_API char *pol_strdup(pol_region *region, const char *string);

/** A terminated copy of at most `size` bytes of `string`. NULL gives NULL. */
POL_API char *pol_strndup(pol_region *region, const char *string, size_t size);

/** What printf would print; NULL also if printf would fail. */
POL_API char *pol_sprintf(pol_region *region, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/** pol_sprintf() with a va_list. */
POL_API char *pol_vsprintf(pol_region *region, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

#ifdef __cplusplus
}
#endif

#endif
