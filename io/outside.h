/* Whether another process may answer the real descriptors that a seeded run waits on. An ordinary
 * run calls nothing here: see watches_outside(). */
#ifndef POL_IO_OUTSIDE_H
#define POL_IO_OUTSIDE_H

#include "io/address.h"
#include "io/descriptor.h"
#include "sched/clock.h"

static inline bool watches_outside(void)
{
    return unlikely(clock_stops_when_idle());
}

/* Inside the runtime, around each wait. */
void pol__outside_wait_begins(struct descriptor *descriptor, pol_fd fd);
void pol__outside_wait_ends(struct descriptor *descriptor, pol_fd fd);
/* Inside the runtime, when the descriptor's waiters have been failed or dropped. */
void pol__outside_forget_waiters(struct descriptor *descriptor);

/* During a use of socket `number`, as its traffic goes by. `to` and `from` are NULL
 * if the call had no such address. */
void pol__outside_note_bound(int number);
void pol__outside_note_connected(int number, const pol_address *to);
void pol__outside_note_sent(int number, const struct sockaddr *to, size_t size);
void pol__outside_note_accepted(int number, int connection);
void pol__outside_note_received(int number, const struct sockaddr *from, size_t size);

/* For the poller. */
enum outside pol__outside_verdict(void);
void pol__outside_stop(void);

#endif
