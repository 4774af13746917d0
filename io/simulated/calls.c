/* From the calls of io/ to the simulated network: waiting, and the program's buffers. */
#include "io/simulated/network.h"

#include <limits.h>
#include <sys/uio.h>

/* ---- Waiting ---- */

static bool is_still_simulated(struct descriptor *descriptor, pol_fd fd)
{
    return pol__descriptor_is_open(fd) && simulated(descriptor);
}

static ssize_t attempt(struct goroutine *self, const struct io_operation *operation,
                       struct descriptor *descriptor, pol_fd fd, void *context)
{
    pol__stand_in_forgive(simulated(descriptor));
    pol__socket_touch(simulated(descriptor));
    ssize_t result = io_attempt_in_order(operation, descriptor, handle_number(fd), context);
    pol__network_settle_in(self);
    return result;
}

/* The line and its turns are those of a real descriptor: see sched/watch.c. No use is needed, since
 * nobody can close the descriptor while we have the worker. */
ssize_t pol__simulated_retry(const struct io_operation *operation, pol_fd fd, void *context,
                             int64_t deadline)
{
    struct goroutine *self = io_reenter(operation->call);
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    struct watch *watch = &descriptor->watch;
    struct watch_ticket ticket = {.epoch = handle_epoch(fd)};
    if (operation->interest & WATCH_IN_LINE && is_still_simulated(descriptor, fd))
        (void)pol__watch_wait(self, watch, &ticket, operation->interest, deadline);

    ssize_t result = POL_OK;
    bool is_done = false;
    while (!is_done && is_still_simulated(descriptor, fd)) {
        result = attempt(self, operation, descriptor, fd, context);
        is_done = result != -EAGAIN || !operation->interest;
        ticket.event_count = atomic_load(&watch->event_count);
        ticket.found_unready = true;
        if (!is_done)
            is_done = (result = pol__watch_wait(self, watch, &ticket, operation->interest,
                                                deadline)) != POL_OK;
    }
    if (ticket.has_turn)
        pol__watch_pass_turn(self, watch, ticket.epoch, operation->interest);
    pol__leave(self);
    /* It has been closed, or has become real. */
    return is_done ? result : pol__io_retry(operation, fd, context, deadline);
}

/* ---- Messages ---- */

static int cursor_start(struct cursor *cursor, const struct msghdr *message)
{
    *cursor = (struct cursor){.piece = message->msg_iov};
    if ((size_t)message->msg_iovlen > IOV_MAX)
        return -EMSGSIZE;
    for (size_t i = 0; i < (size_t)message->msg_iovlen; i++) {
        const struct iovec *piece = &message->msg_iov[i];
        if (piece->iov_len > SSIZE_MAX - cursor->left)
            return -EINVAL;
        if (piece->iov_len && !piece->iov_base)
            return -EFAULT;
        cursor->left += piece->iov_len;
    }
    return POL_OK;
}

/* The next bytes that lie together, at most `size`. */
static struct iovec cursor_next(struct cursor *cursor, size_t size)
{
    for (; cursor->offset == cursor->piece->iov_len; cursor->offset = 0)
        cursor->piece++;
    struct iovec next = {(char *)cursor->piece->iov_base + cursor->offset,
                         smaller(size, cursor->piece->iov_len - cursor->offset)};
    cursor->offset += next.iov_len;
    cursor->left -= next.iov_len;
    return next;
}

void pol__cursor_gather(struct cursor *cursor, void *into, size_t size)
{
    for (size_t done = 0; done < size;) {
        struct iovec next = cursor_next(cursor, size - done);
        sanitizer_reads(own_fiber(), next.iov_base, next.iov_len);
        memcpy((char *)into + done, next.iov_base, next.iov_len);
        done += next.iov_len;
    }
}

/* The edge comes first, as the write that we receive may have read this very buffer. */
void pol__cursor_scatter(struct cursor *cursor, const void *from, size_t size)
{
    io_acquire();
    for (size_t done = 0; done < size;) {
        struct iovec next = cursor_next(cursor, size - done);
        sanitizer_writes(own_fiber(), next.iov_base, next.iov_len);
        memcpy(next.iov_base, (const char *)from + done, next.iov_len);
        done += next.iov_len;
    }
}

void pol__message_name_sender(struct msghdr *message, const void *address, size_t size)
{
    if (message->msg_name)
        memcpy(message->msg_name, address, smaller(size, message->msg_namelen));
    message->msg_namelen = (socklen_t)size;
}

static _Noreturn void refuse(const char *call, const char *what)
{
    pol__misuse(call, KEEP_IT_REAL, "needs a real descriptor for %s, and this one is simulated",
                what);
}

ssize_t pol__simulated_send(struct socket *socket, const struct msghdr *message, int flags)
{
    if (flags & MSG_OOB || message->msg_controllen > 0)
        refuse("pol_sendmsg", flags & MSG_OOB ? "urgent data" : "a control message");
    struct cursor data;
    int result = cursor_start(&data, message);
    if (result != POL_OK)
        return result;
    if (!is_for_datagrams(socket))
        return pol__stream_send(socket, data);
    pol_address to = {.size = message->msg_name ? message->msg_namelen : 0};
    if (to.size > sizeof to.storage)
        return -EINVAL;
    if (to.size)
        memcpy(to.storage, message->msg_name, to.size);
    return pol__datagram_send(socket, data, to.size ? &to : NULL);
}

ssize_t pol__simulated_receive(struct socket *socket, struct msghdr *message, int flags)
{
    /* Nobody can have sent urgent data, and no error is ever queued. */
    if (flags & (MSG_OOB | MSG_ERRQUEUE))
        return flags & MSG_OOB ? -EINVAL : -EAGAIN;
    struct cursor space;
    ssize_t result = cursor_start(&space, message);
    if (result != POL_OK)
        return result;
    if (is_for_datagrams(socket) ||
        (socket->transport == TRANSPORT_UNIX_PACKET && socket->inbox.first)) {
        result = pol__datagram_receive(socket, space, message, flags);
    } else if ((result = pol__stream_receive(socket, space, flags)) >= 0) {
        message->msg_namelen = 0;
        message->msg_flags = 0;
    }
    if (result >= 0)
        message->msg_controllen = 0;
    return result;
}
