/* Reading a graph, and comparing it with its model. */
#include "runtime/gc/collection.h"
#include "stress/property/property.h"

#include <inttypes.h>
#include <string.h>

void **root_slot(struct visit *visit, int root)
{
    return root < STACK_ROOTS ? &visit->roots[root] : &visit->world->registered[root - STACK_ROOTS];
}

/* The record of a cycle may be filled in for the next one as we look. */
UNSANITIZED static NOINLINE bool seems_stopped(const struct collection *collection)
{
    return collection && !*(const volatile bool *)&collection->holders_run;
}

NOINLINE void expect_no_collection(const void *item)
{
    struct page *page = page_find((uintptr_t)item);
    if (page && seems_stopped(atomic_load(&page->condemned)) &&
        seems_stopped(atomic_load(&page->condemned)) &&
        seems_stopped(atomic_load(&page->condemned)))
        property_failed("a holder runs while the page of %p is being collected", item);
}

struct place follow(struct world *world, void *pointer, struct edge edge)
{
    EXPECT(!pointer == !edge.node);
    if (!pointer)
        return (struct place){0};
    struct node *node = &world->nodes[edge.node];
    Item *item = (Item *)((char *)pointer - edge.offset);
    expect_no_collection(item);
    if (item->stamp != node->stamp || item->seal != seal_of(node->stamp))
        property_failed("the item of kind %d at %p in a region of kind %d holds %" PRIx64
                        " and %" PRIx64 ", not %" PRIx64,
                        node->kind, (void *)item, pol_region_stats(world->regions[node->region]).gc,
                        item->stamp, item->seal, node->stamp);
    EXPECT(!node->cleanup || node->cleanup->runs == 0);
    return (struct place){item, node};
}

struct place follow_weak(struct world *world, struct place from)
{
    struct edge edge = from.node->weak_edge;
    char *target = edge.node ? pol_weak_get(from.item->weak) : NULL;
    if (!target)
        return (struct place){0};
    EXPECT(((Item *)(target - edge.offset))->stamp == from.node->weak_stamp);
    return world->nodes[edge.node].stamp == from.node->weak_stamp ? follow(world, target, edge)
                                                                  : (struct place){0};
}

pol_key key_of(const struct node *node, int edge, char space[KEY_SPACE])
{
    if (node->stamp & 2)
        return pol_key_int(edge);
    size_t size = 2 * (size_t)edge;
    return pol_key_bytes(memset(space, edge, size), size);
}

void *read_edge(struct place from, int edge)
{
    Item *item = from.item;
    if (from.node->kind == KIND_POINTER_FREE)
        return NULL;
    if (edge < FIELD_EDGES)
        return item->fields[edge];
    if (edge == CHANNEL_EDGE) {
        void *message = NULL;
        if (item->chan && pol_recv_until(item->chan, &message, POL_NOWAIT) == POL_OK)
            EXPECT(pol_send_until(item->chan, &message, POL_NOWAIT) == POL_OK);
        return message;
    }
    char space[KEY_SPACE];
    Cell *cell = item->map ? pol_map_get(item->map, key_of(from.node, edge, space)) : NULL;
    return cell ? cell->target : NULL;
}

/* An element may lie in the spare capacity. */
static struct place follow_cell(struct world *world, struct place from, int index)
{
    struct window window = from.node->window;
    EXPECT(from.item->cells.len == window.len && from.item->cells.cap == window.cap);
    Cell *cell = (Cell *)from.item->cells.data + index;
    struct place to =
        follow(world, cell->target, world->nodes[window.node].edges[window.start + index]);
    EXPECT(cell->stamp == (to.node ? to.node->stamp : 0));
    return to;
}

static struct place step_from(struct world *world, struct place from)
{
    if (from.node->weak_edge.node && one_in(world, 2))
        return follow_weak(world, from);
    if (from.node->window.cap && one_in(world, 3))
        return follow_cell(world, from, below(world, from.node->window.cap));
    int edge = below(world, one_in(world, 4) ? EDGES : FIELD_EDGES);
    return follow(world, read_edge(from, edge), from.node->edges[edge]);
}

struct place wander(struct visit *visit)
{
    struct world *world = visit->world;
    int root = below(world, STACK_ROOTS + world->region_count);
    struct place place = follow(world, *root_slot(visit, root), world->roots[root]);
    for (int steps = below(world, 24); place.item && steps > 0; steps--) {
        struct place next = step_from(world, place);
        if (next.item)
            place = next;
    }
    return place;
}

/* This lies on the stack, so the addresses stay true while it is in use. */
struct survey {
    struct world *world;
    Item *items[MAX_NODES];
    bool reached[MAX_NODES];
    uint16_t pending[MAX_NODES];
    int pending_count;
};

static void reach(struct survey *survey, struct place place)
{
    if (!place.item)
        return;
    uint16_t number = (uint16_t)(place.node - survey->world->nodes);
    if (survey->reached[number]) {
        EXPECT(survey->items[number] == place.item);
        return;
    }
    survey->reached[number] = true;
    survey->items[number] = place.item;
    survey->pending[survey->pending_count++] = number;
}

static void verify_map(struct place place)
{
    size_t expected = 0;
    for (int edge = FIRST_MAP_EDGE; edge < EDGES; edge++)
        expected += place.node->edges[edge].node != 0;
    EXPECT(pol_map_len(place.item->map) == expected);
    for (pol_map_entry entry = {0}; pol_map_next(place.item->map, &entry); expected--)
        EXPECT(((Cell *)entry.value)->target);
    EXPECT(expected == 0);
}

static void verify_item(struct survey *survey, struct place place)
{
    struct world *world = survey->world;
    struct node *node = place.node;
    EXPECT(pol_region_of(place.item));
    EXPECT(node->kind != KIND_ALIGNED || (uintptr_t)place.item % CACHE_LINE == 0);
    EXPECT(place.item[-node->elements_before].stamp == node->stamp);
    if (node->kind == KIND_POINTER_FREE)
        return;
    for (int edge = 0; edge < EDGES; edge++)
        reach(survey, follow(world, read_edge(place, edge), node->edges[edge]));
    survey->reached[node->window.node] = true;
    for (int index = 0; index < node->window.cap; index++)
        reach(survey, follow_cell(world, place, index));
    if (place.item->map)
        verify_map(place);
}

static void verify_weak_edges(const struct survey *survey)
{
    const struct node *nodes = survey->world->nodes;
    for (int number = 1; number < MAX_NODES; number++) {
        struct edge edge = nodes[number].weak_edge;
        if (survey->items[number] && survey->items[edge.node] &&
            nodes[edge.node].stamp == nodes[number].weak_stamp)
            EXPECT(pol_weak_get(survey->items[number]->weak) ==
                   (char *)survey->items[edge.node] + edge.offset);
    }
}

NOINLINE void verify(struct visit *visit)
{
    struct world *world = visit->world;
    struct survey survey = {.world = world};
    for (int root = 0; root < STACK_ROOTS + world->region_count; root++)
        reach(&survey, follow(world, *root_slot(visit, root), world->roots[root]));
    while (survey.pending_count > 0) {
        uint16_t number = survey.pending[--survey.pending_count];
        verify_item(&survey, (struct place){survey.items[number], &world->nodes[number]});
    }
    verify_weak_edges(&survey);
    world->free_count = 0;
    for (int number = 1; number < MAX_NODES; number++) {
        if (!survey.reached[number]) {
            world->nodes[number].stamp = 0;
            world->free_nodes[world->free_count++] = (uint16_t)number;
        }
    }
    /* Left on the stack, these would pin everything and hide a collector's faults. */
    explicit_bzero((void *)survey.items, sizeof survey.items);
}
