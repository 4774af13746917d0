/* The guards below stacks.
 *
 * Since Linux 6.13 a guard costs nothing. Before that, and in locked memory, it costs two of the
 * mappings that a process may have, which is too much for every goroutine to have one. But only a
 * stack that is being run on needs its guard. So a stack gets one just before it is run on, and
 * when they would leave the program too few mappings, it is taken from a goroutine that has not run
 * for a while. That one keeps ATTENTION_STACK, and so gets a guard again before it next runs. */
#ifndef POL_SCHED_STACKS_GUARDS_H
#define POL_SCHED_STACKS_GUARDS_H

#include "sched/stacks/blocks.h"

/* Gives a stack a guard, unless it has one. False if the process has no mappings left. */
bool pol__guard_stack(struct stack *stack);
/* For a stack that nobody runs on: removes a guard that costs mappings. With any lock or none. */
void pol__unguard_stack(struct stack *stack);

/* Threads need mappings too, so each that comes (1) or goes (-1) changes the room for guards. */
void pol__guards_count_thread(int change);

/* ---- With the lock of the stacks held ---- */

/* At the start of a run. */
void pol__guards_start(void);
/* Before a block leaves the registry. */
void pol__guards_skip_block(const struct block *block);
/* Takes the guards of its goroutines that have not run since the last call, if guards are many.
 * Returns whether a later call may take more. */
bool pol__guards_shed(struct block *block);

#endif
