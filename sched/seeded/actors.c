#include "sched/seeded/actors.h"

#include "platform/growing.h"
#include "platform/memory.h"

#define SLAB_SIZE ((size_t)64 << 10)
#define SLAB_ACTORS ((SLAB_SIZE - sizeof(void *)) / sizeof(struct actor))
/* For those whose start cannot be refused: the first, attached threads and the runtime's own. */
#define SPARE_ACTORS 64

struct slab {
    struct slab *next;
    struct actor actors[SLAB_ACTORS];
};

struct runnable_set pol__runnable;

static struct actors {
    struct slab *slabs, *reserve;
    size_t unused; /* at the end of the first slab */
    size_t live;
    struct actor *free;
    struct growing heap;
} all;

bool pol__actors_reserve(void)
{
    if (!all.reserve && all.unused < SPARE_ACTORS)
        all.reserve = pol__map(SLAB_SIZE);
    bool has_heap = pol__grow(&all.heap, (all.live + SPARE_ACTORS) * sizeof(struct actor *));
    pol__runnable.heap = (struct actor **)all.heap.start;
    return has_heap && (all.reserve || all.unused >= SPARE_ACTORS);
}

static struct actor *take_actor(void)
{
    struct actor *actor = all.free;
    if (actor) {
        all.free = actor->newer;
        return actor;
    }
    if (!all.unused && all.reserve) {
        all.reserve->next = all.slabs;
        all.slabs = all.reserve;
        all.reserve = NULL;
        all.unused = SLAB_ACTORS;
    }
    return all.unused ? &all.slabs->actors[SLAB_ACTORS - all.unused--] : NULL;
}

struct actor *pol__actor_new(struct goroutine *goroutine)
{
    (void)pol__actors_reserve();
    struct actor *actor = take_actor();
    if (!actor || ++all.live * sizeof(struct actor *) > all.heap.size)
        pol__fatal("a seeded run has no memory for one more goroutine");
    *actor = (struct actor){.goroutine = goroutine, .id = goroutine->id};
    return goroutine->actor = actor;
}

void pol__actor_free(struct actor *actor)
{
    actor->newer = all.free;
    all.free = actor;
    all.live--;
}

void pol__actors_stop(void)
{
    if (all.reserve)
        pol__unmap(all.reserve, SLAB_SIZE);
    for (struct slab *slab = all.slabs, *next; slab; slab = next) {
        next = slab->next;
        pol__unmap(slab, SLAB_SIZE);
    }
    pol__growing_free(&all.heap);
    all = (struct actors){0};
    pol__runnable = (struct runnable_set){0};
}

static void put(size_t index, struct actor *actor)
{
    pol__runnable.heap[index] = actor;
    actor->heap_index = index;
}

/* Fills the hole at `index`, and restores the order of the heap. */
static void settle(size_t index, struct actor *actor)
{
    struct actor **heap = pol__runnable.heap;
    for (; index > 0 && heap[(index - 1) / 2]->rank < actor->rank; index = (index - 1) / 2)
        put(index, heap[(index - 1) / 2]);
    for (size_t child; (child = 2 * index + 1) < pol__runnable.length; index = child) {
        if (child + 1 < pol__runnable.length && heap[child + 1]->rank > heap[child]->rank)
            child++;
        if (heap[child]->rank <= actor->rank)
            break;
        put(index, heap[child]);
    }
    put(index, actor);
}

void pol__runnable_add(struct actor *actor)
{
    struct runnable_set *set = &pol__runnable;
    actor->older = set->newest;
    actor->newer = NULL;
    *(set->newest ? &set->newest->newer : &set->oldest) = actor;
    set->newest = actor;
    settle(set->length++, actor);
}

void pol__runnable_remove(struct actor *actor)
{
    struct runnable_set *set = &pol__runnable;
    *(actor->older ? &actor->older->newer : &set->oldest) = actor->newer;
    *(actor->newer ? &actor->newer->older : &set->newest) = actor->older;
    struct actor *last = set->heap[--set->length];
    if (last != actor)
        settle(actor->heap_index, last);
}

void pol__runnable_rerank(struct actor *actor)
{
    settle(actor->heap_index, actor);
}

struct actor *pol__runnable_find(uint64_t id)
{
    struct actor *actor = pol__runnable.newest;
    while (actor && actor->id != id)
        actor = actor->older;
    return actor;
}
