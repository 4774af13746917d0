/* Connecting.
 *
 * The addresses of a name are tried in turn. For TCP, those of the family that is not the first
 * one's form a second lane, which starts when the first has failed or is slow (RFC 6555), so that a
 * broken IPv6 route does not use up the deadline. */
#include "io/outside.h"
#include "io/simulated/simulated.h"
#include "io/socket.h"
#include "platform/clock.h"

/* An address that does not answer gets at least this long before the next one is tried. */
#define MIN_DIAL_SHARE (2 * POL_SEC)

/* The first lane's head start. A goroutine waits on one descriptor, so after that it waits on the
 * second lane's, and looks at the first at intervals. */
#define HEAD_START (300 * POL_MSEC)
#define SLOW_LANE_INTERVAL (10 * POL_MSEC)

/* For failures that come from the local port that the kernel picked. */
#define MAX_REDIALS 2

static ssize_t try_connect(struct descriptor *descriptor, int number, void *context)
{
    const pol_address *address = context;
    io_release();
    if (simulated_socket(descriptor))
        return pol__simulated_connect(simulated(descriptor), address);
    ssize_t result = system_result(connect(number, address_raw(address), address->size));
    if (watches_outside() && (result == 0 || result == -EINPROGRESS))
        pol__outside_note_connected(number, address);
    return result;
}

static ssize_t try_take_error(struct descriptor *descriptor, int number, void *context)
{
    (void)context;
    if (simulated_socket(descriptor))
        return pol__simulated_take_error(simulated(descriptor));
    int error = 0;
    if (getsockopt(number, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof error}) != 0)
        return -errno;
    return -error;
}

/* -EINPROGRESS means that the outcome is known when the socket is writable. */
static int begin_connect(pol_fd fd, const pol_address *address, int64_t deadline, const char *call)
{
    int result = pol__settings.simulate ? pol__simulated_route(fd, address, call) : POL_OK;
    if (result != POL_OK)
        return result;
    const struct io_operation operation = {call, 0, try_connect};
    /* A Unix listener with a full queue turns us away, and nothing tells us when it has room. */
    while ((result = io_return_new(
                &fd, (int)pol__io_retry(&operation, fd, (void *)address, POL_NOWAIT))) == -EAGAIN &&
           address_family(address) == AF_UNIX)
        if ((result = pause_within(FULL_QUEUE_PAUSE, deadline)) != POL_OK)
            return result;
    return result == -EALREADY ? -EINPROGRESS : result;
}

int pol_connect(pol_fd fd, const pol_address *address, int64_t deadline)
{
    pol__leave(io_enter(__func__, fd));
    int result = begin_connect(fd, address, deadline, __func__);
    if (result != -EINPROGRESS)
        return result;
    result = pol_fd_wait(fd, POL_WRITABLE, deadline);
    return result < 0 ? result : perform_once(__func__, try_take_error, fd, NULL);
}

struct lane {
    pol_network network;
    int64_t deadline;
    const pol_address *addresses[MAX_ADDRESSES];
    int count, failed;
    int error; /* the most telling so far */

    /* Of the address that is being tried: */
    pol_fd fd;
    int64_t give_up_at;
    int redials;
};

/* Dialling a local port that nobody has, the kernel may pick that very port to dial from. */
static bool is_own_peer(pol_fd fd)
{
    pol_address local, peer;
    return pol_local_address(fd, &local) == POL_OK && pol_peer_address(fd, &peer) == POL_OK &&
           local.size == peer.size && memcmp(local.storage, peer.storage, local.size) == 0;
}

static int64_t share_of_time(int64_t deadline, int addresses_left)
{
    if (deadline == POL_FOREVER || addresses_left == 1)
        return deadline;
    int64_t now = pol_now();
    if (deadline <= now)
        return deadline;
    int64_t share = (deadline - now) / addresses_left;
    int64_t end = time_after(now, share > MIN_DIAL_SHARE ? share : MIN_DIAL_SHARE);
    return end < deadline ? end : deadline;
}

static bool says_nothing_of_the_peer(int error)
{
    return error == -EAFNOSUPPORT || error == -EADDRNOTAVAIL || error == -ENETUNREACH;
}

static int more_telling(int earlier, int later)
{
    if (earlier == POL_OK)
        return later;
    return says_nothing_of_the_peer(earlier) && !says_nothing_of_the_peer(later) ? later : earlier;
}

/* Begins or continues with the lane's current address. -EINPROGRESS if `until` comes first. */
static int try_address(struct lane *lane, int64_t until)
{
    if (!pol__descriptor_is_open(lane->fd)) {
        const pol_address *address = lane->addresses[lane->failed];
        lane->give_up_at = share_of_time(lane->deadline, lane->count - lane->failed);
        int result = pol__socket_open(&lane->fd, lane->network, address, "pol_dial");
        if (result == POL_OK)
            result = begin_connect(lane->fd, address, lane->give_up_at, "pol_dial");
        if (result != -EINPROGRESS)
            return result;
    }
    bool pauses = until < lane->give_up_at;
    int ready = pol_fd_wait(lane->fd, POL_WRITABLE, pauses ? until : lane->give_up_at);
    if (ready < 0)
        return ready == POL_ETIMEDOUT && pauses ? -EINPROGRESS : ready;
    return perform_once("pol_dial", try_take_error, lane->fd, NULL);
}

/* Goes through the lane until it connects, is cancelled or runs out; or -EINPROGRESS at `until`. */
static int pursue(struct lane *lane, int64_t until)
{
    bool is_tcp = lane->network == POL_TCP;
    while (lane->failed < lane->count) {
        int result = try_address(lane, until);
        bool met_itself =
            result == POL_OK && is_tcp && !is_simulated(lane->fd) && is_own_peer(lane->fd);
        if ((result == POL_OK && !met_itself) || result == -EINPROGRESS || result == POL_ECANCELED)
            return result;
        socket_discard(&lane->fd);
        if ((met_itself || (is_tcp && result == -EADDRNOTAVAIL)) && lane->redials++ < MAX_REDIALS)
            continue;
        lane->error = more_telling(lane->error, met_itself ? -ECONNREFUSED : result);
        lane->redials = 0;
        lane->failed++;
    }
    return lane->error;
}

static bool ends_the_dial(int result)
{
    return result == POL_OK || result == POL_ECANCELED;
}

/* On success, `*winner` is the lane that has the connection. */
static int race(struct lane *first, struct lane *second, struct lane **winner)
{
    int of_first = pursue(first, pol_now() + HEAD_START), of_second = -EINPROGRESS;
    while (!ends_the_dial(of_first) && of_second == -EINPROGRESS) {
        of_second =
            pursue(second, of_first == -EINPROGRESS ? pol_now() + SLOW_LANE_INTERVAL : POL_FOREVER);
        if (ends_the_dial(of_second)) {
            *winner = second;
            return of_second;
        }
        if (of_first == -EINPROGRESS)
            of_first = pursue(first, of_second == -EINPROGRESS ? pol_now() : POL_FOREVER);
    }
    return ends_the_dial(of_first) ? of_first : more_telling(of_first, of_second);
}

int pol__dial(pol_fd *connection, pol_network network, const struct address_list *list,
              int64_t deadline)
{
    struct lane first = {.network = network, .deadline = deadline}, second = first;
    for (int i = 0; i < list->count; i++) {
        bool is_other = address_family(&list->addresses[i]) != address_family(&list->addresses[0]);
        struct lane *lane = network == POL_TCP && is_other ? &second : &first;
        lane->addresses[lane->count++] = &list->addresses[i];
    }
    struct lane *winner = &first;
    int result = second.count ? race(&first, &second, &winner) : pursue(&first, POL_FOREVER);
    if (result == POL_OK) {
        *connection = winner->fd;
        winner->fd = (pol_fd){0};
    }
    if (pol__descriptor_is_open(first.fd))
        socket_discard(&first.fd);
    if (pol__descriptor_is_open(second.fd))
        socket_discard(&second.fd);
    return result;
}

int pol_dial(pol_fd *connection, pol_network network, const char *address, int64_t deadline)
{
    *connection = (pol_fd){0};
    struct address_list list;
    int result = pol__io_begin(__func__);
    if (result < 0 ||
        (result = pol__resolve(&list, network, address, EMPTY_IS_LOOPBACK, deadline)) < 0)
        return io_return_new(connection, result);
    return pol__dial(connection, network, &list, deadline);
}
