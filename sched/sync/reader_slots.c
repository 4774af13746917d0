#include "sched/sync/reader_slots.h"

#define PAUSES_FOR_READER 12

_Alignas(2 * CACHE_LINE) reader_slot pol__reader_slots[READER_LANES][SLOTS_PER_LANE];

/* The most that any run has used. */
static unsigned lanes;

void pol__reader_slots_start(void)
{
    unsigned wanted = pol__worker_count() < READER_LANES ? pol__worker_count() : READER_LANES;
    lanes = wanted > lanes ? wanted : lanes;
}

uint64_t pol__reader_slots_drain(const void *lock)
{
    uint64_t count = 0;
    unsigned pauses = 0;
    for (unsigned lane = 0; lane < lanes; lane++) {
        reader_slot *slot = &pol__reader_slots[lane][slot_column(lock)];
        for (; pauses < PAUSES_FOR_READER && atomic_load(slot) == lock; pauses++)
            cpu_relax();
        count += slot_empty(slot, lock);
    }
    return count;
}
