/* The allocator for the runtime's own records. It does not use malloc, whose locks a paused holder
 * may own. It takes a lock for each size class, so hot paths keep a cache in front of it. */
#ifndef POL_PLATFORM_META_H
#define POL_PLATFORM_META_H

#include <stddef.h>

/* Zeroed memory, aligned to 16 bytes, and to a cache line from 64 bytes up; NULL on failure. */
void *pol__meta_alloc(size_t size);
/* `size` is that of the allocation. NULL is ignored. */
void pol__meta_free(void *memory, size_t size);

#endif
