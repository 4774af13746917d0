/* Yielding and sleeping. */
#include "platform/clock.h"
#include "sched/pace.h"
#include "sched/park.h"
#include "sched/settings.h"
#include "sched/steps.h"
#include "sched/warnings.h"

void pol_yield(void)
{
    struct goroutine *self = pol__enter("pol_yield");
    count_operation(self);
    pol__yield(self);
    pol__leave(self);
}

static int sleep_until(struct goroutine *self, int64_t deadline, bool is_ahead)
{
    static const struct wait_reason reason = {"for its sleep to end", .cancelable = true};
    int result = wait_refusal(self, is_ahead ? POL_FOREVER : deadline);
    if (result == POL_OK) {
        park_prepare(self, &reason, NULL);
        result = pol__park(self, deadline);
    } else {
        pol__yield(self);
    }
    return leave_with_status(self, result == POL_ETIMEDOUT ? POL_OK : result);
}

int pol_sleep(int64_t ns)
{
    struct goroutine *self = pol__enter("pol_sleep");
    int64_t now = pol_now();
    if (unlikely(pol__settings.check))
        pol__warn_at_sleep(ns, now);
    return sleep_until(self, time_after(now, ns), ns >= POL_USEC);
}

int pol_sleep_until(int64_t deadline)
{
    return sleep_until(pol__enter("pol_sleep_until"), deadline, false);
}
