/* Saying where a run has crashed, if it is seeded or under `polder stress`. */
#ifndef POL_SCHED_SEEDED_CRASH_H
#define POL_SCHED_SEEDED_CRASH_H

#include <signal.h>

/* Around a run. They catch the signals of a crash that the program does not, but for SIGSEGV, which
 * sched/suspend/signals.c has. */
void pol__crashes_start(void);
void pol__crashes_stop(void);

/* From the handler of a signal that is about to end the process. It reports once. */
void pol__crash_report(int number, const siginfo_t *info, const void *ucontext);

#endif
