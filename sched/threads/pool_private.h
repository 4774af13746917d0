/* The inside of the pool. Its verbs are in pool.c, orders.c and chores.c, which alone take its
 * lock. Every function that is declared here is called with that held, and none drops it unless it
 * says so. */
#ifndef POL_SCHED_THREADS_POOL_PRIVATE_H
#define POL_SCHED_THREADS_POOL_PRIVATE_H

#include "sched/threads/pool.h"

struct thread_fifo {
    struct thread *first, **end;
};

struct pool {
    /* Changed under the lock, but read without it by busy workers. */
    _Alignas(2 * CACHE_LINE) _Atomic uint32_t request_count;
    struct goroutine *_Atomic finisher; /* while it is set, nobody else gets a worker */
    _Atomic unsigned helping;           /* threads that do a chore, or are invited to */
    /* The last to have the lock tried in vain to start an idle worker, usually for want of a
     * thread. Until somebody else takes the lock, trying again would change nothing. */
    _Atomic bool awaits_thread;

    /* It protects the rest, the list of the idle set, and the fields of threads and workers that
     * say so. */
    _Alignas(2 * CACHE_LINE) struct futex_lock lock;
    struct thread *threads, *spares, *event_thread, *retired;
    struct thread_fifo requests[2]; /* by `computing`: those that blocked must not queue behind */
    bool computing_turn;            /* which of the two was served last */
    bool event_thread_polls;        /* it sleeps in the poller, not on its futex */
    bool event_thread_checks;       /* it knows that it is to check the queues */
    bool start_pending;             /* a worker should be started, but no thread was free */
    bool thread_wanted;
    struct goroutine_fifo orders; /* fresh bound goroutines, which wait for threads */
    bool wants_retirement;        /* to make room for the first of those */
    bool orders_stall;            /* the last thread for one was not started */
    bool monitor_asleep;          /* it must be notified when a worker becomes busy */
    bool ended;
    unsigned starting_count; /* new threads that will soon be spares */
    unsigned thread_count, attached_count, computing_count, retiring_count;
    uint64_t activations, retakes, threads_started, lockings;
    uint64_t retake_requests;
    size_t old_stragglers; /* outlives the run, like the lock */
};

extern INTERNAL struct pool pol__pool;
static struct pool *const pool = &pol__pool;

static inline void lock_pool(void)
{
    pol__lock(&pool->lock);
    pool->lockings++;
    if (atomic_load(&pool->awaits_thread))
        atomic_store(&pool->awaits_thread, false);
}

static inline void unlock_pool(void)
{
    pol__unlock(&pool->lock);
}

/* Whether a worker is idle and may be given to any thread. */
static inline bool worker_is_available(void)
{
    return idle_worker_count() > 0 && !atomic_load(&pool->finisher);
}

/* ---- thread_lists.c ---- */

/* The list of all threads. */
void pol__threads_add(struct thread *thread);
void pol__threads_remove(struct thread *thread);

void pol__threads_add_spare(struct thread *thread);
void pol__threads_add_request(struct thread *thread);
/* Takes the thread off the spares or the requests, if it is among them. */
void pol__threads_unlist(struct thread *thread);
/* Whose turn it is, of at least one. Those that blocked alternate with those that computed. */
struct thread *pol__threads_next_request(void);

/* Notes the goroutine that an unlisted thread keeps without a worker, or NULL. */
void pol__thread_set_workerless(struct thread *thread, struct goroutine *goroutine, bool computing);
/* It no longer counts among those that are starting. */
void pol__thread_has_started(struct thread *thread);
/* Makes a thread look at the pool again. */
void pol__thread_notify(struct thread *thread);

/* ---- chores.c ---- */

/* For a spare that has been invited. Drops the lock meanwhile. */
void pol__chore_do(struct thread *thread);

/* ---- assign.c ---- */

/* For a thread without a worker: queues goroutines, and sees that a worker looks for them. */
void pol__queue_from_outside(struct goroutine *first, struct goroutine *last, size_t count);
void pol__queue_fresh_from_outside(struct goroutine *goroutine);

/* The thread finds the worker in its `granted`. */
void pol__assign(struct thread *thread, struct worker *worker);
/* A worker is idle. With `to_search` the thread is to find work for it; else it has a goroutine. */
void pol__assign_idle(struct thread *thread, bool to_search);
/* Gives an available worker, if any, to a free thread; or asks the monitor for a thread. */
void pol__assign_any_idle(void);
/* Gets a thread to become the event thread, if idle workers have anything to wait for. */
void pol__assign_event_thread(void);

/* For a thread that found no work, or whose worker is wanted, and that stays in its loop. */
void pol__release_worker(struct thread *thread);
/* For a worker whose thread will not be back to its loop soon. */
void pol__reassign_worker(struct worker *worker);
/* The same, for the worker of a running goroutine, which goes on without. */
void pol__take_worker_from(struct goroutine *goroutine, bool computing);
/* The two halves of pol__pool_retake(), with a heavy fence between them. `request` is a number that
 * has not been used before. The first returns whether the worker runs a goroutine. */
bool pol__ask_for_worker(struct worker *worker, uint64_t request, bool computing);
bool pol__try_to_take_worker(struct worker *worker, uint64_t request, bool computing);

#endif
