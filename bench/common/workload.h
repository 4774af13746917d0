/* What every benchmark program shares. A program is run as `PROGRAM WORKLOAD WORKERS SIZE` and
 * prints `NAME VALUE` lines, among them a checksum that all programs must agree on. */
#ifndef BENCH_WORKLOAD_H
#define BENCH_WORKLOAD_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* The shapes of the workloads. peers/go/workloads/main.go has the same. */
enum {
    RING_MEMBERS = 503,
    PARTIES = 4, /* producers, consumers, and channels under a select */
    CHANNEL_CAPACITY = 128,
    FAN_OUT = 10,
    PIPELINE_CAPACITY = 64,
    SMALL_TREE_DEPTH = 6, /* 127 nodes */
    TICK_NS = 1000000
};

/* A table of these ends with a NULL name. `run` returns the checksum. A name may end in
 * parameters, as in "grid-pool:CAPACITY:WORK_NS", for which the command line has numbers. */
struct workload {
    const char *name;
    long (*run)(long size);
};

struct request {
    const struct workload *workload;
    int workers;
    long size;
    long parameters[2];
};

/* The command line, once parse_request() has seen it. */
extern struct request request;

/* 0 unless all of `text` is a number from 1 to INT_MAX. */
int parse_positive(const char *text);

/* Exits with the usage if the arguments name none of `workloads`. */
void parse_request(int argc, char **argv, const struct workload *workloads);

/* Runs the request, and prints its checksum and the peak memory. */
void run_request(void);

void report(const char *name, double value);

/* Prints NAME_p50_us, NAME_p99_us and NAME_max_us. Sorts the samples, which are nanoseconds. */
void report_percentiles(const char *name, int64_t *samples, size_t count);

__attribute__((noreturn)) void fail(const char *what);

static inline void *need(void *allocation)
{
    if (!allocation)
        fail("out of memory");
    return allocation;
}

int64_t monotonic_ns(void);

/* A line of /proc/self/status, such as "VmRSS". Sizes are in KiB. */
long process_status(const char *field);

#ifdef __cplusplus
}
#endif

#endif
