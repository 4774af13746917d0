/* Workloads of polder/ with no region in their source. They give the same checksums. */
#ifndef BENCH_INFERRED_WORKLOADS_H
#define BENCH_INFERRED_WORKLOADS_H

#include "polder/support.h"

static inline pol_chan *new_channel(size_t item_size, size_t capacity)
{
    return need(pol_chan_new(POL_AUTO, item_size, capacity));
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
