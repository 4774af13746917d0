/* Who could use a region, for the graph of sched/wait_graph.h: its holders, whoever could use a
 * region that links to it, and whoever could use a channel in which a hold on it is waiting.
 *
 * A running goroutine can take a hold on the region from one of those other regions, and then let
 * go of that. So they are examined first, and one that has not been counts as in use. */
#include "platform/growing.h"
#include "runtime/region/attachments.h"
#include "runtime/region/holds.h"
#include "sched/wait_graph.h"

struct search {
    struct growing *stack; /* of struct visit */
    size_t depth;
};

struct visit {
    struct region *region;
    bool has_sources; /* they have been put on the stack, above it */
};

/* NULL if anybody may be able to take the hold. */
static struct region *source_of(const struct hold *hold)
{
    if (hold->kind == HOLD_LINK)
        return hold->from;
    return hold->channel ? pol__region_for_word((uintptr_t)hold->channel) : NULL;
}

/* The key of a node that only says that the search has come to the region. */
static const void *visited_key(const struct region *region)
{
    return (const char *)region + 1;
}

static void push(struct search *search, struct region *region, bool has_sources)
{
    if (region && pol__grow(search->stack, (search->depth + 1) * sizeof(struct visit)))
        ((struct visit *)search->stack->start)[search->depth++] =
            (struct visit){region, has_sources};
}

static void push_sources(struct search *search, struct region *region)
{
    spin_lock(&region->lock);
    for (const struct hold *link = region->links_in; link; link = link->next)
        push(search, source_of(link), false);
    for (const struct hold *hold = region->holds; hold; hold = hold->next) {
        if (hold->kind == HOLD_PARCEL)
            push(search, source_of(hold), false);
    }
    spin_unlock(&region->lock);
}

static graph_node holder_node(const struct wait_graph *graph, const struct hold *hold)
{
    if (hold->kind == HOLD_GOROUTINE || hold->kind == HOLD_DORMANT)
        return pol__graph_goroutine(graph, hold->goroutine);
    const struct region *source = source_of(hold);
    graph_node node = source ? pol__graph_find(graph, source) : 0;
    return node ? node : LIVE;
}

/* Returns false as soon as one is live. */
static bool add_holders(struct wait_graph *graph, const struct hold *hold, graph_node used)
{
    for (; hold; hold = hold->next) {
        graph_node holder = holder_node(graph, hold);
        if (holder == LIVE)
            return false;
        pol__graph_edge(graph, holder, used);
    }
    return true;
}

/* A collection that others bring about may start a goroutine for the clean-ups, with a hold. */
static bool is_open_to_all(struct region *region)
{
    return is_global(region) || !atomic_load(&region->live) || region_counter(region) == 0 ||
           atomic_load(&region->deferred_flags) & ~DEFERRED_SHUFFLED ||
           (region->heap && pol__heap_has_cleanups(region->heap));
}

static void examine(struct wait_graph *graph, struct region *region)
{
    bool is_new;
    graph_node used = pol__graph_node(graph, region, JOIN_ANY, &is_new);
    spin_lock(&region->lock);
    if (is_open_to_all(region) || !add_holders(graph, region->holds, used) ||
        !add_holders(graph, region->links_in, used))
        pol__graph_edge(graph, LIVE, used);
    spin_unlock(&region->lock);
}

graph_node pol__users_of(struct wait_graph *graph, const void *address)
{
    pol__lock(&pol__regions.topology);
    struct region *home = pol__region_for_word((uintptr_t)address);
    struct search search = {.stack = pol__graph_scratch(graph)};
    if (home && !pol__graph_find(graph, home))
        push(&search, home, false);
    while (search.depth > 0) {
        struct visit visit = ((struct visit *)search.stack->start)[--search.depth];
        bool is_new = false;
        if (visit.has_sources)
            examine(graph, visit.region);
        else if (!pol__graph_find(graph, visit.region))
            pol__graph_node(graph, visited_key(visit.region), JOIN_ANY, &is_new);
        if (is_new) {
            push(&search, visit.region, true);
            push_sources(&search, visit.region);
        }
    }
    graph_node used = home ? pol__graph_find(graph, home) : 0;
    pol__unlock(&pol__regions.topology);
    return used ? used : LIVE;
}
