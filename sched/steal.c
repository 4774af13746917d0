/* Work stealing. Moving a goroutine to another core costs more than many hand-offs on one, so a
 * thief takes only goroutines that would otherwise have to wait. To tell, it watches a few victims
 * together, for a few microseconds. Whether stealing pays at all is for sched/pace.h to say. */
#include "sched/steal.h"

#include "platform/clock.h"
#include "sched/choices.h"
#include "sched/dispatch.h"
#include "sched/events.h"
#include "sched/pace.h"

/* How long a goroutine must have been seen to wait. Most new ones are awaited at once, and short.
 */
#define FRESH_WAITS (3 * POL_USEC)
#define NEXT_WAITS 200
/* After one has, so many more are taken from `next` as soon as they are seen. */
#define EAGER_STEALS 15
#define WORTH_MOVING (8 * POL_USEC)
#define FUTILE_STEALS 2
#define HOLDING_BACK (24 * POL_USEC)
#define SEARCH_TIME (30 * POL_USEC)
#define WATCH_TIME (FRESH_WAITS + POL_USEC / 2)
#define LONG_QUEUE 64
#define MOST_SEARCHERS 4
#define MOST_VICTIMS 4
#define MOST_CANDIDATES 16

enum source {
    FROM_NOWHERE,
    FROM_FRESH,
    FROM_WOKEN,
    FROM_NEXT
};

/* A count that moves while a list does, and since when it has not. */
struct standstill {
    uint64_t count;
    int64_t since; /* 0 while the list is empty */
};

struct victim {
    struct worker *worker;
    struct standstill next, fresh;
};

struct victims {
    struct victim each[MOST_VICTIMS];
    unsigned count;
    int64_t next_waits;
};

static bool has_stood_for(struct standstill *standstill, bool occupied, uint64_t count, int64_t now,
                          int64_t time)
{
    if (!occupied || !standstill->since || count != standstill->count)
        *standstill = (struct standstill){count, occupied ? now : 0};
    return occupied && now - standstill->since >= time;
}

/* Which of the victim's lists, if any, is worth stealing from. */
static enum source look_at(struct victim *victim, int64_t now, int64_t next_waits)
{
    struct worker *worker = victim->worker;
    struct run_queue *queue = &worker->queue;
    uint64_t fresh = counter_read(&queue->fresh_length);
    bool is_idle = atomic_load(&worker->idle);
    if (has_stood_for(&victim->fresh, fresh, counter_read(&queue->oldest_fresh_changes), now,
                      is_idle || fresh >= LONG_QUEUE ? 0 : FRESH_WAITS))
        return FROM_FRESH;
    if (!is_idle && is_spared(worker, now))
        return FROM_NOWHERE;
    if (counter_read(&queue->fifo_length))
        return FROM_WOKEN;
    return has_stood_for(&victim->next, peek_next(worker), counter_read(&worker->dispatches), now,
                         is_idle ? 0 : next_waits)
               ? FROM_NEXT
               : FROM_NOWHERE;
}

/* Goes round the workers in use from `first`, for at most `candidates` of them. Those that have
 * work queued are preferred to those that are merely busy. */
static struct victims choose_victims(const struct worker *thief, unsigned first,
                                     unsigned candidates, int64_t now)
{
    struct victims victims = {.next_waits = thief && thief->stealing.eager ? 0 : NEXT_WAITS};
    unsigned with_work = 0;
    for (struct worker *worker = NULL; candidates-- > 0 && with_work < MOST_VICTIMS &&
                                       (worker = next_worker_in_round(first, worker));) {
        bool is_idle = atomic_load(&worker->idle);
        bool is_open = is_idle || !is_spared(worker, now);
        bool has_work =
            is_open ? has_queued_work(worker) : counter_read(&worker->queue.fresh_length);
        if (worker != thief &&
            (has_work || (is_open && !is_idle && victims.count < MOST_VICTIMS))) {
            unsigned place = has_work ? with_work++ : victims.count;
            if (victims.count < MOST_VICTIMS)
                victims.each[victims.count++] = victims.each[place];
            victims.each[place] = (struct victim){.worker = worker};
        }
    }
    return victims;
}

/* Returns the first source that is worth it, and sets *chosen; or FROM_NOWHERE, after WATCH_TIME or
 * as soon as the thief has work of its own. */
static enum source watch(struct victims *victims, struct worker *thief, int64_t began,
                         struct worker **chosen)
{
    for (int64_t now = began; victims->count && now - began < WATCH_TIME;) {
        for (unsigned i = 0; i < victims->count; i++) {
            enum source source = look_at(&victims->each[i], now, victims->next_waits);
            *chosen = victims->each[i].worker;
            if (source != FROM_NOWHERE)
                return source;
        }
        if (thief && !lists_are_empty(&thief->queue))
            break;
        cpu_relax();
        now = real_now();
    }
    return FROM_NOWHERE;
}

bool pol__work_is_waiting(uint64_t *random)
{
    int64_t now = real_now();
    unsigned first = (unsigned)(random_next(random) % pol__worker_count());
    /* One at a time, so that a look takes no longer with more workers. */
    for (struct worker *worker = NULL; (worker = next_worker_in_round(first, worker));) {
        if (is_spared(worker, now) && !atomic_load(&worker->idle)) {
            pol__pace_check_spared(worker);
            break;
        }
    }
    now = real_now();
    struct victims victims = choose_victims(NULL, first, MAX_WORKERS, now);
    struct worker *chosen;
    return watch(&victims, NULL, real_now(), &chosen) != FROM_NOWHERE;
}

static bool steal_next(struct worker *thief, struct worker *victim)
{
    prefetch_record(peek_next(victim));
    struct goroutine *goroutine = take_next(victim);
    if (goroutine)
        put_next(thief, goroutine);
    thief->stealing.eager = thief->stealing.eager ? thief->stealing.eager - 1
                            : goroutine           ? EAGER_STEALS
                                                  : 0;
    return goroutine != NULL;
}

static bool steal(struct worker *thief, struct victims *victims, int64_t now)
{
    counter_add(&thief->steal_attempts, victims->count);
    struct worker *victim = NULL;
    enum source source = watch(victims, thief, now, &victim);
    bool stole = source == FROM_FRESH   ? pol__queue_steal_fresh(&thief->queue, &victim->queue)
                 : source == FROM_WOKEN ? pol__queue_steal_woken(&thief->queue, &victim->queue)
                                        : source == FROM_NEXT && steal_next(thief, victim);
    if (stole) {
        counter_add(&thief->steals, 1);
        pol__pace_note_steal(thief, victim);
        thief->stealing.stole_at = source == FROM_FRESH ? 0 : now;
        thief->stealing.operations = counter_read(&thief->operations);
    }
    return stole;
}

static bool deliver_all_timers(struct worker *here, int64_t now)
{
    bool found = false;
    for (struct worker *owner = NULL; (owner = next_worker_in_use(owner));)
        found |= deliver_timers(here, owner, now);
    return found;
}

/* Searchers are limited to half of the other workers that are awake, and to a few in all. */
static bool may_spin(struct thread *thread)
{
    struct idle_state state = idle_state();
    unsigned searchers = searchers_in(state) - thread->searching;
    unsigned others_awake = pol__worker_count() - idle_workers_in(state) - 1;
    return searchers < MOST_SEARCHERS && 2 * searchers < others_awake;
}

/* Goroutines that fight over a mutex make no operations that a pace could be measured in. A steal
 * of one is futile if it soon parks again, and after a few of those the thief holds back. */
static int64_t hold_back_if_futile(struct worker *thief, int64_t now)
{
    struct stealing *last = &thief->stealing;
    if (!last->stole_at)
        return now;
    bool futile =
        now - last->stole_at < WORTH_MOVING && counter_read(&thief->operations) == last->operations;
    last->futile = futile ? last->futile + (last->futile < 4 * FUTILE_STEALS) : last->futile / 2;
    last->stole_at = 0;
    return last->futile >= FUTILE_STEALS ? spin_until(now + HOLDING_BACK) : now;
}

/* Returns whether it is worth picking again. */
static bool search(struct thread *thread)
{
    struct worker *worker = thread->worker;
    int64_t began = real_now();
    pol__pace_note_idle(worker, began);
    pol__pace_review(worker, began);
    if (deliver_all_timers(worker, began) || deliver_descriptors_every(worker, began, 0))
        return true;
    if (pol__pool_has_requests())
        return false;
    began = hold_back_if_futile(worker, began);
    for (int64_t now = began;;) {
        /* Every wake-up reads the count, so it is left alone if that would change nothing. */
        if (now != began || idle_worker_count() > 0)
            begin_searching(thread);
        unsigned first = (unsigned)(random_next(&worker->random) % pol__worker_count());
        struct victims victims = choose_victims(worker, first, MOST_CANDIDATES, now);
        if (steal(worker, &victims, now) || has_queued_work(worker))
            return true;
        now = spin_until(now + POL_USEC); /* in case there was nobody to watch */
        if (deliver_all_timers(worker, now))
            return true;
        if (now - began > SEARCH_TIME || !may_spin(thread) || pol__pool_has_requests())
            return false;
    }
}

struct goroutine *pol__find_work(struct thread *thread)
{
    struct worker *worker = thread->worker;
    while (!pol__pool_wants_worker(worker)) {
        struct goroutine *goroutine = pol__pick(worker);
        if (goroutine) {
            if (worker->pace.idle_since)
                pol__pace_note_busy(worker, real_now());
            if (end_searching(thread) && pol__work_went_unnoticed())
                pol__pool_start_worker();
            return goroutine;
        }
        if (pick_is_exhaustive() || !search(thread))
            break;
    }
    return NULL;
}
