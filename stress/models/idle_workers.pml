/* Starting idle workers: sched/idle.h, and pool.c, assign.c and event_thread.c in sched/threads/,
 * under their names there.
 *
 * One worker is busy: it starts a goroutine, may yield to it, and then computes for ever. The other
 * is searching at first. Whatever is left in the busy worker's queue must come to run on the other,
 * with no time-out to help but the monitor's look.
 *
 * notify_idle_workers() has only a light fence, so the store that queues may linger in a store
 * buffer while the idle set is read. A look at the queue reads its two lists one after the other. */

mtype = { SEARCHING, EVENT_THREAD };

mtype other = SEARCHING;
bool checking, pool_locked;
bit fresh, yielded, buffered; /* `buffered` is a store to `fresh` */
bool computing;
bool missed; /* the last look came while `buffered` was set */

#define NOBODY_LOOKS_FOR_WORK (other == EVENT_THREAD && !checking)

inline drain() {
    atomic { if :: buffered -> fresh = 1; buffered = 0 :: else fi }
}

inline lock_pool() {
    atomic { !pool_locked -> pool_locked = true }
}

inline notify_idle_workers() {
    if
    :: NOBODY_LOOKS_FOR_WORK ->
        drain();
        lock_pool();
        if :: NOBODY_LOOKS_FOR_WORK -> other = SEARCHING :: else fi;
        pool_locked = false
    :: else
    fi
}

inline any_queued_work(found) {
    found = yielded;
    found = found || fresh
}

active proctype busy_worker() {
    buffered = 1;
    notify_idle_workers();
    if
    :: drain();
        yielded = 1;
#ifndef FLAW_YIELD_DOES_NOT_NOTIFY
        notify_idle_workers();
#endif
        atomic { if :: fresh -> fresh = 0 :: else -> yielded = 0 fi }
    :: skip
    fi;
    drain();
    computing = true
}

active proctype store_buffer() {
end:
    atomic { buffered -> fresh = 1; buffered = 0 }
}

active proctype other_thread() {
    bool found;
end:
    do
    /* A search may miss anything; or it steals, and is back when that goroutine parks. */
    :: other == SEARCHING ->
        if
        :: atomic { fresh -> fresh = 0 }
        :: atomic { yielded -> yielded = 0 }
        :: !computing || !(fresh || yielded) ->
            /* pol__release_worker() */
            lock_pool();
#ifndef FLAW_NO_CHECKING
            checking = true;
#endif
            other = EVENT_THREAD;
            pool_locked = false
        fi
    /* After a nap it sees work that waits, or that nothing has moved: try_to_stop_checking(). */
    :: other == EVENT_THREAD && checking ->
        lock_pool();
        if
        :: fresh || yielded -> other = SEARCHING; checking = false
        :: skip ->
            atomic { checking = false; missed = missed || buffered };
            any_queued_work(found);
            checking = found
        fi;
        pool_locked = false
    od
}

/* It runs for as long as a worker is busy, and is needed only for a store that the last look missed.
 * Any other goroutine must be found without its delay. */
active proctype monitor() {
#ifndef FLAW_NO_MONITOR
end:
    do
    :: atomic { missed && fresh && NOBODY_LOOKS_FOR_WORK && !pool_locked -> other = SEARCHING }
    od
#else
    skip
#endif
}

active proctype observer() {
    timeout -> assert(computing && !fresh && !yielded)
}
