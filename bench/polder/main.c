/* Runs one of the Polder workloads. */
#include "common/work.h"
#include "polder/workloads.h"

#include "polder/start.h"

static const struct workload workloads[] = {
    {"pingpong", run_pingpong},
    {"ring", run_ring},
    {"buffered", run_buffered},
    {"select", run_select},
    {"forkjoin", run_forkjoin},
    {"trees", run_trees},
    {"trees-collected", run_trees_collected},
    {"pipeline", run_pipeline},
    {"bystander", run_bystander},
    {"private", run_private},
    {"shared", run_shared},
    {"matmul", run_matmul},
    {"fannkuch", run_fannkuch},
    {"spectral", run_spectral},
    {"nucleotide", run_nucleotide},
    {"regex", run_regex},
    {"blocked", run_blocked},
    {"spinners", run_spinners},
    {"idle", run_idle},
    {"parked", run_parked},
    {"sleep", run_sleep},
    {"isolation", run_isolation},
    {"pause-once", run_pause_once},
    {"pause-tracked", run_pause_tracked},
    {"lru:CLIENTS:OPERATIONS_PER_ENTRY", run_lru},
    {"lru-tracked:CLIENTS:OPERATIONS_PER_ENTRY", run_lru_tracked},
    {"allocators", run_allocators},
    {"parked-holders", run_parked_holders},
    {"collect-tree", run_collect_tree},
    {"collect-graph", run_collect_graph},
    {"msort-plain", run_msort_plain},
    {"msort-scoped", run_msort_scoped},
    {"msort-collected", run_msort_collected},
    {"msort-generations", run_msort_generations},
    {"stages", run_stages},
    {"pool", run_pool},
    {"mpmc", run_mpmc},
    {"rwlock", run_rwlock},
    {"sleepers", run_sleepers},
    {"gate", run_gate},
    {"calls", run_calls},
    {"calls-regions", run_calls_regions},
    {"batches", run_batches},
    {"batches-single", run_batches_single},
    {"parallel-for", run_parallel_for},
    {"arithmetic", run_arithmetic},
    {"grid-pipeline:CAPACITY:WORK_NS", run_grid_pipeline},
    {"grid-pool:CAPACITY:WORK_NS", run_grid_pool},
    {"grid-fan-in:CAPACITY:WORK_NS", run_grid_fan_in},
    {"grid-fan-out:CAPACITY:WORK_NS", run_grid_fan_out},
    {NULL, NULL},
};

int main(int argc, char **argv)
{
    run_on_polder(argc, argv, workloads);
    return 0;
}
