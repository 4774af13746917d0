#include "sched/threads/foreign.h"

#include "platform/process.h"
#include "platform/tasks.h"
#include "sched/choices.h"
#include "sched/threads/deadlock.h"
#include "sched/threads/pool.h"

#include <unistd.h>

#define IDS (1 << 16)

/* A bit for each thread id, modulo IDS. That of a thread which has ended stays, since the system
 * lists the thread for a little longer than we do. */
static _Atomic uint64_t own_ids[IDS / 64];
static _Atomic int expected;

static _Atomic uint64_t *word_of(pid_t id)
{
    return &own_ids[id % IDS / 64];
}

static uint64_t bit_of(pid_t id)
{
    return UINT64_C(1) << id % 64;
}

void pol__own_threads_start(void)
{
    if (!calls_are_steps())
        return;
    for (size_t i = 0; i < IDS / 64; i++)
        atomic_init(&own_ids[i], 0);
    atomic_store(word_of(gettid()), bit_of(gettid()));
}

void pol__own_threads_expect(int change)
{
    atomic_fetch_add(&expected, change);
}

void pol__own_thread_begins(const struct thread *thread)
{
    atomic_fetch_or(word_of(thread->id), bit_of(thread->id));
    pol__own_threads_expect(-1);
}

static bool is_foreign(pid_t id)
{
    for (unsigned attempts = 0; atomic_load(&expected) > 0;)
        pol__back_off(&attempts);
    return !(atomic_load(word_of(id)) & bit_of(id));
}

static bool is_foreign_and_active(pid_t id)
{
    return is_foreign(id) && !pol__task_is_dormant(id);
}

static enum foreign_threads look_at_threads(void)
{
    /* If the pool has not changed meanwhile, equal counts spare us the list. */
    struct pool_status before = pol__pool_status();
    bool none_expected = atomic_load(&expected) == 0;
    unsigned threads = pol__process_threads();
    struct pool_status after = pol__pool_status();
    if (none_expected && threads <= 1 + after.threads - after.attached &&
        before.threads == after.threads && before.activations == after.activations)
        return FOREIGN_NONE;
    /* One may wake another that we have passed, and fall asleep before we come to it. */
    size_t hidden = pol__hidden_threads();
    for (int looks = 0; looks < 2; looks++) {
        if (pol__count_tasks(is_foreign_and_active) > hidden)
            return FOREIGN_ACTIVE;
    }
    return FOREIGN_DORMANT;
}

static bool goes_on_alone(struct thread *thread, void *unused)
{
    return !atomic_load(&thread->awaits_turn) && pol__runs_without_worker(thread, unused);
}

/* A thread that has attached meanwhile looks dormant while it asks for the worker. */
enum foreign_threads pol__foreign_threads(void)
{
    enum foreign_threads threads = look_at_threads();
    return pol__pool_count_threads(goes_on_alone, NULL) > 0 ? FOREIGN_GOROUTINE : threads;
}
