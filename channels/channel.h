/* The channel, and the steps that sends, receives and selects are made of.
 *
 * If receivers wait the buffer is empty, and if senders wait it is full. Both kinds wait at once
 * only for one select, or while one of them has been claimed elsewhere. Every message is copied
 * under the lock, so a collector that takes the lock finds it in exactly one place. Whoever
 * completes a waiter's operation wakes it after unlocking, and touches neither afterwards. */
#ifndef POL_CHANNELS_CHANNEL_H
#define POL_CHANNELS_CHANNEL_H

#include "channels/edges.h"
#include "polder/channel.h"
#include "runtime/hooks.h"
#include "sched/pace.h"
#include "sched/settings.h"
#include "sched/steps.h"
#include "sched/wait_graph.h"
#include "sched/wait_queue.h"

#include <string.h>

enum {
    CHAN_CAN_RECV = 1,
    CHAN_CAN_SEND = 2
};

/* What a channel accepts on its fast path. One with pointer-sized messages begins as CHAN_POINTERS:
 * its buffer is known to hold only pointers, so a collector that has stopped all its users may move
 * what they point to. The first send of anything else makes it CHAN_ANYTHING. */
enum {
    CHAN_ANYTHING,
    CHAN_POINTERS,
    CHAN_NOTHING, /* a timer: `buffer` is a struct chan_timer */
    CHAN_DONE     /* nothing either: see done.c */
};

enum {
    CHAN_HAS_PARCELS = 1, /* `parcels` is set */
    CHAN_NEEDS_CARE = 2,  /* it is a timer or in no region, or POLDER_DEBUG=check is on */
    CHAN_GETS_SIGNALS = 4 /* the runtime sends on it */
};

#define NO_SHORTCUT SIZE_MAX

/* A send or receive that finds what it needs touches only the first cache line, and its slot. */
struct pol_chan {
    struct spinlock lock;  /* protects all that changes */
    _Atomic uint8_t ready; /* as of the last unlock: a hint for a select */
    bool closed;
    _Atomic uint8_t hindrances; /* to the shortcut of a receive */
    _Atomic uint8_t accepts;
    size_t item_size, capacity;
    size_t count, head;
    struct wait_queue senders, receivers;
    /* The size, as a send passes it, that needs no more checks; NO_SHORTCUT if there is none. */
    _Atomic size_t shortcut_size;

    struct parcel **parcels; /* for each slot; made by the first give */
    struct label label;
    _Atomic uint64_t stamp; /* 0 in a region: see outside.c */
    _Alignas(16) unsigned char buffer[];
};

/* One end of a transfer, waiting or not. */
struct chan_waiter {
    struct waiter waiter;
    void *value;
    struct parcel *parcel; /* that a sender offers, or a receiver was given */
    int32_t outcome;       /* what to claim it with; plus 1 if the channel has closed */
    uint32_t more;         /* of a batch: the places after the first that a partner has not used */
    bool needs_no_scan;    /* nor do those before it: see channel.c */
};

/* What an attempt returns instead of POL_OK or POL_ECLOSED. */
#define CHAN_NOT_READY 1

static inline uint8_t chan_accepts(const pol_chan *ch)
{
    /* Relaxed: a collector relies on it only once the sender that changed it is stopped. */
    return atomic_load_explicit(&ch->accepts, memory_order_relaxed);
}

static inline uint8_t chan_hindrances(const pol_chan *ch)
{
    /* Relaxed: CHAN_HAS_PARCELS is set, and relied on, under the lock; the others never change. */
    return atomic_load_explicit(&ch->hindrances, memory_order_relaxed);
}

static inline bool chan_is_timer(const pol_chan *ch)
{
    return chan_accepts(ch) == CHAN_NOTHING;
}

static inline bool chan_is_done(const pol_chan *ch)
{
    return chan_accepts(ch) == CHAN_DONE;
}

/* For ThreadSanitizer: what was released when the channel was closed. */
static inline const void *chan_closing_key(const pol_chan *ch)
{
    return TSAN_PROGRAM && chan_is_done(ch) ? (const void *)&pol__shared_edges[EDGE_CANCEL] : ch;
}

static inline void chan_lock(pol_chan *ch)
{
    spin_lock(&ch->lock);
}

static ALWAYS_INLINE uint8_t chan_readiness(const pol_chan *ch)
{
    bool can_recv = ch->count | (uintptr_t)ch->senders.first | ch->closed;
    bool can_send = (ch->count ^ ch->capacity) | (uintptr_t)ch->receivers.first | ch->closed;
    return (uint8_t)(can_recv * CHAN_CAN_RECV | can_send * CHAN_CAN_SEND);
}

static ALWAYS_INLINE void chan_unlock_as(pol_chan *ch, uint8_t readiness)
{
    /* Relaxed: whoever acts on the hint takes the lock. */
    atomic_store_explicit(&ch->ready, readiness, memory_order_relaxed);
    spin_unlock(&ch->lock);
}

static ALWAYS_INLINE void chan_unlock(pol_chan *ch)
{
    chan_unlock_as(ch, chan_readiness(ch));
}

static inline void lock_channel(void *ch)
{
    chan_lock(ch);
}

static inline void unlock_channel(void *ch)
{
    chan_unlock(ch);
}

static ALWAYS_INLINE struct queue_lock chan_queue_lock(pol_chan *ch)
{
    return (struct queue_lock){lock_channel, unlock_channel, ch};
}

/* `to` may be NULL. */
static ALWAYS_INLINE void chan_copy(const pol_chan *ch, void *to, const void *from)
{
    if (unlikely(!to))
        return;
    if (likely(ch->item_size == 8))
        memcpy(to, from, 8);
    else if (ch->item_size == 4)
        memcpy(to, from, 4);
    else if (ch->item_size)
        memmove(to, from, ch->item_size);
}

static ALWAYS_INLINE struct chan_waiter *chan_claim(struct wait_queue *list, int32_t closed)
{
    for (struct waiter *waiter; (waiter = list->first);) {
        /* The waiter lies on the stack of a goroutine that will probably run next. */
        __builtin_prefetch((char *)waiter - 2 * CACHE_LINE);
        __builtin_prefetch((char *)waiter - CACHE_LINE);
        __builtin_prefetch((char *)waiter + CACHE_LINE);
        __builtin_prefetch((char *)waiter + 2 * CACHE_LINE);
        struct chan_waiter *peer = CONTAINER_OF(waiter, struct chan_waiter, waiter);
        if (waiter_claim(list, waiter, peer->outcome + closed))
            return peer;
    }
    return NULL;
}

static ALWAYS_INLINE void chan_push(pol_chan *ch, const void *value, struct parcel *parcel)
{
    size_t slot = ch->head + ch->count++;
    slot -= slot >= ch->capacity ? ch->capacity : 0;
    chan_copy(ch, ch->buffer + slot * ch->item_size, value);
    if (unlikely(parcel)) {
        pol__parcel_seal(parcel, ch);
        ch->parcels[slot] = parcel;
    }
}

static ALWAYS_INLINE struct parcel *chan_pop(pol_chan *ch, void *value)
{
    size_t slot = ch->head;
    ch->head = slot + 1 == ch->capacity ? 0 : slot + 1;
    ch->count--;
    chan_copy(ch, value, ch->buffer + slot * ch->item_size);
    if (likely(!(chan_hindrances(ch) & CHAN_HAS_PARCELS)))
        return NULL;
    struct parcel *parcel = ch->parcels[slot];
    ch->parcels[slot] = NULL;
    if (parcel)
        pol__parcel_unbuffer(parcel);
    return parcel;
}

static ALWAYS_INLINE struct sanitizer_fiber *waiter_fiber(const struct chan_waiter *peer)
{
    return fiber_of(peer->waiter.goroutine);
}

/* The key of the slot that is `ahead` places after the first message. */
static ALWAYS_INLINE const void *chan_slot_key(const pol_chan *ch, size_t ahead)
{
    return TSAN_PROGRAM ? slot_key(ch->buffer, ch->item_size, (ch->head + ahead) % ch->capacity)
                        : NULL;
}

/* For ThreadSanitizer: a message that goes straight to a receiver counts as having passed through
 * the buffer. */
static ALWAYS_INLINE void note_hand_over(pol_chan *ch, const void *value,
                                         const struct chan_waiter *receiver)
{
    if (TSAN_PROGRAM && ch->capacity) {
        edges_of_send(own_fiber(), chan_slot_key(ch, 0), value, ch->item_size);
        edges_of_receive(waiter_fiber(receiver), chan_slot_key(ch, 0), receiver->value,
                         ch->item_size);
        ch->head = (ch->head + 1) % ch->capacity;
    } else {
        edges_of_rendezvous(own_fiber(), value, waiter_fiber(receiver), receiver->value,
                            ch->item_size);
    }
}

/* These two are called with the lock held, and set *woken to a goroutine that must be woken. */
static ALWAYS_INLINE int chan_try_send(pol_chan *ch, const void *value, struct parcel *parcel,
                                       struct goroutine **woken)
{
    if (unlikely(ch->closed)) {
        edges_of_notice(own_fiber(), ch, NULL, 0);
        return POL_ECLOSED;
    }
    struct chan_waiter *receiver = chan_claim(&ch->receivers, false);
    if (receiver) {
        note_hand_over(ch, value, receiver);
        chan_copy(ch, receiver->value, value);
        if (unlikely(parcel)) {
            pol__parcel_seal(parcel, NULL);
            receiver->parcel = parcel;
        }
        *woken = receiver->waiter.goroutine;
        return POL_OK;
    }
    if (ch->count == ch->capacity)
        return CHAN_NOT_READY;
    edges_of_send(own_fiber(), chan_slot_key(ch, ch->count), value, ch->item_size);
    chan_push(ch, value, parcel);
    return POL_OK;
}

static ALWAYS_INLINE int chan_try_recv(pol_chan *ch, void *value, struct parcel **parcel,
                                       struct goroutine **woken)
{
    struct chan_waiter *sender = chan_claim(&ch->senders, false);
    if (sender)
        *woken = sender->waiter.goroutine;
    if (ch->count) {
        if (TSAN_PROGRAM && chan_is_timer(ch))
            edges_of_notice(own_fiber(), ch, value, ch->item_size);
        else
            edges_of_receive(own_fiber(), chan_slot_key(ch, 0), value, ch->item_size);
        if (sender)
            edges_of_send(waiter_fiber(sender), chan_slot_key(ch, 0), sender->value, ch->item_size);
        *parcel = chan_pop(ch, value);
        if (sender)
            chan_push(ch, sender->value, sender->parcel);
        return POL_OK;
    }
    if (sender) {
        edges_of_rendezvous(waiter_fiber(sender), sender->value, own_fiber(), value, ch->item_size);
        chan_copy(ch, value, sender->value);
        *parcel = sender->parcel;
        if (unlikely(sender->parcel))
            pol__parcel_seal(sender->parcel, NULL);
        return POL_OK;
    }
    if (likely(!ch->closed))
        return CHAN_NOT_READY;
    edges_of_notice(own_fiber(), chan_closing_key(ch), value, ch->item_size);
    if (value)
        memset(value, 0, ch->item_size);
    return POL_ECLOSED;
}

/* Whether it is in no region by design. If so, it is now fit for use in this run. */
bool pol__chan_is_outside(pol_chan *ch);
void pol__chan_finish_outside(pol_chan *ch);

/* Before any use that skips chan_check(). With POLDER_DEBUG=check it aborts unless the caller may
 * use the channel. */
static inline void chan_require_holder(struct goroutine *self, pol_chan *ch, const char *call)
{
    if (!pol__chan_is_outside(ch) && pol__settings.check)
        pol__require_holder_of(self, ch, call);
}

/* Aborts on misuse, and with POLDER_DEBUG=check unless the caller holds the channel's region. */
void pol__chan_check(struct goroutine *self, pol_chan *ch, const void *value, size_t size,
                     bool sends, const char *call);

/* Whether the message is sure to pass the checks. */
static ALWAYS_INLINE bool chan_expects(const pol_chan *ch, const void *value, size_t size,
                                       bool sends)
{
    if (!sends)
        return likely(size == ch->item_size) && likely(!(chan_hindrances(ch) & CHAN_NEEDS_CARE));
    /* Relaxed: as in chan_accepts(). */
    return likely(size == atomic_load_explicit(&ch->shortcut_size, memory_order_relaxed)) &&
           (likely(value) || !size);
}

static ALWAYS_INLINE void chan_check(struct goroutine *self, pol_chan *ch, const void *value,
                                     size_t size, bool sends, const char *call)
{
    if (!chan_expects(ch, value, size, sends))
        pol__chan_check(self, ch, value, size, sends, call);
}

/* A parcel for a give on `ch`, which then has room for it. NULL if out of memory. */
struct parcel *pol__chan_parcel(struct goroutine *self, pol_chan *ch, const void *value,
                                pol_region *region, const char *call);

/* `extra` bytes follow the buffer. */
pol_chan *pol__chan_new(struct goroutine *self, pol_region *region, size_t item_size,
                        size_t capacity, size_t extra, const char *call);

void pol__chan_describe(const void *object, struct wait_subject *subject);

/* The part of a wait_reason that has waits on a channel named in dumps and counted in traces. */
#define WAIT_ON_CHANNEL(verb) .kind = (verb), .describe = pol__chan_describe

/* The `wakers` of a receiver. A sender must use pol__woken_by_users(), as a give that has just been
 * received may have taken its channel along. */
void pol__receiver_wakers(struct wait_graph *graph, const void *object, graph_node woken);

static ALWAYS_INLINE struct step_object chan_as_object(const pol_chan *ch, bool is_new)
{
    return (struct step_object){NOUN_CHANNEL, is_new, ch, pol__chan_describe};
}

/* Only for a channel that has passed its checks, or NULL. */
static ALWAYS_INLINE void step_on_channel(struct goroutine *self, const pol_chan *ch, bool is_new)
{
    if (unlikely(calls_are_steps())) {
        struct step_object object = chan_as_object(ch, is_new);
        pol__step_on(self, &object);
    }
}

/* For a send or a close that has met a closed channel. With POLDER_DEBUG=strict, the run fails. */
void pol__chan_note_closed(struct goroutine *self, const char *call, bool sends);

/* A send that does not wait, from any thread of the runtime. Returns whether it was delivered. */
bool pol__chan_offer(pol_chan *ch, const void *value, struct wake_list *woken);

/* With a timer channel's lock held: puts in the tick that is due, unless others wait for it. */
void pol__timer_chan_refresh(pol_chan *ch);
/* The same, after a receiver has joined its queue or left it: sets or stops its alarm. One that has
 * joined has prepared to park. */
void pol__timer_chan_watch(pol_chan *ch, struct worker *here);
/* With no lock held: whether a tick is to come. */
bool pol__timer_chan_is_set(pol_chan *ch);
/* With no lock held. No alarm touches the channel afterwards. */
void pol__timer_chan_finalize(pol_chan *ch);

static inline void watch_and_unlock_timer(void *ch)
{
    pol__timer_chan_watch(ch, pol__current()->worker);
    chan_unlock(ch);
}

/* The lock for waiting on a timer channel. */
static ALWAYS_INLINE struct queue_lock timer_queue_lock(pol_chan *ch)
{
    return (struct queue_lock){lock_channel, watch_and_unlock_timer, ch};
}

/* The group of a done channel that is in a region, or NULL. */
struct group *pol__done_owner(pol_chan *ch);

extern INTERNAL const struct wait_reason pol__to_send, pol__to_receive;

/* Waits for the deadline or a cancellation, and leaves the runtime. */
int pol__chan_wait_on_null(struct goroutine *self, int64_t deadline);

/* Called with the lock held. If no partner comes it returns CHAN_NOT_READY, with the lock held
 * again; any other result leaves it unlocked. */
static ALWAYS_INLINE int chan_wait(struct goroutine *self, pol_chan *ch, bool sends,
                                   struct chan_waiter *entry, struct queue_lock lock,
                                   int64_t deadline)
{
    bool exclusive = deadline == POL_FOREVER && !may_be_canceled(self);
    int refusal = exclusive ? POL_OK : wait_refusal(self, deadline);
    if (unlikely(refusal != POL_OK)) {
        chan_unlock(ch);
        uncount_operation(self);
        return refusal;
    }
    if (sends && entry->parcel && unlikely(pol__tracing)) /* it may give the channel away */
        pol__trace_subject(self, &pol__to_send, ch);
    entry->outcome = 0;
    entry->needs_no_scan = false;
    int outcome = wait_in_queue(self, &entry->waiter,
                                (struct wait){.queue = sends ? &ch->senders : &ch->receivers,
                                              .lock = lock,
                                              .reason = sends ? &pol__to_send : &pol__to_receive,
                                              .object = ch,
                                              .deadline = deadline,
                                              .exclusive = exclusive});
    if (likely(outcome >= 0))
        return outcome ? POL_ECLOSED : POL_OK;
    chan_lock(ch);
    return CHAN_NOT_READY;
}

#endif
