/* What could cancel a group, and what keeps it from becoming empty: its part in the graph of
 * sched/wait_graph.h. A suspect keeps its groups alive, and so does a channel of theirs that a
 * suspect waits on. */
#include "runtime/group/scope.h"
#include "sched/settings.h"
#include "sched/wait_graph.h"

static const void *emptying_key(const struct group *group)
{
    return (const char *)group + 1;
}

static graph_node emptying_of(struct wait_graph *graph, const struct group *group)
{
    bool is_new;
    graph_node first = pol__graph_node(graph, emptying_key(group), JOIN_ALL, &is_new);
    for (graph_node node = first; is_new && (group = group_above(group));) {
        graph_node above = pol__graph_node(graph, emptying_key(group), JOIN_ALL, &is_new);
        pol__graph_edge(graph, node, above);
        node = above;
    }
    return first;
}

void pol__note_member(struct wait_graph *graph, const struct goroutine *suspect)
{
    if (suspect->scope && suspect->scope->home)
        pol__graph_edge(graph, pol__graph_goroutine(graph, suspect),
                        emptying_of(graph, suspect->scope->home));
}

void pol__group_wakers(struct wait_graph *graph, const void *handle, graph_node woken)
{
    const struct group *group = atomic_load(&((const pol_group *)handle)->group);
    pol__graph_edge(graph, group ? emptying_of(graph, group) : LIVE, woken);
}

/* A member can fail its group. Returns false if it has any that are not suspects. */
static bool add_members(struct wait_graph *graph, struct group *group, graph_node cancelled)
{
    uint32_t suspects = 0;
    for (struct waiter *entry = group->running.first; entry;
         entry = wait_queue_after(&group->running, entry), suspects++) {
        graph_node member = pol__graph_goroutine(graph, entry->goroutine);
        if (member == LIVE)
            return false;
        pol__graph_edge(graph, member, cancelled);
    }
    return suspects == group->places;
}

/* A holder of the handle may add a member, a member may give out the group's address, and any of
 * them may set a deadline. So they are examined in that order. */
static void add_cancellers(struct wait_graph *graph, struct group *group, graph_node cancelled)
{
    const pol_group *handle = atomic_load(&group->identity);
    if (handle != &group->stand_in)
        pol__graph_edge(graph, pol__users_of(graph, handle), cancelled);
    spin_lock(&group->lock);
    bool is_open = !add_members(graph, group, cancelled) || atomic_load(&group->was_entered) ||
                   atomic_load(&group->root->has_exposed) ||
                   atomic_load(&group->deadline) != POL_FOREVER;
    spin_unlock(&group->lock);
    /* One that is cancelled already may be passing that on to its children now. */
    if (is_open || atomic_load(&group->error) != POL_OK)
        pol__graph_edge(graph, LIVE, cancelled);
}

graph_node pol__cancellation_of(struct wait_graph *graph, struct group *group)
{
    bool is_new;
    graph_node first = pol__graph_node(graph, group, JOIN_ANY, &is_new);
    for (graph_node node = first; is_new;) {
        add_cancellers(graph, group, node);
        if (!(group = group->parent))
            break;
        graph_node parent = pol__graph_node(graph, group, JOIN_ANY, &is_new);
        pol__graph_edge(graph, parent, node);
        node = parent;
    }
    return first;
}

graph_node pol__cancellers_of(struct wait_graph *graph, const struct goroutine *suspect)
{
    /* It may be on a host, which anybody can crash. */
    if (pol__settings.simulate && pol__values_of(suspect))
        return LIVE;
    struct group *group = current_group(suspect);
    return group ? pol__cancellation_of(graph, group) : 0;
}
