/* The Polder side of every benchmark. It uses the public interface only, with default settings.
 * Each workload runs as the first goroutine and returns its checksum. */
#ifndef BENCH_WORKLOADS_H
#define BENCH_WORKLOADS_H

#include "common/tree.h"
#include "polder/support.h"

static inline pol_region *new_region(pol_gc gc)
{
    return need(pol_region_new(&(pol_region_options){.gc = gc}));
}

/* A channel of longs in the caller's own region. */
static inline pol_chan *new_channel(size_t capacity)
{
    return need(pol_chan_new(need(pol_local()), sizeof(long), capacity));
}

Node *tree_build(pol_region *region, int depth);

/* messages.c */
long run_pingpong(long round_trips);
long run_ring(long passes);
long run_buffered(long messages);
long run_mpmc(long messages);
long run_select(long messages);
long run_forkjoin(long leaves);

/* grid.c */
long run_grid_pipeline(long items);
long run_grid_pool(long items);
long run_grid_fan_in(long items);
long run_grid_fan_out(long items);
long run_stages(long items);
long run_pool(long jobs);

/* everyday.c */
long run_rwlock(long operations);
long run_sleepers(long goroutines);
long run_calls(long calls);
long run_calls_regions(long calls);

/* bulk.c */
long run_batches(long count);
long run_batches_single(long count);
long run_parallel_for(long loops);

/* trees.c */
long run_trees(long depth);
long run_trees_collected(long depth);
long run_pipeline(long trees);
long run_bystander(long depth);
long run_private(long rounds);
long run_shared(long rounds);

/* numeric.c */
long run_matmul(long order);
long run_fannkuch(long length);
long run_spectral(long order);

/* dna.c */
long run_nucleotide(long bases);
long run_regex(long bases);

/* scheduler.c */
long run_blocked(long goroutines);
long run_spinners(long ticks);
long run_idle(long milliseconds);
long run_parked(long goroutines);
long run_gate(long goroutines);
long run_sleep(long sleeps);

/* collector.c */
long run_isolation(long scale);
/* Reports the percentiles of so many full collections. */
void time_collections(pol_region *region, size_t count);
long run_pause_once(long mebibytes);
long run_pause_tracked(long mebibytes);

/* cache.c */
long run_lru(long entries);
long run_lru_tracked(long entries);

/* holders.c */
long run_allocators(long depth);
long run_parked_holders(long holders);
long run_collect_tree(long depth);
long run_collect_graph(long count);

/* msort.c */
long run_msort_plain(long length);
long run_msort_scoped(long length);
long run_msort_collected(long length);
long run_msort_generations(long length);

#endif
