/* Giving, cancelling and releasing: each region is reclaimed once, and not while it is held. */
#include "torture.h"

enum {
    MAX_GIVERS = 8,
    PARCELS = 60,
    STAGES = 4
};

typedef struct Parcel {
    long number, check, hops;
} Parcel;
POL_TYPE(Parcel);

struct depot {
    pol_chan *chans[STAGES];
    struct ledger *ledger;
    tally made, next_giver;
    tally reclaimed[MAX_GIVERS * PARCELS];
};

static struct depot *depot_new(struct round *round, pol_region *home_of_channels)
{
    struct depot *depot = ROUND_NEW(round, struct depot);
    depot->ledger = ledger_new(round->region, MAX_GIVERS * PARCELS);
    pol_region_add_root(home_of_channels, (void *)depot->chans, sizeof depot->chans);
    for (int i = 0; i < STAGES; i++)
        depot->chans[i] = pol_chan_new(home_of_channels, sizeof(Parcel *), roll(&round->dice, 4));
    return depot;
}

static void depot_check_reclaimed(struct depot *depot)
{
    long reclaimed = 0;
    for (int i = 0; i < MAX_GIVERS * PARCELS; i++) {
        CHECK(tally_read(&depot->reclaimed[i]) <= 1);
        reclaimed += tally_read(&depot->reclaimed[i]);
    }
    CHECK(reclaimed == tally_read(&depot->made));
}

static void inspect(struct depot *depot, const Parcel *parcel)
{
    CHECK(parcel->check == ~parcel->number && !tally_read(&depot->reclaimed[parcel->number]));
}

/* Tries until it succeeds, or is refused for good. */
static int hand_over(pol_chan *chan, Parcel *parcel, dice *state)
{
    pol_region *region = pol_region_of(parcel);
    for (;; jostle(state)) {
        pol_case cases[] = {POL_GIVE(chan, &parcel, region), POL_GIVE(chan, &parcel, region)};
        int64_t deadline = some_deadline(state);
        int status = roll(state, 2) ? pol_give_until(chan, &parcel, region, deadline)
                                    : pol_select(cases, 2, deadline);
        if (status >= 0)
            status = cases[status].status;
        if (status != POL_ETIMEDOUT)
            return status;
    }
}

static Parcel *take(struct depot *depot, pol_chan *chan, dice *state)
{
    Parcel *parcel;
    int status;
    do
        status = pol_recv_until(chan, &parcel, some_deadline(state));
    while (status == POL_ETIMEDOUT);
    if (status != POL_OK)
        return NULL;
    inspect(depot, parcel);
    return parcel;
}

/* A parcel that is refused stays with the giver, whose wrapper releases it. */
static void give_parcels(struct depot *depot, pol_chan *out, dice state)
{
    long first = (tally_add(&depot->next_giver, 1) - 1) * PARCELS;
    for (long number = first; number < first + PARCELS; number++) {
        Parcel *parcel = POL_NEW(counted_region(&state, &depot->reclaimed[number]), Parcel);
        *parcel = (Parcel){.number = number, .check = ~number};
        tally_add(&depot->made, 1);
        if (hand_over(out, parcel, &state) != POL_OK) {
            inspect(depot, parcel);
            return;
        }
        ledger_sent(depot->ledger, number);
    }
}
POL_ROUTINE(give_parcels, struct depot *, pol_chan *, dice);

static void take_parcels(struct depot *depot, pol_chan *in, dice state)
{
    for (Parcel *parcel; (parcel = take(depot, in, &state)); jostle(&state)) {
        ledger_received(depot->ledger, parcel->number);
        if (roll(&state, 8))
            pol_region_release(pol_region_of(parcel));
    }
}
POL_ROUTINE(take_parcels, struct depot *, pol_chan *, dice);

static void relay_parcels(struct depot *depot, long stage, pol_chan *in, dice state)
{
    for (Parcel *parcel; (parcel = take(depot, in, &state));) {
        CHECK(++parcel->hops == stage);
        if (roll(&state, 16) == 0)
            pol_region_collect(pol_region_of(parcel));
        if (hand_over(depot->chans[stage], parcel, &state) != POL_OK)
            inspect(depot, parcel);
    }
}
POL_ROUTINE(relay_parcels, struct depot *, long, pol_chan *, dice);

/* A pipeline is closed at a random moment. Parcels left in a buffer go with the channels. */
void torture_give(struct round *round)
{
    dice *state = &round->dice;
    pol_region *home = pol_region_new(&(pol_region_options){.gc = (pol_gc)roll(state, 3)});
    struct depot *depot = depot_new(round, home);
    for (long i = roll(state, MAX_GIVERS); i >= 0; i--)
        POL_GO_IN(round->group, give_parcels, depot, depot->chans[0], dice_split(state));
    for (long stage = 1; stage < STAGES; stage++)
        for (long i = roll(state, 3); i >= 0; i--)
            POL_GO_IN(round->group, relay_parcels, depot, stage, depot->chans[stage - 1],
                      dice_split(state));
    for (long left = roll(state, PARCELS); left > 0; left--) {
        Parcel *parcel = take(depot, depot->chans[STAGES - 1], state);
        CHECK(parcel && parcel->hops == STAGES - 1);
        ledger_received(depot->ledger, parcel->number);
        pol_region_release(pol_region_of(parcel));
        if (roll(state, 16) == 0)
            pol_region_collect(home);
    }
    for (int i = 0; i < STAGES; i++)
        pol_close(depot->chans[i]);
    pol_group_wait(round->group);
    pol_region_release(home);
    depot_check_reclaimed(depot);
}

/* Nests groups while the cancellation may be under way. Only that can end the last wait. */
static void branch(struct depot *depot, dice state)
{
    pol_group *group = pol_group_new(pol_region_of(depot));
    POL_GO_IN(group, give_parcels, depot, depot->chans[0], dice_split(&state));
    POL_GO_IN(group, take_parcels, depot, depot->chans[0], dice_split(&state));
    if (roll(&state, 4) == 0)
        pol_group_cancel_at(group, pol_now() + roll(&state, 100000));
    int status = roll(&state, 2) ? pol_sleep_until(POL_FOREVER) : pol_recv(depot->chans[1], NULL);
    CHECK(status == POL_ECANCELED && pol_canceled());
    if (roll(&state, 2))
        pol_group_wait(group);
}
POL_ROUTINE(branch, struct depot *, dice);

/* A cancelled give is delivered once or reported unsent, never both. */
void torture_cancel(struct round *round)
{
    dice *state = &round->dice;
    struct depot *depot = depot_new(round, round->region);
    if (roll(state, 2))
        pol_group_cancel_at(round->group, pol_now() + roll(state, 400000));
    for (long i = roll(state, MAX_GIVERS); i >= 0; i--)
        POL_GO_IN(round->group, branch, depot, dice_split(state));
    pol_group_wait_until(round->group, pol_now() + roll(state, 400000));
    pol_group_cancel(round->group);
    pol_group_wait(round->group);
    pol_close(depot->chans[0]);
    for (Parcel *parcel; (parcel = take(depot, depot->chans[0], state));) {
        ledger_received(depot->ledger, parcel->number);
        pol_region_release(pol_region_of(parcel));
    }
    ledger_check(depot->ledger);
    depot_check_reclaimed(depot);
}

/* All that the holders of a region wait on lives in that region, and none outlasts the others by
 * more than a wake-up. */
struct camp {
    pol_chan *chan;
    pol_mutex lock;
    long visits, expected_visits;
};

static void check_camp(void *last_look)
{
    const struct camp *camp = last_look;
    CHECK(camp->visits == camp->expected_visits);
}

static void visit(struct camp *camp, bool sends, dice state)
{
    pol_region *region = pol_region_of(camp);
    bool again = roll(&state, 2);
    CHECK(!again || pol_region_hold(region) == POL_OK);
    pol_mutex_lock(&camp->lock);
    witness((uint64_t)++camp->visits ^ state);
    jostle(&state);
    pol_mutex_unlock(&camp->lock);
    CHECK((sends ? pol_send(camp->chan, &state) : pol_recv(camp->chan, NULL)) == POL_OK);
    if (roll(&state, 2))
        pol_region_release(region);
}
POL_ROUTINE(visit, struct camp *, bool, dice);

static void pitch_camps(pol_group *group, tally *reclaimed, dice state)
{
    for (int i = 0; i < PARCELS; i++) {
        pol_region *region = counted_region(&state, &reclaimed[i]);
        struct camp *camp = pol_alloc(region, sizeof *camp);
        long visitors = 2 + 2 * roll(&state, 3);
        camp->chan = pol_chan_new(region, sizeof(dice), roll(&state, 2));
        camp->expected_visits = visitors;
        CHECK(pol_region_defer(region, check_camp, camp) == POL_OK);
        for (long v = 0; v < visitors; v++)
            POL_GO_IN(group, visit, camp, v % 2, dice_split(&state));
        pol_region_release(region);
    }
}
POL_ROUTINE(pitch_camps, pol_group *, tally *, dice);

void torture_release(struct round *round)
{
    struct depot *depot = ROUND_NEW(round, struct depot);
    for (long i = roll(&round->dice, MAX_GIVERS); i >= 0; i--) {
        tally_add(&depot->made, PARCELS);
        POL_GO_IN(round->group, pitch_camps, round->group, &depot->reclaimed[i * PARCELS],
                  dice_split(&round->dice));
    }
    pol_group_wait(round->group);
    depot_check_reclaimed(depot);
}
