/* What the library has been asked to do. */
#ifndef POL_PRELOAD_SETTINGS_H
#define POL_PRELOAD_SETTINGS_H

#include "platform/compiler.h"

#include <stdbool.h>
#include <stdint.h>

struct malloc_settings {
    bool collects; /* frees what is unreachable */
    bool ignores_free;
    bool records; /* the call stack of each block */
    bool reports; /* this process's leaks */
    bool follows_children;
    bool prints_stats;
    uint64_t collect_every; /* bytes, or 0 */
    uint64_t report_every;  /* nanoseconds, or 0 */
    uint64_t report_signal;
    uint64_t depth;
    uint64_t socket, token, first_process;
};

extern INTERNAL struct malloc_settings malloc_settings;

/* It works before libc's constructors have run. Ends the process if they make no sense. */
void settings_read(void);

#endif
