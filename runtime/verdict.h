/* Failures that the runtime finds in a program: deadlocks, leaks, and goroutines that are stuck
 * while others run. */
#ifndef POL_RUNTIME_VERDICT_H
#define POL_RUNTIME_VERDICT_H

#include "sched/goroutine.h"

enum failure {
    FAILURE_NONE,
    FAILURE_DEADLOCK,    /* nothing can run */
    FAILURE_CYCLE,       /* of locks */
    FAILURE_FIRST_STUCK, /* the first goroutine is */
    FAILURE_STUCK,       /* another is, and leaks are forbidden */
    FAILURE_LEFT_BLOCKED,
    FAILURE_LEFT_GOING
};

void pol__verdict_start(void);

/* In a seeded run: looks for goroutines that are stuck. */
enum failure pol__failure_by_audit(const struct goroutine *first);
/* On the first goroutine, after its function: waits for the others to end. */
enum failure pol__failure_by_leaks(struct goroutine *self);

/* Prints the report, and returns the result of the run. */
int pol__failure_report(struct goroutine *self, enum failure failure);

#endif
