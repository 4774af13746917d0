/* The first goroutine returns while others are starting, waiting, collecting, spinning and blocked.
 * The run must end, and leave nothing that trips up the next. */
#include "torture.h"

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

void torture_abandon(struct round *round)
{
    static round_body *const bodies[] = {torture_channels, torture_select, torture_collect,
                                         torture_locks, torture_wake};
    dice *state = &round->dice;
    for (long i = roll(state, 4); i > 0; i--)
        POL_GO(play_round, bodies[roll(state, 5)], dice_split(state));
    POL_GO(breed, NULL, (int)roll(state, 7), dice_split(state));
    pol_sleep(roll(state, 1 + (POL_USEC << roll(state, 13))));
}
