/* Links: a hold that one region has on another. They form a graph without cycles, which the
 * topology lock protects. A claimed region gains and loses no link, so the set of regions that a
 * collector has claimed stays closed under "is linked to". */
#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/region/pause.h"

static void forget_walk(pol_region *region, void *unused)
{
    (void)unused;
    region->walk = 0;
}

struct link_walk pol__walk_begin(void)
{
    static uint32_t walks;
    if (unlikely(walks == UINT32_MAX)) {
        pol__each_descriptor(forget_walk, NULL);
        walks = 0;
    }
    return (struct link_walk){.number = ++walks};
}

void pol__walk_add(struct link_walk *walk, pol_region *region)
{
    if (region->walk == walk->number)
        return;
    region->walk = walk->number;
    region->next_in_walk = walk->pending;
    walk->pending = region;
}

void pol__walk_add_holds(struct link_walk *walk, struct goroutine *goroutine)
{
    pol__walk_add(walk, &pol__regions.global);
    for (struct hold *hold = holder_of(goroutine)->first; hold; hold = hold->set_next)
        pol__walk_add(walk, hold_region(hold));
}

pol_region *pol__walk_next(struct link_walk *walk)
{
    pol_region *region = walk->pending;
    if (!region)
        return NULL;
    walk->pending = region->next_in_walk;
    for (struct hold *link = atomic_load(&region->links); link; link = link->set_next)
        pol__walk_add(walk, hold_region(link));
    return region;
}

static bool walk_meets(struct link_walk *walk, const pol_region *region)
{
    while (region->walk != walk->number) {
        if (!pol__walk_next(walk))
            return false;
    }
    return true;
}

bool pol__leads_to(pol_region *from, const pol_region *to)
{
    if (!atomic_load(&to->inbound))
        return from == to;
    struct link_walk walk = pol__walk_begin();
    pol__walk_add(&walk, from);
    return walk_meets(&walk, to);
}

bool pol__reaches_by_link(struct goroutine *self, const pol_region *region)
{
    pol__lock(&pol__regions.topology);
    struct link_walk walk = pol__walk_begin();
    pol__walk_add_holds(&walk, self);
    bool reaches = walk_meets(&walk, region);
    pol__unlock(&pol__regions.topology);
    return reaches;
}

static bool is_linked(pol_region *from, const pol_region *to)
{
    struct hold *link = atomic_load(&to->inbound) ? atomic_load(&from->links) : NULL;
    while (link && hold_region(link) != to)
        link = link->set_next;
    return link != NULL;
}

/* Fails if either is claimed. A region with no links to it is claimed under its own lock alone. */
static bool try_link(pol_region *from, pol_region *to, struct hold *link)
{
    spin_lock(&to->lock);
    bool free = !is_claimed(to) && !is_claimed(from);
    if (free) {
        link->from = from;
        link->set_next = atomic_load(&from->links);
        region_add_hold(to, link);
        atomic_fetch_add(&to->inbound, 1);
        atomic_store(&from->links, link);
    }
    spin_unlock(&to->lock);
    return free;
}

static int link_regions(struct goroutine *self, pol_region *from, pol_region *to)
{
    struct hold *link = hold_new(self, HOLD_LINK);
    if (!link)
        return POL_ENOMEM;
    for (;;) {
        from = region_resolve(from);
        to = region_resolve(to);
        pol__lock(&pol__regions.topology);
        bool cycle = pol__leads_to(to, from), needless = cycle || is_linked(from, to);
        bool done = needless || try_link(from, to, link);
        pol__unlock(&pol__regions.topology);
        if (needless)
            hold_free(self, link);
        if (done)
            return cycle ? POL_EINVAL : POL_OK;
        await_unclaimed(self, from);
        await_unclaimed(self, to);
    }
}

int pol_region_link(pol_region *from, pol_region *to)
{
    struct goroutine *self = pol__enter("pol_region_link");
    from = region_for_use(self, from, "pol_region_link");
    to = region_for_use(self, to, "pol_region_link");
    int status = link_regions(self, from, to);
    /* Collectors now search `from`, and what is left of our buffers there is stale memory. */
    if (holder_of(self)->has_locals)
        pol__buffers_retire_all(self);
    pol__leave(self);
    return status;
}

void pol__unlink_all(struct goroutine *self, pol_region *region)
{
    pol__lock(&pol__regions.topology);
    while (is_claimed(region)) {
        pol__unlock(&pol__regions.topology);
        await_unclaimed(self, region);
        pol__lock(&pol__regions.topology);
    }
    for (struct hold *link = atomic_exchange(&region->links, NULL), *next; link; link = next) {
        next = link->set_next;
        pol_region *to = hold_region(link);
        spin_lock(&to->lock);
        atomic_fetch_sub(&to->inbound, 1);
        link->kind = HOLD_PARCEL;
        if (is_global(to))
            region_remove_hold(to, link);
        spin_unlock(&to->lock);
        if (is_global(to))
            hold_free(self, link);
        else
            holder_adopt_orphan(holder_of(self), link);
    }
    pol__unlock(&pol__regions.topology);
}
