/* Who gets a worker next. All of this runs under the pool's lock. */
#include "platform/clock.h"
#include "sched/clock.h"
#include "sched/events.h"
#include "sched/steal.h"
#include "sched/threads/monitor.h"
#include "sched/threads/pool_private.h"

/* ---- Giving ---- */

void pol__assign(struct thread *thread, struct worker *worker)
{
    pol__threads_unlist(thread);
    worker->request_had_turn = thread->workerless != NULL;
    pol__thread_set_workerless(thread, NULL, false);
    thread->granted = worker;
    worker->thread = thread;
    worker->taken_at = real_now();
    counter_add(&worker->dispatches, 1);
    pol__thread_notify(thread);
}

void pol__assign_idle(struct thread *thread, bool to_search)
{
    if (to_search) {
        pool->start_pending = false;
        thread->searching = true;
    }
    struct worker *worker = pol__idle_take(to_search);
    pool->activations++;
    if (pool->monitor_asleep) {
        pool->monitor_asleep = false;
        pol__monitor_notify();
    }
    pol__assign(thread, worker);
    /* The queues may be marked as checked although no thread has become the event thread yet. A
     * searcher looks at them before it stops, so it can take over that duty. */
    if (to_search && !pool->event_thread)
        pol__idle_set_checking(false);
}

static struct thread *free_thread(void)
{
    if (pool->spares)
        return pool->spares;
    return pool->event_thread && !pool->event_thread->granted ? pool->event_thread : NULL;
}

/* On a busy machine a new thread can take long to arrive, and meanwhile we are asked many times. */
static void want_thread(void)
{
    if (pool->starting_count > 0 && pool->starting_count >= idle_worker_count())
        return;
    if (!pool->thread_wanted)
        pol__monitor_notify();
    pool->thread_wanted = true;
}

void pol__assign_any_idle(void)
{
    if (!worker_is_available())
        return;
    struct thread *thread = free_thread();
    if (thread) {
        pol__assign_idle(thread, true);
    } else {
        pool->start_pending = true;
        want_thread();
    }
}

void pol__assign_event_thread(void)
{
    bool has_duty = pol__earliest_timer() != POL_FOREVER || atomic_load(&pol__poller_active);
    if (pool->event_thread || !has_duty || !worker_is_available())
        return;
    if (pool->spares)
        pol__thread_notify(pool->spares);
    else
        want_thread();
}

static struct run_queue *queue_for_outsiders(void)
{
    return &pol__idle_choose_for_work(pool->spares || pool->event_thread)->queue;
}

static void see_that_a_worker_looks(void)
{
    if (searchers_in(idle_state_ordered()) == 0)
        pol__assign_any_idle();
}

void pol__queue_from_outside(struct goroutine *first, struct goroutine *last, size_t count)
{
    pol__queue_woken(queue_for_outsiders(), first, last, count);
    see_that_a_worker_looks();
}

void pol__queue_fresh_from_outside(struct goroutine *goroutine)
{
    pol__queue_fresh(queue_for_outsiders(), goroutine);
    see_that_a_worker_looks();
}

/* ---- Taking back ---- */

static void vacate(struct worker *worker)
{
    atomic_store(&worker->running, NULL);
    request_fairness_check(worker);
    if (pol__tracing)
        pol__trace_run(worker, NULL);
}

static bool must_serve_request(void)
{
    return atomic_load(&pool->request_count) && !atomic_load(&pool->finisher);
}

/* While other workers are busy, the event thread checks their queues now and then. That costs them
 * less than starting a worker for every goroutine that they are about to run themselves. */
void pol__release_worker(struct thread *thread)
{
    struct worker *worker = thread->worker;
    thread->worker = NULL;
    vacate(worker);
    bool to_request = must_serve_request();
    if (to_request) {
        pol__assign(pol__threads_next_request(), worker);
    } else {
        pol__idle_set_checking(true);
        pol__idle_add(worker);
    }
    end_searching(thread);

    if (all_workers_are_idle()) {
        pol__idle_set_checking(false);
        if (any_queued_work() || worker_has_work(worker))
            pool->start_pending = true;
        else if (clock_stops_when_idle())
            pol__monitor_notify();
    } else if (!to_request && pool->event_thread && !pool->event_thread_checks) {
        pol__thread_notify(pool->event_thread);
    }
}

/* Requesting threads and the worker's own queue take turns, so that neither starves. */
void pol__reassign_worker(struct worker *worker)
{
    vacate(worker);
    bool has_work = worker_has_work(worker);
    if (must_serve_request()) {
        bool queue_turn = has_work && worker->request_had_turn;
        struct thread *for_queue = queue_turn ? free_thread() : NULL;
        if (queue_turn && !for_queue)
            want_thread();
        pol__assign(for_queue ? for_queue : pol__threads_next_request(), worker);
        return;
    }
    pol__idle_add(worker);
    if (has_work || pol__work_went_unnoticed())
        pol__assign_any_idle();
    else
        pol__assign_event_thread();
}

void pol__take_worker_from(struct goroutine *goroutine, bool computing)
{
    struct worker *worker = goroutine->worker;
    goroutine->worker = NULL;
    atomic_fetch_or(&goroutine->attention, ATTENTION_RETAKE);
    pol__thread_set_workerless(goroutine->thread, goroutine, computing);
    pol__reassign_worker(worker);
}

bool pol__ask_for_worker(struct worker *worker, uint64_t request, bool computing)
{
    worker->asked.dispatches = counter_read(&worker->dispatches);
    struct goroutine *goroutine = worker->asked.goroutine = atomic_load(&worker->running);
    worker->asked.request = goroutine ? request : 0;
    if (!goroutine)
        return false;
    if (computing)
        worker->preempt_at = worker->asked.dispatches;
    atomic_fetch_or(&goroutine->attention, ATTENTION_RETAKE);
    return true;
}

/* If the bit is still set, and the same dispatch still runs, then it has been set since before the
 * fence: answering it takes the lock, and ends the request. */
bool pol__try_to_take_worker(struct worker *worker, uint64_t request, bool computing)
{
    struct goroutine *goroutine = worker->asked.goroutine;
    if (worker->asked.request != request || atomic_load(&worker->running) != goroutine ||
        !has_attention(goroutine, ATTENTION_RETAKE) ||
        atomic_load(&goroutine->activity) != ACTIVITY_USER || goroutine->worker != worker ||
        counter_read(&worker->dispatches) != worker->asked.dispatches)
        return false;
    pool->retakes++;
    pol__take_worker_from(goroutine, computing);
    return true;
}
