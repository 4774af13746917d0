/* Seeded runs. This folder supplies the chooser of sched/choices.h, the virtual clock of
 * sched/clock.h, and what sched/steps.h and sched/injection.h declare. Such a run has one worker,
 * and only the thread that has it calls these, unless a comment says otherwise. */
#ifndef POL_SCHED_SEEDED_SEEDED_H
#define POL_SCHED_SEEDED_SEEDED_H

#include "sched/wait_graph.h"

/* On the monitor's thread, around every run. They set the rules of sched/choices.h from the
 * settings. The second is due even if the first has returned an error. */
int pol__choices_start(void);
void pol__choices_stop(int result);

/* How far a parked goroutine has waited long enough to be suspected of being stuck. */
enum suspicion pol__suspicion_by_age(const struct goroutine *goroutine);

/* The wait of a run's first goroutine for the others to end. */
struct settling {
    uint64_t first_step;
    int64_t began, outside; /* on the real clock; and how much had been spent outside by then */
};

struct settling pol__settling_begin(void);
/* Whether something outside the run may yet wake those who are left. */
bool pol__settling_expects_answer(void);
/* Whether they have had so long that they will hardly end. `is_late` says whether they have had
 * what an ordinary run would give them. */
bool pol__settling_is_over(const struct settling *settling, bool is_late);

#endif
