/* One stack and its pages. See also sched/hooks.h. */
#ifndef POL_SCHED_STACKS_STACK_H
#define POL_SCHED_STACKS_STACK_H

#include "sched/hooks.h"

/* The distance between stacks of this size that share a mapping, with their guards. */
size_t pol__stack_stride(size_t size);

/* For a stack that nobody is on, and that holds nothing: gives back its pages, and its guard if
 * that costs mappings. */
void pol__stack_cool(struct stack *stack);
/* The same, but the pages are left to the caller. */
void pol__stack_close(struct stack *stack);

#endif
