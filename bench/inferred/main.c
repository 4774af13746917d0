/* Runs one of the workloads that leave their regions to the compiler. */
#include "inferred/workloads.h"

static const struct workload workloads[] = {
    {"trees", run_trees},           {"pipeline", run_pipeline},
    {"msort", run_msort},           {"matmul", run_matmul},
    {"fannkuch", run_fannkuch},     {"spectral", run_spectral},
    {"nucleotide", run_nucleotide}, {"regex", run_regex},
    {"small", run_small},           {NULL, NULL},
};

static void first_goroutine(void *unused)
{
    (void)unused;
    run_request();
    report("regions", (double)pol_stats().regions_created);
}

int main(int argc, char **argv)
{
    parse_request(argc, argv, workloads);
    must(pol_run(&(pol_config){.workers = request.workers}, first_goroutine, NULL));
    return 0;
}
