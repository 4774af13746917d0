/* Sending and receiving on one channel. An operation whose wait ends without a partner tries once
 * more before it reports that, so it never times out on a channel that is ready. */
#include "channels/channel.h"

const struct wait_reason pol__to_send = {"to send on a channel", .cancelable = true,
                                         WAIT_ON_CHANNEL("send")};
const struct wait_reason pol__to_receive = {"to receive from a channel", .cancelable = true,
                                            WAIT_ON_CHANNEL("receive")};

COLD int pol__chan_wait_on_null(struct goroutine *self, int64_t deadline)
{
    static const struct wait_reason reason = {"on a NULL channel", .cancelable = true};
    int result = wait_refusal(self, deadline);
    if (result == POL_OK) {
        park_prepare(self, &reason, NULL);
        result = pol__park(self, deadline);
    }
    pol__leave(self);
    return result;
}

static ALWAYS_INLINE int finish(struct goroutine *self, pol_chan *ch, struct goroutine *woken,
                                int result)
{
    chan_unlock(ch);
    if (woken)
        pol__wake(self->worker, woken);
    return result;
}

static ALWAYS_INLINE int send(struct goroutine *self, pol_chan *ch, const void *value,
                              struct parcel *parcel, int64_t deadline)
{
    chan_lock(ch);
    for (;;) {
        struct goroutine *woken = NULL;
        int result = chan_try_send(ch, value, parcel, &woken);
        if (result != CHAN_NOT_READY)
            return finish(self, ch, woken, result);
        struct chan_waiter entry;
        entry.more = 0;
        entry.value = (void *)value;
        entry.parcel = parcel;
        result = chan_wait(self, ch, true, &entry, chan_queue_lock(ch), deadline);
        if (likely(result != CHAN_NOT_READY))
            return result;
    }
}

static ALWAYS_INLINE int receive(struct goroutine *self, pol_chan *ch, void *value,
                                 struct parcel **parcel, bool is_timer, int64_t deadline)
{
    chan_lock(ch);
    for (;;) {
        if (is_timer)
            pol__timer_chan_refresh(ch);
        struct goroutine *woken = NULL;
        int result = chan_try_recv(ch, value, parcel, &woken);
        if (result != CHAN_NOT_READY)
            return finish(self, ch, woken, result);
        struct chan_waiter entry;
        entry.more = 0;
        entry.value = value;
        entry.parcel = NULL;
        struct queue_lock lock = is_timer ? timer_queue_lock(ch) : chan_queue_lock(ch);
        result = chan_wait(self, ch, false, &entry, lock, deadline);
        *parcel = entry.parcel;
        if (likely(result != CHAN_NOT_READY))
            return result;
    }
}

static NOINLINE int receive_tick(struct goroutine *self, pol_chan *ch, void *value,
                                 int64_t deadline)
{
    struct parcel *none = NULL;
    return receive(self, ch, value, &none, true, deadline);
}

int pol_chan_send(pol_chan *ch, const void *value, size_t size, int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_send");
    if (unlikely(!ch))
        return pol__chan_wait_on_null(self, deadline);
    chan_check(self, ch, value, size, true, "pol_send");
    int result = send(self, ch, value, NULL, deadline);
    pol__leave(self);
    return result;
}

int pol_chan_give(pol_chan *ch, const void *value, size_t size, pol_region *region,
                  int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_give");
    if (unlikely(!ch))
        return pol__chan_wait_on_null(self, deadline);
    chan_check(self, ch, value, size, true, "pol_give");
    struct parcel *parcel = pol__chan_parcel(self, ch, value, region, "pol_give");
    int result = parcel ? send(self, ch, value, parcel, deadline) : POL_ENOMEM;
    if (result == POL_OK)
        pol__parcel_sent(self);
    else if (parcel)
        pol__parcel_cancel(self, parcel);
    pol__leave(self);
    return result;
}

int pol_chan_recv(pol_chan *ch, void *value, size_t size, int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_recv");
    if (unlikely(!ch))
        return pol__chan_wait_on_null(self, deadline);
    chan_check(self, ch, value, size, false, "pol_recv");
    struct parcel *parcel = NULL;
    int result = unlikely(chan_is_timer(ch)) ? receive_tick(self, ch, value, deadline)
                                             : receive(self, ch, value, &parcel, false, deadline);
    if (unlikely(parcel))
        pol__parcel_open(self, parcel);
    pol__leave(self);
    return result;
}
