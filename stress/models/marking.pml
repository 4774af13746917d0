/* Marking beside a holder: tracer.h, crew.c, barrier.c, pacing.c and cycle_stop.c in runtime/gc/,
 * under their names there.
 *
 * Two tracers share a pool, and keep their marks to themselves until they publish them. A holder
 * moves the only pointer to an item about, between its stack, a tracked item and an ordinary one.
 * Whoever closes the crew either harvests the written page or stops the holder. When a stop has
 * ended the marking, all that can be reached must be marked. */

#define NOTHING 0
#define TRACKED 1
#define ORDINARY 2
#define HIDDEN 3
#define MOVES 3
#define runs (!stopped || ended)
#define bit(item) (1 << (item))

/* The holder's stack points to TRACKED, to ORDINARY and to `in_hand`. Each item has one field. */
byte field[4];
byte in_hand;
byte marks;
byte pool; /* a bit for each item that is grey, or is to be scanned again */
byte busy;
bool closed, ended;
bool written; /* the page of ORDINARY is not protected */
bool stopped;
byte harvests;

inline shade(item) {
    if
    :: item != NOTHING && !(marks & bit(item)) -> marks = marks | bit(item); pool = pool | bit(item)
    :: else
    fi
}

inline store_tracked(value) {
    atomic { runs -> field[TRACKED] = value };
#ifndef FLAW_NO_BARRIER
    atomic { runs -> shade(field[TRACKED]) };
#endif
    skip
}

inline store_ordinary(value) {
    atomic { runs -> written = true; field[ORDINARY] = value }
}

proctype holder() {
    byte moves;
end:
    do
    :: atomic { runs && moves < MOVES -> moves++ };
        if
        :: atomic { runs && field[ORDINARY] == HIDDEN -> in_hand = HIDDEN }; store_ordinary(NOTHING)
        :: atomic { runs && field[TRACKED] == HIDDEN -> in_hand = HIDDEN }; store_tracked(NOTHING)
        :: in_hand == HIDDEN -> store_ordinary(HIDDEN); atomic { runs -> in_hand = NOTHING }
        :: in_hand == HIDDEN -> store_tracked(HIDDEN); atomic { runs -> in_hand = NOTHING }
        fi
    od
}

inline publish() {
    atomic { marks = marks | pending; pending = 0 }
}

inline take_any(from, item) {
    if
    :: from & bit(TRACKED) -> item = TRACKED
    :: from & bit(ORDINARY) -> item = ORDINARY
    :: from & bit(HIDDEN) -> item = HIDDEN
    fi;
    from = from & ~bit(item)
}

inline scan_one() {
    atomic { take_any(grey, item); target = field[item] };
    atomic {
        if
        :: target != NOTHING && !((marks | pending) & bit(target)) ->
            pending = pending | bit(target); grey = grey | bit(target)
        :: else
        fi;
        item = 0; target = 0
    }
}

inline rescan_if_marked() {
    if :: marks & bit(ORDINARY) -> pool = pool | bit(ORDINARY) :: else fi
}

inline harvest() {
#ifdef FLAW_PROTECTS_WITHOUT_ASKING
    found = written;
    written = false;
#else
    atomic { found = written; written = false };
#endif
    atomic { if :: found -> rescan_if_marked() :: else fi; found = false }
}

inline begin_stop() {
    atomic {
        stopped = true;
#ifndef FLAW_NO_FINAL_ROOTS
        shade(in_hand);
#endif
#ifndef FLAW_NO_FINAL_RESCAN
        if :: written -> rescan_if_marked() :: else fi;
#endif
        skip
    }
}

inline check_marks() {
    assert(marks & bit(TRACKED) && marks & bit(ORDINARY));
    assert(marks & bit(HIDDEN) ||
           (in_hand != HIDDEN && field[TRACKED] != HIDDEN && field[ORDINARY] != HIDDEN))
}

/* What the one who has closed the crew does next. */
inline use_turn() {
    if
    :: stopped -> atomic { check_marks(); ended = true }
    :: !stopped && harvests < 2 -> harvests++; harvest(); closed = false
    :: !stopped -> begin_stop(); closed = false
    fi
}

proctype tracer() {
    byte grey, pending, item, target;
    bool is_busy, is_last, found;
end:
    do
    :: grey != 0 ->
        scan_one();
        if
        :: skip
        :: atomic { grey != 0 && pool == 0 -> take_any(grey, item); pool = bit(item); item = 0 } /* share() */
        fi
    :: grey == 0 && !ended && (is_busy || (!closed && (pool != 0 || busy == 0))) -> /* take_work() */
#ifndef FLAW_RESTS_WITH_PENDING_MARKS
        publish();
#endif
        atomic {
            if :: !closed && pool != 0 -> take_any(pool, item); grey = bit(item); item = 0 :: else fi;
            busy = busy - is_busy + (grey != 0);
            is_busy = grey != 0;
#ifdef FLAW_ENDS_WHEN_THE_POOL_IS_EMPTY
            is_last = !closed && !is_busy;
#else
            is_last = !closed && busy == 0;
#endif
            closed = closed || is_last
        };
        if :: is_last -> is_last = false; use_turn() :: else fi;
#ifdef FLAW_RESTS_WITH_PENDING_MARKS
        publish();
#endif
        skip
    od
}

/* The first stop has marked the roots. */
init {
    atomic {
        field[ORDINARY] = HIDDEN;
        marks = bit(TRACKED) | bit(ORDINARY);
        pool = bit(TRACKED) | bit(ORDINARY);
        run holder(); run tracer(); run tracer()
    }
}
