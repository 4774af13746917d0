/* pol_random. */
#include "platform/clock.h"
#include "polder/goroutine.h"
#include "sched/choices.h"

#include <unistd.h>

static _Thread_local uint64_t state;

static COLD uint64_t first_state(void)
{
    uint64_t entropy = (uint64_t)gettid() << 32 ^ (uint64_t)real_now();
    entropy = random_next(&entropy) ^ (uint64_t)clock_read(CLOCK_REALTIME);
    return random_next(&entropy) | 1;
}

/* Never inlined, so that no caller keeps the address of the state across a change of thread. */
NOINLINE uint64_t pol_random(void)
{
    if (unlikely(has_attention(pol__current(), ATTENTION_STEP))) {
        struct goroutine *self = pol__enter("pol_random");
        uint64_t number = pol__random(self);
        pol__leave(self);
        return number;
    }
    if (unlikely(!state))
        state = first_state();
    return random_next(&state);
}
