/* Telling the program's frames from ours. Nothing here calls malloc or stdio. */
#ifndef POL_SCHED_SEEDED_CALL_SITE_H
#define POL_SCHED_SEEDED_CALL_SITE_H

#include <stddef.h>

/* The return address of the program's call that the caller is in; NULL if there is none. Between
 * this and the function that entered the runtime, there may only be functions named pol__. */
const void *pol__call_site(void);

/* On any thread: takes our own out of a backtrace, and returns how many frames are left. */
size_t pol__drop_own_frames(void **frames, size_t count);

#endif
