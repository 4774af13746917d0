/* Sending and receiving many messages at a time. A batch that has to wait queues one waiter, whose
 * `more` says how many messages follow its first. A partner that is a batch too moves as many of
 * those as it can, and any other moves just the one. */
#include "channels/channel.h"

#include <limits.h>

/* Bounds the time for which one step has the lock. */
#define MOST_AT_ONCE ((size_t)1 << 16)

struct batch {
    struct goroutine *self;
    pol_chan *ch;
    unsigned char *array; /* NULL: the messages are empty, or are discarded */
    size_t count, done;
    struct wake_list woken;
    struct parcel *parcel; /* that came with the last message received */
};

static size_t least(size_t one, size_t other)
{
    return one < other ? one : other;
}

static size_t left_of(const struct batch *batch)
{
    return least(batch->count - batch->done, MOST_AT_ONCE);
}

static unsigned char *advance(const pol_chan *ch, void *messages, size_t count)
{
    return messages ? (unsigned char *)messages + count * ch->item_size : NULL;
}

static unsigned char *next_of(const struct batch *batch)
{
    return advance(batch->ch, batch->array, batch->done);
}

static void copy(const pol_chan *ch, void *to, const void *from, size_t count)
{
    if (to && from)
        memmove(to, from, count * ch->item_size);
}

/* ---- With the lock held ---- */

static void push_many(pol_chan *ch, void *from, size_t count)
{
    size_t tail = ch->head + ch->count;
    tail -= tail >= ch->capacity ? ch->capacity : 0;
    size_t to_end = least(count, ch->capacity - tail);
    copy(ch, advance(ch, ch->buffer, tail), from, to_end);
    if (to_end < count)
        copy(ch, ch->buffer, advance(ch, from, to_end), count - to_end);
    ch->count += count;
}

static void pop_many(pol_chan *ch, void *to, size_t count)
{
    size_t to_end = least(count, ch->capacity - ch->head);
    copy(ch, to, advance(ch, ch->buffer, ch->head), to_end);
    if (to_end < count)
        copy(ch, advance(ch, to, to_end), ch->buffer, count - to_end);
    ch->head += count;
    ch->head -= ch->head >= ch->capacity ? ch->capacity : 0;
    ch->count -= count;
}

/* Returns how many messages, of at most `most`, are to be moved for a partner that was claimed. */
static size_t serve(struct batch *batch, struct chan_waiter *partner, size_t most)
{
    size_t count = least(1 + (size_t)partner->more, most);
    partner->more -= (uint32_t)(count - 1);
    wake_list_add(&batch->woken, partner->waiter.goroutine);
    return count;
}

/* Each of these moves what it can, and returns POL_OK, POL_ECLOSED or CHAN_NOT_READY. */
static int send_singly(struct batch *batch)
{
    struct goroutine *woken = NULL;
    int result = chan_try_send(batch->ch, next_of(batch), NULL, &woken);
    if (woken)
        wake_list_add(&batch->woken, woken);
    batch->done += result == POL_OK;
    return result;
}

static int receive_singly(struct batch *batch)
{
    pol_chan *ch = batch->ch;
    if (chan_is_timer(ch))
        pol__timer_chan_refresh(ch);
    /* A closed channel would zero the next place. */
    if (ch->closed && !ch->count && batch->done)
        return POL_ECLOSED;
    struct goroutine *woken = NULL;
    int result = chan_try_recv(ch, next_of(batch), &batch->parcel, &woken);
    if (woken)
        wake_list_add(&batch->woken, woken);
    batch->done += result == POL_OK;
    return result;
}

/* ThreadSanitizer is told of each message, so under it they go singly. */
static int send_some(struct batch *batch)
{
    pol_chan *ch = batch->ch;
    if (TSAN_PROGRAM || ch->closed)
        return send_singly(batch);
    struct chan_waiter *receiver = chan_claim(&ch->receivers, false);
    size_t count = receiver ? serve(batch, receiver, left_of(batch))
                            : least(left_of(batch), ch->capacity - ch->count);
    if (count == 0)
        return CHAN_NOT_READY;
    if (receiver)
        copy(ch, receiver->value, next_of(batch), count);
    else
        push_many(ch, next_of(batch), count);
    batch->done += count;
    return POL_OK;
}

static void refill_from_senders(struct batch *batch)
{
    pol_chan *ch = batch->ch;
    for (struct chan_waiter *sender;
         ch->count < ch->capacity && (sender = chan_claim(&ch->senders, false));)
        push_many(ch, sender->value, serve(batch, sender, ch->capacity - ch->count));
}

static int receive_some(struct batch *batch)
{
    pol_chan *ch = batch->ch;
    if (TSAN_PROGRAM || ch->parcels || chan_is_timer(ch) || !(ch->count || ch->senders.first))
        return receive_singly(batch);
    size_t count = least(left_of(batch), ch->count);
    if (count) {
        pop_many(ch, next_of(batch), count);
        refill_from_senders(batch);
    } else {
        struct chan_waiter *sender = chan_claim(&ch->senders, false);
        if (!sender)
            return receive_singly(batch);
        count = serve(batch, sender, left_of(batch));
        copy(ch, next_of(batch), sender->value, count);
        batch->parcel = sender->parcel;
        if (sender->parcel)
            pol__parcel_seal(sender->parcel, NULL);
    }
    batch->done += count;
    return POL_OK;
}

/* Returns as chan_wait() does. */
static int wait_for_partner(struct batch *batch, bool sends, int64_t deadline)
{
    pol_chan *ch = batch->ch;
    uint32_t more = (uint32_t)left_of(batch) - 1;
    struct chan_waiter entry = {.value = next_of(batch), .more = more};
    int result = chan_is_timer(ch)
                     ? chan_wait(batch->self, ch, false, &entry, timer_queue_lock(ch), deadline)
                     : chan_wait(batch->self, ch, sends, &entry, chan_queue_lock(ch), deadline);
    if (result == POL_OK) {
        batch->done += 1 + more - entry.more;
        batch->parcel = entry.parcel;
    }
    return result;
}

/* ---- With no lock held ---- */

/* One visit to the channel. It waits only if it may, and can move nothing. */
static int visit(struct batch *batch, bool sends, bool may_wait, int64_t deadline)
{
    chan_lock(batch->ch);
    for (size_t before = batch->done;;) {
        int result = sends ? send_some(batch) : receive_some(batch);
        bool goes_on = result == POL_OK && batch->done < batch->count && !batch->parcel &&
                       batch->done - before < MOST_AT_ONCE;
        if (goes_on)
            continue;
        if (result != CHAN_NOT_READY || batch->done > before || !may_wait) {
            chan_unlock(batch->ch);
            pol__wake_soon(batch->self->worker, &batch->woken);
            batch->woken = (struct wake_list){0};
            return result;
        }
        result = wait_for_partner(batch, sends, deadline);
        if (result != CHAN_NOT_READY)
            return result;
    }
}

static ALWAYS_INLINE ssize_t transfer(struct batch batch, size_t size, bool sends, int64_t deadline,
                                      const char *call)
{
    struct goroutine *self = batch.self = pol__enter(call);
    if (batch.count > SSIZE_MAX)
        pol__misuse(call, "pass the number of messages", "passed a count of %zu", batch.count);
    if (batch.count && !batch.ch)
        return pol__chan_wait_on_null(self, deadline);
    if (batch.count) {
        chan_check(self, batch.ch, batch.array, size, sends, call);
        step_on_channel(self, batch.ch, false);
    }
    count_operation(self);
    int result = POL_OK;
    while (batch.done < batch.count && (result == POL_OK || (sends && result == CHAN_NOT_READY))) {
        result = visit(&batch, sends, sends || batch.done == 0, deadline);
        if (batch.parcel)
            pol__parcel_open(self, batch.parcel);
        batch.parcel = NULL;
        /* A long batch must not keep a collector waiting. */
        pol__safepoint(self);
    }
    counter_add(&self->worker->operations, batch.done);
    if (sends && unlikely(result == POL_ECLOSED))
        pol__chan_note_closed(self, call, true);
    return leave_with(self, RESULT_COUNT, batch.done ? (ssize_t)batch.done : result);
}

ssize_t pol_chan_send_many(pol_chan *ch, const void *array, size_t size, size_t count,
                           int64_t deadline)
{
    struct batch batch = {.ch = ch, .array = (void *)array, .count = count};
    return transfer(batch, size, true, deadline, "pol_send_many");
}

ssize_t pol_chan_recv_many(pol_chan *ch, void *array, size_t size, size_t capacity,
                           int64_t deadline)
{
    struct batch batch = {.ch = ch, .array = array, .count = capacity};
    return transfer(batch, size, false, deadline, "pol_recv_many");
}
