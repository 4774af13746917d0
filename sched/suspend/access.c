/* Steps at the program's own memory accesses, which a build with polder-explore announces.
 *
 * An ordinary run never moves a goroutine between calls, and never runs another on its thread
 * there. A program can tell the difference in three ways, and none may make a correct one fail. If
 * it has thread-local storage, a goroutine that is switched out keeps its thread. While it has one
 * of libc's locks, or is in a signal handler, it is not switched out at all. */
#include "platform/backtrace.h"
#include "polder/explore.h"
#include "sched/choices.h"
#include "sched/dispatch.h"
#include "sched/suspend/safepoint.h"
#include "sched/thread.h"
#include "sched/threads/loop.h"

#define MOST_FOREIGN_LOCKS 63
#define DEEPEST_HANDLER 16

/* No choice of a run depends on it, so it may outlast one. */
static _Atomic bool keeps_threads;

/* Attached threads have no storage that we know the size of, but are bound anyway. */
static bool is_thread_local(const struct goroutine *self, uintptr_t address)
{
    uintptr_t ours = (uintptr_t)self->thread->words;
    return (address > ours ? address - ours : ours - address) <= pol__thread_storage_size();
}

static bool is_in_signal_handler(const struct goroutine *self)
{
    struct context here = {0};
    context_capture(&here);
    struct foreign_stack frame = saved_stack(&here);
    frame.high = (uintptr_t)self->stack->high;
    frame.pc++;
    struct frame_rules rules;
    for (int depth = 0; depth < DEEPEST_HANDLER && pol__frame_rules(frame.pc - 1, &rules);
         depth++) {
        if (rules.signal_frame)
            return true;
        if (!pol__step_out(&frame, &rules))
            break;
    }
    return false;
}

static void switch_out(struct goroutine *self)
{
    bool was_bound = self->bound;
    self->bound |= atomic_load(&keeps_threads);
    pol__preempt(self);
    self->bound = was_bound;
    pol__safepoint(self);
}

static NOINLINE void pol__step_at_access(struct goroutine *self, const struct access *access)
{
    uintptr_t address = (uintptr_t)access->address, sp = (uintptr_t)__builtin_frame_address(0);
    if (atomic_load(&self->activity) != ACTIVITY_USER || self->foreign_locks || is_dropped(self) ||
        sp < (uintptr_t)self->stack->low || sp >= (uintptr_t)self->stack->high ||
        access->address == self->thread->errno_location)
        return;
    if (is_thread_local(self, address))
        atomic_store(&keeps_threads, true);
    int saved = errno;
    set_activity(self, ACTIVITY_RUNTIME);
    pol__safepoint(self);
    struct step_cause cause = {.access = access};
    if (pol__chooser_step(self, &cause) && !is_in_signal_handler(self))
        switch_out(self);
    pol__chooser_note_step(self, &cause);
    pol__leave_without_step(self);
    errno = saved;
}

void pol_impl_access(const volatile void *address, size_t size, int kind, const void *place)
{
    struct goroutine *self = pol__current();
    if (unlikely(has_attention(self, ATTENTION_STEP)))
        pol__step_at_access(
            self, &(struct access){(const void *)address, place, size, (enum access_kind)kind});
}

void pol_impl_foreign_lock(int change)
{
    struct goroutine *self = pol__current();
    int count = self->foreign_locks + change;
    if (has_attention(self, ATTENTION_STEP) && count >= 0 && count <= MOST_FOREIGN_LOCKS)
        self->foreign_locks = (uint8_t)count & MOST_FOREIGN_LOCKS;
}

void pol_impl_uses_thread_storage(void)
{
    atomic_store(&keeps_threads, true);
}
