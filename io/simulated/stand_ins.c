/* The real socket whose number a simulated one has. It takes any option, and carries no data, which
 * a note says when the program first has the number. */
#include "io/inspect.h"
#include "io/simulated/network.h"
#include "io/socket.h"

#include <linux/filter.h>
#include <sys/epoll.h>
#include <sys/syscall.h>
#include <unistd.h>

bool pol__note_is_new(enum note note)
{
    static _Atomic bool printed[NOTES];
    return !atomic_exchange(&printed[note], true);
}

/* ---- Making them ---- */

int pol__transport_of(int number, enum transport *transport)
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

int pol__socket_simulate(struct goroutine *self, pol_fd fd, int family, struct socket **socket)
{
    enum transport transport;
    int domain = pol__transport_of(handle_number(fd), &transport);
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
    int result = pol__socket_simulate(self, fd, family, &(struct socket *){NULL});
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

void pol__socket_make_real(struct socket *socket)
{
    struct wake_list woken = {0};
    struct descriptor *descriptor = socket->descriptor;
    pol__socket_detach(socket);
    socket->state = SOCKET_BROKEN;
    pol__socket_close(socket);
    if (descriptor)
        pol__watch_fire(&descriptor->watch, EPOLLIN | EPOLLOUT, &woken);
    pol__wake_all(pol__current()->worker, &woken);
}

/* ---- Handing out the number ---- */

/* A server whose library fails on every connection may just carry on, and so pass each run. We
 * cannot see the library's system calls, but a read of a stand-in leaves ENOTCONN in errno. That is
 * forgotten whenever the program goes on to use the socket through us. */
void pol__stand_in_forgive(const struct socket *socket)
{
    if (socket->is_exposed && errno == ENOTCONN)
        errno = 0;
}

void pol__stand_in_check(const struct socket *socket)
{
    if (socket->is_exposed && socket->state == SOCKET_CONNECTED && errno == ENOTCONN)
        pol__misuse(
            "pol_fd_close",
            "use pol_read, pol_write and pol_peer_address, also in a library's callbacks",
            "seems to have given up on descriptor %d, which is simulated, after a call that "
            "needs a real descriptor, such as read or getpeername: errno is ENOTCONN",
            handle_number(socket->fd));
}

static void note_stand_in(int number)
{
    if (pol__note_is_new(NOTE_STAND_IN))
        pol__print(
            "polder: note: descriptor %d is simulated, and its number is only a stand-in\n"
            "  setsockopt and pol_poll work on it. A call that needs a real descriptor does\n"
            "  not: read, write, poll, shutdown, getsockname, close, or a library such as\n"
            "  OpenSSL that makes them\n"
            "  fix: use the calls of io.h and net.h, also in the library's callbacks\n",
            number);
}

void pol__stand_in_expose(struct socket *socket)
{
    int saved = errno, number = handle_number(socket->fd);
    note_stand_in(number);
    pol__options_hand_over(socket);
    /* Whatever the program does with it, nothing real shall come in, and no datagram go out. */
    struct sock_fprog drop_all = {1, &(struct sock_filter)BPF_STMT(BPF_RET | BPF_K, 0)};
    (void)syscall(SYS_setsockopt, number, SOL_SOCKET, SO_ATTACH_FILTER, &drop_all, sizeof drop_all);
    if (is_for_datagrams(socket))
        (void)syscall(SYS_shutdown, number, SHUT_WR);
    socket->is_exposed = true;
    errno = saved;
    pol__stand_in_forgive(socket);
}

static void expose(pol_fd fd, bool for_good, const char *call)
{
    struct goroutine *self = io_enter(call, fd);
    struct socket *socket =
        pol__descriptor_is_open(fd) ? simulated(pol__descriptor_slot(fd)) : NULL;
    if (socket && socket->transport == TRANSPORT_PIPE)
        pol__pipe_make_real(socket, call);
    else if (socket && for_good)
        pol__misuse(call, KEEP_IT_REAL, "needs a real descriptor, and descriptor %d is simulated",
                    handle_number(fd));
    else if (socket && !socket->is_exposed)
        pol__stand_in_expose(socket);
    pol__network_settle_in(self);
    pol__leave(self);
}

/* Any thread may ask for a number, and so may a forked child. */
void pol__simulated_expose(pol_fd fd)
{
    if (is_in_program(pol__current()))
        expose(fd, false, "pol_fd_number");
    else if (pol__descriptor_slot(fd)->kind != DESCRIPTOR_PIPE)
        note_stand_in(handle_number(fd));
    else
        pol__misuse("pol_fd_number", "ask for the number on a goroutine first",
                    "needs a real descriptor, and only a goroutine can take pipe %d out of the "
                    "simulation",
                    handle_number(fd));
}

void pol__simulated_before_detach(pol_fd fd)
{
    expose(fd, true, "pol_fd_detach");
}
