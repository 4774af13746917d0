#include "platform/fault.h"

#include "platform/compiler.h"

#include <stdatomic.h>

static struct {
    _Atomic int64_t successes, failures, requests;
} plans[FAULT_KINDS];

void pol__fault_arm(enum fault_kind kind, int32_t successes, int32_t failures)
{
    atomic_store(&plans[kind].failures, 0);
    atomic_store(&plans[kind].successes, successes);
    atomic_store(&plans[kind].requests, 0);
    atomic_store(&plans[kind].failures, failures);
}

bool pol__fault(enum fault_kind kind)
{
    int64_t failures = atomic_load(&plans[kind].failures);
    if (likely(failures == 0))
        return false;
    int64_t beyond =
        atomic_fetch_add(&plans[kind].requests, 1) - atomic_load(&plans[kind].successes);
    return beyond >= 0 && beyond < failures;
}

int32_t pol__faults_injected(enum fault_kind kind)
{
    int64_t failures = atomic_load(&plans[kind].failures);
    int64_t beyond = atomic_load(&plans[kind].requests) - atomic_load(&plans[kind].successes);
    if (beyond < 0)
        return 0;
    return (int32_t)(beyond < failures ? beyond : failures);
}
