#include "sched/stacks/stack.h"

#include "platform/memory.h"
#include "platform/sanitizer.h"
#include "sched/stacks/guards.h"

/* An odd number of pages, or the tops of all stacks would share a few sets of the TLB. */
size_t pol__stack_stride(size_t size)
{
    return (size + STACK_GUARD_SIZE) | pol__page_size();
}

bool pol__stack_warm_up(struct stack *stack)
{
    if (!pol__guard_stack(stack))
        return false;
    if (!stack->warm)
        pol__sanitizer_stack_open(&stack->sanitizer, stack->low, stack->high);
    stack->warm = true;
    return true;
}

void pol__stack_close(struct stack *stack)
{
    if (stack->warm)
        pol__sanitizer_stack_close(&stack->sanitizer, stack->low, stack->high);
    stack->warm = false;
    pol__unguard_stack(stack);
}

void pol__stack_cool(struct stack *stack)
{
    if (!stack->warm)
        return;
    pol__stack_close(stack);
    pol__discard(stack->low, (size_t)(stack->high - stack->low));
}
