/* Between the text of an address and its socket form.
 *
 * getaddrinfo() cannot be interrupted, so a name is looked up by a goroutine of its own, which the
 * caller can walk away from. All that the two share is in a region that both hold. */
#include "io/address.h"

#include "polder/channel.h"
#include "polder/goroutine.h"
#include "polder/region.h"
#include "sched/goroutine.h"

#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>

_Static_assert(sizeof((pol_address *)0)->storage >= sizeof(struct sockaddr_storage),
               "a pol_address holds any address");

#define PATH_OFFSET offsetof(struct sockaddr_un, sun_path)

/* The resolver's modules expect an ordinary amount of stack, whatever the run's default is. */
#define LOOKUP_STACK_SIZE (256 * 1024)

struct query {
    pol_chan *answer;
    char host[256];
    char port[sizeof "65535"];
};

static void list_add(struct address_list *list, const void *raw, size_t size)
{
    pol_address *address = &list->addresses[list->count++];
    *address = (pol_address){.size = (uint32_t)size};
    memcpy(address->storage, raw, size);
}

static int resolve_path(struct address_list *list, const char *path)
{
    struct sockaddr_un raw = {.sun_family = AF_UNIX};
    size_t length = strlen(path);
    if (length == 0)
        return POL_EINVAL;
    if (length >= sizeof raw.sun_path)
        return -ENAMETOOLONG;
    memcpy(raw.sun_path, path, length);
    if (path[0] == '@')
        raw.sun_path[0] = '\0';
    else
        length++;
    list_add(list, &raw, PATH_OFFSET + length);
    return list->count;
}

static bool split_host_and_port(const char *text, struct query *query)
{
    const char *colon = strrchr(text, ':');
    if (!colon)
        return false;
    const char *port = colon + 1;
    size_t digits = strspn(port, "0123456789");
    if (digits == 0 || digits >= sizeof query->port || port[digits] ||
        strtol(port, NULL, 10) > UINT16_MAX)
        return false;
    memcpy(query->port, port, digits + 1);

    bool bracketed = text[0] == '[';
    const char *host = text + bracketed;
    size_t length = strcspn(host, bracketed ? "[]" : "[]:");
    if (host + length + bracketed != colon || length >= sizeof query->host)
        return false;
    if (bracketed && (host[length] != ']' || !memchr(host, ':', length)))
        return false;
    memcpy(query->host, host, length);
    query->host[length] = '\0';
    return true;
}

static int lookup_error(int error)
{
    switch (error) {
    case EAI_MEMORY:
        return POL_ENOMEM;
    case EAI_AGAIN:
        return -EAGAIN;
    case EAI_SYSTEM:
        return errno ? -errno : -EIO;
    default:
        return POL_ENOHOST;
    }
}

/* Adds to the list, and returns its new count or a negative code. */
static int look_up(struct address_list *list, const char *host, const char *port, int flags)
{
    /* Any one type will do: it only keeps each address from coming once per type. */
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = flags | AI_NUMERICSERV};
    struct addrinfo *found;
    int error;
    do
        error = getaddrinfo(host, port, &hints, &found);
    while (error == EAI_SYSTEM && errno == EINTR);
    if (error)
        return lookup_error(error);
    for (struct addrinfo *one = found; one && list->count < MAX_ADDRESSES; one = one->ai_next)
        list_add(list, one->ai_addr, one->ai_addrlen);
    freeaddrinfo(found);
    return list->count;
}

static void answer_query(void *argument)
{
    const struct query *query = argument;
    struct address_list list = {0};
    list.count = look_up(&list, query->host, query->port, 0);
    (void)pol_send(query->answer, &list);
}

static int resolve_name(struct address_list *list, struct query *query, int64_t deadline)
{
    POL_SCOPED pol_region *region = pol_region_new(&(pol_region_options){.name = "lookup"});
    query->answer = region ? pol_chan_new(region, sizeof *list, 1) : NULL;
    if (!query->answer)
        return POL_ENOMEM;
    pol_spawn_options options = {.name = "lookup", .stack_size = LOOKUP_STACK_SIZE};
    int result = pol_spawn(&options, answer_query, query, sizeof *query);
    if (result == POL_OK)
        result = pol_recv_until(query->answer, list, deadline);
    return result == POL_OK ? list->count : result;
}

static int resolve_host(struct address_list *list, const char *text, enum empty_host empty,
                        int64_t deadline)
{
    /* The IPv6 wildcard takes IPv4 connections too. */
    static const char *const stand_ins[][2] = {
        [EMPTY_IS_LOOPBACK] = {"127.0.0.1", "::1"},
        [EMPTY_IS_ANY] = {"::", "0.0.0.0"},
    };
    struct query query = {0};
    if (!split_host_and_port(text, &query))
        return POL_EINVAL;
    if (!query.host[0]) {
        (void)look_up(list, stand_ins[empty][0], query.port, AI_NUMERICHOST);
        return look_up(list, stand_ins[empty][1], query.port, AI_NUMERICHOST);
    }
    int result = look_up(list, query.host, query.port, AI_NUMERICHOST);
    if (result != POL_ENOHOST)
        return result;
    return text[0] == '[' ? POL_EINVAL : resolve_name(list, &query, deadline);
}

int pol__resolve(struct address_list *list, pol_network network, const char *text,
                 enum empty_host empty, int64_t deadline)
{
    list->count = 0;
    if (!text || network < POL_TCP || network > POL_UNIX_PACKET)
        list->count = POL_EINVAL;
    else if (network == POL_TCP || network == POL_UDP)
        list->count = resolve_host(list, text, empty, deadline);
    else
        list->count = resolve_path(list, text);
    return list->count;
}

int pol_resolve(pol_address *addresses, size_t capacity, pol_network network, const char *text,
                int64_t deadline)
{
    pol__leave(pol__enter(__func__));
    if (capacity == 0)
        return POL_EINVAL;
    struct address_list list;
    if (pol__resolve(&list, network, text, EMPTY_IS_LOOPBACK, deadline) < 0)
        return list.count;
    size_t count = (size_t)list.count < capacity ? (size_t)list.count : capacity;
    memcpy(addresses, list.addresses, count * sizeof *addresses);
    return (int)count;
}

int pol_address_port(const pol_address *address)
{
    _Static_assert(offsetof(struct sockaddr_in, sin_port) ==
                       offsetof(struct sockaddr_in6, sin6_port),
                   "both families keep the port in one place");
    int family = address_family(address);
    if (family != AF_INET && family != AF_INET6)
        return POL_EINVAL;
    struct sockaddr_in raw;
    memcpy(&raw, address->storage, sizeof raw);
    return ntohs(raw.sin_port);
}

const char *pol_address_text(const pol_address *address, char *text, size_t size)
{
    int family = address_family(address), port = pol_address_port(address);
    char host[POL_ADDRESS_TEXT_SIZE];
    if (family == AF_UNIX && address->size > PATH_OFFSET &&
        address->size <= sizeof address->storage) {
        const char *path = (const char *)address->storage + PATH_OFFSET;
        int hidden = path[0] == '\0', length = (int)(address->size - PATH_OFFSET);
        (void)snprintf(text, size, "%s%.*s", hidden ? "@" : "", length - hidden, path + hidden);
    } else if (port >= 0 && getnameinfo(address_raw(address), address->size, host, sizeof host,
                                        NULL, 0, NI_NUMERICHOST) == 0) {
        (void)snprintf(text, size, family == AF_INET ? "%s:%d" : "[%s]:%d", host, port);
    } else if (size > 0) {
        text[0] = '\0';
    }
    return text;
}
