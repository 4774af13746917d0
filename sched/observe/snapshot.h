/* What every goroutine was doing at one moment, with identical ones in groups. It is a copy, so it
 * can be printed while they run again. */
#ifndef POL_SCHED_OBSERVE_SNAPSHOT_H
#define POL_SCHED_OBSERVE_SNAPSHOT_H

#include "sched/observe/details.h"
#include "sched/wait_graph.h"

#define SNAPSHOT_FRAMES 48
#define SNAPSHOT_NAME_SIZE 96

enum snapshot_state {
    SNAPSHOT_WAITING,
    SNAPSHOT_RUNNABLE,
    SNAPSHOT_NOT_BEGUN,
    SNAPSHOT_RUNNING,
    SNAPSHOT_IN_KERNEL,
};

/* Goroutines are identical if these bytes are, up to the last frame. It has no padding. */
struct snapshot_traits {
    const struct wait_reason *reason; /* NULL unless it waits */
    uint64_t owner;                   /* of the lock that it waits for, or 0 */
    const void *made_at;              /* of what it waits on, if that has no name; or NULL */
    const void *first_use;            /* likewise, in a seeded run */
    uint64_t details_hash;
    uint32_t finding;                  /* an `enum finding` */
    uint32_t is_presumed;              /* that holds only if no lock is unlocked but by its owner */
    char waits_on[SNAPSHOT_NAME_SIZE]; /* names, each escaped, in quotes and after a space */
    const char *site;
    void (*entry)(void *);
    char name[SNAPSHOT_NAME_SIZE]; /* escaped; empty for the name of `entry` */
    enum snapshot_state state;
    uint32_t frame_count;
    void *frames[SNAPSHOT_FRAMES];
};

struct snapshot_group {
    size_t count;
    struct snapshot_member *first; /* in order of id */
    const void *object;            /* what they wait on, if that is the same for all */
    size_t first_detail, detail_count;
    struct snapshot_traits traits; /* cut short after its last frame */
};

struct snapshot_member {
    uint64_t id;
    uint64_t next_in_cycle; /* an id, or 0 */
    struct snapshot_group *group;
    struct snapshot_member *next; /* in its group */
};

struct snapshot {
    struct snapshot_member *members; /* in order of id */
    size_t count;
    size_t missed; /* goroutines that were started too fast to make room for */
    bool has_all;  /* one that is not a member has ended */
    size_t stuck;  /* for good, with nothing presumed */
    struct details details;
    void *memory;
    size_t memory_size;
};

enum snapshot_scope {
    SNAPSHOT_ALL,
    SNAPSHOT_OTHERS,
    SNAPSHOT_STUCK
};

/* Suspends all goroutines for as long as it takes to look at them. `self` is inside a call, where
 * this is a safepoint, or NULL on the monitor's thread. Returns POL_OK or POL_ENOMEM. */
int pol__snapshot_take(struct snapshot *snapshot, struct goroutine *self,
                       enum snapshot_scope scope);
void pol__snapshot_free(struct snapshot *snapshot);

/* NULL if that goroutine was not seen. */
const struct snapshot_member *pol__snapshot_find(const struct snapshot *snapshot, uint64_t id);

#endif
