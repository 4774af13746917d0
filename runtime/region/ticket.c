/* Tickets. The hold is a parcel that is in no channel, so collections, merges and the end of a run
 * treat it as they do a message in transit, and the item that it carries is that message.
 *
 * What the program has is not an address but a number that is never used again, not even in a later
 * run. So a ticket that is spent can always be told from one that is good. */
#include "platform/meta.h"
#include "runtime/region/attachments.h"
#include "runtime/region/holds.h"

/* Libraries may keep flags in the low bits of a pointer. */
#define NUMBER_STEP 16

struct ticket {
    struct table_entry by_number;
    uintptr_t number;
    struct hold *parcel; /* NULL for pol_global(), of which `item` is a registered root instead */
    void *item;
};

static struct {
    struct spinlock lock; /* protects the rest */
    struct table *table;
    uintptr_t last_number, last_of_earlier_runs;
} tickets;

static uintptr_t number_of_entry(const struct table_entry *entry)
{
    return CONTAINER_OF(entry, struct ticket, by_number)->number;
}

/* Returns its number, or 0 if there is no memory. */
static uintptr_t list_ticket(struct ticket *ticket)
{
    spin_lock(&tickets.lock);
    uintptr_t number = 0;
    if (pol__table_prepare(&tickets.table, number_of_entry)) {
        number = ticket->number = tickets.last_number += NUMBER_STEP;
        pol__table_add(&tickets.table, &ticket->by_number);
    }
    spin_unlock(&tickets.lock);
    return number;
}

static bool is_of_earlier_run(const pol_ticket *handle)
{
    uintptr_t number = (uintptr_t)handle;
    spin_lock(&tickets.lock);
    bool is_old = number % NUMBER_STEP == 0 && number <= tickets.last_of_earlier_runs;
    spin_unlock(&tickets.lock);
    return is_old;
}

static struct ticket *unlist_ticket(const pol_ticket *handle, const char *call)
{
    uintptr_t number = (uintptr_t)handle;
    spin_lock(&tickets.lock);
    struct table_entry *entry = pol__table_find(tickets.table, number, NULL);
    if (entry)
        pol__table_remove(&tickets.table, entry);
    bool was_issued = number % NUMBER_STEP == 0 && number <= tickets.last_number;
    spin_unlock(&tickets.lock);
    if (!entry && !was_issued)
        pol__misuse(call, "pass what pol_region_ticket or pol_item_ticket returned",
                    "passed %p, which is not a ticket", (const void *)handle);
    if (!entry)
        pol__misuse(call, "make a ticket for each use, and redeem or drop it once, in the same run",
                    is_of_earlier_run(handle)
                        ? "uses a ticket of an earlier run"
                        : "uses a ticket that has been redeemed or dropped already");
    return CONTAINER_OF(entry, struct ticket, by_number);
}

/* The caller is a holder, so no collector or merge can get past it before its next safepoint. */
static uintptr_t issue(struct goroutine *self, struct region *region, void *item)
{
    struct ticket *ticket = pol__meta_alloc(sizeof *ticket);
    struct hold *parcel = ticket && !is_global(region) ? hold_new(self, HOLD_PARCEL) : NULL;
    uintptr_t number = 0;
    if (parcel || (ticket && is_global(region))) {
        *ticket = (struct ticket){.parcel = parcel, .item = item};
        number = list_ticket(ticket);
    }
    if (number && is_global(region) && item &&
        pol__add_root(region, &ticket->item, sizeof item) != POL_OK) {
        unlist_ticket((pol_ticket *)number, "pol_item_ticket");
        number = 0;
    }
    if (!number) {
        if (parcel)
            hold_free(self, parcel);
        pol__meta_free(ticket, sizeof *ticket);
        return 0;
    }
    sanitizer_release(fiber_of(self), ticket);
    if (parcel) {
        parcel->channel = NULL;
        parcel->weight = 0;
        parcel->word = (uintptr_t)item;
        spin_lock(&region->lock);
        region_add_hold(region, parcel);
        spin_unlock(&region->lock);
    }
    return number;
}

pol_ticket *pol_region_ticket(pol_region *region)
{
    struct goroutine *self = pol__enter("pol_region_ticket");
    uintptr_t number = issue(self, region_for_use(self, region, "pol_region_ticket"), NULL);
    pol__leave(self);
    return (pol_ticket *)number;
}

pol_ticket *pol_item_ticket(void *item)
{
    struct goroutine *self = pol__enter("pol_item_ticket");
    pol_region *handle = pol_region_of(item);
    if (!handle)
        pol__misuse("pol_item_ticket", "pass an item of a region that the goroutine holds",
                    "passed %p, which is in no region", item);
    uintptr_t number = issue(self, region_for_use(self, handle, "pol_item_ticket"), item);
    pol__leave(self);
    return (pol_ticket *)number;
}

/* Gives `self` the hold, and returns the region. From then on only *item keeps the item. May wait.
 */
static pol_region *redeem(struct goroutine *self, pol_ticket *handle, void *volatile *item,
                          const char *call)
{
    struct ticket *ticket = unlist_ticket(handle, call);
    struct hold *parcel = ticket->parcel;
    sanitizer_acquire(fiber_of(self), ticket);
    *item = ticket->item;
    if (!parcel && ticket->item)
        pol__remove_root(&pol__regions.global, &ticket->item);
    pol__meta_free(ticket, sizeof *ticket);
    return region_handle(parcel ? hold_region(pol__hold_adopt(self, parcel))
                                : &pol__regions.global);
}

pol_region *pol_ticket_redeem(pol_ticket *ticket)
{
    struct goroutine *self = pol__enter("pol_ticket_redeem");
    void *item;
    pol_region *region = ticket ? redeem(self, ticket, &item, "pol_ticket_redeem") : NULL;
    pol__leave(self);
    return region;
}

void *pol_ticket_redeem_item(pol_ticket *ticket)
{
    const char *call = "pol_ticket_redeem_item";
    struct goroutine *self = pol__enter(call);
    void *volatile item = NULL;
    if (ticket) {
        redeem(self, ticket, &item, call);
        if (!item)
            pol__misuse(call, "make it with pol_item_ticket, or use pol_ticket_redeem",
                        "uses a ticket that carries no item");
    }
    pol__leave(self);
    return item;
}

void pol_ticket_drop(pol_ticket *ticket)
{
    if (!ticket)
        return;
    struct goroutine *self = pol__enter("pol_ticket_drop");
    void *item;
    if (!is_of_earlier_run(ticket))
        pol__hold_release(self, redeem(self, ticket, &item, "pol_ticket_drop"), "pol_ticket_drop");
    pol__leave(self);
}

static void free_ticket(struct table_entry *entry, void *unused)
{
    (void)unused;
    pol__meta_free(CONTAINER_OF(entry, struct ticket, by_number), sizeof(struct ticket));
}

void pol__tickets_stop(void)
{
    spin_lock(&tickets.lock);
    pol__table_each(tickets.table, free_ticket, NULL);
    pol__table_free(&tickets.table);
    tickets.last_of_earlier_runs = tickets.last_number;
    spin_unlock(&tickets.lock);
}
