/* Working on the stacks of resting goroutines: those that no thread is on. They are fresh, parked
 * or queued, and any worker may be about to run them.
 *
 * Whoever has the lock of the stacks *detains* them: it sets ATTENTION_STACK, issues the heavy
 * fence, and then sees which are still resting. None of those can run until the lock is dropped,
 * because whoever finds the bit calls pol__stack_regain(), which takes the lock. */
#ifndef POL_SCHED_STACKS_RESTING_H
#define POL_SCHED_STACKS_RESTING_H

#include "sched/stacks/blocks.h"

#define MOST_DETAINED 128

struct detained {
    struct goroutine *goroutines[MOST_DETAINED];
    size_t count;
};

/* Only a hint, unless the goroutine has been detained. The order of the loads matters then: a
 * record is marked free before it becomes quiet, and `sleeps_on_stack` is set before that too. */
static inline bool may_be_resting(struct goroutine *goroutine)
{
    return atomic_load(&goroutine->activity) == ACTIVITY_QUIET &&
           atomic_load(&goroutine->phase) != GOROUTINE_FREE &&
           !atomic_load(&goroutine->sleeps_on_stack);
}

/* ---- With the lock of the stacks held ---- */

/* There must be room. */
void pol__detain(struct detained *detained, struct goroutine *goroutine);
/* Keeps in the set only those that are resting. */
void pol__detained_confirm(struct detained *detained);

/* Gives back the pages that the block's goroutines have from earlier users of their stacks, if they
 * had them at the last call too. Returns whether a later call may find more. */
bool pol__shed_inherited_pages(struct block *block);

#endif
