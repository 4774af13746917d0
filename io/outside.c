/* Virtual time must not run ahead of an answer from another process, and must not wait for one that
 * cannot come. So each descriptor is judged as a goroutine begins to wait on it, and waiters are
 * counted by verdict.
 *
 * The other end of a pipe or connection is looked for among all the descriptors of the process,
 * since a library may have made it. Anybody may call on a listener or an unconnected datagram
 * socket, so there we go by its history: it is ours alone if this process has sent to it, and it
 * has received no more than that.
 *
 * System calls are made directly: io/inspect.h says why. */
#include "io/outside.h"

#include "io/inspect.h"
#include "io/ip.h"
#include "platform/memory.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

/* A search for the other end gives up after so many unused numbers in a row. */
#define LONGEST_GAP 1024

/* What has come to one address. */
struct traffic {
    _Atomic uint32_t sent_from_here, received;
    _Atomic int owner; /* a guess at the number of a socket that has the address */
    _Atomic bool has_foreign;
};

/* By socket type, and by port or a hash of the path. Mapped at its first use, and kept. */
typedef struct traffic traffic_table[2][2][UINT16_MAX + 1];

static traffic_table *_Atomic traffic;
static _Atomic long waiters[OUTSIDE_SURELY + 1];

/* ---- Sockets and their names ---- */

struct name {
    int family; /* AF_INET for either version of IP, AF_UNIX, or AF_UNSPEC */
    struct ip ip;
    uint64_t path_hash;
};

static struct name name_from(const struct sockaddr *raw, size_t size)
{
    struct name name = {.family = AF_INET};
    if (ip_from_raw(&name.ip, raw, size))
        return name;
    struct sockaddr_un local = {0};
    memcpy(&local, raw, size < sizeof local ? size : sizeof local);
    if (local.sun_family != AF_UNIX || size <= sizeof local.sun_family)
        return (struct name){.family = AF_UNSPEC};
    name = (struct name){.family = AF_UNIX};
    for (size_t i = 0; i < sizeof local.sun_path; i++)
        name.path_hash = name.path_hash * 1000003 + (unsigned char)local.sun_path[i];
    return name;
}

static struct name ask_name(long call, int number)
{
    pol_address address = inspect_address(call, number);
    return name_from(address_raw(&address), address.size);
}

static struct name peer_name(int number)
{
    struct name name = ask_name(SYS_getpeername, number);
    /* Unlike getpeername(), this answers while a connect is in progress. */
    struct sockaddr_in6 raw = {0};
    if (name.family == AF_UNSPEC &&
        (inspect_option(number, SO_PEERNAME, &raw, sizeof raw) ||
         inspect_option(number, SO_PEERNAME, &raw, sizeof(struct sockaddr_in))))
        name = name_from((struct sockaddr *)&raw, sizeof raw);
    return name;
}

static bool is_on_this_machine(const struct name *name)
{
    return name->family == AF_UNIX || ip_is_wildcard(&name->ip) || ip_is_loopback(&name->ip);
}

/* ---- Looking for the other end ---- */

struct search {
    bool (*matches)(const struct search *search, int number, const struct stat *status);
    struct stat pipe;
    int access_mode, socket_type;
    struct name own, peer;
};

static bool get_status(int number, struct stat *status)
{
    return syscall(SYS_fstat, number, status) == 0;
}

static int access_mode_of(int number)
{
    return (int)syscall(SYS_fcntl, number, F_GETFL) & O_ACCMODE;
}

/* Outwards from `start`, since the two ends are mostly made at about the same time. Returns
 * the number, or -1. */
static int find_descriptor(const struct search *search, int start)
{
    struct stat status;
    for (int distance = 1, gap = 0; gap < LONGEST_GAP || distance <= start; distance++) {
        int below = start - distance, above = start + distance;
        if (below >= 0 && get_status(below, &status) && search->matches(search, below, &status))
            return below;
        gap = gap < LONGEST_GAP && get_status(above, &status) ? 0 : gap + 1;
        if (gap == 0 && search->matches(search, above, &status))
            return above;
    }
    return -1;
}

static bool is_other_end(const struct search *search, int number, const struct stat *status)
{
    return status->st_ino == search->pipe.st_ino && status->st_dev == search->pipe.st_dev &&
           access_mode_of(number) != search->access_mode;
}

/* The peer itself, or the listener that has yet to accept it. */
static bool is_peer(const struct search *search, int number, const struct stat *status)
{
    if (!S_ISSOCK(status->st_mode))
        return false;
    const struct name *peer = &search->peer;
    struct name name = ask_name(SYS_getsockname, number);
    if (name.family != peer->family || name.ip.port != peer->ip.port ||
        name.path_hash != peer->path_hash || inspect_int(number, SO_TYPE) != search->socket_type)
        return false;
    return ip_same_host(&name.ip, &peer->ip) ||
           (ip_is_wildcard(&name.ip) &&
            (is_on_this_machine(peer) || ip_same_host(&peer->ip, &search->own.ip)));
}

/* ---- Traffic ---- */

/* NULL if it has no name, or there is no memory. */
static struct traffic *traffic_at(int number, struct name name)
{
    if (name.family == AF_UNSPEC)
        return NULL;
    if (!atomic_load(&traffic)) {
        traffic_table *none = NULL, *made = pol__map(sizeof *made);
        if (made && !atomic_compare_exchange_strong(&traffic, &none, made))
            pol__unmap(made, sizeof *made);
    }
    traffic_table *table = atomic_load(&traffic);
    bool is_unix = name.family == AF_UNIX, is_datagram = inspect_int(number, SO_TYPE) == SOCK_DGRAM;
    return table ? &(*table)[is_unix][is_datagram][is_unix ? name.path_hash % 65521 : name.ip.port]
                 : NULL;
}

static struct traffic *traffic_of(int number)
{
    return traffic_at(number, ask_name(SYS_getsockname, number));
}

/* A socket that has the name now, or had it lately, saves a search among thousands. */
static bool peer_is_here(int number, struct name peer)
{
    struct search search = {.matches = is_peer,
                            .socket_type = inspect_int(number, SO_TYPE),
                            .own = ask_name(SYS_getsockname, number),
                            .peer = peer};
    struct traffic *entry = traffic_at(number, peer);
    int found = entry ? atomic_load(&entry->owner) : -1;
    struct stat status;
    if (found == number || !get_status(found, &status) || !is_peer(&search, found, &status))
        found = peer.family == AF_UNSPEC ? -1 : find_descriptor(&search, number);
    if (entry && found >= 0)
        atomic_store(&entry->owner, found);
    return found >= 0;
}

static void count_departure(int number, struct name to)
{
    struct traffic *entry = is_on_this_machine(&to) ? traffic_at(number, to) : NULL;
    if (entry)
        atomic_fetch_add(&entry->sent_from_here, 1);
}

void pol__outside_note_connected(int number, const pol_address *to)
{
    struct traffic *own = traffic_of(number);
    if (own)
        atomic_store(&own->owner, number);
    if (inspect_int(number, SO_TYPE) != SOCK_DGRAM)
        count_departure(number, name_from(address_raw(to), to->size));
}

void pol__outside_note_sent(int number, const struct sockaddr *to, size_t size)
{
    if (inspect_int(number, SO_TYPE) == SOCK_DGRAM)
        count_departure(number, to ? name_from(to, size) : peer_name(number));
}

/* Counts an arrival, and returns the entry if what we are known to have sent does not explain it.
 */
static struct traffic *count_arrival(int number)
{
    struct traffic *entry = traffic_of(number);
    bool is_explained = !entry || atomic_load(&entry->has_foreign) ||
                        atomic_fetch_add(&entry->received, 1) < atomic_load(&entry->sent_from_here);
    return is_explained ? NULL : entry;
}

static void explain(struct traffic *entry, bool is_from_here)
{
    if (is_from_here)
        atomic_fetch_add(&entry->sent_from_here, 1);
    else
        atomic_store(&entry->has_foreign, true);
}

void pol__outside_note_received(int number, const struct sockaddr *from, size_t size)
{
    struct traffic *entry =
        inspect_int(number, SO_TYPE) == SOCK_DGRAM ? count_arrival(number) : NULL;
    if (entry)
        explain(entry, from && peer_is_here(number, name_from(from, size)));
}

/* ---- Verdicts ---- */

static enum outside judge_by_traffic(int number)
{
    struct traffic *entry = traffic_of(number);
    return entry && atomic_load(&entry->sent_from_here) && !atomic_load(&entry->has_foreign)
               ? OUTSIDE_NONE
               : OUTSIDE_PERHAPS;
}

/* Each of these sets `*lasts` if the verdict holds for as long as the descriptor is open. */
static enum outside judge_socket(int number, bool *lasts)
{
    int domain = inspect_int(number, SO_DOMAIN);
    if (domain != AF_INET && domain != AF_INET6 && domain != AF_UNIX)
        return OUTSIDE_SURELY;
    if (inspect_int(number, SO_ACCEPTCONN))
        return judge_by_traffic(number);
    struct ucred maker = {0};
    if (domain == AF_UNIX && inspect_option(number, SO_PEERCRED, &maker, sizeof maker) &&
        maker.pid) {
        *lasts = true;
        return maker.pid == getpid() ? OUTSIDE_NONE : OUTSIDE_SURELY;
    }
    struct name peer = peer_name(number);
    bool is_datagram = inspect_int(number, SO_TYPE) == SOCK_DGRAM;
    if (peer.family == AF_UNSPEC)
        return is_datagram ? judge_by_traffic(number) : OUTSIDE_SURELY;
    bool is_here = peer_is_here(number, peer);
    /* A datagram's peer may be bound later. */
    *lasts = is_here || !is_datagram;
    return is_here ? OUTSIDE_NONE : OUTSIDE_SURELY;
}

void pol__outside_note_accepted(int number, int connection)
{
    struct traffic *entry = count_arrival(number);
    if (entry)
        explain(entry, judge_socket(connection, &(bool){false}) == OUTSIDE_NONE);
}

static enum outside judge_pipe(int number, const struct stat *status, bool *lasts)
{
    struct search search = {
        .matches = is_other_end, .pipe = *status, .access_mode = access_mode_of(number)};
    if (find_descriptor(&search, number) >= 0) {
        *lasts = true;
        return OUTSIDE_NONE;
    }
    /* A FIFO's other end may be opened later. */
    struct statfs system;
    *lasts = syscall(SYS_fstatfs, number, &system) == 0 && system.f_type == PIPEFS_MAGIC;
    return search.access_mode == O_RDWR ? OUTSIDE_PERHAPS : OUTSIDE_SURELY;
}

static bool is_eventfd(int number)
{
    static const char wanted[] = "anon_inode:[eventfd]";
    char link[32], target[sizeof wanted];
    (void)snprintf(link, sizeof link, "/proc/self/fd/%d", number);
    return readlink(link, target, sizeof target) == sizeof wanted - 1 &&
           !memcmp(target, wanted, sizeof wanted - 1);
}

static enum outside judge(int number, bool *lasts)
{
    struct stat status;
    if (!get_status(number, &status))
        return OUTSIDE_NONE;
    if (S_ISSOCK(status.st_mode))
        return judge_socket(number, lasts);
    if (S_ISFIFO(status.st_mode))
        return judge_pipe(number, &status, lasts);
    *lasts = true;
    return is_eventfd(number) ? OUTSIDE_NONE : OUTSIDE_SURELY;
}

/* ---- Counting waiters ---- */

static void set_waiters(struct outlook *outlook, enum outside verdict, int count)
{
    atomic_fetch_add(&waiters[verdict], count);
    atomic_fetch_sub(&waiters[outlook->verdict], outlook->waiters);
    outlook->verdict = (uint8_t)verdict;
    outlook->waiters = count;
}

void pol__outside_wait_begins(struct descriptor *descriptor, pol_fd fd)
{
    if (!pol__descriptor_is_open(fd))
        return;
    struct outlook *outlook = &descriptor->outlook;
    int saved = errno;
    set_waiters(outlook,
                outlook->lasts ? outlook->verdict : judge(handle_number(fd), &outlook->lasts),
                outlook->waiters + 1);
    errno = saved;
}

void pol__outside_wait_ends(struct descriptor *descriptor, pol_fd fd)
{
    struct outlook *outlook = &descriptor->outlook;
    if (pol__descriptor_is_open(fd) && outlook->waiters > 0)
        set_waiters(outlook, outlook->verdict, outlook->waiters - 1);
}

void pol__outside_forget_waiters(struct descriptor *descriptor)
{
    set_waiters(&descriptor->outlook, OUTSIDE_NONE, 0);
    descriptor->outlook.lasts = false;
}

enum outside pol__outside_verdict(void)
{
    if (atomic_load(&waiters[OUTSIDE_SURELY]) > 0)
        return OUTSIDE_SURELY;
    return atomic_load(&waiters[OUTSIDE_PERHAPS]) > 0 ? OUTSIDE_PERHAPS : OUTSIDE_NONE;
}

void pol__outside_stop(void)
{
    traffic_table *table = atomic_load(&traffic);
    if (table)
        (void)madvise(table, sizeof *table, MADV_DONTNEED);
}
