/* The trace of a run. Test pol__tracing before each event. */
#ifndef POL_SCHED_TRACE_H
#define POL_SCHED_TRACE_H

#include "sched/goroutine.h"

extern INTERNAL bool pol__tracing;

/* On the monitor's thread, around a run. Starting prints why it fails. */
int pol__trace_start(const char *path);
void pol__trace_stop(void);

/* From now on `worker` runs `goroutine`, or nothing if that is NULL. The caller has the worker, or
 * is taking it away; it may hold scheduler locks, or be in the handler of the stop signal. */
void pol__trace_run(struct worker *worker, const struct goroutine *goroutine);

#endif
