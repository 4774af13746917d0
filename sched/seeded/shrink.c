/* Shrinking a schedule: delta debugging (Zeller and Hildebrandt, 2002), which leaves out ever
 * smaller stretches of decisions. A short one then gets more kinds of attempt, for the decisions
 * that cannot go singly: a switch away and back, a detour through a third goroutine, or two
 * switches that do what one elsewhere would. */
#include "sched/seeded/schedule.h"

#include <string.h>

#define SHORT 24
#define VERY_SHORT 4
#define MOST_STEPS_SAVED 12
#define GOROUTINES_TRIED 6
/* A switch to a goroutine that cannot run goes to the one that has been runnable longest. */
#define ANY_GOROUTINE UINT64_MAX

static bool attempt_wins(struct shrinker *shrinker, uint64_t longest)
{
    const struct schedule *taken =
        shrinker->gave_up ? NULL : shrinker->fails(shrinker->context, &shrinker->gave_up);
    if (!taken || taken->length > longest || taken->run != shrinker->best->run)
        return false;
    pol__schedule_copy(shrinker->best, taken);
    return true;
}

static void leave_out(struct schedule *schedule, size_t first, size_t count)
{
    struct decision *decisions = schedule->decisions;
    count = count < schedule->length - first ? count : schedule->length - first;
    memmove(decisions + first, decisions + first + count,
            (schedule->length - first - count) * sizeof *decisions);
    schedule->length -= count;
}

static struct schedule *best_without(struct shrinker *shrinker, size_t first, size_t count)
{
    pol__schedule_copy(shrinker->attempt, shrinker->best);
    leave_out(shrinker->attempt, first, count);
    return shrinker->attempt;
}

static bool attempt_is_shorter(struct shrinker *shrinker)
{
    return attempt_wins(shrinker, shrinker->best->length - 1);
}

/* From the end, since leaving out a decision disturbs only those after it. */
static bool drop_stretches(struct shrinker *shrinker, size_t count)
{
    bool has_shrunk = false;
    for (size_t end = shrinker->best->length; end > 0 && !shrinker->gave_up;) {
        size_t first = end > count ? end - count : 0;
        best_without(shrinker, first, end - first);
        has_shrunk |= attempt_is_shorter(shrinker);
        end = first < shrinker->best->length ? first : shrinker->best->length;
    }
    return has_shrunk;
}

/* Faults are often all that matters, or switches are. */
static void keep_only(struct shrinker *shrinker, bool injections)
{
    const struct schedule *best = shrinker->best;
    struct schedule *attempt = shrinker->attempt;
    attempt->length = 0;
    for (size_t i = 0; i < best->length; i++) {
        uint32_t kind = best->decisions[i].kind;
        if (kind == DECIDE_LAG || (kind >= DECIDE_INJECTION) == injections)
            attempt->decisions[attempt->length++] = best->decisions[i];
    }
    if (attempt->length && attempt->length < best->length)
        attempt_is_shorter(shrinker);
}

static bool names_goroutine(const struct decision *decision)
{
    return decision->kind == DECIDE_SWITCH || decision->kind == DECIDE_NEXT;
}

static bool drop_pair(struct shrinker *shrinker, size_t first, size_t second)
{
    leave_out(best_without(shrinker, second, 1), first, 1);
    if (attempt_is_shorter(shrinker))
        return true;
    const struct decision *decisions = shrinker->best->decisions;
    if (!names_goroutine(&decisions[first]) || !names_goroutine(&decisions[second]) ||
        decisions[first].value == decisions[second].value)
        return false;
    best_without(shrinker, second, 1)->decisions[first].value = decisions[second].value;
    return attempt_is_shorter(shrinker);
}

/* A goroutine that is left behind needs no more switches to keep it there. */
static bool lag_instead(struct shrinker *shrinker, size_t index)
{
    struct decision decision = shrinker->best->decisions[index];
    if (decision.kind != DECIDE_SWITCH || index + 1 == shrinker->best->length)
        return false;
    decision.kind = DECIDE_LAG;
    decision.value = decision.goroutine;
    best_without(shrinker, index + 1, SCHEDULE_LENGTH)->decisions[index] = decision;
    return attempt_is_shorter(shrinker);
}

/* Goroutines often run the same code, so the step that matters in one may matter in another. */
static bool switch_elsewhere(struct shrinker *shrinker, size_t first, size_t second)
{
    const struct decision pair[] = {shrinker->best->decisions[first],
                                    shrinker->best->decisions[second]};
    if (pair[0].kind >= DECIDE_STALL || pair[1].kind >= DECIDE_STALL)
        return false;
    uint64_t lowest =
        pair[1].goroutine > GOROUTINES_TRIED ? pair[1].goroutine - GOROUTINES_TRIED / 2 : 1;
    for (int i = 0; i < 2 * 3 * GOROUTINES_TRIED; i++) {
        struct decision single = {.goroutine = lowest + (uint64_t)i % GOROUTINES_TRIED,
                                  .step = pair[i / GOROUTINES_TRIED % 2].step - 1 +
                                          (uint64_t)(i / GOROUTINES_TRIED / 2),
                                  .kind = DECIDE_SWITCH,
                                  .value = ANY_GOROUTINE};
        best_without(shrinker, second, 1)->decisions[first] = single;
        if (attempt_is_shorter(shrinker))
            return true;
    }
    return false;
}

/* A short read or write costs its goroutine more calls, of two steps each. Without it, that
 * goroutine comes to its later decisions sooner. */
static bool drop_and_advance(struct shrinker *shrinker, size_t index)
{
    struct decision dropped = shrinker->best->decisions[index];
    for (uint64_t steps = 2; dropped.kind >= DECIDE_INJECTION && steps <= MOST_STEPS_SAVED;
         steps += 2) {
        struct schedule *attempt = best_without(shrinker, index, 1);
        bool has_moved = false;
        for (size_t later = index; later < attempt->length; later++) {
            struct decision *decision = &attempt->decisions[later];
            if (decision->goroutine == dropped.goroutine &&
                decision->step >= dropped.step + steps) {
                decision->step -= steps;
                has_moved = true;
            }
        }
        if (has_moved && attempt_is_shorter(shrinker))
            return true;
    }
    return false;
}

static bool simplify_once(struct shrinker *shrinker)
{
    size_t length = shrinker->best->length;
    for (size_t first = 0; length <= SHORT && first < length; first++) {
        if (lag_instead(shrinker, first) || drop_and_advance(shrinker, first))
            return true;
        for (size_t second = first + 1; second < length; second++) {
            if (drop_pair(shrinker, first, second))
                return true;
        }
    }
    for (size_t first = 0; length <= VERY_SHORT && first + 1 < length; first++) {
        if (switch_elsewhere(shrinker, first, first + 1))
            return true;
    }
    return false;
}

bool pol__schedule_shrink(struct shrinker *shrinker)
{
    struct schedule *best = shrinker->best;
    shrinker->attempt->run = best->run;
    shrinker->attempt->length = 0;
    if (attempt_wins(shrinker, 0))
        return true;
    if (best->length > SCHEDULE_LENGTH || !best_without(shrinker, 0, 0)->length ||
        !attempt_wins(shrinker, best->length))
        return false;
    keep_only(shrinker, true);
    keep_only(shrinker, false);
    for (bool has_shrunk = true; has_shrunk && best->length > 1 && !shrinker->gave_up;) {
        has_shrunk = false;
        for (size_t count = best->length; count > 1 && best->length > 1;) {
            count = ((count < best->length ? count : best->length) + 1) / 2;
            has_shrunk |= drop_stretches(shrinker, count);
        }
        has_shrunk = has_shrunk || simplify_once(shrinker);
    }
    return true;
}
