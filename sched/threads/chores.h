/* Chores: work of the runtime's own, such as marking, that spare threads do on the cores of idle
 * workers. A helper takes no worker, so a goroutine that becomes runnable gets one as quickly as
 * ever. The helper then finds that no core is left for it, and goes. */
#ifndef POL_SCHED_THREADS_CHORES_H
#define POL_SCHED_THREADS_CHORES_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

/* All-zero but for `run` at first. */
struct chore {
    /* On each helper's thread. Every 100 microseconds or so it asks pol__chore_must_end(). */
    void (*run)(struct chore *chore);
    _Atomic unsigned helpers;     /* also one that is invited, and has yet to wake */
    _Atomic bool leader_has_lent; /* a goroutine works at it too, and its worker counts as idle */
    _Atomic bool recalled;
    _Atomic int64_t next_invitation, next_look;
    struct thread *invited; /* under the pool's lock */
};

/* Whether an invitation would find a core free. */
bool pol__chore_has_core(bool leader_has_lent);

/* Brings one more helper, if a core is free. It is cheap to call often. */
void pol__chore_invite(struct chore *chore);

/* For a helper. */
bool pol__chore_must_end(struct chore *chore);

/* Returns once no helper is left. Nobody but those may invite meanwhile. */
void pol__chore_recall(struct chore *chore);

#endif
