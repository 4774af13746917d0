/* Naming channels, and describing them for dumps, traces and the search for stuck goroutines. */
#include "channels/channel.h"

#include "runtime/group.h"

int pol_chan_set_name(pol_chan *ch, const char *name)
{
    struct goroutine *self = pol__enter("pol_chan_set_name");
    if (ch)
        chan_require_holder(self, ch, "pol_chan_set_name");
    int result = ch ? pol__label_set(&ch->label, name) : POL_EINVAL;
    pol__leave(self);
    return result;
}

void pol__chan_describe(const void *object, struct wait_subject *subject)
{
    const pol_chan *ch = object;
    pol__label_read(&ch->label, subject);
    subject->capacity = ch->capacity;
    subject->is_timer = chan_is_timer(ch);
    if (subject->is_timer)
        subject->kind = NULL; /* that is a sleep, and nobody's fault */
}

/* A user of the region may set a timer and leave, so the timer comes second. */
void pol__receiver_wakers(struct wait_graph *graph, const void *object, graph_node woken)
{
    pol_chan *ch = (pol_chan *)object;
    if (chan_is_done(ch)) {
        struct group *group = pol__done_owner(ch);
        pol__graph_edge(graph, group ? pol__cancellation_of(graph, group) : LIVE, woken);
        return;
    }
    pol__woken_by_users(graph, ch, woken);
    if (chan_hindrances(ch) & CHAN_GETS_SIGNALS ||
        (chan_is_timer(ch) && pol__timer_chan_is_set(ch)))
        pol__graph_edge(graph, LIVE, woken);
}
