/* A seeded run's look for goroutines that are stuck, while others run. */
#ifndef POL_SCHED_OBSERVE_AUDIT_H
#define POL_SCHED_OBSERVE_AUDIT_H

#include "sched/goroutine.h"

struct audit {
    size_t stuck;
    bool has_cycle, has_first; /* among those */
    const struct goroutine *example;
};

/* The caller has the only worker, so nobody needs to be suspended. */
struct audit pol__audit(const struct goroutine *first);

#endif
