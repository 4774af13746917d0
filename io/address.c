/* Between the text of an address and its socket form.
 *
 * getaddrinfo() cannot be interrupted, so a name is looked up by a goroutine of its own, which the
 * caller can walk away from. All that the two share is in a region that both hold. */
#include "io/address.h"

#include "io/simulated/simulated.h"
#include "platform/descriptors.h"
#include "polder/channel.h"
#include "polder/goroutine.h"
#include "polder/region.h"
#include "sched/goroutine.h"

#include <fcntl.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/un.h>
#include <unistd.h>

_Static_assert(sizeof((pol_address *)0)->storage >= sizeof(struct sockaddr_storage),
               "a pol_address holds any address");

#define PATH_OFFSET offsetof(struct sockaddr_un, sun_path)

/* The resolver's modules expect an ordinary amount of stack, whatever the run's default is. */
#define LOOKUP_STACK_SIZE (256 * 1024)

struct query {
    pol_chan *answer;
    int socket_type;
    char host[256];
    char port[64]; /* a number, or the name of a service */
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

static bool is_number(const char *text)
{
    return !text[strspn(text, "0123456789")];
}

/* Names are folded to lower case, as the list of services has them. */
static bool copy_port(const char *port, struct query *query)
{
    size_t length = strlen(port);
    if (length == 0 || length >= sizeof query->port)
        return false;
    bool has_letter = false;
    for (size_t i = 0; i < length; i++) {
        char c = (char)(port[i] >= 'A' && port[i] <= 'Z' ? port[i] - 'A' + 'a' : port[i]);
        if (c >= 'a' && c <= 'z')
            has_letter = true;
        else if ((c < '0' || c > '9') && (i == 0 || (c != '-' && c != '_')))
            return false;
        query->port[i] = c;
    }
    query->port[length] = '\0';
    return has_letter ||
           (is_number(port) && length < sizeof "65535" && strtol(port, NULL, 10) <= UINT16_MAX);
}

static bool split_host_and_port(const char *text, struct query *query)
{
    const char *colon = strrchr(text, ':');
    if (!colon || !copy_port(colon + 1, query))
        return false;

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

/* libc takes a file or server that it could not open for one that lacks the name. It may leave the
 * cause in errno; if it has not, the shortage may still last. Returns 0 if there is no sign of one.
 */
static int hidden_shortage(int error)
{
    if (is_shortage(error))
        return error;
    int probe = pol__above_standard(open("/", O_PATH | O_CLOEXEC));
    if (probe < 0)
        return is_shortage(errno) ? errno : 0;
    close(probe);
    return 0;
}

static int lookup_error(int error, int system_error)
{
    switch (error) {
    case EAI_MEMORY:
        return POL_ENOMEM;
    case EAI_AGAIN:
        return -EAGAIN;
    case EAI_FAIL:
        return -EREMOTEIO;
    case EAI_FAMILY:
        return -EAFNOSUPPORT;
    case EAI_SERVICE:
        return POL_EINVAL;
    case EAI_SYSTEM:
        return system_error ? -system_error : -EIO;
    default:
        return POL_ENOHOST;
    }
}

/* Adds to the list, and returns its new count or a negative code. */
static int look_up(struct address_list *list, const char *host, const struct query *query,
                   int flags)
{
    struct addrinfo hints = {.ai_socktype = query->socket_type, .ai_flags = flags};
    struct addrinfo *found;
    int error, system_error;
    do {
        errno = 0;
        error = getaddrinfo(host, query->port, &hints, &found);
        system_error = errno;
    } while (error == EAI_SYSTEM && system_error == EINTR);
    if (error) {
        int shortage = flags & AI_NUMERICHOST ? 0 : hidden_shortage(system_error);
        return shortage ? -shortage : lookup_error(error, system_error);
    }
    for (struct addrinfo *one = found; one && list->count < MAX_ADDRESSES; one = one->ai_next)
        list_add(list, one->ai_addr, one->ai_addrlen);
    freeaddrinfo(found);
    return list->count;
}

static void answer_query(void *argument)
{
    const struct query *query = argument;
    struct address_list list = {0};
    list.count = look_up(&list, query->host[0] ? query->host : NULL, query, 0);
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

/* Many containers have no list of services. Returns 0 for a name that is not among these. */
static int well_known_port(const struct query *query)
{
    static const struct {
        const char *name;
        int port;
        bool has_udp;
    } services[] = {
        {"ftp", 21, false},          {"ssh", 22, false},   {"telnet", 23, false},
        {"smtp", 25, false},         {"domain", 53, true}, {"http", 80, false},
        {"pop3", 110, false},        {"imap", 143, false}, {"https", 443, true},
        {"submissions", 465, false}, {"ftps", 990, false}, {"imaps", 993, false},
        {"pop3s", 995, false},
    };
    for (size_t i = 0; i < sizeof services / sizeof *services; i++)
        if (strcmp(services[i].name, query->port) == 0 &&
            (query->socket_type == SOCK_STREAM || services[i].has_udp))
            return services[i].port;
    return 0;
}

/* Replaces the name of a service by its number. `scratch` is left empty. */
static int resolve_service(struct address_list *scratch, struct query *query, int64_t deadline)
{
    int port = well_known_port(query);
    if (!port) {
        struct query service = *query;
        service.host[0] = '\0';
        int result = resolve_name(scratch, &service, deadline);
        scratch->count = 0;
        if (result < 0)
            return result == POL_ENOHOST ? POL_EINVAL : result;
        port = pol_address_port(&scratch->addresses[0]);
    }
    (void)snprintf(query->port, sizeof query->port, "%d", port);
    return POL_OK;
}

static int resolve_host(struct address_list *list, pol_network network, const char *text,
                        enum empty_host empty, int64_t deadline)
{
    /* The IPv6 wildcard takes IPv4 connections too. */
    static const char *const stand_ins[][2] = {
        [EMPTY_IS_LOOPBACK] = {"127.0.0.1", "::1"},
        [EMPTY_IS_ANY] = {"::", "0.0.0.0"},
    };
    struct query query = {.socket_type = network == POL_TCP ? SOCK_STREAM : SOCK_DGRAM};
    if (!split_host_and_port(text, &query))
        return POL_EINVAL;
    int result = is_number(query.port) ? POL_OK : resolve_service(list, &query, deadline);
    if (result != POL_OK)
        return result;
    if (!query.host[0]) {
        (void)look_up(list, stand_ins[empty][0], &query, AI_NUMERICHOST);
        return look_up(list, stand_ins[empty][1], &query, AI_NUMERICHOST);
    }
    result = look_up(list, query.host, &query, AI_NUMERICHOST);
    if (result != POL_ENOHOST)
        return result;
    if (text[0] == '[')
        return POL_EINVAL;
    if (!pol__settings.simulate)
        return resolve_name(list, &query, deadline);
    char number[INET_ADDRSTRLEN];
    result = pol__simulated_look_up(query.host, number, sizeof number);
    return result == POL_OK ? look_up(list, number, &query, AI_NUMERICHOST) : result;
}

int pol__resolve(struct address_list *list, pol_network network, const char *text,
                 enum empty_host empty, int64_t deadline)
{
    list->count = 0;
    if (!text || network < POL_TCP || network > POL_UNIX_PACKET)
        list->count = POL_EINVAL;
    else if (network == POL_TCP || network == POL_UDP)
        list->count = resolve_host(list, network, text, empty, deadline);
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
