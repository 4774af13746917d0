/* The life of a thread. Each runs a loop on its own stack that gets a worker, finds a goroutine and
 * switches to it. Goroutines then switch to each other directly for as long as that is simple. An
 * attached thread has no loop: its goroutine runs on the thread's stack. */
#ifndef POL_SCHED_THREADS_LOOP_H
#define POL_SCHED_THREADS_LOOP_H

#include "sched/thread.h"

/* Around a run. */
void pol__threads_start(void);
void pol__threads_stop(void);

/* On the monitor's thread, with no lock held. `bound` is NULL, or a fresh goroutine that the thread
 * is for: then it runs on that one's stack, and waits to be handed a worker. */
bool pol__thread_create(struct goroutine *bound);
/* Joins and frees a thread that has left the pool. False if it has not ended and `wait` is false.
 */
bool pol__thread_reap(struct thread *thread, bool wait);

/* Makes the caller a thread that can run a goroutine; NULL if out of memory. */
struct thread *pol__thread_adopt(void);
/* Undoes that, once it has left the pool. */
void pol__thread_disown(struct thread *thread);

/* Between these, no thread of an earlier run frees anything. */
void pol__stragglers_hold(void);
void pol__stragglers_release(void);

/* Ends a dropped goroutine together with its thread. */
_Noreturn void pol__thread_drop(struct goroutine *self);

/* At least the size of the thread-local storage of the modules that were there at the first run. */
size_t pol__thread_storage_size(void);

#endif
