/* Memory pressure: keeping the process within its soft limit and those of its control groups.
 *
 * The monitor compares what is resident with what is allowed, and turns the difference into a
 * ceiling for the pages in use. Allocation reads that ceiling, so pressure reaches every region at
 * its next refill, whenever its budget was set. Pressure only brings collections forward: nothing
 * fails or waits because of it. A seeded run feels none. */
#ifndef POL_RUNTIME_HEAP_PRESSURE_H
#define POL_RUNTIME_HEAP_PRESSURE_H

#include "platform/cgroup.h"
#include "runtime/heap/page.h"

/* Where the limits are read. A test may change it between runs. */
extern INTERNAL struct cgroup_files pol__pressure_cgroup;

/* One collected region's part, under its lock. To be set afresh by each collection. */
struct region_pressure {
    size_t work;       /* of its next collection, in bytes to be scanned */
    size_t pressed_at; /* its young bytes when pressure last made a collection due */
};

size_t pol__pressure_budget(size_t work);

/* The bytes that a region may gain before pressure calls for a collection of so much `work`. */
static inline size_t pressure_budget(size_t work)
{
    return atomic_load(&pol__page_ceiling) == NO_CEILING ? SIZE_MAX : pol__pressure_budget(work);
}

/* The bytes that all regions may still gain before the process is near its limit. */
size_t pol__pressure_room(void);

/* Marks the budget as spent if pressure calls for a collection. If that collection is put off, the
 * region has to gain as much again before the next call for one. */
static inline void pressure_cut_budget(struct region_pressure *pressure, size_t young,
                                       size_t *budget)
{
    if (young > pressure->pressed_at &&
        unlikely(young - pressure->pressed_at >= pressure_budget(pressure->work)))
        *budget = pressure->pressed_at = young;
}

/* Whether a collection should be a full one, given the old bytes now and after the last full one,
 * and the bytes allocated since. */
bool pol__pressure_wants_full(size_t old_bytes, size_t live_after_full, uint64_t allocated);
/* Whether a collection that allocation started may move the bytes that are likely to survive. */
bool pol__pressure_allows_copying(size_t survivors, size_t condemned);

/* At the start of a run. */
void pol__pressure_start(void);
/* Called often by the monitor, with the real time. Returns free memory if that is urgent. */
void pol__pressure_watch(int64_t now);

struct memory_limits {
    size_t soft;    /* 0 if there is none */
    size_t allowed; /* that, or what the control groups leave us if it is less; 0 if neither */
};

struct memory_limits pol__memory_limits(void);

#endif
