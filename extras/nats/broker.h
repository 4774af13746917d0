/* Connecting to a broker, and declaring a queue in it. A queue is a stream with work-queue
 * retention, whose one subject is its name, and a durable pull consumer that all processes share.
 * These calls block. */
#ifndef POL_NATS_BROKER_H
#define POL_NATS_BROKER_H

#include <polder/nats.h>

#include <nats/nats.h>

#define CONSUMER_NAME "workers"
#define MAX_QUEUE_NAME 64
/* A broker that owes us an answer for this long is taken for lost. */
#define SILENCE_LIMIT (10 * POL_SEC)

/* Why a call failed, for the log. It never has the URL, where there may be a password. */
struct problem {
    char text[256];
};

struct broker_settings {
    natsOptions *nats;
    char queue[MAX_QUEUE_NAME + 1];
    int64_t redeliver_after; /* 0 if the user has no wish */
    int replicas;
    bool consumes, is_secure;
};

/* What the broker has, which for an existing queue need not be what we asked for. */
struct queue_facts {
    int64_t created; /* tells the queue from an earlier one of the same name */
    int64_t redeliver_after;
    size_t max_message_size;
    size_t max_batch;
};

/* Fills in `problem`, and returns `code`. */
__attribute__((format(printf, 3, 4))) int pol__nats_fail(struct problem *problem, int code,
                                                         const char *format, ...);

/* Checks the options. Whatever the result, the caller destroys `settings->nats`. */
int pol__nats_read_options(struct broker_settings *settings, const pol_nats_options *options,
                           struct problem *problem);

/* The connection closes for good at its first fault. Whatever the result, the caller destroys it.
 */
int pol__nats_connect(natsConnection **connection, const struct broker_settings *settings,
                      struct queue_facts *facts, struct problem *problem);

#endif
