/* A consumer's channel: each job gets a region, whose end answers for the job if nobody else has.
 */
#include "leases.h"
#include "queue.h"

#include <stdalign.h>
#include <string.h>

/* So that a job which always fails does not keep a core busy. */
#define ABANDONED_JOB_DELAY POL_SEC
/* The broker adds a delay to the time of day, in 64 bits. */
#define LONGEST_DELAY (POL_SEC * 3600 * 24 * 365 * 100)

struct job {
    pol_nats_message message;
    _Atomic(struct lease *) lease; /* NULL once it is answered */
    alignas(max_align_t) char data[];
};

/* A copy of the message answers for the same job. */
static int answer(pol_nats_message *message, int64_t delay)
{
    struct job *job = message ? message->pol_impl_lease : NULL;
    struct lease *lease = job ? atomic_exchange(&job->lease, NULL) : NULL;
    return lease ? pol__nats_answer(lease, delay) : POL_EINVAL;
}

int pol_nats_ack(pol_nats_message *job)
{
    return answer(job, JOB_DONE);
}

int pol_nats_retry(pol_nats_message *job, int64_t delay)
{
    return delay < 0 ? POL_EINVAL : answer(job, delay < LONGEST_DELAY ? delay : LONGEST_DELAY);
}

static void abandon(void *message)
{
    answer(message, ABANDONED_JOB_DELAY);
}

static pol_nats_message *new_job(pol_region *region, struct lease *lease)
{
    /* With room to align it, which pol_alloc_bytes does not promise. */
    size_t slack = alignof(struct job) - 1;
    char *bytes = pol_alloc_bytes(region, slack + sizeof(struct job) + lease->size + 1);
    if (!bytes)
        return NULL;
    struct job *job = (struct job *)(bytes + (-(uintptr_t)bytes & slack));
    job->message =
        (pol_nats_message){job->data, lease->size, lease->sequence, lease->deliveries, job};
    memcpy(job->data, lease->data, lease->size);
    job->data[lease->size] = '\0';
    free(lease->data);
    lease->data = NULL;
    atomic_init(&job->lease, lease);
    return pol_region_defer(region, abandon, job) == POL_OK ? &job->message : NULL;
}

static int deliver(struct queue *queue, struct lease *lease)
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "nats job"});
    pol_nats_message *job = region ? new_job(region, lease) : NULL;
    if (!job) {
        pol__nats_answer(lease, ABANDONED_JOB_DELAY);
        return POL_ENOMEM;
    }
    int result = pol_give(queue->public.chan, &job, region);
    if (result == POL_OK) {
        region = NULL;
    } else if (result == POL_ECLOSED) {
        pol__nats_session_stop(queue->session);
        answer(job, 0);
    }
    return result;
}

static void pump(struct queue *queue)
{
    struct session *session = queue->session;
    for (struct lease *lease; (lease = pol__nats_take_lease(session));) {
        if (deliver(queue, lease) == POL_ENOMEM) {
            session_lock(session);
            pol__nats_log(session, "out of memory; a job goes back to the broker");
            session_unlock(session);
            pol_sleep(100 * POL_MSEC);
        }
    }
}

static void stop(struct queue *queue)
{
    pol__nats_session_stop(queue->session);
    for (pol_nats_message *job; pol_recv(queue->public.chan, &job) == POL_OK;) {
        answer(job, 0);
        pol_region_release(pol_region_of(job));
    }
}

int pol_nats_consume(pol_nats_queue **queue, pol_region *region, const pol_nats_options *options,
                     int64_t deadline)
{
    static const struct end consumer = {.role = &pol__nats_consumer, .pump = pump, .stop = stop};
    return pol__nats_open(queue, region, options, deadline, &consumer);
}
