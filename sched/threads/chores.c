/* See chores.h. One invitation is out at a time. It can be withdrawn until its thread has woken, so
 * a recall never waits for a thread that has yet to get a core. */
#include "sched/threads/chores.h"

#include "platform/clock.h"
#include "sched/choices.h"
#include "sched/threads/event_thread.h"
#include "sched/threads/monitor.h"
#include "sched/threads/pool_private.h"

/* About what it takes a sleeping thread to arrive. */
#define INVITATION_INTERVAL (60 * POL_USEC)
#define LOOK_INTERVAL (40 * POL_USEC)

enum {
    HELPERS_MAX = 15
};

/* Negative if helpers are in the way of goroutines. */
static int free_cores(bool leader_has_lent)
{
    return (int)idle_worker_count() - (int)atomic_load(&pool->helping) - leader_has_lent;
}

/* A seeded run has one worker, and its invitations come from the goroutine that has it. */
bool pol__chore_has_core(bool leader_has_lent)
{
    return free_cores(leader_has_lent) > 0;
}

/* The monitor would take a request at the cap for the program's, and complain. */
static void ask_for_a_thread(void)
{
    if (pool->starting_count || pool->thread_wanted ||
        pool->thread_count - pool->attached_count >= pol__settings.max_threads)
        return;
    pool->thread_wanted = true;
    pol__monitor_notify();
}

static void invite_spare(struct chore *chore)
{
    struct thread *spare = pool->spares;
    if (!spare) {
        ask_for_a_thread();
        return;
    }
    pol__threads_unlist(spare);
    spare->chore = chore;
    chore->invited = spare;
    atomic_fetch_add(&chore->helpers, 1);
    atomic_fetch_add(&pool->helping, 1);
    pol__thread_notify(spare);
}

void pol__chore_invite(struct chore *chore)
{
    if (!pol__chore_has_core(atomic_load(&chore->leader_has_lent)) ||
        atomic_load(&chore->helpers) >= HELPERS_MAX)
        return;
    int64_t now = real_now();
    if (now < atomic_load(&chore->next_invitation))
        return;
    atomic_store(&chore->next_invitation, now + INVITATION_INTERVAL);
    if (free_cores(atomic_load(&chore->leader_has_lent)) == 1 &&
        pol__event_thread_has_work_by(now + 2 * INVITATION_INTERVAL))
        return;
    lock_pool();
    if (!chore->invited && !atomic_load(&chore->recalled) && worker_is_available() &&
        pol__chore_has_core(atomic_load(&chore->leader_has_lent)))
        invite_spare(chore);
    unlock_pool();
}

/* A thread that wakes for an event would wait out the kernel's time slice if no core were idle. So
 * the last helper that takes one makes way beforehand. */
static bool is_in_the_way(struct chore *chore)
{
    int64_t now = real_now();
    if (now < atomic_load(&chore->next_look))
        return false;
    atomic_store(&chore->next_look, now + LOOK_INTERVAL);
    return pol__event_thread_has_work_by(now + LOOK_INTERVAL);
}

bool pol__chore_must_end(struct chore *chore)
{
    int cores = free_cores(atomic_load(&chore->leader_has_lent));
    return atomic_load(&chore->recalled) || cores < 0 || (cores == 0 && is_in_the_way(chore));
}

/* The chore may be freed as soon as its count has fallen. */
static void count_out(struct chore *chore)
{
    atomic_fetch_sub(&pool->helping, 1);
    atomic_fetch_sub(&chore->helpers, 1);
}

void pol__chore_do(struct thread *thread)
{
    struct chore *chore = thread->chore;
    thread->chore = NULL;
    chore->invited = NULL;
    unlock_pool();
    chore->run(chore);
    count_out(chore);
    lock_pool();
}

void pol__chore_recall(struct chore *chore)
{
    if (!atomic_load(&chore->helpers))
        return;
    atomic_store(&chore->recalled, true);
    lock_pool();
    if (chore->invited) {
        chore->invited->chore = NULL;
        chore->invited = NULL;
        count_out(chore);
    }
    unlock_pool();
    for (unsigned attempts = 0; atomic_load(&chore->helpers);)
        pol__back_off(&attempts);
    atomic_store(&chore->recalled, false);
    atomic_store(&chore->next_invitation, 0);
}
