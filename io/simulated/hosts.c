/* Hosts: their names and addresses, who is on them, partitions and crashes.
 *
 * A goroutine's host is one of its inherited values. A crash dooms the goroutines that have that
 * value at the time, so those of the host's next life are told from them without a count. */
#include "io/simulated/network.h"
#include "platform/meta.h"
#include "polder/simulate.h"
#include "runtime/group.h"

#include <arpa/inet.h>
#include <stdio.h>
#include <strings.h>

/* 198.18.0.1, of the block that RFC 2544 sets aside for tests, so that no program has it in its
 * settings. */
#define FIRST_ADDRESS UINT32_C(0xc6120001)

struct cut {
    struct cut *next;
    struct host *from;
};

/* Its address is the key of the inherited value. */
static struct host *hosts;

struct host *pol__hosts(void)
{
    return hosts;
}

bool pol_simulated(void)
{
    return pol__current()->id != 0 && pol__settings.simulate;
}

struct goroutine *pol__enter_simulation(const char *call)
{
    if (pol__current()->id != 0 && !pol__settings.simulate)
        pol__misuse(call, "use polder stress --simulate, or ask pol_simulated first",
                    "needs a simulated network, and this run has the real one");
    struct goroutine *self = pol__enter(call);
    /* The end of the run reaches us through the poller. */
    if (pol__io_start() != POL_OK)
        pol__misuse(call, "raise the limit on descriptors", "cannot start the poller");
    return self;
}

/* ---- Finding and making hosts ---- */

static bool parse_address(const char *name, uint32_t *address)
{
    struct in_addr raw;
    if (inet_pton(AF_INET, name, &raw) != 1)
        return false;
    *address = ntohl(raw.s_addr);
    return true;
}

static struct host *host_with_address(uint32_t address)
{
    struct host *host = hosts;
    while (host && host->address != address)
        host = host->next;
    return host;
}

static struct host *host_named(const char *name)
{
    uint32_t address;
    if (parse_address(name, &address))
        return host_with_address(address);
    struct host *host = hosts;
    while (host && strcasecmp(host->name, name) != 0)
        host = host->next;
    return host;
}

static struct host *host_new(const char *name)
{
    struct host *host = pol__meta_alloc(sizeof *host), **end = &hosts;
    if (!host)
        return NULL;
    memcpy(host->name, name, strlen(name) + 1);
    if (!parse_address(name, &host->address))
        for (host->address = FIRST_ADDRESS; host_with_address(host->address);)
            host->address++;
    while (*end)
        end = &(*end)->next;
    return *end = host;
}

static bool has_main_host(void)
{
    return hosts || host_new("main");
}

static bool is_good_name(const char *name)
{
    static const char digits[] = "0123456789.";
    static const char allowed[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789.-_";
    uint32_t address;
    if (parse_address(name, &address)) {
        struct ip ip = ip_from_v4(address, 0);
        return !ip_is_wildcard(&ip) && !ip_is_loopback(&ip) && !IN_MULTICAST(address) &&
               address != INADDR_BROADCAST;
    }
    /* The resolver takes a name such as "1" or "10.1" for an address. */
    size_t length = strlen(name);
    return length < sizeof hosts->name && strspn(name, allowed) == length &&
           strspn(name, digits) != length && strcasecmp(name, "localhost") != 0;
}

int pol__host_of(struct goroutine *self, struct host **host)
{
    if (!has_main_host())
        return POL_ENOMEM;
    struct host *const *value = pol__value_of(self, (const void *)&hosts);
    *host = value ? *value : hosts;
    return pol__is_doomed(self) ? POL_ECANCELED : POL_OK;
}

struct host *pol__host_at(struct host *from, const struct ip *ip)
{
    if (ip_is_loopback(ip) || ip_is_wildcard(ip))
        return from;
    return ip_is_v4(ip) ? host_with_address(ip_v4(ip)) : NULL;
}

int pol__simulated_look_up(const char *name, char *text, size_t size)
{
    struct goroutine *self = io_reenter("pol_resolve");
    int result = pol__io_start();
    if (result == POL_OK && !has_main_host())
        result = POL_ENOMEM;
    const struct host *host = host_named(name);
    struct in_addr address = {htonl(host ? host->address : INADDR_LOOPBACK)};
    pol__leave(self);
    if (result == POL_OK && !host && strcasecmp(name, "localhost") != 0) {
        if (pol__note_is_new(NOTE_NO_HOST))
            pol__print("polder: note: the simulated network has no host \"%s\"\n"
                       "  fix: start its goroutines after pol_host_enter(\"%s\")\n",
                       name, name);
        return POL_ENOHOST;
    }
    (void)inet_ntop(AF_INET, &address, text, (socklen_t)size);
    return result;
}

/* ---- Who is on them ---- */

/* All connections look again at whether they can reach their peers. */
static void touch_all(struct goroutine *self)
{
    for (struct host *host = hosts; host; host = host->next)
        EACH_SOCKET (socket, &host->sockets, on_host)
            pol__socket_touch(socket);
    pol__network_settle_in(self);
}

static int enter(struct goroutine *self, const char *name)
{
    if (!is_good_name(name))
        return POL_EINVAL;
    struct host *host;
    int result = pol__host_of(self, &host);
    if (result != POL_OK)
        return result;
    if (!(host = host_named(name)) && !(host = host_new(name)))
        return POL_ENOMEM;
    result = pol__value_set(self, (const void *)&hosts, host == hosts ? NULL : (const void *)&host,
                            host == hosts ? 0 : sizeof(struct host *));
    if (result == POL_OK && host->is_down) {
        host->is_down = false;
        touch_all(self);
    }
    return result;
}

int pol_host_enter(const char *name)
{
    struct goroutine *self = pol__enter_simulation(__func__);
    int result = enter(self, name ? name : "main");
    return leave_with_status(self, result);
}

const char *pol_host_name(void)
{
    struct goroutine *self = pol__enter_simulation(__func__);
    struct host *host = NULL;
    (void)pol__host_of(self, &host);
    pol__leave(self);
    return host ? host->name : "main";
}

/* ---- Partitions ---- */

static struct cut *const *find_cut(const struct host *host, const struct host *from)
{
    struct cut *const *link = &host->cuts;
    while (*link && (*link)->from != from)
        link = &(*link)->next;
    return link;
}

/* Either may have the record of a cut. */
bool pol__hosts_are_cut(const struct host *one, const struct host *other)
{
    return *find_cut(one, other) || *find_cut(other, one);
}

bool pol__hosts_in_touch(const struct host *one, const struct host *other)
{
    return !one->is_down && !other->is_down && !pol__hosts_are_cut(one, other);
}

static int cut(struct host *one, struct host *other)
{
    if (pol__hosts_are_cut(one, other))
        return POL_OK;
    struct cut *made = pol__meta_alloc(sizeof *made);
    if (!made)
        return POL_ENOMEM;
    *made = (struct cut){one->cuts, other};
    one->cuts = made;
    return POL_OK;
}

static void forget_cut(struct host *host, const struct host *from)
{
    struct cut **link = (struct cut **)find_cut(host, from), *found = *link;
    if (found) {
        *link = found->next;
        pol__meta_free(found, sizeof *found);
    }
}

static int mend(struct host *one, struct host *other)
{
    forget_cut(one, other);
    forget_cut(other, one);
    return POL_OK;
}

static int change_pairs(const char *one_name, const char *other_name,
                        int (*change)(struct host *one, struct host *other), const char *call)
{
    struct goroutine *self = pol__enter_simulation(call);
    int result = has_main_host() ? POL_OK : POL_ENOMEM;
    const struct host *first = one_name ? host_named(one_name) : NULL;
    const struct host *second = other_name ? host_named(other_name) : NULL;
    if (result == POL_OK && ((one_name && !first) || (other_name && !second)))
        result = POL_ENOHOST;
    for (struct host *one = hosts; one; one = one->next)
        for (struct host *other = hosts; other && (!first || one == first); other = other->next)
            if (result == POL_OK && one != other && (!second || other == second))
                result = change(one, other);
    touch_all(self);
    return leave_with_status(self, result);
}

int pol_host_partition(const char *one, const char *other)
{
    return change_pairs(one, other, cut, __func__);
}

int pol_host_heal(const char *one, const char *other)
{
    return change_pairs(one, other, mend, __func__);
}

/* ---- Crashes ---- */

static void crash(struct goroutine *self, struct host *host)
{
    host->is_down = true;
    pol__doom_by_value(self, (const void *)&hosts, (const void *)&host, sizeof(struct host *));
    /* All are broken before any is closed, or closing a listener would reset its backlog. */
    EACH_SOCKET (socket, &host->sockets, on_host)
        if (socket->state != SOCKET_BROKEN)
            pol__connection_break(socket, 0);
    struct wake_list woken = {0};
    EACH_SOCKET (socket, &host->sockets, on_host)
        if (socket->descriptor)
            pol__descriptor_close_simulated(socket->fd, &woken);
    pol__wake_all(self->worker, &woken);
    touch_all(self);
}

int pol_host_crash(const char *name)
{
    struct goroutine *self = pol__enter_simulation(__func__);
    int result = has_main_host() ? POL_OK : POL_ENOMEM;
    struct host *host = name ? host_named(name) : hosts;
    if (result == POL_OK)
        result = !host ? POL_ENOHOST : host == hosts ? POL_EINVAL : POL_OK;
    if (result == POL_OK)
        crash(self, host);
    return leave_with_status(self, result);
}

void pol__simulated_stop(void)
{
    for (struct host *host; (host = hosts);) {
        for (struct socket *socket; (socket = FIRST_SOCKET(&host->sockets, on_host));)
            pol__socket_free(socket);
        while (host->cuts)
            forget_cut(host, host->cuts->from);
        hosts = host->next;
        pol__meta_free(host, sizeof *host);
    }
    pol__datagrams_stop();
    pol__faults_stop();
}
