/* Seeing inside a running program: statistics, a dump of its goroutines, and names. */
#ifndef POL_OBSERVE_H
#define POL_OBSERVE_H

#include "base.h"
#include "channel.h"
#include "group.h"
#include "region.h"
#include "sync.h"

#ifdef __cplusplus
extern "C" {
#endif

/** What pol_stats() reports. Totals count from the start of the run; times are nanoseconds. */
typedef struct pol_info {
    size_t goroutines; /* alive now, the first and attached threads included */
    size_t regions;    /* alive now, without pol_global() */
    size_t bytes;      /* pages in use by all regions */
    size_t workers;
    size_t threads; /* that the runtime has now for running goroutines */
    uint64_t goroutines_started;
    uint64_t threads_started;
    uint64_t switches; /* times that a worker began to run a goroutine */
    uint64_t parks;    /* times that a goroutine had to wait */
    uint64_t steals;   /* times that a worker took goroutines from another */
    uint64_t retakes;  /* times that a goroutine blocked or computed, and lost its worker */
    uint64_t regions_created;
    uint64_t regions_reclaimed; /* a merge counts as one */
    uint64_t collections;       /* minor and full, in all regions */
    uint64_t minor_collections;
    uint64_t bytes_moved;
    int64_t pause_max; /* the longest that a collection paused its holders */
    int64_t pause_total;
    size_t memory_limit;   /* the soft limit, or 0 */
    size_t memory_allowed; /* that, or what the cgroups leave the process if less; 0 if neither */
    uint64_t pol_impl_reserved[12];
} pol_info;

/** The figures of the whole runtime. Any thread may ask; between runs it gets the totals of the
 * last. The figures are read one after another, while goroutines go on running. */
POL_API pol_info pol_stats(void);

/** Stores the figures of up to `capacity` live regions, held or not, the largest first. Returns
 * the number of regions that there are. */
POL_API size_t pol_list_regions(pol_region_info *regions, size_t capacity);

/** Writes to a descriptor what every goroutine is doing, with backtraces, as SIGQUIT does to
 * standard error. Returns POL_OK, POL_ENOMEM, or the error of the write. */
POL_API int pol_dump_goroutines(int fd);

/**
 * Returns how many goroutines are stuck for good, or POL_ENOMEM or the error of the write. If there
 * are any, and `fd` is not negative, it writes what they wait on. Those are the goroutines in a
 * cycle of locks, and those that wait with no deadline where nobody who could wake or cancel them
 * can ever run. A cycle counts although a third goroutine might unlock one of its locks, unless
 * that lock has been unlocked so before. It pauses all goroutines briefly; until it is called, it
 * costs nothing.
 */
POL_API int64_t pol_dump_stuck(int fd);

/** The size of the name of a channel, lock or group, with its terminator. A longer name is cut. */
#define POL_NAME_SIZE 32

/** Names a channel in dumps, deadlock reports and traces. The name is copied; NULL takes it away.
 * Returns POL_OK, POL_ENOMEM, or POL_EINVAL for a NULL channel. */
POL_API int pol_chan_set_name(pol_chan *ch, const char *name);
/** The same for a group. */
POL_API int pol_group_set_name(pol_group *group, const char *name);

/** The same for a mutex, on any thread and also outside a run. Zeroing a lock takes its name away.
 * The locks of a process can have 16,383 different names; then the result is POL_ENOMEM. */
POL_API int pol_mutex_set_name(pol_mutex *mutex, const char *name);
/** pol_mutex_set_name for a read-write lock. */
POL_API int pol_rwmutex_set_name(pol_rwmutex *mutex, const char *name);
/** pol_mutex_set_name for a condition variable. */
POL_API int pol_cond_set_name(pol_cond *cond, const char *name);
/** pol_mutex_set_name for a wait group. */
POL_API int pol_waitgroup_set_name(pol_waitgroup *group, const char *name);
/** pol_mutex_set_name for a semaphore. */
POL_API int pol_semaphore_set_name(pol_semaphore *semaphore, const char *name);

#ifdef __cplusplus
}
#endif

#endif
