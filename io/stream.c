/* Reading, writing and waiting.
 *
 * A short read from TCP has emptied the socket, so the next read would only be told to wait.
 * `drained` keeps the event count from before that read, and while the count stands, the next read
 * parks first. That saves a server one system call in three. A read also stops short at the end of
 * the stream, at an error or at an urgent byte, for which no second event comes; the poller flags
 * those, and the short cut is off from then on. Other kinds of descriptor promise nothing like it.
 *
 * Writers take turns, in order of arrival, so that what one call writes stays in one piece. */
#include "io/descriptor.h"
#include "io/outside.h"
#include "io/simulated/simulated.h"
#include "platform/sigpipe.h"

#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

_Static_assert((int)POL_READABLE == WATCH_READ && (int)POL_WRITABLE == WATCH_WRITE,
               "events are passed on as interests");

static bool is_socket(const struct descriptor *descriptor)
{
    return descriptor->kind == DESCRIPTOR_SOCKET || descriptor->kind == DESCRIPTOR_TCP;
}

/* ---- Reading ---- */

/* Never zero, which stands for "not drained". */
static uint64_t drained_at(uint32_t event_count)
{
    return UINT64_C(1) << 32 | event_count;
}

static ssize_t try_read(struct descriptor *descriptor, int number, void *context)
{
    const struct iovec *buffer = context;
    if (simulated(descriptor)) {
        struct msghdr message = {.msg_iov = context, .msg_iovlen = 1};
        return buffer->iov_len ? pol__simulated_receive(simulated(descriptor), &message, 0) : 0;
    }
    /* recv() is the shorter way through the kernel, but it waits even for no bytes. */
    if (descriptor->kind != DESCRIPTOR_TCP || buffer->iov_len == 0) {
        ssize_t count = system_result(read(number, buffer->iov_base, buffer->iov_len));
        if (watches_outside() && descriptor->kind == DESCRIPTOR_SOCKET && count > 0)
            pol__outside_note_received(number, NULL, 0);
        return count;
    }
    uint32_t event_count = atomic_load(&descriptor->watch.event_count);
    ssize_t count = system_result(recv(number, buffer->iov_base, buffer->iov_len, 0));
    bool is_short = count > 0 && (size_t)count < buffer->iov_len;
    /* Release pairs with the load in read_some(): the read came before the wait that trusts it. */
    atomic_store_explicit(&descriptor->drained, is_short ? drained_at(event_count) : 0,
                          memory_order_release);
    return count;
}

static ssize_t read_some(pol_fd fd, void *buffer, size_t size, int64_t deadline, const char *call)
{
    const struct io_operation operation = {call, size > 0 ? READ_IN_LINE : WATCH_READ, try_read};
    struct iovec space = {buffer, size};
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    if (descriptor && size > 0) {
        uint32_t event_count = atomic_load(&descriptor->watch.event_count);
        if (atomic_load(&descriptor->drained) == drained_at(event_count) &&
            !atomic_load(&descriptor->watch.irregular))
            return io_return(RESULT_COUNT,
                             pol__io_wait_and_retry(&operation, fd, &space, event_count, deadline));
    }
    return io_return(RESULT_COUNT, io_perform(&operation, fd, &space, deadline));
}

ssize_t pol_read(pol_fd fd, void *buffer, size_t size, int64_t deadline)
{
    return read_some(fd, buffer, size, deadline, __func__);
}

int pol_read_full(pol_fd fd, void *buffer, size_t size, size_t *done, int64_t deadline)
{
    size_t filled = 0;
    int result = POL_OK;
    while (filled < size && result == POL_OK) {
        ssize_t count = read_some(fd, (char *)buffer + filled, size - filled, deadline, __func__);
        if (count > 0)
            filled += (size_t)count;
        else
            result = count == 0 ? POL_EEOF : (int)count;
    }
    if (done)
        *done = filled;
    return result;
}

/* ---- Writing ---- */

static int take_turn(struct descriptor *descriptor, pol_fd fd, int64_t deadline, const char *call)
{
    static const struct wait_reason reason = {
        .text = "for its turn to write to a descriptor", .cancelable = true, .on_watch = true};
    struct goroutine *self = io_enter(call, fd);
    struct watch *watch = &descriptor->watch;
    pol__lock(&watch->lock);
    int result = !pol__descriptor_is_open(fd) ? POL_ECLOSED
                 : descriptor->writing        ? wait_refusal(self, deadline)
                                              : POL_OK;
    if (result == POL_OK && descriptor->writing) {
        struct waiter waiter;
        result = wait_in_queue(self, &waiter,
                               (struct wait){.queue = &descriptor->writers,
                                             .lock = queue_futex_lock(&watch->lock),
                                             .reason = &reason,
                                             .object = watch,
                                             .deadline = deadline});
    } else {
        descriptor->writing |= result == POL_OK;
        pol__unlock(&watch->lock);
    }
    pol__leave(self);
    return result;
}

static void pass_turn(struct descriptor *descriptor, pol_fd fd, const char *call)
{
    struct goroutine *self = io_reenter(call), *next = NULL;
    pol__lock(&descriptor->watch.lock);
    if (atomic_load(&descriptor->watch.epoch) == handle_epoch(fd)) {
        struct waiter *waiter = wait_queue_claim(&descriptor->writers, POL_OK);
        next = waiter ? waiter->goroutine : NULL;
        descriptor->writing = next != NULL;
    }
    pol__unlock(&descriptor->watch.lock);
    if (next)
        pol__wake(self->worker, next);
    pol__leave(self);
}

/* What is left to write. */
struct output {
    const struct iovec *pieces;
    size_t count;
    size_t offset; /* into the first piece */
};

static void output_advance(struct output *output, size_t bytes)
{
    output->offset += bytes;
    for (; output->count > 0 && output->offset >= output->pieces->iov_len; output->count--)
        output->offset -= output->pieces++->iov_len;
}

static ssize_t try_write(struct descriptor *descriptor, int number, void *context)
{
    const struct output *output = context;
    const struct iovec *pieces = output->pieces;
    int count = output->count < IOV_MAX ? (int)output->count : IOV_MAX;
    struct iovec rest;
    if (output->offset > 0) {
        rest.iov_base = (char *)pieces->iov_base + output->offset;
        rest.iov_len = pieces->iov_len - output->offset;
        pieces = &rest;
        count = 1;
    }
    if (simulated(descriptor)) {
        struct msghdr message = {.msg_iov = (struct iovec *)pieces, .msg_iovlen = (size_t)count};
        return pol__simulated_send(simulated(descriptor), &message, 0);
    }
    if (descriptor->kind == DESCRIPTOR_PIPE)
        return pol__write_without_sigpipe(number, pieces, count);
    if (!is_socket(descriptor))
        return system_result(writev(number, pieces, count));
    if (watches_outside() && descriptor->kind == DESCRIPTOR_SOCKET)
        pol__outside_note_sent(number, NULL, 0);
    /* qemu-user sends nothing for a message with no pieces. */
    if (count == 0)
        return system_result(send(number, "", 0, MSG_NOSIGNAL));
    if (count == 1)
        return system_result(send(number, pieces->iov_base, pieces->iov_len, MSG_NOSIGNAL));
    struct msghdr message = {.msg_iov = (struct iovec *)pieces, .msg_iovlen = (size_t)count};
    return system_result(sendmsg(number, &message, MSG_NOSIGNAL));
}

/* Even with nothing to write it makes one call, which sends an empty datagram. */
static int write_in_turn(pol_fd fd, struct output output, size_t *done, int64_t deadline,
                         const char *call)
{
    const struct io_operation operation = {call, WRITE_IN_LINE, try_write};
    output_advance(&output, 0);
    do {
        ssize_t count = pol__io_retry(&operation, fd, &output, deadline);
        if (count < 0)
            return (int)count;
        if (count == 0 && output.count > 0)
            return -EIO;
        *done += (size_t)count;
        output_advance(&output, (size_t)count);
    } while (output.count > 0);
    return POL_OK;
}

static int write_all(pol_fd fd, struct output output, size_t *done, int64_t deadline,
                     const char *call)
{
    size_t written = 0;
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    int result = descriptor ? take_turn(descriptor, fd, deadline, call) : POL_ECLOSED;
    if (result == POL_OK) {
        result = write_in_turn(fd, output, &written, deadline, call);
        pass_turn(descriptor, fd, call);
    }
    if (done)
        *done = written;
    return descriptor ? (int)io_return(RESULT_STATUS, result) : result;
}

int pol_write(pol_fd fd, const void *data, size_t size, size_t *done, int64_t deadline)
{
    struct iovec piece = {(void *)data, size};
    return write_all(fd, (struct output){&piece, 1, 0}, done, deadline, __func__);
}

int pol_writev(pol_fd fd, const struct iovec *pieces, size_t count, size_t *done, int64_t deadline)
{
    return write_all(fd, (struct output){pieces, count, 0}, done, deadline, __func__);
}

/* ---- Waiting ---- */

static ssize_t try_poll(struct descriptor *descriptor, int number, void *context)
{
    int events = *(const int *)context;
    struct pollfd entry = {.fd = number,
                           .events = (events & POL_READABLE ? POLLIN : 0) |
                                     (events & POL_WRITABLE ? POLLOUT : 0)};
    int count;
    if (descriptor && simulated(descriptor)) {
        int holding = pol__simulated_poll(simulated(descriptor));
        entry.revents = (short)(holding & (entry.events | POLLHUP | POLLERR));
        count = entry.revents != 0;
    } else {
        count = TEMP_FAILURE_RETRY(poll(&entry, 1, 0));
    }
    if (count <= 0)
        return count == 0 ? -EAGAIN : -errno;
    if (entry.revents & POLLNVAL)
        return -EBADF;
    io_acquire();
    if (entry.revents & (POLLHUP | POLLERR))
        return events;
    return (entry.revents & POLLIN ? POL_READABLE : 0) |
           (entry.revents & POLLOUT ? POL_WRITABLE : 0);
}

static bool are_events(int events)
{
    return events != 0 && !(events & ~(POL_READABLE | POL_WRITABLE));
}

static int wait_for(pol_fd fd, int events, int64_t deadline, const char *call)
{
    const struct io_operation operation = {call, (unsigned)events, try_poll};
    return (int)io_return(RESULT_COUNT, io_perform(&operation, fd, &events, deadline));
}

int pol_fd_wait(pol_fd fd, int events, int64_t deadline)
{
    return are_events(events) ? wait_for(fd, events, deadline, __func__) : POL_EINVAL;
}

/* The descriptor is the caller's, who may close it and reuse the number without telling us. So each
 * call waits on a duplicate, and keeps nothing. */
int pol_poll(int number, int events, int64_t deadline)
{
    if (!are_events(events))
        return POL_EINVAL;
    pol_fd fd = pol__settings.simulate ? pol__descriptor_simulated_at(number) : (pol_fd){0};
    if (is_simulated(fd))
        return wait_for(fd, events, deadline, __func__);
    struct goroutine *self = pol__enter(__func__);
    step_on_descriptor(self, number);
    int refusal = wait_refusal(self, deadline);
    pol__leave(self);
    int result = number < 0 ? -EBADF : (int)try_poll(NULL, number, &events);
    if (result != -EAGAIN)
        return (int)io_return(RESULT_COUNT, result);
    if ((result = refusal) != POL_OK || (result = pol__io_begin(__func__)) != POL_OK)
        return result;

    int duplicate = fcntl(number, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
    if (duplicate < 0)
        return -errno;
    if ((result = pol__descriptor_open(&fd, duplicate, DESCRIPTOR_OTHER, __func__)) != POL_OK)
        return result;
    result = pol_fd_wait(fd, events, deadline);
    (void)pol_fd_close(fd);
    return result;
}
