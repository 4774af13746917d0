#include "sched/suspend/safepoint.h"

#include "platform/clock.h"
#include "sched/choices.h"
#include "sched/dispatch.h"
#include "sched/poller.h"
#include "sched/suspend/suspend.h"
#include "sched/threads/event_thread.h"
#include "sched/threads/loop.h"
#include "sched/threads/pool.h"
#include "sched/timer.h"

/* Most collections are over sooner than a worker could go to another thread and come back. */
#define SPIN_TIME (20 * POL_USEC)
#define KEEP_WORKER_TIME (100 * POL_USEC)

/* One step of a wait that began at `began`. It first spins, then sleeps with its worker, and in the
 * end gives that up. Returns the time to sleep until, or POL_NOWAIT. */
static int64_t spin_or_sleep_until(struct goroutine *self, int64_t began)
{
    int64_t waited = real_now() - began;
    if (waited < SPIN_TIME) {
        cpu_relax();
        return POL_NOWAIT;
    }
    if (self->worker && waited < KEEP_WORKER_TIME)
        return began + KEEP_WORKER_TIME;
    if (self->worker && slowness_costs_worker())
        pol__pool_give_up_worker(self);
    return POL_FOREVER;
}

static void await_resume(struct goroutine *self)
{
    for (int64_t began = real_now(); has_attention(self, ATTENTION_SUSPEND);) {
        int64_t until = spin_or_sleep_until(self, began);
        if (until != POL_NOWAIT)
            pol__sleep_at_gate(self, until);
    }
}

/* The context is captured once, since a suspender may be reading it whenever we have been quiet. */
NOINLINE void pol__quietly(struct goroutine *self,
                           void (*wait)(struct goroutine *self, void *context), void *context)
{
    context_capture(&self->context);
    /* Relaxed: becoming quiet publishes it. */
    atomic_store_explicit(&self->sleeps_on_stack, true, memory_order_relaxed);
    set_activity(self, ACTIVITY_QUIET);
    if (wait)
        wait(self, context);
    for (;;) {
        await_resume(self);
        set_activity(self, ACTIVITY_RUNTIME);
        light_fence();
        if (!has_attention(self, ATTENTION_SUSPEND))
            break;
        set_activity(self, ACTIVITY_QUIET);
    }
    /* Whoever saw us quiet must be done before the flag is cleared. */
    if (has_attention(self, ATTENTION_STACK))
        pol__stack_regain(self);
    atomic_store(&self->sleeps_on_stack, false);
}

static void acquire_worker(struct goroutine *self, void *unused)
{
    (void)unused;
    pol__pool_acquire(self);
}

/* Does what the attention bits ask. Without `needs_worker` the goroutine may come back with none.
 */
static void handle_attention(struct goroutine *self, bool needs_worker)
{
    for (;;) {
        uint8_t attention = atomic_load(&self->attention);
        if (attention & ATTENTION_DROPPED)
            pol__thread_drop(self);
        if (attention & ATTENTION_STACK)
            pol__stack_regain(self);
        if (attention & ATTENTION_RETAKE)
            pol__pool_answer_retake(self);
        if (attention & ATTENTION_SUSPEND)
            pol__quietly(self, NULL, NULL);
        else if (needs_worker && !self->worker)
            pol__quietly(self, acquire_worker, NULL);
        else
            return;
    }
}

void pol__safepoint(struct goroutine *self)
{
    if (needs_attention(self))
        handle_attention(self, true);
}

void pol__regain_worker(struct goroutine *self)
{
    pol__safepoint(self);
}

static ALWAYS_INLINE void take_step(struct goroutine *self, const char *call)
{
    if (!calls_are_steps())
        return;
    struct step_cause cause = {.call = call};
    if (pol__chooser_step(self, &cause)) {
        pol__preempt(self);
        handle_attention(self, true);
    }
    pol__chooser_note_step(self, &cause);
}

void pol__enter_slow(struct goroutine *self, const char *call)
{
    if (has_attention(self, ATTENTION_OUTSIDE))
        pol__misuse(call, "call it from a goroutine, inside pol_run, or call pol_attach first",
                    "called in");
    if (has_attention(self, ATTENTION_FORKED))
        pol__misuse(call, "in the child, call only exec or _exit; or fork before pol_run",
                    "used the runtime in a forked child, which has none of its threads");
    handle_attention(self, true);
    take_step(self, call);
}

static ALWAYS_INLINE void leave_slow(struct goroutine *self, bool is_step)
{
    do {
        set_activity(self, ACTIVITY_RUNTIME);
        light_fence();
        handle_attention(self, false);
        if (self->worker && is_step)
            take_step(self, NULL);
        set_activity(self, ACTIVITY_USER);
        light_fence();
    } while (has_attention(self, ATTENTION_SUSPEND));
}

void pol__leave_slow(struct goroutine *self)
{
    leave_slow(self, true);
}

void pol__leave_without_step(struct goroutine *self)
{
    leave_slow(self, false);
}

static void await_hand_over(struct goroutine *self, void *unused)
{
    (void)unused;
    pol__pool_await_hand_over(self);
}

/* It gives up its worker before it becomes quiet, because a dispatcher hands a new worker to a
 * bound goroutine as soon as it sees it quiet. */
void pol__await_turn_bound(struct goroutine *self)
{
    int saved = errno;
    pol__stack_shed_own(self);
    atomic_store(&self->thread->awaits_turn, true);
    pol__pool_give_up_worker(self);
    pol__quietly(self, await_hand_over, NULL);
    atomic_store(&self->thread->awaits_turn, false);
    handle_attention(self, true);
    errno = saved;
}

struct word_wait {
    _Atomic uint32_t *word;
    uint32_t value;
    int64_t deadline;
};

static void await_change(struct goroutine *self, void *context)
{
    const struct word_wait *wait = context;
    atomic_store(&self->thread->awaited_word, wait->word);
    for (int64_t began = real_now(); atomic_load(wait->word) == wait->value && !is_dropped(self) &&
                                     real_now() < wait->deadline;) {
        int64_t until = spin_or_sleep_until(self, began);
        if (until != POL_NOWAIT)
            pol__futex_wait(wait->word, wait->value,
                            until < wait->deadline ? until : wait->deadline);
    }
    atomic_store(&self->thread->awaited_word, NULL);
}

void pol__quietly_while(struct goroutine *self, _Atomic uint32_t *word, uint32_t value,
                        int64_t deadline)
{
    pol__quietly(self, await_change, &(struct word_wait){word, value, deadline});
}

void pol__wait_while(struct goroutine *self, _Atomic uint32_t *word, uint32_t value)
{
    pol__quietly_while(self, word, value, POL_FOREVER);
    handle_attention(self, true);
}

void pol__wait_until(struct goroutine *self, int64_t deadline)
{
    static _Atomic uint32_t unchanging;
    pol__quietly_while(self, &unchanging, 0, deadline);
    handle_attention(self, true);
}

void pol__lend_worker(struct goroutine *self)
{
    struct worker *worker = self->worker;
    if (!worker || !slowness_costs_worker())
        return;
    /* An idle worker would serve timers and descriptors; without one, nobody is looking. */
    bool has_events = earliest_timer_of(worker) != POL_FOREVER || pol__poller_may_have_waiters();
    bool event_thread_sleeps = pol__event_thread_is_asleep();
    if (has_queued_work(worker) || pol__pool_has_requests() ||
        (has_events && !(event_thread_sleeps && idle_worker_count() > 0)))
        pol__pool_give_up_worker(self);
}
