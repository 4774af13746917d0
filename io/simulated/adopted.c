/* Sockets that the program has made itself, in a simulated run. They stay real, unless pol_connect
 * is asked to connect one. */
#include "io/inspect.h"
#include "io/simulated/network.h"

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
    if (pol__transport_of(number, &transport) == AF_UNSPEC)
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
        pol__transport_of(number, &transport) == AF_UNSPEC || transport != sought.transport ||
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
    if (pol__transport_of(handle_number(fd), &sought.transport) != AF_UNSPEC)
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
            pol__socket_make_real(socket);
        return POL_OK;
    }
    if (socket || inspect_address(SYS_getpeername, handle_number(fd)).size > 0)
        return POL_OK;

    int result = pol__socket_simulate(self, fd, AF_UNSPEC, &socket);
    if (!socket)
        return result;
    pol__watch_unregister(&descriptor->watch);
    pol__stand_in_expose(socket);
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
