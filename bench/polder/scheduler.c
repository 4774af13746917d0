/* How the scheduler copes with goroutines that block, spin, sleep or only wait. */
#include "polder/workloads.h"

#include <stdatomic.h>
#include <time.h>
#include <unistd.h>

static void block_in_libc(pol_chan *done)
{
    long slept = usleep(200000) == 0;
    must(pol_send(done, &slept));
}
POL_ROUTINE(block_in_libc, pol_chan *);

long run_blocked(long goroutines)
{
    pol_chan *done = new_channel((size_t)goroutines);
    for (long i = 0; i < goroutines; i++)
        must(POL_GO(block_in_libc, done));
    return sum_of_next(done, goroutines);
}

static int64_t *new_samples(long count)
{
    return need(pol_alloc_bytes(need(pol_local()), (size_t)count * sizeof(int64_t)));
}

static void spin(atomic_bool *stop, pol_chan *done)
{
    while (!*stop)
        continue;
    must(pol_send(done, &(long){1}));
}
POL_ROUTINE(spin, atomic_bool *, pol_chan *);

long run_spinners(long ticks)
{
    const int spinners = 8;
    static atomic_bool stop;
    int64_t *gaps = new_samples(ticks);
    pol_chan *done = new_channel(spinners);
    pol_chan *ticker = need(pol_ticker_new(pol_local(), TICK_NS));
    int64_t last = monotonic_ns();
    for (int i = 0; i < spinners; i++)
        must(POL_GO(spin, &stop, done));
    for (long i = 0; i < ticks; i++) {
        must(pol_recv(ticker, NULL));
        gaps[i] = monotonic_ns() - last;
        last += gaps[i];
    }
    stop = true;
    report_percentiles("gap", gaps, (size_t)ticks);
    return sum_of_next(done, spinners);
}

static void wait_at_gate(pol_chan *gate, pol_waitgroup *arrived, atomic_long *passed)
{
    pol_waitgroup_done(arrived);
    *passed += pol_recv(gate, NULL) == POL_ECLOSED;
}
POL_ROUTINE(wait_at_gate, pol_chan *, pol_waitgroup *, atomic_long *);

/* Goroutines parked on one channel. */
struct crowd {
    pol_chan *gate;
    pol_group *group;
    pol_waitgroup arrived;
    atomic_long passed;
};

static void crowd_park(struct crowd *crowd, long goroutines)
{
    crowd->gate = new_channel(0);
    crowd->group = need(pol_group_new(pol_local()));
    pol_waitgroup_add(&crowd->arrived, goroutines);
    for (long i = 0; i < goroutines; i++)
        must(POL_GO_IN(crowd->group, wait_at_gate, crowd->gate, &crowd->arrived, &crowd->passed));
    must(pol_waitgroup_wait(&crowd->arrived));
}

static long crowd_dismiss(struct crowd *crowd)
{
    must(pol_close(crowd->gate));
    must(pol_group_wait(crowd->group));
    return crowd->passed;
}

long run_gate(long goroutines)
{
    const int rounds = 5;
    long passed = 0;
    for (int round = 0; round < rounds; round++) {
        struct crowd crowd = {0};
        crowd_park(&crowd, goroutines);
        passed += crowd_dismiss(&crowd);
    }
    return passed;
}

static double cpu_seconds(void)
{
    return (double)clock() / CLOCKS_PER_SEC;
}

long run_idle(long milliseconds)
{
    struct crowd crowd = {0};
    crowd_park(&crowd, 100);
    double before = cpu_seconds();
    must(pol_sleep(milliseconds * POL_MSEC));
    report("cpu_percent", (cpu_seconds() - before) * 1e5 / (double)milliseconds);
    return crowd_dismiss(&crowd);
}

/* Page tables count: sparse stacks need far more of them than a dense heap does. */
static double footprint_kib(void)
{
    return (double)(process_status("VmRSS") + process_status("VmPTE"));
}

long run_parked(long goroutines)
{
    struct crowd crowd = {0};
    double before = footprint_kib();
    int64_t start = monotonic_ns();
    crowd_park(&crowd, goroutines);
    report("start_us", (double)(monotonic_ns() - start) / 1e3 / (double)goroutines);
    report("each_kib", (footprint_kib() - before) / (double)goroutines);
    long passed = crowd_dismiss(&crowd);
    /* Three seconds after a million. */
    must(pol_sleep(goroutines * 3 * POL_USEC));
    report("after_mib", footprint_kib() / 1024);
    return passed;
}

long run_sleep(long sleeps)
{
    int64_t *lengths = new_samples(sleeps);
    long long_enough = 0;
    for (long i = 0; i < sleeps; i++) {
        int64_t start = monotonic_ns();
        must(pol_sleep(50 * POL_USEC));
        lengths[i] = monotonic_ns() - start;
        long_enough += lengths[i] >= 50 * POL_USEC;
    }
    report_percentiles("sleep", lengths, (size_t)sleeps);
    return long_enough;
}
