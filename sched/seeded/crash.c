#include "sched/seeded/crash.h"

#include "platform/backtrace.h"
#include "platform/module.h"
#include "platform/symbols.h"
#include "sched/seeded/call_site.h"
#include "sched/seeded/step_log.h"
#include "sched/settings.h"

#include <stdio.h>

#define DEEPEST 64

static const struct crash_signal {
    int number;
    const char *text;
} crash_signals[] = {
    {SIGSEGV, "segmentation fault"}, {SIGBUS, "bus error"},           {SIGABRT, "abort"},
    {SIGFPE, "arithmetic fault"},    {SIGILL, "illegal instruction"}, {SIGTRAP, "trap"}};
#define CRASH_SIGNALS (sizeof crash_signals / sizeof *crash_signals)

static _Atomic bool is_wanted;

/* A fault may have left the stack pointer anywhere, so only a goroutine's own stack is read. */
static size_t walk(const struct goroutine *self, const void *ucontext, void **frames)
{
    struct foreign_stack stack = interrupted_stack(ucontext);
    if (self->stack) {
        stack.low = (uintptr_t)self->stack->low;
        stack.high = (uintptr_t)self->stack->high;
    }
    struct module module;
    if (!pol__module_at(stack.pc, &module)) {
        /* A call through a bad pointer has left its return address, and nothing else. */
#if defined(__x86_64__)
        if (stack.sp < stack.low || stack.sp >= stack.high)
            return 0;
        stack.pc = *(const uintptr_t *)stack.sp - 1;
        stack.sp += sizeof(uintptr_t);
#else
        stack.pc = stack.lr - 1;
#endif
    }
    return pol__drop_own_frames(frames, pol__backtrace_of(&stack, frames, DEEPEST));
}

void pol__crash_report(int number, const siginfo_t *info, const void *ucontext)
{
    size_t kind = 0;
    while (kind < CRASH_SIGNALS && crash_signals[kind].number != number)
        kind++;
    if (kind == CRASH_SIGNALS || !atomic_exchange(&is_wanted, false))
        return;
    const struct goroutine *self = pol__current();
    char label[GOROUTINE_LABEL_SIZE], address[40] = "", text[SYMBOL_TEXT_SIZE];
    if ((number == SIGSEGV || number == SIGBUS) && info->si_code > 0)
        (void)snprintf(address, sizeof address, " at address 0x%zx", (size_t)info->si_addr);
    pol__print("polder: crash: %s%s in %s\n", crash_signals[kind].text, address,
               pol__goroutine_label(self, label));
    void *frames[DEEPEST];
    size_t count = walk(self, ucontext, frames);
    struct step_log *log = pol__step_log_for_failure();
    for (uint32_t i = 0; i < count && i < STEP_LOG_FRAMES; i++) {
        pol__step_log_note_module(frames[i]);
        pol__print("    %s\n", pol__frame_text(frames[i], text));
        if (log) {
            log->frames[i] = (uintptr_t)frames[i];
            log->frame_count = i + 1;
        }
    }
}

static void on_crash(int number, siginfo_t *info, void *ucontext)
{
    pol__crash_report(number, info, ucontext);
    sigaction(number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
    /* It is blocked until we return. */
    (void)raise(number);
}

static bool catches;

void pol__crashes_start(void)
{
    catches = pol__settings.seeded || pol__step_log_is_shared();
    atomic_store(&is_wanted, catches);
    struct sigaction ours = {.sa_sigaction = on_crash, .sa_flags = SA_SIGINFO | SA_ONSTACK},
                     present;
    for (size_t i = 1; catches && i < CRASH_SIGNALS; i++) {
        if (sigaction(crash_signals[i].number, NULL, &present) == 0 &&
            present.sa_handler == SIG_DFL)
            sigaction(crash_signals[i].number, &ours, NULL);
    }
}

void pol__crashes_stop(void)
{
    atomic_store(&is_wanted, false);
    for (size_t i = 1; catches && i < CRASH_SIGNALS; i++) {
        struct sigaction present;
        if (sigaction(crash_signals[i].number, NULL, &present) != 0 ||
            present.sa_handler == SIG_DFL)
            continue;
        if (present.sa_sigaction == on_crash)
            sigaction(crash_signals[i].number, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
        else
            pol__stay_loaded(); /* the handler that replaced ours may pass signals on to it */
    }
}
