/* Channels between processes, by way of a durable work queue in a NATS JetStream broker. Each job
 * that the broker has stored is delivered until some consumer acknowledges it: at least once. These
 * calls are in a library of their own, `polder-nats`, and `polder.h` does not include them. */
#ifndef POL_NATS_H
#define POL_NATS_H

#include <polder/channel.h>
#include <polder/region.h>

#ifdef __cplusplus
extern "C" {
#endif

/** Which queue to open, and how. Zero means the default; leave the reserved words zero. */
typedef struct pol_nats_options {
    /** The broker, as "nats://host:port" or "tls://host:port", with "user:password@" or "token@"
     * before the host if need be. Put commas between the brokers of a cluster. Required. */
    const char *url;
    /** The queue's name: 1 to 64 letters, digits, '-' and '_'. Required. */
    const char *queue;
    /** The capacity of the channel. A consumer fetches as many jobs again, and at least one. */
    size_t capacity;
    /** Nanoseconds until the jobs of a process that has died go to another. It is no limit on how
     * long a job takes. The queue's first consumer decides it. Default: 30 s; at least 100 ms. */
    int64_t redeliver_after;
    /** How many brokers of a cluster keep a copy, from 1 to 5, if the queue is new. Default: 1. */
    int replicas;
    /** Gets a line for each error, and when the broker comes back. It runs on any thread and may
     * not call Polder; it is not called once the queue is closed. Default: print to stderr. */
    void (*log)(void *context, const char *line);
    /** Is called once, before connecting, with a `natsOptions *` of libnats on which to set
     * certificates or credentials. It runs on a plain thread and may not call Polder. Any result
     * but POL_OK becomes that of the opening call. */
    int (*configure)(void *context, void *nats_options);
    /** The first argument of `log` and `configure`. */
    void *context;
    uint64_t pol_impl_reserved[8];
} pol_nats_options;

/** One end of a queue, with a connection of its own. It lives in the same region as its channel. */
typedef struct pol_nats_queue {
    /** A channel of `pol_nats_message *`, each of which is given with its region. */
    pol_chan *chan;
} pol_nats_queue;

/** A message. To publish one, only `data` and `size` need be set. */
typedef struct pol_nats_message {
    /** In a received message, aligned like malloc's and followed by a zero byte. */
    const void *data;
    size_t size;
    /** Its number in the queue, which is the same in each delivery. */
    uint64_t sequence;
    /** How often the broker has handed it out, this time included. */
    uint64_t deliveries;
    void *pol_impl_lease;
} pol_nats_message;

/**
 * Opens a queue to take jobs from, and creates it if need be. Each message on `(*queue)->chan`
 * comes in a region of its own, which the receiver releases. No other consumer gets the job while
 * that region lives and the broker hears from this process. If it is reclaimed with no pol_nats_ack
 * or pol_nats_retry, the job is delivered again a second later.
 *
 * Returns POL_OK, POL_EINVAL, POL_ENOMEM, POL_ETIMEDOUT, POL_ECANCELED, -ECONNREFUSED if no broker
 * can be reached, -EACCES if logging in or TLS fails, -ENOTSUP if the broker has no JetStream,
 * -EEXIST if the name is taken by something else, -EIO for another refusal, or a system error. The
 * log gets the reason, and `*queue` is NULL. Once open, a queue reconnects for as long as it takes.
 */
POL_API int pol_nats_consume(pol_nats_queue **queue, pol_region *region,
                             const pol_nats_options *options, int64_t deadline);

/**
 * Says that a received job is done, so that the broker deletes it. It does not wait, and does not
 * release the message's region. Returns POL_OK; POL_ECLOSED if the queue has been closed, so that
 * the job will be done again; or POL_EINVAL if the job was not received or has had its answer.
 */
POL_API int pol_nats_ack(pol_nats_message *job);

/** Hands a job back, to be delivered again in `delay` nanoseconds. Otherwise like pol_nats_ack. */
POL_API int pol_nats_retry(pol_nats_message *job, int64_t delay);

/**
 * Opens a queue to add jobs to, and creates it if need be. Send with pol_nats_send, or give
 * `(*queue)->chan` a message together with the region that it is in. A message is kept, and sent
 * again if need be, until the broker has stored it. Returns what pol_nats_consume does.
 */
POL_API int pol_nats_publish(pol_nats_queue **queue, pol_region *region,
                             const pol_nats_options *options, int64_t deadline);

/**
 * Copies `size` bytes into a message, and gives that to a publisher's channel. Returns what
 * pol_give_until does, POL_EINVAL, or -EMSGSIZE if the broker takes no message of that size.
 */
POL_API int pol_nats_send(pol_nats_queue *queue, const void *data, size_t size, int64_t deadline);

/**
 * Waits until the broker has stored every message that the publisher's channel took before this
 * call, and only then returns POL_OK. After POL_ETIMEDOUT or POL_ECANCELED they are still on their
 * way. POL_ECLOSED means that the queue was closed first. If a message had to be dropped, this and
 * every later call say why: -EMSGSIZE, POL_EINVAL or POL_ENOMEM.
 */
POL_API int pol_nats_flush(pol_nats_queue *queue, int64_t deadline);

/**
 * Closes the channel, but not the connection. A consumer hands back the jobs that nobody has
 * received yet, and those in progress can still be acknowledged. A publisher sends what it has.
 */
POL_API void pol_nats_stop(pol_nats_queue *queue);

/**
 * Stops the queue, sends what is left to send, hands back unfinished jobs, and disconnects. It
 * gives up when the broker is gone, or has confirmed nothing for 0.8 s; cancellation does not end
 * it. Returns POL_OK; POL_ETIMEDOUT if messages or acknowledgements may not have arrived; or why a
 * message was dropped. Further calls return the same. NULL is ignored.
 */
POL_API int pol_nats_close(pol_nats_queue *queue);

/** What pol_nats_stats reports. */
typedef struct pol_nats_info {
    bool connected;
    uint64_t reconnects;
    uint64_t received; /* deliveries to a consumer, whether or not they have left its channel */
    uint64_t stored;   /* a publisher's messages that the broker has confirmed */
    uint64_t dropped;  /* and those that could never be stored */
    uint64_t pol_impl_reserved[8];
} pol_nats_info;

/** The present figures of a queue, which may be closed. */
POL_API pol_nats_info pol_nats_stats(pol_nats_queue *queue);

#ifdef __cplusplus
}
#endif

#endif
