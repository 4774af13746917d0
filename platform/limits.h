/* The limits that the system puts on this process's mappings and threads. Nothing here allocates or
 * changes errno. */
#ifndef POL_PLATFORM_LIMITS_H
#define POL_PLATFORM_LIMITS_H

#include <stddef.h>

/* How many mappings the process may have; the kernel's default if that cannot be read. */
size_t pol__mapping_limit(void);
/* How many it has, or 0 if that cannot be known. This takes a while if they are many. */
size_t pol__mapping_count(void);

/* After a failure to map `size` bytes for a stack, or to start a thread with that error: if a limit
 * is the cause, these say which, once for each limit. */
void pol__name_memory_limit(size_t size);
void pol__name_thread_limit(int error, size_t stack_size);

#endif
