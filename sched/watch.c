/* Waiting until a descriptor is ready, on the edge-triggered events of sched/poller.c.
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
 * newcomer can join without trying. Observers use nothing up, and an event wakes them all. */
#include "sched/watch.h"

#include "sched/poller.h"

#include <poll.h>
#include <sys/epoll.h>

/* Indexed by interest. */
static const struct wait_reason wait_reasons[] = {
    [WATCH_READ] = {.text = "to read from a descriptor", .cancelable = true, .on_watch = true},
    [WATCH_WRITE] = {.text = "to write to a descriptor", .cancelable = true, .on_watch = true},
    [WATCH_READ | WATCH_WRITE] = {.text = "for a descriptor", .cancelable = true, .on_watch = true},
};

/* Whoever had the turn is done with it. Returns the goroutine that has it now, claimed, or NULL. */
static struct goroutine *give_turn(struct watch_line *line)
{
    struct waiter *first = wait_queue_claim(&line->waiters, POL_OK);
    line->turn_is_taken = first != NULL;
    /* Relaxed: it is a hint, which whoever acts on it checks under the lock. */
    atomic_store_explicit(&line->maybe_occupied, first != NULL, memory_order_relaxed);
    return first ? first->goroutine : NULL;
}

void pol__watch_fire(struct watch *watch, uint32_t events, struct wake_list *ready)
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
    if (result == POL_OK && !watch->registered && !watch->is_simulated) {
        result = pol__poller_add(self->worker, watch);
        watch->registered = result == POL_OK;
    }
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
    _Atomic long *waiters = watch->is_simulated ? NULL : pol__poller_count_waiter(self->worker);
    result = wait_in_queue(
        self, &waiter,
        (struct wait){.queue = line ? &line->waiters : &watch->observers[interest - 1],
                      .lock = queue_futex_lock(&watch->lock),
                      .reason = &wait_reasons[interest],
                      .object = watch,
                      .deadline = deadline,
                      .at_front = ticket->has_turn});
    if (waiters)
        atomic_fetch_sub(waiters, 1);
    ticket->has_turn = line && result == POL_OK;
    return result;
}

/* The lock keeps the descriptor open, and holds back any event that comes after the answer. If
 * poll() fails, the next in line has to find out for itself. */
static bool may_be_ready(const struct watch *watch, unsigned interest)
{
    struct pollfd entry = {.fd = atomic_load(&watch->number),
                           .events = interest & WATCH_WRITE ? POLLOUT : POLLIN | POLLRDHUP};
    if (watch->is_simulated)
        return watch->simulated_events & (entry.events | POLLHUP | POLLERR);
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

void pol__watch_unregister(struct watch *watch)
{
    pol__lock(&watch->lock);
    if (watch->registered)
        pol__poller_remove(watch);
    watch->registered = false;
    pol__unlock(&watch->lock);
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
        pol__poller_remove(watch);
    for (size_t i = 0; i < sizeof watch->lines / sizeof *watch->lines; i++)
        wait_queue_claim_all(&watch->lines[i].waiters, POL_ECLOSED, woken);
    for (size_t i = 0; i < sizeof watch->observers / sizeof *watch->observers; i++)
        wait_queue_claim_all(&watch->observers[i], POL_ECLOSED, woken);
    pol__watch_abandon(watch);
}
