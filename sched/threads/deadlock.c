#include "sched/threads/deadlock.h"

#include "platform/process.h"
#include "sched/events.h"
#include "sched/stacks/registry.h"
#include "sched/threads/pool.h"

struct parked_walk {
    const struct goroutine *except;
    bool all_parked;
};

static void note_parked(struct goroutine *goroutine, void *context)
{
    struct parked_walk *walk = context;
    if (goroutine != walk->except && !is_dropped(goroutine))
        walk->all_parked &= outcome_is_pending(atomic_load(&goroutine->outcome));
}

static bool all_parked(const struct goroutine *except)
{
    struct parked_walk walk = {except, true};
    pol__each_goroutine(note_parked, &walk);
    return walk.all_parked;
}

/* While the other workers are idle nobody can wake anybody, so the goroutines cannot change under
 * the walk. The count of activations shows that they stayed idle. */
bool pol__others_are_stuck(struct goroutine *self)
{
    deliver_descriptors(self->worker);
    struct pool_status before = pol__pool_status();
    return before.idle_workers == pol__worker_count() - 1 && !pol__timers_are_pending() &&
           all_parked(self) && pol__pool_status().activations == before.activations;
}

/* The monitor's among them. */
static size_t own_threads(struct pool_status pool)
{
    return 1 + pool.threads + pool.old_stragglers;
}

bool pol__runs_without_worker(struct thread *thread, void *unused)
{
    (void)unused;
    struct goroutine *kept = thread->workerless;
    return kept && !is_dropped(kept) && !outcome_is_pending(atomic_load(&kept->outcome));
}

/* Every step reads something that stays true unless a worker becomes busy or a thread attaches, and
 * the last sees that neither happened. */
enum verdict pol__deadlock_verdict(uint64_t activations)
{
    pol__timers_forget_dropped();
    if (events_are_awaited() || pol__pool_count_threads(pol__runs_without_worker, NULL) > 0)
        return VERDICT_ALIVE;
    size_t threads = own_threads(pol__pool_status());
    if (!all_parked(NULL) || pol__process_threads() != threads)
        return VERDICT_UNSURE;
    struct pool_status after = pol__pool_status();
    bool unchanged = after.activations == activations && own_threads(after) == threads;
    return unchanged && !after.ended ? VERDICT_STUCK : VERDICT_UNSURE;
}
