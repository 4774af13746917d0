#include "runtime/verdict.h"

#include "sched/clock.h"
#include "sched/observe/audit.h"
#include "sched/observe/dump.h"
#include "sched/seeded/seeded.h"
#include "sched/settings.h"
#include "sched/threads/counts.h"
#include "sched/threads/deadlock.h"

/* With POLDER_DEBUG=leaks, others get this many naps to settle: about five seconds. In a seeded
 * run, naps cost nothing, and they get more. */
#define SETTLING_NAPS 5000
#define SETTLING_NAP POL_MSEC

static struct {
    enum failure found; /* by an audit */
    bool has_warned;
} verdict;

void pol__verdict_start(void)
{
    verdict.found = FAILURE_NONE;
    verdict.has_warned = false;
}

enum failure pol__failure_by_audit(const struct goroutine *first)
{
    if (verdict.found)
        return FAILURE_NONE;
    struct audit audit = pol__audit(first);
    if (audit.has_cycle || audit.has_first)
        return verdict.found = audit.has_cycle ? FAILURE_CYCLE : FAILURE_FIRST_STUCK;
    if (audit.stuck && pol__settings.leaks)
        return verdict.found = FAILURE_STUCK;
    if (audit.stuck && !verdict.has_warned)
        pol__print("polder: warning: %s is stuck for good\n"
                   "  POLDER_DEBUG=leaks ends the run there, and says what it waits on\n",
                   pol__goroutine_label(audit.example, (char[GOROUTINE_LABEL_SIZE]){0}));
    verdict.has_warned |= audit.stuck > 0;
    return FAILURE_NONE;
}

static bool is_alone(void)
{
    return pol__scheduler_counts().goroutines <= 1;
}

static void nap(struct goroutine *self)
{
    static const struct wait_reason reason = {.text = "for the others to settle", .is_own = true};
    int64_t until = pol__clock_nap_deadline(SETTLING_NAP);
    park_prepare(self, &reason, NULL);
    pol__park(self, until);
}

enum failure pol__failure_by_leaks(struct goroutine *self)
{
    bool is_seeded = calls_are_steps();
    struct settling settling = is_seeded ? pol__settling_begin() : (struct settling){0};
    for (uint64_t naps = 0; !is_alone(); naps++) {
        bool is_late = naps >= SETTLING_NAPS;
        if (verdict.found)
            return FAILURE_LEFT_BLOCKED;
        if (is_seeded ? pol__settling_is_over(&settling, is_late) : is_late)
            return pol__others_are_stuck(self) ? FAILURE_LEFT_BLOCKED : FAILURE_LEFT_GOING;
        nap(self);
        if (!is_alone() && pol__others_are_stuck(self) &&
            !(is_seeded && pol__settling_expects_answer()))
            return FAILURE_LEFT_BLOCKED;
    }
    return FAILURE_NONE;
}

int pol__failure_report(struct goroutine *self, enum failure failure)
{
    static const struct {
        const char *headline;
        int result;
        bool others_run;
    } reports[] = {
        [FAILURE_DEADLOCK] = {"polder: deadlock: no goroutine can ever run again", POL_EDEADLOCK,
                              false},
        [FAILURE_CYCLE] = {"polder: deadlock: lock cycle, while other goroutines go on",
                           POL_EDEADLOCK, true},
        [FAILURE_FIRST_STUCK] = {"polder: deadlock: the first goroutine is stuck for good, while "
                                 "others go on",
                                 POL_EDEADLOCK, true},
        [FAILURE_STUCK] = {"polder: leak: goroutines are stuck for good, while others go on",
                           POL_ELEAK, true},
        [FAILURE_LEFT_BLOCKED] = {"polder: leak: goroutines are left blocked after the first "
                                  "returned",
                                  POL_ELEAK, true},
        [FAILURE_LEFT_GOING] = {"polder: leak: goroutines are still going long after the first "
                                "returned",
                                POL_ELEAK, true},
    };
    if (!pol__settings.is_muted)
        pol__dump_others(self, reports[failure].headline, reports[failure].others_run);
    if (!pol__settings.is_muted && (failure == FAILURE_FIRST_STUCK || failure == FAILURE_STUCK))
        pol__print(
            "\nif a goroutine uses that without holding its region, POLDER_DEBUG=check says so\n");
    return reports[failure].result;
}
