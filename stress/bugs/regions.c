/* Breaches of the three rules of regions. They are observed from outside the region, so that the
 * programs touch no reclaimed memory. */
#include "bugs.h"

static void note_reclaimed(void *reclaimed)
{
    *(_Atomic bool *)reclaimed = true;
}

static pol_region *watched_region(_Atomic bool *reclaimed)
{
    pol_region *region = pol_region_new(NULL);
    pol_region_defer(region, note_reclaimed, (void *)reclaimed);
    return region;
}

static void consume(pol_chan *inbox, _Atomic bool *reclaimed)
{
    get(inbox);
    EXPECT(!*reclaimed);
}
POL_ROUTINE(consume, pol_chan *, _Atomic bool *);

/* A message that refers to a region is sent, not given, and the sender then releases it. */

BUG(send_instead_of_give, MISCOMPUTES)
{
    _Atomic bool *reclaimed = NEW(_Atomic bool);
    pol_chan *inbox = int_chan(0);
    POL_GO_IN(team, consume, inbox, reclaimed);
    pol_region *region = watched_region(reclaimed);
    int message = 1;
    if (fixed) {
        pol_give(inbox, &message, region);
        return;
    }
    put(inbox, message);
    work(10);
    pol_region_release(region);
}

/* The sender goes on using a region that it has given away. */

BUG(use_after_give, MISCOMPUTES)
{
    _Atomic bool *reclaimed = NEW(_Atomic bool);
    pol_chan *inbox = int_chan(1);
    POL_GO_IN(team, consume, inbox, reclaimed);
    pol_region *region = watched_region(reclaimed);
    if (fixed)
        pol_region_hold(region);
    int message = 1;
    pol_give(inbox, &message, region);
    EXPECT(!*reclaimed);
}
