/* A suspended goroutine waits at its gate: off the run queues if a dispatcher came across it, or
 * asleep on its thread if it was running. A parked one that nobody wakes never notices. */
#include "sched/suspend/suspend.h"

#include "platform/clock.h"
#include "sched/park.h"
#include "sched/suspend/safepoint.h"
#include "sched/thread.h"

#define GATE_LOCKS 64

enum at_gate {
    GATE_NOBODY,
    GATE_UNQUEUED,
    GATE_ASLEEP
};

static struct {
    _Alignas(CACHE_LINE) struct spinlock lock;
    _Atomic uint32_t openings; /* a futex for the goroutines that sleep here */
} gates[GATE_LOCKS];

static struct {
    _Alignas(CACHE_LINE) struct futex_lock lock; /* from begin to commit; orders the suspenders */
    bool requested;
    _Atomic int64_t committed_at;
} suspenders;

static struct spinlock *gate_lock(const struct goroutine *goroutine)
{
    return &gates[(uintptr_t)goroutine / sizeof *goroutine % GATE_LOCKS].lock;
}

static _Atomic uint32_t *gate_openings(const struct goroutine *goroutine)
{
    return &gates[(uintptr_t)goroutine / sizeof *goroutine % GATE_LOCKS].openings;
}

bool pol__suspend_begin(struct goroutine *self)
{
    pol__lock(&suspenders.lock);
    suspenders.requested = false;
    if (!self || !has_attention(self, ATTENTION_SUSPEND))
        return true;
    pol__unlock(&suspenders.lock);
    return false;
}

void pol__suspend_request(struct goroutine *goroutine)
{
    spin_lock(gate_lock(goroutine));
    if (atomic_fetch_add(&goroutine->suspensions, 1) == 0)
        atomic_fetch_or(&goroutine->attention, ATTENTION_SUSPEND);
    spin_unlock(gate_lock(goroutine));
    suspenders.requested = true;
}

void pol__suspend_commit(void)
{
    bool requested = suspenders.requested;
    pol__unlock(&suspenders.lock);
    if (!requested)
        return;
    /* Pairs with the light fences of entering, leaving and dispatching. */
    pol__heavy_fence();
    atomic_store(&suspenders.committed_at, real_now());
}

int64_t pol__suspend_committed_at(void)
{
    return atomic_load(&suspenders.committed_at);
}

void pol__resume(struct goroutine *self, struct goroutine *goroutine)
{
    enum at_gate waiting = GATE_NOBODY;
    spin_lock(gate_lock(goroutine));
    if (atomic_fetch_sub(&goroutine->suspensions, 1) == 1) {
        waiting = goroutine->at_gate;
        goroutine->at_gate = GATE_NOBODY;
        atomic_fetch_and(&goroutine->attention, (uint8_t)~ATTENTION_SUSPEND);
        if (waiting == GATE_ASLEEP)
            atomic_fetch_add(gate_openings(goroutine), 1);
    }
    spin_unlock(gate_lock(goroutine));

    if (waiting == GATE_ASLEEP) {
        pol__futex_wake(gate_openings(goroutine));
    } else if (waiting == GATE_UNQUEUED) {
        struct wake_list list = {0};
        wake_list_add(&list, goroutine);
        pol__wake_all(self ? self->worker : NULL, &list);
    }
}

static bool arrive_at_gate(struct goroutine *goroutine, enum at_gate how, uint32_t *openings)
{
    spin_lock(gate_lock(goroutine));
    bool suspended = atomic_load(&goroutine->suspensions) > 0;
    if (suspended)
        goroutine->at_gate = (uint8_t)how;
    *openings = atomic_load(gate_openings(goroutine));
    spin_unlock(gate_lock(goroutine));
    return suspended;
}

bool pol__leave_at_gate(struct goroutine *goroutine)
{
    uint32_t openings;
    return arrive_at_gate(goroutine, GATE_UNQUEUED, &openings);
}

void pol__sleep_at_gate(struct goroutine *self, int64_t deadline)
{
    uint32_t openings;
    if (arrive_at_gate(self, GATE_ASLEEP, &openings))
        pol__futex_wait(gate_openings(self), openings, deadline);
}

bool pol__stopped_by_signal(const struct goroutine *goroutine)
{
    return goroutine->stopped_by_signal;
}

const uintptr_t *pol__interrupted_registers(const struct goroutine *goroutine)
{
    if (!goroutine->stopped_by_signal || context_in_system_call(goroutine->thread->interrupted))
        return NULL;
    return context_registers(goroutine->thread->interrupted);
}

static void visit_words(const char *start, const char *end, root_visitor *visit, void *context)
{
    start += -(uintptr_t)start % sizeof(void *);
    if (start < end)
        visit(context, start, (size_t)(end - start) & ~(sizeof(void *) - 1));
}

/* A stack pointer elsewhere means a signal handler of the program's, on another stack. Where the
 * goroutine was before that is not known, so all of its stack counts. */
static void visit_stack(const struct stack *stack, uintptr_t sp, root_visitor *visit, void *context)
{
    size_t size = (size_t)(stack->high - stack->low);
    size_t unused = sp - (uintptr_t)stack->low;
    unused = unused > size || unused <= CONTEXT_RED_ZONE ? 0 : unused - CONTEXT_RED_ZONE;
    visit_words(stack->low + unused, stack->high - stack->colour, visit, context);
}

/* The kernel has put every register, the vector ones too, in a frame above the handler's. */
static void visit_signal_frames(struct goroutine *goroutine, root_visitor *visit, void *context)
{
    const ucontext_t *interrupted = goroutine->thread->interrupted;
    const char *low = interrupted->uc_stack.ss_sp;
    size_t used_from = goroutine->context.sp - (uintptr_t)low;
    if (used_from < interrupted->uc_stack.ss_size) {
        visit_words(low + used_from, low + interrupted->uc_stack.ss_size, visit, context);
        visit_stack(goroutine->stack, context_interrupted(interrupted).sp, visit, context);
    } else {
        visit_stack(goroutine->stack, goroutine->context.sp, visit, context);
    }
}

struct stack_visit {
    const struct sanitizer_fiber *fiber;
    root_visitor *visit;
    void *context;
};

static void visit_with_fake_frames(void *context, const void *start, size_t size)
{
    const struct stack_visit *outer = context;
    outer->visit(outer->context, start, size);
    sanitizer_visit_fake_frames(outer->fiber, start, size, outer->visit, outer->context);
}

static void visit_frames(struct goroutine *goroutine, const struct context *saved,
                         root_visitor *visit, void *context)
{
    struct stack_visit outer = {&saved->fiber, visit, context};
    if (WITH_ASAN) {
        visit = visit_with_fake_frames;
        context = &outer;
    }
    visit(context, &saved->fp, sizeof saved->fp);
    if (goroutine->stopped_by_signal)
        visit_signal_frames(goroutine, visit, context);
    else
        visit_stack(goroutine->stack, saved->sp, visit, context);
}

NOINLINE void pol__visit_roots(struct goroutine *goroutine, const void *own_frames_end,
                               root_visitor *visit, void *context)
{
    struct context own;
    const struct context *saved = &goroutine->context;
    if (goroutine == pol__current()) {
        context_capture(&own);
        own.sp = own_frames_end ? (uintptr_t)own_frames_end + CONTEXT_RED_ZONE : own.sp;
        saved = &own;
    }
    if (atomic_load(&goroutine->phase) == GOROUTINE_STARTED)
        visit_frames(goroutine, saved, visit, context);
    const char *argument = goroutine_argument(goroutine);
    if (goroutine->argument_size)
        visit_words(argument, argument + goroutine->argument_size, visit, context);
    else
        visit(context, &goroutine->argument_pointer, sizeof goroutine->argument_pointer);
}
