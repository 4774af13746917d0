/* The addresses of simulated sockets. Each host has its own loopback, ports and Unix names. */
#include "io/simulated/network.h"

#include <arpa/inet.h>
#include <sys/un.h>

/* The ports that Linux picks from, by default. */
enum {
    FIRST_FREE_PORT = 32768,
    FREE_PORTS = 28232
};

struct ip pol__ip_of(const pol_address *address)
{
    struct ip ip;
    (void)ip_from_raw(&ip, address->storage, address->size);
    return ip;
}

pol_address pol__address_from(int family, const struct ip *ip)
{
    struct sockaddr_in v4 = {AF_INET, htons(ip->port), {htonl(ip_v4(ip))}, {0}};
    struct sockaddr_in6 v6 = {AF_INET6, htons(ip->port), 0, ip->host, 0};
    pol_address address = {.size = family == AF_INET ? sizeof v4 : sizeof v6};
    memcpy(address.storage, family == AF_INET ? (void *)&v4 : (void *)&v6, address.size);
    return address;
}

static const char *path_of(const pol_address *address)
{
    return (const char *)address->storage + offsetof(struct sockaddr_un, sun_path);
}

/* What follows the end of a path does not count, but all of an abstract name does. */
static size_t path_length(const pol_address *address)
{
    size_t room = address->size - offsetof(struct sockaddr_un, sun_path);
    return room && path_of(address)[0] ? strnlen(path_of(address), room) : room;
}

bool pol__same_address(const pol_address *one, const pol_address *other)
{
    if (address_family(one) == AF_UNIX)
        return path_length(one) == path_length(other) &&
               memcmp(path_of(one), path_of(other), path_length(one)) == 0;
    struct ip first = pol__ip_of(one), second = pol__ip_of(other);
    return first.port == second.port && ip_same_host(&first, &second);
}

static bool is_at(const struct socket *socket, const pol_address *address)
{
    if (!is_over_ip(socket))
        return pol__same_address(&socket->local, address);
    struct ip bound = pol__ip_of(&socket->local), to = pol__ip_of(address);
    return ip_covers(&bound, &to);
}

bool pol__socket_is_at(const struct socket *socket, enum transport transport,
                       const pol_address *address)
{
    return socket->transport == transport && is_at(socket, address);
}

struct socket *pol__socket_at(struct host *host, enum transport transport,
                              const pol_address *address)
{
    EACH_SOCKET (socket, &host->bound, among_bound)
        if (pol__socket_is_at(socket, transport, address))
            return socket;
    return NULL;
}

static bool path_is_taken(struct host *host, const pol_address *address)
{
    EACH_SOCKET (socket, &host->bound, among_bound)
        if (!is_over_ip(socket) && is_at(socket, address))
            return true;
    return false;
}

int pol__absence_error(const struct socket *socket, const pol_address *address)
{
    if (!path_of(address)[0])
        return -ECONNREFUSED;
    return path_is_taken(socket->host, address) ? -EPROTOTYPE : -ENOENT;
}

/* ---- Binding ---- */

static uint8_t *port_users(const struct socket *socket, uint16_t port)
{
    return &socket->host->port_users[socket->transport == TRANSPORT_UDP][port];
}

/* 0 if all are taken. */
static uint16_t free_port(const struct socket *socket)
{
    for (int tries = 0; tries < FREE_PORTS; tries++) {
        uint16_t port = (uint16_t)(FIRST_FREE_PORT + socket->host->ports_picked++ % FREE_PORTS);
        if (!*port_users(socket, port))
            return port;
    }
    return 0;
}

static bool port_is_taken(const struct socket *socket, const struct ip *wanted)
{
    if (*port_users(socket, wanted->port) == UINT8_MAX)
        return true;
    EACH_SOCKET (other, &socket->host->bound, among_bound) {
        struct ip bound = pol__ip_of(&other->local);
        if (other->transport == socket->transport && !ip_is_multicast(wanted) &&
            (ip_covers(&bound, wanted) || ip_covers(wanted, &bound)))
            return true;
    }
    return false;
}

static void take_port(struct socket *socket, const struct ip *ip)
{
    socket->local = pol__address_from(socket->family, ip);
    socket->owns_port = true;
    ++*port_users(socket, ip->port);
}

int pol__socket_bind(struct socket *socket, const pol_address *address)
{
    if (is_over_ip(socket)) {
        struct ip ip = pol__ip_of(address);
        if (pol__host_at(socket->host, &ip) != socket->host && !ip_is_multicast(&ip))
            return -EADDRNOTAVAIL;
        if (ip.port ? port_is_taken(socket, &ip) : !(ip.port = free_port(socket)))
            return -EADDRINUSE;
        take_port(socket, &ip);
    } else if (path_is_taken(socket->host, address)) {
        return -EADDRINUSE;
    } else {
        socket->local = *address;
        if (path_of(address)[0] && pol__note_is_new(NOTE_NO_FILE))
            pol__print(
                "polder: note: the socket \"%.*s\" is simulated, so it has no file for chmod or "
                "unlink\n",
                (int)path_length(address), path_of(address));
    }
    ring_append(&socket->host->bound, &socket->among_bound);
    return POL_OK;
}

void pol__socket_unbind(struct socket *socket)
{
    ring_remove(&socket->among_bound);
    if (socket->owns_port)
        --*port_users(socket, pol__ip_of(&socket->local).port);
    socket->owns_port = false;
}

/* ---- Sending ---- */

static struct ip loopback_like(const struct ip *ip)
{
    return ip_is_v4(ip) ? ip_from_v4(INADDR_LOOPBACK, ip->port)
                        : (struct ip){in6addr_loopback, ip->port};
}

static bool is_for_all(const struct ip *ip)
{
    return ip_is_multicast(ip) || (ip_is_v4(ip) && ip_v4(ip) == INADDR_BROADCAST);
}

static int no_way_to(const struct ip *ip)
{
    char text[INET6_ADDRSTRLEN];
    (void)inet_ntop(ip_is_v4(ip) ? AF_INET : AF_INET6,
                    &ip->host.s6_addr[ip_is_v4(ip) ? IPV4_OFFSET : 0], text, sizeof text);
    if (pol__note_is_new(NOTE_NO_HOST))
        pol__print("polder: note: the simulated network has no host at %s\n"
                   "  fix: start its goroutines after pol_host_enter, which takes IPv4 addresses\n",
                   text);
    return -ENETUNREACH;
}

static int aim_over_ip(struct socket *socket, pol_address *to, struct host **host,
                       pol_address *from)
{
    struct ip target, source = pol__ip_of(&socket->local);
    if (!ip_from_raw(&target, to->storage, to->size))
        return address_family(to) == socket->family ? -EINVAL : -EAFNOSUPPORT;
    if (socket->family == AF_INET && address_family(to) != AF_INET)
        return -EAFNOSUPPORT;
    if (ip_is_wildcard(&target))
        target = loopback_like(&target);
    *to = pol__address_from(socket->family, &target);
    *host = pol__host_at(socket->host, &target);
    if (!*host && (socket->transport != TRANSPORT_UDP || !is_for_all(&target)))
        return no_way_to(&target);
    if (ip_is_loopback(&source) && *host && *host != socket->host)
        return -EINVAL;

    if (!source.port) {
        source.port = free_port(socket);
        if (source.port == target.port) /* so that it cannot meet itself */
            source.port = free_port(socket);
        if (!source.port)
            return -EADDRNOTAVAIL;
        take_port(socket, &source);
        if (socket->transport == TRANSPORT_UDP)
            ring_append(&socket->host->bound, &socket->among_bound);
    }
    if (ip_is_wildcard(&source) || ip_is_multicast(&source))
        source.host = (ip_is_loopback(&target) ? loopback_like(&target)
                                               : ip_from_v4(socket->host->address, 0))
                          .host;
    *from = pol__address_from(socket->family, &source);
    return POL_OK;
}

int pol__socket_aim(struct socket *socket, pol_address *to, struct host **host, pol_address *from)
{
    if (is_over_ip(socket))
        return aim_over_ip(socket, to, host, from);
    *host = socket->host;
    *from = socket->local;
    bool is_path = address_family(to) == AF_UNIX && to->size > sizeof(sa_family_t) &&
                   to->size <= sizeof(struct sockaddr_un);
    return is_path ? POL_OK : -EINVAL;
}

int pol__simulated_local_address(const struct socket *socket, pol_address *address)
{
    *address = socket->local;
    return POL_OK;
}

int pol__simulated_peer_address(const struct socket *socket, pol_address *address)
{
    *address = has_peer(socket) ? socket->remote : (pol_address){0};
    return has_peer(socket) ? POL_OK : -ENOTCONN;
}
