/* Producers and consumers that work on each item, in four shapes. The items are 1 to `items`. */
#include "common/work.h"
#include "polder/workloads.h"

#include <stdatomic.h>

enum {
    STAGES = 4,
    CREW = 8 /* the goroutines on the wide side of a pool, a fan-in or a fan-out */
};

/* A channel that the last of its senders closes. */
struct stream {
    pol_chan *items;
    atomic_int senders;
};

/* One run of a shape. */
struct flow {
    long capacity, items, steps;
    int64_t start;
    pol_chan *sums;
};

static struct flow flow_begin(long capacity, long work_ns, long items)
{
    long steps = steps_for(work_ns);
    return (struct flow){capacity, items, steps, monotonic_ns(), new_channel(CREW)};
}

static long flow_end(const struct flow *flow, int sinks)
{
    uint64_t total = 0;
    for (int i = 0; i < sinks; i++) {
        uint64_t sum;
        must(pol_recv(flow->sums, &sum));
        total += sum;
    }
    return finish_timed(flow->start, total);
}

static struct stream *stream_new(const struct flow *flow, int senders)
{
    struct stream *stream = need(pol_alloc_bytes(need(pol_local()), sizeof *stream));
    stream->items = new_channel((size_t)flow->capacity);
    atomic_init(&stream->senders, senders);
    return stream;
}

static void stream_leave(struct stream *stream)
{
    if (--stream->senders == 0)
        must(pol_close(stream->items));
}

static void source(struct stream *out, long first, long stride, long last, long steps)
{
    pol_chan *items = out->items;
    for (long i = first; i <= last; i += stride) {
        uint64_t item = work((uint64_t)i, steps);
        must(pol_send(items, &item));
    }
    stream_leave(out);
}
POL_ROUTINE(source, struct stream *, long, long, long, long);

static void relay(pol_chan *in, struct stream *out, long steps)
{
    pol_chan *items = out->items;
    uint64_t item;
    while (pol_recv(in, &item) == POL_OK) {
        item = work(item, steps);
        must(pol_send(items, &item));
    }
    stream_leave(out);
}
POL_ROUTINE(relay, pol_chan *, struct stream *, long);

static void sink(pol_chan *in, pol_chan *sums, long steps)
{
    uint64_t item, sum = 0;
    while (pol_recv(in, &item) == POL_OK)
        sum += work(item, steps);
    must(pol_send(sums, &sum));
}
POL_ROUTINE(sink, pol_chan *, pol_chan *, long);

static long pipeline(struct flow flow)
{
    struct stream *stream = stream_new(&flow, 1);
    must(POL_GO(source, stream, 1, 1, flow.items, flow.steps));
    for (int stage = 2; stage < STAGES; stage++) {
        struct stream *next = stream_new(&flow, 1);
        must(POL_GO(relay, stream->items, next, flow.steps));
        stream = next;
    }
    must(POL_GO(sink, stream->items, flow.sums, flow.steps));
    return flow_end(&flow, 1);
}

static long pool(struct flow flow)
{
    struct stream *jobs = stream_new(&flow, 1), *results = stream_new(&flow, CREW);
    must(POL_GO(source, jobs, 1, 1, flow.items, 0));
    for (int i = 0; i < CREW; i++)
        must(POL_GO(relay, jobs->items, results, flow.steps));
    must(POL_GO(sink, results->items, flow.sums, 0));
    return flow_end(&flow, 1);
}

static long fan_in(struct flow flow)
{
    struct stream *stream = stream_new(&flow, CREW);
    for (long first = 1; first <= CREW; first++)
        must(POL_GO(source, stream, first, CREW, flow.items, flow.steps));
    must(POL_GO(sink, stream->items, flow.sums, 0));
    return flow_end(&flow, 1);
}

static long fan_out(struct flow flow)
{
    struct stream *stream = stream_new(&flow, 1);
    must(POL_GO(source, stream, 1, 1, flow.items, 0));
    for (int i = 0; i < CREW; i++)
        must(POL_GO(sink, stream->items, flow.sums, flow.steps));
    return flow_end(&flow, CREW);
}

static struct flow requested_flow(long items)
{
    return flow_begin(request.parameters[0], request.parameters[1], items);
}

long run_grid_pipeline(long items)
{
    return pipeline(requested_flow(items));
}

long run_grid_pool(long items)
{
    return pool(requested_flow(items));
}

long run_grid_fan_in(long items)
{
    return fan_in(requested_flow(items));
}

long run_grid_fan_out(long items)
{
    return fan_out(requested_flow(items));
}

long run_stages(long items)
{
    return pipeline(flow_begin(0, 2000, items));
}

long run_pool(long jobs)
{
    return pool(flow_begin(64, 300, jobs));
}
