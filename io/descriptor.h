/* What the calls of io/ share: the table of descriptors, and the loop that tries a system call
 * until it no longer has to wait. Everything here is called from outside the runtime. */
#ifndef POL_IO_DESCRIPTOR_H
#define POL_IO_DESCRIPTOR_H

#include "platform/sanitizer.h"
#include "polder/io.h"
#include "sched/poller.h"
#include "sched/settings.h"
#include "sched/steps.h"
#include "sched/watch.h"

enum descriptor_kind {
    DESCRIPTOR_OTHER,
    DESCRIPTOR_PIPE,
    DESCRIPTOR_SOCKET,
    DESCRIPTOR_TCP
};

enum descriptor_origin {
    ORIGIN_MADE_HERE,
    ORIGIN_ADOPTED,
    ORIGIN_ADOPTED_LISTENER,
    ORIGIN_STANDARD_STREAM /* adopted: 0, 1, 2, or another descriptor of the same file */
};

/* See io/outside.c. */
struct outlook {
    int waiters;
    uint8_t verdict; /* of enum outside */
    bool lasts;
};

struct descriptor {
    _Alignas(CACHE_LINE) _Atomic uint64_t state; /* see io/descriptor.c */
    struct watch watch;
    _Atomic uint64_t drained;  /* see io/stream.c */
    struct wait_queue writers; /* waiting for their turn; under the watch's lock, as `writing` is */
    bool writing;
    _Atomic bool was_blocking; /* we set O_NONBLOCK, and must clear it again */
    uint8_t kind;              /* of enum descriptor_kind; fixed while it is open, as `origin` is */
    _Atomic uint8_t origin;    /* of enum descriptor_origin */
    struct outlook outlook;
    struct socket *_Atomic simulated; /* see io/simulated/simulated.h; NULL for a real one */
};

_Static_assert(sizeof(struct descriptor) <= 128, "a system call touches no third cache line");

/* The top bit keeps a handle from looking like a pointer into a region. */
static inline pol_fd handle_make(int number, uint32_t epoch)
{
    return (pol_fd){UINT64_C(1) << 63 | (uint64_t)epoch << 31 | (uint32_t)number};
}

static inline int handle_number(pol_fd fd)
{
    return (int)(fd.pol_impl_handle & INT32_MAX);
}

static inline uint32_t handle_epoch(pol_fd fd)
{
    return (uint32_t)(fd.pol_impl_handle >> 31);
}

static inline ssize_t system_result(ssize_t result)
{
    return result < 0 ? -errno : result;
}

/* As in Go, whatever came before a write or a close happens before what follows a later read. */
static inline void io_release(void)
{
    sanitizer_release(own_fiber(), &pol__shared_edges[EDGE_IO]);
}

static inline void io_acquire(void)
{
    sanitizer_acquire(own_fiber(), &pol__shared_edges[EDGE_IO]);
}

/* Begins a call that will make a descriptor or a subscription, by starting the poller. */
int pol__io_begin(const char *call);
/* The same, inside the runtime. */
int pol__io_start(void);

/* Gives `number`, which the kernel has just made, a handle. On failure it closes the number. */
int pol__descriptor_open(pol_fd *fd, int number, enum descriptor_kind kind, const char *call);

/* The slot of the handle's number, whoever has that now; NULL if it cannot be a handle. */
struct descriptor *pol__descriptor_slot(pol_fd fd);

bool pol__descriptor_is_open(pol_fd fd);

/* The handle that has `number`, if that is simulated; else a closed one. */
pol_fd pol__descriptor_simulated_at(int number);

/* pol_fd_close, inside the runtime. The network must then settle. */
void pol__descriptor_close_simulated(pol_fd fd, struct wake_list *woken);

static inline struct socket *simulated(const struct descriptor *descriptor)
{
    struct socket *socket = atomic_load(&descriptor->simulated);
    return unlikely(socket) ? socket : NULL;
}

static inline bool is_simulated(pol_fd fd)
{
    return unlikely(pol__settings.simulate) && pol__descriptor_is_open(fd) &&
           simulated(pol__descriptor_slot(fd));
}

/* Visits each descriptor that is open or being closed. It takes no lock. */
void pol__descriptors_each(void (*visit)(struct descriptor *descriptor, pol_fd fd));

/* Makes a system call on `number`, which stays open meanwhile, and returns its system_result(). It
 * must not call the runtime, inside which it runs for a simulated descriptor. */
typedef ssize_t io_attempt(struct descriptor *descriptor, int number, void *context);

enum {
    READ_IN_LINE = WATCH_READ | WATCH_IN_LINE,
    WRITE_IN_LINE = WATCH_WRITE | WATCH_IN_LINE
};

struct io_operation {
    const char *call;
    unsigned interest; /* of enum watch_interest. 0: never wait, and let -EAGAIN through */
    io_attempt *attempt;
};

/* One attempt, with the edges that it makes. */
static inline ssize_t io_attempt_in_order(const struct io_operation *operation,
                                          struct descriptor *descriptor, int number, void *context)
{
    if (operation->interest == WRITE_IN_LINE)
        io_release();
    ssize_t result = operation->attempt(descriptor, number, context);
    if (operation->interest & WATCH_READ && result >= 0)
        io_acquire();
    return result;
}

/* Repeats the attempt for as long as it gives -EINTR or, after a wait, -EAGAIN. The call must
 * have entered the runtime before. */
ssize_t pol__io_retry(const struct io_operation *operation, pol_fd fd, void *context,
                      int64_t deadline);

/* The same for a descriptor that was not ready after `event_count` was read: it waits first. */
ssize_t pol__io_wait_and_retry(const struct io_operation *operation, pol_fd fd, void *context,
                               uint32_t event_count, int64_t deadline);

/* ---- A call enters the runtime several times, and is one line in a seeded run's report ---- */

static inline struct goroutine *io_enter(const char *call, pol_fd fd)
{
    struct goroutine *self = pol__enter(call);
    if (unlikely(calls_are_steps()) && fd.pol_impl_handle)
        pol__step_on_descriptor(self, handle_number(fd));
    return self;
}

/* For a call that has entered before. A step with no name leaves its line open. */
static inline struct goroutine *io_reenter(const char *call)
{
    return pol__enter(unlikely(calls_are_steps()) ? NULL : call);
}

static inline ssize_t io_return(enum result_kind kind, ssize_t result)
{
    return unlikely(calls_are_steps()) ? leave_with(pol__enter(NULL), kind, result) : result;
}

/* The same for a call that has made a descriptor, unless it has failed. */
static inline int io_return_new(const pol_fd *fd, int result)
{
    if (likely(!calls_are_steps()))
        return result;
    struct goroutine *self = pol__enter(NULL);
    if (result == POL_OK)
        pol__step_on_descriptor(self, handle_number(*fd));
    return leave_with_status(self, result);
}

/* A call that need not wait still enters the runtime once, so that misuse is caught, a seeded run
 * can switch, and a goroutine whose descriptor is always ready can be preempted. */
static inline ssize_t io_perform(const struct io_operation *operation, pol_fd fd, void *context,
                                 int64_t deadline)
{
    pol__leave(io_enter(operation->call, fd));
    return pol__io_retry(operation, fd, context, deadline);
}

/* From io/signals.c, for the poller. */
void pol__subscriptions_deliver(struct wake_list *woken);
void pol__subscriptions_stop(void);

#endif
