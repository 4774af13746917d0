/* Read locks that are not counted in their lock. A reader that puts the lock's address in a slot of
 * its worker's writes no cache line that other readers do. This is the table of visible readers of
 * BRAVO (Dice and Kogan, 2019). sched/sync/rwmutex.c has the protocol. */
#ifndef POL_SCHED_SYNC_READER_SLOTS_H
#define POL_SCHED_SYNC_READER_SLOTS_H

#include "sched/thread.h"

#define READER_LANES 64
#define SLOTS_PER_LANE 16

typedef const void *_Atomic reader_slot;

/* It outlasts a run, as read locks do. */
extern INTERNAL reader_slot pol__reader_slots[READER_LANES][SLOTS_PER_LANE];

static inline unsigned slot_column(const void *lock)
{
    return (unsigned)((uintptr_t)lock * UINT64_C(0x9e3779b97f4a7c15) >> 32) % SLOTS_PER_LANE;
}

static inline reader_slot *own_reader_slot(const struct goroutine *self, const void *lock)
{
    return &pol__reader_slots[self->thread->last_worker % READER_LANES][slot_column(lock)];
}

static inline bool slot_fill(reader_slot *slot, const void *lock)
{
    const void *empty = NULL;
    return atomic_compare_exchange_strong(slot, &empty, lock);
}

/* False if it does not have that lock. */
static inline bool slot_empty(reader_slot *slot, const void *lock)
{
    return atomic_load(slot) == lock && atomic_compare_exchange_strong(slot, &lock, NULL);
}

/* Empties the slots that have the lock, and returns how many did. It gives each reader a moment to
 * leave by itself. */
uint64_t pol__reader_slots_drain(const void *lock);

/* At the start of a run. */
void pol__reader_slots_start(void);

#endif
