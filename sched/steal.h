/* Finding work for a worker that has none. */
#ifndef POL_SCHED_STEAL_H
#define POL_SCHED_STEAL_H

#include "sched/idle.h"
#include "sched/thread.h"

/* Counts the thread among the searchers of sched/idle.h, unless it is already. */
static inline void begin_searching(struct thread *thread)
{
    if (!thread->searching)
        idle_add_searcher();
    thread->searching = true;
}

/* Returns whether it was searching. If so it owes the queues a last look. */
static inline bool end_searching(struct thread *thread)
{
    if (!thread->searching)
        return false;
    thread->searching = false;
    idle_remove_searcher();
    return true;
}

/* For the thread's loop. NULL means that the worker should be given up. */
struct goroutine *pol__find_work(struct thread *thread);

/* Whether some worker has goroutines that are worth stealing. `random` is the caller's generator.
 */
bool pol__work_is_waiting(uint64_t *random);

#endif
