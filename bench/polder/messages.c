/* Workloads that are all scheduling and channels. */
#include "polder/workloads.h"

static void answer(pol_chan *ping, pol_chan *pong)
{
    long ball;
    while (pol_recv(ping, &ball) == POL_OK) {
        ball++;
        must(pol_send(pong, &ball));
    }
}
POL_ROUTINE(answer, pol_chan *, pol_chan *);

long run_pingpong(long round_trips)
{
    pol_chan *ping = new_channel(0), *pong = new_channel(0);
    must(POL_GO(answer, ping, pong));
    long ball = 0;
    for (long i = 0; i < round_trips; i++) {
        must(pol_send(ping, &ball));
        must(pol_recv(pong, &ball));
    }
    must(pol_close(ping));
    return ball;
}

static void ring_member(long number, pol_chan *in, pol_chan *out, pol_chan *last)
{
    long token;
    while (pol_recv(in, &token) == POL_OK && token-- > 0)
        must(pol_send(out, &token));
    must(pol_send(last, &number));
}
POL_ROUTINE(ring_member, long, pol_chan *, pol_chan *, pol_chan *);

long run_ring(long passes)
{
    pol_chan *first = new_channel(0), *last = new_channel(0), *in = first;
    for (long number = 1; number <= RING_MEMBERS; number++) {
        pol_chan *out = number == RING_MEMBERS ? first : new_channel(0);
        must(POL_GO(ring_member, number, in, out, last));
        in = out;
    }
    must(pol_send(first, &passes));
    return sum_of_next(last, 1);
}

static void produce(pol_chan *out, long count)
{
    for (long i = 0; i < count; i++)
        must(pol_send(out, &i));
}
POL_ROUTINE(produce, pol_chan *, long);

static void consume(pol_chan *in, long count, pol_chan *sums)
{
    long sum = sum_of_next(in, count);
    must(pol_send(sums, &sum));
}
POL_ROUTINE(consume, pol_chan *, long, pol_chan *);

static long through_one_queue(size_t capacity, long messages)
{
    pol_chan *queue = new_channel(capacity), *sums = new_channel(PARTIES);
    for (int i = 0; i < PARTIES; i++) {
        must(POL_GO(produce, queue, messages / PARTIES));
        must(POL_GO(consume, queue, messages / PARTIES, sums));
    }
    return sum_of_next(sums, PARTIES);
}

long run_buffered(long messages)
{
    return through_one_queue(CHANNEL_CAPACITY, messages);
}

long run_mpmc(long messages)
{
    return through_one_queue(256, messages);
}

long run_select(long messages)
{
    long value, sum = 0;
    pol_case cases[PARTIES];
    for (int i = 0; i < PARTIES; i++) {
        cases[i] = POL_RECV(new_channel(CHANNEL_CAPACITY), &value);
        must(POL_GO(produce, cases[i].chan, messages / PARTIES));
    }
    for (long left = messages / PARTIES * PARTIES; left > 0; left--) {
        int fired = pol_select(cases, PARTIES, POL_FOREVER);
        must(fired < 0 ? fired : cases[fired].status);
        sum += value * (fired + 1);
    }
    return sum;
}

static void fork_join(pol_chan *parent, long first, long leaves);
POL_ROUTINE(fork_join, pol_chan *, long, long);

static void fork_join(pol_chan *parent, long first, long leaves)
{
    long sum = first;
    if (leaves >= FAN_OUT) {
        pol_chan *children = new_channel(FAN_OUT);
        long share = leaves / FAN_OUT;
        for (long i = 0; i < FAN_OUT; i++)
            must(POL_GO(fork_join, children, first + i * share, share));
        sum = sum_of_next(children, FAN_OUT);
    }
    must(pol_send(parent, &sum));
}

long run_forkjoin(long leaves)
{
    pol_chan *root = new_channel(1);
    must(POL_GO(fork_join, root, 0, leaves));
    return sum_of_next(root, 1);
}
