/* Stacks that are not from a block: those of a special size, those that a goroutine shares with its
 * thread, and those of attached threads. See also sched/hooks.h. */
#ifndef POL_SCHED_STACKS_SPECIAL_H
#define POL_SCHED_STACKS_SPECIAL_H

#include "sched/hooks.h"

/* Gives a record the stack of an attached thread, until pol__stack_restore(). False if out of
 * memory. */
bool pol__stack_adopt(struct goroutine *record, char *low, char *high);

/* Keeps a stack from pol__stack_map() for a thread, until the matching release. Returns its size
 * with the thread's part. */
size_t pol__special_stack_retain(struct stack *stack);
void pol__special_stack_release(struct stack *stack);

#endif
