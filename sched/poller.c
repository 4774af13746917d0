/* The descriptor poller. It is made of shards: edge-triggered epoll instances, one for every few
 * workers. Each worker deals the descriptors that it registers to the shards in turn.
 *
 * Any thread may poll any shard, so none depends on its own workers:
 *   - a worker polls its own, and at each look one other, if that has been neglected;
 *   - the event thread, which exists while a worker is idle, sleeps on them all;
 *   - failing that, the monitor polls them all while a worker stays with one goroutine.
 *
 * The sleeper uses ppoll(), not an epoll instance of the shards. The kernel passes each event of a
 * nested instance on to the outer one, under the outer one's lock, even if nobody sleeps there.
 * ppoll() is hooked to the shards only while it sleeps.
 *
 * The sleeper is interrupted through an eventfd in the first shard. That is level-triggered, and
 * only the sleeper resets it, so a thread that polls without waiting cannot swallow an interrupt.
 */
#include "sched/poller.h"

#include "platform/clock.h"
#include "platform/descriptors.h"
#include "sched/hooks.h"
#include "sched/watch.h"
#include "sched/worker.h"

#include <limits.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    EVENT_BATCH = 64, /* kept small, because it may lie on a goroutine's stack */
    MAX_BATCHES = 16, /* in one poll of a shard */
    WORKERS_PER_SHARD = 4,
    MAX_SHARDS = 32,
    LIMIT_PER_SHARD = 64 /* the shards take one in so many of the descriptors that are allowed */
};

/* A little longer than a busy worker leaves between its looks. */
#define NEGLECT (250 * POL_USEC)

/* Whether any worker's count of waiters may be above zero. A waiter raises its count and then reads
 * this; the monitor writes WAITERS_IN_DOUBT and then reads the counts. So one sees the other. */
enum waiters_hint {
    WAITERS_NONE,
    WAITERS_IN_DOUBT,
    WAITERS_LIKELY
};

_Atomic bool pol__poller_active;

/* No wait writes here, but for the first after a tick without waiters. */
static struct {
    _Alignas(2 * CACHE_LINE) struct futex_lock start_lock;
    /* These four are fixed while the poller is active. */
    int shards[MAX_SHARDS];
    unsigned shard_count;
    int interrupt_fd;
    const struct poller_client *client;
    _Atomic bool notified, always_notified;
    _Atomic long expected; /* sources of notifications */
    _Atomic enum waiters_hint hint;
} poller;

/* By shard: the real time at which a worker last polled it. */
static struct {
    _Alignas(2 * CACHE_LINE) counter at;
} last_polls[MAX_SHARDS];

/* By worker. */
static struct local {
    _Alignas(2 * CACHE_LINE) _Atomic long waiters; /* that parked on this worker */
    counter registrations, looks;
} locals[MAX_WORKERS];

static unsigned local_index(const struct worker *here)
{
    return here ? here->index : 0;
}

/* ---- Counting waiters ---- */

_Atomic long *pol__poller_count_waiter(const struct worker *here)
{
    _Atomic long *waiters = &locals[local_index(here)].waiters;
    atomic_fetch_add(waiters, 1);
    if (unlikely(atomic_load(&poller.hint) != WAITERS_LIKELY))
        atomic_store(&poller.hint, WAITERS_LIKELY);
    return waiters;
}

static bool any_waiter_is_counted(void)
{
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        if (atomic_load(&locals[i].waiters) > 0)
            return true;
    }
    return false;
}

bool pol__poller_may_have_waiters(void)
{
    return atomic_load(&poller.hint) != WAITERS_NONE || atomic_load(&poller.expected) > 0;
}

bool pol__poller_has_waiters(void)
{
    return atomic_load(&poller.expected) > 0 ||
           (atomic_load(&poller.hint) != WAITERS_NONE && any_waiter_is_counted());
}

enum outside pol__descriptors_outside(void)
{
    return atomic_load(&pol__poller_active) ? poller.client->outside() : OUTSIDE_NONE;
}

void pol__poller_review_waiters(void)
{
    if (atomic_load(&poller.hint) == WAITERS_NONE || any_waiter_is_counted())
        return;
    enum waiters_hint doubt = WAITERS_IN_DOUBT;
    atomic_store(&poller.hint, doubt);
    if (!any_waiter_is_counted())
        atomic_compare_exchange_strong(&poller.hint, &doubt, WAITERS_NONE);
}

static void clear_counts(void)
{
    for (unsigned i = 0; i < pol__worker_count(); i++)
        atomic_store(&locals[i].waiters, 0);
}

void pol__poller_forget_waiters(void)
{
    if (!atomic_load(&pol__poller_active))
        return;
    poller.client->forget_waiters();
    clear_counts();
}

void pol__poller_expect(int change)
{
    atomic_fetch_add(&poller.expected, change);
}

/* ---- Starting and stopping ---- */

/* The first shard is enough to work with, so the others give way if descriptors are scarce. They
 * are made at once, so that no wait needs a new descriptor. */
static void open_further_shards(void)
{
    struct rlimit limit;
    if (pol__worker_count() <= WORKERS_PER_SHARD || getrlimit(RLIMIT_NOFILE, &limit) != 0)
        return;
    while (poller.shard_count * WORKERS_PER_SHARD < pol__worker_count() &&
           poller.shard_count < MAX_SHARDS &&
           poller.shard_count < limit.rlim_cur / LIMIT_PER_SHARD) {
        int epoll = pol__above_standard(epoll_create1(EPOLL_CLOEXEC));
        if (epoll < 0)
            return;
        if ((rlim_t)epoll > limit.rlim_cur / 2) {
            close(epoll);
            return;
        }
        poller.shards[poller.shard_count++] = epoll;
    }
}

static int open_descriptors(void)
{
    poller.shards[0] = pol__above_standard(epoll_create1(EPOLL_CLOEXEC));
    if (poller.shards[0] < 0)
        return -errno;
    poller.interrupt_fd = pol__above_standard(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = NULL};
    if (poller.interrupt_fd >= 0 &&
        !epoll_ctl(poller.shards[0], EPOLL_CTL_ADD, poller.interrupt_fd, &event)) {
        poller.shard_count = 1;
        open_further_shards();
        return POL_OK;
    }
    int error = -errno;
    if (poller.interrupt_fd >= 0)
        close(poller.interrupt_fd);
    close(poller.shards[0]);
    return error;
}

int pol__poller_start(const struct poller_client *client)
{
    if (likely(atomic_load(&pol__poller_active)))
        return POL_OK;
    int result = POL_OK;
    pol__lock(&poller.start_lock);
    if (!atomic_load(&pol__poller_active)) {
        poller.client = client;
        result = open_descriptors();
        atomic_store(&pol__poller_active, result == POL_OK);
    }
    pol__unlock(&poller.start_lock);
    if (result == POL_OK)
        pol__event_thread_notify();
    return result;
}

void pol__poller_stop(void)
{
    if (!atomic_load(&pol__poller_active))
        return;
    poller.client->stop();
    atomic_store(&pol__poller_active, false);
    atomic_store(&poller.notified, false);
    atomic_store(&poller.expected, 0);
    atomic_store(&poller.hint, WAITERS_NONE);
    clear_counts();
    close(poller.interrupt_fd);
    for (unsigned i = 0; i < poller.shard_count; i++)
        close(poller.shards[i]);
}

/* ---- Sources of events ---- */

UNSEEN_BY_TSAN void pol__poller_interrupt(void)
{
    int saved = errno;
    /* It fails only when the count is full, and then an interrupt is pending already. */
    (void)syscall(SYS_write, poller.interrupt_fd, &(uint64_t){1}, sizeof(uint64_t));
    errno = saved;
}

UNSEEN_BY_TSAN void pol__poller_notify(void)
{
    atomic_store(&poller.notified, true);
    pol__poller_interrupt();
}

int pol__poller_notify_while_readable(int number)
{
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = &poller};
    return epoll_ctl(poller.shards[0], EPOLL_CTL_ADD, number, &event) == 0 ? POL_OK : -errno;
}

void pol__poller_notify_always(bool on)
{
    atomic_store(&poller.always_notified, on);
}

int pol__poller_add(const struct worker *here, struct watch *watch)
{
    unsigned index = local_index(here);
    counter *registrations = &locals[index].registrations;
    watch->shard = (uint8_t)((index + counter_read(registrations)) % poller.shard_count);
    counter_add(registrations, 1);
    struct epoll_event event = {.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLPRI | EPOLLET,
                                .data.ptr = watch};
    int epoll = poller.shards[watch->shard];
    return epoll_ctl(epoll, EPOLL_CTL_ADD, atomic_load(&watch->number), &event) ? -errno : POL_OK;
}

void pol__poller_remove(const struct watch *watch)
{
    (void)epoll_ctl(poller.shards[watch->shard], EPOLL_CTL_DEL, atomic_load(&watch->number), NULL);
}

/* ---- Polling ---- */

/* One call's polling of any number of shards. */
struct look {
    struct wake_list *ready;
    bool by_sleeper;
    bool notified; /* a descriptor of the client's is readable */
};

/* epoll_wait() counts in milliseconds, so it sleeps the whole ones and returns early, and ppoll()
 * sleeps what is left. Unlike epoll_pwait2(), both exist on every kernel and emulator. */
static int await_events(int epoll, struct epoll_event *events, int64_t deadline)
{
    if (deadline == POL_FOREVER)
        return epoll_wait(epoll, events, EVENT_BATCH, -1);
    int64_t left = deadline == POL_NOWAIT ? 0 : time_after(0, deadline - real_now());
    if (left > 0 && left < POL_MSEC) {
        struct timespec timeout = to_timespec(left);
        if (ppoll(&(struct pollfd){.fd = epoll, .events = POLLIN}, 1, &timeout, NULL) == 0)
            return 0;
    }
    int64_t milliseconds = left / POL_MSEC;
    return epoll_wait(epoll, events, EVENT_BATCH,
                      milliseconds < INT_MAX ? (int)milliseconds : INT_MAX);
}

static void poll_shard(struct look *look, unsigned shard, int64_t deadline)
{
    struct epoll_event events[EVENT_BATCH];
    int count = EVENT_BATCH, epoll = poller.shards[shard];
    for (int batch = 0; batch < MAX_BATCHES && count == EVENT_BATCH; batch++) {
        count = await_events(epoll, events, batch == 0 ? deadline : POL_NOWAIT);
        if (count < 0 && errno != EINTR)
            pol__fatal("the poller's descriptor %d %s: %s", epoll,
                       errno == EBADF || errno == EINVAL ? "was closed by the program" : "failed",
                       pol_strerror(-errno));
        for (int i = 0; i < count; i++) {
            if (events[i].data.ptr == &poller)
                look->notified = true;
            else if (events[i].data.ptr)
                pol__watch_fire(events[i].data.ptr, events[i].events, look->ready);
            else if (look->by_sleeper)
                (void)eventfd_read(poller.interrupt_fd, &(eventfd_t){0});
        }
    }
}

/* For when ppoll() refuses, as it does once the program has lowered its limit on descriptors below
 * the number of shards. */
static void poll_shards_one_by_one(struct look *look, int64_t deadline)
{
    int64_t soon = real_now() + 2 * POL_MSEC;
    for (unsigned i = 1; i < poller.shard_count; i++)
        poll_shard(look, i, POL_NOWAIT);
    poll_shard(look, 0, look->ready->first ? POL_NOWAIT : deadline < soon ? deadline : soon);
}

static unsigned list_shards(struct pollfd entries[MAX_SHARDS])
{
    for (unsigned i = 0; i < poller.shard_count; i++)
        entries[i] = (struct pollfd){.fd = poller.shards[i], .events = POLLIN};
    return poller.shard_count;
}

bool pol__poller_has_events(void)
{
    struct pollfd entries[MAX_SHARDS];
    int saved = errno, ready = ppoll(entries, list_shards(entries), &(struct timespec){0}, NULL);
    errno = saved;
    return ready > 0;
}

static void poll_all_shards(struct look *look, int64_t deadline)
{
    struct pollfd entries[MAX_SHARDS];
    unsigned count = list_shards(entries);
    bool is_timed = deadline != POL_NOWAIT && deadline != POL_FOREVER;
    int64_t left = is_timed ? time_after(0, deadline - real_now()) : 0;
    struct timespec timeout = to_timespec(left);
    if (ppoll(entries, count, deadline == POL_FOREVER ? NULL : &timeout, NULL) < 0) {
        if (errno != EINTR || deadline == POL_NOWAIT)
            poll_shards_one_by_one(look, deadline);
        return;
    }
    for (unsigned i = 0; i < count; i++) {
        if (entries[i].revents)
            poll_shard(look, i, POL_NOWAIT);
    }
}

/* After resetting the eventfd, so that a later notification interrupts again. */
static void tell_client(const struct look *look)
{
    if ((atomic_load(&poller.notified) && atomic_exchange(&poller.notified, false)) ||
        look->notified || atomic_load(&poller.always_notified))
        poller.client->notified(look->ready);
}

void pol__poller_poll(int64_t deadline, struct wake_list *ready)
{
    int saved = errno;
    struct look look = {.ready = ready, .by_sleeper = deadline != POL_NOWAIT};
    if (poller.shard_count == 1)
        poll_shard(&look, 0, deadline);
    else
        poll_all_shards(&look, deadline);
    tell_client(&look);
    errno = saved;
}

static void tend_shard(struct look *look, unsigned shard, int64_t now)
{
    counter_set(&last_polls[shard].at, (uint64_t)now);
    poll_shard(look, shard, POL_NOWAIT);
}

void pol__poller_poll_share(const struct worker *here, int64_t now, struct wake_list *ready)
{
    unsigned count = poller.shard_count, own = here->index % count;
    if (count == 1) {
        pol__poller_poll(POL_NOWAIT, ready);
        return;
    }
    int saved = errno;
    struct look look = {.ready = ready};
    tend_shard(&look, own, now);
    counter *looks = &locals[local_index(here)].looks;
    unsigned other = (own + 1 + (unsigned)(counter_read(looks) % (count - 1))) % count;
    counter_add(looks, 1);
    if (now - (int64_t)counter_read(&last_polls[other].at) > NEGLECT)
        tend_shard(&look, other, now);
    tell_client(&look);
    errno = saved;
}
