#include "sched/seeded/outside.h"

#include "platform/clock.h"
#include "platform/tasks.h"
#include "sched/choices.h"
#include "sched/seeded/step_log.h"
#include "sched/settings.h"

#include <inttypes.h>
#include <signal.h>
#include <sys/time.h>

/* Starting a thread or a process takes longer than this, and asking the system about them longer
 * still. So between two jumps that come closer together, there is no need to ask. */
#define QUICKER_THAN_A_START (3 * POL_USEC)

static struct surroundings {
    long waiters[AWAITED_KINDS];
    bool was_seen;
    int64_t silence;  /* the real time spent waiting since the last answer */
    int64_t alone_at; /* when we last knew that there is no other thread and no child; or 0 */
} around;

void pol__outside_start(void)
{
    around = (struct surroundings){0};
}

void pol__outside_note_wait(enum awaited before, enum awaited after)
{
    around.waiters[before]--;
    around.waiters[after]++;
}

void pol__may_not_replay(const char *because)
{
    static bool has_said;
    around.was_seen = true;
    if (pol__step_log_note_outside(because) || has_said)
        return;
    has_said = true;
    pol__print("polder: seed %" PRIu64 " may not replay: %s\n", run_seed(), because);
}

bool pol__outside_was_seen(void)
{
    return around.was_seen;
}

static enum outside found(bool is_awaited, const char *because)
{
    pol__may_not_replay(because);
    return is_awaited ? OUTSIDE_LIKELY : OUTSIDE_PERHAPS;
}

/* A child answers through a descriptor or a signal, and a thread through any wait. Where nobody
 * waits so, the program can still be polling for them between sleeps. */
static enum outside from_threads_and_children(void)
{
    int64_t real = real_now();
    if (around.alone_at && real - around.alone_at < QUICKER_THAN_A_START) {
        around.alone_at = real;
        return OUTSIDE_NONE;
    }
    around.alone_at = 0;
    enum foreign_threads threads = pol__foreign_threads();
    if (threads == FOREIGN_GOROUTINE)
        return found(around.waiters[AWAITS_ANYBODY] || around.waiters[AWAITS_GOROUTINES],
                     "it waited for a goroutine that had blocked its thread, or had attached");
    if (threads == FOREIGN_ACTIVE)
        return found(around.waiters[AWAITS_ANYBODY],
                     "it waited while a thread that is not Polder's was at work");
    if (pol__has_live_children())
        return found(descriptors_are_awaited(), "it waited while a child process was running");
    around.alone_at = threads == FOREIGN_NONE ? real_now() : 0;
    return OUTSIDE_NONE;
}

/* Only a subscription has a handler wake anybody, and that counts as a wait on a descriptor. */
static bool awaits_alarm(void)
{
    struct itimerval timer;
    struct sigaction action;
    return getitimer(ITIMER_REAL, &timer) == 0 && timerisset(&timer.it_value) &&
           sigaction(SIGALRM, NULL, &action) == 0 && action.sa_handler != SIG_DFL &&
           action.sa_handler != SIG_IGN;
}

static enum outside from_descriptors(void)
{
    if (!descriptors_are_awaited())
        return OUTSIDE_NONE;
    enum outside outside = pol__descriptors_outside();
    if (outside != OUTSIDE_NONE)
        pol__may_not_replay("it waited on a descriptor that another process may answer");
    return outside != OUTSIDE_SURELY && awaits_alarm()
               ? found(true, "it waited while an alarm was set")
               : outside;
}

enum outside pol__outside(void)
{
    if (pol__settings.fastclock)
        return OUTSIDE_NONE;
    enum outside descriptors = from_descriptors();
    enum outside others = descriptors == OUTSIDE_SURELY ? descriptors : from_threads_and_children();
    enum outside outside = others > descriptors ? others : descriptors;
    if (outside == OUTSIDE_NONE)
        around.silence = 0;
    /* A thread or a child may never answer, and the run must not be taken to hang for that. */
    int64_t limit = pol__step_log_time_limit();
    int64_t patience = outside == OUTSIDE_LIKELY ? limit / 4 * 3 : limit / 3;
    return outside != OUTSIDE_SURELY && around.silence >= patience ? OUTSIDE_NONE : outside;
}

void pol__outside_note_silence(int64_t span)
{
    around.silence += span;
}

void pol__outside_note_answer(void)
{
    around.silence = 0;
}
