/* Datagrams. UDP may lose, double and reorder them, and drops those that find the buffer full. A
 * Unix socket does none of that: its sender waits for room. */
#include "io/simulated/network.h"

#include <poll.h>

enum {
    LARGEST_UDP_DATAGRAM = 65507,
    LONGEST_LATENESS_MS = 100
};

static bool has_room(const struct socket *socket)
{
    size_t asked = pol__stand_in_buffer(socket, SO_RCVBUF);
    return socket->queued < (asked ? asked : SOCKET_CAPACITY);
}

int pol__datagram_poll(const struct socket *socket)
{
    const struct socket *receiver =
        socket->state == SOCKET_CONNECTED && !is_over_ip(socket)
            ? pol__socket_at(socket->host, socket->transport, &socket->remote)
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
    if (!is_over_ip(socket) && !pol__socket_at(host, socket->transport, &to))
        return pol__absence_error(socket, &to);
    socket->local = from;
    socket->remote = to;
    socket->state = SOCKET_CONNECTED;
    return POL_OK;
}

/* ---- Sending ---- */

struct datagram {
    struct cursor data;
    pol_address from, to;
};

static bool listens_to(const struct socket *receiver, const pol_address *sender)
{
    return receiver->state != SOCKET_CONNECTED || pol__same_address(&receiver->remote, sender);
}

static void insert_by_due(struct packet_queue *queue, struct packet *packet)
{
    if (!queue->last || queue->last->due <= packet->due) {
        packet_append(queue, packet);
        return;
    }
    struct packet **link = &queue->first;
    while ((*link)->due <= packet->due)
        link = &(*link)->next;
    packet->next = *link;
    *link = packet;
}

static bool post(struct socket *receiver, const struct datagram *datagram, int64_t delay)
{
    pol_address from = datagram->from;
    if (is_over_ip(receiver)) {
        struct ip ip = pol__ip_of(&from);
        from = pol__address_from(receiver->family, &ip);
    } else if (from.size == sizeof(sa_family_t)) {
        from.size = 0;
    }
    struct cursor data = datagram->data;
    struct packet *packet = pol__packet_new(PACKET_DATA, from.size + data.left);
    if (!packet)
        return false;
    memcpy(packet->bytes, from.storage, from.size);
    pol__cursor_gather(&data, packet->bytes + from.size, data.left);
    packet->start = from.size;
    packet->due = pol__virtual_now() + delay;
    insert_by_due(&receiver->in_flight, packet);
    pol__socket_touch(receiver);
    return true;
}

static void post_over_ip(struct socket *receiver, const struct datagram *datagram)
{
    if (!listens_to(receiver, &datagram->from) || pol__draw_fault(INJECT_LOST_DATAGRAM, 1))
        return;
    for (uint64_t copies = 1 + pol__draw_fault(INJECT_DOUBLED_DATAGRAM, 1); copies > 0; copies--) {
        uint64_t late = pol__draw_fault(INJECT_LATE_DATAGRAM, LONGEST_LATENESS_MS);
        (void)post(receiver, datagram, (int64_t)late * POL_MSEC);
    }
}

/* Every socket that has the port counts as a member of every group. */
static void post_to_all(const struct socket *socket, const struct datagram *datagram)
{
    struct ip to = pol__ip_of(&datagram->to);
    for (struct host *host = pol__hosts(); host; host = host->next) {
        EACH_SOCKET (receiver, &host->bound, among_bound) {
            struct ip bound = pol__ip_of(&receiver->local);
            if (receiver->transport == TRANSPORT_UDP && ip_covers(&bound, &to) &&
                pol__hosts_in_touch(socket->host, host))
                post_over_ip(receiver, datagram);
        }
    }
}

static void send_over_ip(struct socket *socket, struct host *host, const struct datagram *datagram)
{
    if (!host) {
        post_to_all(socket, datagram);
    } else if (pol__hosts_in_touch(socket->host, host)) {
        struct socket *receiver = pol__socket_at(host, TRANSPORT_UDP, &datagram->to);
        if (receiver)
            post_over_ip(receiver, datagram);
        else if (socket->state == SOCKET_CONNECTED &&
                 pol__same_address(&socket->remote, &datagram->to))
            socket->error = -ECONNREFUSED;
    }
}

static int send_within_host(struct socket *socket, const struct datagram *datagram)
{
    struct socket *receiver = pol__socket_at(socket->host, socket->transport, &datagram->to);
    if (!receiver)
        return socket->state == SOCKET_CONNECTED ? -ECONNREFUSED
                                                 : pol__absence_error(socket, &datagram->to);
    if (!listens_to(receiver, &datagram->from))
        return -EPERM;
    if (!has_room(receiver))
        return -EAGAIN;
    return post(receiver, datagram, 0) ? POL_OK : -ENOMEM;
}

ssize_t pol__datagram_send(struct socket *socket, struct cursor data, const pol_address *to)
{
    if (!to && socket->state != SOCKET_CONNECTED)
        return is_over_ip(socket) ? -EDESTADDRREQ : -ENOTCONN;
    if (data.left > (is_over_ip(socket) ? LARGEST_UDP_DATAGRAM : SOCKET_CAPACITY))
        return -EMSGSIZE;
    if (socket->error || socket->sent_end)
        return socket->error ? pol__simulated_take_error(socket) : -EPIPE;
    struct host *host;
    struct datagram datagram = {.data = data, .to = to ? *to : socket->remote};
    int result = pol__socket_aim(socket, &datagram.to, &host, &datagram.from);
    if (result == POL_OK && is_over_ip(socket))
        send_over_ip(socket, host, &datagram);
    else if (result == POL_OK)
        result = send_within_host(socket, &datagram);
    return result == POL_OK ? (ssize_t)data.left : result;
}

/* ---- Receiving ---- */

int64_t pol__datagram_advance(struct socket *socket)
{
    struct packet_queue *in_flight = &socket->in_flight;
    while (in_flight->first && in_flight->first->due <= pol__virtual_now()) {
        struct packet *packet = packet_take(in_flight);
        if (has_room(socket)) {
            socket->queued += packet_size(packet) + RECORD_OVERHEAD;
            packet_append(&socket->inbox, packet);
        } else {
            pol__packet_free(packet);
        }
    }
    return in_flight->first ? in_flight->first->due : POL_FOREVER;
}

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
        socket->queued -= size + RECORD_OVERHEAD;
        pol__packet_free(packet_take(&socket->inbox));
    }
    return (ssize_t)(flags & MSG_TRUNC ? size : kept);
}
