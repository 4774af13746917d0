/* Runs the workload that the command line names, as the first goroutine. */
#ifndef BENCH_START_H
#define BENCH_START_H

#include "polder/support.h"

static inline void first_goroutine(void *unused)
{
    (void)unused;
    run_request();
    report("regions", (double)pol_stats().regions_created);
}

static inline void run_on_polder(int argc, char **argv, const struct workload *workloads)
{
    parse_request(argc, argv, workloads);
    must(pol_run(&(pol_config){.workers = request.workers}, first_goroutine, NULL));
}

#endif
