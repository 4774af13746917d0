/* IP addresses of both families in one form: that of IPv6, into which IPv4 is mapped. */
#ifndef POL_IO_IP_H
#define POL_IO_IP_H

#include <netinet/in.h>
#include <stdbool.h>
#include <string.h>

#define IPV4_OFFSET 12

struct ip {
    struct in6_addr host;
    uint16_t port; /* in the machine's byte order, as the IPv4 addresses below are */
};

static inline struct ip ip_from_v4(uint32_t host, uint16_t port)
{
    struct ip ip = {.port = port};
    ip.host.s6_addr[IPV4_OFFSET - 2] = ip.host.s6_addr[IPV4_OFFSET - 1] = 0xff;
    memcpy(&ip.host.s6_addr[IPV4_OFFSET], &(uint32_t){htonl(host)}, sizeof host);
    return ip;
}

/* False unless the `size` bytes at `raw` are a whole sockaddr_in or sockaddr_in6. */
static inline bool ip_from_raw(struct ip *ip, const void *raw, size_t size)
{
    union {
        struct sockaddr_in6 v6;
        struct sockaddr_in v4;
    } copy = {.v6 = {0}};
    memcpy(&copy, raw, size < sizeof copy ? size : sizeof copy);
    if (copy.v4.sin_family == AF_INET) {
        *ip = ip_from_v4(ntohl(copy.v4.sin_addr.s_addr), ntohs(copy.v4.sin_port));
        return size >= sizeof copy.v4;
    }
    *ip = (struct ip){copy.v6.sin6_addr, ntohs(copy.v6.sin6_port)};
    return copy.v6.sin6_family == AF_INET6 && size >= sizeof copy.v6;
}

static inline bool ip_is_v4(const struct ip *ip)
{
    return IN6_IS_ADDR_V4MAPPED(&ip->host);
}

static inline uint32_t ip_v4(const struct ip *ip)
{
    uint32_t host;
    memcpy(&host, &ip->host.s6_addr[IPV4_OFFSET], sizeof host);
    return ntohl(host);
}

static inline bool ip_is_wildcard(const struct ip *ip)
{
    return ip_is_v4(ip) ? ip_v4(ip) == INADDR_ANY : IN6_IS_ADDR_UNSPECIFIED(&ip->host);
}

static inline bool ip_is_loopback(const struct ip *ip)
{
    return ip_is_v4(ip) ? ip_v4(ip) >> 24 == IN_LOOPBACKNET : IN6_IS_ADDR_LOOPBACK(&ip->host);
}

static inline bool ip_is_multicast(const struct ip *ip)
{
    return ip_is_v4(ip) ? IN_MULTICAST(ip_v4(ip)) : IN6_IS_ADDR_MULTICAST(&ip->host);
}

static inline bool ip_same_host(const struct ip *one, const struct ip *other)
{
    return IN6_ARE_ADDR_EQUAL(&one->host, &other->host);
}

/* Whether a socket that is bound to `bound` gets what reaches its machine for `to`. */
static inline bool ip_covers(const struct ip *bound, const struct ip *to)
{
    return bound->port == to->port &&
           (ip_same_host(bound, to) ||
            (ip_is_wildcard(bound) && (ip_is_v4(to) || !ip_is_v4(bound))));
}

#endif
