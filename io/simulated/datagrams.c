/* Datagrams. UDP may lose, double and reorder them, and drops those that find the buffer full. A
 * Unix socket does none of that: its sender waits for room. */
#include "io/simulated/network.h"
#include "platform/meta.h"

#include <poll.h>

enum {
    LARGEST_UDP_DATAGRAM = 65507,
    LONGEST_LATENESS_MS = 100
};

static bool has_room(const struct socket *socket)
{
    size_t asked = (size_t)pol__option(socket, OPTION_RECEIVE_BUFFER);
    return is_over_ip(socket)
               ? socket->queued < (asked ? asked : SOCKET_CAPACITY)
               : socket->queued < SOCKET_CAPACITY && socket->datagrams < socket->most_datagrams;
}

/* A Unix socket is connected to another, and not to its name. */
static struct socket *receiver_at(const struct socket *socket, const pol_address *to)
{
    struct socket *receiver = pol__socket_at(socket->host, socket->transport, to);
    bool is_peer = socket->state == SOCKET_CONNECTED && pol__same_address(&socket->remote, to);
    return receiver && is_peer && receiver->serial != socket->peer_serial ? NULL : receiver;
}

int pol__datagram_poll(const struct socket *socket)
{
    const struct socket *receiver = socket->state == SOCKET_CONNECTED && !is_over_ip(socket)
                                        ? receiver_at(socket, &socket->remote)
                                        : NULL;
    return (socket->inbox.first ? POLLIN : 0) | (!receiver || has_room(receiver) ? POLLOUT : 0);
}

void pol__datagram_tell_senders(struct socket *socket)
{
    if (has_room(socket))
        return;
    EACH_SOCKET (sender, &socket->host->sockets, on_host)
        if (sender->transport == TRANSPORT_UNIX_DATAGRAM && sender->state == SOCKET_CONNECTED)
            pol__socket_touch(sender);
}

int pol__datagram_connect(struct socket *socket, const pol_address *address)
{
    struct host *host;
    pol_address to = *address, from;
    int result = pol__socket_aim(socket, &to, &host, &from);
    if (result != POL_OK)
        return result;
    if (!is_over_ip(socket)) {
        const struct socket *receiver = pol__socket_at(host, socket->transport, &to);
        if (!receiver)
            return pol__absence_error(socket, &to);
        socket->peer_serial = receiver->serial;
    }
    socket->local = from;
    socket->remote = to;
    socket->state = SOCKET_CONNECTED;
    return POL_OK;
}

/* ---- Sending ---- */

struct datagram {
    struct ring among_late;
    struct timer timer;
    struct host *origin, *host;
    pol_address from, to;
    size_t size;
    unsigned char bytes[];
};

static struct ring late_datagrams;

static bool listens_to(const struct socket *receiver, const pol_address *sender)
{
    return receiver->state != SOCKET_CONNECTED || pol__same_address(&receiver->remote, sender);
}

static bool put_in_inbox(struct socket *receiver, const struct datagram *datagram)
{
    pol_address from = datagram->from;
    if (is_over_ip(receiver)) {
        struct ip ip = pol__ip_of(&from);
        from = pol__address_from(receiver->family, &ip);
    } else if (from.size == sizeof(sa_family_t)) {
        from.size = 0;
    }
    struct packet *packet = pol__packet_new(PACKET_DATA, from.size + datagram->size);
    if (!packet)
        return false;
    memcpy(packet->bytes, from.storage, from.size);
    memcpy(packet->bytes + from.size, datagram->bytes, datagram->size);
    packet->start = from.size;
    packet_append(&receiver->inbox, packet);
    receiver->queued += datagram->size + RECORD_OVERHEAD;
    receiver->datagrams++;
    pol__socket_touch(receiver);
    return true;
}

/* NULL if there is no memory. */
static struct datagram *datagram_new(size_t size)
{
    struct datagram *datagram = pol__meta_alloc(sizeof *datagram + size);
    if (datagram)
        datagram->size = size;
    return datagram;
}

static void datagram_free(struct datagram *datagram)
{
    ring_remove(&datagram->among_late);
    pol__meta_free(datagram, sizeof *datagram + datagram->size);
}

/* Whoever has the port now gets it, even in the host's next life. Every socket that has the port of
 * a multicast counts as a member of its group. */
static void arrive(const struct datagram *datagram)
{
    if (pol__hosts_are_cut(datagram->origin, datagram->host))
        return;
    EACH_SOCKET (receiver, &datagram->host->bound, among_bound)
        if (pol__socket_is_at(receiver, TRANSPORT_UDP, &datagram->to) &&
            listens_to(receiver, &datagram->from) && has_room(receiver))
            (void)put_in_inbox(receiver, datagram);
}

static void arrive_late(struct timer *timer, struct wake_list *woken)
{
    struct datagram *datagram = CONTAINER_OF(timer, struct datagram, timer);
    arrive(datagram);
    datagram_free(datagram);
    pol__network_settle(woken);
}

static void send_late(const struct datagram *datagram, int64_t delay)
{
    struct datagram *copy = datagram_new(datagram->size);
    if (!copy)
        return;
    memcpy(copy, datagram, sizeof *copy + datagram->size);
    ring_append(&late_datagrams, &copy->among_late);
    copy->timer.expire = arrive_late;
    pol__timer_set(&pol__workers[0], &copy->timer, pol__virtual_now() + delay);
}

void pol__datagrams_stop(void)
{
    while (late_datagrams.next && late_datagrams.next != &late_datagrams)
        datagram_free(CONTAINER_OF(late_datagrams.next, struct datagram, among_late));
}

static void send_to_host(struct datagram *datagram, struct host *host)
{
    datagram->host = host;
    if (pol__hosts_are_cut(datagram->origin, host) || pol__draw_fault(INJECT_LOST_DATAGRAM, 1))
        return;
    for (uint64_t copies = 1 + pol__draw_fault(INJECT_DOUBLED_DATAGRAM, 1); copies > 0; copies--) {
        uint64_t late = pol__draw_fault(INJECT_LATE_DATAGRAM, LONGEST_LATENESS_MS);
        if (late)
            send_late(datagram, (int64_t)late * POL_MSEC);
        else
            arrive(datagram);
    }
}

/* `host` is NULL for all. */
static void send_over_ip(struct socket *socket, struct host *host, struct datagram *datagram)
{
    datagram->origin = socket->host;
    if (host && socket->state == SOCKET_CONNECTED && pol__hosts_in_touch(socket->host, host) &&
        pol__same_address(&socket->remote, &datagram->to) &&
        !pol__socket_at(host, TRANSPORT_UDP, &datagram->to)) {
        socket->error = -ECONNREFUSED;
        return;
    }
    for (struct host *each = host ? host : pol__hosts(); each; each = host ? NULL : each->next)
        send_to_host(datagram, each);
}

static int send_within_host(struct socket *socket, const struct datagram *datagram)
{
    struct socket *receiver = receiver_at(socket, &datagram->to);
    if (!receiver)
        return socket->state == SOCKET_CONNECTED ? -ECONNREFUSED
                                                 : pol__absence_error(socket, &datagram->to);
    if (!listens_to(receiver, &datagram->from))
        return -EPERM;
    if (!has_room(receiver))
        return -EAGAIN;
    return put_in_inbox(receiver, datagram) ? POL_OK : -ENOMEM;
}

ssize_t pol__datagram_send(struct socket *socket, struct cursor data, const pol_address *to)
{
    if (!to && socket->state != SOCKET_CONNECTED)
        return is_over_ip(socket) ? -EDESTADDRREQ : -ENOTCONN;
    if (data.left > (is_over_ip(socket) ? LARGEST_UDP_DATAGRAM : SOCKET_CAPACITY))
        return -EMSGSIZE;
    if (socket->error || socket->sent_end)
        return socket->error ? pol__simulated_take_error(socket) : -EPIPE;
    size_t size = data.left;
    struct datagram *datagram = datagram_new(size);
    if (!datagram)
        return -ENOMEM;
    pol__cursor_gather(&data, datagram->bytes, size);
    datagram->to = to ? *to : socket->remote;
    struct host *host;
    int result = pol__socket_aim(socket, &datagram->to, &host, &datagram->from);
    if (result == POL_OK && is_over_ip(socket))
        send_over_ip(socket, host, datagram);
    else if (result == POL_OK)
        result = send_within_host(socket, datagram);
    datagram_free(datagram);
    return result == POL_OK ? (ssize_t)size : result;
}

/* ---- Receiving ---- */

ssize_t pol__datagram_receive(struct socket *socket, struct cursor space, struct msghdr *message,
                              int flags)
{
    struct packet *packet = socket->inbox.first;
    if (socket->error || !packet)
        return socket->error ? pol__simulated_take_error(socket) : -EAGAIN;
    size_t size = packet_size(packet), kept = smaller(size, space.left);
    pol__cursor_scatter(&space, packet->bytes + packet->start, kept);
    pol__message_name_sender(message, packet->bytes, packet->start);
    message->msg_flags = kept < size ? MSG_TRUNC : 0;
    if (!(flags & MSG_PEEK)) {
        if (socket->peer)
            pol__socket_touch(socket->peer);
        else if (!is_over_ip(socket))
            pol__datagram_tell_senders(socket);
        socket->datagrams -= !socket->peer;
        socket->queued -= size + RECORD_OVERHEAD;
        pol__packet_free(packet_take(&socket->inbox));
    }
    return (ssize_t)(flags & MSG_TRUNC ? size : kept);
}
