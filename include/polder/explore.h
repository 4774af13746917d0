/* Trying many schedules of a piece of code in one process, for unit tests. */
#ifndef POL_EXPLORE_H
#define POL_EXPLORE_H

#include "base.h"

#ifdef __cplusplus
extern "C" {
#endif

/** Options of pol_explore. Zero means the default; leave the reserved words zero. */
typedef struct pol_explore_options {
    /** How many seeds to try. Default: 1,000. */
    int64_t runs;
    /** The seed to begin with. Default: 1. */
    int64_t first_seed;
    /** Bytes of stack for each goroutine, as in pol_config. */
    size_t stack_size;
    /** Lets a run pass although it leaves goroutines unfinished. */
    bool allow_leaks;
    /** Leaves out the last steps and the advice on replaying when a seed fails. */
    bool quiet;
    /** Puts the sockets and pipes of io.h and net.h on a simulated network. */
    bool simulate __attribute__((aligned(8)));
    /** Fails a send to, or a second close of, a closed channel. */
    bool strict;
    /** Has the seed fail some allocations, and some starts of goroutines. */
    bool fail_allocations;
    /** Runs a failing seed again and again, to find the fewest forced switches and faults that it
     * needs. Those runs print what `fn` prints, and may fail in other ways. */
    bool shrink;
    /** Lets virtual time jump although another process or thread may still answer. */
    bool fast_clock;
    uint64_t pol_impl_reserved[7];
} pol_explore_options;

/**
 * Runs `fn(arg)` as pol_run does, once for each seed, until a run deadlocks, leaks a goroutine or
 * calls pol_explore_fail. Returns that seed, 0 if every run passed, or POL_EINVAL or POL_ENOMEM. If
 * the process crashes, the seed is printed first. If POLDER_SEED is set, only that seed is tried,
 * and it must be positive. `options` may be NULL. `fn` must set up all of its state on each run.
 */
POL_API int64_t pol_explore(const pol_explore_options *options, void (*fn)(void *), void *arg);

/**
 * Prints a message, formatted as by printf, and marks the present run of pol_explore as failed. The
 * run goes on. Any goroutine may call it. Outside pol_explore it aborts after the message.
 */
POL_API void pol_explore_fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* For the library of pkg-config's polder-explore. The program is about to make an access; has taken
 * or dropped a lock that is not ours; or relies on what its thread keeps. */
POL_API void pol_impl_access(const volatile void *address, size_t size, int kind,
                             const void *place);
POL_API void pol_impl_foreign_lock(int change);
POL_API void pol_impl_uses_thread_storage(void);

#ifdef __cplusplus
}
#endif

#endif
