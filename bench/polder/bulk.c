/* Calls that handle many items at once: batches on a channel, and a parallel loop. */
#include "common/work.h"
#include "polder/workloads.h"

#include <stdatomic.h>

enum {
    BATCH = 64,
    QUEUE_CAPACITY = 1024,
    INDEX_WORK_NS = 100,
    LOOP_LENGTH = 10000
};

static void send_singly(pol_chan *out, long count)
{
    for (long i = 0; i < count; i++)
        must(pol_send(out, &i));
}
POL_ROUTINE(send_singly, pol_chan *, long);

long run_batches_single(long count)
{
    pol_chan *queue = new_channel(QUEUE_CAPACITY);
    must(POL_GO(send_singly, queue, count));
    return sum_of_next(queue, count);
}

static void send_in_batches(pol_chan *out, long count)
{
    long batch[BATCH];
    for (long next = 0; next < count;) {
        size_t length = 0;
        while (length < BATCH && next < count)
            batch[length++] = next++;
        if (pol_send_many(out, batch, length, POL_FOREVER) != (ssize_t)length)
            fail("a batch was cut short");
    }
    must(pol_close(out));
}
POL_ROUTINE(send_in_batches, pol_chan *, long);

long run_batches(long count)
{
    pol_chan *queue = new_channel(QUEUE_CAPACITY);
    must(POL_GO(send_in_batches, queue, count));
    long batch[BATCH], sum = 0;
    for (ssize_t length; (length = pol_recv_many(queue, batch, BATCH, POL_FOREVER)) > 0;) {
        for (ssize_t i = 0; i < length; i++)
            sum += batch[i];
    }
    return sum;
}

struct loop {
    long steps;
    uint64_t first;
    _Atomic uint64_t sum;
};

static void work_on_range(void *argument, size_t begin, size_t end)
{
    struct loop *loop = argument;
    uint64_t sum = 0, first = loop->first;
    long steps = loop->steps;
    for (size_t i = begin; i < end; i++)
        sum += work(first + i, steps);
    loop->sum += sum;
}

/* Loops of a millisecond each, so that starting and joining them counts. */
long run_parallel_for(long loops)
{
    struct loop loop = {.steps = steps_for(INDEX_WORK_NS)};
    int64_t start = monotonic_ns();
    for (long i = 0; i < loops; i++) {
        must(pol_parallel_for(LOOP_LENGTH, work_on_range, &loop));
        loop.first += LOOP_LENGTH;
    }
    return finish_timed(start, loop.sum);
}
