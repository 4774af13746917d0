/* Dice, disturbances and bookkeeping for the scenarios. */
#include "torture.h"

#include <sched.h>
#include <unistd.h>

dice dice_split(dice *state)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    uint64_t mixed = (*state ^ *state >> 31) * UINT64_C(0x9e3779b97f4a7c15);
    /* The top bit keeps it from looking like a pointer into a region. */
    return (mixed ^ mixed >> 29) | UINT64_C(1) << 63;
}

uint32_t roll(dice *state, uint32_t sides)
{
    return (uint32_t)dice_split(state) % sides;
}

void jostle(dice *state)
{
    preempt_this_thread();
    uint32_t face = roll(state, 4096);
    if (face < 128) {
        pol_yield();
    } else if (face < 256) {
        for (volatile uint32_t spins = roll(state, 2000); spins > 0; spins--) {
        }
    } else if (face < 272) {
        pol_sleep(roll(state, 50 * POL_USEC));
    } else if (face < 274) {
        sched_yield();
    } else if (face < 275) {
        usleep(roll(state, 1500));
    }
}

int64_t some_deadline(dice *state)
{
    uint32_t face = roll(state, 8);
    if (face > 2)
        return POL_FOREVER;
    return face == 0 ? POL_NOWAIT : pol_now() + roll(state, face == 1 ? 2000 : 60000);
}

struct ledger *ledger_new(pol_region *region, long size)
{
    struct ledger *ledger = pol_alloc(region, sizeof *ledger + size * sizeof *ledger->entries);
    CHECK(ledger);
    ledger->size = size;
    return ledger;
}

void ledger_sent(struct ledger *ledger, long message)
{
    CHECK(tally_add(&ledger->entries[message].sent, 1) == 1);
}

void ledger_received(struct ledger *ledger, long message)
{
    CHECK(message >= 0 && message < ledger->size);
    CHECK(tally_add(&ledger->entries[message].received, 1) == 1);
    witness((uint64_t)message << 20 ^ pol_goroutine_id());
}

void ledger_check(struct ledger *ledger)
{
    for (long i = 0; i < ledger->size; i++)
        CHECK(tally_read(&ledger->entries[i].sent) == tally_read(&ledger->entries[i].received));
}

static void count_reclamation(void *reclaimed)
{
    tally_add(reclaimed, 1);
}

pol_region *counted_region(dice *state, tally *reclaimed)
{
    static const pol_gc kinds[] = {POL_GC_OFF, POL_GC_OFF, POL_GC_MOVING, POL_GC_FIXED};
    pol_region *region = pol_region_new(&(pol_region_options){.gc = kinds[roll(state, 4)]});
    CHECK(region && pol_region_defer(region, count_reclamation, (void *)reclaimed) == POL_OK);
    return region;
}

void play_round(round_body *body, dice state)
{
    struct round round = {.dice = dice_split(&state), .region = pol_region_new(NULL)};
    CHECK(round.region);
    round.group = pol_group_new(round.region);
    body(&round);
    pol_group_wait(round.group);
    pol_region_release(round.region);
}
