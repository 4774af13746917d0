/* One request for jobs is under way at a time, because a job does not say which request it answers.
 * The request ends when all its jobs have come, or with a status message.
 *
 * While the session's thread lives, only it frees leases. So it can chain some under the lock, and
 * send for them without it. */
#include "leases.h"

#include <string.h>

#define REQUEST_LIFE (5 * POL_SEC)
#define PAUSE_AFTER_REFUSAL (250 * POL_MSEC)
#define LAST_CALL (20 * POL_MSEC)
/* So that a late renewal, or a lost one, costs no lease. */
#define RENEWALS_PER_LEASE 4

struct consumer {
    struct session session;
    struct lease *oldest, *newest; /* the open leases */
    struct lease *untaken;         /* it and the newer ones have not been to the pump */
    struct lease *answered;
    size_t waiting;   /* jobs that have come, but are not yet in the channel */
    size_t requested; /* jobs that the present request may still bring */
    uint64_t request_number;
    int64_t heard_at, request_at, renew_at, withdraw_at;
    bool pump_has_job;
    bool queue_is_gone;
    bool refusal_logged;
    bool sealed; /* every open lease has been handed back */
};

static struct consumer *consumer_of(struct session *session)
{
    return (struct consumer *)session;
}

static size_t window(const struct consumer *consumer)
{
    return consumer->session.capacity ? consumer->session.capacity : 1;
}

static bool has_room(const struct consumer *consumer)
{
    return consumer->requested == 0 && consumer->waiting <= window(consumer) / 2;
}

static void free_leases(struct lease *lease)
{
    for (struct lease *next; lease; lease = next) {
        next = lease->next;
        free(lease->data);
        free(lease);
    }
}

static struct lease *new_lease(struct session *session, natsMsg *message)
{
    const char *reply_to = natsMsg_GetReply(message);
    size_t size = (size_t)natsMsg_GetDataLength(message), reply_size = strlen(reply_to) + 1;
    struct lease *lease = malloc(sizeof *lease + reply_size);
    void *data = malloc(size + 1);
    jsMsgMetaData *about;
    if (!lease || !data || natsMsg_GetMetaData(&about, message) != NATS_OK) {
        free(lease);
        free(data);
        return NULL;
    }
    *lease = (struct lease){.session = session,
                            .data = data,
                            .size = size,
                            .sequence = about->Sequence.Stream,
                            .deliveries = about->NumDelivered};
    jsMsgMetaData_Destroy(about);
    memcpy(lease->reply_to, reply_to, reply_size);
    if (size)
        memcpy(data, natsMsg_GetData(message), size);
    return lease;
}

static void open_lease(struct consumer *consumer, struct lease *lease)
{
    lease->queue_created = consumer->session.facts.created;
    lease->previous = consumer->newest;
    *(consumer->newest ? &consumer->newest->next : &consumer->oldest) = lease;
    consumer->newest = lease;
    if (!consumer->untaken)
        consumer->untaken = lease;
    consumer->waiting++;
    consumer->session.info.received++;
    pol__nats_wake(&consumer->session.pump);
}

static void close_lease(struct consumer *consumer, struct lease *lease, int64_t delay)
{
    *(lease->previous ? &lease->previous->next : &consumer->oldest) = lease->next;
    *(lease->next ? &lease->next->previous : &consumer->newest) = lease->previous;
    lease->delay = delay;
    lease->next = consumer->answered;
    consumer->answered = lease;
}

static void receive_job(struct consumer *consumer, natsMsg *message)
{
    struct session *session = &consumer->session;
    struct lease *lease = new_lease(session, message);
    session_lock(session);
    if (lease)
        open_lease(consumer, lease);
    else
        pol__nats_log(session, "cannot take in a job; the broker will deliver it again");
    consumer->refusal_logged = false;
    consumer->heard_at = pol__nats_now();
    if (consumer->requested > 0 && --consumer->requested == 0)
        session_wake_thread(session);
    session_unlock(session);
}

static const char *header(natsMsg *message, const char *name)
{
    const char *value;
    return natsMsgHeader_Get(message, name, &value) == NATS_OK ? value : "";
}

static void receive_status(struct consumer *consumer, natsMsg *message)
{
    struct session *session = &consumer->session;
    const char *status = header(message, "Status"), *text = header(message, "Description");
    session_lock(session);
    if (pol__nats_reply_number(message) == consumer->request_number) {
        consumer->requested = 0;
        if (strcmp(status, "503") == 0 || strcmp(text, "Consumer Deleted") == 0) {
            consumer->queue_is_gone = true;
        } else if (strcmp(status, "408") != 0) { /* which only says that the request expired */
            if (!consumer->refusal_logged)
                pol__nats_log(session, "the broker hands out no jobs: %s %s", status, text);
            consumer->refusal_logged = true;
            consumer->request_at = pol__nats_now() + PAUSE_AFTER_REFUSAL;
        }
        session_wake_thread(session);
    }
    session_unlock(session);
}

static void receive(struct session *session, natsMsg *message)
{
    const char *reply_to = natsMsg_GetReply(message);
    if (reply_to && *reply_to)
        receive_job(consumer_of(session), message);
    else
        receive_status(consumer_of(session), message);
}

struct lease *pol__nats_take_lease(struct session *session)
{
    struct consumer *consumer = consumer_of(session);
    session_lock(session);
    consumer->waiting -= consumer->pump_has_job;
    if (has_room(consumer))
        session_wake_thread(session);
    while (!consumer->untaken && !session->stopped && !session->over)
        pol__nats_await(session, &session->pump, POL_FOREVER);
    struct lease *lease = session->stopped || session->over ? NULL : consumer->untaken;
    consumer->pump_has_job = lease != NULL;
    if (lease) {
        consumer->untaken = lease->next;
        session_retain(session);
    }
    session_unlock(session);
    return lease;
}

int pol__nats_answer(struct lease *lease, int64_t delay)
{
    struct session *session = lease->session;
    struct consumer *consumer = consumer_of(session);
    session_lock(session);
    bool too_late = consumer->sealed || session->over;
    if (!consumer->answered)
        session_wake_thread(session);
    close_lease(consumer, lease, delay);
    session_unlock(session);
    pol__nats_session_release(session);
    return too_late ? POL_ECLOSED : POL_OK;
}

/* In a queue that was created anew, an old lease's number is that of some other job. */
static bool tell(struct session *session, const struct lease *lease, const char *word)
{
    return lease->queue_created != session->facts.created ||
           natsConnection_PublishString(session->connection, lease->reply_to, word) == NATS_OK;
}

static bool send_answer(struct session *session, const struct lease *lease)
{
    if (lease->delay <= 0)
        return tell(session, lease, lease->delay == JOB_DONE ? "+ACK" : "-NAK");
    char word[48];
    snprintf(word, sizeof word, "-NAK {\"delay\":%" PRId64 "}", lease->delay);
    return tell(session, lease, word);
}

static enum step step_after(struct session *session, bool sent)
{
    return sent ? STEP_AGAIN : pol__nats_broken(session, "lost the broker");
}

/* Returns `list` in reverse, followed by `rest`. */
static struct lease *reverse_onto(struct lease *list, struct lease *rest)
{
    for (struct lease *next; list; list = next) {
        next = list->next;
        list->next = rest;
        rest = list;
    }
    return rest;
}

static enum step send_answers(struct consumer *consumer)
{
    struct session *session = &consumer->session;
    struct lease *lease = consumer->answered;
    consumer->answered = NULL;
    session_unlock(session);
    lease = reverse_onto(lease, NULL);
    while (lease && send_answer(session, lease)) {
        struct lease *sent = lease;
        lease = lease->next;
        free(sent->data);
        free(sent);
    }
    session_lock(session);
    consumer->answered = reverse_onto(lease, consumer->answered);
    return step_after(session, !lease);
}

static bool tell_open_leases(struct consumer *consumer, const char *word)
{
    struct lease *lease = consumer->oldest;
    for (struct lease *each = lease; each; each = each->next)
        each->next_to_send = each->next;
    session_unlock(&consumer->session);
    while (lease && tell(&consumer->session, lease, word))
        lease = lease->next_to_send;
    session_lock(&consumer->session);
    return !lease;
}

static enum step request_jobs(struct consumer *consumer, int64_t now)
{
    struct session *session = &consumer->session;
    size_t room = window(consumer) - consumer->waiting;
    consumer->requested = room < session->facts.max_batch ? room : session->facts.max_batch;
    consumer->heard_at = now;
    char subject[128], reply_to[96], request[96];
    snprintf(subject, sizeof subject, "$JS.API.CONSUMER.MSG.NEXT.%s." CONSUMER_NAME,
             session->settings.queue);
    snprintf(reply_to, sizeof reply_to, "%s.%" PRIu64, session->reply_prefix,
             ++consumer->request_number);
    snprintf(request, sizeof request, "{\"batch\":%zu,\"expires\":%" PRId64 "}",
             consumer->requested, REQUEST_LIFE);
    session_unlock(session);
    natsStatus status =
        natsConnection_PublishRequestString(session->connection, subject, reply_to, request);
    session_lock(session);
    return step_after(session, status == NATS_OK);
}

/* A job that is on its way when we stop listening waits until its lease runs out. So a request that
 * is still bringing jobs gets a moment to end. Says whether to wait. */
static bool let_request_end(struct consumer *consumer, int64_t now, int64_t *wake_at)
{
    if (!consumer->withdraw_at)
        consumer->withdraw_at = consumer->heard_at + LAST_CALL;
    *wake_at = consumer->withdraw_at;
    return consumer->requested > 0 && now < *wake_at;
}

/* Asking about the consumer makes the broker forget requests that nobody listens to. If it found
 * ours only when it had a job to deliver again, version 2.9 would leave that job until its lease
 * ran out, and repeat another. */
static enum step withdraw_request(struct session *session)
{
    pol__nats_stop_listening(session);
    session_unlock(session);
    char subject[128];
    snprintf(subject, sizeof subject, "$JS.API.CONSUMER.INFO.%s." CONSUMER_NAME,
             session->settings.queue);
    natsMsg *reply = NULL;
    natsStatus status = natsConnection_Request(&reply, session->connection, subject, NULL, 0,
                                               SILENCE_LIMIT / POL_MSEC);
    natsMsg_Destroy(reply);
    session_lock(session);
    if (status == NATS_OK)
        session->progress_at = pol__nats_now();
    return step_after(session, status == NATS_OK);
}

static enum step hand_back_the_rest(struct consumer *consumer)
{
    struct session *session = &consumer->session;
    consumer->sealed = true;
    bool sent = tell_open_leases(consumer, "-NAK");
    session_unlock(session);
    sent = sent &&
           natsConnection_FlushTimeout(session->connection, SILENCE_LIMIT / POL_MSEC) == NATS_OK;
    session_lock(session);
    return sent ? STEP_DONE : pol__nats_broken(session, "lost the broker");
}

static enum step fetch(struct consumer *consumer, int64_t now, int64_t *wake_at)
{
    int64_t due = POL_FOREVER;
    if (consumer->requested > 0) {
        due = consumer->heard_at + SILENCE_LIMIT;
        if (now >= due)
            return pol__nats_broken(&consumer->session, "the broker does not answer");
    } else if (has_room(consumer)) {
        due = consumer->request_at;
        if (now >= due)
            return request_jobs(consumer, now);
    }
    if (due < *wake_at)
        *wake_at = due;
    return STEP_IDLE;
}

static enum step step(struct session *session, int64_t *wake_at)
{
    struct consumer *consumer = consumer_of(session);
    if (consumer->queue_is_gone)
        return pol__nats_broken(session, "the broker no longer serves the queue");
    if (!session->stopped && !session->listening)
        return pol__nats_broken(session, "lost the broker");
    /* First, or the jobs that we hand back would answer our own request. */
    int64_t now = pol__nats_now();
    if (session->stopped && session->listening)
        return let_request_end(consumer, now, wake_at) ? STEP_IDLE : withdraw_request(session);
    while (session->stopped && consumer->untaken) {
        struct lease *lease = consumer->untaken;
        consumer->untaken = lease->next;
        close_lease(consumer, lease, 0);
    }

    if (now >= consumer->renew_at) {
        consumer->renew_at = now + session->facts.redeliver_after / RENEWALS_PER_LEASE;
        return step_after(session, tell_open_leases(consumer, "+WPI"));
    }
    *wake_at = consumer->renew_at;
    if (session->stopped && session->closing && !consumer->answered)
        return hand_back_the_rest(consumer);
    enum step fetched = session->stopped ? STEP_IDLE : fetch(consumer, now, wake_at);
    bool just_stopped = session->stopped && session->listening;
    if (fetched == STEP_BROKEN || just_stopped || !consumer->answered)
        return fetched;
    return send_answers(consumer);
}

static void restart(struct session *session)
{
    struct consumer *consumer = consumer_of(session);
    int64_t wanted = session->settings.redeliver_after, actual = session->facts.redeliver_after;
    if (wanted && wanted != actual && session->info.reconnects == 0)
        pol__nats_log(session, "keeps its .redeliver_after of %" PRId64 " ms", actual / POL_MSEC);
    consumer->requested = 0;
    consumer->request_at = consumer->renew_at = 0;
    consumer->queue_is_gone = false;
}

static int conclude(struct session *session, size_t unread)
{
    (void)unread;
    if (session->complete || session->info.received == 0)
        return POL_OK;
    pol__nats_log(session, "closed with the broker out of reach; recent jobs may be done again");
    return POL_ETIMEDOUT;
}

static void destroy(struct session *session)
{
    free_leases(consumer_of(session)->oldest);
    free_leases(consumer_of(session)->answered);
}

const struct role pol__nats_consumer = {
    .size = sizeof(struct consumer),
    .consumes = true,
    .restart = restart,
    .step = step,
    .receive = receive,
    .conclude = conclude,
    .destroy = destroy,
};
