/* The stacks of threads that have ended. libc keeps them for reuse, and the pointers that are left
 * there would hide those threads' leaks. Only reports go by this: if it were ever wrong, they would
 * name a block too many, where a collection would free one. */
#ifndef POL_PRELOAD_ENDED_STACKS_H
#define POL_PRELOAD_ENDED_STACKS_H

#include "preload/mappings.h"
#include "preload/mutator.h"

/* As the calling thread ends. */
void ended_stacks_add(struct mutator *self);
/* As it starts, perhaps on one of them. */
void ended_stacks_forget(struct mutator *self);
/* The thread's result is no root any more. */
void ended_stacks_note_join(uintptr_t handle);

/* With all threads stopped. */
void ended_stacks_exclude(struct mappings *mappings);

#endif
