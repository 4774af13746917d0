/* Timer and ticker channels. While nobody waits on one, whoever looks at it puts in the tick that
 * is due, so an unwatched timer costs nothing. While receivers wait, it has an alarm on a worker's
 * heap, and that gives each tick to the first of them. */
#include "channels/channel.h"

#include "platform/clock.h"
#include "sched/timer.h"

/* Under the channel's lock. */
struct chan_timer {
    int64_t slot;   /* the buffer of one message */
    int64_t due;    /* POL_FOREVER when stopped */
    int64_t period; /* 0 for a timer */
    struct timer alarm;
    struct worker *worker; /* whose heap the alarm was last on */
    unsigned alarms;       /* set, or going off: the channel must outlast them */
};

static struct chan_timer *timer_of(pol_chan *ch)
{
    return (struct chan_timer *)(void *)ch->buffer;
}

/* Takes off the front of the queue those who were claimed elsewhere, or dropped. */
static bool has_receiver(pol_chan *ch)
{
    for (struct waiter *first; (first = ch->receivers.first);) {
        if (outcome_is_pending(atomic_load(&first->goroutine->outcome)))
            return true;
        wait_queue_remove(&ch->receivers, first);
    }
    return false;
}

/* Delivers the tick that is due, if any, and drops those that are due after it. Returns the
 * goroutine that got it, or NULL. */
static struct goroutine *tick(pol_chan *ch)
{
    struct chan_timer *timer = timer_of(ch);
    int64_t due = timer->due, now;
    if (ch->closed || due == POL_FOREVER || due > (now = pol_now()))
        return NULL;
    timer->due =
        timer->period ? time_after(now, timer->period - (now - due) % timer->period) : POL_FOREVER;
    struct chan_waiter *receiver = chan_claim(&ch->receivers, false);
    if (!receiver) {
        if (ch->count == 0)
            chan_push(ch, &due, NULL);
        return NULL;
    }
    edges_of_notice(waiter_fiber(receiver), ch, receiver->value, sizeof due);
    chan_copy(ch, receiver->value, &due);
    return receiver->waiter.goroutine;
}

void pol__timer_chan_refresh(pol_chan *ch)
{
    if (!has_receiver(ch))
        tick(ch);
}

static void stop_alarm(struct chan_timer *timer)
{
    timer->alarms -= pol__timer_stop(&timer->alarm);
}

void pol__timer_chan_watch(pol_chan *ch, struct worker *here)
{
    struct chan_timer *timer = timer_of(ch);
    if (!has_receiver(ch) || timer->due == POL_FOREVER) {
        stop_alarm(timer);
    } else if (!atomic_load(&timer->alarm.heap)) {
        timer->worker = here;
        timer->alarms++;
        pol__timer_set(here, &timer->alarm, timer->due);
    }
}

static void alarm_goes_off(struct timer *alarm, struct wake_list *woken)
{
    struct chan_timer *timer = CONTAINER_OF(alarm, struct chan_timer, alarm);
    pol_chan *ch = CONTAINER_OF(timer, pol_chan, buffer);
    chan_lock(ch);
    timer->alarms--;
    struct goroutine *receiver = tick(ch);
    if (receiver)
        wake_list_add(woken, receiver);
    pol__timer_chan_watch(ch, timer->worker);
    chan_unlock(ch);
}

void pol__timer_chan_finalize(pol_chan *ch)
{
    struct chan_timer *timer = timer_of(ch);
    for (unsigned attempts = 0;; pol__back_off(&attempts)) {
        chan_lock(ch);
        timer->due = POL_FOREVER;
        stop_alarm(timer);
        bool is_quiet = timer->alarms == 0;
        spin_unlock(&ch->lock);
        if (is_quiet)
            return;
    }
}

bool pol__timer_chan_is_set(pol_chan *ch)
{
    chan_lock(ch);
    bool is_set = timer_of(ch)->due != POL_FOREVER;
    chan_unlock(ch);
    return is_set;
}

static void require_period(int64_t period, const char *call)
{
    if (period <= 0)
        pol__misuse(call, "pass a positive number of nanoseconds",
                    "gives a ticker a period of %lld", (long long)period);
}

static pol_chan *timer_new(pol_region *region, int64_t delay, bool repeats, const char *call)
{
    struct goroutine *self = pol__enter(call);
    if (repeats)
        require_period(delay, call);
    size_t extra = sizeof(struct chan_timer) - sizeof(int64_t);
    pol_chan *ch = pol__chan_new(self, region, sizeof(int64_t), 1, extra, call);
    if (ch) {
        atomic_store(&ch->accepts, CHAN_NOTHING);
        atomic_store(&ch->hindrances, CHAN_NEEDS_CARE);
        atomic_store(&ch->shortcut_size, NO_SHORTCUT);
        timer_of(ch)->alarm.expire = alarm_goes_off;
        timer_of(ch)->alarm.serves_waiters = true;
        timer_of(ch)->due = time_after(pol_now(), delay);
        timer_of(ch)->period = repeats ? delay : 0;
        step_on_channel(self, ch, true);
    }
    pol__leave(self);
    return ch;
}

pol_chan *pol_timer_new(pol_region *region, int64_t delay)
{
    return timer_new(region, delay, false, "pol_timer_new");
}

pol_chan *pol_ticker_new(pol_region *region, int64_t period)
{
    return timer_new(region, period, true, "pol_ticker_new");
}

static bool timer_change(pol_chan *ch, bool restart, int64_t delay, const char *call)
{
    struct goroutine *self = pol__enter(call);
    if (ch && unlikely(pol__settings.check))
        pol__require_live_object(self, ch, "timer", call);
    if (!ch || !chan_is_timer(ch))
        pol__misuse(call, "pass what pol_timer_new or pol_ticker_new returned",
                    "passed a channel that is not a timer");
    step_on_channel(self, ch, false);
    struct chan_timer *timer = timer_of(ch);
    chan_lock(ch);
    bool was_pending = ch->count || (timer->due != POL_FOREVER && !ch->closed);
    ch->count = 0;
    if (restart)
        sanitizer_release(own_fiber(), ch);
    timer->due = restart ? time_after(pol_now(), delay) : POL_FOREVER;
    if (restart && timer->period) {
        require_period(delay, call);
        timer->period = delay;
    }
    stop_alarm(timer);
    pol__timer_chan_watch(ch, self->worker);
    chan_unlock(ch);
    pol__leave(self);
    return was_pending;
}

bool pol_timer_reset(pol_chan *timer, int64_t delay)
{
    return timer_change(timer, true, delay, "pol_timer_reset");
}

bool pol_timer_stop(pol_chan *timer)
{
    return timer_change(timer, false, 0, "pol_timer_stop");
}
