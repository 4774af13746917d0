/* Runs one of the workloads that leave their regions to the compiler. */
#include "inferred/workloads.h"

#include "polder/start.h"

static const struct workload workloads[] = {
    {"trees", run_trees},           {"pipeline", run_pipeline},
    {"msort", run_msort},           {"matmul", run_matmul},
    {"fannkuch", run_fannkuch},     {"spectral", run_spectral},
    {"nucleotide", run_nucleotide}, {"regex", run_regex},
    {"small", run_small},           {NULL, NULL},
};

int main(int argc, char **argv)
{
    run_on_polder(argc, argv, workloads);
    return 0;
}
