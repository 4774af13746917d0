/* Two graphs are solved. The first has only the owners of locks, and leaves the cycles and those
 * who wait behind them. The second has everything. */
#include "sched/wait_graph.h"

#define NEVER ((graph_node)2)
#define FIRST_SUSPECT ((graph_node)3)

struct node {
    uint32_t causes_needed;
    uint32_t first_edge; /* to its effects; edges count from 1 */
    graph_node next;     /* on the stack of those found live; or its blocker that is stuck too */
    bool needs_all, is_live;
    bool is_behind_cycle;
    graph_node walked_from;
};

struct edge {
    graph_node effect;
    uint32_t next;
};

struct wait_graph {
    struct suspect *suspects;
    size_t suspect_count;
    bool has_all, has_failed;
    bool seeks_cycles; /* the first graph */
    graph_node waiter; /* whose blockers are being named */
    struct word_map by_id, by_key;
    struct growing nodes, edges, scratch;
    uint32_t node_count, edge_count;
};

static struct node *node_at(const struct wait_graph *graph, graph_node node)
{
    return (struct node *)graph->nodes.start + node;
}

static struct edge *edge_at(const struct wait_graph *graph, uint32_t edge)
{
    return (struct edge *)graph->edges.start + edge;
}

static struct suspect *suspect_at(const struct wait_graph *graph, graph_node node)
{
    return &graph->suspects[node - FIRST_SUSPECT];
}

static graph_node suspects_end(const struct wait_graph *graph)
{
    return FIRST_SUSPECT + (graph_node)graph->suspect_count;
}

static graph_node add_node(struct wait_graph *graph, enum join join)
{
    if (!pol__grow(&graph->nodes, (graph->node_count + (size_t)1) * sizeof(struct node))) {
        graph->has_failed = true;
        return LIVE;
    }
    *node_at(graph, graph->node_count) =
        (struct node){.causes_needed = join == JOIN_ANY, .needs_all = join == JOIN_ALL};
    return graph->node_count++;
}

graph_node pol__graph_find(const struct wait_graph *graph, const void *key)
{
    return graph->has_failed ? LIVE : pol__word_map_get(&graph->by_key, (uintptr_t)key);
}

graph_node pol__graph_node(struct wait_graph *graph, const void *key, enum join join, bool *is_new)
{
    graph_node node = pol__graph_find(graph, key);
    if (!node) {
        node = add_node(graph, join);
        graph->has_failed |= !pol__word_map_set(&graph->by_key, (uintptr_t)key, node);
        *is_new = !graph->has_failed;
    } else {
        *is_new = false;
    }
    return node;
}

/* By its address, since the id of one that is no suspect may be changing. */
graph_node pol__graph_goroutine(const struct wait_graph *graph, const struct goroutine *goroutine)
{
    graph_node node = pol__graph_find(graph, goroutine);
    return node ? node : LIVE;
}

void pol__graph_edge(struct wait_graph *graph, graph_node cause, graph_node effect)
{
    if (!pol__grow(&graph->edges, (graph->edge_count + (size_t)2) * sizeof(struct edge))) {
        graph->has_failed = true;
        return;
    }
    *edge_at(graph, ++graph->edge_count) = (struct edge){effect, node_at(graph, cause)->first_edge};
    node_at(graph, cause)->first_edge = graph->edge_count;
    node_at(graph, effect)->causes_needed += node_at(graph, effect)->needs_all;
}

struct growing *pol__graph_scratch(struct wait_graph *graph)
{
    return &graph->scratch;
}

void pol__graph_blocked_by(struct wait_graph *graph, uint64_t id)
{
    graph_node blocker = pol__word_map_get(&graph->by_id, id);
    /* Locking a mutex twice is also a way to wait until another goroutine unlocks it. */
    bool presumes = suspect_at(graph, graph->waiter)->suspicion == SUSPECT_LIKELY;
    if (!blocker && graph->has_all && !graph->seeks_cycles)
        pol__graph_edge(graph, NEVER, graph->waiter);
    else if (blocker && (blocker != graph->waiter || presumes))
        pol__graph_edge(graph, blocker, graph->waiter);
}

void pol__woken_by_users(struct wait_graph *graph, const void *object, graph_node woken)
{
    pol__graph_edge(graph, pol__users_of(graph, object), woken);
}

static void push_live(struct wait_graph *graph, graph_node *stack, graph_node node)
{
    if (node_at(graph, node)->is_live)
        return;
    node_at(graph, node)->is_live = true;
    node_at(graph, node)->next = *stack;
    *stack = node;
}

static void solve(struct wait_graph *graph)
{
    graph_node stack = 0;
    for (graph_node node = LIVE; node < graph->node_count; node++) {
        const struct suspect *suspect =
            node >= FIRST_SUSPECT && node < suspects_end(graph) ? suspect_at(graph, node) : NULL;
        bool was_woken = suspect && suspect->suspicion != SUSPECT_NOTHING &&
                         !outcome_is_pending(atomic_load(&suspect->goroutine->outcome));
        if (was_woken || node_at(graph, node)->causes_needed == 0)
            push_live(graph, &stack, node);
    }
    while (stack) {
        const struct node *cause = node_at(graph, stack);
        stack = cause->next;
        for (uint32_t edge = cause->first_edge; edge; edge = edge_at(graph, edge)->next) {
            struct node *effect = node_at(graph, edge_at(graph, edge)->effect);
            if (!effect->is_live && --effect->causes_needed == 0)
                push_live(graph, &stack, edge_at(graph, edge)->effect);
        }
    }
}

static void name_blockers(struct wait_graph *graph, graph_node node)
{
    const struct goroutine *goroutine = suspect_at(graph, node)->goroutine;
    graph->waiter = node;
    if (goroutine->wait_reason->blockers)
        goroutine->wait_reason->blockers(graph, goroutine);
}

/* Each that is left has a blocker that is left, so following those leads into a cycle. */
static void mark_cycles(struct wait_graph *graph)
{
    for (graph_node node = FIRST_SUSPECT; node < suspects_end(graph); node++) {
        struct node *blocker = node_at(graph, node);
        blocker->is_behind_cycle = !blocker->is_live;
        for (uint32_t edge = blocker->first_edge; edge && !blocker->is_live;
             edge = edge_at(graph, edge)->next)
            node_at(graph, edge_at(graph, edge)->effect)->next = node;
    }
    for (graph_node start = FIRST_SUSPECT; start < suspects_end(graph); start++) {
        graph_node node = start;
        for (; !node_at(graph, node)->is_live && !node_at(graph, node)->walked_from;
             node = node_at(graph, node)->next)
            node_at(graph, node)->walked_from = start;
        for (; node_at(graph, node)->walked_from == start && !suspect_at(graph, node)->finding;
             node = node_at(graph, node)->next) {
            suspect_at(graph, node)->finding = FOUND_IN_CYCLE;
            suspect_at(graph, node)->next_in_cycle =
                suspect_at(graph, node_at(graph, node)->next)->goroutine->id;
        }
    }
}

static void find_cycles(struct wait_graph *graph)
{
    graph->seeks_cycles = true;
    for (graph_node node = FIRST_SUSPECT; node < suspects_end(graph); node++) {
        if (suspect_at(graph, node)->suspicion != SUSPECT_NOTHING)
            name_blockers(graph, node);
    }
    if (graph->has_failed)
        return;
    solve(graph);
    mark_cycles(graph);
    graph->seeks_cycles = false;
    graph->edge_count = 0;
    for (graph_node node = LIVE; node < suspects_end(graph); node++) {
        *node_at(graph, node) =
            (struct node){.causes_needed = node == NEVER,
                          .needs_all = node != NEVER,
                          .is_behind_cycle = node_at(graph, node)->is_behind_cycle};
    }
}

static void add_causes(struct wait_graph *graph, graph_node node)
{
    const struct suspect *suspect = suspect_at(graph, node);
    const struct goroutine *goroutine = suspect->goroutine;
    const struct wait_reason *reason = goroutine->wait_reason;
    pol__note_member(graph, goroutine);
    if (node_at(graph, node)->is_behind_cycle) {
        pol__graph_edge(graph, NEVER, node);
        return;
    }
    if (suspect->suspicion < SUSPECT_CERTAIN || !reason->wakers)
        return;
    graph_node woken = add_node(graph, JOIN_ANY);
    pol__graph_edge(graph, woken, node);
    reason->wakers(graph, goroutine->wait_object, woken);
    graph_node cancelled = reason->cancelable ? pol__cancellers_of(graph, goroutine) : 0;
    if (cancelled)
        pol__graph_edge(graph, cancelled, woken);
    if (suspect->suspicion == SUSPECT_LIKELY)
        name_blockers(graph, node);
}

static void add_suspects(struct wait_graph *graph)
{
    add_node(graph, JOIN_ANY); /* 0 is no node */
    add_node(graph, JOIN_ALL);
    add_node(graph, JOIN_ANY);
    for (size_t i = 0; i < graph->suspect_count && !graph->has_failed; i++) {
        struct suspect *suspect = &graph->suspects[i];
        graph_node node = add_node(graph, JOIN_ALL);
        bool is_suspected = suspect->suspicion != SUSPECT_NOTHING;
        suspect->finding = FOUND_NOTHING;
        if (is_suspected || graph->has_all)
            graph->has_failed |= !pol__word_map_set(&graph->by_id, suspect->goroutine->id, node);
        if (is_suspected)
            graph->has_failed |=
                !pol__word_map_set(&graph->by_key, (uintptr_t)suspect->goroutine, node);
    }
}

bool pol__find_stuck(struct suspect *suspects, size_t count, bool has_all)
{
    struct wait_graph graph = {.suspects = suspects, .suspect_count = count, .has_all = has_all};
    add_suspects(&graph);
    if (!graph.has_failed)
        find_cycles(&graph);
    for (graph_node node = FIRST_SUSPECT; node < suspects_end(&graph) && !graph.has_failed;
         node++) {
        if (suspect_at(&graph, node)->suspicion != SUSPECT_NOTHING)
            add_causes(&graph, node);
    }
    if (!graph.has_failed)
        solve(&graph);
    for (size_t i = 0; i < count; i++) {
        if (graph.has_failed || node_at(&graph, FIRST_SUSPECT + (graph_node)i)->is_live)
            suspects[i].finding = FOUND_NOTHING;
        else if (!suspects[i].finding)
            suspects[i].finding = FOUND_STUCK;
    }
    pol__word_map_free(&graph.by_id);
    pol__word_map_free(&graph.by_key);
    pol__growing_free(&graph.nodes);
    pol__growing_free(&graph.edges);
    pol__growing_free(&graph.scratch);
    return !graph.has_failed;
}
