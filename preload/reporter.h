/* Sending reports to `polder leaks`. Those that are due while the program runs are made by a thread
 * of ours, since all of the program's may be asleep. Without the command, none of this does
 * anything. */
#ifndef POL_PRELOAD_REPORTER_H
#define POL_PRELOAD_REPORTER_H

void reporter_start(void);
/* In its place, if the program has a malloc of its own. */
void reporter_refuse(void);
void reporter_after_fork(void);
/* In a child of vfork(), so that the command misses its report if it makes none. */
void reporter_before_exec(void);
void reporter_finish(void);

/* These two are safe in a signal handler. The second has the thread see whether it should end. */
void reporter_request(void);
void reporter_wake(void);

#endif
