/* The trace of a run. Test pol__tracing before each event. No event calls malloc or stdio, changes
 * errno or is a safepoint, and the trace's locks come last in the lock order. */
#ifndef POL_SCHED_OBSERVE_TRACE_H
#define POL_SCHED_OBSERVE_TRACE_H

#include "polder/region.h"
#include "sched/hooks.h"

/* On the monitor's thread, around a run. Starting prints why it fails. */
int pol__trace_start(const char *path);
void pol__trace_stop(void);

/* On the monitor's thread, now and then: a program that is killed loses only what came later. */
void pol__trace_flush(void);

/* A region's pages have grown by `change` bytes, perhaps its first. `name` may be empty. */
void pol__trace_region_size(const char name[POL_REGION_NAME_SIZE], int64_t change, bool is_first);

#define TRACE_MAX_PAUSED 64

struct traced_collection {
    uint64_t region_id;
    const char *region_name;
    bool minor;
    bool partial;         /* a pause that completed no collection */
    int64_t began, ended; /* the pause, on real_now() */
    size_t bytes_before, bytes_after, bytes_moved;
    size_t paused_count;               /* holders, without the collector */
    uint64_t paused[TRACE_MAX_PAUSED]; /* the ids of the first so many */
};

/* By the collector, when the pause is over. */
void pol__trace_collection(const struct traced_collection *collection);

#endif
