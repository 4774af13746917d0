/* The unconfirmed messages are a ring, from `oldest` to `end`. The number of a message is in its
 * reply subject. While the session's thread lives, only it frees data and moves `oldest`, so it can
 * send without the lock. */
#include "outbox.h"

#include <string.h>

#define WINDOW 1024
#define WINDOW_BYTES ((size_t)8 << 20)
#define BATCH 128
#define PAUSE_AFTER_REFUSAL (250 * POL_MSEC)

enum state {
    UNSENT,
    SENT,
    SETTLED /* stored or dropped */
};

struct slot {
    void *data;
    size_t size;
    enum state state;
};

struct publisher {
    struct session session;
    uint64_t oldest, end;
    uint64_t cursor; /* no message before it is UNSENT */
    uint64_t posted; /* `end`, and those that the pump has in hand or could not hand in */
    uint64_t awaited_count;
    size_t bytes, in_flight;
    int64_t heard_at, send_at;
    int drop_reason;
    bool queue_is_gone;
    bool refusal_logged;
    struct slot slots[WINDOW];
};

static struct publisher *publisher_of(struct session *session)
{
    return (struct publisher *)session;
}

static struct slot *slot_of(struct publisher *publisher, uint64_t number)
{
    return &publisher->slots[number % WINDOW];
}

static void drop(struct publisher *publisher, struct slot *slot, int reason)
{
    slot->state = SETTLED;
    publisher->session.info.dropped++;
    if (publisher->drop_reason == POL_OK)
        publisher->drop_reason = reason;
    pol__nats_log(&publisher->session, "dropped a message of %zu bytes: %s", slot->size,
                  pol_strerror(reason));
}

static int copy_message(struct session *session, const pol_nats_message *message, struct slot *slot)
{
    *slot = (struct slot){.size = message ? message->size : 0};
    if (!message || (!message->data && slot->size))
        return POL_EINVAL;
    if (slot->size > session->max_message_size)
        return -EMSGSIZE;
    if (!(slot->data = malloc(slot->size + 1)))
        return POL_ENOMEM;
    if (slot->size)
        memcpy(slot->data, message->data, slot->size);
    return POL_OK;
}

static bool is_full(const struct publisher *publisher)
{
    return publisher->end - publisher->oldest == WINDOW || publisher->bytes >= WINDOW_BYTES;
}

static void post_one(struct publisher *publisher, const pol_nats_message *message, bool is_last)
{
    struct session *session = &publisher->session;
    struct slot slot;
    int result = copy_message(session, message, &slot);
    session_lock(session);
    while (is_full(publisher) && !session->over) {
        session_wake_thread(session);
        pol__nats_await(session, &session->pump, POL_FOREVER);
    }
    if (session->over) {
        free(slot.data);
    } else {
        if (result == POL_OK)
            publisher->bytes += slot.size;
        else
            drop(publisher, &slot, result);
        *slot_of(publisher, publisher->end++) = slot;
    }
    if (is_last)
        session_wake_thread(session);
    session_unlock(session);
}

void pol__nats_post(struct session *session, pol_nats_message *const *messages, size_t count)
{
    session_lock(session);
    publisher_of(session)->posted += count;
    session_unlock(session);
    for (size_t i = 0; i < count; i++)
        post_one(publisher_of(session), messages[i], i == count - 1);
}

uint64_t pol__nats_posted(struct session *session)
{
    session_lock(session);
    uint64_t posted = publisher_of(session)->posted;
    session_unlock(session);
    return posted;
}

int pol__nats_await_stored(struct session *session, uint64_t count, int64_t deadline)
{
    struct publisher *publisher = publisher_of(session);
    int result = POL_OK;
    session_lock(session);
    publisher->awaited_count = count;
    while (publisher->oldest < count && result == POL_OK)
        result = session->over ? POL_ECLOSED : pol__nats_await(session, &session->caller, deadline);
    if (publisher->oldest >= count)
        result = publisher->drop_reason;
    session_unlock(session);
    return result;
}

static void send_again(struct publisher *publisher, uint64_t number)
{
    slot_of(publisher, number)->state = UNSENT;
    if (number < publisher->cursor)
        publisher->cursor = number;
}

/* The reply is JSON: either the stream and a sequence number, or an error. It is empty if no stream
 * listens. Whatever is not plainly a confirmation leaves the message with us. */
static void read_reply(struct publisher *publisher, uint64_t number, const char *reply)
{
    struct session *session = &publisher->session;
    const char *code = strstr(reply, "\"err_code\":");
    if (strstr(reply, "\"seq\":") && !strstr(reply, "\"error\":")) {
        slot_of(publisher, number)->state = SETTLED;
        session->info.stored++;
        session->progress_at = publisher->heard_at;
    } else if (code &&
               strtol(strchr(code, ':') + 1, NULL, 10) == JSStreamMessageExceedsMaximumErr) {
        drop(publisher, slot_of(publisher, number), -EMSGSIZE);
    } else {
        send_again(publisher, number);
        publisher->send_at = publisher->heard_at + PAUSE_AFTER_REFUSAL;
        publisher->queue_is_gone |= !*reply;
        if (*reply && !publisher->refusal_logged)
            pol__nats_log(session, "waiting, as the broker stores no more: %s", reply);
        publisher->refusal_logged = true;
    }
}

static void receive(struct session *session, natsMsg *message)
{
    struct publisher *publisher = publisher_of(session);
    uint64_t number = pol__nats_reply_number(message);
    const char *reply = natsMsg_GetDataLength(message) > 0 ? natsMsg_GetData(message) : "";
    session_lock(session);
    if (number >= publisher->oldest && number < publisher->end &&
        slot_of(publisher, number)->state == SENT) {
        publisher->in_flight--;
        publisher->heard_at = pol__nats_now();
        read_reply(publisher, number, reply);
        session_wake_thread(session);
    }
    session_unlock(session);
}

static void forget_settled(struct publisher *publisher)
{
    struct session *session = &publisher->session;
    for (; publisher->oldest < publisher->end; publisher->oldest++) {
        struct slot *slot = slot_of(publisher, publisher->oldest);
        if (slot->state != SETTLED)
            break;
        publisher->bytes -= slot->data ? slot->size : 0;
        free(slot->data);
        slot->data = NULL;
    }
    if (publisher->cursor < publisher->oldest)
        publisher->cursor = publisher->oldest;
    if (publisher->oldest == publisher->end)
        publisher->refusal_logged = false;
    /* Not for each free slot, so that messages go in batches. */
    if (publisher->end - publisher->oldest <= WINDOW - BATCH && !is_full(publisher))
        pol__nats_wake(&session->pump);
    if (publisher->oldest >= publisher->awaited_count)
        pol__nats_wake(&session->caller);
}

/* libnats writes a request to the socket at once, but collects plain messages for a millisecond. */
static natsStatus send_one(struct publisher *publisher, uint64_t number, bool is_last)
{
    struct session *session = &publisher->session;
    const struct slot *slot = slot_of(publisher, number);
    const char *subject = session->settings.queue;
    char reply_to[96];
    snprintf(reply_to, sizeof reply_to, "%s.%" PRIu64, session->reply_prefix, number);
    if (is_last)
        return natsConnection_PublishRequest(session->connection, subject, reply_to, slot->data,
                                             (int)slot->size);
    natsMsg *message = NULL;
    natsStatus status = natsMsg_Create(&message, subject, reply_to, slot->data, (int)slot->size);
    if (status == NATS_OK)
        status = natsConnection_PublishMsg(session->connection, message);
    natsMsg_Destroy(message);
    return status;
}

static enum step send_batch(struct publisher *publisher, int64_t now)
{
    struct session *session = &publisher->session;
    uint64_t numbers[BATCH];
    size_t count = 0;
    for (; publisher->cursor < publisher->end && count < BATCH; publisher->cursor++) {
        struct slot *slot = slot_of(publisher, publisher->cursor);
        if (slot->state != UNSENT)
            continue;
        if (slot->size > session->max_message_size) { /* the broker came back with a lower limit */
            drop(publisher, slot, -EMSGSIZE);
        } else {
            slot->state = SENT;
            numbers[count++] = publisher->cursor;
        }
    }
    if (publisher->in_flight == 0)
        publisher->heard_at = now;
    publisher->in_flight += count;
    session_unlock(session);
    natsStatus status = NATS_OK;
    for (size_t i = 0; i < count && status == NATS_OK; i++)
        status = send_one(publisher, numbers[i], i == count - 1);
    session_lock(session);
    return status == NATS_OK ? STEP_AGAIN : pol__nats_broken(session, "lost the broker");
}

static enum step step(struct session *session, int64_t *wake_at)
{
    struct publisher *publisher = publisher_of(session);
    forget_settled(publisher);
    if (session->stopped && publisher->oldest == publisher->end)
        return STEP_DONE;
    if (publisher->queue_is_gone)
        return pol__nats_broken(session, "the broker no longer serves the queue");
    if (!session->listening)
        return pol__nats_broken(session, "lost the broker");
    int64_t now = pol__nats_now();
    if (publisher->in_flight > 0) {
        *wake_at = publisher->heard_at + SILENCE_LIMIT;
        if (now >= *wake_at)
            return pol__nats_broken(session, "the broker does not answer");
    }
    if (publisher->cursor == publisher->end)
        return STEP_IDLE;
    if (now >= publisher->send_at)
        return send_batch(publisher, now);
    if (publisher->send_at < *wake_at)
        *wake_at = publisher->send_at;
    return STEP_IDLE;
}

static void restart(struct session *session)
{
    struct publisher *publisher = publisher_of(session);
    for (uint64_t number = publisher->oldest; number < publisher->end; number++) {
        if (slot_of(publisher, number)->state == SENT)
            send_again(publisher, number);
    }
    publisher->in_flight = 0;
    publisher->send_at = 0;
    publisher->queue_is_gone = false;
}

static int conclude(struct session *session, size_t unread)
{
    struct publisher *publisher = publisher_of(session);
    uint64_t all = publisher->posted + unread;
    uint64_t unconfirmed = all - session->info.stored - session->info.dropped;
    if (unconfirmed == 0)
        return publisher->drop_reason;
    pol__nats_log(session, "closed with %" PRIu64 " of %" PRIu64 " messages not confirmed",
                  unconfirmed, all);
    return POL_ETIMEDOUT;
}

static void destroy(struct session *session)
{
    for (size_t i = 0; i < WINDOW; i++)
        free(publisher_of(session)->slots[i].data);
}

const struct role pol__nats_publisher = {
    .size = sizeof(struct publisher),
    .restart = restart,
    .step = step,
    .receive = receive,
    .conclude = conclude,
    .destroy = destroy,
};
