/* Call stacks, read with the unwind tables, so they need no frame pointers. Nothing here calls
 * malloc or stdio or changes errno: it all works while goroutines are suspended. */
#ifndef POL_PLATFORM_BACKTRACE_H
#define POL_PLATFORM_BACKTRACE_H

#include "platform/context.h"
#include "platform/unwind.h"

#include <stdbool.h>

/* Stores return addresses, innermost first, and returns how many. The first lies in the caller,
 * after `skip` frames have been left out. */
size_t pol__backtrace(void **frames, size_t capacity, size_t skip);

/* A stack that is not the caller's. */
struct foreign_stack {
    uintptr_t sp, pc;
    uintptr_t fp;        /* 0 if it is not known */
    uintptr_t lr;        /* AArch64's link register; 0 if it is not known */
    uintptr_t low, high; /* nothing outside is read, so the stack may even be changing */
};

/* These two leave the bounds to the caller. */
static inline struct foreign_stack saved_stack(const struct context *context)
{
    return (struct foreign_stack){.sp = context->sp, .pc = context->pc, .fp = context->fp};
}

static inline struct foreign_stack interrupted_stack(const ucontext_t *interrupted)
{
    struct context context = context_interrupted(interrupted);
    struct foreign_stack stack = saved_stack(&context);
#if defined(__aarch64__)
    stack.lr = interrupted->uc_mcontext.regs[30];
#endif
    return stack;
}

/* One step of a walk: moves to the caller, given the rules at `frame->pc` - 1. */
bool pol__step_out(struct foreign_stack *frame, const struct frame_rules *rules);

/* Like pol__backtrace(), for such a stack. Where a frame was not left by a call, its address is one
 * past the instruction's, so that every frame can be looked up like a return address. */
size_t pol__backtrace_of(const struct foreign_stack *stack, void **frames, size_t capacity);

#endif
