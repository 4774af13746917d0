/* The lives of worlds: their regions, and their journeys between goroutines. */
#include "platform/fault.h"
#include "stress/property/property.h"

#include <stdlib.h>
#include <string.h>

enum {
    ACTORS = 12,
    FOUNDERS = 6,
    MAX_WORLDS = 16,
    /* Regions are passed down no further, since a plain one never shrinks. */
    MAX_ANCESTORS = 3,
};

static struct game {
    struct round *round;
    pol_region *hub; /* which every goroutine holds */
    pol_chan *queue, *rendezvous;
    pol_group *group;
    pol_waitgroup unfinished;
    atomic_int worlds;
    atomic_long steps, journeys, regions;
} game;

bool granted(const void *memory)
{
    EXPECT(memory || game.round->faults);
    return memory != NULL;
}

struct cleanup *new_cleanup(void)
{
    struct cleanup *cleanup = calloc(1, sizeof *cleanup);
    EXPECT(cleanup);
    cleanup->next = atomic_exchange(&game.round->cleanups, cleanup);
    return cleanup;
}

pol_group *everyone(void)
{
    return game.group;
}

/* Whether to make a call again: it ran out of memory, which must be our own doing. */
static bool was_starved(int status)
{
    if (status == POL_ENOMEM)
        return !granted(NULL);
    EXPECT(status == POL_OK);
    return false;
}

#define INSIST(call)          \
    while (was_starved(call)) \
    continue

/* ---- Regions ---- */

static void end_lease(void *argument)
{
    struct lease *lease = argument;
    EXPECT(lease->worlds == 0);
    lease->worlds = -1;
    free(lease);
    game.regions--;
}

static void add_region(struct world *world, pol_region *region, struct lease *lease)
{
    int number = world->region_count++;
    world->regions[number] = region;
    world->leases[number] = lease;
    world->may_point[number][number] = world->may_point[0][number] = true;
    if (lease)
        EXPECT(lease->worlds++ >= 0);
    INSIST(pol_region_add_root(region, (void *)&world->registered[number], sizeof(void *)));
}

static pol_region *add_new_region(struct world *world)
{
    int choice = below(world, 10);
    pol_region_options options = {
        .gc = choice < 7   ? POL_GC_MOVING
              : choice < 9 ? POL_GC_FIXED
                           : POL_GC_OFF,
        .no_generations = one_in(world, 8),
        .no_slice_trimming = one_in(world, 8),
        .heap_ratio = one_in(world, 2) ? 1.1 : 0,
        .pause_goal = (int64_t[]){0, 1, 50 * POL_USEC, POL_FOREVER}[below(world, 4)],
        /* Low enough to be met, which makes the region squeeze. */
        .limit =
            game.round->faults && one_in(world, 3) ? (size_t)(64 + below(world, 256)) << 10 : 0,
    };
    pol_region *region;
    while (!granted(region = pol_region_new(&options)))
        continue;
    struct lease *lease = calloc(1, sizeof *lease);
    EXPECT(lease);
    game.regions++;
    INSIST(pol_region_defer(region, end_lease, lease));
    add_region(world, region, lease);
    return region;
}

void join_regions(struct world *world, bool merge)
{
    int from = below(world, world->region_count);
    int to = below(world, world->region_count);
    if (from == to || !world->leases[from] || (merge && !world->leases[to]))
        return;
    if (merge) {
        INSIST(pol_region_merge(world->regions[from], world->regions[to]));
        world->may_point[from][to] = world->may_point[to][from] = true;
        return;
    }
    int status = pol_region_link(world->regions[from], world->regions[to]);
    if (status != POL_EINVAL || !world->leases[to])
        (void)was_starved(status);
    world->may_point[from][to] |= status == POL_OK;
}

/* A link stands for a whole path, so a pointer may skip the regions between. */
static void close_permissions(struct world *world)
{
    for (int via = 0; via < MAX_REGIONS; via++) {
        for (int from = 0; from < MAX_REGIONS; from++) {
            for (int to = 0; to < MAX_REGIONS; to++)
                world->may_point[from][to] |=
                    world->may_point[from][via] && world->may_point[via][to];
        }
    }
}

static void choose_regions(struct world *world, const struct world *parent)
{
    if (parent && one_in(world, 2)) {
        INSIST(pol_region_hold(parent->regions[0]));
        for (int i = 0; i < parent->region_count; i++)
            add_region(world, parent->regions[i], parent->leases[i]);
        return;
    }
    pol_region *home = add_new_region(world);
    for (int count = parent ? MAX_REGIONS - 1 : below(world, MAX_REGIONS); count > 0; count--) {
        pol_region *fresh = NULL;
        if (parent && count <= parent->region_count)
            add_region(world, parent->regions[count - 1], parent->leases[count - 1]);
        else if (one_in(world, 12))
            add_region(world, pol_global(), NULL);
        else
            fresh = add_new_region(world);
        INSIST(pol_region_link(home, world->regions[world->region_count - 1]));
        pol_region_release(fresh);
    }
}

/* ---- Worlds ---- */

static struct visit new_world(uint64_t seed, const struct world *parent)
{
    struct world *world = calloc(1, sizeof *world);
    EXPECT(world);
    world->random = seed;
    world->steps_left = 1 + below(world, (int)(game.round->steps / 16 + 1));
    world->ancestors = parent ? parent->ancestors + 1 : 0;
    choose_regions(world, parent);
    game.worlds++;
    pol_waitgroup_add(&game.unfinished, 1);
    return (struct visit){.world = world, .home = world->regions[0]};
}

static void end_world(struct visit *visit)
{
    struct world *world = visit->world;
    verify(visit);
    for (int i = 0; i < world->region_count; i++) {
        EXPECT(pol_region_remove_root(world->regions[i], (void *)&world->registered[i]) == POL_OK);
        if (world->leases[i])
            world->leases[i]->worlds--;
    }
    free(world);
    pol_region_info info = pol_region_stats(visit->home);
    game.round->cycles += (long)info.incremental_collections;
    game.round->helped += (long)info.parallel_collections;
    pol_region_release(visit->home);
    game.worlds--;
    pol_waitgroup_done(&game.unfinished);
}

static void work_on(struct visit *visit);

static void inherit(struct visit visit, pol_region *hub)
{
    (void)hub;
    work_on(&visit);
}
POL_ROUTINE(inherit, struct visit, pol_region *);

/* Passes the world on, with the caller's hold on its home. */
static void send_away(struct visit *visit)
{
    game.journeys++;
    if (one_in(visit->world, 4)) {
        INSIST(POL_GO_IN(game.group, inherit, *visit, game.hub));
        pol_region_release(visit->home);
    } else {
        pol_case cases[] = {POL_GIVE(game.queue, visit, visit->home),
                            POL_GIVE(game.rendezvous, visit, visit->home)};
        int fired;
        INSIST((fired = pol_select(cases, 2, POL_FOREVER)) < 0 ? fired : cases[fired].status);
    }
    explicit_bzero(visit, sizeof *visit);
}

static void beget(struct world *world, bool shares_regions)
{
    if (game.steps >= game.round->steps)
        return;
    struct visit child = new_world(next_random(&world->random), shares_regions ? world : NULL);
    send_away(&child);
}

static void work_on(struct visit *visit)
{
    struct world *world = visit->world;
    if (one_in(world, 4))
        verify(visit);
    pol_region *held = world->regions[below(world, world->region_count)];
    INSIST(pol_region_hold(held));
    close_permissions(world);
    long steps = 1 + below(world, 200);
    for (long i = 0; i < steps; i++) {
        if (game.round->faults && one_in(world, 100))
            pol__fault_arm(one_in(world, 2) ? FAULT_PAGE : FAULT_META, below(world, 10),
                           1 + below(world, 10));
        take_step(visit);
    }
    game.steps += steps;
    pol_region_release(held);

    if (world->ancestors < MAX_ANCESTORS && game.worlds < MAX_WORLDS && one_in(world, 8))
        beget(world, true);
    if ((world->steps_left -= steps) > 0 && game.steps < game.round->steps) {
        send_away(visit);
        return;
    }
    if (world->ancestors == 0)
        beget(world, false);
    end_world(visit);
}

static void act(pol_chan *queue, pol_chan *rendezvous)
{
    for (;;) {
        struct visit visit;
        pol_case cases[] = {POL_RECV(queue, &visit), POL_RECV(rendezvous, &visit)};
        int fired = pol_select(cases, 2, POL_FOREVER);
        EXPECT(fired >= 0);
        if (cases[fired].status == POL_ECLOSED)
            return;
        work_on(&visit);
    }
}
POL_ROUTINE(act, pol_chan *, pol_chan *);

void play_round(void *argument)
{
    struct round *round = argument;
    game = (struct game){.round = round, .hub = pol_region_new(NULL)};
    EXPECT(game.hub);
    /* Room for every world, and for those that are born while they are being counted. */
    game.queue = pol_chan_new(game.hub, sizeof(struct visit), 4 * MAX_WORLDS);
    game.rendezvous = pol_chan_new(game.hub, sizeof(struct visit), 0);
    game.group = pol_group_new(game.hub);
    EXPECT(game.queue && game.rendezvous && game.group);
    for (int i = 0; i < ACTORS; i++)
        EXPECT(POL_GO_IN(game.group, act, game.queue, game.rendezvous) == POL_OK);
    uint64_t random = round->seed;
    for (int i = 0; i < FOUNDERS; i++) {
        struct visit visit = new_world(next_random(&random), NULL);
        send_away(&visit);
    }
    EXPECT(pol_waitgroup_wait(&game.unfinished) == POL_OK);
    EXPECT(pol_close(game.queue) == POL_OK);
    EXPECT(pol_group_wait(game.group) == POL_OK);
    pol__fault_arm(FAULT_PAGE, 0, 0);
    pol__fault_arm(FAULT_META, 0, 0);
    pol_region_release(game.hub);
    while (pol_stats().goroutines > 1) /* those that run clean-ups hold their regions */
        EXPECT(pol_sleep(100 * POL_USEC) == POL_OK);
    round->stats = pol_stats();
    EXPECT(game.regions == 0 && round->stats.regions == 0);
    round->steps = game.steps;
    round->journeys = game.journeys;
}
