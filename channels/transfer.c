/* Sending and receiving on one channel. An operation whose wait ends without a partner tries once
 * more before it reports that, so it never times out on a channel that is ready.
 *
 * A word that goes into a buffer, or comes out of one, with nobody to wake, takes a shortcut. That
 * calls nothing except as its last step, so it needs no stack frame. */
#include "channels/channel.h"

#include "sched/choices.h"

const struct wait_reason pol__to_send = {"to send on a channel", .cancelable = true,
                                         WAIT_ON_CHANNEL("send"), .wakers = pol__woken_by_users};
const struct wait_reason pol__to_receive = {"to receive from a channel", .cancelable = true,
                                            WAIT_ON_CHANNEL("receive"),
                                            .wakers = pol__receiver_wakers};

COLD int pol__chan_wait_on_null(struct goroutine *self, int64_t deadline)
{
    static const struct wait_reason reason = {"on a NULL channel", .cancelable = true};
    step_on_channel(self, NULL, false);
    int result = wait_refusal(self, deadline);
    if (result == POL_OK) {
        park_prepare(self, &reason, NULL);
        result = pol__park(self, deadline);
    }
    return leave_with_status(self, result);
}

static ALWAYS_INLINE int finish(struct goroutine *self, pol_chan *ch, struct goroutine *woken,
                                int result)
{
    chan_unlock(ch);
    if (woken)
        schedule_next(self->worker, woken);
    return result;
}

/* These two are called with the lock held. */
static ALWAYS_INLINE int send(struct goroutine *self, pol_chan *ch, const void *value,
                              struct parcel *parcel, int64_t deadline)
{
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

static ALWAYS_INLINE void begin(struct goroutine *self, pol_chan *ch)
{
    step_on_channel(self, ch, false);
    count_operation(self);
    chan_lock(ch);
}

static NOINLINE int send_and_leave(pol_chan *ch, const void *value, struct goroutine *self,
                                   int64_t deadline)
{
    int result = send(self, ch, value, NULL, deadline);
    if (unlikely(result == POL_ECLOSED))
        pol__chan_note_closed(self, "pol_send", true);
    return leave_with_status(self, result);
}

static NOINLINE int receive_and_leave(pol_chan *ch, void *value, struct goroutine *self,
                                      int64_t deadline)
{
    struct parcel *parcel = NULL;
    int result = receive(self, ch, value, &parcel, false, deadline);
    if (unlikely(parcel))
        pol__parcel_open(self, parcel);
    return leave_with_status(self, result);
}

static NOINLINE int receive_tick_and_leave(pol_chan *ch, void *value, struct goroutine *self,
                                           int64_t deadline)
{
    struct parcel *none = NULL;
    int result = receive(self, ch, value, &none, true, deadline);
    return leave_with_status(self, result);
}

/* ThreadSanitizer's reports name the caller of the function that entered the runtime. */
#if WITH_TSAN
#define BESIDE_SHORTCUT ALWAYS_INLINE
#else
#define BESIDE_SHORTCUT NOINLINE
#endif

static BESIDE_SHORTCUT int send_in_full(pol_chan *ch, const void *value, size_t size,
                                        int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_send");
    if (unlikely(!ch))
        return pol__chan_wait_on_null(self, deadline);
    chan_check(self, ch, value, size, true, "pol_send");
    begin(self, ch);
    return send_and_leave(ch, value, self, deadline);
}

static BESIDE_SHORTCUT int receive_in_full(pol_chan *ch, void *value, size_t size, int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_recv");
    if (unlikely(!ch))
        return pol__chan_wait_on_null(self, deadline);
    chan_check(self, ch, value, size, false, "pol_recv");
    begin(self, ch);
    return unlikely(chan_is_timer(ch)) ? receive_tick_and_leave(ch, value, self, deadline)
                                       : receive_and_leave(ch, value, self, deadline);
}

/* ---- The shortcut ---- */

/* Enters the runtime, and takes the lock if there is nothing to check or wait for. If not, the call
 * begins again in full. */
static ALWAYS_INLINE bool begin_at_once(struct goroutine *self, pol_chan *ch, const void *value,
                                        size_t size, bool sends)
{
    if (WITH_TSAN)
        return false;
    set_activity(self, ACTIVITY_RUNTIME);
    /* Reading the line first would fetch it from another core twice. */
    prefetch_to_write(ch);
    if (needs_attention(self))
        return false;
    if (unlikely(!ch) || !chan_expects(ch, value, size, sends) ||
        unlikely(!spin_trylock(&ch->lock)))
        return false;
    count_operation(self);
    return true;
}

static ALWAYS_INLINE bool copy_word(const pol_chan *ch, void *to, size_t to_slot, const void *from,
                                    size_t from_slot)
{
    if (likely(ch->item_size == 8))
        memcpy((char *)to + 8 * to_slot, (const char *)from + 8 * from_slot, 8);
    else if (ch->item_size == 4)
        memcpy((char *)to + 4 * to_slot, (const char *)from + 4 * from_slot, 4);
    else
        return ch->item_size == 0;
    return true;
}

static COLD int leave_slowly(struct goroutine *self)
{
    pol__leave(self);
    return POL_OK;
}

static ALWAYS_INLINE int end_at_once(struct goroutine *self, pol_chan *ch, unsigned ready)
{
    chan_unlock_as(ch, (uint8_t)ready);
    set_activity(self, ACTIVITY_USER);
    return needs_attention(self) ? leave_slowly(self) : POL_OK;
}

int pol_chan_send(pol_chan *ch, const void *value, size_t size, int64_t deadline)
{
    struct goroutine *self = pol__current();
    if (!begin_at_once(self, ch, value, size, true))
        return send_in_full(ch, value, size, deadline);
    size_t count = ch->count, capacity = ch->capacity, slot = ch->head + count;
    if (count == capacity || ch->receivers.first || ch->closed ||
        !copy_word(ch, ch->buffer, slot >= capacity ? slot - capacity : slot, value, 0))
        return send_and_leave(ch, value, self, deadline);
    ch->count = ++count;
    return end_at_once(self, ch, CHAN_CAN_RECV | (count < capacity ? CHAN_CAN_SEND : 0));
}

int pol_chan_recv(pol_chan *ch, void *value, size_t size, int64_t deadline)
{
    struct goroutine *self = pol__current();
    if (!begin_at_once(self, ch, value, size, false))
        return receive_in_full(ch, value, size, deadline);
    size_t count = ch->count, slot = ch->head;
    if (count == 0 || ch->senders.first || chan_hindrances(ch) ||
        (value && !copy_word(ch, value, 0, ch->buffer, slot)))
        return receive_and_leave(ch, value, self, deadline);
    ch->head = slot + 1 == ch->capacity ? 0 : slot + 1;
    ch->count = --count;
    return end_at_once(self, ch, CHAN_CAN_SEND | (count || ch->closed ? CHAN_CAN_RECV : 0));
}

int pol_chan_give(pol_chan *ch, const void *value, size_t size, pol_region *region,
                  int64_t deadline)
{
    struct goroutine *self = pol__enter("pol_give");
    if (unlikely(!ch))
        return pol__chan_wait_on_null(self, deadline);
    chan_check(self, ch, value, size, true, "pol_give");
    struct parcel *parcel = pol__chan_parcel(self, ch, value, region, "pol_give");
    int result = POL_ENOMEM;
    if (parcel) {
        begin(self, ch);
        result = send(self, ch, value, parcel, deadline);
    }
    if (result == POL_OK)
        pol__parcel_sent(self);
    else if (parcel)
        pol__parcel_cancel(self, parcel);
    if (result == POL_ECLOSED)
        pol__chan_note_closed(self, "pol_give", true);
    return leave_with_status(self, result);
}
