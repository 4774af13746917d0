/* Sockets. They are read, written and closed as any pol_fd is. Those made here do not survive an
 * exec, and TCP ones have TCP_NODELAY and keep-alive. A call that fails leaves the pol_fd it would
 * make closed. */
#ifndef POL_NET_H
#define POL_NET_H

#include "io.h"

#ifdef __cplusplus
extern "C" {
#endif

struct msghdr;

/**
 * A kind of socket, and so of address. TCP and UDP take "host:port", where the host is a name, an
 * IPv4 address, an IPv6 address in brackets, or empty, and the port is a number or the name of a
 * service. The others take a path or "@abstract-name".
 */
typedef enum pol_network {
    POL_TCP = 1,
    POL_UDP,
    POL_UNIX,
    POL_UNIX_DATAGRAM,
    POL_UNIX_PACKET
} pol_network;

/** A socket address. */
typedef struct pol_address {
    /** A struct sockaddr of any family. */
    uint64_t storage[16];
    /** How many of its bytes are in use. */
    uint32_t size;
} pol_address;

/** Bytes that are enough for the text of any address. */
#define POL_ADDRESS_TEXT_SIZE 112

/**
 * Stores up to `capacity` of the addresses that `text` stands for, best first and at most 16, and
 * returns how many. An empty host is loopback. Fails with POL_EINVAL if the text is malformed or
 * the service unknown, with POL_ENOHOST if the name is unknown, or with what kept it from finding
 * out, such as -EMFILE.
 */
POL_API int pol_resolve(pol_address *addresses, size_t capacity, pol_network network,
                        const char *text, int64_t deadline);

/** Writes the address as pol_dial takes it, cut to `size` bytes, and returns `text`. */
POL_API const char *pol_address_text(const pol_address *address, char *text, size_t size);

/** The port of an IPv4 or IPv6 address, else POL_EINVAL. */
POL_API int pol_address_port(const pol_address *address);

/** The address that a socket is bound to. */
POL_API int pol_local_address(pol_fd fd, pol_address *address);

/** The address that a socket is connected to. */
POL_API int pol_peer_address(pol_fd fd, pol_address *address);

/**
 * Makes a socket that is bound to `address` and, unless it is for datagrams, listens. An empty host
 * is every interface, on IPv4 and IPv6. Port 0 picks a free one: see pol_local_address.
 */
POL_API int pol_listen(pol_fd *listener, pol_network network, const char *address);

/**
 * Waits for a connection. `peer` may be NULL. If the process is out of descriptors or memory, it
 * pauses for 10 ms before it says so (-EMFILE, -ENFILE, -ENOBUFS or POL_ENOMEM), so a loop that
 * just tries again does not spin. The connection stays queued meanwhile.
 */
POL_API int pol_accept(pol_fd listener, pol_fd *connection, pol_address *peer, int64_t deadline);

/**
 * Makes a socket and connects it. The addresses of a name are tried in turn, each for its share of
 * the time that is left. For TCP, the second address family starts 300 ms after the first. If all
 * fail, the result is that of the first address that this machine has a way to.
 */
POL_API int pol_dial(pol_fd *connection, pol_network network, const char *address,
                     int64_t deadline);

/** Connects a socket that the caller made and adopted. After a failure, close it. */
POL_API int pol_connect(pol_fd fd, const pol_address *address, int64_t deadline);

/** Ends the stream that we send, so the peer reads its end. We can still read. */
POL_API int pol_shutdown_write(pol_fd fd);

/**
 * Receives one datagram and returns its full size; if that exceeds `size`, the rest was dropped.
 * `from` may be NULL.
 */
POL_API ssize_t pol_recvfrom(pol_fd fd, void *buffer, size_t size, pol_address *from,
                             int64_t deadline);

/** Sends one datagram, to the connected peer if `to` is NULL. Returns `size` or a negative code. */
POL_API ssize_t pol_sendto(pol_fd fd, const void *data, size_t size, const pol_address *to,
                           int64_t deadline);

/** One recvmsg(2), for control messages and flags. MSG_DONTWAIT acts as POL_NOWAIT does. */
POL_API ssize_t pol_recvmsg(pol_fd fd, struct msghdr *message, int flags, int64_t deadline);

/** One sendmsg(2), likewise. On a stream it may send only a part. */
POL_API ssize_t pol_sendmsg(pol_fd fd, const struct msghdr *message, int flags, int64_t deadline);

#ifdef __cplusplus
}
#endif

#endif
