/* What a seeded run keeps for each goroutine, and the set of those that can run. The set has two
 * orders: by arrival, and a heap by rank. */
#ifndef POL_SCHED_SEEDED_ACTORS_H
#define POL_SCHED_SEEDED_ACTORS_H

#include "sched/goroutine.h"

/* How far a run has got, by each of its measures. */
struct progress {
    uint64_t steps;
    int64_t time;         /* virtual */
    int64_t time_outside; /* the part of that which passed at the real rate */
};

#define OWNED_SLOTS 4

struct actor {
    struct goroutine *goroutine; /* NULL once it has ended */
    uint64_t id;
    uint64_t steps;
    uint32_t picks, injections; /* that it has caused since its last step */
    uint64_t rank;              /* 0 until the strategy gives it one */
    size_t heap_index;
    struct actor *older, *newer; /* in the set; `newer` also links the free ones */
    struct progress parked_at;
    uint8_t awaits;              /* an `enum awaited` */
    uint32_t owned[OWNED_SLOTS]; /* where it may be among the owners of locks: see objects.c */
    const char *call;            /* its latest */
    uint64_t call_entry;         /* the number of that in the step log, plus one; or 0 */
};

/* Sees that some more goroutines can get an actor, if there is memory for that. */
bool pol__actors_reserve(void);
struct actor *pol__actor_new(struct goroutine *goroutine);
void pol__actor_free(struct actor *actor);
void pol__actors_stop(void);

/* An attached thread gets its own at its first step. */
static inline struct actor *actor_of(struct goroutine *goroutine)
{
    return likely(goroutine->actor) ? goroutine->actor : pol__actor_new(goroutine);
}

struct runnable_set {
    struct actor **heap; /* the highest rank first */
    size_t length;
    struct actor *oldest, *newest;
};

extern INTERNAL struct runnable_set pol__runnable;

void pol__runnable_add(struct actor *actor);
void pol__runnable_remove(struct actor *actor);
/* After its rank has changed. */
void pol__runnable_rerank(struct actor *actor);
/* NULL if it is not in the set. */
struct actor *pol__runnable_find(uint64_t id);

#endif
