/* Waiting for suspended goroutines to become quiet.
 *
 * One that has the stop signal blocked may be waiting for a lock that a stopped one owns, or that
 * the suspender owns. So the suspender gives up after a while, resumes all, and tries again. The
 * late one gets its signal when it unblocks it, and then lingers in the handler until that next
 * attempt. Otherwise it might be back at the lock each time. But a lingerer may own the lock
 * itself, so they are all let go if a goroutine is late twice running. */
#include "platform/clock.h"
#include "sched/suspend/interrupt.h"
#include "sched/suspend/signals.h"
#include "sched/suspend/suspend.h"
#include "sched/thread.h"

/* How long a running goroutine has to reach a safepoint before it is signalled. */
#define SIGNAL_AFTER (40 * POL_USEC)
#define LEND_AFTER (100 * POL_USEC)
/* ThreadSanitizer may have put the signal off for good. */
#define SIGNAL_AGAIN_AFTER (500 * POL_USEC)

struct wait {
    struct goroutine *self;
    void *const *goroutines;
    size_t count;
    struct stop_attempt *attempt;
    int64_t began;
    int64_t signalled_at; /* or 0 */
};

static uint8_t activity_of(const struct goroutine *goroutine)
{
    return atomic_load(&goroutine->activity);
}

/* Once seen in the user's code, a suspended goroutine cannot leave its thread, so no bystander gets
 * the signal. One that is inside a call needs none: leaving that is a safepoint. */
static void signal_from(struct wait *wait, size_t first)
{
    for (size_t i = first; i < wait->count; i++) {
        struct goroutine *goroutine = wait->goroutines[i];
        if (activity_of(goroutine) == ACTIVITY_USER && !pol__signal_stop(goroutine->thread))
            wait->attempt->signal_refused = true;
    }
    wait->signalled_at = real_now();
}

static bool ignores_signal(const struct goroutine *goroutine, struct cpu_samples *samples,
                           int64_t patience)
{
    const struct thread *thread = goroutine->thread;
    return pol__ignores_interrupt(thread->id, thread->cpu_clock, samples, patience) &&
           activity_of(goroutine) == ACTIVITY_USER;
}

static bool await_one(struct wait *wait, size_t index)
{
    struct goroutine *goroutine = wait->goroutines[index];
    int64_t patience = wait->attempt->patience;
    struct cpu_samples samples = {.next_look = wait->began + patience / 2};
    unsigned attempts = 0;
    for (uint8_t activity; (activity = activity_of(goroutine)) != ACTIVITY_QUIET;) {
        int64_t now = real_now();
        bool in_user_code = activity == ACTIVITY_USER;
        if (now - wait->began < SIGNAL_AFTER) {
            cpu_relax();
        } else if (!wait->signalled_at ||
                   (WITH_TSAN && in_user_code && now - wait->signalled_at > SIGNAL_AGAIN_AFTER)) {
            signal_from(wait, index);
        } else if (in_user_code && ignores_signal(goroutine, &samples, patience)) {
            wait->attempt->late_id = goroutine->id;
            return false;
        } else {
            if (wait->self && now - wait->began > LEND_AFTER)
                pol__lend_worker(wait->self);
            pol__back_off(&attempts);
        }
    }
    return true;
}

static bool is_lingering(const struct goroutine *goroutine)
{
    return activity_of(goroutine) == ACTIVITY_QUIET && goroutine->stopped_by_signal &&
           atomic_load(&goroutine->thread->stops.lingers);
}

static void stop_lingering(const struct goroutine *goroutine)
{
    if (unlikely(is_lingering(goroutine))) {
        atomic_store(&goroutine->thread->stops.lingers, false);
        pol__futex_wake(&goroutine->thread->stops.lingers);
    }
}

static bool is_late_again(const struct goroutine *goroutine)
{
    if (activity_of(goroutine) != ACTIVITY_USER)
        return false;
    const struct stop_signals *stops = &goroutine->thread->stops;
    return atomic_load(&stops->lingers) && atomic_load(&stops->lingerer_id) == goroutine->id;
}

static void expect_at_next_attempt(const struct wait *wait)
{
    int64_t until = real_now() + 2 * wait->attempt->patience;
    bool is_stuck = false;
    for (size_t i = 0; i < wait->count; i++)
        is_stuck |= is_late_again(wait->goroutines[i]);
    for (size_t i = 0; i < wait->count; i++) {
        const struct goroutine *goroutine = wait->goroutines[i];
        if (is_stuck)
            stop_lingering(goroutine);
        if (activity_of(goroutine) != ACTIVITY_USER && !is_lingering(goroutine))
            continue;
        struct stop_signals *stops = &goroutine->thread->stops;
        atomic_store(&stops->linger_until, until);
        atomic_store(&stops->lingerer_id, goroutine->id);
        atomic_store(&stops->lingers, true);
    }
}

bool pol__suspend_await(struct goroutine *self, void *const *goroutines, size_t count,
                        struct stop_attempt *attempt)
{
    struct wait wait = {self, goroutines, count, attempt, pol__suspend_committed_at(), 0};
    for (size_t i = 0; i < count; i++) {
        if (!await_one(&wait, i)) {
            if (attempt->will_retry)
                expect_at_next_attempt(&wait);
            return false;
        }
    }
    for (size_t i = 0; i < count; i++)
        stop_lingering(goroutines[i]);
    return true;
}
