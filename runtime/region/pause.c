/* See pause.h. */
#include "runtime/region/pause.h"

#include "platform/clock.h"
#include "runtime/gc/for_regions.h"
#include "sched/park.h"
#include "sched/stacks/registry.h"
#include "sched/suspend/suspend.h"

#include <inttypes.h>

/* How long a holder may ignore the stop signal. It doubles with each failure. */
#define FIRST_PATIENCE (4 * POL_MSEC)
#define PATIENCE_DOUBLINGS 5
#define GIVE_UP_AFTER (10 * POL_SEC)
#define GIVE_UP_WITHOUT_SIGNAL_AFTER POL_SEC

void pol__await_unclaimed(struct goroutine *self, struct region *region)
{
    uint32_t seen = atomic_load(&region->claim), awaited = seen | CLAIM_AWAITED;
    /* If the exchange fails, either another waiter set the bit or this claim is over. */
    if (seen & CLAIM_TAKEN) {
        atomic_compare_exchange_strong(&region->claim, &seen, awaited);
        pol__wait_while(self, &region->claim, awaited);
    }
    /* A later claimant may have asked for us already. */
    pol__safepoint(self);
}

static bool try_claim(struct region *region)
{
    return !(atomic_fetch_or(&region->claim, CLAIM_TAKEN) & CLAIM_TAKEN);
}

static void unclaim(struct region *region)
{
    uint32_t next = (atomic_load(&region->claim) | CLAIM_TAKEN | CLAIM_AWAITED) + 1;
    if (atomic_exchange(&region->claim, next) & CLAIM_AWAITED)
        pol__futex_wake(&region->claim);
}

static void unclaim_all(struct pause *pause, size_t count)
{
    for (size_t i = 0; i < count; i++)
        unclaim(pointer_set_at(&pause->regions, i));
    pol__set_clear(&pause->regions);
    pause->everyone = false;
}

/* Under the topology lock: adds what is linked to the first region, directly or not. */
static bool add_ancestors(struct pointer_set *regions)
{
    bool enough = true;
    for (size_t i = 0; enough && i < regions->count; i++) {
        struct region *region = pointer_set_at(regions, i);
        for (struct hold *link = region->links_in; enough && link; link = link->next)
            enough = pol__set_has(regions, link->from) || pol__set_add(regions, link->from);
    }
    return enough;
}

/* Returns a region that is claimed already, or NULL once all are ours. */
static struct region *claim_listed(struct pause *pause)
{
    size_t count = pause->regions.count;
    for (size_t i = 0; i < count; i++) {
        struct region *region = pointer_set_at(&pause->regions, i);
        if (!try_claim(region)) {
            unclaim_all(pause, i);
            return region;
        }
        pause->everyone |= is_global(region);
    }
    if (pause->companion && pol__set_has(&pause->regions, pause->companion))
        pause->companion = NULL;
    if (pause->companion && !try_claim(pause->companion)) {
        unclaim_all(pause, count);
        return pause->companion;
    }
    return NULL;
}

enum pause_result pol__pause_claim(struct pause *pause, struct region *region)
{
    pol__set_add(&pause->regions, region);
    spin_lock(&region->lock);
    bool alone = !atomic_load(&region->inbound) && !pause->companion, enough = true;
    struct region *taken = alone ? claim_listed(pause) : NULL;
    spin_unlock(&region->lock);
    if (!alone) {
        pol__lock(&pol__regions.topology);
        enough = add_ancestors(&pause->regions);
        taken = enough ? claim_listed(pause) : NULL;
        pol__unlock(&pol__regions.topology);
    }
    if (!enough) {
        unclaim_all(pause, 0);
        return PAUSE_NO_MEMORY;
    }
    if (taken) {
        pol__await_unclaimed(pause->self, taken);
        return PAUSE_AGAIN;
    }
    /* Either pol__regions_quiesce() sees our claim, or we see its stage and wait to be dropped. */
    if (unlikely(atomic_load(&pol__regions.stage) == STAGE_CLOSING)) {
        pol__pause_end(pause);
        pol__wait_while(pause->self, &pol__regions.stage, STAGE_CLOSING);
        return PAUSE_AGAIN;
    }
    return PAUSE_DONE;
}

/* One pass over the holders. */
struct holder_pass {
    struct pause *pause;
    bool request; /* ask the missing ones to stop, rather than only note that there are some */
    bool missing;
    bool no_memory;
};

static void visit_holder(struct goroutine *goroutine, void *context)
{
    struct holder_pass *pass = context;
    if (goroutine == pass->pause->self || pol__set_has(&pass->pause->stopped, goroutine))
        return;
    pass->missing = true;
    if (!pass->request)
        return;
    if (pol__set_add(&pass->pause->stopped, goroutine))
        pol__suspend_request(goroutine);
    else
        pass->no_memory = true;
}

static struct holder_pass pass_over_holders(struct pause *pause, bool request)
{
    struct holder_pass pass = {.pause = pause, .request = request};
    if (pause->everyone && atomic_load(&pol__regions.stage) != STAGE_FINISHING)
        pol__each_goroutine(visit_holder, &pass);
    for (size_t i = 0; i < pause->regions.count; i++) {
        struct region *region = pointer_set_at(&pause->regions, i);
        spin_lock(&region->lock);
        if (region->heap && i == 0 && pause->spares_dormant)
            pol__dormancy_freeze(region);
        else if (region->heap)
            pol__dormancy_end(region);
        for (struct hold *hold = region->holds;
             hold && hold->kind != HOLD_DORMANT && (request || !pass.missing); hold = hold->next) {
            if (hold->kind == HOLD_GOROUTINE)
                visit_holder(hold->goroutine, &pass);
        }
        spin_unlock(&region->lock);
    }
    return pass;
}

static bool await_holders(struct pause *pause, size_t first)
{
    struct failed_pauses *failed = &pause->failed;
    unsigned doublings = failed->count < PATIENCE_DOUBLINGS ? failed->count : PATIENCE_DOUBLINGS;
    pause->attempt =
        (struct stop_attempt){.patience = FIRST_PATIENCE << doublings, .will_retry = true};
    if (pol__suspend_await(pause->self, pointer_set_members(&pause->stopped) + first,
                           pause->stopped.count - first, &pause->attempt))
        return true;
    failed->since = failed->count ? failed->since : real_now();
    failed->count = doublings + 1;
    return false;
}

/* A holder may start another before it stops, so we go on until a pass finds nobody new. */
enum pause_result pol__pause_stop(struct pause *pause)
{
    struct goroutine *self = pause->self;
    while (pass_over_holders(pause, false).missing) {
        if (!pol__suspend_begin(self)) {
            pol__pause_end(pause);
            return PAUSE_AGAIN;
        }
        size_t first = pause->stopped.count;
        bool no_memory = pass_over_holders(pause, true).no_memory;
        pol__suspend_commit();
        bool stopped = await_holders(pause, first);
        if (no_memory || !stopped) {
            pol__pause_end(pause);
            return no_memory ? PAUSE_NO_MEMORY : PAUSE_LATE;
        }
    }
    return PAUSE_DONE;
}

static void thaw(struct goroutine *self, struct region *region)
{
    struct wake_list woken = {0};
    spin_lock(&region->lock);
    if (region->heap)
        pol__dormancy_thaw(region, &woken);
    spin_unlock(&region->lock);
    pol__wake_all(self->worker, &woken);
}

void pol__pause_release(struct pause *pause)
{
    if (pause->spares_dormant)
        thaw(pause->self, pointer_set_at(&pause->regions, 0));
    unclaim_all(pause, pause->regions.count);
    if (pause->companion)
        unclaim(pause->companion);
    for (size_t i = 0; i < pause->stopped.count; i++)
        pol__resume(pause->self, pointer_set_at(&pause->stopped, i));
    pol__set_clear(&pause->stopped);
}

void pol__pause_end(struct pause *pause)
{
    pol__pause_release(pause);
    pol__regain_worker(pause->self);
}

static void report_late_holder(const struct stop_attempt *attempt)
{
    static atomic_flag printed = ATOMIC_FLAG_INIT;
    if (atomic_flag_test_and_set(&printed))
        return;
    pol__print("polder: a region cannot be collected or merged, because goroutine %" PRIu64
               " holds it and does not stop\n  fix: %s\n",
               attempt->late_id,
               attempt->signal_refused
                   ? "allow rt_tgsigqueueinfo or tgkill in the filter of system calls"
                   : "do not keep SIGURG blocked in it or replace its handler during the run, "
                     "and do not collect while you own a lock that it waits for");
}

bool pol__pause_is_hopeless(const struct pause *pause)
{
    int64_t limit = pause->attempt.signal_refused ? GIVE_UP_WITHOUT_SIGNAL_AFTER : GIVE_UP_AFTER;
    bool hopeless =
        pause->failed.count > PATIENCE_DOUBLINGS && real_now() - pause->failed.since >= limit;
    if (hopeless)
        report_late_holder(&pause->attempt);
    return hopeless;
}

bool pol__pause_rest(struct pause *pause)
{
    if (pol__pause_is_hopeless(pause))
        return false;
    pol__wait_until(pause->self, real_now() + pause->attempt.patience);
    return true;
}
