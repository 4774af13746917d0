/* Taking a region through an incremental collection by hand. After any of these, neither helpers
 * nor allocation move it on, so a test knows what has been scanned. */
#ifndef POL_TESTS_MEMORY_STEERING_H
#define POL_TESTS_MEMORY_STEERING_H

#include "tests/memory/support.h"

/* Starts a cycle, and condemns one page. */
void cycle_start(pol_region *region);
/* Starts one if need be, and takes it through its first stop. */
void cycle_begin(pol_region *region);
/* Scans all that is grey or has been written, with no stop. */
void cycle_scan_all(pol_region *region);
/* The same after a stop, which does not end the marking. */
void cycle_stop_and_scan_all(pol_region *region);
/* These two do nothing without a cycle. The second sweeps as well. */
void cycle_end_marking(pol_region *region);
void cycle_end(pol_region *region);

/* Calls leave the addresses of items below the stack pointer. */
void wipe_stack(void);

bool cycle_is_marking(pol_region *region);
bool cycle_is_sweeping(pol_region *region);

/* Whether the kernel tracks writes for this run. */
bool writes_are_tracked(void);

#endif
