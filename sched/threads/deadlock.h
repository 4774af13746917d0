/* Deciding that nothing can ever run again. */
#ifndef POL_SCHED_THREADS_DEADLOCK_H
#define POL_SCHED_THREADS_DEADLOCK_H

#include "sched/goroutine.h"

/* Whether every goroutine but the caller is parked, with no timer set and no descriptor ready. */
bool pol__others_are_stuck(struct goroutine *self);

/* For pol__pool_count_threads(). */
bool pol__runs_without_worker(struct thread *thread, void *unused);

enum verdict {
    VERDICT_ALIVE,  /* and no need to ask again until a worker has been busy */
    VERDICT_UNSURE, /* ask again later: a thread that is not ours exists, and might attach */
    VERDICT_STUCK,
};

/* For the monitor, which saw every worker idle when the pool had counted `activations`. */
enum verdict pol__deadlock_verdict(uint64_t activations);

#endif
