/* pol_run, and the wrapper around every goroutine.
 *
 * One goroutine, the finisher, ends the run: the first, once its function returns, or else one that
 * is started to report a deadlock. If a finisher gets stuck itself, another replaces it. */
#include "runtime/run.h"

#include "runtime/attach.h"
#include "runtime/debugger.h"
#include "runtime/group.h"
#include "runtime/heap/huge.h"
#include "runtime/heap/pressure.h"
#include "runtime/hooks.h"
#include "runtime/stats.h"
#include "runtime/verdict.h"
#include "sched/choices.h"
#include "sched/lifecycle.h"
#include "sched/observe/dump.h"
#include "sched/observe/trace.h"
#include "sched/seeded/seeded.h"
#include "sched/seeded/step_log.h"
#include "sched/suspend/end_run.h"
#include "sched/suspend/signals.h"
#include "sched/sync/reader_slots.h"
#include "sched/threads/startup.h"

static struct {
    _Atomic bool in_progress;
    struct goroutine *_Atomic finisher;
    bool is_ending; /* the finisher has begun, or is not the first goroutine */
    bool settles;   /* it waits for the others to end */
    enum failure failure;
    int result;
} run;

static bool is_finisher(const struct goroutine *self)
{
    return unlikely(atomic_load(&run.finisher) == self);
}

static void report_leaks(struct goroutine *self)
{
    run.settles = true;
    enum failure failure = pol__failure_by_leaks(self);
    run.settles = false;
    if (!failure)
        return;
    pol__step_log_freeze();
    run.result = pol__failure_report(self, failure);
}

/* Returns only if the caller has been replaced. */
static void finish_run(struct goroutine *self)
{
    run.is_ending = true;
    pol__scope_end(self, self);
    pol__attach_close(self);
    if (!is_finisher(self))
        return;
    if (run.result == POL_OK)
        pol__cleanups_await(self);
    if (pol__settings.leaks && run.result == POL_OK)
        report_leaks(self);
    pol__regions_quiesce(self);
    pol__drop_others(self);
    pol__groups_forget_dropped(self);
    pol__allow_others();
    pol__regions_finish(self);
    pol__groups_forget_dropped(self);
    pol__scope_end(self, self);
    pol__end_run(self);
}

/* A pointer that stayed in the record would be a root, and keep all that was ever added behind it.
 */
static void *take_argument(struct goroutine *self)
{
    void *argument = goroutine_argument(self);
    /* A signal may stop us here, so the address must be in a register before it is cleared. */
    __asm__ volatile("" : "+r"(argument) : : "memory");
    if (self->argument_size == 0)
        self->argument_pointer = NULL;
    return argument;
}

static void wrap_goroutine(struct goroutine *self)
{
    struct scope scope;
    bool is_pending = self->scope && pol__scope_begin(self, &scope);
    pol__holds_begin(self);
    bool is_wanted = likely(!is_pending) || pol__pending_await(self);
    pol__leave(self);

    if (likely(is_wanted))
        self->entry(take_argument(self));

    pol__enter("the end of a goroutine");
    pol__holds_end(self);
    if (is_finisher(self))
        finish_run(self);
    pol__count_finished(self);
    if (self->scope)
        pol__scope_end(self, self);
}

static struct goroutine *finisher_new(void (*fn)(void *), void *arg, const char *name)
{
    struct goroutine *finisher = pol__goroutine_new(NULL, 0);
    if (finisher) {
        finisher->entry = fn;
        finisher->argument_pointer = arg;
        finisher->name = name;
        finisher->site = "pol_run";
        sanitizer_fiber_create(fiber_of(finisher), NULL, name ? name : "first goroutine");
        atomic_store(&run.finisher, finisher);
    }
    return finisher;
}

static void report_failure(void *unused)
{
    (void)unused;
    struct goroutine *self = pol__enter("the report of a deadlock");
    run.result = pol__failure_report(self, run.failure);
    pol__leave(self);
}

static bool start_finisher(struct worker *here, enum failure failure)
{
    pol__step_log_freeze();
    run.failure = failure;
    run.is_ending = true;
    struct goroutine *finisher = finisher_new(report_failure, NULL, "deadlock report");
    if (finisher)
        pol__goroutine_start(here, finisher);
    return finisher != NULL;
}

static bool start_deadlock_finisher(void)
{
    return start_finisher(NULL, FAILURE_DEADLOCK);
}

/* A finisher that waits for the others to settle hears of the verdict by itself. */
static void audit(struct worker *here)
{
    if (run.is_ending && !run.settles)
        return;
    enum failure failure = pol__failure_by_audit(atomic_load(&run.finisher));
    if (failure && !run.settles && !start_finisher(here, failure))
        pol__fatal("there is no memory to report that goroutines are stuck");
}

static bool keep_house(void)
{
    if (pol__tracing)
        pol__trace_flush();
    return pol__regions_housekeep();
}

static void watch_memory(int64_t now)
{
    pol__huge_follow();
    pol__pressure_watch(now);
}

static int run_goroutines(void (*fn)(void *), void *arg)
{
    int result = pol__regions_start(pol__settings.workers);
    if (result != POL_OK)
        return result;
    struct goroutine *first = finisher_new(fn, arg, NULL);
    result = first ? pol__scheduler_prepare(first) : POL_ENOMEM;
    if (result == POL_OK) {
        run.result = POL_OK;
        run.is_ending = run.settles = false;
        pol__verdict_start();
        pol__attach_open();
        pol__scheduler_run(first);
        result = run.result;
    }
    pol__regions_stop();
    pol__tickets_stop();
    pol__groups_stop();
    return result;
}

static int run_scheduler(void (*fn)(void *), void *arg)
{
    static const struct scheduler_hooks hooks = {wrap_goroutine, start_deadlock_finisher,
                                                 keep_house,     watch_memory,
                                                 pol__may_move,  pol__rouse,
                                                 audit};
    pol__dump_start();
    pol__reader_slots_start();
    int result = pol__scheduler_start(&hooks);
    if (result == POL_OK) {
        result = run_goroutines(fn, arg);
        pol__scheduler_stop();
    }
    pol__dump_stop();
    return result;
}

static int run_observed(void (*fn)(void *), void *arg)
{
    int result = pol__settings.trace_path ? pol__trace_start(pol__settings.trace_path) : POL_OK;
    if (result != POL_OK)
        return result;
    result = run_scheduler(fn, arg);
    if (pol__settings.trace_path)
        pol__trace_stop();
    if (pol__settings.stats)
        pol__stats_print();
    return result;
}

int pol__run(const struct settings *settings, void (*fn)(void *), void *arg)
{
    if (pol__is_forked_child())
        pol__misuse("pol_run", "in the child, call only exec or _exit; or fork before pol_run",
                    "used the runtime in a forked child, which has none of its threads");
    if (pol__current()->id != 0)
        pol__misuse("pol_run", "start a goroutine with POL_GO instead", "is inside a run already");
    if (!fn || !pol__sanitizer_is_usable())
        return POL_EINVAL;
    if ((settings->simulate || settings->nomem || settings->schedule) && !settings->seeded) {
        pol__print(
            "polder: pol_run: %s needs a seed\n  fix: set POLDER_SEED, or use polder stress\n",
            settings->simulate ? "POLDER_DEBUG=simulate"
            : settings->nomem  ? "POLDER_DEBUG=nomem"
                               : "POLDER_SCHEDULE");
        return POL_EINVAL;
    }
    if (atomic_exchange(&run.in_progress, true)) {
        pol__print("polder: pol_run: another thread is inside a run\n"
                   "  fix: wait for that to return, or call pol_attach to take part in it\n");
        return POL_EINVAL;
    }
    int saved = errno;
    sanitizer_thread_begin();
    keep_layout_for_debuggers();
    pol__settings = *settings;
    int result = pol__choices_start();
    if (result == POL_OK)
        result = run_observed(fn, arg);
    pol__choices_stop(result);
    sanitizer_thread_end(false);
    errno = saved;
    atomic_store(&run.in_progress, false);
    return result;
}

int pol_run(const pol_config *config, void (*fn)(void *), void *arg)
{
    struct settings settings;
    int result = pol__settings_read(&settings, config);
    return result == POL_OK ? pol__run(&settings, fn, arg) : result;
}
