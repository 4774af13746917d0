/* The descriptor poller, on one edge-triggered epoll instance.
 *
 * A descriptor is registered at its first wait and stays so until it is closed. No event is lost: a
 * goroutine reads `event_count` before the system call that fails with EAGAIN, and parks only if,
 * under the watch's lock, the count is still the same.
 *
 * Goroutines that read stand in one line, and those that write in another. An event gives the turn
 * to the first in line, unless somebody has it. If that one finds nothing, it parks at the front
 * again, so a stale or spurious event does no harm. One edge may stand for many messages, so when
 * it leaves, it passes the turn on if the descriptor is still ready. Hence, while a line has
 * waiters and nobody has the turn, the descriptor is not ready or an event is on its way, and a
 * newcomer can join without trying. Observers use nothing up, and an event wakes them all.
 *
 * The thread that sleeps here is interrupted through an eventfd. That is level-triggered, and only
 * the sleeper resets it, so a thread that polls without waiting cannot swallow an interrupt. */
#include "sched/poller.h"

#include "platform/clock.h"
#include "platform/descriptors.h"
#include "sched/hooks.h"

#include <limits.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    EVENT_BATCH = 64, /* kept small, because it may lie on a goroutine's stack */
    MAX_BATCHES = 16  /* in one poll */
};

_Atomic bool pol__poller_active;

static struct {
    struct futex_lock start_lock;
    int epoll, interrupt_fd; /* these and `client` are fixed while the poller is active */
    const struct poller_client *client;
    _Atomic bool notified, always_notified;
    _Atomic long expected; /* sources of notifications */
    /* Goroutines that wait for a descriptor. One stays counted until it runs again, so that the
     * deadlock check cannot miss it between the event and the run queue. */
    _Alignas(CACHE_LINE) _Atomic long waiters;
} poller;

/* Indexed by interest. */
static const struct wait_reason wait_reasons[] = {
    [WATCH_READ] = {.text = "to read from a descriptor", .cancelable = true, .on_watch = true},
    [WATCH_WRITE] = {.text = "to write to a descriptor", .cancelable = true, .on_watch = true},
    [WATCH_READ | WATCH_WRITE] = {.text = "for a descriptor", .cancelable = true, .on_watch = true},
};

static int open_descriptors(void)
{
    poller.epoll = pol__above_standard(epoll_create1(EPOLL_CLOEXEC));
    if (poller.epoll < 0)
        return -errno;
    poller.interrupt_fd = pol__above_standard(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = NULL};
    if (poller.interrupt_fd >= 0 &&
        !epoll_ctl(poller.epoll, EPOLL_CTL_ADD, poller.interrupt_fd, &event))
        return POL_OK;
    int error = -errno;
    if (poller.interrupt_fd >= 0)
        close(poller.interrupt_fd);
    close(poller.epoll);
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
    atomic_store(&poller.waiters, 0);
    close(poller.interrupt_fd);
    close(poller.epoll);
}

bool pol__poller_has_waiters(void)
{
    return atomic_load(&poller.waiters) > 0 || atomic_load(&poller.expected) > 0;
}

void pol__poller_forget_waiters(void)
{
    if (atomic_load(&pol__poller_active))
        poller.client->forget_waiters();
    atomic_store(&poller.waiters, 0);
}

void pol__poller_expect(int change)
{
    atomic_fetch_add(&poller.expected, change);
}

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
    return epoll_ctl(poller.epoll, EPOLL_CTL_ADD, number, &event) == 0 ? POL_OK : -errno;
}

void pol__poller_notify_always(bool on)
{
    atomic_store(&poller.always_notified, on);
}

/* Whoever had the turn is done with it. Returns the goroutine that has it now, claimed, or NULL. */
static struct goroutine *give_turn(struct watch_line *line)
{
    struct waiter *first = wait_queue_claim(&line->waiters, POL_OK);
    line->turn_is_taken = first != NULL;
    /* Relaxed: it is a hint, which whoever acts on it checks under the lock. */
    atomic_store_explicit(&line->maybe_occupied, first != NULL, memory_order_relaxed);
    return first ? first->goroutine : NULL;
}

static void watch_fire(struct watch *watch, uint32_t events, struct wake_list *ready)
{
    unsigned concerned = 0;
    if (events & (EPOLLIN | EPOLLRDHUP | EPOLLPRI | EPOLLHUP | EPOLLERR))
        concerned |= WATCH_READ;
    if (events & (EPOLLOUT | EPOLLHUP | EPOLLERR))
        concerned |= WATCH_WRITE;

    pol__lock(&watch->lock);
    if (events & ~(uint32_t)(EPOLLIN | EPOLLOUT))
        atomic_store(&watch->irregular, true);
    atomic_fetch_add(&watch->event_count, 1);
    for (unsigned interest = WATCH_READ; interest <= WATCH_WRITE; interest++) {
        struct watch_line *line = watch_line_for(watch, interest);
        if (!(interest & concerned) || line->turn_is_taken || !line->waiters.first)
            continue;
        struct goroutine *first = give_turn(line);
        if (first)
            wake_list_add(ready, first);
    }
    for (unsigned interest = WATCH_READ; interest <= (WATCH_READ | WATCH_WRITE); interest++)
        if (interest & concerned)
            wait_queue_claim_all(&watch->observers[interest - 1], POL_OK, ready);
    pol__unlock(&watch->lock);
}

/* epoll_wait() counts in milliseconds, so it sleeps the whole ones and returns early, and ppoll()
 * sleeps what is left. Unlike epoll_pwait2(), both exist on every kernel and emulator. */
static int await_events(struct epoll_event *events, int64_t deadline)
{
    if (deadline == POL_FOREVER)
        return epoll_wait(poller.epoll, events, EVENT_BATCH, -1);
    int64_t left = deadline == POL_NOWAIT ? 0 : time_after(0, deadline - real_now());
    if (left > 0 && left < POL_MSEC) {
        struct timespec timeout = to_timespec(left);
        if (ppoll(&(struct pollfd){.fd = poller.epoll, .events = POLLIN}, 1, &timeout, NULL) == 0)
            return 0;
    }
    int64_t milliseconds = left / POL_MSEC;
    return epoll_wait(poller.epoll, events, EVENT_BATCH,
                      milliseconds < INT_MAX ? (int)milliseconds : INT_MAX);
}

void pol__poller_poll(int64_t deadline, struct wake_list *ready)
{
    int saved = errno;
    struct epoll_event events[EVENT_BATCH];
    int count = EVENT_BATCH;
    bool notified = atomic_load(&poller.always_notified);
    for (int batch = 0; batch < MAX_BATCHES && count == EVENT_BATCH; batch++) {
        count = await_events(events, batch == 0 ? deadline : POL_NOWAIT);
        if (count < 0 && errno != EINTR)
            pol__fatal("the poller's descriptor %d %s: %s", poller.epoll,
                       errno == EBADF || errno == EINVAL ? "was closed by the program" : "failed",
                       pol_strerror(-errno));
        for (int i = 0; i < count; i++) {
            if (events[i].data.ptr == &poller)
                notified = true;
            else if (events[i].data.ptr)
                watch_fire(events[i].data.ptr, events[i].events, ready);
            else if (deadline != POL_NOWAIT)
                (void)eventfd_read(poller.interrupt_fd, &(eventfd_t){0});
        }
    }
    /* After resetting the eventfd, so that a later notification interrupts again. */
    if ((atomic_load(&poller.notified) && atomic_exchange(&poller.notified, false)) || notified)
        poller.client->notified(ready);
    errno = saved;
}

/* The kernel reports what is ready already as a first event. */
static int watch_register(struct watch *watch)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLOUT | EPOLLRDHUP | EPOLLPRI | EPOLLET,
                                .data.ptr = watch};
    if (epoll_ctl(poller.epoll, EPOLL_CTL_ADD, atomic_load(&watch->number), &event) != 0)
        return -errno;
    watch->registered = true;
    return POL_OK;
}

static bool must_park(struct watch *watch, struct watch_line *line,
                      const struct watch_ticket *ticket)
{
    if (line && !ticket->has_turn) {
        if (line->turn_is_taken || line->waiters.first)
            return true;
        if (!ticket->found_unready)
            atomic_store(&line->maybe_occupied, false);
    }
    return ticket->found_unready && atomic_load(&watch->event_count) == ticket->event_count;
}

int pol__watch_wait(struct goroutine *self, struct watch *watch, struct watch_ticket *ticket,
                    unsigned interest, int64_t deadline)
{
    struct watch_line *line = interest & WATCH_IN_LINE ? watch_line_for(watch, interest) : NULL;
    interest &= WATCH_READ | WATCH_WRITE;
    int result = wait_refusal(self, deadline);
    pol__lock(&watch->lock);
    if (atomic_load(&watch->epoch) != ticket->epoch)
        result = POL_ECLOSED;
    if (result == POL_OK && !watch->registered)
        result = watch_register(watch);
    if (result != POL_OK || !must_park(watch, line, ticket)) {
        pol__unlock(&watch->lock);
        return result;
    }

    if (line) {
        line->turn_is_taken &= !ticket->has_turn;
        /* Relaxed: a newcomer that misses it only tries before it joins, which takes the lock. */
        atomic_store_explicit(&line->maybe_occupied, true, memory_order_relaxed);
    }
    struct waiter waiter;
    atomic_fetch_add(&poller.waiters, 1);
    result = wait_in_queue(
        self, &waiter,
        (struct wait){.queue = line ? &line->waiters : &watch->observers[interest - 1],
                      .lock = queue_futex_lock(&watch->lock),
                      .reason = &wait_reasons[interest],
                      .object = watch,
                      .deadline = deadline,
                      .at_front = ticket->has_turn});
    atomic_fetch_sub(&poller.waiters, 1);
    ticket->has_turn = line && result == POL_OK;
    return result;
}

/* The lock keeps the descriptor open, and holds back any event that comes after the answer. If
 * poll() fails, the next in line has to find out for itself. */
static bool may_be_ready(const struct watch *watch, unsigned interest)
{
    struct pollfd entry = {.fd = atomic_load(&watch->number),
                           .events = interest & WATCH_WRITE ? POLLOUT : POLLIN | POLLRDHUP};
    return poll(&entry, 1, 0) != 0;
}

void pol__watch_pass_turn(struct goroutine *self, struct watch *watch, uint32_t epoch,
                          unsigned interest)
{
    struct watch_line *line = watch_line_for(watch, interest);
    struct goroutine *next = NULL;
    pol__lock(&watch->lock);
    if (atomic_load(&watch->epoch) == epoch) {
        if (line->waiters.first && !may_be_ready(watch, interest))
            line->turn_is_taken = false;
        else
            next = give_turn(line);
    }
    pol__unlock(&watch->lock);
    if (next)
        pol__wake(self->worker, next);
}

void pol__watch_forget_waiters(struct watch *watch)
{
    for (size_t i = 0; i < sizeof watch->lines / sizeof *watch->lines; i++) {
        watch->lines[i].waiters = (struct wait_queue){0};
        watch->lines[i].turn_is_taken = false;
        atomic_store(&watch->lines[i].maybe_occupied, false);
    }
    for (size_t i = 0; i < sizeof watch->observers / sizeof *watch->observers; i++)
        watch->observers[i] = (struct wait_queue){0};
}

void pol__watch_abandon(struct watch *watch)
{
    atomic_fetch_add(&watch->epoch, 1);
    atomic_store(&watch->irregular, false);
    watch->registered = false;
    pol__watch_forget_waiters(watch);
}

void pol__watch_retire(struct watch *watch, struct wake_list *woken)
{
    /* close() would leave it registered for as long as a duplicate is open anywhere. */
    if (watch->registered)
        (void)epoll_ctl(poller.epoll, EPOLL_CTL_DEL, atomic_load(&watch->number), NULL);
    for (size_t i = 0; i < sizeof watch->lines / sizeof *watch->lines; i++)
        wait_queue_claim_all(&watch->lines[i].waiters, POL_ECLOSED, woken);
    for (size_t i = 0; i < sizeof watch->observers / sizeof *watch->observers; i++)
        wait_queue_claim_all(&watch->observers[i], POL_ECLOSED, woken);
    pol__watch_abandon(watch);
}
