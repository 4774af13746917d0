/* The schedule that a run follows, if any, and the one that it leaves. */
#ifndef POL_SCHED_SEEDED_SCRIPT_H
#define POL_SCHED_SEEDED_SCRIPT_H

#include "sched/seeded/schedule.h"

/* After the step log has started. Returns POL_OK, or an error that it has printed. */
int pol__script_start(void);
void pol__script_stop(void);

bool pol__script_is_followed(void);
/* The value of the decision that is like this one but for its value; or 0. */
uint64_t pol__script_value(const struct decision *decision);
/* Notes a decision that has taken effect. */
void pol__script_record(const struct decision *decision);

#endif
