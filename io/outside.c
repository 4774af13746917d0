/* Virtual time must not run ahead of an answer from another process, and must not wait for one that
 * cannot come. So each descriptor is judged as a goroutine begins to wait on it, and waiters are
 * counted by verdict.
 *
 * The other end of a pipe or connection is looked for among all the descriptors of the process,
 * since a library may have made it. Anybody may call on a listener or an unconnected datagram
 * socket, so there we go by its history: it is ours alone if it has had traffic with this
 * process, and none with another.
 *
 * System calls are made directly: io/inspect.h says why. */
#include "io/outside.h"

#include "io/inspect.h"
#include "io/ip.h"
#include "platform/memory.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <linux/unix_diag.h>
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
    _Atomic bool was_here; /* a socket of this process has had the address */
    _Atomic bool has_sent;
    struct traffic *_Atomic asked; /* where it has sent a datagram that we could not follow */
};

/* By socket type, and by port or a hash of the path. Mapped at its first use, and kept. */
typedef struct traffic traffic_table[2][2][UINT16_MAX + 1];

static traffic_table *_Atomic traffic;
static struct traffic other_machines; /* stands for all their addresses */
static _Atomic long waiters[OUTSIDE_SURELY + 1];
static _Atomic bool is_stale; /* a verdict may have changed under its waiters */

/* Of pipes and socket pairs, by inode. A wait of pol_poll has a new descriptor each time. */
static struct known_end {
    ino_t inode;
    int access_mode;
    int other; /* the number of the other end when we last saw it; -1 if it is gone for good */
} known_ends[256];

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
    dev_t device;
    ino_t inode;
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
    return status->st_ino == search->inode && status->st_dev == search->device &&
           (S_ISSOCK(status->st_mode) || access_mode_of(number) != search->access_mode);
}

static bool other_end_is_here(int number, const struct stat *status, ino_t inode)
{
    struct search search = {.matches = is_other_end,
                            .device = status->st_dev,
                            .inode = inode,
                            .access_mode = access_mode_of(number)};
    struct known_end *known = &known_ends[inode % (sizeof known_ends / sizeof *known_ends)];
    struct stat other;
    if (known->inode != inode || known->access_mode != search.access_mode ||
        (known->other >= 0 &&
         !(get_status(known->other, &other) && is_other_end(&search, known->other, &other))))
        *known = (struct known_end){inode, search.access_mode, find_descriptor(&search, number)};
    return known->other >= 0;
}

/* The inode of a Unix socket's peer; 0 if that is closed, or the kernel does not say. */
static ino_t peer_inode(const struct stat *status)
{
    struct {
        struct nlmsghdr header;
        struct unix_diag_req body;
    } request = {{sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0},
                 {.sdiag_family = AF_UNIX,
                  .udiag_ino = (uint32_t)status->st_ino,
                  .udiag_show = UDIAG_SHOW_PEER,
                  .udiag_cookie = {UINT32_MAX, UINT32_MAX}}};
    struct {
        struct nlmsghdr header;
        struct unix_diag_msg body;
        struct nlattr attribute;
        uint32_t inode;
    } reply = {0};
    long kernel = syscall(SYS_socket, AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    if (kernel < 0)
        return 0;
    if (syscall(SYS_sendto, kernel, &request, sizeof request, 0, NULL, 0) > 0)
        (void)syscall(SYS_recvfrom, kernel, &reply, sizeof reply, MSG_DONTWAIT, NULL, NULL);
    (void)syscall(SYS_close, kernel);
    return reply.header.nlmsg_type == SOCK_DIAG_BY_FAMILY &&
                   reply.attribute.nla_type == UNIX_DIAG_PEER
               ? reply.inode
               : 0;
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

static void note_owner(struct traffic *entry, int number)
{
    atomic_store(&entry->owner, number);
    if (!atomic_exchange(&entry->was_here, true) && atomic_load(&entry->sent_from_here))
        atomic_store(&is_stale, true);
}

void pol__outside_note_bound(int number)
{
    struct traffic *own = traffic_of(number);
    if (own)
        note_owner(own, number);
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
        note_owner(entry, found);
    return found >= 0;
}

/* Of an address on this machine; else NULL. */
static struct traffic *local_traffic_at(int number, struct name name)
{
    return is_on_this_machine(&name) ? traffic_at(number, name) : NULL;
}

void pol__outside_note_connected(int number, const pol_address *to)
{
    pol__outside_note_bound(number);
    struct traffic *entry = local_traffic_at(number, name_from(address_raw(to), to->size));
    if (entry && inspect_int(number, SO_TYPE) != SOCK_DGRAM)
        atomic_fetch_add(&entry->sent_from_here, 1);
}

static bool awaits_an_answer(const struct traffic *own)
{
    const struct traffic *asked = atomic_load(&own->asked);
    return asked && !atomic_load(&asked->was_here);
}

void pol__outside_note_sent(int number, const struct sockaddr *to, size_t size)
{
    if (inspect_int(number, SO_TYPE) != SOCK_DGRAM)
        return;
    struct name name = to ? name_from(to, size) : peer_name(number);
    struct traffic *entry = local_traffic_at(number, name), *own = traffic_of(number);
    if (entry)
        atomic_fetch_add(&entry->sent_from_here, 1);
    if (!own || awaits_an_answer(own))
        return;
    if (!(entry && atomic_load(&entry->was_here)) && !peer_is_here(number, name))
        atomic_store(&own->asked, entry ? entry : &other_machines);
    if (!atomic_exchange(&own->has_sent, true) || awaits_an_answer(own))
        atomic_store(&is_stale, true);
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
    atomic_store(&is_stale, true);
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
    if (!entry)
        return OUTSIDE_PERHAPS;
    if (atomic_load(&entry->has_foreign) || awaits_an_answer(entry))
        return OUTSIDE_SURELY;
    return atomic_load(&entry->sent_from_here) || atomic_load(&entry->has_sent) ? OUTSIDE_NONE
                                                                                : OUTSIDE_PERHAPS;
}

/* The kernel names who made the other end. But that of a socket pair is made to be handed on. */
static enum outside judge_unix(int number, pid_t maker, bool *lasts)
{
    *lasts = maker != getpid() || ask_name(SYS_getsockname, number).family != AF_UNSPEC ||
             ask_name(SYS_getpeername, number).family != AF_UNSPEC;
    struct stat status;
    ino_t peer = *lasts || !get_status(number, &status) ? 0 : peer_inode(&status);
    bool is_here = peer ? other_end_is_here(number, &status, peer) : maker == getpid();
    return is_here ? OUTSIDE_NONE : OUTSIDE_SURELY;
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
    if (domain == AF_UNIX && inspect_option(number, SO_PEERCRED, &maker, sizeof maker) && maker.pid)
        return judge_unix(number, maker.pid, lasts);
    struct name peer = peer_name(number);
    bool is_datagram = inspect_int(number, SO_TYPE) == SOCK_DGRAM;
    if (peer.family == AF_UNSPEC)
        return is_datagram ? judge_by_traffic(number) : OUTSIDE_SURELY;
    struct traffic *entry = is_datagram ? local_traffic_at(number, peer) : NULL;
    bool is_here = (entry && atomic_load(&entry->was_here)) || peer_is_here(number, peer);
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
    struct statfs system;
    if (syscall(SYS_fstatfs, number, &system) == 0 && system.f_type == PIPEFS_MAGIC) {
        *lasts = !other_end_is_here(number, status, status->st_ino);
        return *lasts ? OUTSIDE_SURELY : OUTSIDE_NONE;
    }
    /* Anybody can open a FIFO, at any time. */
    struct search search = {.matches = is_other_end,
                            .device = status->st_dev,
                            .inode = status->st_ino,
                            .access_mode = access_mode_of(number)};
    return search.access_mode == O_RDWR || find_descriptor(&search, number) >= 0 ? OUTSIDE_PERHAPS
                                                                                 : OUTSIDE_SURELY;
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
    /* It may have been our copy of an end that a child process has too. */
    if (descriptor->kind == DESCRIPTOR_PIPE || descriptor->kind == DESCRIPTOR_SOCKET)
        atomic_store(&is_stale, true);
}

static void judge_again(struct descriptor *descriptor, pol_fd fd)
{
    struct outlook *outlook = &descriptor->outlook;
    if (outlook->waiters > 0 && !outlook->lasts)
        set_waiters(outlook, judge(handle_number(fd), &outlook->lasts), outlook->waiters);
}

enum outside pol__outside_verdict(void)
{
    if (atomic_load(&is_stale) && atomic_exchange(&is_stale, false)) {
        int saved = errno;
        pol__descriptors_each(judge_again);
        errno = saved;
    }
    if (atomic_load(&waiters[OUTSIDE_SURELY]) > 0)
        return OUTSIDE_SURELY;
    return atomic_load(&waiters[OUTSIDE_PERHAPS]) > 0 ? OUTSIDE_PERHAPS : OUTSIDE_NONE;
}

void pol__outside_stop(void)
{
    traffic_table *table = atomic_load(&traffic);
    if (watches_outside())
        memset(known_ends, 0, sizeof known_ends);
    if (table)
        (void)madvise(table, sizeof *table, MADV_DONTNEED);
}
