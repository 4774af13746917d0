#include "sched/threads/monitor.h"

#include "platform/clock.h"
#include "platform/process.h"
#include "sched/clock.h"
#include "sched/events.h"
#include "sched/stacks/blocks.h"
#include "sched/threads/deadlock.h"
#include "sched/threads/event_thread.h"
#include "sched/threads/loop.h"
#include "sched/threads/pool.h"

#include <sys/prctl.h>

#define SHORTEST_TICK (40 * POL_USEC)
#define LONGEST_TICK (2 * POL_MSEC)
/* How long a goroutine may compute while others wait. Each one that goes on without a worker costs
 * a thread, so the slice grows with their number. It grows only up to a limit if one of those
 * waiting has just come out of a sleep or a blocking call. */
#define SLICE (4 * POL_MSEC)
#define LONGEST_URGENT_SLICE (16 * POL_MSEC)
/* One that keeps using channels will park at the end of a buffer. Retaking its worker would change
 * threads on a core, after which the kernel often leaves that core idle for a millisecond. */
#define MESSAGING_SLICE (20 * POL_MSEC)
/* A goroutine that has been blocked this long loses its worker even if nobody wants it, so that the
 * monitor can rest. */
#define LONG_BLOCK (20 * POL_MSEC)
#define HOUSEKEEPING_INTERVAL (250 * POL_MSEC)
#define THREAD_RETRY (10 * POL_MSEC)
#define FIRST_DEADLOCK_RETRY (200 * POL_USEC)
#define LONGEST_DEADLOCK_RETRY (500 * POL_MSEC)

static struct thread *unjoined; /* retired, but still ending when last tried */
static _Atomic uint32_t notifications;
static void (*_Atomic pending_job)(void);

struct monitor {
    int64_t now, tick;
    int64_t wake_at;      /* when to look again; each duty may bring it forward */
    int64_t housekeep_at; /* POL_FOREVER once there is nothing left to return */
    int64_t create_at;    /* not before this, after a failure */
    int64_t deadlock_retry;
    uint64_t activations;
    bool was_idle, named_cap;
};

void pol__monitor_notify(void)
{
    atomic_fetch_add(&notifications, 1);
    pol__futex_wake(&notifications);
}

void pol__monitor_call(void (*job)(void))
{
    atomic_store(&pending_job, job);
    pol__monitor_notify();
}

static void wake_by(struct monitor *monitor, int64_t time)
{
    if (time < monitor->wake_at)
        monitor->wake_at = time;
}

void pol__monitor_reap(bool wait)
{
    struct thread *lists[] = {unjoined, pol__pool_take_retired()};
    unjoined = NULL;
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++) {
        for (struct thread *thread = lists[i], *next; thread; thread = next) {
            next = thread->next;
            if (!pol__thread_reap(thread, wait)) {
                thread->next = unjoined;
                unjoined = thread;
            }
        }
    }
}

static bool could_run_others(struct thread *thread, void *unused)
{
    (void)unused;
    return !thread->attached && !thread->is_set_aside && !thread->retiring;
}

/* Bound goroutines wait for a thread that hands them a worker, so the cap gives way if there would
 * be none. A fresh one needs a new thread, so for that an old one must end. */
static bool may_add_thread(struct monitor *monitor, const struct goroutine *bound)
{
    struct pool_status pool = pol__pool_status();
    size_t threads = pool.threads - pool.attached;
    if (threads < pol__settings.max_threads)
        return true;
    size_t general = pol__pool_count_threads(could_run_others, NULL);
    if (!bound && general == 0)
        return true;
    if (bound && general > 1 + threads - pol__settings.max_threads)
        pol__pool_retire_one();
    if (!monitor->named_cap)
        pol__print("polder: the run has reached its cap of %zu threads, so work waits for one to "
                   "come free\n"
                   "  fix: let fewer goroutines block or be bound at once; or raise "
                   "POLDER_MAX_THREADS, or .max_threads in pol_config\n",
                   pol__settings.max_threads);
    monitor->named_cap = true;
    return false;
}

static bool add_thread(struct monitor *monitor, struct goroutine *bound)
{
    if (monitor->now < monitor->create_at || !may_add_thread(monitor, bound))
        return false;
    if (pol__thread_create(bound))
        return true;
    monitor->create_at = monitor->now + THREAD_RETRY;
    return false;
}

/* One of each kind at a time, so that the other duties are not neglected. */
static void supply_threads(struct monitor *monitor)
{
    pol__monitor_reap(false);
    struct goroutine *bound = pol__pool_first_order();
    if (bound) {
        bool settled = is_dropped(bound) || add_thread(monitor, bound);
        pol__pool_note_order(settled);
        wake_by(monitor, monitor->now + (settled ? 0 : THREAD_RETRY));
    }
    bool must_retry = unjoined;
    if (pol__pool_take_thread_request() && !add_thread(monitor, NULL))
        must_retry |= pol__pool_thread_failed();
    if (must_retry)
        wake_by(monitor, monitor->now + THREAD_RETRY);
}

/* ---- Workers that stay with one goroutine ---- */

static bool others_wait_for(struct worker *worker)
{
    return worker_has_work(worker) || pol__pool_has_requests();
}

/* Little CPU time alone does not show that a thread is blocked: it may be runnable and waiting for
 * a core. So we then ask the kernel. */
static bool is_blocked(struct monitor *monitor, struct worker *worker)
{
    pid_t id;
    clockid_t clock;
    if (!pol__pool_thread_of(worker, &id, &clock))
        return false;

    struct sample *seen = &worker->sample;
    int64_t cpu_time = clock_read(clock);
    int64_t elapsed = monitor->now - seen->sampled_at;
    if (seen->sampled_at && elapsed < SHORTEST_TICK / 2)
        return false;
    bool mostly_idle = seen->sampled_at && 2 * (cpu_time - seen->cpu_time) < elapsed;
    seen->cpu_time = cpu_time;
    seen->sampled_at = monitor->now;
    seen->time_idle += mostly_idle ? elapsed : 0;
    /* Asking opens a file, which changes the number of one that the program opens meanwhile. */
    bool blocked =
        mostly_idle && seen->time_idle >= interference_delay() / 4 && pol__thread_is_asleep(id);
    seen->time_blocked += blocked ? elapsed : 0;
    return blocked;
}

static int64_t slice_of(const struct worker *worker)
{
    struct pool_status pool = pol__pool_status();
    int64_t slice = SLICE + SLICE * pool.computing / (2 * pol__worker_count());
    bool urgent = worker->sample.sleeper_waits || pool.blocked_requests;
    if (!urgent && worker->sample.passes_messages && slice < MESSAGING_SLICE)
        return MESSAGING_SLICE;
    return urgent && slice > LONGEST_URGENT_SLICE ? LONGEST_URGENT_SLICE : slice;
}

/* Takes the worker if its goroutine has kept it too long. Returns whether that one was blocked:
 * such goroutines tend to come in numbers, so the next look should be soon. */
static bool check_worker(struct monitor *monitor, struct worker *worker)
{
    struct sample *seen = &worker->sample;
    uint64_t dispatches = counter_read(&worker->dispatches);
    request_fairness_check(worker);
    uint64_t operations = counter_read(&worker->operations);
    if (dispatches != seen->dispatches)
        *seen = (struct sample){.dispatches = dispatches, .since = monitor->now};
    else
        seen->passes_messages |= (int64_t)(operations - seen->operations) > 1;
    seen->operations = operations;
    bool none_idle = idle_worker_count() == 0;
    bool has_use = none_idle && others_wait_for(worker);
    bool is_long_overdue = slowness_costs_worker() && monitor->now - seen->since > LONG_BLOCK;
    if (!atomic_load(&worker->running) ||
        !(has_use || is_long_overdue || (none_idle && any_queued_work())))
        return false;

    bool blocked = is_blocked(monitor, worker);
    if (blocked ? seen->time_blocked < interference_delay() : !slowness_costs_worker())
        return false;
    if (blocked)
        return pol__pool_retake(worker, dispatches, false);
    if (has_use && monitor->now - seen->since > slice_of(worker))
        pol__pool_retake(worker, dispatches, true);
    return false;
}

/* While no worker is idle there is no event thread, and a worker that stays with one goroutine
 * makes no fairness check. Its timers, and the descriptors, then fall to the monitor. */
static void deliver_missed_events(struct monitor *monitor)
{
    if (pol__event_thread_is_asleep() || pol__pool_is_finishing())
        return;
    bool some_stand_still = false, woke = false;
    for (unsigned i = 0; i < pol__worker_count(); i++) {
        struct worker *worker = &pol__workers[i];
        if (counter_read(&worker->dispatches) != worker->sample.dispatches)
            continue;
        some_stand_still = true;
        if (!clock_stops_when_idle() && earliest_timer_of(worker) <= monitor->now)
            woke |= deliver_timers(NULL, worker, monitor->now);
    }
    if (some_stand_still && monitor->now - pol__workers[0].sample.since >= interference_delay())
        woke |= deliver_descriptors(NULL);
    for (unsigned i = 0; woke && i < pol__worker_count(); i++)
        pol__workers[i].sample.sleeper_waits = true;
}

static void check_workers(struct monitor *monitor)
{
    pol__poller_review_waiters();
    deliver_missed_events(monitor);
    if (pol__work_went_unnoticed())
        pol__pool_start_worker();
    bool found_blocked = false;
    for (unsigned i = 0; i < pol__worker_count(); i++)
        found_blocked |= check_worker(monitor, &pol__workers[i]);
    monitor->tick = found_blocked ? SHORTEST_TICK : monitor->tick + monitor->tick / 4;
    if (monitor->tick > LONGEST_TICK)
        monitor->tick = LONGEST_TICK;
}

/* ---- The loop ---- */

static void look_for_deadlock(struct monitor *monitor)
{
    enum verdict verdict = pol__deadlock_verdict(monitor->activations);
    if (verdict == VERDICT_ALIVE || (verdict == VERDICT_STUCK && pol__hooks.stuck()))
        return;
    wake_by(monitor, monitor->now + monitor->deadlock_retry);
    if (monitor->deadlock_retry < LONGEST_DEADLOCK_RETRY)
        monitor->deadlock_retry *= 2;
}

static void keep_house(struct monitor *monitor)
{
    if (monitor->now >= monitor->housekeep_at) {
        enum trim_state stacks = pol__stacks_trim();
        bool more =
            stacks == TRIM_AGAIN_SOON || pol__hooks.housekeeping() || stacks == TRIM_AGAIN_LATER;
        int64_t pause = stacks == TRIM_AGAIN_SOON ? 0 : HOUSEKEEPING_INTERVAL;
        monitor->housekeep_at = more ? monitor->now + pause : POL_FOREVER;
    }
    wake_by(monitor, monitor->housekeep_at);
}

/* Returns false when the run has ended. */
static bool look_around(struct monitor *monitor)
{
    struct pool_status pool = pol__pool_status();
    if (pool.ended)
        return false;
    bool all_idle = pool.idle_workers == pol__worker_count();
    bool nothing_ran = all_idle && monitor->was_idle && pool.activations == monitor->activations;
    /* It rests only after a whole tick of idleness: for a program that wakes often, ticking is
     * cheaper than notifying the monitor each time. */
    bool rests = nothing_ran && pol__pool_let_monitor_rest(pool.activations);
    monitor->activations = pool.activations;
    monitor->was_idle = all_idle;

    if (!nothing_ran) {
        monitor->deadlock_retry = FIRST_DEADLOCK_RETRY;
        if (monitor->housekeep_at == POL_FOREVER)
            monitor->housekeep_at = monitor->now + HOUSEKEEPING_INTERVAL;
    }
    if (!rests) {
        check_workers(monitor);
        wake_by(monitor, monitor->now + monitor->tick);
    }
    supply_threads(monitor);
    if (rests || (all_idle && clock_stops_when_idle()))
        look_for_deadlock(monitor);
    pol__hooks.tick(monitor->now);
    keep_house(monitor);
    return true;
}

void pol__monitor(void)
{
    int slack = prctl(PR_GET_TIMERSLACK, 0UL, 0UL, 0UL, 0UL);
    prctl(PR_SET_TIMERSLACK, 5000UL, 0UL, 0UL, 0UL);
    struct monitor monitor = {.tick = LONGEST_TICK / 4, .housekeep_at = POL_FOREVER};
    for (;;) {
        uint32_t seen = atomic_load(&notifications);
        void (*job)(void) = atomic_exchange(&pending_job, NULL);
        if (job)
            job();
        monitor.now = real_now();
        monitor.wake_at = POL_FOREVER;
        if (!look_around(&monitor))
            break;
        pol__futex_wait(&notifications, seen, monitor.wake_at);
    }
    if (slack > 0)
        prctl(PR_SET_TIMERSLACK, (unsigned long)slack, 0UL, 0UL, 0UL);
}
