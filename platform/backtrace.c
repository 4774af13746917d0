/* Walks a stack by the rules of platform/unwind.h. A register that is not known is zero. */
#include "platform/backtrace.h"

#include "platform/sanitizer.h"
#include "platform/unwind.h"

static UNSANITIZED uintptr_t load_word(const struct foreign_stack *frame, uintptr_t address)
{
    bool readable = address >= frame->low && address < frame->high && address % sizeof address == 0;
    return readable ? *(const volatile uintptr_t *)address : 0;
}

static uintptr_t apply_rule(const struct foreign_stack *frame, struct unwind_rule rule,
                            uintptr_t cfa, uintptr_t unchanged)
{
    if (rule.base == BASE_UNCHANGED)
        return unchanged;
    uintptr_t base = rule.base == BASE_CFA  ? cfa
                     : rule.base == BASE_SP ? frame->sp
                     : rule.base == BASE_FP ? frame->fp
                                            : 0;
    if (!base)
        return 0;
    uintptr_t address = base + (uintptr_t)rule.offset;
    return rule.load ? load_word(frame, address) : address;
}

/* Takes off the signature of pointer authentication; an older processor skips the instruction. */
static uintptr_t plain_address(uintptr_t address)
{
#if defined(__aarch64__)
    register uintptr_t x30 __asm__("x30") = address;
    __asm__("hint #7" : "+r"(x30));
    address = x30;
#endif
    return address;
}

/* Moves to the caller. `pc` is always one past a byte of the instruction in progress. */
bool pol__step_out(struct foreign_stack *frame, const struct frame_rules *rules)
{
    uintptr_t cfa = apply_rule(frame, rules->cfa, 0, 0);
    uintptr_t pc = plain_address(apply_rule(frame, rules->return_address, cfa, frame->lr));
    if (!cfa || !pc || (cfa < frame->sp && !rules->signal_frame))
        return false;
    frame->fp = apply_rule(frame, rules->fp, cfa, frame->fp);
    frame->sp = cfa;
    frame->pc = pc + rules->signal_frame;
    frame->lr = 0;
    return true;
}

static bool step_out(struct foreign_stack *frame)
{
    struct frame_rules rules;
    return pol__frame_rules(frame->pc - 1, &rules) && pol__step_out(frame, &rules);
}

static size_t walk(struct foreign_stack frame, void **frames, size_t capacity, size_t skip)
{
    frame.pc++;
    for (; skip > 0; skip--)
        if (!step_out(&frame))
            return 0;
    size_t count = 0;
    while (count < capacity && (count == 0 || step_out(&frame)))
        frames[count++] = (void *)frame.pc;
    return count;
}

size_t pol__backtrace_of(const struct foreign_stack *stack, void **frames, size_t capacity)
{
    return walk(*stack, frames, capacity, 0);
}

NOINLINE size_t pol__backtrace(void **frames, size_t capacity, size_t skip)
{
    struct context here = {0};
    context_capture(&here);
    struct foreign_stack own = saved_stack(&here);
    own.high = UINTPTR_MAX;
    size_t count = walk(own, frames, capacity, skip + 1);
    /* The walk reads this frame, so it must not become a tail call. */
    __asm__ volatile("" ::: "memory");
    return count;
}
