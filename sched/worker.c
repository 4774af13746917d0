#include "sched/worker.h"

struct worker *pol__workers;
uint64_t pol__run_number;
_Alignas(2 * CACHE_LINE) _Atomic uint64_t pol__workers_in_use[MAX_WORKERS / 64];

struct worker *pol__first_worker_in_use(unsigned index)
{
    for (; index < pol__worker_count(); index = (index | 63) + 1) {
        uint64_t rest = atomic_load(&pol__workers_in_use[index / 64]) >> index % 64;
        if (rest)
            return &pol__workers[index + (unsigned)__builtin_ctzll(rest)];
    }
    return NULL;
}
