/* The side of a queue that lives in the user's region. A goroutine, the pump, moves messages
 * between the channel and the session. It is in no group, so that it outlasts a cancellation, and
 * it holds the region until the channel is closed. */
#ifndef POL_NATS_QUEUE_H
#define POL_NATS_QUEUE_H

#include "session.h"

#include <polder.h>

struct queue {
    pol_nats_queue public;
    struct session *session; /* with a reference, until the region is reclaimed */
    const struct end *end;
    pol_waitgroup pump;
    pol_once closing;
    int close_result;

    /* A publisher's. */
    pol_chan *count_requests; /* to the pump, which closes it when it ends */
    pol_chan *flush_turn;     /* a lock whose wait can be cancelled */
};

/* What differs between the two ends, on this side. */
struct end {
    const struct role *role;
    /* Makes what else the pump needs, and says whether there was the memory. May be NULL. */
    bool (*prepare)(struct queue *queue, pol_region *region);
    void (*pump)(struct queue *queue);
    /* pol_nats_stop, after the channel is closed. May be NULL. */
    void (*stop)(struct queue *queue);
};

static inline struct queue *queue_of(pol_nats_queue *public)
{
    return (struct queue *)public;
}

int pol__nats_open(pol_nats_queue **made, pol_region *region, const pol_nats_options *options,
                   int64_t deadline, const struct end *end);

#endif
