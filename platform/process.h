/* What the system says about this process. Nothing here allocates or changes errno. */
#ifndef POL_PLATFORM_PROCESS_H
#define POL_PLATFORM_PROCESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* The CPUs that the process may use: its affinity, capped by its control groups' quotas. */
unsigned pol__usable_cpus(void);

/* The tightest quota in whole CPUs, rounded up, or 0 if there is none. `membership` names a file
 * like /proc/self/cgroup, and `root` the directory where the hierarchies are mounted. */
unsigned pol__cgroup_cpus(const char *membership, const char *root);

/* The threads of the process, apart from a sanitizer's own; 0 if that cannot be known. */
unsigned pol__process_threads(void);

/* How many mappings the process may have. */
size_t pol__mapping_limit(void);

/* Whether a thread of this process is waiting in the kernel, and not just for a CPU. */
bool pol__thread_is_asleep(pid_t thread);

/* Whether it is waiting in a system call. Then its stack pointer and program counter are stored,
 * unless the kernel keeps them from us. */
bool pol__thread_is_blocked_at(pid_t thread, uintptr_t *sp, uintptr_t *pc);

#endif
