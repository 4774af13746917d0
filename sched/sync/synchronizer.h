/* What every lock of sync.h is made of: a value and a queue of waiters, inside the user's object.
 *
 * One word holds the value, the queue's lock and whether the queue has anybody. So an operation
 * that concerns no waiter is one compare-and-swap, and the last touch of any operation is the store
 * that lets others on, which may then free the object.
 *
 * A waiter whose deadline has passed must still leave the queue, but by the time that it runs, a
 * waker may have taken it off and freed the object. So it touches the object only while it has its
 * own entry pinned, and a waker that takes off such an entry waits for the pin to go. */
#ifndef POL_SCHED_SYNC_SYNCHRONIZER_H
#define POL_SCHED_SYNC_SYNCHRONIZER_H

#include "sched/steps.h"
#include "sched/wait_graph.h"
#include "sched/wait_queue.h"

enum {
    SYNCHRONIZER_LOCKED = 1,  /* the queue is locked, and only its locker may change the word */
    SYNCHRONIZER_WAITERS = 2, /* the first in the queue is waiting to be woken */
    SYNCHRONIZER_SHIFT = 2,
};

/* The two highest bits of a value are tied to the address: a copy loses them when it is locked. */
#define SYNCHRONIZER_LOWEST_TIED (UINT64_C(1) << 60)
/* The part of the stamp that is taken from the address begins here. */
#define STAMP_ADDRESS_SHIFT 40

struct __attribute__((may_alias)) synchronizer {
    _Atomic uint64_t word;
    struct wait_queue waiters;
    _Atomic uint64_t stamp; /* the run and the address at which `waiters` was last good */
};

static inline uint64_t synchronizer_value(struct synchronizer *base)
{
    return atomic_load(&base->word) >> SYNCHRONIZER_SHIFT;
}

/* Whether it has the address at which it was last locked. */
static inline bool synchronizer_is_in_place(struct synchronizer *base)
{
    uint64_t address = (uintptr_t)base / sizeof(uint64_t) << STAMP_ADDRESS_SHIFT;
    return (atomic_load(&base->stamp) ^ address) >> STAMP_ADDRESS_SHIFT == 0;
}

/* The caller, if it may try an operation without entering the runtime; else NULL. */
static inline struct goroutine *synchronizer_shortcut(void)
{
    struct goroutine *self = pol__current();
    return needs_attention(self) ? NULL : self;
}

/* On any thread. `number` is from pol__lock_name_number(). */
void pol__synchronizer_set_name(struct synchronizer *base, unsigned number);
void pol__synchronizer_describe(const void *base, struct wait_subject *subject);

/* The part of a wait_reason that has waits on a lock named in dumps and counted in traces. */
#define WAIT_ON_LOCK(noun) \
    .kind = (noun), .describe = pol__synchronizer_describe, .wakers = pol__woken_by_users

/* A lock that was once unlocked by another than its owner is a signal between goroutines, and its
 * owner is not presumed to keep anybody waiting. */
void pol__synchronizer_note_signal(struct synchronizer *base);
bool pol__synchronizer_is_signal(const struct synchronizer *base);

void pol__synchronizer_step(struct goroutine *self, struct synchronizer *base, enum noun noun);

/* pol__enter() for a call on a lock. */
static ALWAYS_INLINE struct goroutine *enter_on_lock(const char *call, void *lock, enum noun noun)
{
    struct goroutine *self = pol__enter(call);
    if (unlikely(calls_are_steps()))
        pol__synchronizer_step(self, lock, noun);
    return self;
}

/* Returns the value. */
uint64_t pol__synchronizer_lock(struct synchronizer *base);

struct sync_waiter {
    struct waiter waiter;
    _Atomic uint8_t presence; /* see synchronizer.c */
    bool overtaken;           /* on a mutex: it was woken before, and lost the race */
    bool contending;          /* on a mutex: it has been woken, but keeps its place */
    uint8_t share;            /* on a rwmutex: what it asks for */
};

_Static_assert(sizeof(struct sync_waiter) <= INLINE_ARGUMENT_BYTES, "see lasting_entry()");

/* The entry for the caller to wait with: `on_stack`, unless that might not last. */
static inline struct sync_waiter *sync_waiter_for(struct goroutine *self,
                                                  struct sync_waiter *on_stack)
{
    struct sync_waiter *entry = lasting_entry(self, on_stack);
    *entry = (struct sync_waiter){.waiter.goroutine = self};
    return entry;
}

/* NULL if nobody waits. */
static inline struct sync_waiter *synchronizer_first(const struct synchronizer *base)
{
    return base->waiters.first ? CONTAINER_OF(base->waiters.first, struct sync_waiter, waiter)
                               : NULL;
}

static inline void synchronizer_unlock(struct synchronizer *base, uint64_t value)
{
    const struct sync_waiter *first = synchronizer_first(base);
    uint64_t word =
        value << SYNCHRONIZER_SHIFT | (first && !first->contending ? SYNCHRONIZER_WAITERS : 0);
    /* Release pairs with every compare-and-swap of the word. */
    atomic_store_explicit(&base->word, word, memory_order_release);
}

/* Queues the entry, unlocks and parks. Returns the outcome. Unless it was claimed with
 * `contending` set, the entry is then off the queue, and the object may be gone. */
int pol__synchronizer_wait(struct synchronizer *base, uint64_t value, struct sync_waiter *entry,
                           const struct wait_reason *reason, int64_t deadline);

/* Takes off the entry of a goroutine that its deadline, or the end of the run, has claimed. */
void pol__synchronizer_dismiss(struct synchronizer *base, struct sync_waiter *entry);

/* Takes the entry off the queue, and returns its goroutine if it could claim that with POL_OK. */
static inline struct goroutine *synchronizer_claim(struct synchronizer *base,
                                                   struct sync_waiter *entry)
{
    struct goroutine *goroutine = entry->waiter.goroutine;
    if (waiter_claim(&base->waiters, &entry->waiter, POL_OK))
        return goroutine;
    pol__synchronizer_dismiss(base, entry);
    return NULL;
}

/* Unlocks and wakes every waiter with POL_OK. */
void pol__synchronizer_open(struct goroutine *self, struct synchronizer *base, uint64_t value);

#endif
