/* The shape of the NATS workloads. Each program stores SIZE jobs in a queue, then takes and
 * acknowledges them all, and reports the rate of each phase. The checksum is the sum of the numbers
 * in the jobs. */
#ifndef BENCH_JOBS_H
#define BENCH_JOBS_H

#include "common/workload.h"

#include <stdlib.h>

#define JOB_QUEUE "bench"

enum {
    JOBS_UNCONFIRMED = 1024, /* what polder-nats allows a publisher */
    JOBS_PER_REQUEST = 256
};

struct job {
    long number;
    char padding[128 - sizeof(long)];
};

static inline const char *broker_url(void)
{
    const char *url = getenv("BENCH_NATS_URL");
    if (!url)
        fail("BENCH_NATS_URL must name a broker with JetStream");
    return url;
}

static inline void report_rate(const char *name, long count, int64_t began)
{
    report(name, (double)count * 1e9 / (double)(monotonic_ns() - began));
}

#endif
