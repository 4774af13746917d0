/* Starting and stopping a run. */
#include "sched/scheduler.h"

#include "platform/clock.h"
#include "platform/memory.h"
#include "sched/life.h"
#include "sched/monitor.h"
#include "sched/poller.h"
#include "sched/pool.h"
#include "sched/runqueue.h"
#include "sched/scratch.h"
#include "sched/signals.h"
#include "sched/stop.h"
#include "sched/suspend.h"
#include "sched/timer.h"
#include "sched/turnstile.h"

/* How long dropped goroutines in the user's code get to reach a call, before they are left behind.
 */
#define GRACE (20 * POL_MSEC)

struct worker *pol__workers;
static struct pool *const pool = &pol__pool;
static struct scheduler_counts
    last_counts; /* under the pool's lock, like changes of pol__workers */

static size_t workers_size(void)
{
    return round_up(pol__worker_count() * sizeof(struct worker), pol__page_size());
}

int pol__scheduler_start(const struct scheduler_hooks *hooks)
{
    if (!pol__heavy_fence_start()) {
        pol__print("polder: pol_run: the membarrier system call is not available\n"
                   "  fix: use Linux 4.14 or later, and allow the call in any seccomp filter\n");
        return -ENOSYS;
    }
    struct worker *workers = pol__map(workers_size());
    if (!workers)
        return POL_ENOMEM;
    uint64_t seed = pol__settings.seeded ? pol__settings.seed : (uint64_t)real_now();
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        workers[i].index = i;
        workers[i].random = random_next(&seed);
        atomic_init(&workers[i].timers.earliest, POL_FOREVER);
    }
    pol__hooks = *hooks;
    pol__run_number++;
    pol__lives_start();
    pol__stacks_start();
    pol__lock(&pool->lock);
    pol__workers = workers;
    pol__unlock(&pool->lock);
    pol__pool_reset();
    pol__signals_start();
    return POL_OK;
}

static void summon_all(void)
{
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all)
        pol__pool_summon(thread);
}

/* Those that stay on the pool's books are the stragglers. */
static void join_threads(void)
{
    for (unsigned attempts = 0;; pol__back_off(&attempts)) {
        pol__lock(&pool->lock);
        struct thread *thread = pool->threads;
        while (thread && thread->unserved &&
               atomic_load(&thread->unserved->activity) == ACTIVITY_USER)
            thread = thread->next_of_all;
        pol__unlock(&pool->lock);
        pol__monitor_reap(true);
        if (!thread)
            return;
    }
}

int pol__scheduler_prepare(struct goroutine *first)
{
    if (!pol__thread_create()) {
        pol__goroutine_discard(NULL, first);
        return POL_ENOMEM;
    }
    /* The rest can be done without, and are asked for again when there is work for them. */
    for (unsigned i = 1; i < pol__worker_count() && pol__thread_create(); i++) {
    }
    return POL_OK;
}

void pol__scheduler_run(struct goroutine *first)
{
    pol__goroutine_start(NULL, first);
    pol__monitor();
    join_threads();
}

static void abandon(struct thread *thread)
{
    struct goroutine *straggler = thread->unserved;
    pol__pool_strike_off(thread);
    thread->unserved = straggler;
    thread->abandoned = true;
    thread->pins = pol__stack_pin(straggler);
    atomic_store(&straggler->phase, GOROUTINE_FREE);
    pool->old_stragglers++;
    if (!thread->attached)
        pthread_detach(thread->handle);
}

static void clear_goroutine(struct goroutine *goroutine, void *unused)
{
    (void)unused;
    pol__goroutine_clear(goroutine);
}

static struct scheduler_counts gather_counts(void)
{
    struct scheduler_counts counts = {.retakes = pool->retakes,
                                      .threads = pool->thread_count,
                                      .threads_started = pool->threads_started};
    /* Ends are read before beginnings, so that the difference is never negative. */
    uint64_t finished = 0;
    for (unsigned i = 0; i < pol__worker_count(); i++)
        finished += atomic_load(&pol__workers[i].finished);
    counts.started = atomic_load(&pol__started_outside);
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        struct worker *worker = &pol__workers[i];
        counts.started += atomic_load(&worker->spawned);
        counts.switches += counter_read(&worker->dispatches);
        counts.parks += counter_read(&worker->parks);
        counts.steals += counter_read(&worker->steals);
    }
    counts.goroutines = counts.started > finished ? counts.started - finished : 0;
    return counts;
}

struct scheduler_counts pol__scheduler_counts(void)
{
    if (pol__is_forked_child())
        return (struct scheduler_counts){0};
    pol__lock(&pool->lock);
    struct scheduler_counts counts = pol__workers ? gather_counts() : last_counts;
    pol__unlock(&pool->lock);
    return counts;
}

void pol__scheduler_stop(void)
{
    struct worker *workers = pol__workers;
    pol__lock(&pool->lock);
    while (pool->threads)
        abandon(pool->threads);
    last_counts = gather_counts();
    last_counts.goroutines = 0;
    pol__workers = NULL;
    pol__unlock(&pool->lock);
    pol__monitor_reap(true);

    pol__poller_stop();
    pol__signals_stop();
    pol__each_goroutine(clear_goroutine, NULL);
    pol__stacks_stop();
    pol__scratch_stop();
    pol__unmap(workers, workers_size());
}

size_t pol__stragglers(void (*visit)(struct goroutine *straggler, void *context), void *context)
{
    size_t count = 0;
    pol__lock(&pool->lock);
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all) {
        struct goroutine *goroutine = thread->unserved;
        if (goroutine && atomic_load(&goroutine->attention) & ATTENTION_DROPPED) {
            count++;
            if (visit)
                visit(goroutine, context);
        }
    }
    pol__unlock(&pool->lock);
    return count;
}

size_t pol__old_stragglers(void)
{
    pol__lock(&pool->lock);
    size_t count = pool->old_stragglers;
    pol__unlock(&pool->lock);
    return count;
}

/* ---- Dropping goroutines ---- */

static void back_off(struct goroutine *self, void *attempts)
{
    (void)self;
    pol__back_off(attempts);
}

static void pause_quietly(struct goroutine *self, unsigned *attempts)
{
    pol__quietly(self, back_off, attempts);
    pol__stop_point(self);
}

/* A goroutine that is in a call without a worker may be about to wake others, so it counts too. */
static bool try_to_be_alone(struct goroutine *self)
{
    pol__lock(&pool->lock);
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        struct worker *worker = &pol__workers[i];
        counter_set(&worker->round_at, 0);
        if (worker != self->worker && !atomic_load(&worker->idle))
            pol__pool_retake(worker, true);
    }
    bool alone = idle_worker_count() == pol__worker_count() - 1;
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all) {
        if (thread->unserved && atomic_load(&thread->unserved->activity) == ACTIVITY_RUNTIME)
            alone = false;
    }
    pol__unlock(&pool->lock);
    return alone;
}

static void mark_dropped(struct goroutine *goroutine, void *context)
{
    size_t *newly_dropped = context;
    if (goroutine != pol__current())
        *newly_dropped +=
            !(atomic_fetch_or(&goroutine->attention, ATTENTION_DROPPED) & ATTENTION_DROPPED);
}

void pol__drop_others(struct goroutine *self)
{
    pol__lock(&pool->lock);
    atomic_store(&pool->stopper, self);
    pol__unlock(&pool->lock);
    for (unsigned attempts = 0; !try_to_be_alone(self);)
        pause_quietly(self, &attempts);

    size_t newly_dropped = 0;
    pol__each_goroutine(mark_dropped, &newly_dropped);
    pol__lock(&pool->lock);
    for (struct thread *thread = pool->threads; thread; thread = thread->next_of_all) {
        if (thread->unserved)
            pol__pool_summon(thread);
    }
    pol__unlock(&pool->lock);

    int64_t deadline = real_now() + GRACE;
    for (unsigned attempts = 0;
         newly_dropped && pol__stragglers(NULL, NULL) && real_now() < deadline;)
        pause_quietly(self, &attempts);
}

void pol__allow_others(void)
{
    pol__lock(&pool->lock);
    atomic_store(&pool->stopper, NULL);
    pol__unlock(&pool->lock);
}

void pol__end_run(struct goroutine *self)
{
    pol__drop_others(self);
    atomic_fetch_or(&self->attention, ATTENTION_DROPPED);
    pol__lock(&pool->lock);
    pool->ended = true;
    summon_all();
    pol__unlock(&pool->lock);
    pol__monitor_kick();
    pol__thread_drop(self);
}

/* ---- Whether anything can run ---- */

struct census_of_parked {
    const struct goroutine *except;
    bool all_parked;
};

static void note_parked(struct goroutine *goroutine, void *context)
{
    struct census_of_parked *census = context;
    if (goroutine != census->except && !(atomic_load(&goroutine->attention) & ATTENTION_DROPPED))
        census->all_parked &= outcome_is_pending(atomic_load(&goroutine->outcome));
}

bool pol__all_parked(const struct goroutine *except)
{
    struct census_of_parked census = {except, true};
    pol__each_goroutine(note_parked, &census);
    return census.all_parked;
}

/* With the other workers idle nobody can wake anybody, so the walk sees one moment. */
bool pol__others_are_stuck(struct goroutine *self)
{
    pol__lock(&pool->lock);
    uint64_t activations = pool->activations;
    bool stuck = idle_worker_count() == pol__worker_count() - 1;
    pol__unlock(&pool->lock);
    stuck = stuck && pol__earliest_timer() == POL_FOREVER && pol__all_parked(self);
    pol__lock(&pool->lock);
    stuck = stuck && pool->activations == activations;
    pol__unlock(&pool->lock);
    return stuck;
}

/* ---- Attached threads ---- */

int pol__attach_thread(struct goroutine **attached)
{
    pthread_attr_t attributes;
    void *low = NULL;
    size_t size = 0;
    if (pthread_getattr_np(pthread_self(), &attributes) != 0)
        return POL_ENOMEM;
    pthread_attr_getstack(&attributes, &low, &size);
    pthread_attr_destroy(&attributes);

    struct thread *thread = pol__thread_adopt();
    struct goroutine *self = thread ? pol__goroutine_new(NULL, 0) : NULL;
    if (!self || !pol__stack_adopt(self, low, (char *)low + size)) {
        if (self)
            pol__goroutine_discard(NULL, self);
        if (thread)
            pol__thread_disown(thread);
        return POL_ENOMEM;
    }
    self->name = "attached thread";
    self->entry = NULL;
    self->thread = thread;
    self->worker = NULL;
    self->bound = true;
    set_activity(self, ACTIVITY_RUNTIME);
    atomic_fetch_or(&self->attention, ATTENTION_RETAKE);
    atomic_store(&self->phase, GOROUTINE_STARTED);
    *thread->words = (struct thread_words){self->locals, self};
    atomic_fetch_add(&pol__started_outside, 1);
    pol__pool_enrol(thread);
    pol__stop_point(self);
    *attached = self;
    return POL_OK;
}

void pol__detach_thread(struct goroutine *self)
{
    struct thread *thread = self->thread;
    struct worker *worker = self->worker;
    *thread->words = pol__outside_words;
    atomic_store(&worker->running, NULL);
    pol__goroutine_discard(worker, self);
    thread->worker = worker;
    pol__pool_withdraw(thread);
    pol__thread_disown(thread);
}
