/* Select. The fast path reads each channel's `ready` hint without a lock, and locks only the one
 * that it chooses. If none looks ready it locks them all, in address order, and then either finds
 * one that is or waits on each. It queues itself only after looking, so it cannot pair with itself.
 */
#include "channels/channel.h"

#include "sched/wait_memory.h"
#include "sched/worker.h"

#include <limits.h>

#define CASES_ON_STACK 16
#define HINT_BATCH 64
#define MOST_CASES (INT_MAX / 2)
#define CALL "pol_select"
#define NONE_FIRED INT_MIN

struct case_state {
    struct chan_waiter entry;
    bool held_twice; /* we took a second hold on the region that it gives */
    /* These two make arrays of their own, and have nothing to do with this case. */
    uint32_t shuffled; /* the index of a case */
    void *sorted;      /* a channel, in locking order */
};

struct selection {
    struct goroutine *self;
    pol_case *cases;
    size_t count;
    struct case_state *states; /* NULL while going by hints alone */
    size_t lock_count;
    bool repeats_a_channel;
    struct goroutine *woken;
    struct parcel *received;
};

static uint8_t wanted_by(const pol_case *choice)
{
    return choice->kind == POL_CASE_RECV ? CHAN_CAN_RECV : CHAN_CAN_SEND;
}

static struct wait_queue *list_of(const pol_case *choice)
{
    return choice->kind == POL_CASE_RECV ? &choice->chan->receivers : &choice->chan->senders;
}

/* With the channel's lock held. */
static ALWAYS_INLINE bool attempt(struct selection *selection, pol_case *choice,
                                  struct parcel *parcel)
{
    int result =
        choice->kind == POL_CASE_RECV
            ? chan_try_recv(choice->chan, choice->value, &selection->received, &selection->woken)
            : chan_try_send(choice->chan, choice->value, parcel, &selection->woken);
    if (result == CHAN_NOT_READY)
        return false;
    choice->status = result;
    return true;
}

/* ---- By hints ---- */

static uint8_t hint_of(pol_chan *ch)
{
    if (unlikely(chan_is_timer(ch))) {
        chan_lock(ch);
        pol__timer_chan_refresh(ch);
        chan_unlock(ch);
    }
    /* Relaxed: see chan_unlock(). */
    return atomic_load_explicit(&ch->ready, memory_order_relaxed);
}

/* Also checks every case for misuse. A select with a give takes the slow path, which makes the
 * parcel. Each batch replaces the choice so far, as often as it has its share of the ready cases.
 */
static ALWAYS_INLINE int fire_by_hint(struct selection *selection)
{
    int index = NONE_FIRED;
    uint32_t ready_so_far = 0;
    bool usable = selection->count <= MOST_CASES;
    for (size_t i = 0; i < selection->count;) {
        uint8_t ready[HINT_BATCH];
        uint32_t ready_count = 0;
        size_t first = i,
               end = selection->count - i < HINT_BATCH ? selection->count : i + HINT_BATCH;
        for (; i < end; i++) {
            const pol_case *choice = &selection->cases[i];
            if (!choice->chan)
                continue;
            chan_check(selection->self, choice->chan, choice->value, choice->size,
                       choice->kind != POL_CASE_RECV, CALL);
            usable &= choice->kind != POL_CASE_GIVE;
            ready[ready_count] = (uint8_t)(i - first);
            ready_count += (hint_of(choice->chan) & wanted_by(choice)) != 0;
        }
        if (ready_count) {
            uint32_t drawn = pol__random_below(selection->self, ready_so_far += ready_count);
            index = drawn < ready_count ? (int)(first + ready[drawn]) : index;
        }
    }
    if (!usable || index == NONE_FIRED)
        return NONE_FIRED;
    pol_case *choice = &selection->cases[index];
    chan_lock(choice->chan);
    bool fired = attempt(selection, choice, NULL);
    chan_unlock(choice->chan);
    return fired ? index : NONE_FIRED;
}

/* ---- Locking every channel ---- */

static bool is_above(const void *one, const void *other)
{
    return (uintptr_t)one > (uintptr_t)other;
}

static void sift_down(struct case_state *heap, size_t at, size_t count)
{
    void *sinking = heap[at].sorted;
    for (size_t child; (child = 2 * at + 1) < count; at = child) {
        child += child + 1 < count && is_above(heap[child + 1].sorted, heap[child].sorted);
        if (!is_above(heap[child].sorted, sinking))
            break;
        heap[at].sorted = heap[child].sorted;
    }
    heap[at].sorted = sinking;
}

/* By heap sort, since qsort may call malloc. */
static void sort(struct case_state *states, size_t count)
{
    for (size_t i = count / 2; i-- > 0;)
        sift_down(states, i, count);
    for (size_t end = count; end-- > 1;) {
        void *largest = states[0].sorted;
        states[0].sorted = states[end].sorted;
        states[end].sorted = largest;
        sift_down(states, 0, end);
    }
}

static void order_locks(struct selection *selection)
{
    struct case_state *states = selection->states;
    size_t count = 0;
    for (size_t i = 0; i < selection->count; i++) {
        if (selection->cases[i].chan)
            states[count++].sorted = selection->cases[i].chan;
    }
    sort(states, count);
    selection->lock_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || states[i].sorted != states[i - 1].sorted)
            states[selection->lock_count++].sorted = states[i].sorted;
    }
    selection->repeats_a_channel = selection->lock_count < count;
}

static void lock_all(struct selection *selection)
{
    for (size_t i = 0; i < selection->lock_count; i++) {
        pol_chan *ch = selection->states[i].sorted;
        chan_lock(ch);
        if (unlikely(chan_is_timer(ch)))
            pol__timer_chan_refresh(ch);
    }
}

/* The channel that fired goes last: its message may carry the only hold on the others. */
static void unlock_all(struct selection *selection, pol_chan *fired)
{
    for (size_t i = 0; i < selection->lock_count; i++) {
        if (selection->states[i].sorted != fired)
            chan_unlock(selection->states[i].sorted);
    }
    if (fired)
        chan_unlock(fired);
}

static bool is_ready(const pol_case *choice)
{
    return choice->chan && chan_readiness(choice->chan) & wanted_by(choice);
}

/* Takes any of the first `count` entries of `shuffled` out of them. */
static uint32_t draw(struct selection *selection, uint32_t count)
{
    uint32_t *place = &selection->states[pol__random_below(selection->self, count)].shuffled;
    uint32_t drawn = *place;
    *place = selection->states[count - 1].shuffled;
    return drawn;
}

/* A channel may look ready only for waiters that were claimed elsewhere. The attempt then fails. */
static int fire_locked(struct selection *selection)
{
    uint32_t ready_count = 0;
    for (size_t i = 0; i < selection->count; i++) {
        if (is_ready(&selection->cases[i]))
            selection->states[ready_count++].shuffled = (uint32_t)i;
    }
    for (; ready_count > 0; ready_count--) {
        uint32_t index = draw(selection, ready_count);
        if (attempt(selection, &selection->cases[index], selection->states[index].entry.parcel))
            return (int)index;
    }
    return NONE_FIRED;
}

static void enqueue(struct selection *selection, size_t index)
{
    pol_case *choice = &selection->cases[index];
    if (!choice->chan)
        return;
    struct chan_waiter *entry = &selection->states[index].entry;
    entry->waiter.goroutine = selection->self;
    entry->value = choice->value;
    entry->outcome = (int32_t)(2 * index);
    entry->more = 0;
    entry->needs_no_scan = false;
    wait_queue_append(list_of(choice), &entry->waiter);
    if (unlikely(chan_is_timer(choice->chan)))
        pol__timer_chan_watch(choice->chan, selection->self->worker);
}

/* Of several cases on one channel, the first in its queue fires. So then the order is drawn. */
static void enqueue_all(struct selection *selection)
{
    uint32_t count = (uint32_t)selection->count;
    if (likely(!selection->repeats_a_channel)) {
        for (uint32_t i = 0; i < count; i++)
            enqueue(selection, i);
        return;
    }
    for (uint32_t i = 0; i < count; i++)
        selection->states[i].shuffled = i;
    for (; count > 0; count--)
        enqueue(selection, draw(selection, count));
}

static bool describe_case(const void *object, size_t index, struct wait_subject *subject)
{
    const struct selection *selection = object;
    if (index >= selection->count)
        return false;
    const pol_case *choice = &selection->cases[index];
    /* Kinds are compared by address. */
    subject->kind = choice->kind == POL_CASE_RECV ? pol__to_receive.kind : pol__to_send.kind;
    /* A give that has fired may have taken its channel along. */
    if (choice->chan && (choice->kind != POL_CASE_GIVE ||
                         outcome_is_pending(atomic_load(&selection->self->outcome))))
        pol__chan_describe(choice->chan, subject);
    else
        subject->kind = NULL;
    return true;
}

/* A select with no channel waits on purpose. */
static void add_wakers(struct wait_graph *graph, const void *object, graph_node woken)
{
    const struct selection *selection = object;
    if (selection->lock_count == 0)
        pol__graph_edge(graph, LIVE, woken);
    for (size_t i = 0; i < selection->count; i++) {
        const pol_case *choice = &selection->cases[i];
        if (choice->chan)
            (choice->kind == POL_CASE_RECV ? pol__to_receive : pol__to_send)
                .wakers(graph, choice->chan, woken);
    }
}

/* Called with the locks held, which it drops. */
static int wait_on_all(struct selection *selection, int64_t deadline)
{
    static const struct wait_reason reason = {"in a select", .cancelable = true, .kind = "select",
                                              .describe_case = describe_case, .wakers = add_wakers};
    park_prepare(selection->self, &reason, selection);
    enqueue_all(selection);
    unlock_all(selection, NULL);
    int outcome = pol__park(selection->self, deadline);

    int index = outcome >= 0 ? outcome / 2 : NONE_FIRED;
    for (size_t i = 0; i < selection->count; i++) {
        pol_case *choice = &selection->cases[i];
        if ((int)i == index) {
            choice->status = outcome % 2 ? POL_ECLOSED : POL_OK;
            if (choice->kind == POL_CASE_RECV)
                selection->received = selection->states[i].entry.parcel;
        } else if (choice->chan && unlikely(chan_is_timer(choice->chan))) {
            waiter_withdraw(list_of(choice), &selection->states[i].entry.waiter,
                            timer_queue_lock(choice->chan));
        } else if (choice->chan) {
            waiter_withdraw(list_of(choice), &selection->states[i].entry.waiter,
                            chan_queue_lock(choice->chan));
        }
    }
    return index;
}

static int fire_or_wait(struct selection *selection, int64_t deadline)
{
    order_locks(selection);
    for (;;) {
        lock_all(selection);
        int index = fire_locked(selection);
        int refusal = index == NONE_FIRED ? wait_refusal(selection->self, deadline) : POL_OK;
        if (index != NONE_FIRED || refusal != POL_OK) {
            unlock_all(selection, index == NONE_FIRED ? NULL : selection->cases[index].chan);
            return index == NONE_FIRED ? refusal : index;
        }
        index = wait_on_all(selection, deadline);
        if (index != NONE_FIRED)
            return index;
    }
}

/* ---- Gives ---- */

static bool is_give(const pol_case *choice)
{
    return choice->chan && choice->kind == POL_CASE_GIVE;
}

/* How many of the first `count` entries of `sorted` are `key`, up to two. */
static unsigned occurrences(const struct case_state *states, size_t count, const void *key)
{
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (is_above(key, states[middle].sorted))
            low = middle + 1;
        else
            high = middle;
    }
    return (unsigned)(low < count && states[low].sorted == key) +
           (unsigned)(low + 1 < count && states[low + 1].sorted == key);
}

/* A give may hand over the hold that keeps another case's channel, whose queue we must still leave
 * after waking. For each such give, this takes a second hold. */
static void hold_twice_where_needed(struct selection *selection)
{
    struct case_state *states = selection->states;
    size_t count = 0;
    for (size_t i = 0; i < selection->count; i++) {
        if (selection->cases[i].chan)
            states[count++].sorted = pol__keeper_of(selection->self, selection->cases[i].chan);
    }
    sort(states, count);
    unsigned unknown = occurrences(states, count, KEEPER_UNKNOWN);
    for (size_t i = 0; i < selection->count; i++) {
        if (!is_give(&selection->cases[i]))
            continue;
        void *given = pol__parcel_keeper(states[i].entry.parcel);
        void *own = pol__keeper_of(selection->self, selection->cases[i].chan);
        states[i].held_twice =
            unknown > (own == KEEPER_UNKNOWN) || occurrences(states, count, given) > (own == given);
        if (states[i].held_twice)
            pol__parcel_hold_again(selection->self, states[i].entry.parcel);
    }
}

static bool make_parcels(struct selection *selection)
{
    bool made_all = true, gives = false;
    for (size_t i = 0; i < selection->count; i++) {
        pol_case *choice = &selection->cases[i];
        struct case_state *state = &selection->states[i];
        state->entry.parcel = NULL;
        state->held_twice = false;
        if (unlikely(is_give(choice)) && made_all) {
            state->entry.parcel = pol__chan_parcel(selection->self, choice->chan, choice->value,
                                                   choice->region, CALL);
            made_all = state->entry.parcel != NULL;
            gives = true;
        }
    }
    if (unlikely(gives) && made_all)
        hold_twice_where_needed(selection);
    return made_all;
}

static void settle_parcels(struct selection *selection, int fired)
{
    for (size_t i = 0; i < selection->count; i++) {
        pol_case *choice = &selection->cases[i];
        struct parcel *parcel = selection->states[i].entry.parcel;
        if (likely(!is_give(choice)) || !parcel)
            continue;
        if ((int)i == fired && choice->status == POL_OK)
            pol__parcel_sent(selection->self);
        else
            pol__parcel_cancel(selection->self, parcel);
    }
}

static ALWAYS_INLINE void conclude(struct selection *selection, int result)
{
    if (selection->woken)
        pol__wake(selection->self->worker, selection->woken);
    if (unlikely(selection->received))
        pol__parcel_open(selection->self, selection->received);
    if (result >= 0 && unlikely(selection->cases[result].status == POL_ECLOSED) &&
        selection->cases[result].kind != POL_CASE_RECV)
        pol__chan_note_closed(selection->self, CALL, true);
    leave_with(selection->self, RESULT_CASE, result);
}

static NOINLINE int select_slow(struct goroutine *self, pol_case *cases, size_t count,
                                int64_t deadline)
{
    struct case_state on_stack[CASES_ON_STACK];
    struct selection selection = {.self = self, .cases = cases, .count = count, .states = on_stack};
    if (count > CASES_ON_STACK)
        selection.states =
            count <= MOST_CASES ? pol__wait_memory_take(self, count * sizeof *on_stack) : NULL;
    if (!selection.states) {
        pol__leave(self);
        return POL_ENOMEM;
    }
    int result = make_parcels(&selection) ? fire_or_wait(&selection, deadline) : POL_ENOMEM;
    if (result < 0)
        uncount_operation(self);
    settle_parcels(&selection, result);
    conclude(&selection, result);
    for (size_t i = 0; i < count; i++) {
        if (unlikely(selection.states[i].held_twice))
            pol_region_release(cases[i].region);
    }
    if (selection.states != on_stack)
        pol__wait_memory_put(selection.states);
    return result;
}

static COLD void log_cases(struct goroutine *self, const pol_case *cases, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        bool sends = cases[i].kind != POL_CASE_RECV;
        if (cases[i].chan)
            chan_check(self, cases[i].chan, cases[i].value, cases[i].size, sends, CALL);
        struct step_object object = chan_as_object(cases[i].chan, false);
        pol__step_case(self, i, sends, &object);
    }
}

int pol_select(pol_case *cases, size_t count, int64_t deadline)
{
    struct selection selection = {.self = pol__enter(CALL), .cases = cases, .count = count};
    count_operation(selection.self);
    if (unlikely(calls_are_steps()))
        log_cases(selection.self, cases, count);
    int index = fire_by_hint(&selection);
    if (index == NONE_FIRED)
        return select_slow(selection.self, cases, count, deadline);
    conclude(&selection, index);
    return index;
}
