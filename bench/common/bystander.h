/* A bystander serves one small request every tick. Ticks are due on a fixed schedule, so a stall
 * counts against every request that it delays, not only against the first. */
#ifndef BENCH_BYSTANDER_H
#define BENCH_BYSTANDER_H

#include "common/workload.h"

#include <stdatomic.h>

enum {
    BYSTANDER_COLLECTIONS = 5,
    BYSTANDER_MAX_TICKS = 100000
};

struct bystander {
    _Atomic int64_t stop; /* the time of the last tick; 0 until that is known */
    size_t ticks;
    int64_t delays[BYSTANDER_MAX_TICKS];
};

/* `serve_at` sleeps until the time that it is given, then builds and drops a small tree. */
static inline void bystander_watch(struct bystander *bystander, int64_t start,
                                   void (*serve_at)(int64_t))
{
    for (int64_t due = start + TICK_NS; bystander->ticks < BYSTANDER_MAX_TICKS; due += TICK_NS) {
        serve_at(due);
        bystander->delays[bystander->ticks++] = monotonic_ns() - due;
        int64_t stop = bystander->stop;
        if (stop && due >= stop)
            return;
    }
}

/* Runs the collections, then stops the bystander. A rest after each lets a bystander that was
 * stalled catch up, so that the delays of one collection are not charged to the next. */
static inline void bystander_disturb(struct bystander *bystander, void (*collect)(void *),
                                     void *heap, void (*sleep_until)(int64_t))
{
    int64_t collecting = 0;
    for (int i = 0; i < BYSTANDER_COLLECTIONS; i++) {
        int64_t start = monotonic_ns();
        collect(heap);
        collecting += monotonic_ns() - start;
        sleep_until(monotonic_ns() + 5 * TICK_NS);
    }
    bystander->stop = monotonic_ns();
    report("collection_ms", (double)collecting / BYSTANDER_COLLECTIONS / 1e6);
}

#endif
