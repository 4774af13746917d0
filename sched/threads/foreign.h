/* Telling the threads of a seeded run from those that the program or a library has started.
 * sched/hooks.h declares what the run asks about those. */
#ifndef POL_SCHED_THREADS_FOREIGN_H
#define POL_SCHED_THREADS_FOREIGN_H

#include "sched/thread.h"

/* On the monitor's thread, before it starts any other. */
void pol__own_threads_start(void);
/* Counts the threads that have been asked of the system, and have not yet said who they are. */
void pol__own_threads_expect(int change);
/* On such a thread, as it does. An attached thread stays the program's. */
void pol__own_thread_begins(const struct thread *thread);

#endif
