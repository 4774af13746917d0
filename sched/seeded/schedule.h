/* A schedule: the decisions by which a run departs from the plain order.
 *
 * In the plain order a goroutine runs until it waits, yields or has had a very long turn, the one
 * that has been runnable longest is next, the machine never stalls and nothing fails. Any seeded
 * run can be written as its departures from that, and replayed from them. A decision is tied to a
 * step that its goroutine counts for itself, so that it keeps its meaning when another is left out.
 */
#ifndef POL_SCHED_SEEDED_SCHEDULE_H
#define POL_SCHED_SEEDED_SCHEDULE_H

#include "sched/injection.h"

#include <stdbool.h>
#include <stddef.h>

enum decision_kind {
    DECIDE_SWITCH,   /* `value` goes on from this step */
    DECIDE_NEXT,     /* `value` runs after this goroutine has waited, yielded or ended */
    DECIDE_LAG,      /* `value` is left behind */
    DECIDE_STALL,    /* the machine stalls */
    DECIDE_INJECTION /* plus an `enum injection`; `value` is its size */
};

#define DECISION_KINDS (DECIDE_INJECTION + INJECTIONS)

struct decision {
    uint64_t goroutine, step;
    uint32_t occurrence; /* among the picks, or the injections, since that step */
    uint32_t kind;
    uint64_t value; /* never 0 */
};

#define SCHEDULE_LENGTH ((size_t)1 << 18)

struct schedule {
    uint64_t run;    /* of the process, from 1; 0 if there is no schedule */
    uint64_t length; /* above SCHEDULE_LENGTH if it did not fit */
    struct decision decisions[SCHEDULE_LENGTH];
};

/* The text of POLDER_SCHEDULE. Writes nothing and returns false if that needs more than `size`. */
bool pol__schedule_write(const struct schedule *schedule, char *text, size_t size);
bool pol__schedule_read(struct schedule *schedule, const char *text);

/* Makes the schedule as short as it can while the run still fails. `fails` tries `attempt`. It
 * returns the decisions that took effect if the run failed as before; else NULL, and then it may
 * set *gives_up. Returns whether the schedule replays at all. */
struct shrinker {
    struct schedule *best, *attempt;
    const struct schedule *(*fails)(void *context, bool *gives_up);
    void *context;
    bool gave_up;
};

bool pol__schedule_shrink(struct shrinker *shrinker);

void pol__schedule_copy(struct schedule *to, const struct schedule *from);

#endif
