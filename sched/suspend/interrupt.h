/* Sending a thread a stop signal, and telling whether it ignores that. This knows nothing of
 * goroutines, so preload/ stops plain threads with it too. Nothing here changes errno. */
#ifndef POL_SCHED_SUSPEND_INTERRUPT_H
#define POL_SCHED_SUSPEND_INTERRUPT_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Sends the signal with `mark` as its value. If it has to go without, `*unmarked` is set first.
 * False if the system refuses every way to send it, or there is no such thread. */
bool pol__interrupt(pid_t thread, int number, void *mark, _Atomic bool *unmarked);

/* All-zero at first, but for `next_look`. */
struct cpu_samples {
    int64_t next_look; /* on the real clock */
    int64_t cpu_at_first_look;
    bool has_looked;
};

/* Called over and over while the thread has not stopped: tells one that sleeps or computes through
 * its signal from one that only lacks a CPU. */
bool pol__ignores_interrupt(pid_t thread, clockid_t cpu_clock, struct cpu_samples *samples,
                            int64_t patience);

#endif
