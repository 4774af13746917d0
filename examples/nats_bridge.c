/* The same consumers in many processes, by way of a NATS queue group:
 *
 *     nats_bridge URL consume       start any number of these; SIGTERM or SIGINT ends one
 *     nats_bridge URL produce N     has the numbers 1 to N squared, and prints the sum
 *
 * The consumers read a channel and know nothing of where it comes from. The bridge fills it from
 * the broker, which hands each job to one process of the group. libnats blocks and has threads of
 * its own; it needs no special care in a goroutine. NATS delivers at most once, so the jobs of a
 * process that is killed are lost, and the producer says so. */
#include <polder.h>

#include <nats/nats.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define SUBJECT "squares"
#define QUEUE_GROUP "squarers"
#define CONSUMERS 4
#define MAX_JOBS 1000000
#define WINDOW 256 // jobs that the producer has under way
#define PATIENCE_MS 10000

typedef struct Job {
    long number;
    const char *reply_to;
} Job;

static natsConnection *broker;
static natsInbox *inbox; // where the producer gets its answers
static long job_count;   // 0: consume
static atomic_long jobs_done;
static atomic_bool failed;

static bool check(bool succeeded, const char *action, const char *reason)
{
    if (!succeeded) {
        fprintf(stderr, "nats_bridge: cannot %s: %s\n", action, reason);
        failed = true;
    }
    return succeeded;
}

static bool nats_ok(natsStatus status, const char *action)
{
    return check(status == NATS_OK, action, natsStatus_GetText(status));
}

static bool polder_ok(int result, const char *action)
{
    return check(result == POL_OK, action, pol_strerror(result));
}

// 0 unless the text is a number from 1 to `most`.
static long parse_number(const char *text, long most)
{
    char *end = NULL;
    long number = text ? strtol(text, &end, 10) : 0;
    return number >= 1 && number <= most && !*end ? number : 0;
}

static void consumer(pol_chan *jobs)
{
    for (Job *job; pol_recv(jobs, &job) == POL_OK;) {
        POL_SCOPED pol_region *region = pol_region_of(job); // it came with the message
        char answer[32];
        snprintf(answer, sizeof answer, "%ld", job->number * job->number);
        if (nats_ok(natsConnection_PublishString(broker, job->reply_to, answer), "answer"))
            jobs_done++;
    }
}
POL_ROUTINE(consumer, pol_chan *);

static void forward(natsMsg *message, pol_chan *jobs)
{
    long number = parse_number(natsMsg_GetData(message), MAX_JOBS);
    if (!number || !natsMsg_GetReply(message)) {
        fprintf(stderr, "nats_bridge: skipped a message that is not a job\n");
        return;
    }
    pol_region *region = pol_region_new(NULL);
    Job *job = region ? pol_alloc(region, sizeof *job) : NULL;
    if (job)
        *job = (Job){number, pol_strdup(region, natsMsg_GetReply(message))};
    if (!polder_ok(job && job->reply_to ? pol_give(jobs, &job, region) : POL_ENOMEM, "forward"))
        pol_region_release(region);
}

// Ends when the subscription has been drained, or the broker is lost for good.
static void bridge(natsSubscription *subscription, pol_chan *jobs, pol_chan *stop)
{
    for (;;) {
        natsMsg *message;
        natsStatus status = natsSubscription_NextMsg(&message, subscription, PATIENCE_MS);
        if (status == NATS_OK) {
            forward(message, jobs);
            natsMsg_Destroy(message);
        } else if (status == NATS_INVALID_SUBSCRIPTION) {
            break;
        } else if (status != NATS_TIMEOUT) {
            nats_ok(status, "receive");
            if (status != NATS_SLOW_CONSUMER) // jobs were lost, but more will come
                break;
        }
    }
    pol_close(jobs);
    pol_signal_unsubscribe(stop);
}
POL_ROUTINE(bridge, natsSubscription *, pol_chan *, pol_chan *);

static void consume(natsSubscription *subscription)
{
    POL_SCOPED pol_region *region = pol_region_new(NULL);
    pol_chan *jobs = region ? pol_chan_new(region, sizeof(Job *), CONSUMERS) : NULL, *stop = NULL;
    pol_group *group = jobs ? pol_group_new(region) : NULL;
    int result =
        group ? pol_signal_subscribe(&stop, region, (int[]){SIGTERM, SIGINT}, 2) : POL_ENOMEM;
    for (int i = 0; i < CONSUMERS && result == POL_OK; i++)
        result = POL_GO_IN(group, consumer, jobs);
    if (result == POL_OK)
        result = POL_GO_IN(group, bridge, subscription, jobs, stop);
    if (!polder_ok(result, "start"))
        return;
    puts("ready");
    fflush(stdout);

    // The broker sends us no more jobs, and the bridge still forwards those that we have.
    if (pol_recv(stop, NULL) == POL_OK)
        nats_ok(natsSubscription_Drain(subscription), "drain");
    pol_group_wait(group);
    printf("%ld jobs\n", (long)jobs_done);
}

static void produce(natsSubscription *answers)
{
    long sent = 0, sum = 0;
    for (long answered = 0; answered < job_count; answered++) {
        for (; sent < job_count && sent < answered + WINDOW; sent++) {
            char job[32];
            snprintf(job, sizeof job, "%ld", sent + 1);
            if (!nats_ok(natsConnection_PublishRequestString(broker, SUBJECT, inbox, job), "send"))
                return;
        }
        natsMsg *answer;
        if (!nats_ok(natsSubscription_NextMsg(&answer, answers, PATIENCE_MS), "get an answer"))
            return;
        long square = parse_number(natsMsg_GetData(answer), (long)MAX_JOBS * MAX_JOBS);
        natsMsg_Destroy(answer);
        if (!check(square > 0, "get an answer", "it is not a number"))
            return;
        sum += square;
    }
    printf("%ld\n", sum);
}

static void app(void *subscription)
{
    if (job_count)
        produce(subscription);
    else
        consume(subscription);
}

int main(int argc, char **argv)
{
    if (argc == 4 && !strcmp(argv[2], "produce"))
        job_count = parse_number(argv[3], MAX_JOBS);
    if (!job_count && !(argc == 3 && !strcmp(argv[2], "consume"))) {
        fprintf(stderr, "usage: nats_bridge URL consume\n"
                        "       nats_bridge URL produce COUNT    (from 1 to 1000000)\n");
        return 2;
    }
    natsSubscription *subscription = NULL;
    natsStatus status = natsConnection_ConnectTo(&broker, argv[1]);
    if (status == NATS_OK && job_count && (status = natsInbox_Create(&inbox)) == NATS_OK)
        status = natsConnection_SubscribeSync(&subscription, broker, inbox);
    else if (status == NATS_OK)
        status = natsConnection_QueueSubscribeSync(&subscription, broker, SUBJECT, QUEUE_GROUP);
    if (nats_ok(status == NATS_OK ? natsConnection_Flush(broker) : status, "reach the broker"))
        polder_ok(pol_run(NULL, app, subscription), "run");

    natsSubscription_Destroy(subscription);
    natsInbox_Destroy(inbox);
    natsConnection_Destroy(broker); // sends the answers that are still buffered
    nats_CloseAndWait(PATIENCE_MS);
    return failed;
}
