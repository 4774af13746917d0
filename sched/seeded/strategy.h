/* How a seed answers the chooser's questions when there is no schedule to follow. */
#ifndef POL_SCHED_SEEDED_STRATEGY_H
#define POL_SCHED_SEEDED_STRATEGY_H

#include "sched/choices.h"
#include "sched/seeded/actors.h"

void pol__strategy_start(uint64_t seed);

/* Before a goroutine joins the runnable set. */
void pol__strategy_rank(struct actor *actor, enum arrival how);
/* At a step of `self`, the `turn`th since it was picked: who goes on. */
struct actor *pol__strategy_step(struct actor *self, uint64_t turn);
/* Who runs next, of a set that is not empty. */
struct actor *pol__strategy_pick(void);
/* Whether the machine stalls now. */
bool pol__strategy_stalls(void);
/* At a step of `self`, which may just have `started` a goroutine: whom to leave behind from now on,
 * or NULL. */
struct actor *pol__strategy_laggard(struct actor *self, struct actor *started);
/* For how many steps of others, at most. */
uint64_t pol__strategy_lag_limit(void);

#endif
