/* Jobs through polder-nats. It is a program of its own, since that library is optional. */
#include "common/jobs.h"
#include "polder/workloads.h"

#include <polder/nats.h>

static void publish(const pol_nats_options *options, long count)
{
    pol_nats_queue *queue;
    must(pol_nats_publish(&queue, need(pol_local()), options, POL_FOREVER));
    int64_t began = monotonic_ns();
    for (struct job job = {0}; job.number < count; job.number++)
        must(pol_nats_send(queue, &job, sizeof job, POL_FOREVER));
    must(pol_nats_flush(queue, POL_FOREVER));
    report_rate("published_per_second", count, began);
    must(pol_nats_close(queue));
}

static long consume(const pol_nats_options *options, long count)
{
    pol_nats_queue *queue;
    long sum = 0;
    int64_t began = monotonic_ns();
    must(pol_nats_consume(&queue, need(pol_local()), options, POL_FOREVER));
    for (long i = 0; i < count; i++) {
        pol_nats_message *message;
        must(pol_recv(queue->chan, &message));
        sum += ((const struct job *)message->data)->number;
        must(pol_nats_ack(message));
        pol_region_release(pol_region_of(message));
    }
    must(pol_nats_close(queue));
    report_rate("consumed_per_second", count, began);
    return sum;
}

static long run_jobs(long count)
{
    pol_nats_options options = {
        .url = broker_url(), .queue = JOB_QUEUE, .capacity = JOBS_PER_REQUEST};
    publish(&options, count);
    return consume(&options, count);
}

static void first_goroutine(void *unused)
{
    (void)unused;
    run_request();
}

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {{"jobs", run_jobs}, {NULL, NULL}};
    parse_request(argc, argv, workloads);
    must(pol_run(&(pol_config){.workers = request.workers}, first_goroutine, NULL));
    return 0;
}
