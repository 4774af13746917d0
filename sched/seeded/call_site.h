/* Telling the program's frames from ours. Nothing here calls malloc or stdio. */
#ifndef POL_SCHED_SEEDED_CALL_SITE_H
#define POL_SCHED_SEEDED_CALL_SITE_H

#include <stddef.h>

/* Stores the return address of the program's call that the caller is in, and those of the calls
 * around that. What is missing is NULL. */
void pol__call_sites(const void **sites, size_t count);

/* On any thread: takes our own out of a backtrace, and returns how many frames are left. */
size_t pol__drop_own_frames(void **frames, size_t count);

#endif
