/* Bugs in code that calls nothing: these are built with polder-explore. */
#include "bugs.h"

#include <stdatomic.h>

/* `count++` is a read and a write. */

typedef struct Counter {
    long plain;
    _Atomic long atomic;
} Counter;

static void count_hit(Counter *counter)
{
    if (fixed)
        counter->atomic++;
    else
        counter->plain++;
}
POL_ROUTINE(count_hit, Counter *);

BUG(plain_increment, MISCOMPUTES)
{
    Counter *counter = NEW(Counter);
    for (int i = 0; i < 3; i++)
        POL_GO_IN(team, count_hit, counter);
    pol_group_wait(team);
    EXPECT(counter->plain + counter->atomic == 3);
}

/* An atomic load and an atomic store do not make an atomic maximum. */

static void raise_to(_Atomic long *highest, long value)
{
    long seen = *highest;
    if (!fixed && seen < value)
        *highest = value;
    while (fixed && seen < value && !atomic_compare_exchange_weak(highest, &seen, value)) {
    }
}
POL_ROUTINE(raise_to, _Atomic long *, long);

BUG(load_then_store, MISCOMPUTES)
{
    _Atomic long *highest = NEW(_Atomic long);
    for (long value = 1; value <= 3; value++)
        POL_GO_IN(team, raise_to, highest, value);
    pol_group_wait(team);
    EXPECT(*highest == 3);
}

/* A spin lock that tests and then sets. Its cure spins too, which must not hang the run. */

typedef struct Gate {
    _Atomic bool taken;
    _Atomic int inside;
} Gate;

static void pass_gate(Gate *gate)
{
    for (int pass = 0; pass < 3; pass++) {
        while (fixed ? atomic_exchange(&gate->taken, true) : atomic_load(&gate->taken)) {
        }
        gate->taken = true;
        EXPECT(++gate->inside == 1);
        gate->inside--;
        gate->taken = false;
    }
}
POL_ROUTINE(pass_gate, Gate *);

BUG(test_then_set, MISCOMPUTES)
{
    Gate *gate = NEW(Gate);
    POL_GO_IN(team, pass_gate, gate);
    POL_GO_IN(team, pass_gate, gate);
}

/* ABA in a free list: the top is the same node again, but its successor has been taken. The cure
 * counts changes in the upper half of the top. */

enum {
    NODES = 4
};

typedef struct FreeList {
    _Atomic uint64_t top; /* a node, from 1 */
    _Atomic uint32_t next[NODES + 1];
    _Atomic int users[NODES + 1];
} FreeList;

static bool swing_top(FreeList *list, uint64_t *seen, uint32_t node)
{
    uint64_t changes = fixed ? (*seen >> 32) + 1 : 0;
    return atomic_compare_exchange_weak(&list->top, seen, changes << 32 | node);
}

static uint32_t take_node(FreeList *list)
{
    uint64_t seen = list->top;
    while (!swing_top(list, &seen, list->next[(uint32_t)seen])) {
    }
    EXPECT(++list->users[(uint32_t)seen] == 1);
    return (uint32_t)seen;
}

static void return_node(FreeList *list, uint32_t node)
{
    list->users[node]--;
    uint64_t seen = list->top;
    do
        list->next[node] = (uint32_t)seen;
    while (!swing_top(list, &seen, node));
}

static void take_two(FreeList *list, bool returns_first)
{
    uint32_t first = take_node(list);
    take_node(list);
    if (returns_first)
        return_node(list, first);
}
POL_ROUTINE(take_two, FreeList *, bool);

BUG(aba_in_free_list, MISCOMPUTES)
{
    FreeList *list = NEW(FreeList);
    list->top = 1;
    for (uint32_t node = 1; node < NODES; node++)
        list->next[node] = node + 1;
    POL_GO_IN(team, take_two, list, false);
    POL_GO_IN(team, take_two, list, true);
}

/* A ring for one producer and one consumer, whose tail moves before the slot is filled. */

enum {
    SLOTS = 2,
    MESSAGES = 6
};

typedef struct Ring {
    _Atomic int head, tail;
    int slots[SLOTS];
} Ring;

static void produce(Ring *ring)
{
    for (int sent = 0; sent < MESSAGES; sent++) {
        while (sent - ring->head == SLOTS) {
        }
        if (!fixed)
            ring->tail = sent + 1;
        ring->slots[sent % SLOTS] = sent + 1;
        ring->tail = sent + 1;
    }
}
POL_ROUTINE(produce, Ring *);

BUG(publish_before_write, MISCOMPUTES)
{
    Ring *ring = NEW(Ring);
    POL_GO_IN(team, produce, ring);
    for (int received = 0; received < MESSAGES; ring->head = ++received) {
        while (ring->tail == received) {
        }
        EXPECT(ring->slots[received % SLOTS] == received + 1);
    }
}

/* The reader of a sequence lock does not look whether a write was under way when it began. */

typedef struct Point {
    _Atomic unsigned sequence;
    _Atomic int x, y;
} Point;

static void move_point(Point *point)
{
    point->sequence++;
    point->x++;
    point->y++;
    point->sequence++;
}
POL_ROUTINE(move_point, Point *);

BUG(torn_seqlock, MISCOMPUTES)
{
    Point *point = NEW(Point);
    POL_GO_IN(team, move_point, point);
    for (bool is_good = false; !is_good;) {
        unsigned before = point->sequence;
        int x = point->x, y = point->y;
        is_good = point->sequence == before && !(fixed && before % 2);
        EXPECT(!is_good || x == y);
    }
}

/* A count of references is lowered, and then read again: two may both see zero. */

typedef struct Shared {
    _Atomic int references, frees;
} Shared;

static void drop_reference(Shared *shared)
{
    int left = --shared->references;
    if ((fixed ? left : shared->references) == 0)
        EXPECT(++shared->frees == 1);
}
POL_ROUTINE(drop_reference, Shared *);

BUG(count_read_twice, MISCOMPUTES)
{
    Shared *shared = NEW(Shared);
    shared->references = 2;
    POL_GO_IN(team, drop_reference, shared);
    POL_GO_IN(team, drop_reference, shared);
}
