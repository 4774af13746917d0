/* The reader-writer lock. Its value is WRITER, or READER for each read lock. Waiters are served in
 * order, with neighbouring readers together, and are handed the lock: so nobody starves. */
#include "polder/sync.h"
#include "sched/sync/synchronizer.h"

enum {
    WRITER = 1,
    READER = 2
};

struct __attribute__((may_alias)) rwmutex {
    struct synchronizer base;
    _Atomic uint64_t last_locker; /* for reports only */
};

_Static_assert(sizeof(pol_rwmutex) == sizeof(struct rwmutex), "the public size is right");

static bool has_room(uint64_t value, uint64_t share)
{
    return share == WRITER ? value == 0 : value != WRITER;
}

static bool has_share(uint64_t value, uint64_t share)
{
    return share == WRITER ? value == WRITER : value >= READER;
}

static void note_locker(struct rwmutex *mutex, uint64_t id)
{
    /* Relaxed: it orders nothing. */
    atomic_store_explicit(&mutex->last_locker, id, memory_order_relaxed);
}

static uint64_t rwmutex_owner(const void *object)
{
    struct rwmutex *mutex = (struct rwmutex *)object;
    return synchronizer_value(&mutex->base) ? atomic_load(&mutex->last_locker) : 0;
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
            note_locker(mutex, admitted->id);
            wake_list_add(&woken, admitted);
        }
    }
    synchronizer_unlock(&mutex->base, value);
    pol__wake_soon(self->worker, &woken);
}

static int lock_or_wait(struct goroutine *self, struct rwmutex *mutex, uint64_t share,
                        int64_t deadline)
{
    static const struct wait_reason to_write = {"to write-lock a rwmutex", .owner = rwmutex_owner,
                                                WAIT_ON_LOCK("rwmutex")};
    static const struct wait_reason to_read = {"to read-lock a rwmutex", .owner = rwmutex_owner,
                                               WAIT_ON_LOCK("rwmutex")};
    struct synchronizer *base = &mutex->base;
    uint64_t value = pol__synchronizer_lock(base);
    if (has_room(value, share) && !base->waiters.first) {
        note_locker(mutex, self->id);
        synchronizer_unlock(base, value + share);
        return POL_OK;
    }
    if (deadline_has_passed(deadline)) {
        synchronizer_unlock(base, value);
        return POL_ETIMEDOUT;
    }
    struct sync_waiter on_stack, *entry = sync_waiter_for(self, &on_stack);
    entry->share = (uint8_t)share;
    int result = pol__synchronizer_wait(base, value, entry, share == WRITER ? &to_write : &to_read,
                                        deadline);
    /* A writer that gives up may have been all that kept readers waiting. */
    if (result != POL_OK)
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

static int lock(pol_rwmutex *public, uint64_t share, int64_t deadline, const char *call)
{
    struct rwmutex *mutex = (struct rwmutex *)public;
    struct goroutine *self = synchronizer_shortcut();
    uint64_t word = atomic_load(&mutex->base.word);
    while (self && is_plain(word) && has_room(word >> SYNCHRONIZER_SHIFT, share)) {
        if (atomic_compare_exchange_weak(&mutex->base.word, &word,
                                         word + (share << SYNCHRONIZER_SHIFT))) {
            note_locker(mutex, self->id);
            return acquire_edges(mutex, share);
        }
    }
    self = pol__enter(call);
    int result = lock_or_wait(self, mutex, share, deadline);
    pol__leave(self);
    return result == POL_OK ? acquire_edges(mutex, share) : result;
}

static void unlock(pol_rwmutex *public, uint64_t share, const char *call)
{
    struct rwmutex *mutex = (struct rwmutex *)public;
    struct goroutine *self = synchronizer_shortcut();
    sanitizer_release(own_fiber(), edge_key(mutex, share));
    /* Relaxed: see note_locker(). A reader that has left must not be named as having the lock. */
    if (atomic_load_explicit(&mutex->last_locker, memory_order_relaxed) == pol__current()->id)
        note_locker(mutex, 0);
    uint64_t word = atomic_load(&mutex->base.word);
    while (self && is_plain(word) && has_share(word >> SYNCHRONIZER_SHIFT, share)) {
        if (atomic_compare_exchange_weak(&mutex->base.word, &word,
                                         word - (share << SYNCHRONIZER_SHIFT)))
            return;
    }
    self = pol__enter(call);
    uint64_t value = pol__synchronizer_lock(&mutex->base);
    if (!has_share(value, share))
        pol__misuse(call, "pair pol_rwmutex_lock with _unlock, and _rlock with _runlock",
                    "unlocks a rwmutex that is not locked for %s",
                    share == WRITER ? "writing" : "reading");
    admit_waiters(self, mutex, value - share);
    pol__leave(self);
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
