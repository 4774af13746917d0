/* The reader-writer lock. Its value is WRITER, or READER for each read lock. Waiters are served in
 * order, with neighbouring readers together, and are handed the lock: so nobody starves.
 *
 * That alone would make a convoy that never ends: a lock that was handed over is held until its new
 * holders get to run, and meanwhile those that have had their turn join the queue again. So a
 * reader that has just been part of a hand-over first yields to the others.
 *
 * Once readers have collided, the lock is BIASED towards them: a reader fills a slot of its
 * worker's (sched/sync/reader_slots.h), and then checks that the lock is still open to it. Whoever
 * needs the true count locks the synchronizer, which closes the lock, and then moves the slots into
 * the value. Read locks belong to nobody, so an unlock may end any, in a slot or in the value. A
 * reader whose check fails, and who finds its slot emptied, has therefore got a read lock all the
 * same. */
#include "polder/sync.h"
#include "sched/choices.h"
#include "sched/sync/reader_slots.h"
#include "sched/sync/synchronizer.h"
#include "sched/worker.h"

#define SPINNING_ATTEMPTS 7 /* of pol__back_off(): about five microseconds */
#define READER_PAUSES 50
#define MOST_YIELDS 4
/* Writers pay for the bias, so one in this many ends it, until readers collide again. */
#define WRITES_PER_BIAS 256

#define BIASED SYNCHRONIZER_LOWEST_TIED
#define WAS_BIASED (2 * BIASED)
#define LOCKER_WRITES (UINT64_C(1) << 63)

enum {
    WRITER = 1,
    READER = 2
};

struct __attribute__((may_alias)) rwmutex {
    struct synchronizer base;
    _Atomic uint64_t last_locker; /* for reports only: an id, with LOCKER_WRITES */
};

_Static_assert(sizeof(pol_rwmutex) == sizeof(struct rwmutex), "the public size is right");

static bool has_room(uint64_t value, uint64_t share)
{
    return share == WRITER ? value % BIASED == 0 : !(value & WRITER);
}

static bool has_share(uint64_t value, uint64_t share)
{
    return share == WRITER ? value & WRITER : value % BIASED >= READER;
}

static uint64_t as_locker(uint64_t id, uint64_t share)
{
    return share == WRITER ? id | LOCKER_WRITES : id;
}

static void note_locker(struct rwmutex *mutex, uint64_t locker)
{
    /* Relaxed: it orders nothing. */
    atomic_store_explicit(&mutex->last_locker, locker, memory_order_relaxed);
}

static uint64_t rwmutex_owner(const void *object)
{
    struct rwmutex *mutex = (struct rwmutex *)object;
    uint64_t id = atomic_load(&mutex->last_locker) & ~LOCKER_WRITES;
    return synchronizer_value(&mutex->base) % BIASED ? id : 0;
}

static void add_blocker(const struct lock_owner *owner, void *graph)
{
    pol__graph_blocked_by(graph, owner->id);
}

/* Only a seeded run knows the readers. While they have the lock, the first waiter is a writer, and
 * the others wait for that. */
static void rwmutex_blockers(struct wait_graph *graph, const struct goroutine *waiter)
{
    struct rwmutex *mutex = (struct rwmutex *)waiter->wait_object;
    uint64_t value = pol__synchronizer_lock(&mutex->base),
             locker = atomic_load(&mutex->last_locker);
    const struct sync_waiter *first = synchronizer_first(&mutex->base);
    if (first && !pol__synchronizer_is_signal(&mutex->base)) {
        if (value & WRITER && locker & LOCKER_WRITES)
            pol__graph_blocked_by(graph, locker & ~LOCKER_WRITES);
        else if (!(value & WRITER) && first->waiter.goroutine != waiter)
            pol__graph_blocked_by(graph, first->waiter.goroutine->id);
        else if (!(value & WRITER))
            pol__each_owner(mutex, add_blocker, graph);
    }
    synchronizer_unlock(&mutex->base, value);
}

static void note_hand_over(struct goroutine *self, const struct rwmutex *mutex)
{
    self->thread->last_hand_over.lock = mutex;
    self->thread->last_hand_over.goroutine_id = self->id;
}

/* Says so only once. */
static bool was_in_hand_over(struct goroutine *self, const struct rwmutex *mutex)
{
    struct thread *thread = self->thread;
    bool was =
        thread->last_hand_over.lock == mutex && thread->last_hand_over.goroutine_id == self->id;
    thread->last_hand_over.lock = NULL;
    return was;
}

/* Unlocks the synchronizer, having let in as many waiters as there is room for. */
static void admit_waiters(struct goroutine *self, struct rwmutex *mutex, uint64_t value)
{
    struct wake_list woken = {0};
    for (struct sync_waiter *entry; (entry = synchronizer_first(&mutex->base));) {
        uint64_t share = entry->share;
        if (!has_room(value, share))
            break;
        struct goroutine *admitted = synchronizer_claim(&mutex->base, entry);
        if (admitted) {
            value += share;
            note_locker(mutex, as_locker(admitted->id, share));
            wake_list_add(&woken, admitted);
        }
    }
    synchronizer_unlock(&mutex->base, value);
    if (woken.first)
        note_hand_over(self, mutex);
    pol__wake_soon(self->worker, &woken);
}

/* Locks the synchronizer, and returns a value that counts every reader. While a writer has the lock
 * or anybody waits, it does already, and a filled slot is that of a reader whose check will fail.
 */
static uint64_t lock_and_count(struct rwmutex *mutex)
{
    uint64_t value = pol__synchronizer_lock(&mutex->base);
    if (value & BIASED && !(value & WRITER) && !mutex->base.waiters.first)
        value += READER * pol__reader_slots_drain(mutex);
    return value;
}

/* A slot holds an address, so a lock that may move cannot use one. Any that has the address of a
 * new lock was left by an earlier one, which was freed while it was locked. */
static void bias(struct rwmutex *mutex, const char *call)
{
    struct goroutine *self = pol__enter(call);
    if (!pol__hooks.may_move(mutex)) {
        uint64_t value = pol__synchronizer_lock(&mutex->base);
        if (!(value & WAS_BIASED))
            pol__reader_slots_drain(mutex);
        synchronizer_unlock(&mutex->base, value | BIASED | WAS_BIASED);
    }
    pol__leave(self);
}

/* One goroutine that parks makes all who come after it park too, so it is worth a few microseconds
 * to avoid that. */
static bool may_spin(const struct synchronizer *base, unsigned attempts)
{
    return attempts < SPINNING_ATTEMPTS && pol__worker_count() > 1 &&
           !(atomic_load(&base->word) & SYNCHRONIZER_WAITERS);
}

static int lock_or_wait(struct goroutine *self, struct rwmutex *mutex, uint64_t share,
                        int64_t deadline)
{
    static const struct wait_reason to_write = {"to write-lock a rwmutex", .owner = rwmutex_owner,
                                                .blockers = rwmutex_blockers,
                                                WAIT_ON_LOCK("rwmutex")};
    static const struct wait_reason to_read = {"to read-lock a rwmutex", .owner = rwmutex_owner,
                                               .blockers = rwmutex_blockers,
                                               WAIT_ON_LOCK("rwmutex")};
    struct synchronizer *base = &mutex->base;
    bool in_convoy = share == READER && was_in_hand_over(self, mutex) && !calls_are_steps();
    uint64_t value;
    for (unsigned yields = 0, attempts = 0;;) {
        value = share == WRITER ? lock_and_count(mutex) : pol__synchronizer_lock(base);
        if (share == WRITER && value & BIASED && !calls_are_steps() &&
            pol__random_below(self, WRITES_PER_BIAS) == 0)
            value &= ~BIASED;
        if (has_room(value, share) && !base->waiters.first) {
            note_locker(mutex, as_locker(self->id, share));
            synchronizer_unlock(base, value + share);
            return POL_OK;
        }
        if (deadline_has_passed(deadline)) {
            synchronizer_unlock(base, value);
            return POL_ETIMEDOUT;
        }
        bool makes_way = in_convoy && has_queued_work(self->worker) && yields++ < MOST_YIELDS;
        if (!makes_way && !(in_convoy ? attempts < SPINNING_ATTEMPTS : may_spin(base, attempts)))
            break;
        synchronizer_unlock(base, value);
        if (makes_way)
            pol__yield(self);
        else
            pol__back_off(&attempts);
    }
    struct sync_waiter on_stack, *entry = sync_waiter_for(self, &on_stack);
    entry->share = (uint8_t)share;
    int result = pol__synchronizer_wait(base, value, entry, share == WRITER ? &to_write : &to_read,
                                        deadline);
    /* A writer that gives up may have been all that kept readers waiting. */
    if (result == POL_OK)
        note_hand_over(self, mutex);
    else
        admit_waiters(self, mutex, pol__synchronizer_lock(base));
    return result;
}

static bool is_plain(uint64_t word)
{
    return !(word & (SYNCHRONIZER_LOCKED | SYNCHRONIZER_WAITERS));
}

/* For ThreadSanitizer. An unlock releases one key for writers and another for readers. A reader
 * acquires only the writers' key, so that readers stay unordered among themselves. */
static const void *edge_key(const struct rwmutex *mutex, uint64_t share)
{
    return share == WRITER ? (const void *)mutex : (const void *)&mutex->last_locker;
}

static int acquire_edges(const struct rwmutex *mutex, uint64_t share)
{
    sanitizer_acquire(own_fiber(), edge_key(mutex, WRITER));
    if (share == WRITER)
        sanitizer_acquire(own_fiber(), edge_key(mutex, READER));
    return POL_OK;
}

static bool is_open_to(uint64_t word, uint64_t share)
{
    return is_plain(word) && has_room(word >> SYNCHRONIZER_SHIFT, share);
}

static bool is_biased(uint64_t word)
{
    return word >> SYNCHRONIZER_SHIFT & BIASED;
}

enum attempt {
    ATTEMPT_SUCCEEDED,
    ATTEMPT_REFUSED,
    ATTEMPT_COLLIDED /* the lock was open, but another changed it first */
};

static ALWAYS_INLINE enum attempt try_to_lock(struct goroutine *self, struct rwmutex *mutex,
                                              uint64_t share)
{
    uint64_t word = atomic_load(&mutex->base.word);
    if (!is_open_to(word, share) || (share == WRITER && is_biased(word)))
        return ATTEMPT_REFUSED;
    reader_slot *slot = is_biased(word) && synchronizer_is_in_place(&mutex->base)
                            ? own_reader_slot(self, mutex)
                            : NULL;
    if (slot && slot_fill(slot, mutex)) {
        word = atomic_load(&mutex->base.word);
        return (is_open_to(word, READER) && is_biased(word)) || !slot_empty(slot, mutex)
                   ? ATTEMPT_SUCCEEDED
                   : ATTEMPT_REFUSED;
    }
    if (!atomic_compare_exchange_strong(&mutex->base.word, &word,
                                        word + (share << SYNCHRONIZER_SHIFT)))
        return is_biased(word) ? ATTEMPT_REFUSED : ATTEMPT_COLLIDED;
    note_locker(mutex, as_locker(self->id, share));
    return ATTEMPT_SUCCEEDED;
}

/* A reader only reads the lock while it waits for a writer, which is mostly about to leave. */
static bool read_after_all(struct goroutine *self, struct rwmutex *mutex, enum attempt attempt,
                           const char *call)
{
    if (attempt == ATTEMPT_COLLIDED)
        bias(mutex, call);
    for (unsigned pauses = 0; pauses < READER_PAUSES && may_spin(&mutex->base, 0); pauses++) {
        if (try_to_lock(self, mutex, READER) == ATTEMPT_SUCCEEDED)
            return true;
        cpu_relax();
    }
    return false;
}

static NOINLINE int lock_slow(struct rwmutex *mutex, uint64_t share, enum attempt attempt,
                              int64_t deadline, const char *call)
{
    struct goroutine *self = synchronizer_shortcut();
    if (self && share == READER && deadline > POL_NOWAIT &&
        read_after_all(self, mutex, attempt, call))
        return acquire_edges(mutex, share);
    self = enter_on_lock(call, mutex, NOUN_RWMUTEX);
    int result = lock_or_wait(self, mutex, share, deadline);
    if (unlikely(calls_are_steps()) && result == POL_OK)
        pol__owner_add(self, mutex, share == READER);
    leave_with_status(self, result);
    return result == POL_OK ? acquire_edges(mutex, share) : result;
}

static ALWAYS_INLINE int lock(pol_rwmutex *public, uint64_t share, int64_t deadline,
                              const char *call)
{
    struct rwmutex *mutex = (struct rwmutex *)public;
    struct goroutine *self = synchronizer_shortcut();
    enum attempt attempt = likely(self) ? try_to_lock(self, mutex, share) : ATTEMPT_REFUSED;
    return likely(attempt == ATTEMPT_SUCCEEDED) ? acquire_edges(mutex, share)
                                                : lock_slow(mutex, share, attempt, deadline, call);
}

static NOINLINE void unlock_slow(struct rwmutex *mutex, uint64_t share, const char *call)
{
    struct goroutine *self = enter_on_lock(call, mutex, NOUN_RWMUTEX);
    if (unlikely(calls_are_steps()) && !pol__owner_remove(self, mutex))
        pol__synchronizer_note_signal(&mutex->base);
    uint64_t value = lock_and_count(mutex);
    if (!has_share(value, share))
        pol__misuse(call, "pair pol_rwmutex_lock with _unlock, and _rlock with _runlock",
                    "unlocks a rwmutex that is not locked for %s",
                    share == WRITER ? "writing" : "reading");
    admit_waiters(self, mutex, value - share);
    pol__leave(self);
}

static ALWAYS_INLINE void unlock(pol_rwmutex *public, uint64_t share, const char *call)
{
    struct rwmutex *mutex = (struct rwmutex *)public;
    struct goroutine *self = synchronizer_shortcut();
    sanitizer_release(own_fiber(), edge_key(mutex, share));
    uint64_t word = atomic_load(&mutex->base.word);
    if (share == READER && word >> SYNCHRONIZER_SHIFT & WAS_BIASED && likely(self) &&
        synchronizer_is_in_place(&mutex->base) && slot_empty(own_reader_slot(self, mutex), mutex))
        return;
    /* Relaxed: see note_locker(). A reader that has left must not be named as having the lock. */
    bool is_locker = atomic_load_explicit(&mutex->last_locker, memory_order_relaxed) ==
                     as_locker(pol__current()->id, share);
    if (is_locker || share == WRITER)
        note_locker(mutex, 0);
    if (unlikely(!is_locker && share == WRITER))
        pol__synchronizer_note_signal(&mutex->base);
    while (self && is_plain(word) && has_share(word >> SYNCHRONIZER_SHIFT, share)) {
        if (atomic_compare_exchange_weak(&mutex->base.word, &word,
                                         word - (share << SYNCHRONIZER_SHIFT)))
            return;
    }
    unlock_slow(mutex, share, call);
}

int pol_rwmutex_lock(pol_rwmutex *mutex)
{
    return lock(mutex, WRITER, POL_FOREVER, "pol_rwmutex_lock");
}

int pol_rwmutex_lock_until(pol_rwmutex *mutex, int64_t deadline)
{
    return lock(mutex, WRITER, deadline, "pol_rwmutex_lock_until");
}

bool pol_rwmutex_trylock(pol_rwmutex *mutex)
{
    return lock(mutex, WRITER, POL_NOWAIT, "pol_rwmutex_trylock") == POL_OK;
}

void pol_rwmutex_unlock(pol_rwmutex *mutex)
{
    unlock(mutex, WRITER, "pol_rwmutex_unlock");
}

int pol_rwmutex_rlock(pol_rwmutex *mutex)
{
    return lock(mutex, READER, POL_FOREVER, "pol_rwmutex_rlock");
}

int pol_rwmutex_rlock_until(pol_rwmutex *mutex, int64_t deadline)
{
    return lock(mutex, READER, deadline, "pol_rwmutex_rlock_until");
}

bool pol_rwmutex_tryrlock(pol_rwmutex *mutex)
{
    return lock(mutex, READER, POL_NOWAIT, "pol_rwmutex_tryrlock") == POL_OK;
}

void pol_rwmutex_runlock(pol_rwmutex *mutex)
{
    unlock(mutex, READER, "pol_rwmutex_runlock");
}
