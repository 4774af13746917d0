/* Workloads of polder/ with no region in their source. They give the same checksums. */
#ifndef BENCH_INFERRED_WORKLOADS_H
#define BENCH_INFERRED_WORKLOADS_H

#include "common/workload.h"

#include <polder.h>

static inline void must(int status)
{
    if (status != POL_OK)
        fail(pol_strerror(status));
}

static inline pol_chan *new_channel(size_t item_size, size_t capacity)
{
    return need(pol_chan_new(POL_AUTO, item_size, capacity));
}

static inline long sum_of_next(pol_chan *results, long count)
{
    long sum = 0;
    for (long i = 0; i < count; i++) {
        long value;
        must(pol_recv(results, &value));
        sum += value;
    }
    return sum;
}

long run_trees(long depth);
long run_pipeline(long trees);
long run_msort(long length);
long run_matmul(long order);
long run_fannkuch(long length);
long run_spectral(long order);
long run_nucleotide(long bases);
long run_regex(long bases);
long run_small(long calls);

#endif
