/* Finding the goroutines that are stuck for good while others run.
 *
 * A node of the graph is something that may happen: a goroutine runs again, a region is used, a
 * group is cancelled or becomes empty. An edge leads from a possible cause to its effect. What
 * cannot be reached from LIVE never happens. Whatever is in doubt gets an edge from LIVE.
 *
 * The suspects stay parked meanwhile, or at least cannot run, but other goroutines may. So what one
 * of those could pass on must be looked at before the place that it would pass it to. Last of all
 * we look whether a suspect has been woken. */
#ifndef POL_SCHED_WAIT_GRAPH_H
#define POL_SCHED_WAIT_GRAPH_H

#include "platform/growing.h"
#include "sched/park.h"

/* Which rules may call a goroutine stuck. Each includes those before it. */
enum suspicion {
    SUSPECT_NOTHING,
    SUSPECT_CYCLES,  /* two or more goroutines each wait for a lock that the next one has */
    SUSPECT_CERTAIN, /* nobody who may use what it waits on, or cancel it, can ever run */
    SUSPECT_LIKELY   /* the owner of its lock cannot, and we presume that no other unlocks it */
};

enum finding {
    FOUND_NOTHING,
    FOUND_STUCK,
    FOUND_IN_CYCLE
};

struct suspect {
    struct goroutine *goroutine;
    enum suspicion suspicion;
    enum finding finding;
    uint64_t next_in_cycle; /* an id */
};

/* Whether it is parked with no deadline. It must be unable to run. */
static inline bool waits_indefinitely(const struct goroutine *goroutine)
{
    return atomic_load(&goroutine->phase) == GOROUTINE_STARTED && !is_dropped(goroutine) &&
           outcome_is_pending(atomic_load(&goroutine->outcome)) && !goroutine->has_deadline;
}

/* Fills in the findings. Only a goroutine that waits indefinitely may be under suspicion. If the
 * list `has_all` goroutines, an owner that is not in it has ended. False if there is no memory. */
bool pol__find_stuck(struct suspect *suspects, size_t count, bool has_all);

/* ---- For the kinds of wait, and what they depend on ---- */

#define LIVE ((graph_node)1)

enum join {
    JOIN_ANY, /* one cause is enough */
    JOIN_ALL  /* it needs all its causes, and so is live if it has none */
};

/* The node for a key, such as an address; *is_new if it had none. */
graph_node pol__graph_node(struct wait_graph *graph, const void *key, enum join join, bool *is_new);
/* 0 if the key has none. */
graph_node pol__graph_find(const struct wait_graph *graph, const void *key);
/* LIVE unless it is a suspect. */
graph_node pol__graph_goroutine(const struct wait_graph *graph, const struct goroutine *goroutine);
void pol__graph_edge(struct wait_graph *graph, graph_node cause, graph_node effect);
/* Memory for one call of a function below, which the next may reuse. */
struct growing *pol__graph_scratch(struct wait_graph *graph);
/* From a reason's `blockers`: the waiter cannot go on before that goroutine has. */
void pol__graph_blocked_by(struct wait_graph *graph, uint64_t id);
/* The `wakers` of an object that only the users of its region can touch. It does not read that. */
void pol__woken_by_users(struct wait_graph *graph, const void *object, graph_node woken);

/* ---- From runtime/ ---- */

/* That somebody uses the region that the address is in. */
graph_node pol__users_of(struct wait_graph *graph, const void *address);
/* That a suspect is cancelled; 0 if it is under no group. */
graph_node pol__cancellers_of(struct wait_graph *graph, const struct goroutine *suspect);
/* Makes the emptying of its groups depend on a suspect. */
void pol__note_member(struct wait_graph *graph, const struct goroutine *suspect);

#endif
