/* liburcu's default flavour, which uses membarrier. Its unprefixed names are the only ones that
 * every version has. */
#ifndef POL_PLATFORM_RCU_H
#define POL_PLATFORM_RCU_H

#define RCU_MEMBARRIER
#include <urcu.h>

#endif
