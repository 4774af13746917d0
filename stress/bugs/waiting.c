/* Misuse of condition variables and wait groups. */
#include "bugs.h"

struct shelf {
    pol_mutex lock;
    pol_cond changed;
    int stock;
};

static void restock(struct shelf *shelf, int amount)
{
    pol_mutex_lock(&shelf->lock);
    shelf->stock += amount;
    pol_cond_broadcast(&shelf->changed);
    pol_mutex_unlock(&shelf->lock);
}
POL_ROUTINE(restock, struct shelf *, int);

/* The condition is tested before the lock is taken, so the signal can come in between. */

static int peek(struct shelf *shelf)
{
    pol_mutex_lock(&shelf->lock);
    int stock = shelf->stock;
    pol_mutex_unlock(&shelf->lock);
    return stock;
}

BUG(lost_signal, DEADLOCKS)
{
    struct shelf *shelf = NEW(struct shelf);
    POL_GO_IN(team, restock, shelf, 1);
    if (peek(shelf) > 0)
        return;
    pol_mutex_lock(&shelf->lock);
    if (!fixed || shelf->stock == 0)
        pol_cond_wait(&shelf->changed, &shelf->lock);
    pol_mutex_unlock(&shelf->lock);
}

/* A woken waiter does not look again, and another has taken what it was woken for. */

static void buy(struct shelf *shelf)
{
    pol_mutex_lock(&shelf->lock);
    while (shelf->stock == 0) {
        pol_cond_wait(&shelf->changed, &shelf->lock);
        if (!fixed)
            break;
    }
    EXPECT(shelf->stock-- > 0);
    pol_mutex_unlock(&shelf->lock);
}
POL_ROUTINE(buy, struct shelf *);

BUG(wait_without_loop, MISCOMPUTES)
{
    struct shelf *shelf = NEW(struct shelf);
    POL_GO_IN(team, buy, shelf);
    POL_GO_IN(team, buy, shelf);
    restock(shelf, 1);
    restock(shelf, 1);
}

/* Producers and consumers share one condition, and a signal wakes one of the wrong kind. */

static void flip(struct shelf *shelf, int from, int times)
{
    for (int i = 0; i < times; i++) {
        pol_mutex_lock(&shelf->lock);
        while (shelf->stock != from)
            pol_cond_wait(&shelf->changed, &shelf->lock);
        shelf->stock = !from;
        (fixed ? pol_cond_broadcast : pol_cond_signal)(&shelf->changed);
        pol_mutex_unlock(&shelf->lock);
    }
}
POL_ROUTINE(flip, struct shelf *, int, int);

BUG(signal_wakes_wrong_kind, DEADLOCKS)
{
    struct shelf *shelf = NEW(struct shelf);
    POL_GO_IN(team, flip, shelf, 0, 2);
    POL_GO_IN(team, flip, shelf, 1, 1);
    POL_GO_IN(team, flip, shelf, 1, 1);
}

/* A barrier is reused, and a fast goroutine raises the count before a slow one has seen zero. */

struct barrier {
    pol_mutex lock;
    pol_cond opened;
    int arrived, round;
};

static void run_rounds(struct barrier *barrier)
{
    for (int round = 0; round < 2; round++) {
        pol_mutex_lock(&barrier->lock);
        if (++barrier->arrived == 2) {
            barrier->arrived = 0;
            barrier->round++;
            pol_cond_broadcast(&barrier->opened);
        }
        while (fixed ? barrier->round == round : barrier->arrived != 0)
            pol_cond_wait(&barrier->opened, &barrier->lock);
        pol_mutex_unlock(&barrier->lock);
        work(8);
    }
}
POL_ROUTINE(run_rounds, struct barrier *);

BUG(barrier_reuse, DEADLOCKS)
{
    struct barrier *barrier = NEW(struct barrier);
    POL_GO_IN(team, run_rounds, barrier);
    POL_GO_IN(team, run_rounds, barrier);
}

/* The goroutine adds itself to the wait group, perhaps after the wait. */

struct job {
    pol_waitgroup pending;
    _Atomic int result;
};

static void join_late(struct job *job)
{
    if (!fixed)
        pol_waitgroup_add(&job->pending, 1);
    job->result = 42;
    pol_waitgroup_done(&job->pending);
}
POL_ROUTINE(join_late, struct job *);

BUG(add_in_goroutine, MISCOMPUTES)
{
    struct job *job = NEW(struct job);
    pol_waitgroup_add(&job->pending, fixed);
    POL_GO_IN(team, join_late, job);
    pol_yield();
    pol_waitgroup_wait(&job->pending);
    EXPECT(job->result == 42);
}

/* The goroutine says that it is done, and then stores its result. */

static void report_early(struct job *job)
{
    if (fixed)
        job->result = 42;
    pol_waitgroup_done(&job->pending);
    job->result = 42;
}
POL_ROUTINE(report_early, struct job *);

BUG(done_before_result, MISCOMPUTES)
{
    struct job *job = NEW(struct job);
    pol_waitgroup_add(&job->pending, 1);
    POL_GO_IN(team, report_early, job);
    pol_waitgroup_wait(&job->pending);
    EXPECT(job->result == 42);
}

/* A sleep stands in for a wait. The twin polls, so it also shows that seeds are fair. */

static void compute(struct job *job)
{
    work(10);
    job->result = 42;
}
POL_ROUTINE(compute, struct job *);

BUG(sleep_as_wait, MISCOMPUTES)
{
    struct job *job = NEW(struct job);
    POL_GO_IN(team, compute, job);
    pol_sleep(5 * POL_MSEC);
    while (fixed && job->result == 0)
        pol_yield();
    EXPECT(job->result == 42);
}
