/* The waker's half of sched/park.h. The half that parks is in sched/dispatch.c, with the switch. */
#include "sched/choices.h"
#include "sched/park.h"

void pol__cancel(struct goroutine *goroutine, struct wake_list *woken)
{
    int32_t cancelable = OUTCOME_PENDING_CANCELABLE;
    atomic_store(&goroutine->canceled, true);
    if (atomic_compare_exchange_strong(&goroutine->outcome, &cancelable, POL_ECANCELED))
        wake_list_add(woken, goroutine);
}

bool pol__wake_all(struct worker *here, struct wake_list *list)
{
    if (!list->first)
        return false;
    if (here)
        schedule_woken(here, list);
    else
        pol__pool_queue_woken(list);
    *list = (struct wake_list){0};
    return true;
}

static NOINLINE void wake_from_outside(struct goroutine *goroutine)
{
    struct wake_list list = {0};
    wake_list_add(&list, goroutine);
    pol__wake_all(NULL, &list);
}

void pol__wake(struct worker *here, struct goroutine *goroutine)
{
    if (likely(here))
        schedule_next(here, goroutine);
    else
        wake_from_outside(goroutine);
}
