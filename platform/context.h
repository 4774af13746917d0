/* The context switch. It declares every register clobbered, so the compiler saves what is live in
 * the frame of the function that switches, and a context is only where that frame is, plus the
 * floating-point modes. Unwinding from a saved context needs nothing else.
 *
 * Each architecture defines:
 *   context_jump(from, to, flag, value)    saves into `from`, leaves its stack, stores `value` in
 *                                          *flag with release order, and continues `to`
 *   context_save(context)                  saves without switching; good until the caller returns
 *   context_inherit_modes(context)         copies the caller's floating-point modes
 *   context_interrupted(ucontext)          where a signal interrupted the thread
 *   context_registers(ucontext)            its CONTEXT_REGISTERS general registers there
 *   context_in_system_call(ucontext)       whether that was in a system call
 *   CONTEXT_RED_ZONE                       bytes below the stack pointer that may be in use */
#ifndef POL_PLATFORM_CONTEXT_H
#define POL_PLATFORM_CONTEXT_H

#include "platform/sanitizer.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <ucontext.h>

struct context {
    uintptr_t sp;
    uintptr_t pc;
    uintptr_t fp;
    uint64_t modes;
    struct sanitizer_fiber fiber;
};

#if defined(__x86_64__)
#include "platform/context_x86_64.h"
#else
#include "platform/context_aarch64.h"
#endif

/* These two are context_jump() and context_save() with the sanitizers told. */
static ALWAYS_INLINE void context_switch(struct context *from, const struct context *to,
                                         _Atomic uint8_t *flag, uint8_t value)
{
    sanitizer_switch_begin(&from->fiber, &to->fiber, (void *)flag);
    context_jump(from, to, flag, value);
    sanitizer_switch_end();
}

static ALWAYS_INLINE void context_capture(struct context *context)
{
    sanitizer_capture(&context->fiber);
    context_save(context);
}

/* The outermost frame of a stack: calls the function whose address is in the frame pointer. */
void pol__context_entry(void);

/* Makes the next switch to `context` call `start`, which never returns, on the stack below `top`.
 */
static inline void context_prepare(struct context *context, void *top, void (*start)(void))
{
    context->sp = (uintptr_t)top;
    context->pc = (uintptr_t)pol__context_entry;
    context->fp = (uintptr_t)start;
}

#endif
