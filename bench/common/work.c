/* Arithmetic that stands for a program's own work. */
#include "common/work.h"

#include "common/workload.h"

#include <stdlib.h>

enum {
    DEFAULT_STEPS_PER_MS = 620000
};

__attribute__((noinline)) uint64_t work(uint64_t value, long steps)
{
    for (long i = 0; i < steps; i++)
        value = (value ^ value >> 29) * UINT64_C(0x9e3779b97f4a7c15);
    return value;
}

long steps_for(long nanoseconds)
{
    const char *given = secure_getenv("BENCH_STEPS_PER_MS");
    long rate = given ? parse_positive(given) : DEFAULT_STEPS_PER_MS;
    if (!rate)
        fail("BENCH_STEPS_PER_MS must be a positive number");
    return (nanoseconds * rate + 500000) / 1000000;
}

long finish_timed(int64_t start, uint64_t sum)
{
    report("elapsed_us", (double)(monotonic_ns() - start) / 1e3);
    return (long)(sum & INT64_MAX);
}

long run_arithmetic(long steps)
{
    int64_t start = monotonic_ns();
    /* Volatile keeps the work before the second reading of the clock. */
    volatile uint64_t result = work(1, steps);
    return finish_timed(start, result);
}
