/* What a seed does not decide: real descriptors, child processes and threads that are not ours. */
#ifndef POL_SCHED_SEEDED_OUTSIDE_H
#define POL_SCHED_SEEDED_OUTSIDE_H

#include "sched/poller.h"

void pol__outside_start(void);

/* Whether one of those may still answer. If so, the run says that it may not replay. */
enum outside pol__outside(void);
bool pol__outside_was_seen(void);
/* What is not sure to answer is given up on after a long silence. */
void pol__outside_note_silence(int64_t span);
void pol__outside_note_answer(void);

/* Who could end the wait of a parked goroutine. */
enum awaited {
    AWAITS_NOBODY, /* it sleeps, or is not parked */
    AWAITS_GOROUTINES,
    AWAITS_ANYBODY,
    AWAITED_KINDS
};

void pol__outside_note_wait(enum awaited before, enum awaited after);

/* Says, once in a process, that the run may not replay `because`. */
void pol__may_not_replay(const char *because);

#endif
