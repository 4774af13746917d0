/* The one way to wait. A goroutine prepares, puts itself where its wakers will find it (under some
 * lock), unlocks and parks. A waker claims it, which only one can, and later wakes it, with no lock
 * held. Deadlines and cancellation are wakers like any other. For a wait in one queue,
 * wait_in_queue() in sched/wait_queue.h does all of the goroutine's part.
 *
 * After park_prepare() the goroutine must call pol__park(), with no safepoint between. When that
 * returns, it must leave every queue that it is still in before it prepares again. It may come back
 * on another thread, with errno carried over. */
#ifndef POL_SCHED_PARK_H
#define POL_SCHED_PARK_H

#include "sched/goroutine.h"
#include "sched/hooks.h"
#include "sched/label.h"
#include "sched/worker.h"

/* Values of `outcome` that mean "not claimed yet". Any other is what pol__park() returns. */
enum pending_outcome {
    OUTCOME_PENDING = INT32_MIN,
    OUTCOME_PENDING_CANCELABLE,
    /* Only wakers that share one lock can claim it, so a plain store is enough. */
    OUTCOME_PENDING_EXCLUSIVE,
    OUTCOME_LAST_PENDING = OUTCOME_PENDING_EXCLUSIVE /* the gdb script reads this */
};

struct wait_graph;
typedef uint32_t graph_node;

/* A kind of wait, as a dump describes it. */
struct wait_reason {
    const char *text; /* completes "waits ...": "to receive from a channel" */
    bool cancelable;
    bool on_watch; /* `object` is a struct watch, and is shown as its descriptor */
    /* Optional: the id of the goroutine that has `object` locked, or 0. It is called while the
     * waiter is suspended. */
    uint64_t (*owner)(const void *object);
    /* Waits on channels, locks and groups have a kind, and are counted in traces. `describe` adds
     * to a subject that has only that kind. A trace calls it as the goroutine parks, with the
     * object unlocked: see pol__trace_subject(). */
    const char *kind;
    void (*describe)(const void *object, struct wait_subject *subject);
    /* In its place for a select: describes one case, or returns false if there is no such case. */
    bool (*describe_case)(const void *object, size_t index, struct wait_subject *subject);
    /* For sched/wait_graph.h. The first adds an edge from all that could end the wait, other than a
     * cancellation; without it, the wait is never called stuck. The second is for locks. */
    void (*wakers)(struct wait_graph *graph, const void *object, graph_node woken);
    void (*blockers)(struct wait_graph *graph, const struct goroutine *waiter);
    bool is_for_goroutines; /* only the end of goroutines can end it */
    bool is_own;            /* the runtime's, and no step of the program */
};

static inline void park_prepare_as(struct goroutine *self, const struct wait_reason *reason,
                                   const void *object, enum pending_outcome pending)
{
    self->wait_reason = reason;
    self->wait_object = object;
    /* Release pairs with the claim in pol__cancel(); other wakers are ordered by their lock. */
    atomic_store_explicit(&self->outcome, pending, memory_order_release);
}

static inline enum pending_outcome pending_outcome_for(const struct wait_reason *reason)
{
    return reason->cancelable ? OUTCOME_PENDING_CANCELABLE : OUTCOME_PENDING;
}

static inline void park_prepare(struct goroutine *self, const struct wait_reason *reason,
                                const void *object)
{
    park_prepare_as(self, reason, object, pending_outcome_for(reason));
}

/* Returns the outcome of the claim: the waker's, POL_ETIMEDOUT or POL_ECANCELED. */
int pol__park(struct goroutine *self, int64_t deadline);

static inline bool outcome_is_pending(int32_t outcome)
{
    return outcome <= OUTCOME_LAST_PENDING;
}

/* The winner owns the goroutine's wait until it calls pol__wake(), which it must. */
static inline bool park_claim(struct goroutine *goroutine, int32_t outcome)
{
    int32_t seen = atomic_load(&goroutine->outcome);
    return outcome_is_pending(seen) &&
           atomic_compare_exchange_strong(&goroutine->outcome, &seen, outcome);
}

/* Makes a claimed goroutine the next to run on `here`, the caller's worker. A thread without a
 * worker passes NULL. */
void pol__wake(struct worker *here, struct goroutine *goroutine);

/* Claimed goroutines, to be woken in order once the lock is dropped. All-zero is empty. */
struct wake_list {
    struct goroutine *first, *last;
    size_t length;
};

static inline void wake_list_add(struct wake_list *list, struct goroutine *goroutine)
{
    goroutine->next = NULL;
    *(list->last ? &list->last->next : &list->first) = goroutine;
    list->last = goroutine;
    list->length++;
}

/* Queues them behind what is already runnable, and empties the list. `here` may be NULL.
 * Returns whether there were any. */
bool pol__wake_all(struct worker *here, struct wake_list *list);

/* The same, except that a lone goroutine runs next. */
static inline void pol__wake_soon(struct worker *here, struct wake_list *list)
{
    if (list->length == 1)
        pol__wake(here, list->first);
    else
        pol__wake_all(here, list);
}

/* Only goroutines under a group and attached threads can be. The latter are among the bound. */
static inline bool may_be_canceled(const struct goroutine *goroutine)
{
    return goroutine->scope || goroutine->bound;
}

/* Ends the goroutine's cancelable waits, now and from now on. */
void pol__cancel(struct goroutine *goroutine, struct wake_list *woken);

/* Whether pol_now() has reached a positive deadline. */
bool pol__clock_has_reached(int64_t deadline);

static inline bool deadline_has_passed(int64_t deadline)
{
    return deadline != POL_FOREVER && (deadline <= POL_NOWAIT || pol__clock_has_reached(deadline));
}

/* Call it only to report a cancellation to the program: it tells ThreadSanitizer that the canceller
 * came first. */
static inline bool is_canceled(struct goroutine *self)
{
    bool canceled = atomic_load(&self->canceled);
    if (canceled)
        sanitizer_acquire(fiber_of(self), &pol__shared_edges[EDGE_CANCEL]);
    return canceled;
}

/* Saves reading the clock. The monitor asks for a fairness check every few milliseconds, so the
 * time of the last is recent unless one is due. If we are wrong, the goroutine parks and then times
 * out. */
static inline bool is_distant(const struct goroutine *self, int64_t deadline)
{
    const struct worker *worker = self->worker;
    return deadline > worker->checked + 100 * POL_MSEC && !fairness_check_is_due(worker);
}

/* Why a cancelable wait need not begin: POL_ECANCELED or POL_ETIMEDOUT; else POL_OK. */
static inline int wait_refusal(struct goroutine *self, int64_t deadline)
{
    if (unlikely(is_canceled(self)))
        return POL_ECANCELED;
    return !is_distant(self, deadline) && deadline_has_passed(deadline) ? POL_ETIMEDOUT : POL_OK;
}

/* Goes to the back of the run queue. */
void pol__yield(struct goroutine *self);

#endif
