/* The pool's verbs. Each takes the lock, and leaves the policy to assign.c. */
#include "sched/threads/pool.h"

#include "platform/clock.h"
#include "sched/choices.h"
#include "sched/events.h"
#include "sched/runqueue.h"
#include "sched/steal.h"
#include "sched/threads/event_thread.h"
#include "sched/threads/monitor.h"
#include "sched/threads/pool_private.h"

/* How long a surplus thread stays, in case it is needed again. */
#define SPARE_LIFETIME POL_SEC
/* How long a worker serves its own queue before it goes to a requesting thread. */
#define QUEUE_TURN (100 * POL_USEC)

struct pool pol__pool;

/* Until the thread is notified, or `deadline`. Drops the lock meanwhile. */
static void sleep_unlocked(struct thread *thread, int64_t deadline)
{
    uint32_t notifications = atomic_load(&thread->notifications);
    thread->sleeping = true;
    unlock_pool();
    pol__futex_wait(&thread->notifications, notifications, deadline);
    lock_pool();
    thread->sleeping = false;
}

/* NULL if the thread has been granted none. */
static struct worker *take_grant(struct thread *thread)
{
    struct worker *worker = thread->granted;
    thread->granted = NULL;
    if (worker)
        thread->last_worker = worker->index;
    return worker;
}

/* ---- For whoever has queued work ---- */

void pol__pool_start_worker(void)
{
    if (atomic_load(&pool->awaits_thread))
        return;
    lock_pool();
    if (nobody_looks_for_work(idle_state())) {
        uint64_t activations = pool->activations;
        pol__assign_any_idle();
        if (pool->activations == activations)
            atomic_store(&pool->awaits_thread, true);
    }
    unlock_pool();
}

void pol__pool_queue_woken(const struct wake_list *list)
{
    lock_pool();
    pol__queue_from_outside(list->first, list->last, list->length);
    unlock_pool();
}

void pol__pool_queue_fresh(struct goroutine *goroutine)
{
    lock_pool();
    pol__queue_fresh_from_outside(goroutine);
    unlock_pool();
}

void pol__pool_hand_down(struct worker *from, struct worker *to)
{
    lock_pool();
    if (!atomic_load(&to->idle))
        pol__queue_hand_down(from, to);
    unlock_pool();
    notify_idle_workers();
}

void pol__event_thread_notify(void)
{
    lock_pool();
    if (pool->event_thread)
        pol__thread_notify(pool->event_thread);
    unlock_pool();
}

/* ---- For a thread ---- */

void pol__pool_join(struct thread *thread)
{
    lock_pool();
    pol__threads_add(thread);
    unlock_pool();
}

struct goroutine *pol__pool_leave(struct thread *thread)
{
    lock_pool();
    struct goroutine *straggler = thread->abandoned ? thread->workerless : NULL;
    if (thread->abandoned)
        pool->old_stragglers--;
    else
        pol__threads_remove(thread);
    if (thread->worker)
        pol__reassign_worker(thread->worker);
    bool has_started = thread->id != 0;
    if (!has_started) {
        pool->threads_started--;
    } else if (!thread->abandoned && !thread->attached) {
        thread->next = pool->retired;
        pool->retired = thread;
    }
    unlock_pool();
    pol__monitor_notify();
    return straggler;
}

bool pol__pool_has_requests(void)
{
    return atomic_load(&pool->request_count) > 0;
}

bool pol__pool_wants_worker(const struct worker *worker)
{
    if (atomic_load(&pool->finisher))
        return true;
    return pol__pool_has_requests() && real_now() - worker->taken_at > QUEUE_TURN;
}

void pol__pool_pass_on(struct thread *thread, struct thread *heir)
{
    lock_pool();
    if (heir)
        pol__assign(heir, thread->worker);
    else
        pol__reassign_worker(thread->worker);
    unlock_pool();
    thread->worker = NULL;
}

/* Goes on checking if a goroutine was queued by a worker that still relied on it. */
static void try_to_stop_checking(void)
{
    pol__idle_set_checking(false);
    if (any_queued_work())
        pol__idle_set_checking(true);
}

static bool event_thread_is_needed(const struct thread *thread)
{
    return !thread->granted && !pool->ended && !pool->wants_retirement && worker_is_available();
}

static void serve_as_event_thread(struct thread *thread, struct wake_list *ready)
{
    pool->event_thread = thread;
    for (struct event_wait wait = {0}; event_thread_is_needed(thread);) {
        pol__idle_sweep();
        wait.notifications = atomic_load(&thread->notifications);
        wait.polls = pool->event_thread_polls = atomic_load(&pol__poller_active);
        wait.checks = pool->event_thread_checks = queues_are_checked();
        thread->sleeping = true;
        unlock_pool();
        bool has_work = pol__event_thread_wait(thread, &wait, ready);
        lock_pool();
        thread->sleeping = pool->event_thread_polls = false;
        if (has_work && event_thread_is_needed(thread))
            pol__assign_idle(thread, true);
        else if (wait.queues_rest && event_thread_is_needed(thread))
            try_to_stop_checking();
    }
    pool->event_thread = NULL;
    /* Whoever stops checking owes the queues a last look, and a searcher takes one anyway. */
    if (queues_are_checked() && thread->granted)
        begin_searching(thread);
    pol__idle_set_checking(false);
}

/* Whether each idle worker would have a thread without the caller. */
static bool is_surplus(void)
{
    unsigned needed = idle_worker_count();
    unsigned found = pool->event_thread != NULL;
    for (struct thread *spare = pool->spares; spare && found < needed; spare = spare->next)
        found++;
    return found >= needed && pool->thread_count - pool->retiring_count > pol__worker_count();
}

static void serve_as_spare(struct thread *thread, int64_t retire_at)
{
    pol__threads_add_spare(thread);
    sleep_unlocked(thread, pool->thread_count > pol__worker_count() ? retire_at : POL_FOREVER);
    pol__threads_unlist(thread);
}

static void retire(struct thread *thread)
{
    thread->retiring = true;
    pool->retiring_count++;
}

bool pol__pool_await_worker(struct thread *thread)
{
    lock_pool();
    pol__thread_has_started(thread);
    if (thread->worker)
        pol__release_worker(thread);
    struct wake_list ready = {0};
    int64_t retire_at = real_now() + SPARE_LIFETIME;
    while (!thread->granted && !pool->ended && !thread->retiring) {
        if (thread->chore) {
            pol__chore_do(thread);
            retire_at = real_now() + SPARE_LIFETIME;
        } else if (pool->wants_retirement && !ready.first) {
            pool->wants_retirement = false;
            retire(thread);
            /* Another thread must take over whatever this one would have done. */
            pol__assign_any_idle();
        } else if (worker_is_available() && (pool->start_pending || ready.first)) {
            pol__assign_idle(thread, true);
        } else if (ready.first) {
            unlock_pool();
            pol__wake_all(NULL, &ready);
            lock_pool();
        } else if (worker_is_available() && !pool->event_thread) {
            serve_as_event_thread(thread, &ready);
        } else if (real_now() < retire_at) {
            serve_as_spare(thread, retire_at);
        } else if (!is_surplus()) {
            retire_at = real_now() + SPARE_LIFETIME;
        } else {
            retire(thread);
        }
    }
    thread->worker = take_grant(thread);
    unlock_pool();
    if (thread->worker)
        pol__wake_all(thread->worker, &ready);
    return thread->worker != NULL;
}

bool pol__pool_await_reserved_turn(struct thread *thread)
{
    lock_pool();
    thread->is_set_aside = true;
    while (!thread->granted && !pool->ended)
        sleep_unlocked(thread, POL_FOREVER);
    thread->is_set_aside = false;
    thread->worker = take_grant(thread);
    unlock_pool();
    return thread->worker != NULL;
}

void pol__pool_await_end(struct thread *thread)
{
    lock_pool();
    if (!thread->abandoned && !pool->ended) {
        pol__thread_set_workerless(thread, NULL, false);
        thread->is_set_aside = true;
        while (!pool->ended)
            sleep_unlocked(thread, POL_FOREVER);
    }
    unlock_pool();
}

/* ---- For a goroutine ---- */

void pol__pool_give_up_worker(struct goroutine *self)
{
    lock_pool();
    if (self->worker)
        pol__take_worker_from(self, false);
    unlock_pool();
}

void pol__pool_answer_retake(struct goroutine *self)
{
    lock_pool();
    struct worker *worker = self->worker;
    if (worker && worker->preempt_at == counter_read(&worker->dispatches)) {
        pool->retakes++;
        pol__take_worker_from(self, true);
    } else if (worker) {
        worker->asked.request = 0;
        atomic_fetch_and(&self->attention, (uint8_t)~ATTENTION_RETAKE);
    }
    unlock_pool();
}

static void await_grant(struct goroutine *self)
{
    struct thread *thread = self->thread;
    while (!thread->granted && !is_dropped(self))
        sleep_unlocked(thread, POL_FOREVER);
    pol__threads_unlist(thread);
    struct worker *worker = self->worker = take_grant(thread);
    if (worker) {
        atomic_fetch_and(&self->attention, (uint8_t)~ATTENTION_RETAKE);
        atomic_store(&worker->running, self);
        if (pol__tracing)
            pol__trace_run(worker, self);
    }
}

void pol__pool_acquire(struct goroutine *self)
{
    lock_pool();
    struct goroutine *finisher = atomic_load(&pool->finisher);
    if (!is_dropped(self)) {
        self->thread->workerless = self;
        if (idle_worker_count() > 0 && (!finisher || finisher == self))
            pol__assign_idle(self->thread, false);
        else
            pol__threads_add_request(self->thread);
    }
    await_grant(self);
    unlock_pool();
}

void pol__pool_await_hand_over(struct goroutine *self)
{
    lock_pool();
    self->thread->is_set_aside = true;
    await_grant(self);
    self->thread->is_set_aside = false;
    unlock_pool();
}

/* ---- Looking ---- */

struct pool_status pol__pool_status(void)
{
    lock_pool();
    struct pool_status status = {
        .idle_workers = idle_worker_count(),
        .threads = pool->thread_count,
        .attached = pool->attached_count,
        .computing = pool->computing_count,
        .blocked_requests = pool->requests[false].first != NULL,
        .ended = pool->ended,
        .activations = pool->activations,
        .retakes = pool->retakes,
        .lockings = pool->lockings,
        .threads_started = pool->threads_started,
        .old_stragglers = pool->old_stragglers,
    };
    unlock_pool();
    return status;
}

size_t pol__pool_count_threads(bool (*test)(struct thread *thread, void *context), void *context)
{
    size_t count = 0;
    lock_pool();
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all)
        count += test(thread, context);
    unlock_pool();
    return count;
}

bool pol__pool_thread_of(const struct worker *worker, pid_t *id, clockid_t *cpu_clock)
{
    lock_pool();
    const struct thread *thread = worker->thread;
    if (thread) {
        *id = thread->id;
        *cpu_clock = thread->cpu_clock;
    }
    unlock_pool();
    return thread != NULL;
}

/* ---- For the monitor ---- */

void pol__pool_start(void)
{
    lock_pool();
    pol__idle_reset();
    atomic_store(&pool->finisher, NULL);
    for (int kind = 0; kind < 2; kind++)
        pool->requests[kind] = (struct thread_fifo){.end = &pool->requests[kind].first};
    pool->start_pending = pool->thread_wanted = pool->monitor_asleep = pool->ended = false;
    pool->orders.first = NULL;
    pool->orders_stall = pool->wants_retirement = false;
    pool->computing_count = 0;
    pool->retakes = pool->threads_started = 0;
    unlock_pool();
}

void pol__pool_stop(void (*retain)(struct thread *thread))
{
    lock_pool();
    for (struct thread *thread; (thread = pool->threads);) {
        struct goroutine *straggler = thread->workerless;
        retain(thread);
        pol__threads_remove(thread);
        thread->workerless = straggler;
        thread->abandoned = true;
        pool->old_stragglers++;
    }
    unlock_pool();
}

/* Pairs with the light fences of pol__enter() and pol__leave(). It waits for every busy core, so
 * the lock is dropped meanwhile. */
static void fence_unlocked(void)
{
    unlock_pool();
    pol__heavy_fence();
    lock_pool();
}

bool pol__pool_retake(struct worker *worker, uint64_t dispatches, bool computing)
{
    lock_pool();
    uint64_t request = ++pool->retake_requests;
    bool taken = false;
    if (counter_read(&worker->dispatches) == dispatches &&
        pol__ask_for_worker(worker, request, computing)) {
        fence_unlocked();
        taken = pol__try_to_take_worker(worker, request, computing);
    }
    unlock_pool();
    return taken;
}

bool pol__pool_let_monitor_rest(uint64_t activations)
{
    lock_pool();
    bool rests = pool->monitor_asleep =
        pool->activations == activations && (pool->event_thread || !events_are_awaited());
    unlock_pool();
    return rests;
}

bool pol__pool_take_thread_request(void)
{
    lock_pool();
    pol__assign_event_thread();
    bool wanted = pool->thread_wanted;
    pool->thread_wanted = false;
    unlock_pool();
    return wanted;
}

bool pol__pool_thread_failed(void)
{
    lock_pool();
    bool wanted = pool->thread_wanted = pool->start_pending;
    unlock_pool();
    return wanted;
}

void pol__pool_forget_stragglers(bool is_straggler)
{
    pool->lock = (struct futex_lock){0};
    pool->old_stragglers = is_straggler;
}

struct thread *pol__pool_take_retired(void)
{
    lock_pool();
    struct thread *retired = pool->retired;
    pool->retired = NULL;
    unlock_pool();
    return retired;
}

/* ---- For the finisher ---- */

bool pol__pool_is_finishing(void)
{
    return atomic_load(&pool->finisher) != NULL;
}

bool pol__pool_try_to_be_alone(struct goroutine *self)
{
    lock_pool();
    atomic_store(&pool->finisher, self);
    uint64_t request = ++pool->retake_requests;
    bool asked = false;
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        struct worker *worker = &pol__workers[i];
        request_fairness_check(worker);
        if (worker != self->worker && !atomic_load(&worker->idle))
            asked |= pol__ask_for_worker(worker, request, true);
    }
    if (asked)
        fence_unlocked();
    for (unsigned i = 0; asked && i < pol__worker_count(); i++)
        pol__try_to_take_worker(&pol__workers[i], request, true);
    bool alone = idle_worker_count() == pol__worker_count() - 1;
    /* A goroutine that is in a call without a worker may be about to wake others. */
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all) {
        if (thread->workerless && atomic_load(&thread->workerless->activity) == ACTIVITY_RUNTIME)
            alone = false;
    }
    unlock_pool();
    return alone;
}

void pol__pool_share_again(void)
{
    lock_pool();
    atomic_store(&pool->finisher, NULL);
    /* Threads that gave up their workers marked the queues as checked, but none of them was allowed
     * to become the event thread and do it. */
    if (!pool->event_thread)
        pol__idle_set_checking(false);
    unlock_pool();
}

void pol__pool_notify_dropped(void)
{
    lock_pool();
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all) {
        if (thread->workerless)
            pol__thread_notify(thread);
    }
    unlock_pool();
}

void pol__pool_end(void)
{
    lock_pool();
    pool->ended = true;
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all)
        pol__thread_notify(thread);
    unlock_pool();
    pol__monitor_notify();
}
