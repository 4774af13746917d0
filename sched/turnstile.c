#include "sched/turnstile.h"

uint64_t pol__run_number;

uint64_t pol__turnstile_lock(struct turnstile *turnstile)
{
    for (unsigned attempts = 0;; pol__back_off(&attempts)) {
        uint64_t word = atomic_load(&turnstile->word);
        if (word & TURNSTILE_LOCKED ||
            !atomic_compare_exchange_strong(&turnstile->word, &word, word | TURNSTILE_LOCKED))
            continue;
        if (turnstile->run != pol__run_number) {
            turnstile->run = pol__run_number;
            turnstile->waiters.first = NULL;
        }
        return word >> TURNSTILE_SHIFT;
    }
}

int pol__turnstile_wait(struct turnstile *turnstile, uint64_t value, struct waiter *waiter,
                        const struct wait_reason *reason, int64_t deadline)
{
    struct goroutine *self = waiter->goroutine;
    park_prepare(self, reason, turnstile);
    turnstile_unlock(turnstile, value);
    int outcome = pol__park(self, deadline);
    if (outcome == POL_ETIMEDOUT) {
        value = pol__turnstile_lock(turnstile);
        waitlist_remove(&turnstile->waiters, waiter);
        turnstile_unlock(turnstile, value);
    }
    return outcome;
}

void pol__turnstile_open(struct goroutine *self, struct turnstile *turnstile, uint64_t value)
{
    struct wake_list woken = {0};
    waitlist_claim_all(&turnstile->waiters, POL_OK, &woken);
    turnstile_unlock(turnstile, value);
    pol__wake_soon(self->worker, &woken);
}
