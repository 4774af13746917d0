#include "preload/signals.h"

#include "polder/base.h"
#include "preload/interpose.h"
#include "preload/mutator.h"
#include "preload/protocol.h"
#include "preload/reporter.h"
#include "sched/suspend/interrupt.h"

#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The kernel passes all three arguments to any handler. */
typedef void full_handler(int, siginfo_t *, void *);

DECLARE_NEXT(sigaction);
DECLARE_NEXT(sigprocmask);
DECLARE_NEXT(pthread_sigmask);
DECLARE_NEXT(sigaltstack);

static full_handler *_Atomic handlers[NSIG]; /* the program's */
static _Atomic bool sends_unmarked;

uint64_t signals_set_mask(uint64_t mask)
{
    uint64_t before = 0;
    syscall(SYS_rt_sigprocmask, SIG_SETMASK, &mask, &before, sizeof mask);
    return before;
}

static uint64_t bit_of(int number)
{
    return UINT64_C(1) << (number - 1);
}

void signals_unblock(uint64_t mask)
{
    syscall(SYS_rt_sigprocmask, SIG_UNBLOCK, &mask, NULL, sizeof mask);
}

void signals_unblock_ours(void)
{
    signals_unblock(bit_of(PRELOAD_SIGNAL));
}

void signals_send_stop(pid_t thread)
{
    (void)pol__interrupt(thread, PRELOAD_SIGNAL, (void *)handlers, &sends_unmarked);
}

static bool is_function(full_handler *handler)
{
    uintptr_t value = (uintptr_t)handler;
    return value != (uintptr_t)SIG_DFL && value != (uintptr_t)SIG_IGN &&
           value != (uintptr_t)SIG_ERR && value != (uintptr_t)SIG_HOLD;
}

static full_handler run_handler;

/* The kernel's part of the mask that it restores after the handler. */
static uint64_t *mask_in(void *ucontext)
{
    return (uint64_t *)(void *)&((ucontext_t *)ucontext)->uc_sigmask;
}

/* A handler may exit, fork or jump away, none of which can be done from inside malloc. So the
 * signal is blocked and sent again. That is no use for a fault, or for a handler that is used up by
 * now. Real-time signals are left alone, since they would come out of order. */
static bool put_off(int number, siginfo_t *info, void *ucontext)
{
    const uint64_t faults = bit_of(SIGSEGV) | bit_of(SIGBUS) | bit_of(SIGILL) | bit_of(SIGFPE) |
                            bit_of(SIGTRAP) | bit_of(SIGSYS) | bit_of(SIGABRT);
    int saved = errno;
    struct sigaction action;
    if (number > SIGSYS || faults & bit_of(number) || NEXT(sigaction)(number, NULL, &action) != 0 ||
        action.sa_sigaction != run_handler)
        return false;
    uint64_t mask = signals_set_mask(UINT64_MAX);
    bool is_sent = action.sa_flags & SA_SIGINFO
                       ? syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), number, info) == 0
                       : syscall(SYS_tgkill, getpid(), gettid(), number) == 0;
    if (is_sent) {
        *mask_in(ucontext) |= bit_of(number);
        atomic_fetch_or(&local.put_off, bit_of(number));
        local.must_catch_up = true;
    } else {
        signals_set_mask(mask);
    }
    errno = saved;
    return is_sent;
}

/* The program's code must not run while its thread counts as quiet. The call that it was in may
 * have set a mask, as sigsuspend() does. */
static void run_handler(int number, siginfo_t *info, void *ucontext)
{
    if (local.busy && put_off(number, info, ucontext))
        return;
    /* If it was about to catch up, it now does so as this handler returns. */
    if (!local.busy && atomic_load(&local.put_off))
        *mask_in(ucontext) &= ~atomic_exchange(&local.put_off, 0);
    struct mutator *self = local.mutator;
    struct quiet *quiet = self && is_quiet(self) ? self->quiet : NULL;
    if (quiet) {
        quiet_end(self, quiet);
        signals_unblock_ours();
    }
    full_handler *handler = atomic_load(&handlers[number]);
    if (is_function(handler))
        handler(number, info, ucontext);
    if (quiet)
        quiet_begin(self, quiet);
}

/* The kernel drops the mark when the user's queue of signals is full. */
static bool is_stop_request(const siginfo_t *info)
{
    return (info->si_code == SI_QUEUE && info->si_value.sival_ptr == (void *)handlers) ||
           (info->si_code == SI_USER && info->si_pid == 0) ||
           (info->si_code == SI_TKILL && atomic_load(&sends_unmarked));
}

/* Signals of one number merge, so any of them may stand for a request to stop. A thread that
 * clone() made may share the thread-local variables of another. */
static void on_our_signal(int number, siginfo_t *info, void *ucontext)
{
    int saved = errno;
    if (local.busy)
        local.must_catch_up = true;
    else if (own_mutator() && local.mutator->id == gettid())
        mutator_stop_here(ucontext);
    errno = saved;
    if (info->si_code == SI_QUEUE && info->si_value.sival_int == REPORT_REQUEST)
        reporter_request();
    else if (!is_stop_request(info))
        run_handler(number, info, ucontext);
}

void signals_start(void)
{
    struct sigaction action = {.sa_sigaction = on_our_signal,
                               .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
    /* sigfillset() would leave out the signal of pthread_cancel(). */
    memset(&action.sa_mask, 0xff, sizeof action.sa_mask);
    NEXT(sigaction)(PRELOAD_SIGNAL, &action, NULL);
}

/* ---- The program's calls ---- */

EXPORT int sigaction(int number, const struct sigaction *restrict action,
                     struct sigaction *restrict old)
{
    if (number <= 0 || number >= NSIG)
        return NEXT(sigaction)(number, action, old);
    full_handler *before = atomic_load(&handlers[number]);
    if (number == PRELOAD_SIGNAL) {
        if (action)
            atomic_store(&handlers[number], action->sa_sigaction);
        if (old)
            *old = (struct sigaction){.sa_sigaction = before};
        return 0;
    }
    struct sigaction ours;
    if (action) {
        ours = *action;
        sigdelset(&ours.sa_mask, PRELOAD_SIGNAL);
    }
    /* The table stays as it is otherwise: a child of vfork() shares it, and resets its handlers. */
    if (action && is_function(ours.sa_sigaction) && ours.sa_sigaction != run_handler) {
        before = atomic_exchange(&handlers[number], ours.sa_sigaction);
        ours.sa_sigaction = run_handler;
    }
    int result = NEXT(sigaction)(number, action ? &ours : NULL, old);
    if (result == 0 && old && old->sa_sigaction == run_handler)
        old->sa_sigaction = before;
    return result;
}

typedef full_handler *handler_setter(int number, full_handler *handler);

static full_handler *set_handler(handler_setter *set, int number, full_handler *handler)
{
    if (number <= 0 || number >= NSIG)
        return set(number, handler);
    if (number == PRELOAD_SIGNAL)
        return atomic_exchange(&handlers[number], handler);
    bool wraps = is_function(handler) && handler != run_handler;
    full_handler *before =
        wraps ? atomic_exchange(&handlers[number], handler) : atomic_load(&handlers[number]);
    full_handler *old = set(number, wraps ? run_handler : handler);
    return old == run_handler ? before : old;
}

#define HANDLER_SETTER(name)                                                               \
    DECLARE_NEXT(name);                                                                    \
    EXPORT handler_setter our_##name __asm__(#name);                                       \
    full_handler *our_##name(int number, full_handler *handler)                            \
    {                                                                                      \
        return set_handler((handler_setter *)next_address(&next_##name), number, handler); \
    }

HANDLER_SETTER(signal)
HANDLER_SETTER(bsd_signal)
HANDLER_SETTER(sysv_signal)
HANDLER_SETTER(__sysv_signal)
HANDLER_SETTER(sigset)

/* A busy thread's calls are our own. */
static const sigset_t *without_ours(int how, const sigset_t *set, sigset_t *copy)
{
    if (!set || how == SIG_UNBLOCK || local.busy)
        return set;
    *copy = *set;
    sigdelset(copy, PRELOAD_SIGNAL);
    return copy;
}

EXPORT int sigprocmask(int how, const sigset_t *restrict set, sigset_t *restrict old)
{
    sigset_t copy;
    return NEXT(sigprocmask)(how, without_ours(how, set, &copy), old);
}

EXPORT int pthread_sigmask(int how, const sigset_t *restrict set, sigset_t *restrict old)
{
    sigset_t copy;
    return NEXT(pthread_sigmask)(how, without_ours(how, set, &copy), old);
}

EXPORT int sigaltstack(const stack_t *restrict stack, stack_t *restrict old)
{
    int result = NEXT(sigaltstack)(stack, old);
    if (result == 0 && stack)
        local.signal_stack = stack->ss_flags & SS_DISABLE ? NULL : stack->ss_sp;
    return result;
}
