/* Finding the call stack of an allocation. */
#ifndef POL_PRELOAD_PATHS_H
#define POL_PRELOAD_PATHS_H

#include <stdint.h>

/* The number of its site. `frame` is the frame address of the function that the program called. Not
 * while busy. */
uint32_t site_of_caller(const uintptr_t *frame);

#endif
