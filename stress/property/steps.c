/* The random steps. Each changes a graph and its model alike, or tries to disturb the graph. */
#include "runtime/gc/zone.h"
#include "stress/property/property.h"

#include <string.h>
#include <time.h>

/* More than any one step takes. */
#define NODES_IN_RESERVE 4

typedef Item TrackedItem, OnceItem;
typedef struct AlignedItem {
    _Alignas(CACHE_LINE) Item item;
} AlignedItem;
typedef struct Leaf {
    uint64_t words[sizeof(Item) / sizeof(uint64_t)];
} Leaf;
POL_TYPE(Item, fields, cells, map, chan, weak);
POL_TYPE_TRACKED(TrackedItem, fields, cells, map, chan, weak);
POL_TYPE_ONCE(OnceItem, fields, cells, map, chan, weak);
POL_TYPE(AlignedItem, item.fields, item.cells, item.map, item.chan, item.weak);
POL_TYPE(Leaf);

static const pol_type *const item_types[ITEM_KINDS] = {
    [KIND_ORDINARY] = POL_TYPE_OF(Item),     [KIND_TRACKED] = POL_TYPE_OF(TrackedItem),
    [KIND_ONCE] = POL_TYPE_OF(OnceItem),     [KIND_ALIGNED] = POL_TYPE_OF(AlignedItem),
    [KIND_POINTER_FREE] = POL_TYPE_OF(Leaf),
};

typedef Cell TrackedCell, OnceCell;
POL_TYPE(Cell, target);
POL_TYPE_TRACKED(TrackedCell, target);
POL_TYPE_ONCE(OnceCell, target);

static const pol_type *const cell_types[] = {
    [KIND_ORDINARY] = POL_TYPE_OF(Cell),
    [KIND_TRACKED] = POL_TYPE_OF(TrackedCell),
    [KIND_ONCE] = POL_TYPE_OF(OnceCell),
};

/* Only tracked types get the barrier, so that it cannot hide a fault with the others. */
#define ASSIGN(kind, item, field, value)   \
    do {                                   \
        if ((kind) == KIND_TRACKED)        \
            POL_STORE(item, field, value); \
        else                               \
            (item)->field = (value);       \
    } while (0)

/* ---- Disturbances ---- */

static pol_region *any_region(struct world *world)
{
    return world->regions[below(world, world->region_count)];
}

static void collect(struct visit *visit)
{
    struct world *world = visit->world;
    pol_region *region = any_region(world);
    if (region == pol_global() && !one_in(world, 16))
        return;
    int choice = below(world, 8);
    int status = choice < 5   ? pol_region_collect_minor(region)
                 : choice < 7 ? pol_region_collect(region)
                              : pol_region_collect_until(region, pol_now() + below(world, 60000));
    if (status == POL_ENOMEM)
        (void)granted(NULL);
    else
        EXPECT(status == POL_OK || (choice == 7 && status == POL_ETIMEDOUT));
}

/* Mostly in short slices, so that much happens during one cycle. */
static void work_on_cycle(pol_region *region, uint64_t random)
{
    static const enum collect_goal goals[] = {COLLECT_BEGIN,      COLLECT_SLICE,
                                              COLLECT_TRY_TO_END, COLLECT_TRY_TO_END,
                                              COLLECT_TRY_TO_END, COLLECT_BEGIN};
    enum collect_goal goal = random % 32 ? goals[(random >> 8) % 6] : COLLECT_END_MARKING;
    struct goroutine *self = pol__enter("a slice");
    int status = pol__collect_slice(self, region, goal, (size_t)256 << (random >> 16) % 10);
    pol__leave(self);
    if (status != POL_OK)
        (void)granted(NULL);
}

static void advance_a_cycle(struct visit *visit)
{
    pol_region *region = any_region(visit->world);
    if (region != pol_global() || one_in(visit->world, 16))
        work_on_cycle(region, next_random(&visit->world->random));
}

static void make_garbage(struct visit *visit)
{
    struct world *world = visit->world;
    pol_region *region = any_region(world);
    const pol_type *type = item_types[below(world, ITEM_KINDS)];
    size_t size = 1 + (size_t)below(world, one_in(world, 50) ? 40000 : 300);
    bool frees = one_in(world, 4);
    for (int count = size > 300 ? 1 : below(world, 40); count > 0; count--) {
        Item *item = type ? pol_new(region, type) : pol_alloc(region, sizeof(Item) + size);
        if (!granted(item))
            return;
        EXPECT(!item->stamp && !item->fields[1] && !item->cells.cap && !item->seal);
        item->stamp = item->seal = UINT64_MAX;
        if (frees)
            pol_free(region, item);
    }
}

static void pause_briefly(struct visit *visit)
{
    int choice = below(visit->world, 16);
    if (choice == 0)
        (void)nanosleep(&(struct timespec){.tv_nsec = 100 * POL_USEC}, NULL);
    else if (choice == 1)
        EXPECT(pol_sleep(20 * POL_USEC) == POL_OK);
    else
        pol_yield();
}

static void maybe_disturb(struct visit *visit)
{
    if (one_in(visit->world, 200))
        collect(visit);
    if (one_in(visit->world, 20))
        advance_a_cycle(visit);
    if (one_in(visit->world, 200))
        pol_yield();
}

/* Walks and rewires without a call to the runtime, so that only a signal can stop it. For a moment
 * in each turn, a part of the graph hangs on a register alone. */
static void spin(struct visit *visit)
{
    struct world *world = visit->world;
    struct place start = wander(visit);
    struct place place = start;
    for (int turns = below(world, 40000); start.item && turns > 0; turns--) {
        int edge = below(world, FIELD_EDGES);
        if (!place.item || place.node->kind == KIND_POINTER_FREE) {
            place = start;
            continue;
        }
        void *volatile *fields = place.item->fields;
        struct edge *edges = place.node->edges;
        if (place.node->kind != KIND_TRACKED && place.node->kind != KIND_ONCE) {
            void *lifted = fields[0];
            fields[0] = fields[edge];
            fields[edge] = lifted;
            struct edge lifted_edge = edges[0];
            edges[0] = edges[edge];
            edges[edge] = lifted_edge;
        }
        place = follow(world, fields[edge], edges[edge]);
    }
}

static void heckle(pol_region *region, uint64_t seed, atomic_int *turns, pol_waitgroup *done)
{
    for (uint64_t random = seed; *turns > 0; --*turns) {
        for (int i = 0; seed % 2 && i < 4; i++)
            work_on_cycle(region, next_random(&random));
        if (seed % 2 == 0 &&
            (*turns % 2 ? pol_region_collect_minor(region) : pol_region_collect(region)) != POL_OK)
            (void)granted(NULL);
        EXPECT(pol_sleep(30 * POL_USEC) == POL_OK);
    }
    pol_waitgroup_done(done);
}
POL_ROUTINE(heckle, pol_region *, uint64_t, atomic_int *, pol_waitgroup *);

/* So slowly that a buffer outlasts the collector's patience, and a signal finds it half used. */
static Leaf *allocate_slowly(pol_region *region, uint64_t stamp)
{
    Leaf *leaf = NULL;
    for (uint64_t count = 0; count < 100; count++) {
        Leaf *older = leaf;
        if (!granted(leaf = POL_NEW(region, Leaf)))
            return NULL;
        EXPECT(!older || older->words[0] == stamp);
        leaf->words[0] = stamp;
        for (int i = 0; i < 100; i++)
            expect_no_collection(leaf);
    }
    return leaf;
}

struct errand {
    Leaf *leaf;
    uint64_t stamp;
    pol_waitgroup *done;
    uintptr_t ballast[1000];
};

static void inspect(struct errand errand)
{
    Leaf *leaf = errand.leaf;
    uint64_t stamp = errand.stamp;
    expect_no_collection(leaf);
    EXPECT(leaf->words[0] == stamp);
    Leaf *own = POL_NEW(pol_region_of(leaf), Leaf);
    if (granted(own))
        own->words[0] = ~stamp;
    pol_yield();
    EXPECT(leaf->words[0] == stamp && (!own || own->words[0] == ~stamp));
    pol_waitgroup_done(errand.done);
}
POL_ROUTINE(inspect, struct errand);

#define START(done, ...)                                    \
    do {                                                    \
        pol_waitgroup_add(done, 1);                         \
        if (POL_GO_IN(everyone(), __VA_ARGS__) != POL_OK) { \
            (void)granted(NULL);                            \
            pol_waitgroup_done(done);                       \
        }                                                   \
    } while (0)

/* Allocates, or starts new holders, while another goroutine collects the region again and again. */
static void race_a_collector(struct visit *visit)
{
    struct world *world = visit->world;
    pol_region *region = any_region(world);
    uint64_t stamp = next_random(&world->random) | UINT64_C(1) << 63;
    bool spawns = one_in(world, 2);
    atomic_int turns = spawns ? 12 : 4;
    pol_waitgroup done = {0};
    if (region == pol_global() || pol_region_stats(region).gc == POL_GC_OFF)
        return;
    START(&done, heckle, region, stamp, &turns, &done);
    pol_yield();
    for (int i = 0; i < (spawns ? 400 : 20) && turns > 0; i++) {
        Leaf *leaf = spawns ? POL_NEW(region, Leaf) : allocate_slowly(region, stamp);
        if (!granted(leaf))
            break;
        leaf->words[0] = stamp;
        /* So many arguments keep us inside the call, past its safepoint, for most of the time. */
        struct errand errand = {leaf, stamp, &done, {0}};
        if (spawns)
            START(&done, inspect, errand);
    }
    EXPECT(pol_waitgroup_wait(&done) == POL_OK);
}

/* Leaves a root nowhere but in a channel's buffer for a while. */
static void post_a_root(struct visit *visit)
{
    struct world *world = visit->world;
    POL_SCOPED pol_region *office =
        pol_region_new(&(pol_region_options){.gc = (pol_gc)below(world, 3)});
    pol_chan *box = granted(office) ? pol_chan_new(office, sizeof(void *), 1) : NULL;
    if (!granted(box))
        return;
    void **root = &visit->roots[below(world, STACK_ROOTS)];
    EXPECT(pol_send(box, root) == POL_OK);
    *root = NULL;
    collect(visit);
    pause_briefly(visit);
    EXPECT(pol_recv(box, root) == POL_OK);
}

/* ---- Edges ---- */

static struct node *new_node(struct world *world, enum kind kind, int region)
{
    struct node *node = &world->nodes[world->free_nodes[--world->free_count]];
    /* The top bit keeps a stamp from looking like an address. */
    *node = (struct node){.stamp = next_random(&world->random) | UINT64_C(1) << 63,
                          .kind = (uint8_t)kind,
                          .region = (uint8_t)region};
    return node;
}

static bool is_mutable(struct place place)
{
    return place.item && place.node->kind != KIND_ONCE && place.node->kind != KIND_POINTER_FREE;
}

/* A pointer to `to` for memory in `region`, and its edge; NULL if the rules forbid one. */
static Cell aim(struct world *world, int region, struct place to, struct edge *edge)
{
    *edge = (struct edge){0};
    if (!to.item || !world->may_point[region][to.node->region])
        return (Cell){0};
    edge->node = (uint16_t)(to.node - world->nodes);
    edge->offset = one_in(world, 4) ? (uint8_t)below(world, sizeof(Item)) : 0;
    return (Cell){(char *)to.item + edge->offset, to.node->stamp};
}

static bool write_message(pol_chan *chan, void *target)
{
    if (!chan)
        return false;
    (void)pol_recv_until(chan, NULL, POL_NOWAIT);
    EXPECT(!target || pol_send_until(chan, &target, POL_NOWAIT) == POL_OK);
    return true;
}

static bool write_value(struct place from, int index, Cell cell)
{
    char space[KEY_SPACE];
    pol_key key = key_of(from.node, index, space);
    pol_map *map = from.item->map;
    if (!map)
        return false;
    if (cell.target)
        return pol_map_put(map, key, &cell) == POL_OK || granted(NULL);
    EXPECT(pol_map_delete(map, key) == (from.node->edges[index].node != 0));
    return true;
}

static void write_edge(struct world *world, struct place from, int index, struct place to)
{
    struct edge edge;
    Cell cell = aim(world, from.node->region, to, &edge);
    if (index < FIELD_EDGES)
        ASSIGN(from.node->kind, from.item, fields[index], cell.target);
    else if (index == CHANNEL_EDGE ? !write_message(from.item->chan, cell.target)
                                   : !write_value(from, index, cell))
        return;
    from.node->edges[index] = edge;
}

static void write_root(struct visit *visit, int root, struct place to)
{
    struct world *world = visit->world;
    int region = root < STACK_ROOTS ? 0 : root - STACK_ROOTS;
    if (root >= STACK_ROOTS && to.item && to.node->region != region)
        return;
    struct edge *edge = &world->roots[root];
    void *target = aim(world, region, to, edge).target;
    /* Unlike a field, a root may point just past any item. */
    if (target && one_in(world, 4)) {
        target = to.item + 1;
        edge->offset = sizeof(Item);
    }
    *root_slot(visit, root) = target;
}

/* ---- Slices ---- */

static void set_window(struct place place, pol_slice slice, struct window window)
{
    ASSIGN(place.node->kind, place.item, cells, slice);
    place.node->window = window;
}

/* A small window, often on a much larger array. */
static void make_slice(struct world *world, struct place place)
{
    struct node *array = new_node(world, KIND_CELLS, place.node->region);
    array->cell_kind = (uint8_t)below(world, 3);
    const pol_type *type = cell_types[array->cell_kind];
    size_t cap = 1 + (size_t)below(world, EDGES);
    size_t len = (size_t)below(world, (int)cap + 1);
    size_t margin = (size_t)below(world, one_in(world, 30) ? 2000 : 8);
    size_t size = cap + 2 * margin;
    pol_slice whole = pol_slice_make(world->regions[array->region], type, size, size);
    if (granted(whole.data))
        set_window(
            place, pol_slice_cut_max(whole, type, margin, margin + len, margin + cap),
            (struct window){(uint16_t)(array - world->nodes), 0, (uint8_t)len, (uint8_t)cap});
}

static void cut_slice(struct visit *visit)
{
    struct world *world = visit->world;
    struct place from = wander(visit);
    struct place to = one_in(world, 3) ? from : wander(visit);
    if (!from.item || !from.node->window.cap || !is_mutable(to))
        return;
    struct window window = from.node->window;
    struct node *array = &world->nodes[window.node];
    if (!world->may_point[to.node->region][array->region])
        return;
    int start = below(world, window.cap);
    int cap = 1 + below(world, window.cap - start);
    int len = below(world, cap + 1);
    set_window(
        to,
        pol_slice_cut_max(from.item->cells, cell_types[array->cell_kind], (size_t)start,
                          (size_t)start + (size_t)len, (size_t)start + (size_t)cap),
        (struct window){window.node, (uint8_t)(window.start + start), (uint8_t)len, (uint8_t)cap});
}

static void append_cell(struct world *world, struct place place, struct place to)
{
    struct window *window = &place.node->window;
    struct node *array = &world->nodes[window->node];
    bool grows = window->len == window->cap;
    if (grows && window->cap > EDGES / 2)
        return;
    struct edge edge;
    Cell cell = aim(world, array->region, to, &edge);
    if (pol_slice_append(world->regions[array->region], &place.item->cells,
                         cell_types[array->cell_kind], &cell, 1) != POL_OK &&
        !granted(NULL))
        return;
    if (grows) {
        struct node *copy = new_node(world, KIND_CELLS, array->region);
        copy->cell_kind = array->cell_kind;
        memcpy(copy->edges, &array->edges[window->start], window->len * sizeof edge);
        EXPECT(place.item->cells.cap <= EDGES);
        *window = (struct window){(uint16_t)(copy - world->nodes), 0, window->len,
                                  (uint8_t)place.item->cells.cap};
        array = copy;
    }
    array->edges[window->start + window->len++] = edge;
}

static void write_cell(struct world *world, struct place place, struct place to)
{
    struct window window = place.node->window;
    struct node *array = &world->nodes[window.node];
    if (array->cell_kind == KIND_ONCE || one_in(world, 3)) {
        if (is_mutable(place))
            append_cell(world, place, to);
        return;
    }
    int index = below(world, window.cap);
    Cell value = aim(world, array->region, to, &array->edges[window.start + index]);
    Cell *cell = (Cell *)place.item->cells.data + index;
    ASSIGN(array->cell_kind, cell, target, value.target);
    cell->stamp = value.stamp;
}

/* ---- Items ---- */

static Item *allocate(struct world *world, struct node *node)
{
    pol_region *region = world->regions[node->region];
    const pol_type *type = item_types[node->kind];
    if (node->kind == KIND_POINTER_FREE && one_in(world, 2))
        return pol_alloc_bytes(region, sizeof(Item) + (size_t)below(world, 200));
    if (type && (node->kind == KIND_ALIGNED || !one_in(world, 8)))
        return pol_new(region, type);
    node->elements_before = (uint16_t)below(world, one_in(world, 25) ? 900 : 5);
    size_t count = (size_t)node->elements_before + 1;
    Item *array =
        type ? pol_new_array(region, type, count) : pol_alloc(region, count * sizeof(Item));
    if (!array)
        return NULL;
    array->stamp = node->stamp;
    return array + node->elements_before;
}

static void add_containers(struct world *world, struct place place)
{
    pol_region *region = world->regions[place.node->region];
    if (one_in(world, 4))
        make_slice(world, place);
    if (one_in(world, 8)) {
        pol_map *map = pol_map_new(region, place.node->stamp & 2 ? POL_KEY_INT : POL_KEY_BYTES,
                                   cell_types[below(world, 3)]);
        if (granted(map))
            ASSIGN(place.node->kind, place.item, map, map);
    }
    if (one_in(world, 12)) {
        pol_chan *chan = pol_chan_new(region, sizeof(void *), 1);
        if (granted(chan))
            ASSIGN(place.node->kind, place.item, chan, chan);
    }
}

static void count_run(void *cleanup)
{
    EXPECT(((struct cleanup *)cleanup)->runs++ == 0);
}

/* A weak reference needs no link to its target. */
static void add_followers(struct visit *visit, struct place place)
{
    struct world *world = visit->world;
    struct place to = one_in(world, 4) ? wander(visit) : (struct place){0};
    uint8_t offset = (uint8_t)below(world, sizeof(Item));
    pol_weak *weak =
        to.item ? pol_weak_new(world->regions[place.node->region], (char *)to.item + offset) : NULL;
    if (to.item && granted(weak)) {
        ASSIGN(place.node->kind, place.item, weak, weak);
        place.node->weak_edge = (struct edge){(uint16_t)(to.node - world->nodes), offset};
        place.node->weak_stamp = to.node->stamp;
    }
    if (!one_in(world, 8))
        return;
    struct cleanup *cleanup = new_cleanup();
    if (pol_cleanup_add(place.item, count_run, cleanup) == POL_OK)
        place.node->cleanup = cleanup;
    else
        cleanup->runs = !granted(NULL);
}

/* An item that memory in `from` may point to, and that points to `child` if it can. */
static struct place build(struct visit *visit, int from, struct place child)
{
    struct world *world = visit->world;
    int region = below(world, world->region_count);
    if (!world->may_point[from][region] ||
        (child.item && !world->may_point[region][child.node->region]))
        region = from;
    enum kind kind = (enum kind)below(world, child.item ? KIND_POINTER_FREE : ITEM_KINDS);
    struct node *node = new_node(world, kind, region);
    /* Volatile: a ONCE item is being built only while a local variable points to it. */
    Item *volatile item = allocate(world, node);
    if (!granted(item))
        return child;
    item->stamp = node->stamp;
    item->seal = seal_of(node->stamp);
    if (kind != KIND_POINTER_FREE) {
        maybe_disturb(visit);
        add_containers(world, (struct place){item, node});
        add_followers(visit, (struct place){item, node});
        maybe_disturb(visit);
        write_edge(world, (struct place){item, node}, 0, child);
        if (one_in(world, 2))
            write_edge(world, (struct place){item, node}, 1, wander(visit));
    }
    return (struct place){item, node};
}

static void grow_at_a_root(struct visit *visit)
{
    struct world *world = visit->world;
    int root = below(world, STACK_ROOTS + world->region_count);
    struct place old = follow(world, *root_slot(visit, root), world->roots[root]);
    write_root(visit, root, build(visit, root < STACK_ROOTS ? 0 : root - STACK_ROOTS, old));
}

/* Points some edge at a new item, which takes over the old target; or at any item; or at none. */
static void rewire(struct visit *visit)
{
    struct world *world = visit->world;
    struct place from = wander(visit);
    if (!from.item || from.node->kind == KIND_POINTER_FREE)
        return;
    int region = from.node->region;
    int choice = below(world, 16);
    if (from.node->window.cap && one_in(world, 2)) {
        write_cell(world, from,
                   choice < 10 ? build(visit, region, (struct place){0}) : wander(visit));
        return;
    }
    int index = below(world, from.item->map ? EDGES : FIELD_EDGES + (from.item->chan != NULL));
    if (index < FIELD_EDGES && !is_mutable(from))
        return;
    struct place old = follow(world, read_edge(from, index), from.node->edges[index]);
    write_edge(world, from, index,
               choice < 11   ? build(visit, region, old)
               : choice < 15 ? wander(visit)
                             : (struct place){0});
}

static void move_a_root(struct visit *visit)
{
    write_root(visit, below(visit->world, STACK_ROOTS + visit->world->region_count), wander(visit));
}

static void link_regions(struct visit *visit)
{
    join_regions(visit->world, one_in(visit->world, 10));
}

static void keep_nodes_in_reserve(struct visit *visit)
{
    struct world *world = visit->world;
    if (world->free_count >= NODES_IN_RESERVE)
        return;
    for (verify(visit); world->free_count < MAX_NODES / 8; verify(visit))
        write_root(visit, below(world, STACK_ROOTS + world->region_count), (struct place){0});
}

void take_step(struct visit *visit)
{
    static const struct {
        int weight; /* out of 1000 */
        void (*take)(struct visit *);
    } steps[] = {
        {578, rewire},         {60, advance_a_cycle}, {120, cut_slice}, {100, make_garbage},
        {90, grow_at_a_root},  {15, pause_briefly},   {14, collect},    {10, move_a_root},
        {4, link_regions},     {3, verify},           {2, post_a_root}, {2, spin},
        {2, race_a_collector},
    };
    keep_nodes_in_reserve(visit);
    int choice = below(visit->world, 1000);
    size_t step = 0;
    while ((choice -= steps[step].weight) >= 0)
        step++;
    steps[step].take(visit);
}
