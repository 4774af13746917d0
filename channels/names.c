/* Naming channels, and describing them for dumps and traces. */
#include "channels/channel.h"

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
    if (chan_is_timer(ch))
        subject->kind = NULL; /* that is a sleep, and nobody's fault */
}
