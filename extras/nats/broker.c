#include "broker.h"

#include <string.h>

#define DEFAULT_REDELIVER_AFTER (30 * POL_SEC)
/* Each consuming process has one request for jobs waiting in the broker. */
#define MAX_CONSUMERS 65536

static int code_of(natsStatus status, jsErrCode refusal)
{
    if (refusal == JSNotEnabledErr || refusal == JSNotEnabledForAccountErr)
        return -ENOTSUP;
    if (refusal == JSStreamSubjectOverlapErr || refusal == JSConsumerWQMultipleUnfilteredErr)
        return -EEXIST;
    switch (status) {
    case NATS_NO_MEMORY:
        return POL_ENOMEM;
    case NATS_TIMEOUT:
        return POL_ETIMEDOUT;
    case NATS_NO_SERVER:
    case NATS_SYS_ERROR:
    case NATS_IO_ERROR:
    case NATS_CONNECTION_CLOSED:
        return -ECONNREFUSED;
    case NATS_CONNECTION_AUTH_FAILED:
    case NATS_NOT_PERMITTED:
    case NATS_SSL_ERROR:
    case NATS_SECURE_CONNECTION_WANTED:
    case NATS_SECURE_CONNECTION_REQUIRED:
        return -EACCES;
    case NATS_NO_RESPONDERS:
    case NATS_NO_SERVER_SUPPORT:
        return -ENOTSUP;
    default:
        return -EIO;
    }
}

static int explain(struct problem *problem, const char *action, natsStatus status,
                   jsErrCode refusal)
{
    int code = code_of(status, refusal);
    if (code == -ENOTSUP)
        return pol__nats_fail(problem, code, "JetStream is off; start the broker with --jetstream");
    natsStatus last;
    const char *detail = nats_GetLastError(&last);
    if (!detail || last != status) {
        detail = natsStatus_GetText(status);
    } else if (strstr(detail, "): ")) {
        detail = strstr(detail, "): ") + 3; /* after the place in libnats's source */
    }
    return pol__nats_fail(problem, code, "cannot %s: %s", action, detail);
}

static bool has_subject(const jsStreamConfig *config, const char *subject)
{
    for (int i = 0; i < config->SubjectsLen; i++) {
        if (strcmp(config->Subjects[i], subject) == 0)
            return true;
    }
    return false;
}

static size_t within(size_t size, int64_t limit)
{
    return limit > 0 && (size_t)limit < size ? (size_t)limit : size;
}

static int declare_stream(jsCtx *jetstream, const struct broker_settings *settings,
                          struct queue_facts *facts, struct problem *problem)
{
    const char *name = settings->queue;
    jsStreamInfo *info = NULL;
    jsErrCode refusal = 0;
    natsStatus status = js_GetStreamInfo(&info, jetstream, name, NULL, &refusal);
    if (status == NATS_NOT_FOUND) {
        jsStreamConfig config;
        jsStreamConfig_Init(&config);
        config.Name = name;
        config.Subjects = &name;
        config.SubjectsLen = 1;
        config.Retention = js_WorkQueuePolicy;
        config.Storage = js_FileStorage;
        config.Discard = js_DiscardNew;
        config.Replicas = settings->replicas;
        status = js_AddStream(&info, jetstream, &config, NULL, &refusal);
        /* Another process may have been quicker. */
        if (status != NATS_OK && refusal == JSStreamNameExistErr)
            status = js_GetStreamInfo(&info, jetstream, name, NULL, &refusal);
    }
    if (status != NATS_OK)
        return explain(problem, "create the queue", status, refusal);

    const jsStreamConfig *found = info->Config;
    bool fits = found->Retention == js_WorkQueuePolicy && !found->NoAck && has_subject(found, name);
    facts->created = info->Created;
    facts->max_message_size =
        within(within(facts->max_message_size, found->MaxMsgSize), found->MaxBytes);
    jsStreamInfo_Destroy(info);
    return fits ? POL_OK
                : pol__nats_fail(problem, -EEXIST,
                                 "the broker has a stream of this name, but it is not a work queue "
                                 "that confirms messages to the subject \"%s\"",
                                 name);
}

static int declare_consumer(jsCtx *jetstream, const struct broker_settings *settings,
                            struct queue_facts *facts, struct problem *problem)
{
    const char *stream = settings->queue;
    jsConsumerInfo *info = NULL;
    jsErrCode refusal = 0;
    natsStatus status = js_GetConsumerInfo(&info, jetstream, stream, CONSUMER_NAME, NULL, &refusal);
    if (status == NATS_NOT_FOUND) {
        jsConsumerConfig config;
        jsConsumerConfig_Init(&config);
        config.Durable = CONSUMER_NAME;
        config.DeliverPolicy = js_DeliverAll;
        config.AckPolicy = js_AckExplicit;
        config.AckWait =
            settings->redeliver_after ? settings->redeliver_after : DEFAULT_REDELIVER_AFTER;
        config.MaxDeliver = -1;
        config.MaxAckPending = INT32_MAX; /* the channels are the limit; libnats ignores -1 */
        config.MaxWaiting = MAX_CONSUMERS;
        status = js_AddConsumer(&info, jetstream, stream, &config, NULL, &refusal);
        if (status != NATS_OK && refusal == JSConsumerMaxPendingAckExcessErr) {
            config.MaxAckPending = 0; /* the broker's own limit */
            status = js_AddConsumer(&info, jetstream, stream, &config, NULL, &refusal);
        }
        /* Another process may have been quicker. */
        if (status != NATS_OK && refusal != 0) {
            int code = explain(problem, "become a consumer", status, refusal);
            status = js_GetConsumerInfo(&info, jetstream, stream, CONSUMER_NAME, NULL, NULL);
            if (status != NATS_OK)
                return code;
        }
    }
    if (status != NATS_OK)
        return explain(problem, "become a consumer", status, refusal);

    bool pushes = info->Config->DeliverSubject && *info->Config->DeliverSubject;
    facts->redeliver_after = info->Config->AckWait;
    facts->max_batch = within(SIZE_MAX, info->Config->MaxRequestBatch);
    jsConsumerInfo_Destroy(info);
    return pushes ? pol__nats_fail(problem, -EEXIST,
                                   "the stream's consumer \"" CONSUMER_NAME "\" is not for pulling")
                  : POL_OK;
}

int pol__nats_connect(natsConnection **connection, const struct broker_settings *settings,
                      struct queue_facts *facts, struct problem *problem)
{
    jsCtx *jetstream = NULL;
    natsStatus status = natsConnection_Connect(connection, settings->nats);
    if (status == NATS_OK)
        status = natsConnection_JetStream(&jetstream, *connection, NULL);
    if (status != NATS_OK)
        return explain(problem, "connect to the broker", status, 0);
    facts->max_message_size = within(INT32_MAX, natsConnection_GetMaxPayload(*connection));
    int result = declare_stream(jetstream, settings, facts, problem);
    if (result == POL_OK && settings->consumes)
        result = declare_consumer(jetstream, settings, facts, problem);
    jsCtx_Destroy(jetstream);
    return result;
}
