/* Google Benchmark for C. */
#ifndef BENCH_SHIM_H
#define BENCH_SHIM_H

#ifdef __cplusplus
extern "C" {
#endif

/* Adds a case. `run` does its operation `iterations` times, and is timed by the wall clock. */
void shim_register(const char *name, void (*run)(long iterations));

/* Runs the cases that Google Benchmark's usual flags select, and returns an exit status. */
int shim_main(int argc, char **argv);

/* Keeps the compiler from dropping the work that made `result`. */
static inline void shim_keep(const void *result)
{
    __asm__ __volatile__("" : : "r"(result) : "memory");
}

#ifdef __cplusplus
}
#endif

#endif
