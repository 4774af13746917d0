/* Channels, select and timers. A call that may wait returns POL_OK, POL_ECLOSED, POL_ETIMEDOUT or
 * POL_ECANCELED; unless it returns POL_OK, nothing was sent or received. One that can complete
 * at once does, even after its deadline or a cancellation. */
#ifndef POL_CHANNEL_H
#define POL_CHANNEL_H

#include "base.h"

#include <sys/types.h>

/* POL_IMPL_SIZE_AT for a send, with a mark on the size of a message that is itself a pointer. */
#define POL_IMPL_POINTER_SIZE (sizeof(void *) | (size_t)1 << 31 << 31)
#ifdef __cplusplus
template <typename T> char (&pol_impl_two_if_pointer(T *const *))[2];
char pol_impl_two_if_pointer(const volatile void *);
#define POL_IMPL_POINTER_AT(...) (sizeof pol_impl_two_if_pointer(__VA_ARGS__) == 2)
#else
/* An array is of the class of pointers too, but is not of the type that it decays to. */
#define POL_IMPL_IS_POINTER(value)                                            \
    ((__builtin_classify_type(value) == __builtin_classify_type((void *)0)) & \
     __builtin_types_compatible_p(__typeof__(value), __typeof__((void)0, value)))
#define POL_IMPL_POINTER_AT(...) POL_IMPL_IS_POINTER(POL_IMPL_AT(__VA_ARGS__))
#endif
#define POL_IMPL_SEND_SIZE(...) \
    (POL_IMPL_SIZE_AT(__VA_ARGS__) | POL_IMPL_POINTER_AT(__VA_ARGS__) * POL_IMPL_POINTER_SIZE)

#ifdef __cplusplus
extern "C" {
#endif

/** A first-in, first-out queue of messages of one size. A NULL channel is never ready. */
typedef struct pol_chan pol_chan;

/**
 * A channel that lives in `region` and never moves, or NULL if there is no memory. It buffers
 * `capacity` messages of `item_size` bytes; with capacity 0, sender and receiver meet.
 */
POL_API pol_chan *pol_chan_new(pol_region *region, size_t item_size, size_t capacity);

/**
 * `pol_send(ch, &v)` sends a copy of `v`. Aborts if `v` is not of the channel's size. While it
 * waits in a channel of a collected region, a `v` that is a pointer is like a pointer field: the
 * collector may update it. In C++, `v` must be trivially copyable, in every form of send and
 * receive.
 */
#define pol_send(ch, ...) \
    pol_chan_send((ch), (__VA_ARGS__), POL_IMPL_SEND_SIZE(__VA_ARGS__), POL_FOREVER)

/** pol_send with a deadline, such as `pol_now() + POL_SEC`. A compound literal with commas needs
 * brackets round it here, and in the forms that give. */
#define pol_send_until(ch, value, deadline) \
    pol_chan_send((ch), (value), POL_IMPL_SEND_SIZE(value), (deadline))

/**
 * `pol_recv(ch, &v)` receives into `v`; NULL discards the message. A closed channel first gives
 * what it has buffered, then POL_ECLOSED with `v` zeroed.
 */
#define pol_recv(ch, ...) \
    pol_chan_recv((ch), (__VA_ARGS__), POL_IMPL_SIZE_AT(__VA_ARGS__), POL_FOREVER)

/** pol_recv with a deadline. */
#define pol_recv_until(ch, value, deadline) \
    pol_chan_recv((ch), (value), POL_IMPL_SIZE_AT(value), (deadline))

/**
 * `pol_give(ch, &v, region)` is a send that carries one of the sender's holds on `region` to the
 * receiver. If it fails, POL_ENOMEM included, the sender still has that hold. If nobody ever
 * receives the message, the hold is released with the channel.
 */
#define pol_give(ch, value, region) pol_give_until(ch, value, region, POL_FOREVER)

/** pol_give with a deadline. */
#define pol_give_until(ch, value, region, deadline) \
    pol_chan_give((ch), (value), POL_IMPL_SIZE_AT(value), (region), (deadline))

/**
 * Sends the `count` messages of `array`, in order, waiting for room as often as need be. Others'
 * messages may come between them. Returns how many were sent, which is fewer than `count` only if
 * the channel was closed, the deadline passed or the caller was cancelled; if none was, that code.
 */
#define pol_send_many(ch, array, count, deadline) \
    pol_chan_send_many((ch), (array), POL_IMPL_SEND_SIZE(array), (count), (deadline))

/**
 * Waits for one message, and then takes as many more as are there, up to `capacity` in all. Returns
 * how many, or a code if there was none. A NULL `array` discards them.
 */
#define pol_recv_many(ch, array, capacity, deadline) \
    pol_chan_recv_many((ch), (array), POL_IMPL_SIZE_AT(array), (capacity), (deadline))

/** pol_send_until for a message whose size is known only at run time. */
POL_API int pol_chan_send(pol_chan *ch, const void *value, size_t size, int64_t deadline);

/** pol_recv_until for a message whose size is known only at run time. */
POL_API int pol_chan_recv(pol_chan *ch, void *value, size_t size, int64_t deadline);

/** pol_give_until for a message whose size is known only at run time. */
POL_API int pol_chan_give(pol_chan *ch, const void *value, size_t size, pol_region *region,
                          int64_t deadline);

/** pol_send_many for messages whose size is known only at run time. */
POL_API ssize_t pol_chan_send_many(pol_chan *ch, const void *array, size_t size, size_t count,
                                   int64_t deadline);

/** pol_recv_many for messages whose size is known only at run time. */
POL_API ssize_t pol_chan_recv_many(pol_chan *ch, void *array, size_t size, size_t capacity,
                                   int64_t deadline);

/** Closes the channel and fails its waiters. Returns POL_OK, or POL_ECLOSED if it was closed. */
POL_API int pol_close(pol_chan *ch);

/** The number of messages in the buffer. */
POL_API size_t pol_chan_len(pol_chan *ch);

/** The number of messages that the buffer can hold. */
POL_API size_t pol_chan_cap(const pol_chan *ch);

/* For polder.hpp: a channel in the caller's memory, of a size that is 0 if it would overflow. */
POL_API size_t pol_impl_chan_size(size_t item_size, size_t capacity);
POL_API pol_chan *pol_impl_chan_init(void *memory, size_t item_size, size_t capacity);
POL_API void pol_impl_chan_finish(pol_chan *ch, void (*destroy)(const void *message));

/** What a case of a select does. */
typedef enum pol_case_kind {
    POL_CASE_RECV,
    POL_CASE_SEND,
    POL_CASE_GIVE
} pol_case_kind;

/** One case of a select. Write it with POL_RECV, POL_SEND or POL_GIVE. */
typedef struct pol_case {
    /** Set this to NULL to switch the case off. */
    pol_chan *chan;
    /** The message to send, or the place to receive into. */
    void *value;
    /** The size of the message. */
    size_t size;
    /** The region to give. */
    pol_region *region;
    pol_case_kind kind;
    /** In the case that fired, POL_OK or POL_ECLOSED. */
    int status;
} pol_case;

static inline pol_case pol_impl_case(pol_case_kind kind, pol_chan *ch, const void *value,
                                     size_t size, pol_region *region)
{
    pol_case made = {ch, NULL, size, region, kind, POL_OK};
    __builtin_memcpy((void *)&made.value, (const void *)&value, sizeof value);
    return made;
}

/* Not const, so that compilers refuse a constant and know that the variable gets a value. */
static inline pol_case pol_impl_recv_case(pol_chan *ch, void *value, size_t size)
{
    return pol_impl_case(POL_CASE_RECV, ch, value, size, NULL);
}

/** `POL_RECV(ch, &v)` is a case that receives. */
#define POL_RECV(ch, ...) pol_impl_recv_case((ch), (__VA_ARGS__), POL_IMPL_SIZE_AT(__VA_ARGS__))

/** `POL_SEND(ch, &v)` is a case that sends. */
#define POL_SEND(ch, ...) \
    pol_impl_case(POL_CASE_SEND, (ch), (__VA_ARGS__), POL_IMPL_SIZE_AT(__VA_ARGS__), NULL)

/** `POL_GIVE(ch, &v, region)` is a case that gives. */
#define POL_GIVE(ch, value, region) \
    pol_impl_case(POL_CASE_GIVE, (ch), (value), POL_IMPL_SIZE_AT(value), (region))

/**
 * Carries out exactly one case, chosen uniformly among those that are ready, waiting for one if
 * need be. Returns its index, with its result in `.status`; or POL_ETIMEDOUT, POL_ECANCELED or
 * POL_ENOMEM. A case on a closed channel is ready.
 */
POL_API int pol_select(pol_case *cases, size_t count, int64_t deadline);

/**
 * A channel in `region` that delivers the time, an int64_t, once after `delay` nanoseconds; or NULL
 * if there is no memory. That is the time when it was due, even for a late receiver. It costs
 * nothing while nobody waits on it, so it need not be stopped.
 */
POL_API pol_chan *pol_timer_new(pol_region *region, int64_t delay);

/**
 * A timer that delivers every `period` nanoseconds, which must be positive. Ticks that a slow
 * receiver misses are dropped.
 */
POL_API pol_chan *pol_ticker_new(pol_region *region, int64_t period);

/**
 * Starts a timer again, or gives a ticker a new period. No time from before the call is delivered
 * after it. Returns whether a delivery was still to come.
 */
POL_API bool pol_timer_reset(pol_chan *timer, int64_t delay);

/** Stops a timer or ticker without closing it. Returns whether a delivery was still to come. */
POL_API bool pol_timer_stop(pol_chan *timer);

#ifdef __cplusplus
}
#endif

#endif
