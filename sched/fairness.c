/* The fairness check. A worker prefers the goroutine that was woken last, so two that keep waking
 * each other would starve the rest; and the newest of the fresh ones, which would starve the old.
 * Every few dispatches, and whenever the monitor asks, it therefore delivers timers and
 * descriptors, and now and then begins a new turn, in which the goroutines that have been waiting
 * go first. */
#include "platform/clock.h"
#include "sched/choices.h"
#include "sched/events.h"
#include "sched/pace.h"

#define FAIRNESS_INTERVAL 128 /* dispatches */
/* How long partners may pass the worker between them while others wait. */
#define TURN (50 * POL_USEC)
#define OVERLONG_TURN (10 * TURN)
#define LONGEST_PENALTY (8 * POL_MSEC)
#define OLDEST_FRESH_INTERVAL (4 * POL_MSEC)
#define POLL_INTERVAL (200 * POL_USEC)

/* Who goes first. The kinds follow each other in this order. */
enum turn_kind {
    TURN_OF_WOKEN,
    TURN_OF_NEWEST,
    TURN_OF_WOKEN_AGAIN,
    TURN_OF_OLDEST,
    TURN_KINDS
};

static int64_t alive_on(const struct worker *worker)
{
    return (int64_t)(counter_read(&worker->spawned) - counter_read(&worker->finished));
}

/* An old goroutine may be the root of a large tree, and each tree that is half done takes memory.
 * So the next follows at once only if all that this one started have begun, or as many have ended.
 */
static bool oldest_has_settled(const struct worker *worker)
{
    return counter_read(&worker->queue.fresh_length) < worker->turn.fresh_before ||
           alive_on(worker) <= worker->turn.alive_before;
}

struct goroutine *pol__take_in_turn(struct worker *worker)
{
    struct turn *turn = &worker->turn;
    turn->takes++;
    /* With no woken goroutine waiting, their turn serves the fresh ones as the next would. */
    bool serves_fresh = turn->kind % 2 != 0 || counter_read(&worker->queue.fifo_length) == 0;
    turn->served_fresh |= serves_fresh;
    if (serves_fresh && turn->kind >= TURN_OF_WOKEN_AGAIN && oldest_has_settled(worker)) {
        uint64_t fresh = counter_read(&worker->queue.fresh_length);
        struct goroutine *oldest = fresh ? pol__queue_take_oldest_fresh(&worker->queue) : NULL;
        if (oldest) {
            turn->oldest_served = turn->began;
            turn->fresh_before = fresh;
            turn->alive_before = alive_on(worker);
            return oldest;
        }
    }
    return pol__queue_take(&worker->queue, turn->kind % 2 != 0);
}

/* Partners that compute between their messages overrun their turn, since we look at the clock only
 * every so many dispatches. They then stand back until the others can have had as long. */
static void end_turn(struct worker *worker, int64_t now)
{
    struct run_queue *queue = &worker->queue;
    struct turn *turn = &worker->turn;
    bool penalty_is_over = now >= turn->overdrawn_until;
    pol__queue_promote(queue, penalty_is_over);
    struct goroutine *next = take_next(worker);
    if (!next)
        return;
    int64_t length = (now - turn->began) / (turn->takes + !turn->takes);
    if (length < OVERLONG_TURN) {
        pol__queue_woken(queue, next, next, 1);
    } else {
        int64_t others =
            (int64_t)(counter_read(&queue->fifo_length) + counter_read(&queue->fresh_length));
        if (penalty_is_over)
            turn->overdrawn_until =
                now + (others < LONGEST_PENALTY / length ? others * length : LONGEST_PENALTY);
        pol__queue_overdrawn(queue, next);
    }
    notify_idle_workers();
}

static void begin_turn(struct worker *worker, int64_t now)
{
    struct turn *turn = &worker->turn;
    if (!lists_are_empty(&worker->queue))
        end_turn(worker, now);
    /* New goroutines that compute would otherwise keep a sleeper waiting for two slices. */
    bool skips_fresh =
        turn->kind % 2 == 0 && turn->served_fresh && now - turn->began > OVERLONG_TURN;
    turn->kind = (uint8_t)((turn->kind + 1 + skips_fresh) % TURN_KINDS);
    turn->began = now;
    turn->takes = 0;
    turn->served_fresh = false;
    if (now - turn->oldest_served >= OLDEST_FRESH_INTERVAL)
        turn->fresh_before = UINT64_MAX;
}

struct goroutine *pol__pick_fairly(struct worker *worker)
{
    counter_set(&worker->fairness_at, counter_read(&worker->dispatches) + FAIRNESS_INTERVAL);
    int64_t now = worker->checked = real_now();
    deliver_timers(worker, worker, now);
    deliver_descriptors_every(worker, now, POLL_INTERVAL);

    pol__pace_review(worker, now);
    if (now - worker->turn.began > TURN)
        begin_turn(worker, now);
    return take_queued(worker);
}
