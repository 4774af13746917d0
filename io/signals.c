/* Signals on channels.
 *
 * The handler only sets a bit and notifies the poller. Whichever thread polls next offers the
 * signal to each subscriber's channel, which has room for one of each of its signals. No goroutine
 * is involved, so a subscription holds no region and is no leak.
 *
 * A signal that every thread blocks never reaches the handler. We change no mask, which would
 * outlast the subscription and pass to children: the poller reads such a signal from a signalfd.
 * One that was sent to a single thread can be read only there, so while a subscribed signal is
 * blocked, every poll reads.
 *
 * A subscription ends, under the lock, before its channel's region is reclaimed.
 * Lock order: the subscriptions -> a channel. */
#include "polder/signals.h"

#include "channels/channel.h"
#include "io/descriptor.h"
#include "platform/descriptors.h"
#include "platform/meta.h"
#include "runtime/heap/table.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

#define LAST_SIGNAL 64

struct subscription {
    struct table_entry by_chan;
    pol_chan *chan;
    uint64_t signals;
};

static struct {
    struct futex_lock lock; /* protects the next six */
    struct table *all;
    size_t counts[LAST_SIGNAL + 1]; /* of each signal's subscribers */
    uint64_t caught;                /* the signals that have our handler */
    uint64_t blocked;               /* those of them that a subscriber's thread blocked */
    int reader;                     /* a signalfd for the caught signals, or 0 */
    struct sigaction earlier[LAST_SIGNAL + 1];

    _Atomic uint64_t pending;
    _Atomic pid_t process;        /* 0 while the poller must not be notified */
    _Atomic int running_handlers; /* counted before they read `process` */
} subscriptions;

static uint64_t signal_bit(int number)
{
    return UINT64_C(1) << (number - 1);
}

/* Takes the lowest signal out of a set that is not empty. */
static int take_signal(uint64_t *set)
{
    int number = __builtin_ctzll(*set) + 1;
    *set &= *set - 1;
    return number;
}

UNSEEN_BY_TSAN static void on_signal(int number)
{
    int saved = errno;
    atomic_fetch_add(&subscriptions.running_handlers, 1);
    if (atomic_load(&subscriptions.process) == getpid()) {
        atomic_fetch_or(&subscriptions.pending, signal_bit(number));
        pol__poller_notify();
    } else {
        /* A forked child, or a run that has just ended: nobody would receive it. */
        sigaction(number, &subscriptions.earlier[number], NULL);
        (void)raise(number);
    }
    atomic_fetch_sub(&subscriptions.running_handlers, 1);
    errno = saved;
}

static bool is_queued(pol_chan *ch, int number)
{
    bool found = false;
    chan_lock(ch);
    for (size_t i = 0; i < ch->count; i++) {
        const unsigned char *slot = ch->buffer + (ch->head + i) % ch->capacity * sizeof number;
        found |= memcmp(slot, &number, sizeof number) == 0;
    }
    chan_unlock(ch);
    return found;
}

struct delivery {
    uint64_t signals;
    struct wake_list *woken;
};

static void deliver(struct table_entry *entry, void *context)
{
    const struct delivery *delivery = context;
    const struct subscription *one = CONTAINER_OF(entry, struct subscription, by_chan);
    for (uint64_t due = delivery->signals & one->signals; due;) {
        int number = take_signal(&due);
        if (!is_queued(one->chan, number))
            (void)pol__chan_offer(one->chan, &number, delivery->woken);
    }
}

static uint64_t read_pending(void)
{
    uint64_t signals = 0;
    struct signalfd_siginfo info;
    /* Bounded, so that a flood cannot keep the thread. The poller calls again for the rest. */
    for (int i = 0; i < LAST_SIGNAL && subscriptions.reader &&
                    read(subscriptions.reader, &info, sizeof info) == sizeof info;
         i++)
        signals |= signal_bit((int)info.ssi_signo);
    return signals;
}

void pol__subscriptions_deliver(struct wake_list *woken)
{
    pol__lock(&subscriptions.lock);
    struct delivery delivery = {atomic_exchange(&subscriptions.pending, 0) | read_pending(), woken};
    if (delivery.signals)
        pol__table_each(subscriptions.all, deliver, &delivery);
    pol__unlock(&subscriptions.lock);
}

static sigset_t to_sigset(uint64_t signals)
{
    sigset_t set;
    sigemptyset(&set);
    while (signals)
        sigaddset(&set, take_signal(&signals));
    return set;
}

static uint64_t blocked_among(uint64_t signals)
{
    sigset_t mask;
    pthread_sigmask(SIG_BLOCK, NULL, &mask);
    uint64_t blocked = 0;
    while (signals) {
        int number = take_signal(&signals);
        blocked |= sigismember(&mask, number) ? signal_bit(number) : 0;
    }
    return blocked;
}

/* With the lock held. */
static int open_reader(void)
{
    if (subscriptions.reader)
        return POL_OK;
    sigset_t caught = to_sigset(subscriptions.caught);
    int reader = pol__above_standard(signalfd(-1, &caught, SFD_CLOEXEC | SFD_NONBLOCK));
    if (reader < 0)
        return -errno;
    int result = pol__poller_notify_while_readable(reader);
    if (result == POL_OK)
        subscriptions.reader = reader;
    else
        close(reader);
    return result;
}

/* With the lock held: counts a subscriber in or out, and gives our handler to exactly the signals
 * that have one. */
static void count_subscriber(uint64_t signals, int change)
{
    uint64_t wanted = subscriptions.caught & ~signals;
    while (signals) {
        int number = take_signal(&signals);
        subscriptions.counts[number] += (size_t)change;
        wanted |= subscriptions.counts[number] ? signal_bit(number) : 0;
    }

    struct sigaction ours = {.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_ONSTACK};
    sigfillset(&ours.sa_mask);
    atomic_fetch_and(&subscriptions.pending, subscriptions.caught);
    for (uint64_t changed = wanted ^ subscriptions.caught; changed;) {
        int number = take_signal(&changed);
        if (wanted & signal_bit(number)) {
            sigaction(number, &ours, &subscriptions.earlier[number]);
            sanitizer_bypass_signal(number, on_signal);
        } else {
            sigaction(number, &subscriptions.earlier[number], NULL);
        }
    }
    if (subscriptions.reader && wanted != subscriptions.caught) {
        sigset_t set = to_sigset(wanted);
        (void)signalfd(subscriptions.reader, &set, 0);
    }
    subscriptions.caught = wanted;
    subscriptions.blocked &= wanted;
    pol__poller_notify_always(subscriptions.blocked != 0);
    pol__poller_expect(change);
}

/* A byte after the channel's buffer. */
static _Atomic bool *has_ended(const pol_chan *ch)
{
    return (_Atomic bool *)(ch->buffer + ch->capacity * sizeof(int));
}

static bool is_subscribed(const void *ch)
{
    return !atomic_load(has_ended(ch));
}

static uintptr_t chan_of(const struct table_entry *entry)
{
    return (uintptr_t)CONTAINER_OF(entry, struct subscription, by_chan)->chan;
}

static void free_subscription(struct table_entry *entry, void *unused)
{
    (void)unused;
    struct subscription *one = CONTAINER_OF(entry, struct subscription, by_chan);
    count_subscriber(one->signals, -1);
    pol__meta_free(one, sizeof *one);
}

static bool end_subscription(pol_chan *ch)
{
    pol__lock(&subscriptions.lock);
    struct table_entry *found = pol__table_find(subscriptions.all, (uintptr_t)ch, NULL);
    if (found) {
        pol__table_remove(&subscriptions.all, found);
        free_subscription(found, NULL);
        atomic_store(has_ended(ch), true);
    }
    pol__unlock(&subscriptions.lock);
    return found != NULL;
}

void pol__subscriptions_stop(void)
{
    pol__lock(&subscriptions.lock);
    pol__table_each(subscriptions.all, free_subscription, NULL);
    pol__table_free(&subscriptions.all);
    if (subscriptions.reader)
        close(subscriptions.reader);
    subscriptions.reader = 0;
    pol__unlock(&subscriptions.lock);
    atomic_store(&subscriptions.process, 0);
    for (unsigned attempts = 0; atomic_load(&subscriptions.running_handlers) > 0;)
        pol__back_off(&attempts);
}

int pol_signal_unsubscribe(pol_chan *ch)
{
    struct goroutine *self = pol__enter(__func__);
    bool found = end_subscription(ch);
    pol__leave(self);
    if (!found)
        return POL_ECLOSED;
    (void)pol_close(ch);
    return POL_OK;
}

/* Nobody holds the region any more, so there is no receiver to tell. */
static void unsubscribe_deferred(void *ch)
{
    struct goroutine *self = pol__enter("pol_signal_unsubscribe");
    end_subscription(ch);
    pol__leave(self);
}

static bool can_subscribe(int number)
{
    static const int refused[] = {SIGKILL, SIGSTOP, SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGURG};
    for (size_t i = 0; i < sizeof refused / sizeof *refused; i++)
        if (number == refused[i])
            return false;
    /* libc refuses to show the signals that it keeps for itself. */
    return number >= 1 && number <= LAST_SIGNAL &&
           sigaction(number, NULL, &(struct sigaction){0}) == 0;
}

static int begin_subscription(pol_chan *ch, uint64_t signals)
{
    struct subscription *made = pol__meta_alloc(sizeof *made);
    uint64_t blocked = blocked_among(signals);
    pol__lock(&subscriptions.lock);
    int result = open_reader();
    /* The handler is enough for a signal that this thread lets through. */
    if (result == POL_OK || !blocked)
        result = made && pol__table_prepare(&subscriptions.all, chan_of) ? POL_OK : POL_ENOMEM;
    if (result == POL_OK) {
        subscriptions.blocked |= blocked;
        *made = (struct subscription){.chan = ch, .signals = signals};
        pol__table_add(&subscriptions.all, &made->by_chan);
        atomic_store(&subscriptions.process, getpid());
        count_subscriber(signals, 1);
    }
    pol__unlock(&subscriptions.lock);
    if (result != POL_OK)
        pol__meta_free(made, sizeof *made);
    return result;
}

int pol_signal_subscribe(pol_chan **ch, pol_region *region, const int *signals, size_t count)
{
    *ch = NULL;
    uint64_t set = 0;
    for (size_t i = 0; i < count; i++) {
        if (!can_subscribe(signals[i]))
            return POL_EINVAL;
        set |= signal_bit(signals[i]);
    }
    int result = set ? pol__io_begin(__func__) : POL_EINVAL;
    if (result != POL_OK)
        return result;

    struct goroutine *self = pol__enter(__func__);
    pol_chan *made = pol__chan_new(self, region, sizeof(int), (size_t)__builtin_popcountll(set),
                                   sizeof *has_ended(made), __func__);
    if (made)
        atomic_fetch_or(&made->hindrances, CHAN_GETS_SIGNALS);
    pol__leave(self);
    /* As the argument of a deferred function, the channel is safe from the collector. */
    result =
        made ? pol__region_defer_while(region, unsubscribe_deferred, made, is_subscribed, __func__)
             : POL_ENOMEM;
    if (result != POL_OK)
        return result;
    self = pol__enter(__func__);
    result = begin_subscription(made, set);
    pol__leave(self);
    if (result == POL_OK)
        *ch = made;
    return result;
}
