#include "sched/pace.h"

#include "platform/clock.h"
#include "sched/runqueue.h"

/* A window should span the filling and emptying of buffers, so it needs both time and dispatches. A
 * short one is enough to see that working together is far slower. */
#define WINDOW (400 * POL_USEC)
#define WINDOW_DISPATCHES 24
#define LONGEST_WINDOW (2 * POL_MSEC)
#define SHORT_WINDOW (80 * POL_USEC)

/* The pace together, over the pace alone. */
#define FAR_SLOWER 0.6
#define WORTHWHILE_GAIN 1.03
#define CLEAR_GAIN 1.4
#define IMPOSSIBLE_GAIN 2.8 /* the work has changed, or the rest was disturbed */

/* Rests that keep paying grow, and so does the time between those that do not. */
#define GROWTH 4
#define LONGEST_REST (16 * POL_MSEC)
#define SHORTEST_TRUST POL_MSEC
#define LONGEST_TRUST (64 * POL_MSEC)

/* With this much of a worker's time for each operation, a second core always pays. Less is enough
 * if goroutines seldom switch, and so seldom move. */
#define COARSE (2 * POL_USEC)
#define COARSE_UNMOVED 250
/* Steals that are closer together than this may cost more than they gain, whatever the work. */
#define RARE_STEALS (8 * POL_USEC)

#define GLANCE (12 * POL_USEC)
#define ONE_GOROUTINE_AT_MOST (500 * POL_USEC)

/* What two partners did in a window. */
struct window {
    int64_t length;
    int64_t own, both; /* operations */
    int64_t dispatches, steals;
};

static int64_t clamp(int64_t value, int64_t least, int64_t most)
{
    return value < least ? least : value > most ? most : value;
}

void pol__pace_note_steal(struct worker *thief, struct worker *victim)
{
    struct worker *senior = thief < victim ? thief : victim;
    struct pace *junior = thief < victim ? &victim->pace : &thief->pace;
    struct worker *partner = atomic_load(&junior->partner);
    if (partner != senior && (!partner || atomic_load(&partner->idle)))
        atomic_store(&junior->partner, senior);
}

void pol__pace_note_idle(struct worker *worker, int64_t now)
{
    if (!worker->pace.idle_since)
        worker->pace.idle_since = now;
}

void pol__pace_note_busy(struct worker *worker, int64_t now)
{
    struct pace *pace = &worker->pace;
    if (pace->idle_since)
        pace->idle_time += now - (pace->idle_since > pace->began ? pace->idle_since : pace->began);
    pace->idle_since = 0;
}

static uint64_t dispatches_of(const struct worker *worker, const struct worker *partner)
{
    return counter_read(&worker->dispatches) + counter_read(&partner->dispatches);
}

static uint64_t steals_of(const struct worker *worker, const struct worker *partner)
{
    return counter_read(&worker->steals) + counter_read(&partner->steals);
}

static void begin_window(struct worker *worker, struct worker *partner, int64_t now)
{
    struct pace *pace = &worker->pace;
    pace->measured_with = partner;
    pace->began = now;
    pace->own_before = counter_read(&worker->operations);
    pace->partner_before = counter_read(&partner->operations);
    pace->dispatches_before = dispatches_of(worker, partner);
    pace->idle_time = 0;
    pace->steals_before = steals_of(worker, partner);
    (void)pol__take_collisions();
}

static void spare(struct worker *worker, int64_t until, double pace)
{
    int64_t usual = (int64_t)(pace * GLANCE);
    counter_set(&worker->pace.least_in_glance, (uint64_t)clamp(usual / 4, 1, GLANCE / COARSE));
    counter_set(&worker->pace.spared_until, (uint64_t)until);
}

/* Both are spared, since it may be the partner that has run out of work. */
static void begin_rest(struct worker *worker, struct worker *partner, int64_t until, double pace)
{
    worker->pace.rests = true;
    spare(worker, until, pace);
    spare(partner, until, pace);
    if (has_queued_work(worker))
        pol__pool_hand_down(worker, partner);
}

static struct window read_window(struct worker *worker, struct worker *partner, int64_t now)
{
    struct pace *pace = &worker->pace;
    int64_t own = (int64_t)(counter_read(&worker->operations) - pace->own_before);
    return (struct window){
        .length = now - pace->began + 1,
        .own = own,
        .both = own + (int64_t)(counter_read(&partner->operations) - pace->partner_before),
        .dispatches = (int64_t)(dispatches_of(worker, partner) - pace->dispatches_before),
        .steals = (int64_t)(steals_of(worker, partner) - pace->steals_before),
    };
}

static double pace_in(struct window window)
{
    return (double)window.both / (double)window.length;
}

static bool is_complete(struct pace *pace, struct window window)
{
    bool is_early = pace->is_on_trial && window.length < WINDOW;
    pace->is_on_trial = false;
    if (window.dispatches < WINDOW_DISPATCHES)
        return window.length >= LONGEST_WINDOW;
    return !is_early || pace_in(window) < pace->alone * FAR_SLOWER;
}

/* Workers whose goroutines have nothing to do with each other are left alone. So is a junior that
 * computes, however busy its partner is with messages. */
static bool may_be_hindering(struct pace *pace, struct window window)
{
    int64_t coarse = window.dispatches < WINDOW_DISPATCHES ? COARSE_UNMOVED : COARSE;
    if (window.steals * RARE_STEALS > window.length && window.both * RARE_STEALS > window.length)
        return true;
    return (window.steals || pol__take_collisions()) && window.both * coarse > 2 * window.length &&
           window.own * COARSE + GLANCE > window.length - pace->idle_time;
}

/* Returns for how long to rest, or 0. */
static int64_t judge(struct pace *pace, struct window window)
{
    double together = pace_in(window);
    int64_t shortest = clamp(window.length, WINDOW, LONGEST_WINDOW);
    if (pace->alone > 0 && together > pace->alone * CLEAR_GAIN)
        pace->trust = LONGEST_TRUST;
    bool is_outdated = pace->began - pace->alone_measured_at >= pace->trust;
    if (is_outdated || together > pace->alone * IMPOSSIBLE_GAIN)
        return shortest;
    pace->has_gained = together >= pace->alone * WORTHWHILE_GAIN;
    if (pace->has_gained) {
        pace->rest_length /= 2;
        return 0;
    }
    shortest *= together < pace->alone * FAR_SLOWER ? GROWTH : 1;
    return pace->rest_length = clamp(pace->rest_length * GROWTH, shortest, LONGEST_REST);
}

static void learn_from_rest(struct pace *pace, struct window window, int64_t now)
{
    pace->alone = pace_in(window);
    pace->alone_measured_at = now;
    pace->trust = clamp(pace->has_gained ? pace->trust * GROWTH : 0, SHORTEST_TRUST, LONGEST_TRUST);
    pace->is_on_trial = !pace->has_gained;
    pace->rests = false;
    counter_set(&pace->spared_until, 0);
}

void pol__pace_review(struct worker *worker, int64_t now)
{
    struct pace *pace = &worker->pace;
    struct worker *partner = atomic_load(&pace->partner);
    if (!partner ||
        (pace->rests ? is_spared(worker, now) && is_spared(partner, now) : now < pace->look_at))
        return;
    if (pace->idle_since) {
        pol__pace_note_busy(worker, now);
        pol__pace_note_idle(worker, now);
    }
    struct window window = read_window(worker, partner, now);
    int64_t rest = 0;
    if (partner != pace->measured_with) {
        pace->alone = 0;
        pace->rests = pace->is_on_trial = false;
    } else if (pace->rests) {
        learn_from_rest(pace, window, now);
    } else if (!is_complete(pace, window)) {
        pace->look_at = window.length < WINDOW ? pace->began + WINDOW : now + SHORT_WINDOW;
        return;
    } else if (may_be_hindering(pace, window)) {
        rest = judge(pace, window);
    }
    begin_window(worker, partner, now);
    pace->look_at = now + (pace->is_on_trial ? SHORT_WINDOW : WINDOW);
    if (rest)
        begin_rest(worker, partner, now + rest, pace_in(window));
}

void pol__pace_check_spared(struct worker *worker)
{
    struct pace *pace = &worker->pace;
    int64_t now = real_now();
    uint64_t dispatches = counter_read(&worker->dispatches);
    if (dispatches != counter_read(&pace->dispatches_seen)) {
        counter_set(&pace->dispatches_seen, dispatches);
        counter_set(&pace->seen_at, (uint64_t)now);
    }
    uint64_t before = counter_read(&worker->operations);
    spin_until(now + GLANCE);
    int64_t operations = (int64_t)(counter_read(&worker->operations) - before);
    bool is_coarse = operations < (int64_t)counter_read(&pace->least_in_glance);
    if (is_coarse || now - (int64_t)counter_read(&pace->seen_at) > ONE_GOROUTINE_AT_MOST)
        counter_set(&pace->spared_until, 0);
}
