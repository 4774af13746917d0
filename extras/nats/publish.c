/* A publisher's channel, and waiting until what went into it is stored. */
#include "outbox.h"
#include "queue.h"

#include <string.h>

#define BATCH 64

/* Asks how many messages the channel has ever taken. Only the pump can count them, since anybody
 * else would miss those that it has just received. */
struct count_request {
    uint64_t count;
    pol_waitgroup answered;
};

static void post_batch(struct queue *queue, pol_nats_message **batch)
{
    ssize_t more = pol_recv_many(queue->public.chan, batch + 1, BATCH - 1, POL_NOWAIT);
    size_t count = 1 + (more > 0 ? (size_t)more : 0);
    pol__nats_post(queue->session, batch, count);
    for (size_t i = 0; i < count; i++) {
        pol_region_release(pol_region_of(batch[i]));
        batch[i] = NULL;
    }
}

static void pump(struct queue *queue)
{
    pol_nats_message *batch[BATCH] = {0};
    struct count_request *request;
    pol_case cases[] = {POL_RECV(queue->public.chan, &batch[0]),
                        POL_RECV(queue->count_requests, &request)};
    for (;;) {
        int fired = pol_select(cases, 2, POL_FOREVER);
        if (fired == 1) {
            request->count = pol__nats_posted(queue->session) + pol_chan_len(queue->public.chan);
            pol_waitgroup_done(&request->answered);
        } else if (fired == 0 && cases[0].status == POL_OK) {
            post_batch(queue, batch);
        } else {
            break;
        }
    }
    pol_close(queue->count_requests);
}

static bool prepare(struct queue *queue, pol_region *region)
{
    queue->count_requests = pol_chan_new(region, sizeof(struct count_request *), 0);
    queue->flush_turn = pol_chan_new(region, 0, 1);
    return queue->count_requests && queue->flush_turn;
}

static const struct end publisher = {
    .role = &pol__nats_publisher, .prepare = prepare, .pump = pump};

int pol_nats_publish(pol_nats_queue **queue, pol_region *region, const pol_nats_options *options,
                     int64_t deadline)
{
    return pol__nats_open(queue, region, options, deadline, &publisher);
}

static bool is_publisher(pol_nats_queue *queue)
{
    return queue && queue_of(queue)->end == &publisher;
}

int pol_nats_send(pol_nats_queue *queue, const void *data, size_t size, int64_t deadline)
{
    if (!is_publisher(queue) || (!data && size))
        return POL_EINVAL;
    if (size > queue_of(queue)->session->max_message_size)
        return -EMSGSIZE;
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "nats message"});
    pol_nats_message *message = region ? pol_alloc(region, sizeof *message + size) : NULL;
    if (!message)
        return POL_ENOMEM;
    *message = (pol_nats_message){.data = message + 1, .size = size};
    if (size)
        memcpy(message + 1, data, size);
    int result = pol_give_until(queue->chan, &message, region, deadline);
    if (result == POL_OK)
        region = NULL;
    return result;
}

static int count_messages(struct queue *queue, uint64_t *count, int64_t deadline)
{
    struct count_request request = {0}, *sent = &request;
    pol_waitgroup_add(&request.answered, 1);
    int result = pol_send_until(queue->count_requests, &sent, deadline);
    if (result == POL_ECLOSED) {
        *count = pol__nats_posted(queue->session);
        return POL_OK;
    }
    if (result == POL_OK)
        pol_waitgroup_wait(&request.answered);
    *count = request.count;
    return result;
}

/* Those who flush take turns in order of arrival, which is nearly that of their counts. */
int pol_nats_flush(pol_nats_queue *public, int64_t deadline)
{
    if (!is_publisher(public))
        return POL_EINVAL;
    struct queue *queue = queue_of(public);
    uint64_t count;
    int result = count_messages(queue, &count, deadline);
    if (result == POL_OK)
        result = pol_send_until(queue->flush_turn, NULL, deadline);
    if (result != POL_OK)
        return result;
    result = pol__nats_await_stored(queue->session, count, deadline);
    pol_recv(queue->flush_turn, NULL);
    return result;
}
