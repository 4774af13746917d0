/* Collection under fire. Holders of overlapping regions build chains, and swap them through locked
 * shelves and channels, while any of them may be collecting, spinning or blocked. A chain checks
 * itself, and none may be lost. */
#include "torture.h"

enum {
    YARDS = 3,
    SHELVES = 16,
    MAX_HOLDERS = 10,
    MOVES = 150
};

typedef struct Link {
    struct Link *next;
    long *note; /* an untyped item, or NULL */
    long chain, position;
} Link;
POL_TYPE(Link, next, note);

typedef struct Shelves {
    Link *chains[SHELVES];
} Shelves;
POL_TYPE_TRACKED(Shelves, chains);

/* An untyped item of its own region. */
struct yard {
    pol_mutex lock;
    Shelves *shelves;
    pol_chan *belt;
};

static Link *forge(pol_region *region, long chain, dice *state)
{
    Link *head = NULL;
    for (long position = 0, length = 1 + roll(state, 60); position < length; position++) {
        Link *link = POL_NEW(region, Link);
        CHECK(link && !link->next && !link->chain);
        *link = (Link){.next = head, .chain = chain, .position = position};
        head = link;
        if (roll(state, 16) == 0) {
            long *note = pol_alloc_bytes(region, sizeof(long) + roll(state, 300));
            *note = chain ^ position;
            link->note = note;
        }
    }
    return head;
}

static void walk(const Link *head)
{
    long position = head->position;
    for (const Link *link = head; link; link = link->next, position--) {
        CHECK(link->chain == head->chain && link->position == position);
        CHECK(!link->note || *link->note == (link->chain ^ position));
    }
    CHECK(position == -1);
}

/* Some inspections take so long, with no runtime call, that only a signal can stop them. */
static void inspect(const Link *head, dice *state)
{
    jostle(state);
    for (int walks = roll(state, 32) ? 1 : 2000; walks > 0; walks--) {
        walk(head);
        atomic_signal_fence(memory_order_seq_cst);
    }
}

static void scrap(struct ledger *ledger, const Link *chain, dice *state)
{
    if (!chain)
        return;
    inspect(chain, state);
    ledger_received(ledger, chain->chain);
}

/* Tries to leave `chain` in the yard, and returns one that it took from there, if any. */
static Link *swap(struct yard *yard, Link *chain, bool *kept, dice *state)
{
    Link *old = NULL;
    if (roll(state, 2)) {
        uint32_t shelf = roll(state, SHELVES);
        pol_mutex_lock(&yard->lock);
        old = yard->shelves->chains[shelf];
        POL_STORE(yard->shelves, chains[shelf], chain);
        pol_mutex_unlock(&yard->lock);
        return old;
    }
    pol_case cases[] = {POL_SEND(yard->belt, &chain), POL_RECV(yard->belt, &old)};
    *kept = pol_select(cases, 2, pol_now() + roll(state, 30000)) != 0;
    return old;
}

static void appraise(Link *chain, dice state)
{
    inspect(chain, &state);
}
POL_ROUTINE(appraise, Link *, dice);

struct shift {
    struct ledger *ledger;
    pol_group *group;
};

static void labour(struct shift *shift, struct yard *one, struct yard *other, long first,
                   dice state)
{
    for (long number = first; number < first + MOVES; number++) {
        struct yard *yard = roll(&state, 2) ? one : other;
        pol_region *region = pol_region_of(yard);
        Link *chain = forge(region, number, &state);
        ledger_sent(shift->ledger, number);
        if (roll(&state, 8) == 0)
            POL_GO_IN(shift->group, appraise, chain, dice_split(&state));
        bool kept = false;
        Link *old = swap(yard, chain, &kept, &state);
        uint32_t face = roll(&state, 32);
        if (face < 2)
            CHECK((face ? pol_region_collect : pol_region_collect_minor)(region) == POL_OK);
        scrap(shift->ledger, old, &state);
        scrap(shift->ledger, kept ? chain : NULL, &state);
    }
}
POL_ROUTINE(labour, struct shift *, struct yard *, struct yard *, long, dice);

static struct yard *yard_new(dice *state)
{
    pol_region *region = pol_region_new(&(pol_region_options){
        .gc = roll(state, 4) ? POL_GC_MOVING : POL_GC_FIXED, .no_generations = !roll(state, 4)});
    struct yard *yard = pol_alloc(region, sizeof *yard);
    yard->shelves = POL_NEW(region, Shelves);
    yard->belt = pol_chan_new(region, sizeof(Link *), roll(state, 6));
    return yard;
}

void torture_collect(struct round *round)
{
    dice *state = &round->dice;
    struct shift *shift = ROUND_NEW(round, struct shift);
    *shift = (struct shift){ledger_new(round->region, MAX_HOLDERS * MOVES), round->group};
    struct yard *yards[YARDS];
    for (int i = 0; i < YARDS; i++)
        yards[i] = yard_new(state);
    for (long i = roll(state, MAX_HOLDERS); i >= 0; i--) {
        struct yard *one = yards[roll(state, YARDS)], *other = yards[roll(state, YARDS)];
        POL_GO_IN(round->group, labour, shift, one, other, i * MOVES, dice_split(state));
    }
    pol_group_wait(round->group);
    for (int i = 0; i < YARDS; i++) {
        for (int shelf = 0; shelf < SHELVES; shelf++)
            scrap(shift->ledger, yards[i]->shelves->chains[shelf], state);
        for (Link *chain; pol_recv_until(yards[i]->belt, &chain, POL_NOWAIT) == POL_OK;)
            scrap(shift->ledger, chain, state);
        pol_region_release(pol_region_of(yards[i]));
    }
    ledger_check(shift->ledger);
}
