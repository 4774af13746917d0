/* The work that a goroutine does on an item. The Go and Rust peers have the same arithmetic. */
#ifndef BENCH_WORK_H
#define BENCH_WORK_H

#include <stdint.h>

/* Each step needs the one before, and the shift keeps a compiler from folding the products. */
uint64_t work(uint64_t value, long steps);

/* The steps that take this long, at the rate in BENCH_STEPS_PER_MS, which the driver measures.
 * Without it the rate is fixed, so that programs run by hand agree. */
long steps_for(long nanoseconds);

/* Prints the time since `start` as elapsed_us, and returns `sum` as a checksum. */
long finish_timed(int64_t start, uint64_t sum);

/* A workload of nothing but work, on the calling thread. */
long run_arithmetic(long steps);

#endif
