/* A consumer's session: it asks for jobs while there is room, renews the lease on each until the
 * job has its answer, and sends the answers. */
#ifndef POL_NATS_LEASES_H
#define POL_NATS_LEASES_H

#include "session.h"

/* The delay that stands for an acknowledgement. */
#define JOB_DONE INT64_C(-1)

/* A delivery that this process must answer. It belongs to the session. */
struct lease {
    struct session *session;
    void *data; /* from malloc; whoever takes the lease may free it and clear this */
    size_t size;
    uint64_t sequence, deliveries;

    struct lease *previous, *next; /* among the open leases; then `next` among the answered */
    struct lease *next_to_send;    /* only for the session's thread */
    int64_t queue_created;
    int64_t delay; /* the answer */
    char reply_to[];
};

extern const struct role pol__nats_consumer;

/* Waits for a job, or returns NULL once the session is stopped. Only the pump calls it, and a job
 * takes up room until its next call. The lease has a reference to the session until it is answered.
 */
struct lease *pol__nats_take_lease(struct session *session);

/* Ends the caller's use of the lease. Returns POL_OK, or POL_ECLOSED if it is too late. */
int pol__nats_answer(struct lease *lease, int64_t delay);

#endif
