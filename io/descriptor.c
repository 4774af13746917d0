/* The table of descriptors: opening, using and closing them.
 *
 * Each number has a slot, for the life of the process. Its state is one word: an epoch, which tells
 * one descriptor with that number from the next, a phase, and a count of uses. A use covers one
 * system call and never a wait. The number is not closed during a use, so no call can reach another
 * file that was given the same number.
 *
 * System calls are made outside the runtime, where blocking does no harm. A goroutine may be
 * dropped whenever it enters or leaves the runtime, so it does neither during a use. Whatever phase
 * a dropped goroutine leaves behind, the end of the run can finish the closing from there.
 *
 *   FREE -> OPEN -> CLOSING (no new uses, no waiters) -> FREE
 *                           -> ORPHANED (the last use closes it) -> FREE */
#include "io/descriptor.h"

#include "io/blocking.h"
#include "io/outside.h"
#include "io/simulated/simulated.h"
#include "platform/clock.h"
#include "platform/descriptors.h"
#include "platform/memory.h"
#include "runtime/hooks.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

enum phase {
    PHASE_FREE,
    PHASE_OPEN,
    PHASE_CLOSING,
    PHASE_ORPHANED
};

#define USES_MASK ((UINT64_C(1) << 30) - 1)

/* How long a close waits for system calls in progress. Only one on a file can take that long. */
#define CLOSE_PATIENCE POL_SEC

/* Each block of slots is twice as long as the one before. */
enum {
    FIRST_BLOCK_BITS = 10,
    FIRST_BLOCK = 1 << FIRST_BLOCK_BITS,
    BLOCKS = 32 - FIRST_BLOCK_BITS
};

static struct descriptor *_Atomic blocks[BLOCKS];
static _Atomic int highest_number;

static uint64_t state_make(uint32_t epoch, enum phase phase)
{
    return (uint64_t)epoch << 32 | (uint64_t)phase << 30;
}

static enum phase state_phase(uint64_t state)
{
    return (enum phase)(state >> 30 & 3);
}

static bool state_is(uint64_t state, pol_fd fd, enum phase phase)
{
    return (state & ~USES_MASK) == state_make(handle_epoch(fd), phase);
}

static unsigned block_of(int number)
{
    return 31 - (unsigned)__builtin_clz(((unsigned)number >> FIRST_BLOCK_BITS) + 1);
}

static struct descriptor *slot_find(int number)
{
    unsigned block = block_of(number);
    struct descriptor *slots = atomic_load(&blocks[block]);
    return slots ? &slots[(size_t)number + FIRST_BLOCK - ((size_t)FIRST_BLOCK << block)] : NULL;
}

static struct descriptor *slot_make(int number)
{
    unsigned block = block_of(number);
    if (!atomic_load(&blocks[block])) {
        size_t size = sizeof(struct descriptor) * FIRST_BLOCK << block;
        struct descriptor *none = NULL, *slots = pol__map(size);
        if (slots && !atomic_compare_exchange_strong(&blocks[block], &none, slots))
            pol__unmap(slots, size);
    }
    int highest = atomic_load(&highest_number);
    while (highest < number && !atomic_compare_exchange_weak(&highest_number, &highest, number))
        continue;
    return slot_find(number);
}

struct descriptor *pol__descriptor_slot(pol_fd fd)
{
    return fd.pol_impl_handle >> 63 ? slot_find(handle_number(fd)) : NULL;
}

static pol_fd current_handle(struct descriptor *descriptor, int number)
{
    return handle_make(number, (uint32_t)(atomic_load(&descriptor->state) >> 32));
}

void pol__descriptors_each(void (*visit)(struct descriptor *descriptor, pol_fd fd))
{
    for (int number = atomic_load(&highest_number); number >= 0; number--) {
        struct descriptor *descriptor = slot_find(number);
        if (descriptor && state_phase(atomic_load(&descriptor->state)) != PHASE_FREE)
            visit(descriptor, current_handle(descriptor, number));
    }
}

/* ThreadSanitizer watches the system calls on a number, and has to be told that each use comes
 * after the opening and before the closing. Uses stay unordered among themselves. */
static const void *edge_from_opening(const struct descriptor *descriptor)
{
    return &descriptor->state;
}

static const void *edge_to_closing(const struct descriptor *descriptor)
{
    return &descriptor->drained;
}

static int close_number(struct descriptor *descriptor, int number)
{
    sanitizer_acquire(own_fiber(), edge_to_closing(descriptor));
    /* The shell, and the next program that it starts, share these with us. */
    if (atomic_load(&descriptor->origin) == ORIGIN_STANDARD_STREAM &&
        atomic_load(&descriptor->was_blocking))
        pol__blocking_restore(number, ORIGIN_STANDARD_STREAM);
    io_release();
    /* On Linux the number is free after EINTR too. */
    return close(number) == 0 || errno == EINTR ? POL_OK : -errno;
}

static bool use_begin(struct descriptor *descriptor, pol_fd fd)
{
    uint64_t state = atomic_load(&descriptor->state);
    while (state_is(state, fd, PHASE_OPEN)) {
        if (atomic_compare_exchange_weak(&descriptor->state, &state, state + 1)) {
            sanitizer_acquire(own_fiber(), edge_from_opening(descriptor));
            return true;
        }
    }
    return false;
}

static void use_end(struct descriptor *descriptor, pol_fd fd)
{
    sanitizer_release(own_fiber(), edge_to_closing(descriptor));
    if (atomic_fetch_sub(&descriptor->state, 1) - 1 ==
        state_make(handle_epoch(fd), PHASE_ORPHANED)) {
        atomic_store(&descriptor->state, PHASE_FREE);
        (void)close_number(descriptor, handle_number(fd));
    }
}

static int await_event(const struct io_operation *operation, struct descriptor *descriptor,
                       pol_fd fd, struct watch_ticket *ticket, int64_t deadline)
{
    struct goroutine *self = io_reenter(operation->call);
    bool is_judged = watches_outside() && deadline != POL_NOWAIT;
    if (is_judged)
        pol__outside_wait_begins(descriptor, fd);
    int result = pol__watch_wait(self, &descriptor->watch, ticket, operation->interest, deadline);
    if (is_judged)
        pol__outside_wait_ends(descriptor, fd);
    pol__leave(self);
    return result;
}

static ssize_t keep_trying(const struct io_operation *operation, struct descriptor *descriptor,
                           pol_fd fd, void *context, struct watch_ticket *ticket, int64_t deadline)
{
    while (use_begin(descriptor, fd)) {
        ticket->event_count = atomic_load(&descriptor->watch.event_count);
        ssize_t result = io_attempt_in_order(operation, descriptor, handle_number(fd), context);
        use_end(descriptor, fd);

        if (result == -EINTR)
            continue;
        if (result != -EAGAIN || !operation->interest)
            return result;
        ticket->found_unready = true;
        result = await_event(operation, descriptor, fd, ticket, deadline);
        if (result != POL_OK)
            return result;
    }
    return POL_ECLOSED;
}

static ssize_t retry_in_turn(const struct io_operation *operation, pol_fd fd, void *context,
                             struct watch_ticket ticket, int64_t deadline)
{
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    if (!descriptor)
        return POL_ECLOSED;
    /* It tries even if this wait fails, since a call that is ready succeeds. */
    if (ticket.found_unready ||
        (operation->interest & WATCH_IN_LINE &&
         atomic_load(&watch_line_for(&descriptor->watch, operation->interest)->maybe_occupied)))
        (void)await_event(operation, descriptor, fd, &ticket, deadline);
    ssize_t result = keep_trying(operation, descriptor, fd, context, &ticket, deadline);
    if (ticket.has_turn) {
        struct goroutine *self = io_reenter(operation->call);
        pol__watch_pass_turn(self, &descriptor->watch, ticket.epoch, operation->interest);
        pol__leave(self);
    }
    return result;
}

ssize_t pol__io_retry(const struct io_operation *operation, pol_fd fd, void *context,
                      int64_t deadline)
{
    struct watch_ticket ticket = {.epoch = handle_epoch(fd)};
    if (likely(!pol__settings.simulate))
        return retry_in_turn(operation, fd, context, ticket, deadline);
    if (is_simulated(fd))
        return pol__simulated_retry(operation, fd, context, deadline);
    /* The simulation takes errno for a sign of the program's own system calls. */
    int saved = errno;
    ssize_t result = retry_in_turn(operation, fd, context, ticket, deadline);
    errno = saved;
    return result;
}

ssize_t pol__io_wait_and_retry(const struct io_operation *operation, pol_fd fd, void *context,
                               uint32_t event_count, int64_t deadline)
{
    if (unlikely(calls_are_steps()))
        pol__leave(io_enter(operation->call, fd));
    struct watch_ticket ticket = {
        .epoch = handle_epoch(fd), .event_count = event_count, .found_unready = true};
    return retry_in_turn(operation, fd, context, ticket, deadline);
}

/* ---- Closing ---- */

/* Changes the phase and keeps the uses. False if the handle is not in phase `from`. */
static bool change_phase(struct descriptor *descriptor, pol_fd fd, enum phase from, enum phase to)
{
    uint64_t state = atomic_load(&descriptor->state);
    while (state_is(state, fd, from))
        if (atomic_compare_exchange_weak(&descriptor->state, &state,
                                         state_make(handle_epoch(fd), to) | (state & USES_MASK)))
            return true;
    return false;
}

/* Ends the handle and its waits. NULL if somebody else has done that. */
static struct descriptor *end_handle(pol_fd fd, struct wake_list *woken)
{
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    if (!descriptor || !change_phase(descriptor, fd, PHASE_OPEN, PHASE_CLOSING))
        return NULL;
    pol__lock(&descriptor->watch.lock);
    pol__watch_retire(&descriptor->watch, woken);
    wait_queue_claim_all(&descriptor->writers, POL_ECLOSED, woken);
    descriptor->writing = false;
    pol__unlock(&descriptor->watch.lock);
    if (watches_outside())
        pol__outside_forget_waiters(descriptor);
    if (simulated(descriptor)) {
        io_release();
        pol__simulated_close(descriptor);
    }
    return descriptor;
}

static struct descriptor *begin_closing(pol_fd fd, const char *call)
{
    struct goroutine *self = io_enter(call, fd);
    struct wake_list woken = {0};
    struct descriptor *descriptor = end_handle(fd, &woken);
    if (unlikely(pol__settings.simulate))
        pol__network_settle(&woken);
    if (woken.length)
        pol__wake_all(self->worker, &woken);
    (void)leave_with_status(self, descriptor ? POL_OK : POL_ECLOSED);
    return descriptor;
}

static void await_uses(struct descriptor *descriptor, pol_fd fd, int64_t patience)
{
    int64_t limit = 0;
    for (unsigned attempts = 0;; pol__back_off(&attempts)) {
        uint64_t state = atomic_load(&descriptor->state);
        if (!state_is(state, fd, PHASE_CLOSING) || !(state & USES_MASK))
            return;
        if (!limit)
            limit = time_after(real_now(), patience);
        else if (real_now() > limit)
            return;
    }
}

/* Comes before the close, after which the kernel may give the number to another caller. */
static bool free_slot(struct descriptor *descriptor, pol_fd fd)
{
    uint64_t unused = state_make(handle_epoch(fd), PHASE_CLOSING);
    return atomic_compare_exchange_strong(&descriptor->state, &unused, PHASE_FREE);
}

static int finish_closing(struct descriptor *descriptor, pol_fd fd)
{
    for (;;) {
        if (free_slot(descriptor, fd))
            return close_number(descriptor, handle_number(fd));
        uint64_t state = atomic_load(&descriptor->state);
        if (!state_is(state, fd, PHASE_CLOSING))
            return POL_OK;
        uint64_t orphaned = state_make(handle_epoch(fd), PHASE_ORPHANED) | (state & USES_MASK);
        if (state & USES_MASK &&
            atomic_compare_exchange_strong(&descriptor->state, &state, orphaned))
            return POL_OK;
    }
}

int pol_fd_close(pol_fd fd)
{
    struct descriptor *descriptor = begin_closing(fd, __func__);
    if (!descriptor)
        return POL_ECLOSED;
    await_uses(descriptor, fd, CLOSE_PATIENCE);
    return finish_closing(descriptor, fd);
}

void pol__descriptor_close_simulated(pol_fd fd, struct wake_list *woken)
{
    struct descriptor *descriptor = end_handle(fd, woken);
    if (descriptor)
        (void)finish_closing(descriptor, fd);
}

int pol_fd_detach(pol_fd fd)
{
    if (is_simulated(fd))
        pol__simulated_before_detach(fd);
    struct descriptor *descriptor = begin_closing(fd, __func__);
    if (!descriptor)
        return POL_ECLOSED;
    await_uses(descriptor, fd, POL_FOREVER);
    bool was_blocking = atomic_load(&descriptor->was_blocking);
    enum descriptor_origin origin = atomic_load(&descriptor->origin);
    if (!free_slot(descriptor, fd))
        return POL_ECLOSED;
    sanitizer_acquire(own_fiber(), edge_to_closing(descriptor));
    int number = handle_number(fd);
    if (was_blocking)
        pol__blocking_restore(number, origin);
    return number;
}

static void close_deferred(void *handle)
{
    (void)pol_fd_close((pol_fd){(uintptr_t)handle});
}

static bool is_still_open(const void *handle)
{
    return pol__descriptor_is_open((pol_fd){(uintptr_t)handle});
}

int pol_fd_close_with(pol_fd fd, pol_region *region)
{
    pol__leave(io_enter(__func__, fd));
    if (!pol__descriptor_is_open(fd))
        return POL_ECLOSED;
    return pol__region_defer_while(region, close_deferred, (void *)(uintptr_t)fd.pol_impl_handle,
                                   is_still_open, __func__);
}

bool pol__descriptor_is_open(pol_fd fd)
{
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    return descriptor && state_is(atomic_load(&descriptor->state), fd, PHASE_OPEN);
}

pol_fd pol__descriptor_simulated_at(int number)
{
    struct descriptor *descriptor = number >= 0 ? slot_find(number) : NULL;
    return descriptor && simulated(descriptor) ? current_handle(descriptor, number) : (pol_fd){0};
}

int pol_fd_number(pol_fd fd)
{
    if (is_simulated(fd))
        pol__simulated_expose(fd);
    return pol__descriptor_is_open(fd) ? handle_number(fd) : POL_ECLOSED;
}

/* ---- A run ---- */

/* Deferred functions may still use the descriptor, and must not wait behind the dropped. */
static void forget_waiters_of(struct descriptor *descriptor, pol_fd fd)
{
    (void)fd;
    pol__lock(&descriptor->watch.lock);
    pol__watch_forget_waiters(&descriptor->watch);
    descriptor->writers = (struct wait_queue){0};
    descriptor->writing = false;
    pol__unlock(&descriptor->watch.lock);
    pol__outside_forget_waiters(descriptor);
}

static void forget_waiters(void)
{
    pol__descriptors_each(forget_waiters_of);
}

static void close_left_over(struct descriptor *descriptor, pol_fd fd)
{
    if (change_phase(descriptor, fd, PHASE_OPEN, PHASE_CLOSING))
        pol__watch_abandon(&descriptor->watch);
    pol__outside_forget_waiters(descriptor);
    (void)finish_closing(descriptor, fd);
}

static void stop_io(void)
{
    pol__subscriptions_stop();
    pol__simulated_stop();
    pol__blocking_restore_all();
    pol__descriptors_each(close_left_over);
    pol__outside_stop();
}

int pol__io_start(void)
{
    static const struct poller_client client = {pol__subscriptions_deliver, forget_waiters, stop_io,
                                                pol__outside_verdict};
    return pol__poller_start(&client);
}

int pol__io_begin(const char *call)
{
    struct goroutine *self = pol__enter(call);
    int result = pol__io_start();
    pol__leave(self);
    return result;
}

/* ---- Opening ---- */

/* The kernel gives a number to one caller at a time, so nobody competes for a free slot. A
 * goroutine that has outlived its run gets no handle, and the number is closed as the run's others
 * were. */
static int take_slot(pol_fd *fd, int number, enum descriptor_kind kind,
                     enum descriptor_origin origin, bool was_blocking)
{
    struct descriptor *descriptor = slot_make(number);
    if (!descriptor)
        return POL_ENOMEM;
    if (state_phase(atomic_load(&descriptor->state)) != PHASE_FREE)
        return -EEXIST;
    uint32_t epoch = atomic_load(&descriptor->watch.epoch);
    atomic_store(&descriptor->watch.number, number);
    descriptor->kind = (uint8_t)kind;
    atomic_store(&descriptor->origin, (uint8_t)origin);
    atomic_store(&descriptor->was_blocking, was_blocking);
    atomic_store(&descriptor->drained, 0);
    sanitizer_release(own_fiber(), edge_from_opening(descriptor));
    sanitizer_release(own_fiber(), edge_to_closing(descriptor));
    uint64_t opened = state_make(epoch, PHASE_OPEN);
    atomic_store(&descriptor->state, opened);
    /* Goroutines are dropped before stop_io() looks, so either it sees the slot or we see this. */
    if (likely(!is_dropped(pol__current())))
        *fd = handle_make(number, epoch);
    else if (atomic_compare_exchange_strong(&descriptor->state, &opened, PHASE_FREE))
        (void)close_number(descriptor, number);
    return POL_OK;
}

static int check_fresh(int result, int number, const char *call)
{
    if (result == -EEXIST)
        pol__misuse(call, "close a pol_fd with pol_fd_close, or take it back with pol_fd_detach",
                    "was given descriptor %d by the kernel, but a pol_fd still has that number",
                    number);
    if (result != POL_OK)
        close(number);
    return result;
}

int pol__descriptor_open(pol_fd *fd, int number, enum descriptor_kind kind, const char *call)
{
    return check_fresh(take_slot(fd, number, kind, ORIGIN_MADE_HERE, false), number, call);
}

static enum descriptor_kind kind_of(int number, mode_t mode)
{
    if (!S_ISSOCK(mode))
        return S_ISFIFO(mode) ? DESCRIPTOR_PIPE : DESCRIPTOR_OTHER;
    int type = 0, protocol = 0, domain = 0;
    (void)getsockopt(number, SOL_SOCKET, SO_DOMAIN, &domain, &(socklen_t){sizeof domain});
    (void)getsockopt(number, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type});
    (void)getsockopt(number, SOL_SOCKET, SO_PROTOCOL, &protocol, &(socklen_t){sizeof protocol});
    bool is_ip = domain == AF_INET || domain == AF_INET6;
    return is_ip && type == SOCK_STREAM && protocol == IPPROTO_TCP ? DESCRIPTOR_TCP
                                                                   : DESCRIPTOR_SOCKET;
}

static int adopt(pol_fd *fd, int number)
{
    struct stat status;
    int flags = fcntl(number, F_GETFL);
    if (flags < 0 || fstat(number, &status) != 0)
        return -errno;
    bool is_storage = S_ISREG(status.st_mode) || S_ISDIR(status.st_mode) || S_ISBLK(status.st_mode);
    bool was_blocking = !(flags & O_NONBLOCK) && !is_storage && pol__blocking_restore_at_exit();
    enum descriptor_origin origin =
        is_storage ? ORIGIN_ADOPTED : pol__origin_of_adopted(number, &status);
    if (was_blocking && fcntl(number, F_SETFL, flags | O_NONBLOCK) != 0)
        return -errno;
    int result = take_slot(fd, number, kind_of(number, status.st_mode), origin, was_blocking);
    if (result != POL_OK && was_blocking)
        (void)fcntl(number, F_SETFL, flags);
    return result;
}

int pol_fd_adopt(pol_fd *fd, int number)
{
    *fd = (pol_fd){0};
    /* First, because the poller could take the number of a descriptor that is not open. */
    if (fcntl(number, F_GETFD) < 0)
        return -errno;
    int result = pol__io_begin(__func__);
    if (result == POL_OK && (result = adopt(fd, number)) == POL_OK && pol__settings.simulate)
        pol__simulated_note_adopted(number);
    return io_return_new(fd, result);
}

int pol_open(pol_fd *fd, const char *path, int flags, mode_t mode)
{
    *fd = (pol_fd){0};
    int result = pol__io_begin(__func__);
    if (result != POL_OK)
        return result;
    int number = pol__above_standard(TEMP_FAILURE_RETRY(open(path, flags | O_CLOEXEC, mode)));
    return io_return_new(fd,
                         number < 0 ? -errno : check_fresh(adopt(fd, number), number, __func__));
}

static int open_pipe_end(pol_fd *fd, int number)
{
    number = pol__above_standard(number);
    return number < 0 ? -errno : pol__descriptor_open(fd, number, DESCRIPTOR_PIPE, "pol_pipe");
}

int pol_pipe(pol_fd *reader, pol_fd *writer)
{
    *reader = *writer = (pol_fd){0};
    int result = pol__io_begin(__func__);
    if (result != POL_OK)
        return result;
    int ends[2];
    if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) != 0)
        return -errno;
    int reading = open_pipe_end(reader, ends[0]), writing = open_pipe_end(writer, ends[1]);
    result = reading != POL_OK ? reading : writing;
    if (result == POL_OK && pol__settings.simulate)
        result = pol__simulated_pipe(*reader, *writer);
    if (result == POL_OK)
        return io_return_new(reader, POL_OK);
    (void)pol_fd_close(*reader);
    (void)pol_fd_close(*writer);
    return result;
}
