/* Stopping all other threads of the process: see mutator.h. One thread at a time does so. */
#ifndef POL_PRELOAD_STOP_H
#define POL_PRELOAD_STOP_H

#include "runtime/heap/pointer_set.h"

#include <sys/types.h>

enum stop_result {
    STOP_DONE,
    STOP_LATE, /* a thread ignored the signal */
    STOP_NO_PROC,
};

/* All-zero but for `patience` at first. */
struct stop {
    int64_t patience;
    int64_t began;
    /* Threads that libc or the kernel made, which sleep with every signal blocked and have never
     * called malloc. They cannot be stopped, so we check that they did not run. */
    struct pointer_set sleepers;
    int64_t sleepers_cpu;
};

enum stop_result stop_others(struct stop *stop);
/* Whether nobody has run since then. */
bool stop_has_held(const struct stop *stop);
/* Whatever the result was. */
void resume_others(struct stop *stop);

#endif
