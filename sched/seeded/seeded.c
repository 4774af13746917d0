/* The choices of a seeded run.
 *
 * Each choice is a function of the seed and of the calls made so far, never of an address or of
 * the real clock. What a seed means is not a stored format: it may change between versions.
 *
 * Runnable goroutines are in a heap by rank, and the highest runs. A random walk draws a new rank
 * order at each pick, by taking any entry. PCT (Burckhardt et al., 2010) ranks a goroutine once, at
 * random, and demotes the running one at a few random steps. Pure PCT starves whoever a polling
 * loop waits for, so a goroutine is also demoted when it yields or has a long turn, and now and
 * then a random one is promoted. */
#include "sched/seeded/seeded.h"

#include "platform/clock.h"
#include "platform/meta.h"
#include "sched/clock.h"
#include "sched/events.h"
#include "sched/seeded/injection.h"
#include "sched/seeded/step_log.h"

#include <string.h>

/* Ranks that are drawn lie between these. Demotions count down, and promotions up. */
#define LOWEST_DRAWN (UINT64_C(1) << 62)
#define HIGHEST_DRAWN (UINT64_C(1) << 63)

#define PATIENCE POL_SEC
#define PICKS_PER_POLL 32

#define START_TIME (1000 * POL_SEC)
#define CALL_TIME 50
/* A goroutine that polls in a loop would keep virtual time almost still, and never reach its
 * deadline. So while nobody is started or woken, each poll takes longer: first as long as on a slow
 * machine, and in the end long enough to reach any deadline. A poll is a yield or a call that only
 * looks. Calls on locks and channels may be work or polling, and count as polls only after very
 * many. */
#define SUSPECT_CALLS_AFTER (UINT64_C(1) << 22)
#define SLOW_POLLS_AFTER 1000
#define SLOW_POLL_TIME POL_USEC
#define HASTY_POLLS_AFTER (UINT64_C(1) << 20)
#define POLLS_PER_DOUBLING (UINT64_C(1) << 13)
#define MAX_DOUBLINGS 20
/* A stall imitates a busy machine: time jumps to the next timer although goroutines are runnable.
 * Stalls spend a credit, which grows by an eighth of all other time, so they cannot stretch a long
 * interval by more than that. */
#define STALL_CREDIT (25 * POL_MSEC)
#define STALL_REFILL_DIVISOR 8

struct strategy {
    bool ranked;           /* PCT; else a random walk */
    uint64_t switch_odds;  /* of a walk: it picks anew at one step in this many */
    uint64_t demotions;    /* of PCT: this many are expected within the horizon */
    uint64_t horizon;      /* a guess at the length of the run, which grows if it is too short */
    uint64_t longest_turn; /* in steps */
    uint64_t stall_odds;   /* 0: never */
};

static struct seeded_run {
    struct strategy strategy;
    uint64_t random;
    uint64_t picks, steps, turn, until_promotion;
    uint64_t calls, polls;    /* since a goroutine was last started or woken */
    uint64_t lowest, highest; /* the ranks last given by a demotion and a promotion */
    uint64_t last_picked;     /* an id */
    int64_t stall_credit;

    struct goroutine **heap;
    size_t length, capacity;
    struct goroutine *overflow; /* runnable, but there was no memory to grow the heap */
} run;

static _Atomic size_t runnable;
static _Atomic int64_t now;

static uint64_t draw_below(uint64_t bound)
{
    return (uint64_t)(((__uint128_t)random_next(&run.random) * bound) >> 64);
}

static bool one_in(uint64_t odds)
{
    return draw_below(odds) == 0;
}

static struct strategy draw_strategy(void)
{
    struct strategy strategy = {.ranked = !one_in(3)};
    strategy.switch_odds = UINT64_C(1) << draw_below(5);
    strategy.demotions = draw_below(4);
    /* Short horizons are the likelier, since they grow to fit a long run. */
    uint64_t octaves = one_in(4) ? 14 : 5;
    strategy.horizon = UINT64_C(16) << draw_below(octaves);
    strategy.longest_turn = UINT64_C(256) << draw_below(6);
    strategy.stall_odds = one_in(2) ? 0 : UINT64_C(4) << (2 * draw_below(4));
    return strategy;
}

void pol__choices_start(void)
{
    pol__rules.parks_are_watched = pol__settings.trace_path != NULL;
    if (!pol__settings.seeded) {
        pol__rules.seed = (uint64_t)real_now();
        return;
    }
    /* The worker's generator starts from the seed too; this one must not run in step with it. */
    uint64_t mixer = ~pol__settings.seed;
    run = (struct seeded_run){.random = random_next(&mixer),
                              .lowest = LOWEST_DRAWN,
                              .highest = HIGHEST_DRAWN,
                              .stall_credit = STALL_CREDIT};
    run.strategy = draw_strategy();
    pol__injection_start(random_next(&mixer));
    run.until_promotion = 2 * run.strategy.longest_turn;
    atomic_store(&runnable, 0);
    atomic_store(&now, START_TIME);
    pol__step_log_start(START_TIME);
    pol__rules = (struct run_rules){.parks_are_watched = true,
                                    .chosen_order = true,
                                    .calls_are_steps = true,
                                    .chosen_collections = true,
                                    .virtual_time = true,
                                    .patience = PATIENCE,
                                    .seed = pol__settings.seed};
}

void pol__choices_stop(int result)
{
    if (!pol__settings.seeded)
        return;
    pol__step_log_stop(result);
    pol__meta_free((void *)run.heap, run.capacity * sizeof *run.heap);
    run.heap = NULL;
    run.length = run.capacity = 0;
    pol__rules = (struct run_rules){0};
}

/* Time */

int64_t pol__virtual_now(void)
{
    return atomic_load(&now);
}

static void pass_time(int64_t span)
{
    /* Time stops short of POL_FOREVER, which never comes. */
    int64_t later = time_after(pol__virtual_now(), span);
    /* Relaxed: a reader on another thread learns nothing else from the time. */
    atomic_store_explicit(&now, later < POL_FOREVER ? later : POL_FOREVER - 1,
                          memory_order_relaxed);
    run.stall_credit += span / STALL_REFILL_DIVISOR;
    if (run.stall_credit > STALL_CREDIT)
        run.stall_credit = STALL_CREDIT;
}

/* Nothing is runnable: moves time on to the earliest timer. */
static void jump_to(int64_t time)
{
    if (time <= pol__virtual_now())
        return;
    pass_time(time - pol__virtual_now());
    pol__step_log_add(STEP_IDLE, NULL, NULL);
}

static bool is_poll(const char *call)
{
    if (!strcmp(call, "pol_now") || !strcmp(call, "pol_canceled") ||
        !strcmp(call, "pol_chan_len") || !strcmp(call, "pol_group_error"))
        return true;
    return run.calls > SUSPECT_CALLS_AFTER &&
           (strstr(call, "lock") || strstr(call, "recv") || strstr(call, "send") ||
            strstr(call, "select") || strstr(call, "acquire"));
}

static void count_poll(void)
{
    run.polls++;
    if (run.polls < SLOW_POLLS_AFTER)
        return;
    uint64_t doublings =
        run.polls < HASTY_POLLS_AFTER ? 0 : (run.polls - HASTY_POLLS_AFTER) / POLLS_PER_DOUBLING;
    pass_time(SLOW_POLL_TIME << (doublings < MAX_DOUBLINGS ? doublings : MAX_DOUBLINGS));
}

/* Whether a timer is due, perhaps after a stall. */
static bool timer_comes_due(void)
{
    int64_t earliest = earliest_timer_of(&pol__workers[0]);
    int64_t ahead = earliest - pol__virtual_now();
    if (ahead <= 0)
        return true;
    if (ahead > run.stall_credit || !run.strategy.stall_odds || !one_in(run.strategy.stall_odds))
        return false;
    run.stall_credit -= ahead;
    atomic_store(&now, earliest);
    pol__step_log_add(STEP_STALL, NULL, NULL);
    return true;
}

/* The runnable goroutines. A walk gives them all one rank, so that the heap is a plain array. */

static void sift_up(size_t index, struct goroutine *goroutine)
{
    for (; index > 0 && run.heap[(index - 1) / 2]->rank < goroutine->rank; index = (index - 1) / 2)
        run.heap[index] = run.heap[(index - 1) / 2];
    run.heap[index] = goroutine;
}

static void sift_down(size_t index, struct goroutine *goroutine)
{
    for (size_t child; (child = 2 * index + 1) < run.length; index = child) {
        if (child + 1 < run.length && run.heap[child + 1]->rank > run.heap[child]->rank)
            child++;
        if (run.heap[child]->rank <= goroutine->rank)
            break;
        run.heap[index] = run.heap[child];
    }
    run.heap[index] = goroutine;
}

static bool heap_make_room(void)
{
    if (run.length < run.capacity)
        return true;
    size_t capacity = run.capacity ? 2 * run.capacity : 64;
    struct goroutine **heap = pol__meta_alloc(capacity * sizeof *heap);
    if (!heap)
        return false;
    if (run.length)
        memcpy((void *)heap, (void *)run.heap, run.length * sizeof *heap);
    pol__meta_free((void *)run.heap, run.capacity * sizeof *heap);
    run.heap = heap;
    run.capacity = capacity;
    return true;
}

/* `index` is 0, or all ranks are equal. */
static struct goroutine *heap_take(size_t index)
{
    struct goroutine *taken = run.heap[index];
    struct goroutine *last = run.heap[--run.length];
    if (index < run.length)
        sift_down(index, last);
    return taken;
}

static void promote_any(void)
{
    size_t index = draw_below(run.length);
    run.heap[index]->rank = ++run.highest;
    sift_up(index, run.heap[index]);
}

static uint64_t rank_on_arrival(const struct goroutine *goroutine, enum arrival how)
{
    if (!run.strategy.ranked)
        return 0;
    /* An attached thread may first arrive by being woken. */
    if (how == ARRIVAL_NEW || goroutine->rank == 0)
        return LOWEST_DRAWN + draw_below(HIGHEST_DRAWN - LOWEST_DRAWN);
    /* A yield promises nothing, so some are ignored. */
    return how == ARRIVAL_YIELDED && !one_in(4) ? --run.lowest : goroutine->rank;
}

void pol__chooser_add(struct goroutine *goroutine, enum arrival how)
{
    if (how == ARRIVAL_YIELDED) {
        count_poll();
    } else if (how != ARRIVAL_PREEMPTED) {
        run.calls = run.polls = 0;
        pol__step_log_add(how == ARRIVAL_NEW ? STEP_START : STEP_WAKE, goroutine, NULL);
    }
    goroutine->rank = rank_on_arrival(goroutine, how);
    if (heap_make_room()) {
        sift_up(run.length++, goroutine);
    } else {
        goroutine->next = run.overflow;
        run.overflow = goroutine;
    }
    atomic_fetch_add(&runnable, 1);
}

static struct goroutine *take_runnable(void)
{
    struct goroutine *overflow = run.overflow;
    if (overflow && (run.length == 0 || one_in(2))) {
        run.overflow = overflow->next;
        return overflow;
    }
    if (run.length == 0)
        return NULL;
    return heap_take(run.strategy.ranked ? 0 : draw_below(run.length));
}

static struct goroutine *draw_next(void)
{
    struct goroutine *picked = take_runnable();
    if (!picked)
        return NULL;
    atomic_fetch_sub(&runnable, 1);
    if (picked->id != run.last_picked)
        run.turn = 0;
    run.last_picked = picked->id;
    return picked;
}

static bool has_runnable(void)
{
    return atomic_load(&runnable) > 0;
}

bool pol__chooser_has_work(void)
{
    return has_runnable() || pol__earliest_timer() != POL_FOREVER;
}

int64_t pol__virtual_next_jump(void)
{
    return has_runnable() ? POL_FOREVER : pol__earliest_timer();
}

/* Threads without the worker cannot call the chooser, and leave goroutines in the run queue. */
static void empty_run_queue(struct worker *worker)
{
    while (!lists_are_empty(&worker->queue)) {
        struct goroutine *goroutine = pol__queue_take(&worker->queue, false);
        bool fresh = atomic_load(&goroutine->phase) == GOROUTINE_FRESH;
        pol__chooser_add(goroutine, fresh ? ARRIVAL_NEW : ARRIVAL_WOKEN);
    }
}

struct goroutine *pol__chooser_pick(struct worker *worker)
{
    empty_run_queue(worker);
    deliver_timers(worker, worker, pol__virtual_now());
    if (++run.picks % PICKS_PER_POLL == 0)
        deliver_descriptors(worker);
    while (!has_runnable()) {
        deliver_timers(worker, worker, pol__virtual_now());
        deliver_descriptors(worker);
        int64_t jump = pol__virtual_next_jump();
        if (jump == POL_FOREVER)
            break;
        jump_to(jump);
    }
    return draw_next();
}

/* Steps */

static bool is_outranked(struct goroutine *self)
{
    struct strategy *strategy = &run.strategy;
    if (run.steps > 2 * strategy->horizon)
        strategy->horizon *= 2;
    if (draw_below(strategy->horizon) < strategy->demotions || run.turn > strategy->longest_turn) {
        self->rank = --run.lowest;
        run.turn = 0;
    }
    if (run.length > 0 && --run.until_promotion == 0) {
        run.until_promotion = strategy->longest_turn + draw_below(2 * strategy->longest_turn);
        promote_any();
    }
    return run.overflow || (run.length > 0 && run.heap[0]->rank > self->rank);
}

bool pol__chooser_step(struct goroutine *self, const char *call)
{
    run.steps++;
    run.turn++;
    if (call) {
        pass_time(CALL_TIME);
        run.calls++;
        if (is_poll(call))
            count_poll();
        pol__step_log_add(STEP_CALL, self, call);
    }
    if (timer_comes_due())
        return true;
    if (run.strategy.ranked)
        return is_outranked(self);
    return one_in(run.strategy.switch_odds);
}

void pol__chooser_note_park(const struct goroutine *self)
{
    pol__step_log_add(STEP_PARK, self, self->wait_reason->text);
}

void pol__chooser_note_end(const struct goroutine *self)
{
    pol__step_log_add(STEP_END, self, NULL);
}

uint64_t pol__inject(enum injection kind, uint64_t most)
{
    return pol__injection_draw(kind, most);
}
