/* Where the simulated network meets real descriptors.
 *
 * A socket's stand-in takes any option, and the simulation heeds a few. It carries no data, which a
 * note says when the program first asks for a number. A pipe whose number is asked for may go to a
 * child process or a signal handler, so it leaves the simulation, and its stand-in takes over. */
#include "io/inspect.h"
#include "io/simulated/network.h"
#include "io/socket.h"
#include "platform/meta.h"

#include <fcntl.h>
#include <linux/filter.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

bool pol__note_is_new(enum note note)
{
    static _Atomic bool printed[NOTES];
    return !atomic_exchange(&printed[note], true);
}

/* ---- Making them ---- */

static int transport_of(int number, enum transport *transport)
{
    int domain = inspect_int(number, SO_DOMAIN), type = inspect_int(number, SO_TYPE);
    int protocol = inspect_int(number, SO_PROTOCOL);
    if (domain == AF_UNIX)
        *transport = type == SOCK_STREAM  ? TRANSPORT_UNIX
                     : type == SOCK_DGRAM ? TRANSPORT_UNIX_DATAGRAM
                                          : TRANSPORT_UNIX_PACKET;
    else if (domain == AF_INET || domain == AF_INET6)
        *transport = type == SOCK_STREAM ? TRANSPORT_TCP : TRANSPORT_UDP;
    else
        return AF_UNSPEC;
    return type == SOCK_RAW || (protocol && protocol != IPPROTO_TCP && protocol != IPPROTO_UDP)
               ? AF_UNSPEC
               : domain;
}

/* `family` is AF_UNSPEC for that of the stand-in. */
static int simulate_socket(struct goroutine *self, pol_fd fd, int family, struct socket **socket)
{
    enum transport transport;
    int domain = transport_of(handle_number(fd), &transport);
    *socket = NULL;
    if (domain == AF_UNSPEC)
        return POL_OK;
    struct host *host;
    int result = pol__host_of(self, &host);
    if (result != POL_OK)
        return result;
    if (!(*socket = pol__socket_new(host, transport, family == AF_UNSPEC ? domain : family)))
        return POL_ENOMEM;
    pol__socket_attach(*socket, fd);
    return POL_OK;
}

int pol__simulated_socket(pol_fd fd, int family, const char *call)
{
    struct goroutine *self = io_reenter(call);
    int result = simulate_socket(self, fd, family, &(struct socket *){NULL});
    pol__network_settle_in(self);
    pol__leave(self);
    return result;
}

static int simulate_pipe(struct host *host, pol_fd reader, pol_fd writer)
{
    struct socket *in = pol__socket_new(host, TRANSPORT_PIPE, AF_UNIX);
    struct socket *out = in ? pol__socket_new(host, TRANSPORT_PIPE, AF_UNIX) : NULL;
    if (!out) {
        if (in)
            pol__socket_close(in);
        return POL_ENOMEM;
    }
    in->writes_nothing = out->reads_nothing = true;
    in->capacity = pol__draw_capacity(TRANSPORT_PIPE);
    pol__connection_join(in, out);
    pol__socket_attach(in, reader);
    pol__socket_attach(out, writer);
    return POL_OK;
}

int pol__simulated_pipe(pol_fd reader, pol_fd writer)
{
    struct goroutine *self = io_reenter("pol_pipe");
    struct host *host;
    int result = pol__host_of(self, &host);
    if (result == POL_OK)
        result = simulate_pipe(host, reader, writer);
    pol__network_settle_in(self);
    pol__leave(self);
    return result;
}

int pol__stand_in_open(const struct socket *socket, pol_fd *fd)
{
    pol_network network = socket->transport == TRANSPORT_TCP    ? POL_TCP
                          : socket->transport == TRANSPORT_UNIX ? POL_UNIX
                                                                : POL_UNIX_PACKET;
    return pol__socket_open_real(fd, network, socket->family, "pol_accept");
}

/* ---- Options ---- */

static bool is_exposed(const struct socket *socket)
{
    return socket->descriptor && socket->is_exposed;
}

bool pol__stand_in_resets_on_close(const struct socket *socket)
{
    struct linger linger = {0};
    return is_exposed(socket) &&
           inspect_option(handle_number(socket->fd), SO_LINGER, &linger, sizeof linger) &&
           linger.l_onoff && linger.l_linger == 0;
}

bool pol__stand_in_keeps_alive(const struct socket *socket)
{
    return !is_exposed(socket) || inspect_int(handle_number(socket->fd), SO_KEEPALIVE);
}

size_t pol__stand_in_buffer(const struct socket *socket, int option)
{
    int size = is_exposed(socket) ? inspect_int(handle_number(socket->fd), option) : 0;
    return size == socket->default_buffers[option == SO_SNDBUF] ? 0 : (size_t)size;
}

/* ---- Handing out the number ---- */

static bool is_sign_of_use(int error)
{
    return error == ENOTCONN || error == EPIPE;
}

/* A server whose library fails on every connection may just carry on, and so pass each run. We
 * cannot see the library's system calls. But one that is closed unused, with errno as a read or a
 * write of a stand-in leaves it, has had such a call. */
void pol__stand_in_check_unused(const struct socket *socket)
{
    if (is_exposed(socket) && socket->state == SOCKET_CONNECTED && !socket->was_used &&
        is_sign_of_use(errno))
        pol__misuse("pol_fd_close", "give the library callbacks that use pol_read and pol_write",
                    "has made a system call that needs a real descriptor on number %d, which is "
                    "simulated",
                    handle_number(socket->fd));
}

static void begin_exposure(struct socket *socket)
{
    errno = is_sign_of_use(errno) ? 0 : errno;
    socket->is_exposed = true;
    socket->default_buffers[0] = inspect_int(handle_number(socket->fd), SO_RCVBUF);
    socket->default_buffers[1] = inspect_int(handle_number(socket->fd), SO_SNDBUF);
}

/* Whatever the program does with it, nothing real shall come in, and no datagram go out. */
static void seal(const struct socket *socket)
{
    int saved = errno, number = handle_number(socket->fd);
    struct sock_fprog drop_all = {1, &(struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0)};
    (void)syscall(SYS_setsockopt, number, SOL_SOCKET, SO_ATTACH_FILTER, &drop_all, sizeof drop_all);
    if (is_for_datagrams(socket))
        (void)syscall(SYS_shutdown, number, SHUT_WR);
    errno = saved;
}

/* Its waiters try again, and find it real. */
static void make_real(struct socket *socket, struct wake_list *woken)
{
    struct descriptor *descriptor = socket->descriptor;
    pol__socket_detach(socket);
    socket->state = SOCKET_BROKEN;
    pol__socket_close(socket);
    if (descriptor)
        pol__watch_fire(&descriptor->watch, EPOLLIN | EPOLLOUT, woken);
}

/* A pipe whose writer is closed has no real end to write to, but can be opened anew. */
static int open_for_writing(const struct socket *reader)
{
    char path[32];
    (void)snprintf(path, sizeof path, "/proc/self/fd/%d", handle_number(reader->fd));
    return (int)syscall(SYS_openat, AT_FDCWD, path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
}

static void pour_into_stand_in(const struct socket *reader)
{
    if (!reader->descriptor || !reader->arrived)
        return;
    char *bytes = pol__meta_alloc(reader->arrived);
    int number =
        reader->peer->descriptor ? handle_number(reader->peer->fd) : open_for_writing(reader);
    size_t size = 0;
    for (const struct packet *packet = reader->inbox.first; bytes && packet;
         packet = packet->next) {
        memcpy(bytes + size, packet->bytes + packet->start, packet_size(packet));
        size += packet_size(packet);
    }
    if (!bytes || syscall(SYS_write, number, bytes, size) != (long)size)
        pol__misuse("pol_fd_number", "ask for the number before anything is written",
                    "needs a real pipe, and the bytes in this simulated one cannot be moved there");
    if (!reader->peer->descriptor)
        (void)syscall(SYS_close, number);
    pol__meta_free(bytes, size);
}

static void make_pipe_real(struct goroutine *self, struct socket *end)
{
    struct wake_list woken = {0};
    pour_into_stand_in(end->writes_nothing ? end : end->peer);
    make_real(end, &woken);
    make_real(end->peer, &woken);
    pol__network_settle(&woken);
    pol__wake_all(self->worker, &woken);
}

static void note_stand_in(int number)
{
    if (pol__note_is_new(NOTE_STAND_IN))
        pol__print(
            "polder: note: descriptor %d is simulated, and its number is only a stand-in\n"
            "  setsockopt and pol_poll work on it. A call that needs a real descriptor does not:\n"
            "  read, write, poll, getsockname, close, or a library such as OpenSSL that makes "
            "them\n"
            "  fix: use pol_read, pol_write and pol_local_address, also in the library's "
            "callbacks\n",
            number);
}

static void expose(pol_fd fd, bool for_good, const char *call)
{
    struct goroutine *self = io_enter(call, fd);
    struct socket *socket =
        pol__descriptor_is_open(fd) ? simulated(pol__descriptor_slot(fd)) : NULL;
    if (socket && socket->transport == TRANSPORT_PIPE) {
        if (pol__note_is_new(NOTE_REAL_PIPE))
            pol__print("polder: note: %s needs a real descriptor, so the pipe of descriptor %d is "
                       "no longer simulated\n",
                       call, handle_number(fd));
        make_pipe_real(self, socket);
    } else if (socket && for_good) {
        pol__misuse(call, "make the socket with socket or socketpair, or do without the simulation",
                    "needs a real descriptor, and descriptor %d is simulated", handle_number(fd));
    } else if (socket && !socket->is_exposed) {
        note_stand_in(handle_number(fd));
        seal(socket);
        begin_exposure(socket);
    }
    pol__leave(self);
}

/* Any thread may ask for a number, and so may a forked child. */
void pol__simulated_expose(pol_fd fd)
{
    struct goroutine *self = pol__current();
    if (has_attention(self, ATTENTION_OUTSIDE | ATTENTION_FORKED) ||
        atomic_load(&self->activity) != ACTIVITY_USER)
        note_stand_in(handle_number(fd));
    else
        expose(fd, false, "pol_fd_number");
}

void pol__simulated_before_detach(pol_fd fd)
{
    expose(fd, true, "pol_fd_detach");
}

/* ---- Sockets that the program made ---- */

/* Whether any run has adopted a socket. It saves a walk through the descriptors at each dial. */
static _Atomic bool has_adopted;

static bool is_named(const pol_address *address)
{
    return address_family(address) == AF_UNIX ? address->size > sizeof(sa_family_t)
                                              : pol_address_port(address) > 0;
}

void pol__simulated_note_adopted(int number)
{
    enum transport transport;
    if (transport_of(number, &transport) == AF_UNSPEC)
        return;
    atomic_store(&has_adopted, true);
    pol_address address = inspect_address(SYS_getsockname, number);
    bool is_reachable = transport == TRANSPORT_UDP || inspect_int(number, SO_ACCEPTCONN) ||
                        (transport == TRANSPORT_UNIX_DATAGRAM && is_named(&address));
    if (is_reachable && pol__note_is_new(NOTE_REAL_SOCKET))
        pol__print("polder: note: descriptor %d was adopted, so it is real and not simulated\n"
                   "  pol_dial reaches it, with no faults or partitions, but pol_sendto does not\n"
                   "  fix: make it with pol_listen\n",
                   number);
}

static struct {
    enum transport transport;
    const pol_address *address;
    bool is_found;
} sought;

static void look_at_adopted(struct descriptor *descriptor, pol_fd fd)
{
    enum transport transport;
    int number = handle_number(fd);
    if (atomic_load(&descriptor->origin) == ORIGIN_MADE_HERE || simulated(descriptor) ||
        transport_of(number, &transport) == AF_UNSPEC || transport != sought.transport ||
        (inspect_int(number, SO_TYPE) != SOCK_DGRAM && !inspect_int(number, SO_ACCEPTCONN)))
        return;
    pol_address address = inspect_address(SYS_getsockname, number);
    struct ip bound = pol__ip_of(&address), to = pol__ip_of(sought.address);
    if (address_family(&address) != AF_UNIX)
        sought.is_found |= ip_covers(&bound, &to) && (ip_is_loopback(&to) || ip_is_wildcard(&to) ||
                                                      ip_same_host(&bound, &to));
    else if (address_family(sought.address) == AF_UNIX && is_named(&address))
        sought.is_found |= pol__same_address(&address, sought.address);
}

static bool is_adopted_address(pol_fd fd, const pol_address *to)
{
    sought.address = to;
    sought.is_found = false;
    if (transport_of(handle_number(fd), &sought.transport) != AF_UNSPEC)
        pol__descriptors_each(look_at_adopted);
    return sought.is_found;
}

static int route(struct goroutine *self, pol_fd fd, const pol_address *to)
{
    struct descriptor *descriptor = pol__descriptor_slot(fd);
    struct socket *socket = simulated(descriptor);
    if (socket && (socket->state != SOCKET_FRESH || socket->among_bound.next || socket->is_exposed))
        return POL_OK;
    if (atomic_load(&has_adopted) && is_adopted_address(fd, to)) {
        if (socket)
            make_real(socket, &(struct wake_list){0});
        return POL_OK;
    }
    if (socket || inspect_address(SYS_getpeername, handle_number(fd)).size > 0)
        return POL_OK;

    int result = simulate_socket(self, fd, AF_UNSPEC, &socket);
    if (!socket)
        return result;
    pol__watch_unregister(&descriptor->watch);
    begin_exposure(socket);
    pol_address local = inspect_address(SYS_getsockname, handle_number(fd));
    if (is_named(&local) && is_for_datagrams(socket))
        return pol__socket_bind(socket, &local);
    socket->local = local;
    return POL_OK;
}

int pol__simulated_route(pol_fd fd, const pol_address *to, const char *call)
{
    struct goroutine *self = io_reenter(call);
    int result = pol__descriptor_is_open(fd) ? route(self, fd, to) : POL_ECLOSED;
    pol__network_settle_in(self);
    pol__leave(self);
    return result;
}
