#include "sched/threads/startup.h"

#include "platform/memory.h"
#include "platform/module.h"
#include "sched/choices.h"
#include "sched/lifecycle.h"
#include "sched/poller.h"
#include "sched/stacks/blocks.h"
#include "sched/stacks/registry.h"
#include "sched/threads/counts.h"
#include "sched/threads/hooks.h"
#include "sched/threads/loop.h"
#include "sched/threads/monitor.h"
#include "sched/threads/pool.h"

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
    uint64_t seed = run_seed();
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        workers[i].index = i;
        workers[i].random = random_next(&seed);
        atomic_init(&workers[i].timers.earliest, POL_FOREVER);
    }
    pol__hooks = *hooks;
    pol__run_number++;
    pol__lifecycle_start();
    pol__stacks_start();
    pol__threads_start();
    pol__workers = workers;
    pol__pool_start();
    pol__counts_start();
    pol__signals_start();
    return POL_OK;
}

static bool will_end(struct thread *thread, void *unused)
{
    (void)unused;
    return !thread->workerless || atomic_load(&thread->workerless->activity) != ACTIVITY_USER;
}

/* Only the threads of stragglers stay in the pool. */
static void join_threads(void)
{
    for (unsigned attempts = 0;; pol__back_off(&attempts)) {
        size_t ending = pol__pool_count_threads(will_end, NULL);
        pol__monitor_reap(true);
        if (ending == 0)
            return;
    }
}

int pol__scheduler_prepare(struct goroutine *first)
{
    if (!pol__thread_create(NULL)) {
        pol__goroutine_discard(NULL, first);
        return POL_ENOMEM;
    }
    /* One thread is enough to run. If the others fail now, they are asked for again when there is
     * work. */
    for (unsigned i = 1; i < pol__worker_count() && pol__thread_create(NULL); i++) {
    }
    return POL_OK;
}

void pol__scheduler_run(struct goroutine *first)
{
    pol__goroutine_start(NULL, first);
    pol__monitor();
    join_threads();
}

static bool has_left_stragglers;

static void retain_straggler(struct thread *thread)
{
    has_left_stragglers = true;
    struct goroutine *straggler = thread->workerless;
    thread->references = pol__stack_retain(straggler);
    atomic_store(&straggler->phase, GOROUTINE_FREE);
    if (!thread->attached)
        pthread_detach(thread->handle);
}

static void clear_goroutine(struct goroutine *goroutine, void *unused)
{
    (void)unused;
    pol__goroutine_clear(goroutine);
}

void pol__scheduler_stop(void)
{
    struct worker *workers = pol__workers;
    pol__pool_stop(retain_straggler);
    pol__counts_stop();
    pol__workers = NULL;
    pol__monitor_reap(true);

    pol__threads_stop();
    pol__poller_stop();
    pol__signals_stop();
    pol__each_goroutine(clear_goroutine, NULL);
    pol__stacks_stop();
    pol__unmap(workers, workers_size());
    if (has_left_stragglers)
        pol__stay_loaded();
}
