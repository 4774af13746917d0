/* Running the runtime, and starting goroutines. */
#ifndef POL_GOROUTINE_H
#define POL_GOROUTINE_H

#include "base.h"

#ifdef __cplusplus
extern "C" {
#endif

/** Goroutines to wait for or cancel together. */
typedef struct pol_group pol_group;

/** Settings of one run. Zero means the default; leave the reserved words zero. */
typedef struct pol_config {
    /** Queues of runnable goroutines, each served by a thread. It is no limit on how many compute
     * at once. Default: POLDER_WORKERS, else the CPUs that we may use. */
    int workers;
    /** Bytes of stack for each goroutine. Default: 256 KiB. */
    size_t stack_size;
    /** A soft limit for the whole process, in bytes. Default: POLDER_MEMORY_LIMIT, else none. */
    size_t memory_limit;
    /** The most threads to start for goroutines; beyond that, work waits. It is at least one more
     * than the workers. Default: POLDER_MAX_THREADS, else 10,000. */
    size_t max_threads;
    uint64_t pol_impl_reserved[12];
} pol_config;

/**
 * Runs `fn(arg)` as the first goroutine and returns when it has, and every attached thread has
 * detached. Other goroutines are stopped for good, with no unwinding, and all regions reclaimed;
 * one that is blocked or computing goes on until its next call. `config` may be NULL. A process
 * has one run at a time, and any number in turn. Returns POL_OK, POL_EDEADLOCK, POL_ELEAK,
 * POL_EINVAL for a bad setting or while another thread has a run, POL_ENOMEM, or -ENOSYS if the
 * membarrier system call is refused.
 */
POL_API int pol_run(const pol_config *config, void (*fn)(void *), void *arg);

/** How to start a goroutine. Zero means the default; leave the reserved words zero. */
typedef struct pol_spawn_options {
    /** Shown in messages, dumps and traces. It is copied. Default: the function's name. */
    const char *name;
    /** Bytes of stack. Default: that of the run. */
    size_t stack_size;
    /** The group to join. */
    pol_group *group;
    /** Regions of the caller's to hold besides those of the arguments. */
    pol_region *const *regions;
    /** The length of `regions`. */
    size_t region_count;
    /** Gives the goroutine a new thread to itself, and a stack within the one that
     * pthread_getattr_np reports for that: for libraries with thread-local state, and for
     * collectors and interpreters. */
    bool bind_thread;
    uint64_t pol_impl_reserved[5];
    /** If the group is at its limit, the start returns -EAGAIN and does not wait. */
    bool no_wait;
} pol_spawn_options;

/**
 * Starts `fn` as a goroutine. It gets a copy of the `size` bytes at `arg`, or `arg` itself if
 * `size` is 0, and holds every region of the caller's that a word of that names or points into.
 * Returns POL_OK, POL_ENOMEM, or POL_EINVAL if `fn` is NULL.
 */
POL_API int pol_go(void (*fn)(void *), const void *arg, size_t size);

/** pol_go with options, which may be NULL. It may wait for a group that has a pol_group_limit. */
POL_API int pol_spawn(const pol_spawn_options *options, void (*fn)(void *), const void *arg,
                      size_t size);

/**
 * Calls `fn(arg, begin, end)` for ranges that cover 0 to `count` once, on all workers, and returns
 * when every call has. The calls run in the caller and in goroutines that hold the same regions, in
 * no set order. Returns POL_OK, or POL_EINVAL if `fn` is NULL. Neither a cancellation nor a lack of
 * memory leaves a range out.
 */
POL_API int pol_parallel_for(size_t count, void (*fn)(void *arg, size_t begin, size_t end),
                             void *arg);

/** Lets other goroutines run. */
POL_API void pol_yield(void);

/** Parks the goroutine for at least `ns` nanoseconds. Returns POL_OK or POL_ECANCELED. */
POL_API int pol_sleep(int64_t ns);

/** Parks the goroutine until pol_now reaches `deadline`. Returns POL_OK or POL_ECANCELED. */
POL_API int pol_sleep_until(int64_t deadline);

/** The calling goroutine's number, as messages show it; 0 outside the runtime. */
POL_API uint64_t pol_goroutine_id(void);

/** 64 random bits, on any thread. In a seeded run, the seed decides what a goroutine gets. They are
 * not fit for secrets, and a forked child goes on with its parent's. */
POL_API uint64_t pol_random(void);

/** The number of workers in this run. */
POL_API int pol_workers(void);

/**
 * Sets the soft limit on the process's resident memory for the rest of the run, and returns the one
 * before. 0 is none. Near the limit, regions are collected and free memory is returned sooner. No
 * allocation fails because of it.
 */
POL_API size_t pol_set_memory_limit(size_t bytes);

/**
 * Keeps the calling goroutine on its thread, and others off it, until the matching
 * pol_unbind_thread. Calls nest. A goroutine that ends while bound takes its thread with it.
 * It still runs on its own stack, not on the one that pthread_getattr_np reports; for that,
 * start it with `.bind_thread`.
 */
POL_API void pol_bind_thread(void);

/** Undoes one pol_bind_thread. */
POL_API void pol_unbind_thread(void);

/**
 * Makes the calling pthread a goroutine until pol_detach or its exit. At first it holds only
 * pol_global(). When the first goroutine returns, its channel, sleep and I/O waits return
 * POL_ECANCELED. Returns POL_OK, POL_ENOMEM, POL_ECLOSED if no run is in progress, or POL_EINVAL in
 * a goroutine.
 */
POL_API int pol_attach(void);

/** Releases the regions that the attached thread holds, and makes it an ordinary thread again. */
POL_API void pol_detach(void);

typedef struct pol_impl_routine {
    void (*entry)(void *);
    const char *name;
} pol_impl_routine;

POL_API int pol_impl_start(const pol_impl_routine *routine, const void *arg, size_t size,
                           const char *site, pol_group *group, const pol_spawn_options *options);
/* In the place of whichever of `group` and `options` is unused: a negative result is an error. */
#define POL_IMPL_TRYING(type) ((type *)1)
POL_API void pol_impl_routine_failed(int error);
POL_API int pol_impl_spawn(const char *site, const pol_spawn_options *options, void (*fn)(void *),
                           const void *arg, size_t size);

/* The macros add the place of the call, for messages. */
#define pol_go(...) pol_impl_spawn(POL_IMPL_HERE, NULL, __VA_ARGS__)
#define pol_spawn(...) pol_impl_spawn(POL_IMPL_HERE, __VA_ARGS__)

#ifdef __cplusplus
}
#endif

#endif
