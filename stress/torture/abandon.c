/* The first goroutine returns while others are starting, waiting, collecting, spinning, blocked,
 * attaching and being dumped, and a deferred function may then play one more round. The run must
 * end, and leave nothing that trips up the next. */
#include "torture.h"

#include <fcntl.h>
#include <pthread.h>

static round_body *const bodies[] = {torture_channels, torture_select, torture_collect,
                                     torture_locks,    torture_wake,   torture_cancel};
#define BODIES (sizeof bodies / sizeof *bodies)

POL_ROUTINE(play_round, round_body *, dice);

static void breed(pol_group *group, int generations, dice state);
POL_ROUTINE(breed, pol_group *, int, dice);

static void breed(pol_group *group, int generations, dice state)
{
    pol_group *nested = pol_group_new(pol_local());
    pol_group_cancel_at(nested, pol_now() + roll(&state, POL_MSEC));
    CHECK(pol_alloc(pol_global(), 1 + roll(&state, 200)));
    if (roll(&state, 32) == 0)
        pol_region_collect(pol_global());
    for (int child = 0; generations > 0 && child < 2; child++, jostle(&state)) {
        pol_spawn_options options = {.group = child ? group : nested,
                                     .bind_thread = roll(&state, 32) == 0,
                                     .stack_size = roll(&state, 16) ? 0 : 1 << 20};
        CHECK(POL_SPAWN(&options, breed, options.group, generations - 1, dice_split(&state)) ==
              POL_OK);
    }
    pol_sleep(roll(&state, POL_MSEC));
}

static void keep_dumping(int sink, dice state)
{
    while (pol_sleep(roll(&state, 300 * POL_USEC)) == POL_OK)
        CHECK(pol_dump_goroutines(sink) == POL_OK);
}
POL_ROUTINE(keep_dumping, int, dice);

/* It may come too late for its run, and then join the next. */
static void *visit(void *seed)
{
    dice state = (uintptr_t)seed;
    for (int visits = 0; visits < 4 && pol_attach() == POL_OK; visits++) {
        CHECK(POL_GO(breed, NULL, 1, dice_split(&state)) == POL_OK);
        jostle(&state);
        pol_sleep(roll(&state, 200 * POL_USEC));
        pol_detach();
    }
    return NULL;
}

static void play_encore(void *seed)
{
    dice state = (uintptr_t)seed;
    round_body *body = bodies[roll(&state, BODIES)];
    play_round(body, state);
}

void torture_abandon(struct round *round)
{
    static int sink;
    if (!sink)
        CHECK((sink = open("/dev/null", O_WRONLY | O_CLOEXEC)) > 0);
    dice *state = &round->dice;
    for (long i = roll(state, 4); i > 0; i--) {
        round_body *body = bodies[roll(state, BODIES)];
        POL_GO(play_round, body, dice_split(state));
    }
    int generations = (int)roll(state, 7);
    POL_GO(breed, NULL, generations, dice_split(state));
    if (roll(state, 4) == 0)
        POL_GO(keep_dumping, sink, dice_split(state));
    if (roll(state, 4) == 0)
        CHECK(pol_region_defer(pol_global(), play_encore, (void *)dice_split(state)) == POL_OK);
    if (roll(state, 4) == 0) {
        pthread_t guest;
        CHECK(pthread_create(&guest, NULL, visit, (void *)dice_split(state)) == 0);
        pthread_detach(guest);
    }
    pol_sleep(roll(state, 1 + (POL_USEC << roll(state, 13))));
}
