/* Fault injection, for tests that link the static library. */
#ifndef POL_PLATFORM_FAULT_H
#define POL_PLATFORM_FAULT_H

#include <stdbool.h>
#include <stdint.h>

enum fault_kind {
    FAULT_PAGE,          /* a flexipage for a region */
    FAULT_STACK,         /* a block of stacks, or one of a special size */
    FAULT_THREAD,        /* a thread */
    FAULT_META,          /* pol__meta_alloc() */
    FAULT_GUARD_REGIONS, /* pol__guards_are_free(): failing acts like a kernel before 6.13 */
    FAULT_NEW_LIBC,      /* pol__thread_exit_clears_stack(): failing acts like glibc before 2.34 */
    FAULT_KINDS
};

#define FAULT_ALWAYS INT32_MAX

/* Lets `successes` more requests through and then fails `failures`. Zero failures disarms. */
void pol__fault_arm(enum fault_kind kind, int32_t successes, int32_t failures);
/* Counts one request, and says whether it must fail. */
bool pol__fault(enum fault_kind kind);
/* The requests that were failed since pol__fault_arm(). */
int32_t pol__faults_injected(enum fault_kind kind);

#endif
