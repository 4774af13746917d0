/* The bytes of a connection or a pipe: in order, whole, and once, until it breaks.
 *
 * TCP may cut them anywhere. A pipe or a Unix socket keeps a write of up to PIPE_BUF bytes in one
 * piece, and a read takes all that is there, so those are short only for want of room. */
#include "io/simulated/network.h"

#include <limits.h>
#include <poll.h>

enum {
    LARGEST_PACKET = (32 << 10) - sizeof(struct packet),
    UNREAD_CAPACITY = 64 << 10,
    LONGEST_FULL_BUFFER_MS = 50
};

static size_t capacity_of(const struct socket *socket)
{
    size_t sending = (size_t)pol__option(socket, OPTION_SEND_BUFFER);
    if (!is_over_ip(socket))
        return sending ? sending : socket->capacity;
    size_t receiving = (size_t)pol__option(socket->peer, OPTION_RECEIVE_BUFFER);
    /* Linux lets a send buffer grow, but a receive buffer only while it is being read. */
    size_t usual = smaller(socket->capacity / 2, UNREAD_CAPACITY);
    return (sending ? sending : socket->capacity - usual) + (receiving ? receiving : usual);
}

bool pol__stream_is_full(const struct socket *socket)
{
    return socket->peer->queued + PIPE_BUF > capacity_of(socket);
}

static size_t room_of(const struct socket *socket)
{
    size_t capacity = capacity_of(socket), queued = socket->peer->queued;
    return queued < capacity && pol__virtual_now() >= socket->full_until ? capacity - queued : 0;
}

/* TCP learns of a close only by sending. */
static bool reader_is_gone(const struct socket *socket)
{
    return socket->peer->is_closed && !is_over_ip(socket);
}

int pol__stream_poll(const struct socket *socket)
{
    if (socket->state != SOCKET_CONNECTED)
        return socket->state == SOCKET_CONNECTING ? 0 : POLLHUP;
    if (reader_is_gone(socket) || (socket->got_end && socket->sent_end))
        return socket->reads_nothing ? POLLERR : POLLHUP;
    size_t wanted = socket->transport == TRANSPORT_UNIX_PACKET ? 1 : PIPE_BUF;
    bool is_writable = !socket->writes_nothing && (socket->sent_end || room_of(socket) >= wanted);
    return (socket->inbox.first || socket->got_end ? POLLIN : 0) | (is_writable ? POLLOUT : 0);
}

/* ---- Sending ---- */

static ssize_t post_bytes(struct socket *socket, struct cursor *data, size_t size, int64_t delay)
{
    size_t sent = 0;
    while (sent < size) {
        struct packet *packet = pol__packet_new(PACKET_DATA, smaller(size - sent, LARGEST_PACKET));
        if (!packet)
            return sent ? (ssize_t)sent : -ENOMEM;
        pol__cursor_gather(data, packet->bytes, packet->end);
        sent += packet->end;
        socket->peer->queued += packet->end;
        pol__connection_post(socket, packet, delay);
    }
    return (ssize_t)sent;
}

/* A buffer is made full only by a write, so that a socket that polls as writable takes one. */
static ssize_t send_over_tcp(struct socket *socket, struct cursor *data, size_t size)
{
    if (pol__draw_fault(INJECT_RESET, 1)) {
        pol__connection_abort(socket, -ECONNRESET, 0);
        return (ssize_t)size;
    }
    uint64_t cut = pol__draw_fault(INJECT_SHORT_WRITE, size - 1);
    ssize_t sent = post_bytes(socket, data, cut ? cut : size, pol__draw_delay());
    uint64_t full_for = pol__draw_fault(INJECT_FULL_BUFFER, LONGEST_FULL_BUFFER_MS);
    socket->full_until = pol__virtual_now() + (int64_t)full_for * POL_MSEC;
    return sent;
}

static ssize_t send_record(struct socket *socket, struct cursor *data)
{
    size_t size = data->left;
    if (size > SOCKET_CAPACITY)
        return -EMSGSIZE;
    if (!room_of(socket))
        return -EAGAIN;
    struct packet *packet = pol__packet_new(PACKET_DATA, size);
    if (!packet)
        return -ENOMEM;
    pol__cursor_gather(data, packet->bytes, size);
    socket->peer->queued += size + RECORD_OVERHEAD;
    pol__connection_post(socket, packet, 0);
    return (ssize_t)size;
}

ssize_t pol__stream_send(struct socket *socket, struct cursor data)
{
    if (socket->writes_nothing)
        return -EBADF;
    if (socket->transport == TRANSPORT_PIPE && data.left == 0)
        return 0;
    if (socket->error && socket->transport != TRANSPORT_UNIX)
        return pol__simulated_take_error(socket);
    if (socket->state == SOCKET_CONNECTING)
        return -EAGAIN;
    if (socket->state != SOCKET_CONNECTED || socket->sent_end || reader_is_gone(socket))
        return socket->peer || is_over_ip(socket) ? -EPIPE : -ENOTCONN;
    if (socket->transport == TRANSPORT_UNIX_PACKET)
        return send_record(socket, &data);
    size_t room = room_of(socket), size = smaller(data.left, room);
    if (room < smaller(data.left, PIPE_BUF))
        return -EAGAIN;
    return size && is_over_ip(socket) ? send_over_tcp(socket, &data, size)
                                      : post_bytes(socket, &data, size, 0);
}

/* ---- Receiving ---- */

void pol__stream_deliver(struct socket *socket, struct packet *packet)
{
    struct packet *last = socket->inbox.last;
    size_t size = packet_size(packet);
    socket->arrived += size;
    if (socket->transport == TRANSPORT_UNIX_PACKET || !last || last->room - last->end < size) {
        packet_append(&socket->inbox, packet);
        return;
    }
    memcpy(last->bytes + last->end, packet->bytes, size);
    last->end += (uint32_t)size;
    pol__packet_free(packet);
}

static void copy_out(const struct socket *socket, struct cursor *space, size_t size)
{
    for (const struct packet *packet = socket->inbox.first; size > 0; packet = packet->next) {
        size_t part = smaller(size, packet_size(packet));
        pol__cursor_scatter(space, packet->bytes + packet->start, part);
        size -= part;
    }
}

static void consume(struct socket *socket, size_t size)
{
    socket->arrived -= size;
    socket->queued -= size;
    socket->peeked -= smaller(size, socket->peeked);
    while (size > 0) {
        struct packet *packet = socket->inbox.first;
        size_t part = smaller(size, packet_size(packet));
        packet->start += (uint32_t)part;
        size -= part;
        if (packet_size(packet) == 0)
            pol__packet_free(packet_take(&socket->inbox));
    }
    pol__socket_touch(socket->peer);
}

/* An error comes after the data that had arrived, and TCP puts the end of the stream before it. */
static int why_no_data(struct socket *socket)
{
    if (socket->error && !(socket->got_end && is_over_ip(socket)))
        return pol__simulated_take_error(socket);
    if (socket->got_end || socket->state == SOCKET_BROKEN)
        return 0;
    return socket->state == SOCKET_FRESH || socket->state == SOCKET_LISTENING ? -ENOTCONN : -EAGAIN;
}

ssize_t pol__stream_receive(struct socket *socket, struct cursor space, int flags)
{
    if (socket->reads_nothing)
        return -EBADF;
    if (!socket->inbox.first)
        return why_no_data(socket);
    size_t size = smaller(space.left, socket->arrived);
    if (is_over_ip(socket) && size > 0 && !socket->peeked) {
        uint64_t cut = pol__draw_fault(INJECT_SHORT_READ, size - 1);
        size = cut ? cut : size;
    }
    copy_out(socket, &space, size);
    if (!(flags & MSG_PEEK))
        consume(socket, size);
    else if (size > socket->peeked)
        socket->peeked = size;
    return (ssize_t)size;
}
