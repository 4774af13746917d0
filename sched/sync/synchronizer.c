#include "sched/sync/synchronizer.h"

#include "sched/worker.h"

/* A lock lives in the user's memory, so it can outlast a run, be moved by a collector, or be copied
 * by mistake. In each case its queue is no longer valid. The stamp detects that: it has the number
 * of the run in its low bits, then a mark, the number of the lock's name, and part of its address.
 * Its accesses are relaxed: the synchronizer's lock orders them, and require_sane() accepts any
 * value ever stored. */
#define RUN_BITS 25
#define RUN_MASK ((UINT64_C(1) << RUN_BITS) - 1)
#define SIGNAL_MARK (UINT64_C(1) << RUN_BITS)
#define NAME_SHIFT (RUN_BITS + 1)
#define NAME_MASK (((UINT64_C(1) << LOCK_NAME_BITS) - 1) << NAME_SHIFT)
#define LASTING_MASK (NAME_MASK | SIGNAL_MARK)

_Static_assert(NAME_SHIFT + LOCK_NAME_BITS == STAMP_ADDRESS_SHIFT, "the parts of a stamp adjoin");

static uint64_t read_stamp(struct synchronizer *base)
{
    return atomic_load_explicit(&base->stamp, memory_order_relaxed);
}

/* Naming takes no lock, so the name and the rest of the stamp may change at once. */
static void change_stamp(struct synchronizer *base, uint64_t mask, uint64_t bits)
{
    uint64_t stamp = read_stamp(base);
    while (!atomic_compare_exchange_weak(&base->stamp, &stamp, (stamp & ~mask) | bits)) {
    }
}

void pol__synchronizer_set_name(struct synchronizer *base, unsigned number)
{
    change_stamp(base, NAME_MASK, (uint64_t)number << NAME_SHIFT);
}

void pol__synchronizer_describe(const void *base, struct wait_subject *subject)
{
    uint64_t stamp = read_stamp((struct synchronizer *)base);
    pol__lock_name_read((unsigned)((stamp & NAME_MASK) >> NAME_SHIFT), subject->name);
    subject->address = base;
}

void pol__synchronizer_note_signal(struct synchronizer *base)
{
    if (!pol__synchronizer_is_signal(base))
        change_stamp(base, SIGNAL_MARK, SIGNAL_MARK);
}

bool pol__synchronizer_is_signal(const struct synchronizer *base)
{
    return read_stamp((struct synchronizer *)base) & SIGNAL_MARK;
}

static void require_sane(struct synchronizer *base)
{
    if ((read_stamp(base) & RUN_MASK) > pol__run_number)
        pol__misuse("lock", "start it as all zero, and keep its memory for as long as it is used",
                    "uses a lock at %p that was never zeroed, or has been freed", (void *)base);
}

/* For a stamp that does not match. Waiters of an earlier run were dropped, and are forgotten. A
 * collector moves only a lock without waiters, since a waiter's stack pins it; so a new address
 * with waiters means a copy. */
static COLD void restamp(struct synchronizer *base, uint64_t stamp)
{
    require_sane(base);
    if ((read_stamp(base) & RUN_MASK) == (stamp & RUN_MASK) && base->waiters.first)
        pol__misuse("lock", "share a lock by its address, and do not copy a struct that has one",
                    "uses a lock at %p that was copied while goroutines waited for it",
                    (void *)base);
    change_stamp(base, ~LASTING_MASK, stamp);
    base->waiters.first = NULL;
}

static uint64_t stamp_for(const struct synchronizer *base)
{
    return (uintptr_t)base / sizeof(uint64_t) << STAMP_ADDRESS_SHIFT | (pol__run_number & RUN_MASK);
}

static ALWAYS_INLINE bool try_lock(struct synchronizer *base, uint64_t *value)
{
    uint64_t word = atomic_load(&base->word);
    if (word & SYNCHRONIZER_LOCKED ||
        !atomic_compare_exchange_strong(&base->word, &word, word | SYNCHRONIZER_LOCKED)) {
        require_sane(base);
        return false;
    }
    uint64_t stamp = stamp_for(base);
    *value = word >> SYNCHRONIZER_SHIFT;
    if (unlikely((read_stamp(base) & ~LASTING_MASK) != stamp)) {
        if (!synchronizer_is_in_place(base))
            *value %= SYNCHRONIZER_LOWEST_TIED;
        restamp(base, stamp);
    }
    return true;
}

uint64_t pol__synchronizer_lock(struct synchronizer *base)
{
    uint64_t value;
    for (unsigned attempts = 0; !try_lock(base, &value);)
        pol__back_off(&attempts);
    return value;
}

/* Locking stamps it, and so the next call knows it from a new lock at the same address. */
void pol__synchronizer_step(struct goroutine *self, struct synchronizer *base, enum noun noun)
{
    bool is_new = base && (read_stamp(base) & ~LASTING_MASK) != stamp_for(base);
    pol__step_on(self, &(struct step_object){noun, is_new, base, pol__synchronizer_describe});
    if (is_new)
        synchronizer_unlock(base, pol__synchronizer_lock(base));
}

enum presence {
    QUEUED,
    PINNED,   /* its own goroutine is trying to lock the synchronizer */
    DISMISSED /* a waker has taken it off, and is done with it */
};

static bool change_if_queued(struct sync_waiter *entry, enum presence presence)
{
    uint8_t queued = QUEUED;
    return atomic_compare_exchange_strong(&entry->presence, &queued, (uint8_t)presence);
}

void pol__synchronizer_dismiss(struct synchronizer *base, struct sync_waiter *entry)
{
    wait_queue_remove(&base->waiters, &entry->waiter);
    while (!change_if_queued(entry, DISMISSED)) {
        for (unsigned attempts = 0; atomic_load(&entry->presence) == PINNED;)
            pol__back_off(&attempts);
    }
}

/* It only tries the lock, since a waker that has the lock may be waiting for the pin. */
static void withdraw(struct synchronizer *base, struct sync_waiter *entry)
{
    for (unsigned attempts = 0; change_if_queued(entry, PINNED); pol__back_off(&attempts)) {
        uint64_t value;
        if (try_lock(base, &value)) {
            wait_queue_remove(&base->waiters, &entry->waiter);
            synchronizer_unlock(base, value);
            return;
        }
        atomic_store(&entry->presence, QUEUED);
    }
}

int pol__synchronizer_wait(struct synchronizer *base, uint64_t value, struct sync_waiter *entry,
                           const struct wait_reason *reason, int64_t deadline)
{
    struct goroutine *self = entry->waiter.goroutine;
    /* Relaxed: unlocking publishes it. */
    atomic_store_explicit(&entry->presence, QUEUED, memory_order_relaxed);
    if (entry->overtaken)
        wait_queue_prepend(&base->waiters, &entry->waiter);
    else
        wait_queue_append(&base->waiters, &entry->waiter);
    if (unlikely(pol__tracing))
        pol__trace_subject(self, reason, base);
    park_prepare(self, reason, base);
    synchronizer_unlock(base, value);
    int outcome = pol__park(self, deadline);
    if (unlikely(outcome < 0))
        withdraw(base, entry);
    return outcome;
}

void pol__synchronizer_open(struct goroutine *self, struct synchronizer *base, uint64_t value)
{
    struct wake_list woken = {0};
    for (struct sync_waiter *entry; (entry = synchronizer_first(base));) {
        struct goroutine *claimed = synchronizer_claim(base, entry);
        if (claimed)
            wake_list_add(&woken, claimed);
    }
    synchronizer_unlock(base, value);
    pol__wake_soon(self->worker, &woken);
}
