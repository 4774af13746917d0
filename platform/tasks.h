/* The other threads and the children of this process. Nothing here allocates or changes errno. */
#ifndef POL_PLATFORM_TASKS_H
#define POL_PLATFORM_TASKS_H

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

/* Counts the threads for which `test` is true. */
size_t pol__count_tasks(bool (*test)(pid_t thread));

/* Whether a thread does nothing more unless it is woken: it is ending, or waits with no time limit
 * for a signal or on a futex, as on a mutex or a condition. */
bool pol__task_is_dormant(pid_t thread);

/* Whether the process has a child that has not ended. */
bool pol__has_live_children(void);

#endif
