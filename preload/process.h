/* The life of the process and of its threads: starting, fork() and the end. */
#ifndef POL_PRELOAD_PROCESS_H
#define POL_PRELOAD_PROCESS_H

#include <stdbool.h>
#include <stddef.h>

struct mutator;

/* As much as malloc needs, at its first call, which may come from the loader. */
void heap_start(void);
/* The rest, before the first thread and at the latest as a constructor. */
void process_start(void);
bool process_has_started(void);

/* As it was at the start: a server may write over its arguments. */
extern char program_name[];

/* False in a child of vfork() or clone(), which no handler has told us of. */
bool is_own_process(void);

/* ---- threads.c ---- */

void threads_start(void);
void watch_for_thread_end(struct mutator *self);
/* Whether any are left, but for ours. */
bool program_has_threads(void);
void threads_after_fork(void);
/* Zeroes the stack just below the caller, where pointers that are left would hide leaks. */
void wipe_stack(size_t size);
#define WIPED_AT_START (6 << 10) /* a thread has at least 16 KiB */
/* A detached thread, with the program's signals blocked. */
bool start_own_thread(void *(*start)(void *));

#endif
