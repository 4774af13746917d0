/* Faults that a seed injects. A schedule lists those that a run had, so each can be replayed, or
 * left out to see whether the failure needs it. sched/seeded/ supplies this. */
#ifndef POL_SCHED_INJECTION_H
#define POL_SCHED_INJECTION_H

#include "platform/compiler.h"

#include <stdint.h>

/* sched/seeded/injection.c has a row for each. */
enum injection {
    INJECT_NO_MEMORY,
    INJECT_NO_START,
    INJECT_DELAY,
    INJECT_LONG_DELAY,
    INJECT_SHORT_READ,
    INJECT_SHORT_WRITE,
    INJECT_SMALL_BUFFER,
    INJECT_FULL_BUFFER,
    INJECT_REFUSAL,
    INJECT_RESET,
    INJECT_LOST_DATAGRAM,
    INJECT_DOUBLED_DATAGRAM,
    INJECT_LATE_DATAGRAM,
    INJECTIONS
};

/* In a seeded run, on the thread with the worker. Returns 0 for no fault, or else its size, from 1
 * to `most`. All-zero answers must give a run in which nothing goes wrong. */
uint64_t pol__inject(enum injection kind, uint64_t most);

#endif
