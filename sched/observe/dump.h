/* Reports of what every goroutine is doing. */
#ifndef POL_SCHED_OBSERVE_DUMP_H
#define POL_SCHED_OBSERVE_DUMP_H

#include "sched/goroutine.h"

/* Prints `headline` and every goroutine but the caller to standard error. The caller is inside the
 * runtime and has a worker. Unless `others_run`, being stuck is not worth a mention. */
void pol__dump_others(struct goroutine *self, const char *headline, bool others_run);

/* On the monitor's thread, around a run: sets up the dump on SIGQUIT, and undoes that. */
void pol__dump_start(void);
void pol__dump_stop(void);

#endif
