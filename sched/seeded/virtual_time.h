/* How virtual time moves. sched/clock.h is how others read it. */
#ifndef POL_SCHED_SEEDED_VIRTUAL_TIME_H
#define POL_SCHED_SEEDED_VIRTUAL_TIME_H

#include "sched/clock.h"
#include "sched/poller.h"

#define START_TIME (1000 * POL_SEC)

void pol__time_start(void);

enum effort {
    EFFORT_WORK,
    EFFORT_SUSPECT, /* work or polling, as a call on a lock or a channel may be */
    EFFORT_POLL     /* it only looks, or yields */
};

enum effort pol__effort_of_call(const char *call);
enum effort pol__effort_of_access(const struct access *access);

/* Lets the time of a call, or of a much shorter access, pass. While a goroutine is left behind it
 * `stands_still` but for a nanosecond, or the others' deadlines would pass by our doing. */
void pol__time_spend(enum effort effort, bool is_call, bool stands_still);
/* A goroutine was started or woken, so whoever polled may have been waiting for that. */
void pol__time_note_event(void);

/* Whether a stall could reach the next timer; and that stall. */
bool pol__time_may_stall(void);
void pol__time_stall(void);

/* Nothing can run. Moves on to the next timer and returns true; or returns false, because there is
 * none or because real time has to pass first. */
bool pol__time_idle(enum outside outside);
/* Before anything else after that: catches up with the real time that has passed. */
void pol__time_resume(void);
/* A goroutine runs again. */
void pol__time_end_idling(void);
/* On any thread: whether the worker was left idle to let real time pass. */
bool pol__time_is_waiting(void);
/* How much has passed at the real rate. */
int64_t pol__time_outside(void);

#endif
