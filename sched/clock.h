/* The clock of the run, which pol_now() reads and every deadline and timer goes by.
 *
 * It is the real clock, or else a virtual one that moves only as goroutines take steps, and jumps
 * to the next timer when they all wait and nothing outside the run may answer. How long a thread
 * spins or sleeps is always measured with real_now(). */
#ifndef POL_SCHED_CLOCK_H
#define POL_SCHED_CLOCK_H

#include "sched/choices.h"

/* ---- The virtual clock, which sched/seeded/ supplies ---- */

/* On any thread. */
int64_t pol__virtual_now(void);
/* Where it would jump to if the running goroutine parked; POL_FOREVER if it would not jump. */
int64_t pol__virtual_next_jump(void);
/* On any thread. If it is following the real clock, because something outside the run may answer:
 * the real time at which the worker is to look again. Else POL_FOREVER. */
int64_t pol__virtual_resumes_at(void);

/* ---- For either clock ---- */

/* The real time at which the clock reaches `when` if no goroutine runs. A thread that sleeps for a
 * timer goes by this. */
static inline int64_t clock_real_deadline(int64_t when)
{
    return pol__rules.virtual_time ? pol__virtual_resumes_at() : when;
}

/* Whether time stands still while every worker is idle. Then a deadlock is looked for at once. */
static inline bool clock_stops_when_idle(void)
{
    return pol__rules.virtual_time;
}

/* The deadline for a nap between two looks at other goroutines: `length` from now, or later if the
 * clock can tell that nothing will happen before. */
int64_t pol__clock_nap_deadline(int64_t length);

#endif
