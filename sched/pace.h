/* Whether a second worker helps. Goroutines that do little between their messages run faster on one
 * core than on two, and no threshold tells which those are on every machine. So workers measure.
 *
 * Two workers that steal from each other are partners, and the one with the higher index is the
 * junior. If they pass messages quickly, the junior now and then *rests*: it hands its goroutines
 * to its partner and takes none back. It compares their *pace*, in operations a second, with what
 * it is while both work. As long as resting is as fast, the rests grow longer. */
#ifndef POL_SCHED_PACE_H
#define POL_SCHED_PACE_H

#include "sched/worker.h"

/* For each call that a program makes as often whoever runs it, such as a send. */
static inline void count_operation(struct goroutine *self)
{
    counter_add(&self->worker->operations, 1);
}

/* For one that was counted, and then found nothing to do: polling is no progress. */
static inline void uncount_operation(struct goroutine *self)
{
    counter_add(&self->worker->operations, -UINT64_C(1));
}

/* Times are real ones. */
void pol__pace_note_steal(struct worker *thief, struct worker *victim);
/* By the thread that has the worker, often. It may hand the worker's goroutines to its partner. */
void pol__pace_review(struct worker *worker, int64_t now);
/* Around the times when the worker has no goroutine to run. */
void pol__pace_note_idle(struct worker *worker, int64_t now);
void pol__pace_note_busy(struct worker *worker, int64_t now);

/* Whether its woken goroutines are to be left to it, because a partner rests. */
static inline bool is_spared(const struct worker *worker, int64_t now)
{
    return now < (int64_t)counter_read(&worker->pace.spared_until);
}

/* Ends the sparing of a worker that no longer passes messages quickly, or stays with one goroutine.
 * It spins for a few microseconds. */
void pol__pace_check_spared(struct worker *worker);

#endif
