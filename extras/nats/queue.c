/* Opening and closing either end of a queue. */
#include "queue.h"

/* A goroutine that the end of the run catches in our code goes on for a while, perhaps after
 * reclaim(). So the pump and the closer have references of their own, which a dropped one keeps. */
static void nats_pump(struct queue *queue)
{
    queue->end->pump(queue);
    pol__nats_session_stop(queue->session);
    pol__nats_session_release(queue->session);
    pol_waitgroup_done(&queue->pump);
}
POL_ROUTINE(nats_pump, struct queue *);

static int conclude(struct queue *queue)
{
    struct session *session = queue->session;
    size_t unread = pol_chan_len(queue->public.chan);
    session_lock(session);
    int result = session->closed ? POL_ECLOSED : session->role->conclude(session, unread);
    session_unlock(session);
    pol__nats_session_close(session);
    return result;
}

static void close_once(void *argument)
{
    struct queue *queue = argument;
    session_retain(queue->session);
    pol_nats_stop(&queue->public);
    pol__nats_session_finish(queue->session);
    pol_waitgroup_wait(&queue->pump);
    queue->close_result = conclude(queue);
    pol__nats_session_release(queue->session);
}

/* The pump has ended, or was dropped with the run. The queue need not have been closed. */
static void reclaim(void *argument)
{
    struct queue *queue = argument;
    pol__nats_session_stop(queue->session);
    pol__nats_session_finish(queue->session);
    conclude(queue);
    pol__nats_session_release(queue->session);
}

static struct queue *new_queue(pol_region *region, struct session *session, const struct end *end)
{
    struct queue *queue = pol_alloc(region, sizeof *queue);
    if (!queue)
        return NULL;
    queue->session = session;
    queue->end = end;
    queue->public.chan = pol_chan_new(region, sizeof(pol_nats_message *), session->capacity);
    if (!queue->public.chan || (end->prepare && !end->prepare(queue, region)) ||
        pol_region_defer(region, reclaim, queue) != POL_OK)
        return NULL;
    session_retain(session);
    pol_chan_set_name(queue->public.chan, session->settings.queue);
    pol_waitgroup_add(&queue->pump, 1);
    session_retain(session);
    if (POL_GO(nats_pump, queue) == POL_OK)
        return queue;
    pol__nats_session_release(session);
    return NULL;
}

/* An opening call. A deferred function ends it, in case its goroutine is dropped with the run. */
struct attempt {
    struct session *session;
    bool succeeded;
};

static void end_attempt(void *argument)
{
    struct attempt *attempt = argument;
    if (!attempt->session)
        return;
    if (!attempt->succeeded)
        pol__nats_session_close(attempt->session);
    pol__nats_session_release(attempt->session);
}

static int refuse(const pol_nats_options *options, int code, const char *reason)
{
    pol__nats_complain(options, reason);
    return code;
}

int pol__nats_open(pol_nats_queue **made, pol_region *region, const pol_nats_options *options,
                   int64_t deadline, const struct end *end)
{
    if (made)
        *made = NULL;
    if (!made || !region || !options)
        return refuse(options, POL_EINVAL, "the result, region and options may not be NULL");
    POL_SCOPED pol_region *scratch = pol_region_new(NULL);
    struct attempt *attempt = scratch ? pol_alloc(scratch, sizeof *attempt) : NULL;
    if (!attempt || pol_region_defer(scratch, end_attempt, attempt) != POL_OK)
        return refuse(options, POL_ENOMEM, "out of memory");

    int result = pol__nats_session_new(&attempt->session, end->role, options);
    if (result == POL_OK)
        result = pol__nats_session_open(attempt->session, deadline);
    if (result != POL_OK)
        return result;
    struct queue *queue = new_queue(region, attempt->session, end);
    if (!queue)
        return refuse(options, POL_ENOMEM, "out of memory");
    attempt->succeeded = true;
    *made = &queue->public;
    return POL_OK;
}

void pol_nats_stop(pol_nats_queue *queue)
{
    if (!queue)
        return;
    pol_close(queue->chan);
    if (queue_of(queue)->end->stop)
        queue_of(queue)->end->stop(queue_of(queue));
}

int pol_nats_close(pol_nats_queue *queue)
{
    if (!queue)
        return POL_OK;
    pol_once_do(&queue_of(queue)->closing, close_once, queue);
    return queue_of(queue)->close_result;
}

pol_nats_info pol_nats_stats(pol_nats_queue *queue)
{
    if (!queue)
        return (pol_nats_info){0};
    struct session *session = queue_of(queue)->session;
    session_lock(session);
    pol_nats_info info = session->info;
    session_unlock(session);
    return info;
}
