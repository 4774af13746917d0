/* A worker's runnable goroutines, in the order they run:
 *   next       the one woken last, so that partners take turns without a lock
 *   woken      first in, first out
 *   fresh      newest first, so that a tree of goroutines is run depth first
 *   overdrawn  those that have had much more than a turn
 *   yielded    first in, first out
 * The check in sched/fairness.c departs from that order so that none waits for ever. There is no
 * shared queue: any thread may add to a worker's lists, but only its own fills `next`. */
#ifndef POL_SCHED_RUNQUEUE_H
#define POL_SCHED_RUNQUEUE_H

#include "sched/park.h"
#include "sched/worker.h"

void pol__queue_woken(struct run_queue *queue, struct goroutine *first, struct goroutine *last,
                      size_t count);
void pol__queue_yielded(struct run_queue *queue, struct goroutine *goroutine);
void pol__queue_overdrawn(struct run_queue *queue, struct goroutine *goroutine);
void pol__queue_fresh(struct run_queue *queue, struct goroutine *goroutine);

/* Each returns NULL if there is none. */
struct goroutine *pol__queue_take(struct run_queue *queue, bool fresh_first);
struct goroutine *pol__queue_take_oldest_fresh(struct run_queue *queue);

/* Puts the yielded goroutines behind the woken ones, and perhaps the overdrawn ones too. */
void pol__queue_promote(struct run_queue *queue, bool overdrawn_too);

/* From sched/fairness.c: takes from the lists, in the order of the present turn. */
struct goroutine *pol__take_in_turn(struct worker *worker);

/* Each moves up to half of the victim's goroutines of that kind, oldest first, and says whether
 * there were any. */
bool pol__queue_steal_fresh(struct run_queue *thief, struct run_queue *victim);
bool pol__queue_steal_woken(struct run_queue *thief, struct run_queue *victim);

/* Moves all but the fresh goroutines of one worker, the caller's, behind another's woken ones. */
void pol__queue_hand_down(struct worker *from, struct worker *to);

static inline struct goroutine *peek_next(struct worker *worker)
{
    /* Relaxed: whoever goes on to use the goroutine takes it with take_next(). */
    return atomic_load_explicit(&worker->next, memory_order_relaxed);
}

static inline struct goroutine *take_next(struct worker *worker)
{
    return peek_next(worker) ? atomic_exchange(&worker->next, NULL) : NULL;
}

static inline void put_next(struct worker *worker, struct goroutine *goroutine)
{
    struct goroutine *displaced = take_next(worker);
    /* Release pairs with the exchange in take_next(). */
    atomic_store_explicit(&worker->next, goroutine, memory_order_release);
    if (displaced)
        pol__queue_woken(&worker->queue, displaced, displaced, 1);
}

static inline bool lists_are_empty(struct run_queue *queue)
{
    return (counter_read(&queue->fifo_length) | counter_read(&queue->fresh_length)) == 0;
}

static inline struct goroutine *take_queued(struct worker *worker)
{
    struct goroutine *next = take_next(worker);
    if (likely(next) || lists_are_empty(&worker->queue))
        return next;
    return pol__take_in_turn(worker);
}

static inline bool has_queued_work(struct worker *worker)
{
    return peek_next(worker) || !lists_are_empty(&worker->queue);
}

static inline bool any_queued_work(void)
{
    for (struct worker *worker = NULL; (worker = next_worker_in_use(worker));) {
        if (has_queued_work(worker))
            return true;
    }
    return false;
}

#endif
