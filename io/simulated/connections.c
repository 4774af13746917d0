/* How connections begin and end, as on Linux. Only TCP has delays and faults here: a Unix socket or
 * a pipe has both ends in one kernel.
 *
 * While two hosts are out of touch their packets wait, as if they were being sent again and again,
 * and each end gives up when the kernel would. An end that has given up, or crashed, says nothing
 * until the other end's data or keep-alive probe reaches it, and then resets that. */
#include "io/simulated/network.h"

#include <limits.h>

#define CONNECT_TIMEOUT (127 * POL_SEC)
#define RETRANSMISSION_TIMEOUT (924 * POL_SEC)
#define ORPHAN_TIMEOUT (100 * POL_SEC)
#define FULL_BACKLOG_PAUSE POL_SEC

enum {
    LONGEST_BACKLOG = 4096,
    FEWEST_DATAGRAMS = 11, /* that a Unix socket queues, unless the system raises the default */
    MOST_SMALL_BUFFER_PAGES = 16
};

/* ---- Ending ---- */

void pol__connection_post(struct socket *socket, struct packet *packet, int64_t delay)
{
    struct socket *peer = socket->peer;
    packet->due = pol__virtual_now() + delay;
    packet_append(&peer->in_flight, packet);
    pol__socket_touch(peer);
}

void pol__connection_break(struct socket *socket, int error)
{
    socket->state = SOCKET_BROKEN;
    socket->error = error;
    pol__socket_touch(socket);
    if (socket->peer) {
        /* What it has not got across is lost with it. */
        pol__packets_free(&socket->peer->in_flight);
        pol__socket_touch(socket->peer);
    }
}

void pol__connection_abort(struct socket *socket, int error, int64_t delay)
{
    if (socket->state != SOCKET_BROKEN)
        pol__connection_break(socket, error);
    if (!socket->sent_reset)
        pol__connection_post(socket, pol__packet_new(PACKET_RESET, 0), delay);
    socket->sent_reset = true;
}

static int64_t delay_of(const struct socket *socket)
{
    return socket->transport == TRANSPORT_TCP ? pol__draw_delay() : 0;
}

static void send_end(struct socket *socket)
{
    if (!socket->sent_end)
        pol__connection_post(socket, pol__packet_new(PACKET_END, 0), delay_of(socket));
    socket->sent_end = true;
    pol__socket_touch(socket);
}

void pol__connection_close(struct socket *socket)
{
    bool is_rude = socket->inbox.first || socket->is_unwanted;
    pol__packets_free(&socket->inbox);
    socket->arrived = 0;
    if (!has_peer(socket))
        return;
    if (socket->transport != TRANSPORT_TCP) {
        if (is_rude && socket->transport != TRANSPORT_PIPE)
            socket->peer->error = -ECONNRESET;
        send_end(socket);
        pol__socket_touch(socket->peer);
    } else if (is_rude || pol__option(socket, OPTION_RESETS_ON_CLOSE)) {
        pol__connection_abort(socket, 0, delay_of(socket));
    } else {
        send_end(socket);
    }
}

int pol__simulated_shutdown(struct socket *socket)
{
    if (socket->state == SOCKET_LISTENING)
        return POL_OK;
    if (!has_peer(socket))
        return -ENOTCONN;
    if (socket->peer)
        send_end(socket);
    socket->sent_end = true;
    return POL_OK;
}

/* ---- Beginning ---- */

size_t pol__draw_capacity(enum transport transport)
{
    uint64_t pages = pol__draw_fault(INJECT_SMALL_BUFFER, MOST_SMALL_BUFFER_PAGES);
    if (pages)
        return pages * PIPE_BUF;
    return transport == TRANSPORT_TCP    ? TCP_CAPACITY
           : transport == TRANSPORT_PIPE ? PIPE_CAPACITY
                                         : SOCKET_CAPACITY;
}

void pol__connection_join(struct socket *one, struct socket *other)
{
    one->peer = other;
    other->peer = one;
    other->capacity = one->capacity;
    one->state = other->state = SOCKET_CONNECTED;
    pol__socket_touch(one);
}

int pol__simulated_listen(struct socket *socket, const pol_address *address)
{
    int result = pol__socket_bind(socket, address);
    if (result == POL_OK && !is_for_datagrams(socket))
        socket->state = SOCKET_LISTENING;
    else if (result == POL_OK && !is_over_ip(socket) && pol__draw_fault(INJECT_SMALL_BUFFER, 1))
        socket->most_datagrams = FEWEST_DATAGRAMS;
    pol__socket_touch(socket);
    return result;
}

static pol_address as_seen_by(const struct socket *socket, const pol_address *address)
{
    struct ip ip = pol__ip_of(address);
    return is_over_ip(socket) ? pol__address_from(socket->family, &ip) : *address;
}

static int join_backlog(struct socket *socket, struct socket *listener)
{
    if (listener->backlog_length > LONGEST_BACKLOG)
        return -EAGAIN;
    struct socket *accepted = pol__socket_new(listener->host, socket->transport, listener->family);
    if (!accepted)
        return -ENOMEM;
    pol__options_start(accepted, listener);
    accepted->local = as_seen_by(accepted, &socket->remote);
    accepted->remote = as_seen_by(accepted, &socket->local);
    pol__connection_join(socket, accepted);
    ring_append(&listener->backlog, &accepted->in_backlog);
    listener->backlog_length++;
    pol__socket_touch(listener);
    return POL_OK;
}

/* Returns when to try again, if it must. */
static int64_t go_on_connecting(struct socket *socket)
{
    int64_t now = pol__virtual_now(), limit = socket->silent_since + CONNECT_TIMEOUT;
    if (now < socket->answer_at)
        return socket->answer_at;
    struct ip target = pol__ip_of(&socket->remote);
    struct host *host = pol__host_at(socket->host, &target);
    int result = -ETIMEDOUT;
    if (pol__hosts_in_touch(socket->host, host)) {
        struct socket *listener = pol__socket_at(host, TRANSPORT_TCP, &socket->remote);
        result = listener && !socket->is_refused ? join_backlog(socket, listener) : -ECONNREFUSED;
    }
    if (now < limit && (result == -EAGAIN || result == -ETIMEDOUT))
        return result == -EAGAIN ? now + FULL_BACKLOG_PAUSE : limit;
    socket->answer_at = socket->silent_since = 0;
    if (result != POL_OK)
        pol__connection_break(socket, result == -EAGAIN ? -ETIMEDOUT : result);
    return POL_FOREVER;
}

static int connect_over_tcp(struct socket *socket, struct host *host)
{
    socket->state = SOCKET_CONNECTING;
    socket->silent_since = pol__virtual_now();
    socket->answer_at = socket->silent_since + pol__draw_delay();
    socket->is_refused =
        pol__socket_at(host, TRANSPORT_TCP, &socket->remote) && pol__draw_fault(INJECT_REFUSAL, 1);
    (void)go_on_connecting(socket);
    pol__socket_touch(socket);
    return socket->state == SOCKET_CONNECTING ? -EINPROGRESS : pol__simulated_take_error(socket);
}

int pol__simulated_connect(struct socket *socket, const pol_address *address)
{
    if (is_for_datagrams(socket))
        return pol__datagram_connect(socket, address);
    if (socket->state == SOCKET_BROKEN)
        return socket->error ? pol__simulated_take_error(socket) : -ECONNABORTED;
    if (socket->state != SOCKET_FRESH)
        return socket->state == SOCKET_CONNECTING ? -EALREADY : -EISCONN;
    struct host *host;
    pol_address to = *address, from;
    int result = pol__socket_aim(socket, &to, &host, &from);
    if (result != POL_OK)
        return result;
    socket->local = from;
    socket->remote = to;
    socket->capacity = pol__draw_capacity(socket->transport);
    if (socket->transport == TRANSPORT_TCP)
        return connect_over_tcp(socket, host);
    struct socket *listener = pol__socket_at(host, socket->transport, &to);
    return listener ? join_backlog(socket, listener) : pol__absence_error(socket, &to);
}

int pol__simulated_accept(struct socket *listener, pol_fd *connection, pol_address *peer)
{
    if (listener->state != SOCKET_LISTENING)
        return is_for_datagrams(listener) ? -EOPNOTSUPP : -EINVAL;
    struct socket *accepted = FIRST_SOCKET(&listener->backlog, in_backlog);
    if (!accepted)
        return -EAGAIN;
    int result = pol__stand_in_open(accepted, connection);
    if (result != POL_OK)
        return result;
    ring_remove(&accepted->in_backlog);
    listener->backlog_length--;
    pol__socket_attach(accepted, *connection);
    if (peer)
        *peer = accepted->remote;
    return POL_OK;
}

/* ---- As time passes ---- */

static void take_in(struct socket *socket, struct packet *packet)
{
    bool is_gone = socket->state == SOCKET_BROKEN || socket->is_closed;
    if (packet->kind == PACKET_DATA && !is_gone) {
        pol__stream_deliver(socket, packet);
        return;
    }
    if (packet->kind == PACKET_RESET && socket->state != SOCKET_BROKEN)
        pol__connection_break(socket, socket->got_end ? -EPIPE : -ECONNRESET);
    else if (packet->kind == PACKET_END && socket->state != SOCKET_BROKEN)
        socket->got_end = true;
    else if (packet->kind != PACKET_RESET)
        pol__connection_abort(socket, 0, 0);
    pol__packet_free(packet);
}

static int64_t seconds_of(const struct socket *socket, enum option option)
{
    return pol__option(socket, option) * POL_SEC;
}

/* When a socket that is out of touch gives up. */
static int64_t end_of_patience(const struct socket *socket)
{
    const struct packet *oldest = socket->peer->in_flight.first;
    int64_t since =
        oldest && oldest->due > socket->silent_since ? oldest->due : socket->silent_since;
    if (socket->is_closed)
        return oldest ? since + ORPHAN_TIMEOUT : POL_FOREVER;
    int64_t asked = pol__option(socket, OPTION_TIMEOUT_MS) * POL_MSEC;
    if (oldest || pol__stream_is_full(socket))
        return since + (asked ? asked : RETRANSMISSION_TIMEOUT);
    if (!pol__option(socket, OPTION_KEEPS_ALIVE))
        return POL_FOREVER;
    int64_t idle = seconds_of(socket, OPTION_IDLE_SECONDS);
    int64_t interval = seconds_of(socket, OPTION_PROBE_SECONDS);
    if (asked)
        return since + (asked > idle + interval ? asked : idle + interval);
    return since + idle + interval * pol__option(socket, OPTION_PROBES);
}

/* Returns when the socket gives up, unless that is now. */
static int64_t bear_silence(struct socket *socket)
{
    int64_t now = pol__virtual_now();
    socket->answer_at = 0;
    if (!socket->silent_since)
        socket->silent_since = now;
    int64_t limit = end_of_patience(socket);
    if (now < limit)
        return limit;
    pol__connection_break(socket, -ETIMEDOUT);
    return POL_FOREVER;
}

/* Returns when a probe finds that the peer has forgotten the connection. */
static int64_t probe(struct socket *socket)
{
    socket->silent_since = 0;
    struct socket *peer = socket->peer;
    if (peer->state != SOCKET_BROKEN || peer->sent_reset || socket->is_closed)
        return POL_FOREVER;
    bool probes_window = pol__stream_is_full(socket);
    if (!probes_window && !pol__option(socket, OPTION_KEEPS_ALIVE))
        return POL_FOREVER;
    if (!socket->answer_at)
        socket->answer_at = pol__virtual_now() +
                            (probes_window ? POL_SEC : seconds_of(socket, OPTION_IDLE_SECONDS));
    if (pol__virtual_now() < socket->answer_at)
        return socket->answer_at;
    pol__connection_abort(peer, 0, 0);
    return POL_FOREVER;
}

int64_t pol__connection_advance(struct socket *socket)
{
    if (socket->state == SOCKET_CONNECTING && !socket->is_closed)
        return go_on_connecting(socket);
    if (!socket->peer)
        return POL_FOREVER;
    int64_t now = pol__virtual_now();
    bool is_in_touch = pol__hosts_in_touch(socket->host, socket->peer->host);
    struct packet_queue *in_flight = &socket->in_flight;
    while (is_in_touch && in_flight->first && in_flight->first->due <= now)
        take_in(socket, packet_take(in_flight));

    int64_t next = is_in_touch && in_flight->first ? in_flight->first->due : POL_FOREVER;
    if (!has_peer(socket) || !is_over_ip(socket))
        return next;
    if (socket->full_until > now)
        next = earlier(next, socket->full_until);
    return earlier(next, is_in_touch ? probe(socket) : bear_silence(socket));
}
