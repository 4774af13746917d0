/* Among fresh goroutines, `next` is the older neighbour and `previous` the newer. */
#include "sched/runqueue.h"

/* A thief walks what it takes while it has the victim's lock. */
#define STEAL_LIMIT 64

static void fifo_append(struct goroutine_fifo *fifo, struct goroutine *first,
                        struct goroutine *last)
{
    last->next = NULL;
    *(fifo->first ? &fifo->last->next : &fifo->first) = first;
    fifo->last = last;
}

static void promote_list(struct run_queue *queue, struct goroutine_fifo *list)
{
    if (list->first)
        fifo_append(&queue->woken, list->first, list->last);
    list->first = NULL;
}

static void promote(struct run_queue *queue, bool overdrawn_too)
{
    promote_list(queue, &queue->yielded);
    if (overdrawn_too)
        promote_list(queue, &queue->overdrawn);
}

static void append(struct run_queue *queue, struct goroutine_fifo *list, struct goroutine *first,
                   struct goroutine *last, size_t count)
{
    spin_lock(&queue->lock);
    fifo_append(list, first, last);
    counter_add(&queue->fifo_length, count);
    spin_unlock(&queue->lock);
}

void pol__queue_woken(struct run_queue *queue, struct goroutine *first, struct goroutine *last,
                      size_t count)
{
    append(queue, &queue->woken, first, last, count);
}

void pol__queue_yielded(struct run_queue *queue, struct goroutine *goroutine)
{
    append(queue, &queue->yielded, goroutine, goroutine, 1);
}

void pol__queue_overdrawn(struct run_queue *queue, struct goroutine *goroutine)
{
    append(queue, &queue->overdrawn, goroutine, goroutine, 1);
}

void pol__queue_promote(struct run_queue *queue, bool overdrawn_too)
{
    spin_lock(&queue->lock);
    promote(queue, overdrawn_too);
    spin_unlock(&queue->lock);
}

static void push_fresh(struct run_queue *queue, struct goroutine *newest, struct goroutine *oldest,
                       size_t count)
{
    spin_lock(&queue->lock);
    newest->previous = NULL;
    oldest->next = queue->newest_fresh;
    if (oldest->next) {
        oldest->next->previous = oldest;
    } else {
        queue->oldest_fresh = oldest;
        counter_add(&queue->oldest_fresh_changes, 1);
    }
    queue->newest_fresh = newest;
    counter_add(&queue->fresh_length, count);
    spin_unlock(&queue->lock);
}

void pol__queue_fresh(struct run_queue *queue, struct goroutine *goroutine)
{
    push_fresh(queue, goroutine, goroutine, 1);
}

static struct goroutine *pop_newest_fresh(struct run_queue *queue)
{
    struct goroutine *goroutine = queue->newest_fresh;
    queue->newest_fresh = goroutine->next;
    *(goroutine->next ? &goroutine->next->previous : &queue->oldest_fresh) = NULL;
    counter_add(&queue->fresh_length, -UINT64_C(1));
    return goroutine;
}

/* Cuts off `newest` and the `count` - 1 that are older. */
static void cut_oldest_fresh(struct run_queue *queue, struct goroutine *newest, size_t count)
{
    queue->oldest_fresh = newest->previous;
    *(newest->previous ? &newest->previous->next : &queue->newest_fresh) = NULL;
    counter_add(&queue->fresh_length, -count);
    counter_add(&queue->oldest_fresh_changes, 1);
}

/* Among very many goroutines, each stack is a miss in the TLB too. So a list is read ahead: the
 * stack of the goroutine that is to run next, and the record of the one after it. */
static void prefetch_ahead(const struct goroutine *next)
{
    if (!next)
        return;
    prefetch_stack(next);
    prefetch_record(next->next);
}

struct goroutine *pol__queue_take(struct run_queue *queue, bool fresh_first)
{
    spin_lock(&queue->lock);
    struct goroutine *goroutine;
    if (queue->newest_fresh && (fresh_first || !queue->woken.first)) {
        goroutine = pop_newest_fresh(queue);
    } else {
        struct goroutine_fifo *fifo = queue->woken.first       ? &queue->woken
                                      : queue->overdrawn.first ? &queue->overdrawn
                                                               : &queue->yielded;
        goroutine = fifo->first;
        if (goroutine) {
            fifo->first = goroutine->next;
            prefetch_ahead(goroutine->next);
            counter_add(&queue->fifo_length, -UINT64_C(1));
        }
    }
    spin_unlock(&queue->lock);
    return goroutine;
}

struct goroutine *pol__queue_take_oldest_fresh(struct run_queue *queue)
{
    spin_lock(&queue->lock);
    struct goroutine *goroutine = queue->oldest_fresh;
    if (goroutine)
        cut_oldest_fresh(queue, goroutine, 1);
    spin_unlock(&queue->lock);
    return goroutine;
}

static size_t thief_share(const counter *length)
{
    size_t half = (counter_read(length) + 1) / 2;
    return half < STEAL_LIMIT ? half : STEAL_LIMIT;
}

bool pol__queue_steal_fresh(struct run_queue *thief, struct run_queue *victim)
{
    spin_lock(&victim->lock);
    size_t count = thief_share(&victim->fresh_length);
    struct goroutine *oldest = victim->oldest_fresh;
    struct goroutine *newest = oldest;
    for (size_t i = 1; i < count; i++)
        newest = newest->previous;
    if (count)
        cut_oldest_fresh(victim, newest, count);
    spin_unlock(&victim->lock);
    if (count)
        push_fresh(thief, newest, oldest, count);
    return count > 0;
}

bool pol__queue_steal_woken(struct run_queue *thief, struct run_queue *victim)
{
    spin_lock(&victim->lock);
    promote(victim, true);
    size_t count = thief_share(&victim->fifo_length);
    struct goroutine *first = victim->woken.first;
    struct goroutine *last = first;
    for (size_t i = 1; i < count; i++)
        last = last->next;
    if (count) {
        victim->woken.first = last->next;
        counter_add(&victim->fifo_length, -count);
    }
    spin_unlock(&victim->lock);
    if (count)
        pol__queue_woken(thief, first, last, count);
    return count > 0;
}

void pol__queue_hand_down(struct worker *from, struct worker *to)
{
    struct run_queue *queue = &from->queue;
    struct goroutine *next = take_next(from);
    if (next)
        pol__queue_woken(&to->queue, next, next, 1);
    spin_lock(&queue->lock);
    promote(queue, true);
    struct goroutine_fifo all = queue->woken;
    size_t count = counter_read(&queue->fifo_length);
    queue->woken.first = NULL;
    counter_set(&queue->fifo_length, 0);
    spin_unlock(&queue->lock);
    if (count)
        pol__queue_woken(&to->queue, all.first, all.last, count);
}
