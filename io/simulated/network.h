/* What the files of the simulated network share.
 *
 * It has no lock. A simulated run has one worker, and all of this is used only by the thread that
 * has that: inside a call, or to fire a timer. Every fault comes from pol__draw_fault(), and only
 * in a call. Lists are in order of creation, so nothing depends on an address or a number.
 *
 * What a connection sends becomes a packet in the receiver's `in_flight`, and moves to its `inbox`
 * once it is due. Code that changes a socket only marks it, with pol__socket_touch(). Before the
 * call or the timer ends, pol__network_settle() delivers what is due, wakes waiters, sets timers
 * and frees. Without faults and partitions everything is due at once, as on loopback. */
#ifndef POL_IO_SIMULATED_NETWORK_H
#define POL_IO_SIMULATED_NETWORK_H

#include "io/ip.h"
#include "io/simulated/simulated.h"
#include "sched/clock.h"
#include "sched/injection.h"
#include "sched/timer.h"

/* Linux's, by default. */
enum {
    PIPE_CAPACITY = 64 << 10,
    SOCKET_CAPACITY = 208 << 10,
    TCP_CAPACITY = 4 << 20,
    RECORD_OVERHEAD = 768 /* what a datagram takes of a buffer, beyond its bytes */
};

enum transport {
    TRANSPORT_TCP,
    TRANSPORT_UDP,
    TRANSPORT_UNIX,
    TRANSPORT_UNIX_DATAGRAM,
    TRANSPORT_UNIX_PACKET,
    TRANSPORT_PIPE
};

/* A ring of sockets, through a member of each. All-zero is empty. */
struct ring {
    struct ring *next, *previous;
};

struct host {
    struct host *next;
    char name[254];
    uint32_t address; /* IPv4 */
    bool is_down;
    struct cut *cuts; /* the hosts that it is partitioned from */
    struct ring sockets;
    struct ring bound; /* those that others can reach by name: listeners and datagram sockets */
    uint32_t ports_picked;
    uint8_t port_users[2][UINT16_MAX + 1]; /* for TCP and UDP */
};

enum packet_kind {
    PACKET_DATA,
    PACKET_END,
    PACKET_RESET
};

struct packet {
    struct packet *next;
    int64_t due;
    enum packet_kind kind;
    uint32_t room;       /* in `bytes` */
    uint32_t start, end; /* of the data not yet read. A datagram has its sender's address before. */
    unsigned char bytes[];
};

struct packet_queue {
    struct packet *first, *last;
};

enum option {
    OPTION_SEND_BUFFER, /* 0 unless the program has set it */
    OPTION_RECEIVE_BUFFER,
    OPTION_RESETS_ON_CLOSE,
    OPTION_KEEPS_ALIVE,
    OPTION_IDLE_SECONDS,
    OPTION_PROBE_SECONDS,
    OPTION_PROBES,
    OPTION_TIMEOUT_MS,
    OPTIONS
};

enum socket_state {
    SOCKET_FRESH,
    SOCKET_LISTENING,
    SOCKET_CONNECTING,
    SOCKET_CONNECTED,
    SOCKET_BROKEN /* by a reset, a time-out or a crash */
};

/* A socket, or an end of a pipe. The two ends of a connection are freed together, once both are
 * closed, since one that is closed still answers the other. */
struct socket {
    struct ring on_host, among_bound, in_backlog;
    struct host *host;
    struct descriptor *descriptor; /* NULL until it is accepted, and once it is closed */
    pol_fd fd;
    enum transport transport;
    int family;
    enum socket_state state;
    int error; /* negative; reported once */
    pol_address local, remote;
    bool owns_port;
    bool is_closed;
    bool is_exposed; /* the program has the number of its stand-in */
    int options[OPTIONS];
    uint64_t serial;
    uint64_t peer_serial;             /* of the one that a Unix datagram socket is connected to */
    size_t datagrams, most_datagrams; /* in the inbox of such a one */

    struct packet_queue in_flight, inbox;
    size_t queued;  /* how much of a buffer those two take */
    size_t arrived; /* bytes in the inbox */

    /* Of a listener: */
    struct ring backlog;
    size_t backlog_length;

    /* Of a connection: */
    struct socket *peer;
    size_t capacity;      /* the most bytes that it may have queued at the peer */
    size_t peeked;        /* bytes that it has been shown, and so cannot be kept from a read */
    int64_t full_until;   /* it cannot write before then */
    int64_t answer_at;    /* when its connect, or its keep-alive probe, is answered; or 0 */
    int64_t silent_since; /* when it lost touch with the other host; or 0 */
    bool is_refused;      /* its connect will be, whoever listens */
    bool is_unwanted;     /* its listener was closed before it was accepted */
    bool reads_nothing, writes_nothing; /* an end of a pipe */
    bool got_end, sent_end, sent_reset;

    struct timer timer;
    struct socket *next_touched;
    bool is_touched;
};

static inline void ring_append(struct ring *ring, struct ring *entry)
{
    if (!ring->next)
        ring->next = ring->previous = ring;
    *entry = (struct ring){ring, ring->previous};
    ring->previous = ring->previous->next = entry;
}

/* It need not be in one. */
static inline void ring_remove(struct ring *entry)
{
    if (!entry->next)
        return;
    entry->next->previous = entry->previous;
    entry->previous->next = entry->next;
    *entry = (struct ring){0};
}

static inline struct socket *ring_socket(const struct ring *ring, struct ring *entry, size_t offset)
{
    return entry && entry != ring ? (struct socket *)((char *)entry - offset) : NULL;
}

#define FIRST_SOCKET(ring, member) ring_socket(ring, (ring)->next, offsetof(struct socket, member))
/* The body must leave `each` in the ring. */
#define EACH_SOCKET(each, ring, member)                          \
    for (struct socket *each = FIRST_SOCKET(ring, member); each; \
         each = ring_socket(ring, each->member.next, offsetof(struct socket, member)))

static inline bool is_for_datagrams(const struct socket *socket)
{
    return socket->transport == TRANSPORT_UDP || socket->transport == TRANSPORT_UNIX_DATAGRAM;
}

static inline bool is_over_ip(const struct socket *socket)
{
    return socket->transport == TRANSPORT_TCP || socket->transport == TRANSPORT_UDP;
}

/* TCP forgets a connection once both sides have ended their streams. */
static inline bool has_peer(const struct socket *socket)
{
    return socket->state == SOCKET_CONNECTED &&
           !(socket->transport == TRANSPORT_TCP && socket->sent_end && socket->got_end);
}

static inline int64_t earlier(int64_t one, int64_t other)
{
    return one < other ? one : other;
}

static inline size_t smaller(size_t one, size_t other)
{
    return one < other ? one : other;
}

/* ---- hosts.c ---- */

/* pol__enter() for a call that is a mistake unless the run is simulated. */
struct goroutine *pol__enter_simulation(const char *call);
/* The host "main". The others follow through `next`. NULL before the first is needed. */
struct host *pol__hosts(void);
/* Returns POL_OK, POL_ENOMEM, or POL_ECANCELED if the goroutine has crashed. */
int pol__host_of(struct goroutine *self, struct host **host);
/* The host that `from` means by an address, or NULL. */
struct host *pol__host_at(struct host *from, const struct ip *ip);
bool pol__hosts_are_cut(const struct host *one, const struct host *other);
/* Both are up, and they are not cut. */
bool pol__hosts_in_touch(const struct host *one, const struct host *other);

/* ---- faults.c ---- */

/* pol__inject(), unless the program has ruled that kind out. */
uint64_t pol__draw_fault(enum injection kind, uint64_t most);
/* How long a packet takes, in nanoseconds. */
int64_t pol__draw_delay(void);
void pol__faults_stop(void);

/* ---- names.c ---- */

struct ip pol__ip_of(const pol_address *address);
pol_address pol__address_from(int family, const struct ip *ip);
int pol__socket_bind(struct socket *socket, const pol_address *address);
void pol__socket_unbind(struct socket *socket);
/* Checks that `socket` can send to `*to`, and replaces a wildcard there. It gives the socket a port
 * if that has none. `*host` is where it leads, and `*from` what the receiver takes the sender for.
 * `*host` is NULL for a datagram to all hosts. */
int pol__socket_aim(struct socket *socket, pol_address *to, struct host **host, pol_address *from);
bool pol__socket_is_at(const struct socket *socket, enum transport transport,
                       const pol_address *address);
/* The listener or datagram socket that has the address, or NULL. */
struct socket *pol__socket_at(struct host *host, enum transport transport,
                              const pol_address *address);
/* Why a Unix socket finds none there. */
int pol__absence_error(const struct socket *socket, const pol_address *address);
bool pol__same_address(const pol_address *one, const pol_address *other);

/* ---- sockets.c ---- */

/* NULL if there is no memory. */
struct socket *pol__socket_new(struct host *host, enum transport transport, int family);
void pol__socket_attach(struct socket *socket, pol_fd fd);
void pol__socket_detach(struct socket *socket);
void pol__socket_close(struct socket *socket);
/* At once, whatever refers to it: for the end of the run. */
void pol__socket_free(struct socket *socket);
void pol__socket_touch(struct socket *socket);
/* pol__network_settle() in a call: it also wakes those whom that has claimed. */
void pol__network_settle_in(struct goroutine *self);

/* With `size` bytes. NULL if it is for data and there is no memory. */
struct packet *pol__packet_new(enum packet_kind kind, size_t size);
void pol__packet_free(struct packet *packet);
void pol__packets_free(struct packet_queue *queue);

static inline void packet_append(struct packet_queue *queue, struct packet *packet)
{
    packet->next = NULL;
    *(queue->last ? &queue->last->next : &queue->first) = packet;
    queue->last = packet;
}

static inline struct packet *packet_take(struct packet_queue *queue)
{
    struct packet *packet = queue->first;
    if (!(queue->first = packet->next))
        queue->last = NULL;
    return packet;
}

static inline size_t packet_size(const struct packet *packet)
{
    return packet->end - packet->start;
}

/* ---- calls.c ---- */

/* A place in the pieces of a message, which is `left` bytes from their end. */
struct cursor {
    const struct iovec *piece;
    size_t offset, left;
};

/* Each moves the cursor on by `size` bytes, which there must be. */
void pol__cursor_gather(struct cursor *cursor, void *into, size_t size);
void pol__cursor_scatter(struct cursor *cursor, const void *from, size_t size);

void pol__message_name_sender(struct msghdr *message, const void *address, size_t size);

/* ---- connections.c ---- */

size_t pol__draw_capacity(enum transport transport);
/* Makes the two ends of a connection or a pipe, with the capacity of `one`. */
void pol__connection_join(struct socket *one, struct socket *other);
/* Puts a packet behind those that are on their way to the peer. */
void pol__connection_post(struct socket *socket, struct packet *packet, int64_t delay);
/* Ends the connection with `error` on this side, and a reset on the other. */
void pol__connection_abort(struct socket *socket, int error, int64_t delay);
/* Ends it on this side only. */
void pol__connection_break(struct socket *socket, int error);
void pol__connection_close(struct socket *socket);
/* Does what is due, and returns when something is due next. */
int64_t pol__connection_advance(struct socket *socket);

/* ---- streams.c ---- */

/* Whether the peer has as much as it can take. */
bool pol__stream_is_full(const struct socket *socket);
ssize_t pol__stream_send(struct socket *socket, struct cursor data);
ssize_t pol__stream_receive(struct socket *socket, struct cursor space, int flags);
/* Moves a packet of data into the inbox. */
void pol__stream_deliver(struct socket *socket, struct packet *packet);
int pol__stream_poll(const struct socket *socket);

/* ---- datagrams.c ---- */

int pol__datagram_connect(struct socket *socket, const pol_address *address);
ssize_t pol__datagram_send(struct socket *socket, struct cursor data, const pol_address *to);
/* Also for the records of a POL_UNIX_PACKET, of which there must be one. */
ssize_t pol__datagram_receive(struct socket *socket, struct cursor space, struct msghdr *message,
                              int flags);
/* Frees those that are still on their way at the end of the run. */
void pol__datagrams_stop(void);
int pol__datagram_poll(const struct socket *socket);
/* Lets the senders that wait for room at this socket try again. */
void pol__datagram_tell_senders(struct socket *socket);

/* ---- options.c ---- */

/* `listener` is NULL unless that is about to accept the socket. */
void pol__options_start(struct socket *socket, const struct socket *listener);
int pol__option(const struct socket *socket, enum option option);
/* Sets on the stand-in those that the socket has inherited. */
void pol__options_hand_over(const struct socket *socket);

/* ---- pipes.c ---- */

/* Either end. `call` is what needs that. */
void pol__pipe_make_real(struct socket *end, const char *call);

/* ---- stand_ins.c ---- */

#define KEEP_IT_REAL \
    "make the socket with socketpair, or with socket and connect, and then adopt it"

/* Whether the caller is a goroutine of this process, and outside the runtime. */
static inline bool is_in_program(const struct goroutine *self)
{
    return !has_attention(self, ATTENTION_OUTSIDE | ATTENTION_FORKED) &&
           atomic_load(&self->activity) == ACTIVITY_USER;
}

/* Of a real socket. Returns its family, or AF_UNSPEC if its kind cannot be simulated. */
int pol__transport_of(int number, enum transport *transport);
/* Makes a real socket a stand-in. `family` may be AF_UNSPEC, for its own. `*socket` is NULL after a
 * failure, and also if the kind cannot be simulated. */
int pol__socket_simulate(struct goroutine *self, pol_fd fd, int family, struct socket **socket);
/* The reverse. Its waiters try again, and find it real. */
void pol__socket_make_real(struct socket *socket);
/* The program has its number from now on. */
void pol__stand_in_expose(struct socket *socket);
/* At each attempt; and as it is closed, to abort if the stand-in was read in its place. */
void pol__stand_in_forgive(const struct socket *socket);
void pol__stand_in_check(const struct socket *socket);
/* Makes one for a connection that is being accepted. */
int pol__stand_in_open(const struct socket *socket, pol_fd *fd);

enum note {
    NOTE_STAND_IN,
    NOTE_REAL_PIPE,
    NOTE_REAL_SOCKET,
    NOTE_NO_HOST,
    NOTE_NO_FILE,
    NOTES
};

/* Whether the process has yet to print this note. */
bool pol__note_is_new(enum note note);

#endif
