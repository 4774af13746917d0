/* Torture of the runtime. A round draws its shape at random, races many goroutines, and checks that
 * nothing was lost, doubled or reordered. Its own counters are relaxed, so that they order nothing
 * which the runtime has failed to. */
#ifndef POL_STRESS_TORTURE_H
#define POL_STRESS_TORTURE_H

#include <polder.h>

#include <stdatomic.h>

#define CHECK(condition) ((condition) ? (void)0 : torture_fail(#condition, __FILE__, __LINE__))
_Noreturn void torture_fail(const char *condition, const char *file, int line);

/* Each goroutine has dice of its own, seeded by its parent's. */
typedef uint64_t dice;
uint32_t roll(dice *state, uint32_t sides);
dice dice_split(dice *state);

/* Now and then yields, sleeps, spins or blocks its thread. */
void jostle(dice *state);
/* Mostly POL_FOREVER; else a try, or a deadline near enough to race with a partner. */
int64_t some_deadline(dice *state);

/* After the first, each thread that calls the second is interrupted at random instructions. */
void preempt_start(void);
void preempt_this_thread(void);

/* Folds an event into the digest that is printed at the end. It depends on their order. */
void witness(uint64_t event);

typedef _Atomic long tally;

static inline long tally_add(tally *count, long amount)
{
    return atomic_fetch_add_explicit(count, amount, memory_order_relaxed) + amount;
}

static inline long tally_read(tally *count)
{
    return atomic_load_explicit(count, memory_order_relaxed);
}

/* What became of each of a set of messages. */
struct ledger {
    long size;
    struct {
        tally sent, received;
    } entries[];
};

struct ledger *ledger_new(pol_region *region, long size);
void ledger_sent(struct ledger *ledger, long message);
void ledger_received(struct ledger *ledger, long message);
/* Every message was sent and received once, or neither. */
void ledger_check(struct ledger *ledger);

/* A region of a random kind, which adds one to *reclaimed when it goes. */
pol_region *counted_region(dice *state, tally *reclaimed);

/* A round has a plain region and a group for its use. */
struct round {
    dice dice;
    pol_region *region;
    pol_group *group;
};

#define ROUND_NEW(round, type) ((type *)pol_alloc((round)->region, sizeof(type)))

typedef void round_body(struct round *round);
void play_round(round_body *body, dice state);

void torture_channels(struct round *round);
void torture_select(struct round *round);
void torture_cancel(struct round *round);
void torture_give(struct round *round);
void torture_release(struct round *round);
void torture_collect(struct round *round);
void torture_locks(struct round *round);
void torture_wake(struct round *round);
void torture_threads(struct round *round);
/* Leaves goroutines behind, so the run must end after it. */
void torture_abandon(struct round *round);

#endif
