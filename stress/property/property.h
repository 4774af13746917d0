/* The property test: random graphs in regions, compared with a model kept outside them.
 *
 * A world is one graph with its model. One goroutine at a time works on it, and it travels between
 * goroutines by pol_give and by spawning. Worlds share regions, so that allocation, collection,
 * links and merges race; they never share items. Whoever has a world holds its first region, its
 * home, which is linked to all the others.
 *
 * The model holds no address of an item. Items are found by walking from the roots in the graph and
 * in the model together, and every step compares the two. */
#ifndef POL_STRESS_PROPERTY_H
#define POL_STRESS_PROPERTY_H

#include "platform/compiler.h"

#include <polder.h>

#include <stdatomic.h>

enum {
    MAX_REGIONS = 4,
    MAX_NODES = 512,
    STACK_ROOTS = 3,
    /* An item's edges: its fields, then the message in its channel, then the values in its map. */
    FIELD_EDGES = 3,
    CHANNEL_EDGE = FIELD_EDGES,
    FIRST_MAP_EDGE,
    EDGES = 16,
};

typedef struct Item {
    uint64_t stamp;
    void *fields[FIELD_EDGES];
    pol_slice cells;
    pol_map *map;
    pol_chan *chan;
    pol_weak *weak;
    uint64_t seal; /* a function of the stamp */
} Item;

/* An element of a slice, or a value in a map. */
typedef struct Cell {
    void *target;
    uint64_t stamp; /* of the target */
} Cell;

enum kind {
    KIND_ORDINARY,
    KIND_TRACKED,
    KIND_ONCE,
    KIND_ALIGNED,
    KIND_UNTYPED,
    KIND_POINTER_FREE,
    ITEM_KINDS,
    KIND_CELLS = ITEM_KINDS, /* what slices are cut from; its edges are the elements */
};

/* A pointer, `offset` bytes into the item. Node 0 is NULL. */
struct edge {
    uint16_t node;
    uint8_t offset;
};

struct window {
    uint16_t node;
    uint8_t start, len, cap;
};

/* Outlives its node, and is freed after the run. */
struct cleanup {
    struct cleanup *next;
    atomic_int runs;
};

struct node {
    uint64_t stamp; /* 0 while the node is free */
    uint8_t kind;
    uint8_t region;
    uint8_t cell_kind;
    uint16_t elements_before; /* in the array that the item is the last element of */
    struct window window;
    struct edge edges[EDGES];
    struct edge weak_edge;
    uint64_t weak_stamp; /* of its target, whose node may have been used again */
    struct cleanup *cleanup;
};

/* Checks that a region is reclaimed once, and not while a world uses it. */
struct lease {
    atomic_int worlds;
};

struct world {
    uint64_t random;
    long steps_left;
    int ancestors;
    int region_count;
    pol_region *regions[MAX_REGIONS];
    struct lease *leases[MAX_REGIONS]; /* NULL for pol_global() */
    bool may_point[MAX_REGIONS][MAX_REGIONS];
    void *registered[MAX_REGIONS]; /* a root of each region */
    struct edge roots[STACK_ROOTS + MAX_REGIONS];
    int free_count;
    uint16_t free_nodes[MAX_NODES];
    struct node nodes[MAX_NODES];
};

/* A world as it lies on a stack or travels in a message. */
struct visit {
    struct world *world;
    pol_region *home;
    void *roots[STACK_ROOTS];
};

/* An item with its node; both NULL for none. */
struct place {
    Item *item;
    struct node *node;
};

/* ---- main.c ---- */

_Noreturn void property_failed(const char *format, ...) PRINTF_LIKE(1, 2);

#define EXPECT(condition) \
    ((condition) ? (void)0 : property_failed("%s:%d: %s", __FILE__, __LINE__, #condition))

static inline uint64_t next_random(uint64_t *state)
{
    uint64_t bits = *state += UINT64_C(0x9e3779b97f4a7c15);
    bits = (bits ^ bits >> 32) * UINT64_C(0xd6e8feb86659fd93);
    bits = (bits ^ bits >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return bits ^ bits >> 32;
}

static inline int below(struct world *world, int bound)
{
    return (int)((next_random(&world->random) >> 32) * (uint64_t)bound >> 32);
}

static inline bool one_in(struct world *world, int count)
{
    return below(world, count) == 0;
}

/* ---- worlds.c ---- */

struct round {
    uint64_t seed;
    long steps;     /* about how many to take; afterwards, how many were */
    bool faults;    /* fail some requests for memory, and limit some regions */
    long journeys;  /* afterwards: how often a world changed goroutine */
    pol_info stats; /* afterwards */
    struct cleanup *_Atomic cleanups;
    atomic_long cycles, helped; /* collections that were incremental; and parallel */
};

/* The first goroutine of a run. */
void play_round(void *argument);

/* Whether `memory` is there. Its absence is a failure unless faults are being injected. */
bool granted(const void *memory);

/* One that the round will check. */
struct cleanup *new_cleanup(void);

/* The group that the round waits for. */
pol_group *everyone(void);

/* Links two of the world's regions, or merges them. */
void join_regions(struct world *world, bool merge);

/* ---- graph.c ---- */

static inline uint64_t seal_of(uint64_t stamp)
{
    return stamp * 3 | UINT64_C(1) << 63;
}

/* Where a root's pointer lies. */
void **root_slot(struct visit *visit, int root);

/* Sees a holder that slips through the gate, even if it comes to no harm. */
void expect_no_collection(const void *item);

/* Checks that `pointer` is what `edge` says. */
struct place follow(struct world *world, void *pointer, struct edge edge);

/* The pointer of an item's edge. */
void *read_edge(struct place from, int edge);

/* The key of an edge in the item's map. */
#define KEY_SPACE 32
pol_key key_of(const struct node *node, int edge, char space[KEY_SPACE]);

/* What the item's weak reference gives, if the model still knows that item. */
struct place follow_weak(struct world *world, struct place from);

/* Some reachable item, or none. */
struct place wander(struct visit *visit);

/* Compares all that is reachable, and frees the other nodes. */
void verify(struct visit *visit);

/* ---- steps.c ---- */

void take_step(struct visit *visit);

#endif
