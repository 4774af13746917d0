/* A random walk switches to any runnable goroutine, at random steps. PCT (Burckhardt et al., 2010)
 * ranks each goroutine once, at random, runs the highest, and demotes that at a few random steps.
 * Pure PCT starves whoever a polling loop waits for, so a goroutine is also demoted when it yields
 * or has a long turn, and now and then a random one is promoted. That fairness would hide the bugs
 * that need a long delay, so some seeds also leave one goroutine behind. */
#include "sched/seeded/strategy.h"

/* Ranks that are drawn lie between these. Demotions count down, and promotions up. */
#define LOWEST_DRAWN (UINT64_C(1) << 62)
#define HIGHEST_DRAWN (UINT64_C(1) << 63)

#define LAGGING_SEEDS 6 /* one in this many */

static struct strategy {
    uint64_t random;
    bool ranked;           /* PCT; else a random walk, in which all have one rank */
    uint64_t switch_odds;  /* of a walk: it picks anew at one step in this many */
    uint64_t demotions;    /* of PCT: this many are expected within the horizon */
    uint64_t horizon;      /* a guess at the length of the run, which grows if it is too short */
    uint64_t longest_turn; /* in steps */
    uint64_t stall_odds;   /* 0: never */
    uint64_t lag_limit;
    uint64_t lag_at_start, lag_at_step; /* count down to the choice of a laggard; 0: never */

    uint64_t steps, until_promotion;
    uint64_t lowest, highest; /* the ranks last given by a demotion and a promotion */
} plan;

static uint64_t draw_below(uint64_t bound)
{
    return random_below(&plan.random, bound);
}

static bool one_in(uint64_t odds)
{
    return draw_below(odds) == 0;
}

/* From 1 to 2^(octaves - 1), each order of magnitude as likely as the next. */
static uint64_t draw_magnitude(uint64_t octaves)
{
    return 1 + draw_below(UINT64_C(1) << draw_below(octaves));
}

/* A program that busily waits for the laggard pays for the whole limit, so that is often short. */
static void plan_lag(void)
{
    plan.lag_limit = UINT64_C(1) << (14 + 3 * draw_below(4));
    if (!one_in(LAGGING_SEEDS))
        return;
    if (one_in(2))
        plan.lag_at_start = draw_magnitude(one_in(4) ? 10 : 3);
    else
        plan.lag_at_step = draw_magnitude(one_in(4) ? 16 : 8);
}

void pol__strategy_start(uint64_t seed)
{
    plan = (struct strategy){.random = seed, .lowest = LOWEST_DRAWN, .highest = HIGHEST_DRAWN};
    plan.ranked = !one_in(3);
    plan.switch_odds = UINT64_C(1) << draw_below(5);
    plan.demotions = draw_below(4);
    /* Short horizons are the likelier, since they grow to fit a long run. */
    plan.horizon = UINT64_C(16) << draw_below(one_in(4) ? 14 : 5);
    plan.longest_turn = UINT64_C(256) << draw_below(6);
    plan.until_promotion = 2 * plan.longest_turn;
    plan.stall_odds = one_in(2) ? 0 : UINT64_C(4) << (2 * draw_below(4));
    plan_lag();
}

static void rank_once(struct actor *actor)
{
    if (!actor->rank)
        actor->rank = LOWEST_DRAWN + draw_below(HIGHEST_DRAWN - LOWEST_DRAWN);
}

void pol__strategy_rank(struct actor *actor, enum arrival how)
{
    if (!plan.ranked)
        return;
    rank_once(actor);
    /* A yield promises nothing, so some are ignored. */
    if (how == ARRIVAL_YIELDED && !one_in(4))
        actor->rank = --plan.lowest;
}

static struct actor *any_or(struct actor *self)
{
    size_t index = draw_below(pol__runnable.length + (self != NULL));
    return index < pol__runnable.length ? pol__runnable.heap[index] : self;
}

static struct actor *highest_or(struct actor *self, uint64_t turn)
{
    rank_once(self);
    if (++plan.steps > 2 * plan.horizon)
        plan.horizon *= 2;
    if (draw_below(plan.horizon) < plan.demotions || turn % plan.longest_turn == 0)
        self->rank = --plan.lowest;
    if (pol__runnable.length == 0)
        return self;
    if (--plan.until_promotion == 0) {
        plan.until_promotion = plan.longest_turn + draw_below(2 * plan.longest_turn);
        struct actor *promoted = any_or(NULL);
        promoted->rank = ++plan.highest;
        pol__runnable_rerank(promoted);
    }
    return pol__runnable.heap[0]->rank > self->rank ? pol__runnable.heap[0] : self;
}

struct actor *pol__strategy_step(struct actor *self, uint64_t turn)
{
    if (plan.ranked)
        return highest_or(self, turn);
    return one_in(plan.switch_odds) ? any_or(self) : self;
}

struct actor *pol__strategy_pick(void)
{
    return plan.ranked ? pol__runnable.heap[0] : any_or(NULL);
}

bool pol__strategy_stalls(void)
{
    return plan.stall_odds && one_in(plan.stall_odds);
}

/* Only the steps at which there is somebody to overtake it count. */
struct actor *pol__strategy_laggard(struct actor *self, struct actor *started)
{
    if (plan.lag_at_start && started && --plan.lag_at_start == 0)
        return started;
    if (plan.lag_at_step && pol__runnable.length && --plan.lag_at_step == 0)
        return one_in(2) ? self : any_or(NULL);
    return NULL;
}

uint64_t pol__strategy_lag_limit(void)
{
    return plan.lag_limit;
}
