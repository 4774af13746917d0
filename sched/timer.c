#include "sched/timer.h"

#include "sched/hooks.h"

static _Atomic bool has_dropped; /* the heaps may hold timers of dropped goroutines */

static bool fires_before(const struct timer *one, const struct timer *other)
{
    return one->when != other->when ? one->when < other->when : one->order < other->order;
}

/* Of two roots, either of which may be NULL. The result's `sibling` and `previous` are stale. */
static struct timer *meld(struct timer *one, struct timer *other)
{
    if (!one || !other)
        return one ? one : other;
    struct timer *parent = fires_before(one, other) ? one : other;
    struct timer *child = parent == one ? other : one;
    child->sibling = parent->child;
    if (child->sibling)
        child->sibling->previous = child;
    child->previous = parent;
    parent->child = child;
    return parent;
}

/* In pairs from the left, then from the right: this is what keeps the heap shallow. */
static struct timer *meld_siblings(struct timer *first)
{
    struct timer *pairs = NULL;
    while (first) {
        struct timer *second = first->sibling;
        struct timer *rest = second ? second->sibling : NULL;
        struct timer *pair = meld(first, second);
        pair->sibling = pairs;
        pairs = pair;
        first = rest;
    }
    struct timer *root = NULL;
    while (pairs) {
        struct timer *rest = pairs->sibling;
        root = meld(root, pairs);
        pairs = rest;
    }
    return root;
}

static void set_root(struct timer_heap *heap, struct timer *root)
{
    if (root != heap->root)
        atomic_store(&heap->earliest, root ? root->when : POL_FOREVER);
    heap->root = root;
}

static void heap_remove(struct timer_heap *heap, struct timer *timer)
{
    counter_add(&heap->length, -UINT64_C(1));
    struct timer *children = meld_siblings(timer->child);
    if (timer == heap->root) {
        set_root(heap, children);
        return;
    }
    struct timer *previous = timer->previous;
    *(previous->child == timer ? &previous->child : &previous->sibling) = timer->sibling;
    if (timer->sibling)
        timer->sibling->previous = previous;
    set_root(heap, meld(heap->root, children));
}

static void set_heap(struct timer *timer, struct timer_heap *heap)
{
    /* Release pairs with the load in pol__timer_stop(): after NULL we are done with the timer. */
    atomic_store_explicit(&timer->heap, heap, memory_order_release);
}

void pol__timer_set(struct worker *here, struct timer *timer, int64_t when)
{
    struct timer_heap *heap = &here->timers;
    timer->when = when;
    timer->child = NULL;
    spin_lock(&heap->lock);
    timer->order = heap->armed++;
    counter_add(&heap->length, 1);
    set_heap(timer, heap);
    set_root(heap, meld(heap->root, timer));
    bool is_earliest = heap->root == timer;
    spin_unlock(&heap->lock);
    if (is_earliest)
        pol__event_thread_note_timer(when);
}

bool pol__timer_stop(struct timer *timer)
{
    struct timer_heap *heap = atomic_load(&timer->heap);
    if (!heap)
        return false;
    spin_lock(&heap->lock);
    bool was_set = atomic_load(&timer->heap) != NULL;
    if (was_set) {
        heap_remove(heap, timer);
        set_heap(timer, NULL);
    }
    spin_unlock(&heap->lock);
    return was_set;
}

void pol__timers_fire(struct timer_heap *heap, int64_t now, struct wake_list *woken)
{
    spin_lock(&heap->lock);
    for (struct timer *timer; (timer = heap->root) && timer->when <= now;) {
        /* The claim comes first, so that nobody sees it parked with no timer. */
        struct goroutine *goroutine = timer->goroutine;
        if (goroutine && park_claim(goroutine, POL_ETIMEDOUT))
            wake_list_add(woken, goroutine);
        heap->firing += !goroutine;
        heap_remove(heap, timer);
        set_heap(timer, NULL);
        if (!goroutine) {
            spin_unlock(&heap->lock);
            timer->expire(timer, woken);
            spin_lock(&heap->lock);
            heap->firing--;
        }
    }
    spin_unlock(&heap->lock);
}

bool pol__worker_has_timers(struct worker *worker)
{
    struct timer_heap *heap = &worker->timers;
    spin_lock(&heap->lock);
    bool pending = heap->root || heap->firing > 0;
    spin_unlock(&heap->lock);
    return pending;
}

bool pol__timers_are_pending(void)
{
    bool pending = false;
    for (struct worker *worker = NULL; (worker = next_worker_in_use(worker));)
        pending |= pol__worker_has_timers(worker);
    return pending;
}

static void forget_dropped(struct timer_heap *heap)
{
    spin_lock(&heap->lock);
    struct timer *kept = NULL;
    for (struct timer *timer = heap->root, *rest; timer; timer = rest) {
        rest = meld_siblings(timer->child);
        timer->child = NULL;
        timer->when = timer->serves_waiters ? 0 : timer->when;
        if (timer->goroutine && is_dropped(timer->goroutine)) {
            set_heap(timer, NULL);
            counter_add(&heap->length, -UINT64_C(1));
        } else {
            kept = meld(kept, timer);
        }
    }
    heap->root = kept;
    atomic_store(&heap->earliest, kept ? kept->when : POL_FOREVER);
    spin_unlock(&heap->lock);

    struct wake_list woken = {0};
    pol__timers_fire(heap, 0, &woken);
    pol__wake_all(NULL, &woken);
}

void pol__timers_note_dropped(void)
{
    atomic_store(&has_dropped, true);
}

void pol__timers_forget_dropped(void)
{
    if (!atomic_exchange(&has_dropped, false))
        return;
    for (unsigned i = 0; i < pol__worker_count(); i++)
        forget_dropped(&pol__workers[i].timers);
}

int64_t pol__earliest_timer(void)
{
    int64_t earliest = POL_FOREVER;
    for (struct worker *worker = NULL; (worker = next_worker_in_use(worker));) {
        int64_t when = earliest_timer_of(worker);
        earliest = when < earliest ? when : earliest;
    }
    return earliest;
}
