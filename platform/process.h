/* What the system says about this process. Nothing here allocates or changes errno. */
#ifndef POL_PLATFORM_PROCESS_H
#define POL_PLATFORM_PROCESS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

/* Reads a small file, such as those in /proc, and returns `text`, which is empty if that failed. */
const char *pol__read_text(const char *path, char *text, size_t size);

/* A field of a `stat` file in /proc, counting from 1; empty if it has none. */
const char *pol__stat_field(const char *text, int field);

/* The CPUs that the process may use: its affinity, capped by its control groups' quotas. */
unsigned pol__usable_cpus(void);

/* The bytes of its private memory that are resident, files left out; 0 if that cannot be known. */
size_t pol__process_resident(void);

/* The threads of the process, apart from a sanitizer's own; 0 if that cannot be known. */
unsigned pol__process_threads(void);
/* Those that it leaves out. */
unsigned pol__hidden_threads(void);

/* The bounds of the calling thread's own stack, with the room that it may grow into. Unlike the
 * rest, this may call malloc. */
bool pol__thread_stack(char **low, char **high);

/* Whether libc clears a stack that we gave to a thread, as the thread ends. */
bool pol__thread_exit_clears_stack(void);

/* Whether a thread of this process is waiting in the kernel, and not just for a CPU. */
bool pol__thread_is_asleep(pid_t thread);

/* Whether it is waiting in a system call. Then its stack pointer and program counter are stored,
 * unless the kernel keeps them from us. */
bool pol__thread_is_blocked_at(pid_t thread, uintptr_t *sp, uintptr_t *pc);

#endif
