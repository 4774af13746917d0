/* Making sockets, listening and datagrams.
 *
 * A socket gets its handle before the call next enters the runtime, so that the end of the run
 * closes it if the goroutine is dropped there. */
#include "io/socket.h"

#include "io/ip.h"
#include "io/outside.h"
#include "io/simulated/simulated.h"
#include "platform/descriptors.h"

#include <limits.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>

/* How long to wait before trying again, when descriptors or memory have run out. */
#define SHORTAGE_PAUSE (10 * POL_MSEC)

static const int socket_types[] = {
    [POL_TCP] = SOCK_STREAM,
    [POL_UDP] = SOCK_DGRAM,
    [POL_UNIX] = SOCK_STREAM,
    [POL_UNIX_DATAGRAM] = SOCK_DGRAM,
    [POL_UNIX_PACKET] = SOCK_SEQPACKET,
};

static void set_option(int number, int level, int name, int value)
{
    /* Each of our options is a refinement that the socket works without. */
    (void)setsockopt(number, level, name, &value, sizeof value);
}

static void keep_alive(int number)
{
    set_option(number, IPPROTO_TCP, TCP_KEEPIDLE, KEEP_ALIVE_SECONDS);
    set_option(number, IPPROTO_TCP, TCP_KEEPINTVL, KEEP_ALIVE_SECONDS);
    set_option(number, IPPROTO_TCP, TCP_KEEPCNT, KEEP_ALIVE_PROBES);
    set_option(number, SOL_SOCKET, SO_KEEPALIVE, 1);
}

int pol__socket_open_real(pol_fd *fd, pol_network network, int family, const char *call)
{
    int type = socket_types[network] | SOCK_NONBLOCK | SOCK_CLOEXEC;
    int number = socket(family, type, 0);
    /* Simulated hosts have IPv6 even if this machine does not. */
    if (number < 0 && errno == EAFNOSUPPORT && family == AF_INET6 && pol__settings.simulate)
        number = socket(AF_INET, type, 0);
    number = pol__above_standard(number);
    if (number < 0)
        return -errno;
    if (network == POL_UDP)
        set_option(number, SOL_SOCKET, SO_BROADCAST, 1);
    if (family == AF_INET6)
        set_option(number, IPPROTO_IPV6, IPV6_V6ONLY, 0);
    if (network != POL_TCP)
        return pol__descriptor_open(fd, number, DESCRIPTOR_SOCKET, call);
    /* A listener passes these on to the sockets that it accepts. */
    set_option(number, IPPROTO_TCP, TCP_NODELAY, 1);
    keep_alive(number);
    return pol__descriptor_open(fd, number, DESCRIPTOR_TCP, call);
}

int pol__socket_open(pol_fd *fd, pol_network network, const pol_address *address, const char *call)
{
    int result = pol__socket_open_real(fd, network, address_family(address), call);
    if (result == POL_OK && pol__settings.simulate &&
        (result = pol__simulated_socket(*fd, address_family(address), call)) != POL_OK)
        socket_discard(fd);
    return result;
}

/* ---- Names of sockets ---- */

static ssize_t try_local_address(struct descriptor *descriptor, int number, void *context)
{
    if (simulated_socket(descriptor))
        return pol__simulated_local_address(simulated(descriptor), context);
    pol_address *address = context;
    *address = (pol_address){.size = sizeof address->storage};
    return system_result(getsockname(number, address_raw(address), &address->size));
}

static ssize_t try_peer_address(struct descriptor *descriptor, int number, void *context)
{
    if (simulated_socket(descriptor))
        return pol__simulated_peer_address(simulated(descriptor), context);
    pol_address *address = context;
    *address = (pol_address){.size = sizeof address->storage};
    return system_result(getpeername(number, address_raw(address), &address->size));
}

int pol_local_address(pol_fd fd, pol_address *address)
{
    return perform_once(__func__, try_local_address, fd, address);
}

int pol_peer_address(pol_fd fd, pol_address *address)
{
    return perform_once(__func__, try_peer_address, fd, address);
}

static ssize_t try_shutdown_write(struct descriptor *descriptor, int number, void *context)
{
    (void)context;
    io_release();
    if (simulated_socket(descriptor))
        return pol__simulated_shutdown(simulated(descriptor));
    return system_result(shutdown(number, SHUT_WR));
}

int pol_shutdown_write(pol_fd fd)
{
    return perform_once(__func__, try_shutdown_write, fd, NULL);
}

/* ---- Listening ---- */

struct binding {
    pol_network network;
    const pol_address *address;
};

static bool is_multicast(const pol_address *address)
{
    struct ip ip;
    return ip_from_raw(&ip, address->storage, address->size) && ip_is_multicast(&ip);
}

static ssize_t try_listen(struct descriptor *descriptor, int number, void *context)
{
    const struct binding *binding = context;
    if (simulated_socket(descriptor))
        return pol__simulated_listen(simulated(descriptor), binding->address);
    if (binding->network == POL_TCP || is_multicast(binding->address))
        set_option(number, SOL_SOCKET, SO_REUSEADDR, 1);
    if (bind(number, address_raw(binding->address), binding->address->size) != 0)
        return -errno;
    if (watches_outside())
        pol__outside_note_bound(number);
    /* The kernel cuts the queue to the longest that it allows. */
    return socket_types[binding->network] == SOCK_DGRAM ? 0
                                                        : system_result(listen(number, INT_MAX));
}

int pol_listen(pol_fd *listener, pol_network network, const char *address)
{
    *listener = (pol_fd){0};
    struct address_list list;
    int result = pol__io_begin(__func__);
    if (result < 0 ||
        (result = pol__resolve(&list, network, address, EMPTY_IS_ANY, POL_FOREVER)) < 0)
        return io_return_new(listener, result);
    for (int i = 0; i < list.count; i++) {
        struct binding binding = {network, &list.addresses[i]};
        if ((result = pol__socket_open(listener, network, binding.address, __func__)) == POL_OK &&
            (result = (int)pol__io_retry(&(struct io_operation){__func__, 0, try_listen}, *listener,
                                         &binding, POL_NOWAIT)) == POL_OK)
            return io_return_new(listener, POL_OK);
        (void)io_return(RESULT_STATUS, result);
        socket_discard(listener);
        /* Only an address that this machine lacks is passed over; a busy port is an error. */
        if (result != -EAFNOSUPPORT && result != -EADDRNOTAVAIL)
            break;
    }
    return result;
}

struct acceptance {
    pol_fd *connection;
    pol_address *peer;
};

/* Linux reports the failure of a queued connection as a failure of accept(). */
static bool concerns_one_connection(const struct descriptor *listener, int error)
{
    switch (error) {
    case ECONNABORTED:
    case ECONNRESET:
    case EHOSTDOWN:
    case EHOSTUNREACH:
    case ENETDOWN:
    case ENETUNREACH:
    case ENONET:
    case ENOPROTOOPT:
    case EPROTO:
    case ETIMEDOUT:
        return true;
    case EOPNOTSUPP:
        /* It is also the lasting answer of a socket that takes no connections. */
        return listener->kind == DESCRIPTOR_TCP;
    default:
        return false;
    }
}

static int accept_failure(const struct descriptor *listener, int number, int error)
{
    /* The kernel reports a shortage even if nobody is there to accept, which is no failure yet. */
    if (is_shortage(error) && poll(&(struct pollfd){.fd = number, .events = POLLIN}, 1, 0) == 0)
        return -EAGAIN;
    return concerns_one_connection(listener, error) ? -EINTR : -error;
}

/* For a connection whose listener was made by somebody else, who may have chosen a keep-alive. */
static void add_tcp_defaults(int number)
{
    int keeps_alive = 0;
    (void)getsockopt(number, SOL_SOCKET, SO_KEEPALIVE, &keeps_alive,
                     &(socklen_t){sizeof keeps_alive});
    if (!keeps_alive)
        keep_alive(number);
    set_option(number, IPPROTO_TCP, TCP_NODELAY, 1);
}

static ssize_t try_accept(struct descriptor *descriptor, int number, void *context)
{
    const struct acceptance *acceptance = context;
    pol_address *peer = acceptance->peer;
    if (simulated_socket(descriptor))
        return pol__simulated_accept(simulated(descriptor), acceptance->connection, peer);
    if (unlikely(pol__settings.simulate))
        pol__simulated_note_adopted(number);
    if (peer)
        *peer = (pol_address){.size = sizeof peer->storage};
    int accepted = accept4(number, peer ? address_raw(peer) : NULL, peer ? &peer->size : NULL,
                           SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (accepted < 0)
        return accept_failure(descriptor, number, errno);
    /* It has left the queue, so to fail now would lose it. */
    accepted = pol__above_standard_if_possible(accepted);
    if (watches_outside())
        pol__outside_note_accepted(number, accepted);
    if (descriptor->kind == DESCRIPTOR_TCP && atomic_load(&descriptor->origin) != ORIGIN_MADE_HERE)
        add_tcp_defaults(accepted);
    return pol__descriptor_open(acceptance->connection, accepted, descriptor->kind, "pol_accept");
}

int pol_accept(pol_fd listener, pol_fd *connection, pol_address *peer, int64_t deadline)
{
    static const struct io_operation operation = {"pol_accept", READ_IN_LINE, try_accept};
    struct acceptance acceptance = {connection, peer};
    *connection = (pol_fd){0};
    int result = (int)io_perform(&operation, listener, &acceptance, deadline);
    (void)io_return(RESULT_COUNT, result == POL_OK ? handle_number(*connection) : result);
    if (is_shortage(-result) && pause_within(SHORTAGE_PAUSE, deadline) == POL_ECANCELED)
        return POL_ECANCELED;
    return result;
}

/* ---- Messages ---- */

struct transfer {
    struct msghdr *message;
    int flags;
};

static ssize_t try_recvmsg(struct descriptor *descriptor, int number, void *context)
{
    const struct transfer *transfer = context;
    /* On TCP, MSG_TRUNC would throw the data away. */
    int flags = descriptor->kind == DESCRIPTOR_TCP ? transfer->flags & ~MSG_TRUNC : transfer->flags;
    struct msghdr *message = transfer->message;
    if (simulated_socket(descriptor))
        return pol__simulated_receive(simulated(descriptor), message, flags);
    socklen_t room = message->msg_namelen;
    ssize_t result = system_result(recvmsg(number, message, flags));
    if (watches_outside() && result >= 0 && !(flags & (MSG_PEEK | MSG_ERRQUEUE)))
        pol__outside_note_received(number, message->msg_namelen <= room ? message->msg_name : NULL,
                                   message->msg_namelen);
    return result;
}

static ssize_t try_sendmsg(struct descriptor *descriptor, int number, void *context)
{
    const struct transfer *transfer = context;
    const struct msghdr *message = transfer->message;
    if (simulated_socket(descriptor))
        return pol__simulated_send(simulated(descriptor), message, transfer->flags);
    ssize_t result = system_result(sendmsg(number, message, transfer->flags | MSG_NOSIGNAL));
    if (watches_outside() && result >= 0)
        pol__outside_note_sent(number, message->msg_name, message->msg_namelen);
    return result;
}

ssize_t pol_recvmsg(pol_fd fd, struct msghdr *message, int flags, int64_t deadline)
{
    /* These take nothing that the readers in line are waiting for. */
    unsigned interest = flags & (MSG_OOB | MSG_ERRQUEUE) ? WATCH_READ : READ_IN_LINE;
    const struct io_operation operation = {__func__, interest, try_recvmsg};
    return io_return(RESULT_COUNT, io_perform(&operation, fd, &(struct transfer){message, flags},
                                              flags & MSG_DONTWAIT ? POL_NOWAIT : deadline));
}

static ssize_t send_message(pol_fd fd, struct transfer transfer, int64_t deadline, const char *call)
{
    const struct io_operation operation = {call, WRITE_IN_LINE, try_sendmsg};
    const struct sockaddr *to = transfer.message->msg_name;
    if (!to || transfer.message->msg_namelen < sizeof to->sa_family || to->sa_family != AF_UNIX)
        return io_return(RESULT_COUNT, io_perform(&operation, fd, &transfer, deadline));
    /* A full Unix receiver tells only the sockets that are connected to it when it has room. */
    ssize_t result;
    while ((result = io_perform(&operation, fd, &transfer, POL_NOWAIT)) == POL_ETIMEDOUT)
        if ((result = pause_within(FULL_QUEUE_PAUSE, deadline)) != POL_OK)
            return result;
    return io_return(RESULT_COUNT, result);
}

ssize_t pol_sendmsg(pol_fd fd, const struct msghdr *message, int flags, int64_t deadline)
{
    return send_message(fd, (struct transfer){(struct msghdr *)message, flags},
                        flags & MSG_DONTWAIT ? POL_NOWAIT : deadline, __func__);
}

ssize_t pol_recvfrom(pol_fd fd, void *buffer, size_t size, pol_address *from, int64_t deadline)
{
    static const struct io_operation operation = {"pol_recvfrom", READ_IN_LINE, try_recvmsg};
    pol_address sender = {0};
    struct msghdr message = {.msg_name = sender.storage,
                             .msg_namelen = sizeof sender.storage,
                             .msg_iov = &(struct iovec){buffer, size},
                             .msg_iovlen = 1};
    ssize_t result = io_perform(&operation, fd, &(struct transfer){&message, MSG_TRUNC}, deadline);
    sender.size = result < 0 ? 0 : message.msg_namelen;
    if (from)
        *from = sender;
    return io_return(RESULT_COUNT, result);
}

ssize_t pol_sendto(pol_fd fd, const void *data, size_t size, const pol_address *to,
                   int64_t deadline)
{
    struct msghdr message = {.msg_name = to ? address_raw(to) : NULL,
                             .msg_namelen = to ? to->size : 0,
                             .msg_iov = &(struct iovec){(void *)data, size},
                             .msg_iovlen = 1};
    return send_message(fd, (struct transfer){&message, 0}, deadline, __func__);
}
