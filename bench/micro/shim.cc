// The loop of a case stays in C, so no call through the shim is timed with the operation.
#include "micro/shim.h"

#include <benchmark/benchmark.h>

void shim_register(const char *name, void (*run)(long iterations))
{
    auto timed = [run](benchmark::State &state) {
        while (state.KeepRunningBatch(state.max_iterations))
            run(static_cast<long>(state.max_iterations));
    };
    // A goroutine changes threads, so the CPU time of one thread says nothing.
    benchmark::RegisterBenchmark(name, timed)->UseRealTime()->MeasureProcessCPUTime();
}

int shim_main(int argc, char **argv)
{
    benchmark::Initialize(&argc, argv);
    if (benchmark::ReportUnrecognizedArguments(argc, argv))
        return 2;
    size_t cases = benchmark::RunSpecifiedBenchmarks();
    benchmark::Shutdown();
    return cases == 0;
}
