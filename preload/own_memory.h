/* Which addresses are the library's own: the heap and its records. All else may be roots. */
#ifndef POL_PRELOAD_OWN_MEMORY_H
#define POL_PRELOAD_OWN_MEMORY_H

#include <stdbool.h>
#include <stdint.h>

struct range {
    uintptr_t start, end;
};

/* Before anything is mapped. False if there is no memory. */
bool own_memory_start(void);

/* These two are for a collector. This gives the first range that ends after the address, or an
 * empty one at UINTPTR_MAX. */
struct range own_memory_after(uintptr_t address);
struct range own_memory_bounds(void);

#endif
