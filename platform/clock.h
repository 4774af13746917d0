/* The real monotonic clock. Deadlines of goroutines use pol_now(), which a seeded run replaces. */
#ifndef POL_PLATFORM_CLOCK_H
#define POL_PLATFORM_CLOCK_H

#include "platform/compiler.h"

#include <stdint.h>
#include <time.h>

#define NS_PER_SECOND INT64_C(1000000000)

static inline int64_t clock_read(clockid_t clock)
{
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return now.tv_sec * NS_PER_SECOND + now.tv_nsec;
}

static inline int64_t real_now(void)
{
    return clock_read(CLOCK_MONOTONIC);
}

/* Returns the time. */
static inline int64_t spin_until(int64_t deadline)
{
    int64_t now;
    while ((now = real_now()) < deadline)
        cpu_relax();
    return now;
}

static inline struct timespec to_timespec(int64_t ns)
{
    return (struct timespec){.tv_sec = ns / NS_PER_SECOND, .tv_nsec = ns % NS_PER_SECOND};
}

/* `time` plus `delay`, where a negative delay is none and an overflow is never. */
static inline int64_t time_after(int64_t time, int64_t delay)
{
    if (delay <= 0)
        return time;
    return delay < INT64_MAX - time ? time + delay : INT64_MAX;
}

#endif
