/* Bugs that only a faulty network shows. A name that begins with "net_" is hunted with --simulate.
 * The programs also run on loopback, where they have one host and no partition. */
#include "bugs.h"

#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

static void enter_host(const char *name)
{
    if (pol_simulated())
        pol_host_enter(name);
}

typedef struct Service {
    pol_fd fd;
    char address[POL_ADDRESS_TEXT_SIZE];
} Service;

static Service *service_on(const char *host, pol_network network)
{
    Service *service = NEW(Service);
    pol_address address;
    enter_host(host);
    snprintf(service->address, sizeof service->address, "%s:0",
             pol_simulated() ? host : "127.0.0.1");
    pol_listen(&service->fd, network, service->address);
    pol_local_address(service->fd, &address);
    pol_address_text(&address, service->address, sizeof service->address);
    enter_host(NULL);
    return service;
}

static pol_fd dial(const Service *service, pol_network network)
{
    pol_fd fd;
    while (pol_dial(&fd, network, service->address, POL_FOREVER) == -ECONNREFUSED)
        continue;
    return fd;
}

typedef struct Connection {
    pol_fd client, server;
} Connection;

static Connection connection(void)
{
    Service *service = service_on("server", POL_TCP);
    Connection made = {.client = dial(service, POL_TCP)};
    pol_accept(service->fd, &made.server, NULL, POL_FOREVER);
    return made;
}

static bool send_int(pol_fd fd, int value)
{
    return pol_write(fd, &value, sizeof value, NULL, POL_FOREVER) == POL_OK;
}

/* Returns the number, or a negative code. */
static int receive_int(pol_fd fd, int64_t deadline)
{
    int value, result = pol_read_full(fd, &value, sizeof value, NULL, deadline);
    return result == POL_OK ? value : result;
}

/* ---- TCP ---- */

/* One read is taken for one message. */

BUG(net_short_read, MISCOMPUTES)
{
    Connection link = connection();
    char command[16] = "";
    pol_write(link.client, "pay 1000", 8, NULL, POL_FOREVER);
    bool has_command = fixed ? pol_read_full(link.server, command, 8, NULL, POL_FOREVER) == POL_OK
                             : pol_read(link.server, command, 8, POL_FOREVER) > 0;
    EXPECT(!has_command || strcmp(command, "pay 1000") == 0);
}

/* Nobody looks at how much a sendmsg has taken. */

BUG(net_short_write, MISCOMPUTES)
{
    Connection link = connection();
    struct iovec pieces[] = {{"head ", 5}, {"body", 4}};
    if (fixed)
        pol_writev(link.client, pieces, 2, NULL, POL_FOREVER);
    else
        pol_sendmsg(link.client, &(struct msghdr){.msg_iov = pieces, .msg_iovlen = 2}, 0,
                    POL_FOREVER);
    pol_fd_close(link.client);
    EXPECT(pol_read_full(link.server, (char[9]){0}, 9, NULL, POL_FOREVER) != POL_EEOF);
}

/* Two peers each write their state before they read the other's. */

enum {
    STATE_SIZE = 40000
};

static void write_state(pol_fd fd)
{
    pol_write(fd, pol_alloc(pol_local(), STATE_SIZE), STATE_SIZE, NULL, POL_FOREVER);
}
POL_ROUTINE(write_state, pol_fd);

static void exchange_state(pol_fd fd)
{
    if (fixed)
        POL_GO_IN(pol_group_current(), write_state, fd);
    else
        write_state(fd);
    pol_read_full(fd, pol_alloc(pol_local(), STATE_SIZE), STATE_SIZE, NULL, POL_FOREVER);
}
POL_ROUTINE(exchange_state, pol_fd);

BUG(net_both_write_first, DEADLOCKS)
{
    Connection link = connection();
    POL_GO_IN(team, exchange_state, link.client);
    POL_GO_IN(team, exchange_state, link.server);
}

/* A request whose reply was lost is made again, and the server cannot tell. */

static void take_payments(pol_fd listener, int *charges)
{
    int last_id = 0;
    for (pol_fd fd; pol_accept(listener, &fd, NULL, POL_FOREVER) == POL_OK; pol_fd_close(fd)) {
        int id = receive_int(fd, POL_FOREVER);
        if (id < 0)
            continue;
        *charges += !fixed || id != last_id;
        last_id = id;
        send_int(fd, 0);
    }
}
POL_ROUTINE(take_payments, pol_fd, int *);

BUG(net_retry_pays_twice, MISCOMPUTES)
{
    Service *bank = service_on("bank", POL_TCP);
    int *charges = NEW(int);
    POL_GO_IN(team, take_payments, bank->fd, charges);
    for (bool is_paid = false; !is_paid;) {
        pol_fd fd = dial(bank, POL_TCP);
        is_paid = send_int(fd, 7) && receive_int(fd, POL_FOREVER) == 0;
        pol_fd_close(fd);
    }
    pol_fd_close(bank->fd);
    pol_group_wait(team);
    EXPECT(*charges == 1);
}

/* A dial that is refused keeps its place in a pool. */

BUG(net_refusal_keeps_permit, DEADLOCKS)
{
    Service *service = service_on("server", POL_TCP);
    pol_chan *pool = int_chan(2);
    for (int i = 0; i < 6; i++) {
        put(pool, 0);
        pol_fd fd;
        if (pol_dial(&fd, POL_TCP, service->address, POL_FOREVER) != POL_OK && !fixed)
            continue;
        pol_fd_close(fd);
        get(pool);
    }
}

/* A connection is used again after a time-out, with the late reply still to come. */

static void square_numbers(pol_fd fd)
{
    for (int number; (number = receive_int(fd, POL_FOREVER)) >= 0;)
        send_int(fd, number * number);
}
POL_ROUTINE(square_numbers, pol_fd);

BUG(net_reuse_after_timeout, MISCOMPUTES)
{
    Connection link = connection();
    POL_GO_IN(team, square_numbers, link.server);
    for (int number = 2; number < 6 && send_int(link.client, number); number++) {
        int square = receive_int(link.client, pol_now() + 200 * POL_MSEC);
        EXPECT(square < 0 || square == number * number);
        if (square < 0 && fixed)
            break;
    }
    pol_fd_close(link.client);
}

/* A server refuses a request and closes without reading the rest, which resets the connection and
 * takes the refusal with it. */

static void refuse_request(pol_fd fd)
{
    receive_int(fd, POL_FOREVER);
    send_int(fd, 413);
    if (fixed) {
        pol_shutdown_write(fd);
        while (receive_int(fd, POL_FOREVER) >= 0)
            continue;
    }
    pol_fd_close(fd);
}
POL_ROUTINE(refuse_request, pol_fd);

BUG(net_close_loses_reply, MISCOMPUTES)
{
    /* Any reset is then the server's doing. */
    if (pol_simulated())
        pol_network_faults(POL_FAULT_ALL & ~POL_FAULT_RESET);
    Connection link = connection();
    POL_GO_IN(team, refuse_request, link.server);
    pol_write(link.client, (int[]){1, 2, 3}, 3 * sizeof(int), NULL, POL_FOREVER);
    EXPECT(receive_int(link.client, POL_FOREVER) == 413);
    pol_fd_close(link.client);
}

/* ---- UDP ---- */

static int receive_unless_quiet(pol_fd fd)
{
    return receive_int(fd, pol_now() + (pol_simulated() ? 200 : 5) * POL_MSEC);
}

/* A question is asked once. */

static void echo_datagrams(pol_fd fd)
{
    pol_address from;
    for (int value; pol_recvfrom(fd, &value, sizeof value, &from, POL_FOREVER) >= 0;)
        pol_sendto(fd, &value, sizeof value, &from, POL_FOREVER);
}
POL_ROUTINE(echo_datagrams, pol_fd);

BUG(net_lost_datagram, DEADLOCKS)
{
    Service *service = service_on("server", POL_UDP);
    POL_GO_IN(team, echo_datagrams, service->fd);
    pol_fd fd = dial(service, POL_UDP);
    do
        send_int(fd, 1);
    while (receive_int(fd, fixed ? pol_now() + POL_SEC : POL_FOREVER) < 0);
    pol_fd_close(service->fd);
}

/* Votes are counted, and not voters. */

BUG(net_vote_counted_twice, MISCOMPUTES)
{
    Service *service = service_on("server", POL_UDP);
    for (int voter = 0; voter < 2; voter++)
        send_int(dial(service, POL_UDP), voter);
    bool has_voted[5] = {false};
    int votes = 0;
    for (int voter; (voter = receive_unless_quiet(service->fd)) >= 0;) {
        votes += !fixed || !has_voted[voter];
        has_voted[voter] = true;
    }
    EXPECT(votes < 3);
}

/* The datagram that comes last is taken for the newest. */

BUG(net_stale_overwrites_new, MISCOMPUTES)
{
    Service *service = service_on("server", POL_UDP);
    pol_fd fd = dial(service, POL_UDP);
    for (int version = 1; version <= 3; version++)
        send_int(fd, version);
    int kept = 0;
    for (int version; (version = receive_unless_quiet(service->fd)) >= 0;) {
        int before = kept;
        kept = fixed && version < kept ? kept : version;
        EXPECT(kept >= before);
    }
}

/* ---- Hosts ---- */

/* A lease is counted from when its grant arrives. That shows once a partition stops the renewals,
 * and the server gives the lease to another. */

#define LEASE (40 * POL_MSEC)

typedef struct Grant {
    int holder;
    int64_t asked_at;
} Grant;

static void grant_leases(pol_fd fd)
{
    int holder = 0;
    int64_t until = pol_now() + LEASE;
    pol_address from;
    for (Grant grant; pol_recvfrom(fd, &grant, sizeof grant, &from, POL_FOREVER) >= 0;) {
        if (grant.holder != holder && pol_now() < until)
            continue;
        holder = grant.holder;
        until = pol_now() + LEASE;
        pol_sendto(fd, &grant, sizeof grant, &from, POL_FOREVER);
    }
}
POL_ROUTINE(grant_leases, pol_fd);

static void hold_lease(const Service *service, _Atomic int64_t *believed_until, int self)
{
    pol_fd fd = dial(service, POL_UDP);
    while (!pol_canceled()) {
        Grant grant = {self, pol_now()};
        int64_t next = grant.asked_at + LEASE / 10;
        pol_sendto(fd, &grant, sizeof grant, NULL, POL_FOREVER);
        while (pol_recvfrom(fd, &grant, sizeof grant, NULL, next) > 0) {
            int64_t now = pol_now(), until = (fixed ? grant.asked_at : now) + LEASE;
            if (until > believed_until[self])
                believed_until[self] = until;
            EXPECT(until <= now || believed_until[!self] <= now);
        }
    }
}
POL_ROUTINE(hold_lease, const Service *, _Atomic int64_t *, int);

BUG(net_lease_outlives_grant, MISCOMPUTES)
{
    Service *service = service_on("server", POL_UDP);
    _Atomic int64_t *believed_until = pol_alloc(pol_local(), 2 * sizeof *believed_until);
    POL_GO_IN(team, grant_leases, service->fd);
    for (int i = 0; i < 2; i++) {
        enter_host(i ? "standby" : "primary");
        POL_GO_IN(team, hold_lease, service, believed_until, i);
    }
    pol_sleep(LEASE);
    if (pol_simulated()) {
        pol_host_partition("primary", "server");
        pol_sleep(3 * LEASE);
    }
    pol_group_cancel(team);
}

/* A record is acknowledged before it is on the disk, and the host crashes. */

static void store_records(pol_fd fd, _Atomic int *on_disk)
{
    for (int record; (record = receive_int(fd, POL_FOREVER)) >= 0;) {
        if (!fixed)
            send_int(fd, record);
        if (pol_sleep(2 * POL_MSEC) != POL_OK)
            return;
        *on_disk = record;
        if (fixed)
            send_int(fd, record);
    }
}
POL_ROUTINE(store_records, pol_fd, _Atomic int *);

static void crash_soon(void *unused)
{
    (void)unused;
    if (pol_sleep(20 * POL_MSEC) == POL_OK && pol_simulated())
        pol_host_crash("server");
}

BUG(net_ack_before_store, MISCOMPUTES)
{
    Connection link = connection();
    _Atomic int *on_disk = NEW(_Atomic int);
    pol_spawn(&(pol_spawn_options){.group = team}, crash_soon, NULL, 0);
    enter_host("server");
    POL_GO_IN(team, store_records, link.server, on_disk);
    enter_host(NULL);
    int acknowledged = 0;
    while (acknowledged < 3 && send_int(link.client, acknowledged + 1) &&
           receive_int(link.client, POL_FOREVER) > 0)
        acknowledged++;
    pol_fd_close(link.client);
    pol_group_wait(team);
    EXPECT(*on_disk >= acknowledged);
}
