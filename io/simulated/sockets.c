/* The life of a simulated socket, and the loop that brings the network to rest after a change. */
#include "io/simulated/network.h"
#include "platform/meta.h"

#include <poll.h>
#include <sys/epoll.h>

_Static_assert(POLLIN == EPOLLIN && POLLOUT == EPOLLOUT && POLLHUP == EPOLLHUP &&
                   POLLERR == EPOLLERR,
               "readiness is passed on as epoll events");

/* So that the bytes of small writes can share a packet. */
#define SMALLEST_PACKET (256 - sizeof(struct packet))

static struct socket *first_touched, *last_touched;
static uint64_t last_serial;

/* ---- Packets ---- */

struct packet *pol__packet_new(enum packet_kind kind, size_t size)
{
    size_t room = size < SMALLEST_PACKET ? SMALLEST_PACKET : size;
    struct packet *packet = pol__meta_alloc(sizeof *packet + room);
    if (packet)
        *packet = (struct packet){.kind = kind, .room = (uint32_t)room, .end = (uint32_t)size};
    else if (kind != PACKET_DATA)
        pol__fatal("the simulated network has run out of memory");
    return packet;
}

void pol__packet_free(struct packet *packet)
{
    pol__meta_free(packet, sizeof *packet + packet->room);
}

void pol__packets_free(struct packet_queue *queue)
{
    while (queue->first)
        pol__packet_free(packet_take(queue));
}

/* ---- Sockets ---- */

static void expire(struct timer *timer, struct wake_list *woken)
{
    pol__socket_touch(CONTAINER_OF(timer, struct socket, timer));
    pol__network_settle(woken);
}

struct socket *pol__socket_new(struct host *host, enum transport transport, int family)
{
    struct socket *socket = pol__meta_alloc(sizeof *socket);
    if (!socket)
        return NULL;
    socket->host = host;
    socket->transport = transport;
    socket->family = family;
    socket->timer.expire = expire;
    socket->serial = ++last_serial;
    socket->most_datagrams = SIZE_MAX;
    pol__options_start(socket, NULL);
    if (is_over_ip(socket)) {
        struct ip any = family == AF_INET ? ip_from_v4(INADDR_ANY, 0) : (struct ip){0};
        socket->local = pol__address_from(family, &any);
    } else {
        socket->local.size = sizeof(sa_family_t);
        address_raw(&socket->local)->sa_family = AF_UNIX;
    }
    ring_append(&host->sockets, &socket->on_host);
    return socket;
}

void pol__socket_attach(struct socket *socket, pol_fd fd)
{
    socket->fd = fd;
    socket->descriptor = pol__descriptor_slot(fd);
    socket->descriptor->watch.is_simulated = true;
    atomic_store(&socket->descriptor->simulated, socket);
    pol__socket_touch(socket);
}

void pol__socket_detach(struct socket *socket)
{
    if (!socket->descriptor)
        return;
    socket->descriptor->watch.is_simulated = false;
    atomic_store(&socket->descriptor->simulated, NULL);
    socket->descriptor = NULL;
}

void pol__socket_close(struct socket *socket)
{
    if (socket->is_closed)
        return;
    socket->is_closed = true;
    if (socket->peer)
        pol__connection_close(socket);
    for (struct socket *queued; (queued = FIRST_SOCKET(&socket->backlog, in_backlog));) {
        ring_remove(&queued->in_backlog);
        queued->is_unwanted = true;
        pol__socket_close(queued);
    }
    if (socket->transport == TRANSPORT_UNIX_DATAGRAM)
        pol__datagram_tell_senders(socket);
    pol__socket_unbind(socket);
    pol__socket_detach(socket);
    pol__socket_touch(socket);
}

void pol__simulated_close(struct descriptor *descriptor)
{
    pol__stand_in_check(simulated(descriptor));
    pol__socket_close(simulated(descriptor));
}

void pol__socket_free(struct socket *socket)
{
    pol__socket_detach(socket);
    pol__packets_free(&socket->in_flight);
    pol__packets_free(&socket->inbox);
    ring_remove(&socket->on_host);
    pol__meta_free(socket, sizeof *socket);
}

int pol__simulated_take_error(struct socket *socket)
{
    int error = socket->error;
    socket->error = 0;
    return error;
}

int pol__simulated_poll(const struct socket *socket)
{
    if (socket->state == SOCKET_LISTENING)
        return socket->backlog_length ? POLLIN : 0;
    return (socket->error ? POLLERR : 0) |
           (is_for_datagrams(socket) ? pol__datagram_poll(socket) : pol__stream_poll(socket));
}

/* ---- Coming to rest ---- */

void pol__socket_touch(struct socket *socket)
{
    if (socket->is_touched)
        return;
    socket->is_touched = true;
    socket->next_touched = NULL;
    *(last_touched ? &last_touched->next_touched : &first_touched) = socket;
    last_touched = socket;
}

static void set_timer(struct socket *socket, int64_t when)
{
    if (atomic_load(&socket->timer.heap) && socket->timer.when == when)
        return;
    (void)pol__timer_stop(&socket->timer);
    if (when != POL_FOREVER)
        pol__timer_set(&pol__workers[0], &socket->timer, when);
}

/* Of two ends that are closed, the last to be settled frees both. */
static void free_if_unused(struct socket *socket)
{
    struct socket *peer = socket->peer;
    if (socket->is_touched || (peer && (!peer->is_closed || peer->is_touched)))
        return;
    set_timer(socket, POL_FOREVER);
    pol__socket_free(socket);
    if (peer) {
        set_timer(peer, POL_FOREVER);
        pol__socket_free(peer);
    }
}

static void settle(struct socket *socket, struct wake_list *woken)
{
    set_timer(socket, pol__connection_advance(socket));
    if (socket->descriptor) {
        struct watch *watch = &socket->descriptor->watch;
        watch->simulated_events = (uint8_t)pol__simulated_poll(socket);
        pol__watch_fire(watch, watch->simulated_events, woken);
    } else if (socket->is_closed) {
        free_if_unused(socket);
    }
}

void pol__network_settle(struct wake_list *woken)
{
    for (struct socket *socket; (socket = first_touched);) {
        if (!(first_touched = socket->next_touched))
            last_touched = NULL;
        socket->is_touched = false;
        settle(socket, woken);
    }
}

void pol__network_settle_in(struct goroutine *self)
{
    struct wake_list woken = {0};
    pol__network_settle(&woken);
    pol__wake_all(self->worker, &woken);
}
