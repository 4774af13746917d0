/* A publisher's session: it keeps a copy of each message until the broker has stored it. Messages
 * are numbered from 0, in the order in which they leave the channel. */
#ifndef POL_NATS_OUTBOX_H
#define POL_NATS_OUTBOX_H

#include "session.h"

extern const struct role pol__nats_publisher;

/* Copies the messages in, waiting for room. Only the pump calls it. Those that are bad, or too late
 * for the session, are counted, so that flushing and closing report them. */
void pol__nats_post(struct session *session, pol_nats_message *const *messages, size_t count);

/* How many messages have been posted. */
uint64_t pol__nats_posted(struct session *session);

/* pol_nats_flush for the first `count` messages. One goroutine at a time may call it. */
int pol__nats_await_stored(struct session *session, uint64_t count, int64_t deadline);

#endif
