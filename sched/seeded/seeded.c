/* The chooser of a seeded run.
 *
 * Each choice is a function of the seed and of the steps taken so far, never of an address or of
 * the real clock. What a seed means is not a stored format: it may change between versions.
 *
 * Every question has a plain answer (schedule.h). The actual one comes from the schedule that the
 * run follows, or else from the seed's strategy, and is recorded if it is not the plain one.
 * Nothing else may depend on which of the two gave it. */
#include "sched/seeded/seeded.h"

#include "platform/clock.h"
#include "sched/events.h"
#include "sched/seeded/crash.h"
#include "sched/seeded/injection.h"
#include "sched/seeded/objects.h"
#include "sched/seeded/outside.h"
#include "sched/seeded/script.h"
#include "sched/seeded/step_log.h"
#include "sched/seeded/strategy.h"
#include "sched/seeded/virtual_time.h"

#define PATIENCE POL_SEC
#define PLAIN_TURN (UINT64_C(1) << 14) /* in steps: longer than any of a strategy's */
#define STEPS_PER_POLL 64

/* A poll is more likely than other steps to be waiting for the laggard. */
#define LAG_PER_POLL 32
/* On a busy machine, a switch that changes threads takes as long as this many steps. */
#define LAG_PER_HAND_OVER 4096
#define ACCESSES_PER_LAG_CHECK 256
#define LONGEST_REAL_LAG (3 * POL_SEC)

/* See pol__suspicion_by_age(). */
#define SETTLED_STEPS 10000
#define OVERDUE_STEPS 100000
#define OVERDUE_TIME (60 * POL_SEC)
#define ANCIENT_STEPS 10000000
#define OLD_OUTSIDE POL_SEC
#define AUDIT_STEPS_PER_GOROUTINE 32

/* Others get this many steps to settle, or more if the run has more than the usual time limit. */
#define SETTLING_STEPS (UINT64_C(1) << 22)

struct lag {
    struct actor *laggard;                 /* or NULL */
    bool is_aside;                         /* it is runnable, but not in the set */
    bool was_chosen;                       /* there is one for each run */
    uint64_t steps_left, debt;             /* the second is taken off at the next step */
    int64_t real_time_left, real_deadline; /* the second while it is aside */
};

static struct seeded_run {
    uint64_t steps, turn;
    uint64_t call_steps; /* those that are not accesses of a goroutine at work */
    uint64_t goroutines;
    struct actor *current;  /* that runs, or ran last; `nobody` at first */
    struct actor *promised; /* to the pick that follows a preemption */
    struct actor *started;  /* since the last step, and still in the set */
    struct actor nobody;
    struct lag lag;
    struct progress next_audit;
} run;

static _Atomic size_t runnable;

int pol__choices_start(void)
{
    pol__rules.parks_are_watched = pol__settings.trace_path != NULL;
    pol__step_log_start(pol__settings.seeded ? START_TIME : 0);
    pol__crashes_start();
    if (!pol__settings.seeded) {
        pol__rules.seed = (uint64_t)real_now();
        return POL_OK;
    }
    /* The worker's generator starts from the seed too; these must not run in step with it. */
    uint64_t mixer = ~pol__settings.seed;
    pol__strategy_start(random_next(&mixer));
    pol__injection_start(random_next(&mixer));
    run = (struct seeded_run){.current = &run.nobody,
                              .next_audit = {SETTLED_STEPS, .time_outside = OLD_OUTSIDE}};
    atomic_store(&runnable, 0);
    pol__time_start();
    pol__outside_start();
    pol__rules = (struct run_rules){.parks_are_watched = true,
                                    .chosen_order = true,
                                    .calls_are_steps = true,
                                    .chosen_collections = true,
                                    .virtual_time = true,
                                    .patience = PATIENCE,
                                    .seed = pol__settings.seed};
    return pol__actors_reserve() ? pol__script_start() : POL_ENOMEM;
}

void pol__choices_stop(int result)
{
    pol__crashes_stop();
    pol__step_log_stop(result);
    if (!pol__settings.seeded)
        return;
    pol__script_stop();
    pol__objects_stop();
    pol__actors_stop();
    pol__rules = (struct run_rules){0};
}

/* ---- Decisions ---- */

static struct decision question(uint32_t kind, uint32_t occurrence)
{
    return (struct decision){run.current->id, run.current->steps, occurrence, kind, 0};
}

static void decide(struct decision decision, uint64_t value, const struct step_cause *cause)
{
    decision.value = value;
    pol__script_record(&decision);
    if (pol__script_is_followed() || decision.kind >= DECIDE_LAG)
        pol__step_log_decision(run.current, &decision, cause, pol__script_is_followed());
}

/* The goroutine that the schedule names, if that can run. A decision that was made for another run
 * may name one that cannot. */
static struct actor *scripted(const struct decision *decision, struct actor *self)
{
    uint64_t id = pol__script_value(decision);
    if (!id || (self && id == self->id))
        return id ? self : NULL;
    struct actor *named = pol__runnable_find(id);
    return named || decision->kind != DECIDE_SWITCH ? named : pol__runnable.oldest;
}

uint64_t pol__inject(enum injection kind, uint64_t most)
{
    struct decision decision = question(DECIDE_INJECTION + kind, run.current->injections++);
    uint64_t size =
        pol__script_is_followed() ? pol__script_value(&decision) : pol__injection_draw(kind, most);
    size = size < most ? size : most;
    if (size)
        decide(decision, size, NULL);
    return size;
}

bool pol__chooser_refuses_start(void)
{
    return !pol__actors_reserve() || (pol__settings.nomem && pol__inject(INJECT_NO_START, 1));
}

/* ---- Leaving a goroutine behind ---- */

static void set_laggard_aside(void)
{
    run.lag.is_aside = true;
    run.lag.real_deadline = real_now() + run.lag.real_time_left;
}

static void end_lag(void)
{
    if (run.lag.is_aside)
        pol__runnable_add(run.lag.laggard);
    run.lag.laggard = NULL;
    run.lag.is_aside = false;
}

static void consider_lag(struct actor *self, const struct step_cause *cause)
{
    struct decision decision = question(DECIDE_LAG, 0);
    struct actor *laggard = pol__script_is_followed() ? scripted(&decision, self)
                                                      : pol__strategy_laggard(self, run.started);
    if (!laggard)
        return;
    run.lag = (struct lag){
        .laggard = laggard, .was_chosen = true, .steps_left = pol__strategy_lag_limit()};
    int64_t share = pol__step_log_time_limit() / 3;
    run.lag.real_time_left = share < LONGEST_REAL_LAG ? share : LONGEST_REAL_LAG;
    if (laggard != self) {
        pol__runnable_remove(laggard);
        set_laggard_aside();
    }
    decide(decision, laggard->id, cause);
}

/* The others may be waiting for the laggard in a loop. If each round of that is slow, only the real
 * clock can keep it from looking like a hang. */
static void spend_lag(uint64_t cost, bool is_access)
{
    struct lag *lag = &run.lag;
    cost += lag->debt;
    lag->debt = 0;
    if (lag->steps_left <= cost) {
        end_lag();
        return;
    }
    lag->steps_left -= cost;
    if (is_access && run.steps % ACCESSES_PER_LAG_CHECK)
        return;
    if (real_now() > lag->real_deadline) {
        pol__may_not_replay("a goroutine that was left behind had to go on after seconds");
        end_lag();
    }
}

/* ---- Goroutines that are stuck ---- */

static struct progress progress(void)
{
    return (struct progress){run.call_steps, pol__virtual_now(), pol__time_outside()};
}

/* That a goroutine is stuck rests on rules which a program may bend and still work, such as that a
 * mutex is unlocked by its owner. So the less sure the rule, the longer the others get to act. */
enum suspicion pol__suspicion_by_age(const struct goroutine *goroutine)
{
    const struct actor *actor = goroutine->actor;
    if (!actor)
        return SUSPECT_NOTHING;
    struct progress now = progress();
    uint64_t steps = now.steps - actor->parked_at.steps;
    if (steps >= ANCIENT_STEPS ||
        (steps >= OVERDUE_STEPS && now.time - actor->parked_at.time >= OVERDUE_TIME))
        return SUSPECT_LIKELY;
    if (now.time_outside - actor->parked_at.time_outside >= OLD_OUTSIDE)
        return SUSPECT_CERTAIN;
    return steps >= SETTLED_STEPS ? SUSPECT_CYCLES : SUSPECT_NOTHING;
}

static void audit_if_due(struct worker *worker)
{
    if (likely(run.call_steps < run.next_audit.steps &&
               pol__time_outside() < run.next_audit.time_outside))
        return;
    run.next_audit.steps =
        run.call_steps + SETTLED_STEPS + AUDIT_STEPS_PER_GOROUTINE * run.goroutines;
    run.next_audit.time_outside = pol__time_outside() + OLD_OUTSIDE / 4;
    pol__hooks.audit(worker);
}

struct settling pol__settling_begin(void)
{
    return (struct settling){run.call_steps, real_now(), pol__time_outside()};
}

bool pol__settling_expects_answer(void)
{
    return pol__outside() >= OUTSIDE_LIKELY;
}

bool pol__settling_is_over(const struct settling *settling, bool is_late)
{
    int64_t limit = pol__step_log_time_limit();
    uint64_t budgets = limit > USUAL_TIME_LIMIT ? (uint64_t)(limit / USUAL_TIME_LIMIT) : 1;
    bool is_spent = is_late && (run.call_steps - settling->first_step) / SETTLING_STEPS >= budgets;
    bool is_slow = pol__time_outside() - settling->outside >= limit / 2 ||
                   (is_late && real_now() - settling->began >= limit / 2);
    if (is_slow && !is_spent)
        pol__may_not_replay("the goroutines that were left had half of the time limit to end");
    struct step_log *log = pol__step_log_current();
    if (log)
        log->was_given_up = is_spent || is_slow;
    return is_spent || is_slow;
}

/* ---- Picks ---- */

static void note_awaited(struct actor *actor, enum awaited awaited)
{
    pol__outside_note_wait(actor->awaits, awaited);
    actor->awaits = (uint8_t)awaited;
}

void pol__chooser_add(struct goroutine *goroutine, enum arrival how)
{
    /* A run queue may have used the field of one that is fresh. */
    struct actor *actor = how == ARRIVAL_NEW ? pol__actor_new(goroutine) : actor_of(goroutine);
    if (how == ARRIVAL_NEW || how == ARRIVAL_WOKEN) {
        pol__time_note_event();
        pol__step_log_add(how == ARRIVAL_NEW ? STEP_START : STEP_WAKE, goroutine, NULL);
    }
    if (how == ARRIVAL_NEW) {
        run.started = actor;
        run.goroutines++;
    }
    if (run.lag.is_aside && how != ARRIVAL_PREEMPTED && goroutine->bound)
        run.lag.debt += LAG_PER_HAND_OVER;
    note_awaited(actor, AWAITS_NOBODY);
    pol__strategy_rank(actor, how);
    if (actor == run.lag.laggard)
        set_laggard_aside();
    else
        pol__runnable_add(actor);
    atomic_fetch_add(&runnable, 1);
}

static bool has_runnable(void)
{
    return atomic_load(&runnable) > 0;
}

bool pol__chooser_has_work(void)
{
    return has_runnable() || (pol__earliest_timer() != POL_FOREVER && !pol__time_is_waiting());
}

int64_t pol__virtual_next_jump(void)
{
    return has_runnable() || pol__outside() >= OUTSIDE_LIKELY ? POL_FOREVER : pol__earliest_timer();
}

/* Threads without the worker cannot call the chooser, and leave goroutines in the run queue. */
static void gather_events(struct worker *worker, bool polls)
{
    while (!lists_are_empty(&worker->queue)) {
        struct goroutine *goroutine = pol__queue_take(&worker->queue, false);
        bool fresh = atomic_load(&goroutine->phase) == GOROUTINE_FRESH;
        pol__chooser_add(goroutine, fresh ? ARRIVAL_NEW : ARRIVAL_WOKEN);
    }
    deliver_timers(worker, worker, pol__virtual_now());
    if (polls)
        deliver_descriptors(worker);
    audit_if_due(worker);
}

static void make_current(struct actor *actor)
{
    pol__time_end_idling();
    if (actor == run.current)
        return;
    if (run.current != &run.nobody && !run.current->goroutine)
        pol__actor_free(run.current);
    run.current = actor;
    run.turn = 0;
}

static struct actor *choose_next(void)
{
    struct decision decision = question(DECIDE_NEXT, run.current->picks++);
    struct actor *chosen =
        pol__script_is_followed() ? scripted(&decision, NULL) : pol__strategy_pick();
    if (!chosen || chosen == pol__runnable.oldest)
        return pol__runnable.oldest;
    decide(decision, chosen->id, NULL);
    return chosen;
}

static struct actor *take_chosen(void)
{
    struct actor *next = run.promised;
    run.promised = run.started = NULL;
    if (run.lag.is_aside && (next == run.lag.laggard || pol__runnable.length == 0)) {
        run.lag.is_aside = false;
        run.lag.real_time_left = run.lag.real_deadline - real_now();
        return run.lag.laggard;
    }
    next = next ? next : choose_next();
    pol__runnable_remove(next);
    return next;
}

struct goroutine *pol__chooser_pick(struct worker *worker)
{
    pol__time_resume();
    if (!run.promised)
        gather_events(worker, false);
    while (pol__runnable.length == 0) {
        gather_events(worker, true);
        if (has_runnable())
            break;
        /* What was outside may have answered and ended since we gathered. */
        enum outside outside = pol__outside();
        gather_events(worker, true);
        if (has_runnable() || !pol__time_idle(outside))
            break;
        deliver_timers(worker, worker, pol__virtual_now());
    }
    if (!has_runnable())
        return NULL;
    struct actor *next = take_chosen();
    atomic_fetch_sub(&runnable, 1);
    make_current(next);
    return next->goroutine;
}

/* ---- Steps ---- */

static void consider_stall(const struct step_cause *cause)
{
    struct decision decision = question(DECIDE_STALL, 0);
    if (pol__script_is_followed() ? !pol__script_value(&decision) : !pol__strategy_stalls())
        return;
    pol__time_stall();
    decide(decision, 1, cause);
}

static void count_step(struct actor *actor, const struct step_cause *cause)
{
    make_current(actor);
    run.promised = NULL;
    run.steps++;
    run.turn++;
    actor->steps++;
    actor->picks = actor->injections = 0;
    /* What a goroutine draws then does not depend on what others did in between. */
    uint64_t state = run_seed() ^ actor->id << 40;
    state = random_next(&state) + actor->steps * UINT64_C(0xd1342543de82ef95);
    pol__workers[0].random = random_next(&state);

    enum effort effort = cause->call     ? pol__effort_of_call(cause->call)
                         : cause->access ? pol__effort_of_access(cause->access)
                                         : EFFORT_WORK;
    run.call_steps += !cause->access || effort != EFFORT_WORK;
    if (cause->call || cause->access)
        pol__time_spend(effort, cause->call != NULL, run.lag.is_aside);
    if (run.lag.is_aside)
        spend_lag(effort == EFFORT_POLL ? LAG_PER_POLL : 1, cause->access);
}

static struct actor *choose_at_step(struct actor *self, const struct step_cause *cause)
{
    bool makes_way = self == run.lag.laggard || run.turn % PLAIN_TURN == 0;
    struct actor *plain = makes_way && pol__runnable.length ? pol__runnable.oldest : self;
    if (self == run.lag.laggard)
        return plain;
    struct decision decision = question(DECIDE_SWITCH, 0);
    struct actor *chosen =
        pol__script_is_followed() ? scripted(&decision, self) : pol__strategy_step(self, run.turn);
    if (!chosen || chosen == plain)
        return plain;
    decide(decision, chosen->id, cause);
    return chosen;
}

bool pol__chooser_step(struct goroutine *self, const struct step_cause *cause)
{
    struct actor *actor = actor_of(self);
    count_step(actor, cause);
    if (!run.lag.is_aside && pol__time_may_stall())
        consider_stall(cause);
    gather_events(self->worker, run.steps % STEPS_PER_POLL == 0);
    if (!run.lag.was_chosen)
        consider_lag(actor, cause);
    run.started = NULL;
    struct actor *next = choose_at_step(actor, cause);
    if (run.lag.is_aside && next != actor && (cause->access || self->bound))
        run.lag.debt += LAG_PER_HAND_OVER;
    /* A thread that asks for the worker gets it at a pick. */
    if (next == actor && !pol__pool_has_requests())
        return false;
    run.promised = next;
    return true;
}

void pol__chooser_note_park(struct goroutine *self)
{
    const struct wait_reason *reason = self->wait_reason;
    struct actor *actor = actor_of(self);
    actor->parked_at = progress();
    note_awaited(actor, reason->is_for_goroutines          ? AWAITS_GOROUTINES
                        : reason->kind || reason->on_watch ? AWAITS_ANYBODY
                                                           : AWAITS_NOBODY);
    if (!reason->is_own)
        pol__step_log_add(STEP_PARK, self, reason->text);
}

void pol__chooser_note_end(struct goroutine *self)
{
    pol__step_log_add(STEP_END, self, NULL);
    struct actor *actor = actor_of(self);
    make_current(actor);
    if (actor == run.lag.laggard)
        end_lag();
    run.goroutines -= run.goroutines > 0;
    actor->goroutine = NULL;
    self->actor = NULL;
}
