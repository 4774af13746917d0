/* Jobs through libnats's own JetStream calls, in a queue like the one that polder-nats makes. */
#include "common/jobs.h"

#include <nats/nats.h>
#include <string.h>

#define PATIENCE_MS 30000

static void must(natsStatus status)
{
    if (status != NATS_OK)
        fail(natsStatus_GetText(status));
}

static void on_refusal(jsCtx *jetstream, jsPubAckErr *error, void *unused)
{
    (void)jetstream, (void)unused;
    fail(error->ErrText);
}

static jsCtx *open_jetstream(natsConnection **connection)
{
    jsCtx *jetstream;
    jsOptions options;
    jsOptions_Init(&options);
    options.PublishAsync.MaxPending = JOBS_UNCONFIRMED;
    options.PublishAsync.StallWait = PATIENCE_MS;
    options.PublishAsync.ErrHandler = on_refusal;
    must(natsConnection_ConnectTo(connection, broker_url()));
    must(natsConnection_JetStream(&jetstream, *connection, &options));
    return jetstream;
}

static void publish(long count)
{
    natsConnection *connection;
    jsCtx *jetstream = open_jetstream(&connection);
    jsStreamConfig config;
    jsStreamConfig_Init(&config);
    config.Name = JOB_QUEUE;
    config.Retention = js_WorkQueuePolicy;
    config.Storage = js_FileStorage;
    config.Discard = js_DiscardNew;
    must(js_AddStream(NULL, jetstream, &config, NULL, NULL));

    int64_t began = monotonic_ns();
    for (struct job job = {0}; job.number < count; job.number++)
        must(js_PublishAsync(jetstream, JOB_QUEUE, &job, sizeof job, NULL));
    must(js_PublishAsyncComplete(jetstream, NULL));
    report_rate("published_per_second", count, began);
    jsCtx_Destroy(jetstream);
    natsConnection_Destroy(connection);
}

static long consume(long count)
{
    int64_t began = monotonic_ns();
    natsConnection *connection;
    jsCtx *jetstream = open_jetstream(&connection);
    natsSubscription *jobs;
    jsSubOptions options;
    jsSubOptions_Init(&options);
    options.Config.MaxAckPending = INT32_MAX;
    must(js_PullSubscribe(&jobs, jetstream, JOB_QUEUE, "workers", NULL, &options, NULL));

    long sum = 0;
    for (long left = count; left > 0;) {
        natsMsgList batch;
        int wanted = left < JOBS_PER_REQUEST ? (int)left : JOBS_PER_REQUEST;
        must(natsSubscription_Fetch(&batch, jobs, wanted, PATIENCE_MS, NULL));
        for (int i = 0; i < batch.Count; i++, left--) {
            long number;
            memcpy(&number, natsMsg_GetData(batch.Msgs[i]), sizeof number);
            sum += number;
            must(natsMsg_Ack(batch.Msgs[i], NULL));
        }
        natsMsgList_Destroy(&batch);
    }
    must(natsConnection_Flush(connection));
    report_rate("consumed_per_second", count, began);
    natsSubscription_Destroy(jobs);
    jsCtx_Destroy(jetstream);
    natsConnection_Destroy(connection);
    return sum;
}

static long run_jobs(long count)
{
    publish(count);
    return consume(count);
}

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {{"jobs", run_jobs}, {NULL, NULL}};
    parse_request(argc, argv, workloads);
    run_request();
    return 0;
}
