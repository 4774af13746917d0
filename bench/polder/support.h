/* What the workloads share with those that leave their regions to the compiler. */
#ifndef BENCH_SUPPORT_H
#define BENCH_SUPPORT_H

#include "common/workload.h"

#include <polder.h>

static inline void must(int status)
{
    if (status != POL_OK)
        fail(pol_strerror(status));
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

#endif
