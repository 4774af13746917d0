/* Picking the next goroutine and switching to it, which is how a goroutine parks, yields and ends.
 *
 * A goroutine can be woken, and picked by another worker, before it has left its stack. So it is
 * run only once it is quiet, which the switch itself announces. A goroutine that has picked one
 * that is not quiet yet does not wait for it, since the two may have picked each other: it switches
 * to its thread's loop, and the loop waits. */
#include "sched/dispatch.h"

#include "platform/clock.h"
#include "sched/choices.h"
#include "sched/lifecycle.h"
#include "sched/timer.h"
#include "sched/wait_memory.h"

/* Stacks all start at a page boundary: an offset keeps their hot frames in different cache sets. */
#define STACK_COLOURS 16
#define MANY_TIMERS 1024
#define GUARD_RETRY (100 * POL_USEC)

static _Noreturn void goroutine_main(void);

/* The pick that is made every few dispatches. NULL also if another thread should get the worker. */
static NOINLINE struct goroutine *pick_slow(struct worker *worker)
{
    return pol__pool_wants_worker(worker) ? NULL : pick_with_care(worker);
}

static ALWAYS_INLINE struct goroutine *pick(struct worker *worker)
{
    if (unlikely(fairness_check_is_due(worker)))
        return pick_slow(worker);
    return take_queued(worker);
}

struct goroutine *pol__pick(struct worker *worker)
{
    return pick(worker);
}

static ALWAYS_INLINE bool is_quiet(struct goroutine *goroutine)
{
    /* Acquire pairs with the release in context_switch(): we are about to use its context. */
    return atomic_load_explicit(&goroutine->activity, memory_order_acquire) == ACTIVITY_QUIET;
}

/* Marks a quiet goroutine as running, unless it has one of these attention bits. */
static ALWAYS_INLINE bool admit(struct goroutine *goroutine, unsigned obstacles)
{
    set_activity(goroutine, ACTIVITY_RUNTIME);
    light_fence();
    /* Acquire: as in needs_attention(). */
    uint8_t attention = atomic_load_explicit(&goroutine->attention, memory_order_acquire);
    if (likely(!(attention & obstacles)))
        return true;
    set_activity(goroutine, ACTIVITY_QUIET);
    return false;
}

static ALWAYS_INLINE bool is_fresh(struct goroutine *goroutine)
{
    /* Relaxed: only its dispatcher changes the phase of a runnable goroutine. */
    return unlikely(atomic_load_explicit(&goroutine->phase, memory_order_relaxed) ==
                    GOROUTINE_FRESH);
}

static void prepare_first_run(struct goroutine *goroutine)
{
    struct stack *stack = goroutine->stack;
    stack->colour = (uint16_t)((uintptr_t)stack / sizeof *stack % STACK_COLOURS * CACHE_LINE);
    sanitizer_fiber_bind(fiber_of(goroutine), &stack->sanitizer, stack->low, stack->high);
    context_prepare(&goroutine->context, stack->high - stack->colour, goroutine_main);
    /* Release pairs with the loads of suspenders, which see it only once it is quiet again. */
    atomic_store_explicit(&goroutine->phase, GOROUTINE_STARTED, memory_order_release);
}

/* A stack that is not warm is left to the loop, since its guard may have to come from the goroutine
 * that is leaving. */
static ALWAYS_INLINE bool admit_directly(struct worker *worker, struct goroutine *goroutine)
{
    if (!goroutine || !is_quiet(goroutine) || goroutine->bound ||
        !admit(goroutine,
               ATTENTION_SUSPEND | ATTENTION_DROPPED | ATTENTION_STACK | ATTENTION_DORMANT))
        return false;
    if (!is_fresh(goroutine))
        return true;
    if (stack_trade(worker, goroutine)) {
        prepare_first_run(goroutine);
        return true;
    }
    set_activity(goroutine, ACTIVITY_QUIET);
    return false;
}

/* For an admitted goroutine. If no guard can be had, it is queued again, and others run meanwhile.
 */
static bool ready_stack(struct worker *worker, struct goroutine *goroutine)
{
    if (has_attention(goroutine, ATTENTION_STACK))
        pol__stack_regain(goroutine);
    if ((is_fresh(goroutine) && stack_trade(worker, goroutine)) ||
        pol__stack_warm_up(goroutine->stack))
        return true;
    atomic_fetch_or(&goroutine->attention, ATTENTION_STACK);
    set_activity(goroutine, ACTIVITY_QUIET);
    schedule_again(worker, goroutine, ARRIVAL_YIELDED);
    request_fairness_check(worker);
    static _Atomic uint32_t never_changes;
    pol__futex_wait(&never_changes, 0, real_now() + GUARD_RETRY);
    return false;
}

/* Makes an admitted goroutine the one that the thread and worker run. The switch comes next. */
static ALWAYS_INLINE void install(struct thread *thread, struct worker *worker,
                                  struct goroutine *goroutine)
{
    /* Relaxed: it is only a hint. */
    atomic_store_explicit(&goroutine->has_run, true, memory_order_relaxed);
    goroutine->worker = worker;
    goroutine->thread = thread;
    /* Release pairs with the load in pol__try_to_take_worker(). */
    atomic_store_explicit(&worker->running, goroutine, memory_order_release);
    counter_add(&worker->dispatches, 1);
    *thread->words = (struct thread_words){goroutine->locals, goroutine};
    if (unlikely(pol__tracing))
        pol__trace_run(worker, goroutine);
}

/* Prepares the switch back to the thread's loop, which is to run `handed` if that is not NULL.
 * `worker` may be NULL. */
static const struct context *install_loop(struct thread *thread, struct worker *worker,
                                          struct goroutine *handed)
{
    thread->worker = worker;
    thread->handed = handed;
    *thread->words = pol__outside_words;
    if (worker) {
        /* Release: as in install(). */
        atomic_store_explicit(&worker->running, NULL, memory_order_release);
        if (pol__tracing)
            pol__trace_run(worker, NULL);
    }
    return &thread->loop;
}

static ALWAYS_INLINE void switch_to_next(struct goroutine *self)
{
    struct thread *thread = self->thread;
    struct worker *worker = self->worker;
    int saved_errno = *thread->errno_location;
    struct goroutine *next = pick(worker);
    if (likely(next != self)) {
        const struct context *target;
        if (likely(admit_directly(worker, next))) {
            install(thread, worker, next);
            target = &next->context;
        } else {
            target = install_loop(thread, worker, next);
        }
        context_switch(&self->context, target, &self->activity, ACTIVITY_QUIET);
    } else {
        counter_add(&worker->dispatches, 1);
    }
    *self->thread->errno_location = saved_errno;
}

/* A thread has no exception under way when it switches: each goroutine takes its own along. */
static NOINLINE void switch_with_exceptions(struct goroutine *self)
{
    struct exception_state own = exceptions_take(self->thread->exceptions);
    switch_to_next(self);
    *self->thread->exceptions = own;
}

static ALWAYS_INLINE void switch_unbound(struct goroutine *self)
{
    if (unlikely(exceptions_are_under_way(self->thread->exceptions)))
        switch_with_exceptions(self);
    else
        switch_to_next(self);
}

/* Returns when the goroutine, which is parked or queued, runs again. */
static ALWAYS_INLINE void switch_away(struct goroutine *self)
{
    if (unlikely(self->bound))
        pol__await_turn_bound(self);
    else
        switch_unbound(self);
}

void pol__run_from_loop(struct thread *thread, struct goroutine *goroutine)
{
    for (unsigned attempts = 0; !is_quiet(goroutine);) {
        if (is_dropped(goroutine))
            return;
        pol__back_off(&attempts);
    }
    if (is_dropped(goroutine))
        return;
    if (goroutine->bound && goroutine->thread != thread) {
        if (goroutine->thread)
            pol__pool_pass_on(thread, goroutine->thread);
        else
            pol__pool_order_thread(goroutine);
        return;
    }
    while (!admit(goroutine, ATTENTION_SUSPEND | ATTENTION_DROPPED | ATTENTION_DORMANT)) {
        if (has_attention(goroutine, ATTENTION_DORMANT) ? !pol__hooks.rouse(goroutine)
                                                        : pol__leave_at_gate(goroutine))
            return;
    }
    prefetch_stack(goroutine);
    if (!ready_stack(thread->worker, goroutine))
        return;
    if (is_fresh(goroutine))
        prepare_first_run(goroutine);
    thread->reserved_for = NULL;
    install(thread, thread->worker, goroutine);
    context_switch(&thread->loop, &goroutine->context, &thread->loop_activity, ACTIVITY_QUIET);
    if (thread->finished) {
        pol__goroutine_discard(thread->worker, thread->finished);
        thread->finished = NULL;
        if (thread->dismissed)
            pol__pool_pass_on(thread, NULL);
    }
}

LEAVES_NO_POISON static _Noreturn void goroutine_main(void)
{
    sanitizer_switch_end();
    struct goroutine *self = pol__current();
    *self->thread->errno_location = 0;
    pol__hooks.wrapper(self);
    /* A collector may have suspended it while it still held a region, and must finish with its
     * stack before that is reused. */
    if (atomic_load(&self->attention) & ~ATTENTION_STEP)
        pol__safepoint(self);

    struct thread *thread = self->thread;
    struct worker *worker = self->worker;
    bool is_simple = !self->bound && self->stack->block;
    struct goroutine *next = is_simple ? pick(worker) : NULL;
    const struct context *target;
    if (admit_directly(worker, next)) {
        install(thread, worker, next);
        target = &next->context;
        goroutine_discard(worker, self);
    } else {
        target = install_loop(thread, worker, next);
        thread->finished = self;
        thread->dismissed = self->bound;
    }
    context_switch(&thread->discarded, target, &thread->loop_activity, ACTIVITY_QUIET);
    __builtin_unreachable();
}

void pol__abandon_stack(struct goroutine *self)
{
    const struct context *target = install_loop(self->thread, NULL, NULL);
    context_switch(&self->context, target, &self->activity, ACTIVITY_QUIET);
    __builtin_unreachable();
}

/* For a cancellation that came before the goroutine had prepared to park. pol__cancel() sets
 * `canceled` and then reads `outcome`; we have set `outcome` and now read `canceled`. The
 * fetch-and-add orders our two, so at least one side sees the other. */
static bool cancels_itself(struct goroutine *self)
{
    int32_t cancelable = OUTCOME_PENDING_CANCELABLE;
    return atomic_fetch_add(&self->outcome, 0) == cancelable && atomic_load(&self->canceled) &&
           atomic_compare_exchange_strong(&self->outcome, &cancelable, POL_ECANCELED);
}

/* Each stack is a page of its own, so a large heap of timers on stacks would miss in the TLB at
 * every step. */
static struct timer *place_for_timer(struct goroutine *self, struct timer *on_stack)
{
    struct timer *packed = counter_read(&self->worker->timers.length) >= MANY_TIMERS
                               ? pol__wait_memory_take(self, sizeof *packed)
                               : NULL;
    return packed ? packed : on_stack;
}

static NOINLINE void park_slow(struct goroutine *self, int64_t deadline)
{
    if (may_be_canceled(self) && cancels_itself(self))
        return;
    struct timer on_stack, *timer = NULL;
    if (deadline != POL_FOREVER) {
        timer = place_for_timer(self, &on_stack);
        *timer = (struct timer){.goroutine = self};
        self->has_deadline = true;
        pol__timer_set(self->worker, timer, deadline > 0 ? deadline : 1);
    }
    step_note_park(self);
    counter_add(&self->worker->parks, 1);
    switch_away(self);
    if (!timer)
        return;
    self->has_deadline = false;
    pol__timer_stop(timer);
    if (timer != &on_stack)
        pol__wait_memory_put(timer);
}

/* Never inlined, even at link time: a caller may be compiled for registers that the switch does not
 * list, and saves those only around a call. */
NOINLINE int pol__park(struct goroutine *self, int64_t deadline)
{
    if (likely(deadline == POL_FOREVER && !may_be_canceled(self) && !parks_are_watched())) {
        counter_add(&self->worker->parks, 1);
        switch_unbound(self);
    } else {
        if (unlikely(pol__tracing)) {
            struct traced_wait wait = pol__trace_wait_begins(self);
            park_slow(self, deadline);
            pol__trace_wait_ends(self, wait);
        } else {
            park_slow(self, deadline);
        }
        if (TSAN_PROGRAM && atomic_load(&self->outcome) == POL_ECANCELED)
            sanitizer_acquire(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    }
    /* Relaxed: the claim came before the wake, and the run queue orders that before us. */
    return atomic_load_explicit(&self->outcome, memory_order_relaxed);
}

static NOINLINE void requeue(struct goroutine *self, enum arrival how)
{
    schedule_again(self->worker, self, how);
    switch_away(self);
}

void pol__yield(struct goroutine *self)
{
    struct worker *worker = self->worker;
    if (fairness_check_is_due(worker) || has_queued_work(worker))
        requeue(self, ARRIVAL_YIELDED);
    else
        counter_add(&worker->dispatches, 1);
}

void pol__preempt(struct goroutine *self)
{
    requeue(self, ARRIVAL_PREEMPTED);
}
