/* Where goroutine records and stacks come from. A block is one mapping: some stacks and,
 * above them, as many records. There are always as many free records as free stacks, though not in
 * the same blocks, and a block is unmapped when both of its halves are wholly free. */
#ifndef POL_SCHED_STACKS_BLOCKS_H
#define POL_SCHED_STACKS_BLOCKS_H

#include "sched/thread.h"

/* As many as make the records and the rest of a block fill four pages. */
#define BLOCK_SLOTS 54

enum half {
    RECORDS,
    STACKS,
    HALVES
};

struct block {
    struct goroutine records[BLOCK_SLOTS];
    struct stack stacks[BLOCK_SLOTS];
    struct {
        uint64_t free; /* a bit for each slot; the block is listed while any is set */
        struct block *next, **link;
    } halves[HALVES];
    struct block *_Atomic next; /* in the registry, which is read under RCU */
    struct block *_Atomic *link;
    struct block *next_retired;
    char *base;
    size_t size;
    unsigned slots;
    bool recently_used;
    _Atomic bool has_heirs;      /* some of its goroutines may have inherited pages */
    _Atomic unsigned references; /* the run's own, and one for each straggler */
};

/* Protects the lists of blocks and slabs, changes to the registry, and the lending of guards. */
extern INTERNAL struct futex_lock pol__stacks_lock;

static inline struct block *block_of(struct goroutine *record)
{
    return CONTAINER_OF(record - record->slot, struct block, records[0]);
}

/* With that lock held: gives back the pages of its free stacks. */
void pol__block_cool(struct block *block);

void pol__stacks_start(void);

enum trim_state {
    TRIM_NOTHING_LEFT,
    TRIM_AGAIN_LATER,
    TRIM_AGAIN_SOON
};
/* On the monitor's thread. Returns unused memory to the system, a little at a time. */
enum trim_state pol__stacks_trim(void);
/* Unmaps every block that no straggler retains. */
void pol__stacks_stop(void);

/* Keeps a straggler's record and stack mapped beyond its run, until the matching release. */
struct stack_references pol__stack_retain(struct goroutine *straggler);
void pol__stack_release(struct stack_references references);

#endif
