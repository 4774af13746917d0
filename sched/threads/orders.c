/* Orders: fresh bound goroutines wait here until the monitor has started a thread for each. */
#include "sched/choices.h"
#include "sched/threads/monitor.h"
#include "sched/threads/pool_private.h"

/* A run that is to be replayed must not go on meanwhile, unless the thread is refused. */
void pol__pool_order_thread(struct goroutine *goroutine)
{
    lock_pool();
    bool is_first = !pool->orders.first;
    goroutine->next = NULL;
    *(is_first ? &pool->orders.first : &pool->orders.last->next) = goroutine;
    pool->orders.last = goroutine;
    if (is_first)
        pol__monitor_notify();
    for (unsigned attempts = 0;
         !slowness_costs_worker() && pool->orders.first && !pool->orders_stall;) {
        unlock_pool();
        pol__back_off(&attempts);
        lock_pool();
    }
    unlock_pool();
}

struct goroutine *pol__pool_first_order(void)
{
    lock_pool();
    struct goroutine *first = pool->orders.first;
    unlock_pool();
    return first;
}

void pol__pool_note_order(bool settled)
{
    lock_pool();
    pool->orders_stall = !settled;
    if (settled) {
        pool->wants_retirement = false;
        struct goroutine *goroutine = pool->orders.first;
        pool->orders.first = goroutine->next;
        pol__queue_from_outside(goroutine, goroutine, 1);
    }
    unlock_pool();
}

void pol__pool_retire_one(void)
{
    lock_pool();
    pool->wants_retirement = pool->retiring_count == 0;
    struct thread *unneeded = pool->spares ? pool->spares : pool->event_thread;
    if (unneeded)
        pol__thread_notify(unneeded);
    unlock_pool();
}
