/* A queue of parked goroutines, under a lock of its owner's. Entries live on the waiters' stacks.
 *
 * Whoever claims a waiter takes it off the queue. A deadline or a cancellation claims the goroutine
 * without knowing its queue, so then the goroutine takes its waiter off itself. */
#ifndef POL_SCHED_WAIT_QUEUE_H
#define POL_SCHED_WAIT_QUEUE_H

#include "sched/park.h"
#include "sched/thread.h"

struct waiter {
    struct waiter *next, *previous; /* a ring; `next` is NULL once it is off the queue */
    struct goroutine *goroutine;
};

/* All-zero is empty. */
struct wait_queue {
    struct waiter *first;
};

static inline void wait_queue_append(struct wait_queue *queue, struct waiter *waiter)
{
    struct waiter *first = queue->first;
    if (!first) {
        queue->first = waiter->next = waiter->previous = waiter;
        return;
    }
    waiter->next = first;
    waiter->previous = first->previous;
    first->previous->next = waiter;
    first->previous = waiter;
}

static inline void wait_queue_prepend(struct wait_queue *queue, struct waiter *waiter)
{
    wait_queue_append(queue, waiter);
    queue->first = waiter;
}

/* Does nothing if a waker has taken the waiter off already. */
static inline void wait_queue_remove(struct wait_queue *queue, struct waiter *waiter)
{
    struct waiter *next = waiter->next;
    if (!next)
        return;
    if (next == waiter) {
        queue->first = NULL;
    } else {
        next->previous = waiter->previous;
        waiter->previous->next = next;
        if (queue->first == waiter)
            queue->first = next;
    }
    waiter->next = NULL;
}

/* The waiter after this one, or NULL. */
static inline struct waiter *wait_queue_after(const struct wait_queue *queue,
                                              const struct waiter *waiter)
{
    return waiter->next == queue->first ? NULL : waiter->next;
}

/* ---- For a waker, which has the lock ---- */

/* Takes the waiter off the queue, and claims its goroutine. False if another waker was first. */
static ALWAYS_INLINE bool waiter_claim(struct wait_queue *queue, struct waiter *waiter,
                                       int32_t outcome)
{
    wait_queue_remove(queue, waiter);
    _Atomic int32_t *word = &waiter->goroutine->outcome;
    /* Relaxed: the queue's lock orders the load after the waiter's prepare, and the wake orders the
     * store before the waiter reads it. */
    if (likely(atomic_load_explicit(word, memory_order_relaxed) == OUTCOME_PENDING_EXCLUSIVE)) {
        atomic_store_explicit(word, outcome, memory_order_relaxed);
        return true;
    }
    return park_claim(waiter->goroutine, outcome);
}

/* Takes off waiters until it has claimed one. NULL if there is none. */
static inline struct waiter *wait_queue_claim(struct wait_queue *queue, int32_t outcome)
{
    for (struct waiter *waiter; (waiter = queue->first);) {
        if (waiter_claim(queue, waiter, outcome))
            return waiter;
    }
    return NULL;
}

static inline void wait_queue_claim_all(struct wait_queue *queue, int32_t outcome,
                                        struct wake_list *woken)
{
    for (struct waiter *waiter; (waiter = wait_queue_claim(queue, outcome));)
        wake_list_add(woken, waiter->goroutine);
}

/* ---- For the goroutine that waits ---- */

/* Where to keep the entry for a wait that cannot be cancelled. An attached thread that is dropped
 * in one ends, and its stack goes with it, while the entry is still queued. So it uses the room for
 * arguments in its record, which lasts as long as the run. */
static inline void *lasting_entry(struct goroutine *self, void *on_stack)
{
    return unlikely(self->bound && self->thread->attached) ? self->argument_bytes : on_stack;
}

/* How to take and drop a queue's lock. The functions below are always inlined, so with constant
 * functions here the calls are direct. */
struct queue_lock {
    void (*lock)(void *object);
    void (*unlock)(void *object);
    void *object;
};

static inline void lock_spinlock(void *lock)
{
    spin_lock(lock);
}

static inline void unlock_spinlock(void *lock)
{
    spin_unlock(lock);
}

static ALWAYS_INLINE struct queue_lock queue_spinlock(struct spinlock *lock)
{
    return (struct queue_lock){lock_spinlock, unlock_spinlock, lock};
}

static inline void lock_futex_lock(void *lock)
{
    pol__lock(lock);
}

static inline void unlock_futex_lock(void *lock)
{
    pol__unlock(lock);
}

static ALWAYS_INLINE struct queue_lock queue_futex_lock(struct futex_lock *lock)
{
    return (struct queue_lock){lock_futex_lock, unlock_futex_lock, lock};
}

/* After a park, for a waiter that no waker may have taken off. The lock is not held. */
static ALWAYS_INLINE void waiter_withdraw(struct wait_queue *queue, struct waiter *waiter,
                                          struct queue_lock lock)
{
    lock.lock(lock.object);
    wait_queue_remove(queue, waiter);
    lock.unlock(lock.object);
}

struct wait {
    struct wait_queue *queue;
    struct queue_lock lock;
    const struct wait_reason *reason;
    const void *object; /* what a dump says that it waits on */
    int64_t deadline;
    bool at_front;
    bool exclusive; /* only this queue's wakers can end it: it has no deadline and no cancelling */
};

/* Queues the waiter, drops the lock, which the caller has, and parks. Returns the outcome, with the
 * waiter off the queue. Only after a negative one does it touch the queue or its lock again. */
static ALWAYS_INLINE int wait_in_queue(struct goroutine *self, struct waiter *waiter,
                                       struct wait wait)
{
    waiter->goroutine = self;
    if (wait.at_front)
        wait_queue_prepend(wait.queue, waiter);
    else
        wait_queue_append(wait.queue, waiter);
    park_prepare_as(self, wait.reason, wait.object,
                    wait.exclusive ? OUTCOME_PENDING_EXCLUSIVE : pending_outcome_for(wait.reason));
    wait.lock.unlock(wait.lock.object);
    int outcome = pol__park(self, wait.deadline);
    if (unlikely(outcome < 0))
        waiter_withdraw(wait.queue, waiter, wait.lock);
    return outcome;
}

#endif
