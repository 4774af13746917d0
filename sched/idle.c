#include "sched/idle.h"

#include "sched/runqueue.h"
#include "sched/timer.h"

struct idle_set pol__idle_set;

static void set_in_use(const struct worker *worker, bool in_use)
{
    _Atomic uint64_t *word = &pol__workers_in_use[worker->index / 64];
    uint64_t bits = atomic_load(word), bit = UINT64_C(1) << worker->index % 64;
    if (in_use != ((bits & bit) != 0))
        atomic_store(word, bits ^ bit);
}

/* Only a timer that fires there can set another on an idle worker, and goroutines are queued there
 * only under the pool's lock. */
static void retire_if_unused(struct worker *worker)
{
    if (atomic_load(&worker->idle) && !has_queued_work(worker) && !pol__worker_has_timers(worker))
        set_in_use(worker, false);
}

void pol__idle_sweep(void)
{
    for (struct worker *worker = NULL; (worker = next_worker_in_use(worker));)
        retire_if_unused(worker);
}

struct worker *pol__idle_choose_for_work(bool has_thread)
{
    struct worker *worker = has_thread ? pol__idle_set.first : NULL;
    if (!worker)
        worker = &pol__workers[pol__idle_set.next_for_work++ % pol__worker_count()];
    set_in_use(worker, true);
    return worker;
}

void pol__idle_reset(void)
{
    for (size_t i = 0; i < MAX_WORKERS / 64; i++)
        atomic_store(&pol__workers_in_use[i], 0);
    pol__idle_set.first = NULL;
    atomic_store(&pol__idle_set.state, 0);
    for (unsigned i = pol__worker_count(); i-- > 0;)
        pol__idle_add(&pol__workers[i]);
}

void pol__idle_add(struct worker *worker)
{
    worker->thread = NULL;
    worker->next_idle = pol__idle_set.first;
    pol__idle_set.first = worker;
    atomic_store(&worker->idle, true);
    atomic_fetch_add(&pol__idle_set.state, IDLE_ONE_WORKER);
    retire_if_unused(worker);
}

struct worker *pol__idle_take(bool to_search)
{
    struct worker *worker = pol__idle_set.first;
    pol__idle_set.first = worker->next_idle;
    set_in_use(worker, true);
    atomic_store(&worker->idle, false);
    atomic_fetch_sub(&pol__idle_set.state, IDLE_ONE_WORKER - (to_search ? IDLE_ONE_SEARCHER : 0));
    return worker;
}

void pol__idle_set_checking(bool checking)
{
    if (checking)
        atomic_fetch_or(&pol__idle_set.state, IDLE_CHECKING);
    else
        atomic_fetch_and(&pol__idle_set.state, ~(uint32_t)IDLE_CHECKING);
}

bool pol__work_went_unnoticed(void)
{
    return nobody_looks_for_work(idle_state()) && any_queued_work();
}
