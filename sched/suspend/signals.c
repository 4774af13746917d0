#include "sched/suspend/signals.h"

#include "platform/clock.h"
#include "platform/module.h"
#include "sched/seeded/crash.h"
#include "sched/seeded/step_log.h"
#include "sched/settings.h"
#include "sched/suspend/interrupt.h"
#include "sched/suspend/safepoint.h"
#include "sched/thread.h"
#include "sched/threads/loop.h"
#include "sched/threads/pool.h"
#include "sched/warnings.h"

#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

/* Ignored by default, passed on by debuggers, and seldom used by programs. */
#define STOP_SIGNAL SIGURG

static void on_stop_signal(int number, siginfo_t *info, void *ucontext);
static void on_fault(int number, siginfo_t *info, void *ucontext);

static struct handled_signal {
    int number;
    void (*handler)(int, siginfo_t *, void *);
    struct sigaction before;
} handled[] = {
    {.number = STOP_SIGNAL, .handler = on_stop_signal},
    {.number = SIGSEGV, .handler = on_fault},
};

enum {
    HANDLED_STOP,
    HANDLED_FAULT,
    HANDLED_COUNT
};

static _Atomic bool running, forked;

/* Unlike the current goroutine's, this is set while the thread is in its loop too. */
static _Thread_local struct stop_signals *own_stops;

/* Calls the program's handler as the kernel would have. False if it has none. */
static bool pass_on(struct handled_signal *signal, siginfo_t *info, void *ucontext)
{
    struct sigaction action = signal->before;
    if (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN)
        return false;
    if ((unsigned)action.sa_flags & SA_RESETHAND)
        signal->before.sa_handler = SIG_DFL;
    sigset_t mask;
    sigorset(&mask, &((ucontext_t *)ucontext)->uc_sigmask, &action.sa_mask);
    if (!(action.sa_flags & SA_NODEFER))
        sigaddset(&mask, signal->number);
    pthread_sigmask(SIG_SETMASK, &mask, NULL);
    if (action.sa_flags & SA_SIGINFO)
        action.sa_sigaction(signal->number, info, ucontext);
    else
        action.sa_handler(signal->number);
    return true;
}

static bool should_linger(const struct goroutine *self)
{
    const struct stop_signals *stops = &self->thread->stops;
    return atomic_load(&stops->lingers) && atomic_load(&stops->lingerer_id) == self->id &&
           real_now() < atomic_load(&stops->linger_until) && !is_dropped(self);
}

/* In the user's code the goroutine has none of our locks, so it may take them here. It never leaves
 * its thread, whatever locks of its own it has. */
static void stop_here(struct goroutine *self, const ucontext_t *interrupted)
{
    struct stop_signals *stops = &self->thread->stops;
    while (has_attention(self, ATTENTION_SUSPEND) || should_linger(self)) {
        set_activity(self, ACTIVITY_RUNTIME);
        light_fence();
        /* The monitor may be taking the worker, having seen us in the user's code. */
        if (has_attention(self, ATTENTION_RETAKE))
            pol__pool_answer_retake(self);
        self->thread->interrupted = interrupted;
        self->stopped_by_signal = true;
        if (should_linger(self))
            pol__quietly_while(self, &stops->lingers, true, atomic_load(&stops->linger_until));
        else
            pol__quietly(self, NULL, NULL);
        self->stopped_by_signal = false;
        set_activity(self, ACTIVITY_USER);
        light_fence();
    }
}

static NOINLINE void stop_late(struct goroutine *self)
{
    ucontext_t present = {0};
#if WITH_TSAN /* musl lacks the function */
    getcontext(&present);
#endif
    stop_here(self, &present);
}

/* Not through libc: ThreadSanitizer would take that for the interrupted goroutine's write to the
 * signal stack, which others have written too. */
static bool is_pending(int number)
{
    uint64_t pending = 0;
    return syscall(SYS_rt_sigpending, &pending, sizeof pending) == 0 && pending >> (number - 1) & 1;
}

/* Our signals carry a mark. The kernel drops it when the user's queue of signals is full, and
 * tgkill cannot carry one. A signal that arrives so is ours if one of ours is still due. */
static bool may_have_lost_mark(const struct stop_signals *stops, const siginfo_t *info)
{
    return (info->si_code == SI_USER && info->si_pid == 0) ||
           (info->si_code == SI_TKILL && atomic_load(&stops->unmarked));
}

/* Counts a signal that the calling thread has taken, and returns whether it was ours. */
static bool account_for(const siginfo_t *info)
{
    struct stop_signals *stops = own_stops;
    bool marked = info->si_code == SI_QUEUE && info->si_value.sival_ptr == handled;
    if (!stops)
        return marked;
    uint64_t count = atomic_load(&stops->handled), sent = atomic_load(&stops->sent);
    bool is_due = count < atomic_load(&stops->begun);
    bool ours = marked || (is_due && may_have_lost_mark(stops, info));
    count += ours && is_due;
    /* Signals of one number merge while they are pending. */
    atomic_store(&stops->handled, count < sent && !is_pending(STOP_SIGNAL) ? sent : count);
    return ours;
}

static void on_stop_signal(int number, siginfo_t *info, void *ucontext)
{
    (void)number;
    int saved = errno;
    struct goroutine *self = pol__current();
    if (self->thread && atomic_load(&self->activity) == ACTIVITY_USER) {
        void *interrupted = sanitizer_interrupt_begin();
        const ucontext_t *context = sanitizer_signal_context(ucontext);
        if (WITH_TSAN && !context)
            stop_late(self);
        else
            stop_here(self, context);
        sanitizer_interrupt_end(interrupted);
    }
    bool ours = account_for(info);
    errno = saved;
    if (!ours)
        pass_on(&handled[HANDLED_STOP], info, ucontext);
}

bool pol__signal_stop(struct thread *thread)
{
    atomic_fetch_add(&thread->stops.begun, 1);
    bool sent = pol__interrupt(thread->id, STOP_SIGNAL, handled, &thread->stops.unmarked);
    if (sent)
        atomic_fetch_add(&thread->stops.sent, 1);
    else
        atomic_fetch_sub(&thread->stops.begun, 1);
    return sent;
}

/* A frame larger than the guard faults beyond it, with the stack pointer there as well. */
static bool is_overflow(const struct stack *stack, uintptr_t address, uintptr_t sp)
{
    uintptr_t low = (uintptr_t)stack->low;
    if (stack->guard == GUARD_NONE || address >= low)
        return false;
    return low - address <= STACK_GUARD_SIZE || (sp < low && address + STACK_GUARD_SIZE >= sp);
}

static void report_overflow(const struct goroutine *self)
{
    char label[GOROUTINE_LABEL_SIZE];
    pol__print("polder: stack overflow in %s, which has %zu KiB\n"
               "  started at %s\n"
               "  fix: set .stack_size in its pol_spawn_options, or in pol_config for all; "
               "or recurse less\n",
               pol__goroutine_label(self, label),
               (size_t)(self->stack->high - self->stack->low) >> 10,
               self->site ? self->site : "an unknown place");
}

static void on_fault(int number, siginfo_t *info, void *ucontext)
{
    const struct goroutine *self = pol__current();
    bool is_fault = info->si_code > 0;
    if (is_fault && self->stack &&
        is_overflow(self->stack, (uintptr_t)info->si_addr, context_interrupted(ucontext).sp)) {
        report_overflow(self);
        pol__step_log_note_cause("stack overflow");
        pol__crash_report(number, info, ucontext);
        abort();
    }
    if (pass_on(&handled[HANDLED_FAULT], info, ucontext))
        return;
    if (!is_fault && handled[HANDLED_FAULT].before.sa_handler == SIG_IGN)
        return;
    if (is_fault && self->thread && pol__settings.check)
        pol__warn_at_fault(ucontext);
    pol__crash_report(number, info, ucontext);
    /* A fault comes again when we return, with its own address in the core file. */
    sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    if (!is_fault)
        (void)raise(number);
}

/* A child that is forked between runs may have a run, so it must not find our locks taken. */
static _Thread_local bool forks_between_runs;

static void before_fork(void)
{
    forks_between_runs = !atomic_load(&running);
    if (forks_between_runs)
        pol__stragglers_hold();
}

static void in_forking_parent(void)
{
    if (forks_between_runs)
        pol__stragglers_release();
}

static void in_forked_child(void)
{
    if (forks_between_runs) {
        pol__pool_forget_stragglers(pol__current()->thread != NULL);
        pol__stragglers_release();
    }
    if (!atomic_load(&running))
        return;
    atomic_store(&forked, true);
    struct goroutine *self = pol__current();
    if (self->thread) {
        atomic_store(&self->attention, ATTENTION_FORKED);
        pol__set_locals(self, NULL);
    }
}

bool pol__is_forked_child(void)
{
    return atomic_load(&forked);
}

void pol__signals_start(void)
{
    static bool fork_is_handled;
    if (!fork_is_handled)
        fork_is_handled = pthread_atfork(before_fork, in_forking_parent, in_forked_child) == 0;
    atomic_store(&running, true);
    for (int i = 0; i < HANDLED_COUNT; i++) {
        struct sigaction action = {.sa_sigaction = handled[i].handler,
                                   .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
        /* No handler of the program's may run on a stopped goroutine's thread. */
        sigfillset(&action.sa_mask);
        struct sigaction before;
        sigaction(handled[i].number, &action, &before);
        /* The program may have saved ours during an earlier run, and put it back since. */
        if (before.sa_sigaction != handled[i].handler)
            handled[i].before = before;
    }
    sanitizer_expedite_signal(STOP_SIGNAL);
}

void pol__signals_stop(void)
{
    atomic_store(&running, false);
    sanitizer_stop_expediting(STOP_SIGNAL);
    for (int i = 0; i < HANDLED_COUNT; i++) {
        struct sigaction now;
        sigaction(handled[i].number, NULL, &now);
        if (now.sa_sigaction == handled[i].handler)
            sigaction(handled[i].number, &handled[i].before, NULL);
        else
            pol__stay_loaded(); /* the handler that replaced ours may pass signals on to it */
    }
}

void pol__signals_unblock(struct thread *thread)
{
    own_stops = &thread->stops;
    sigset_t ours;
    sigemptyset(&ours);
    for (int i = 0; i < HANDLED_COUNT; i++)
        sigaddset(&ours, handled[i].number);
    pthread_sigmask(SIG_UNBLOCK, &ours, &thread->signals_before);
}

/* A stop signal that the goroutine kept blocked must not reach the program after the run. */
static void take_late_stop_signal(struct stop_signals *stops)
{
    if (atomic_load(&stops->handled) == atomic_load(&stops->begun))
        return;
    sigset_t stop, before;
    sigemptyset(&stop);
    sigaddset(&stop, STOP_SIGNAL);
    pthread_sigmask(SIG_UNBLOCK, &stop, &before);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
}

void pol__signals_reblock(struct thread *thread)
{
    take_late_stop_signal(&thread->stops);
    sigset_t ours;
    sigemptyset(&ours);
    for (int i = 0; i < HANDLED_COUNT; i++) {
        if (sigismember(&thread->signals_before, handled[i].number))
            sigaddset(&ours, handled[i].number);
    }
    pthread_sigmask(SIG_BLOCK, &ours, NULL);
    own_stops = NULL;
}
