/* Holds in transit. A parcel is a hold with no goroutine, and with a copy of the words of its
 * message, which collectors take as roots. The sender's stack covers the message until the parcel
 * is sealed, and the receiver's once it is open. */
#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/region/pause.h"

#include <string.h>

enum {
    LINKS_WEIGHED = 64
};

static struct hold *as_hold(struct parcel *parcel)
{
    return (struct hold *)(void *)parcel;
}

_Static_assert(sizeof(struct message_part) == sizeof(struct hold),
               "they come from one shared list");

static void forget_message(struct goroutine *self, struct hold *parcel)
{
    for (struct message_part *part; (part = parcel->more);) {
        parcel->more = part->more;
        memset(part, 0, sizeof *part);
        hold_free(self, (struct hold *)(void *)part);
    }
    parcel->word = 0;
}

static bool add_part(struct goroutine *self, struct hold *parcel)
{
    struct message_part *part = (void *)hold_new(self, HOLD_PARCEL);
    if (!part)
        return false;
    *part = (struct message_part){.more = parcel->more};
    parcel->more = part;
    return true;
}

/* A message in a collected item changes if its targets move while the sender waits. So it gets room
 * for every word, and is read only as it is sent. */
static bool make_room_for_message(struct goroutine *self, struct hold *parcel, const char *message,
                                  size_t size)
{
    parcel->unread = message;
    parcel->unread_words = size / sizeof(uintptr_t);
    for (size_t room = 1; room < parcel->unread_words; room += PART_WORDS) {
        if (!add_part(self, parcel))
            return false;
    }
    return true;
}

static void read_message(struct hold *parcel)
{
    struct message_part *part = parcel->more;
    parcel->word = read_ambiguous(parcel->unread);
    for (size_t i = 1; i < parcel->unread_words; i++) {
        part->words[i % PART_WORDS] = read_ambiguous(parcel->unread + i * sizeof(uintptr_t));
        part = i % PART_WORDS ? part : part->more;
    }
}

/* Only words that are in the heap now can come to matter. */
static bool copy_message(struct goroutine *self, struct hold *parcel, const char *message,
                         size_t size)
{
    struct page *home = size >= sizeof(uintptr_t) ? page_find((uintptr_t)message) : NULL;
    if (unlikely(home && home->zone))
        return make_room_for_message(self, parcel, message, size);
    parcel->unread = NULL;
    size_t room = 0;
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t)) {
        uintptr_t word = read_ambiguous(message + offset);
        if (size > sizeof word && !page_find(word) && !page_find(word - 1))
            continue;
        if (!parcel->word) {
            parcel->word = word;
            continue;
        }
        if (!room) {
            if (!add_part(self, parcel))
                return false;
            room = PART_WORDS;
        }
        parcel->more->words[--room] = word;
    }
    return true;
}

struct parcel *pol__parcel_new(struct goroutine *self, pol_region *handle, const void *message,
                               size_t size, const char *call)
{
    if (unlikely(is_global(handle_descriptor(handle))))
        pol__misuse(call, "use pol_send: every goroutine holds that region already",
                    "gives pol_global() away");
    struct hold *source = pol__hold_to_spend(self, handle, call);
    if (unlikely(!source))
        pol__not_a_holder(handle, call);
    struct hold *parcel = hold_new(self, HOLD_PARCEL);
    if (unlikely(!parcel))
        return NULL;
    parcel->source = source;
    parcel->weight = 0;
    if (unlikely(!copy_message(self, parcel, message, size))) {
        pol__parcel_cancel(self, (struct parcel *)parcel);
        return NULL;
    }
    struct region *region = hold_region(source);
    holder_of(self)->gives = true;
    sanitizer_release(fiber_of(self), region);
    if (holder_of(self)->has_locals) {
        buffers_leave_links(self, region);
        spin_lock(&region->lock);
        pol__buffers_retire(self, region);
        spin_unlock(&region->lock);
    }
    return (struct parcel *)parcel;
}

/* The part of a region's memory that one of its holds answers for. */
static size_t share_of(struct region *region, size_t more_holds)
{
    spin_lock(&region->lock);
    size_t share = (sizeof *region + region->bytes) / (region_counter(region) + more_holds);
    spin_unlock(&region->lock);
    return share;
}

/* An estimate: a long way down the links, or a region that others use as well, counts for less. */
static size_t share_of_linked(struct region *region)
{
    size_t share = 0;
    struct region *queue[LINKS_WEIGHED + 1] = {region};
    pol__lock(&pol__regions.topology);
    for (size_t next = 0, count = 1; next < count; next++) {
        for (struct hold *link = queue[next]->links; link && count <= LINKS_WEIGHED;
             link = next_link_from(queue[next], link)) {
            queue[count++] = hold_region(link);
            share += is_global(hold_region(link)) ? 0 : share_of(hold_region(link), 0);
        }
    }
    pol__unlock(&pol__regions.topology);
    return share;
}

void pol__parcel_weigh(struct parcel *parcel, const void *channel)
{
    const struct page *page = page_find((uintptr_t)channel);
    if (!page || !page->zone)
        return;
    const struct hold *source = as_hold(parcel)->source;
    struct region *region = hold_region(source);
    as_hold(parcel)->weight =
        share_of(region, source->count - 1) + (has_links(region) ? share_of_linked(region) : 0);
}

void pol__parcel_unbuffer(struct parcel *parcel)
{
    if (as_hold(parcel)->weight)
        pol__object_keeps(as_hold(parcel)->channel, -(int64_t)as_hold(parcel)->weight);
}

/* No parcel takes a hold on pol_global(), so its descriptor will do for that. */
void *pol__keeper_of(struct goroutine *self, const void *object)
{
    struct region *home = pol__region_for_word((uintptr_t)object);
    return is_global(home) ? (void *)home : holder_find(holder_of(self), home);
}

void *pol__parcel_keeper(struct parcel *parcel)
{
    return as_hold(parcel)->source;
}

void pol__parcel_hold_again(struct goroutine *self, struct parcel *parcel)
{
    (void)pol__hold_acquire(self, hold_region(as_hold(parcel)->source));
}

void pol__parcel_cancel(struct goroutine *self, struct parcel *parcel)
{
    holder_of(self)->gives = false;
    forget_message(self, as_hold(parcel));
    hold_free(self, as_hold(parcel));
}

/* Collectors may be reading the sender's set, so a spent hold stays there for it to remove.
 * A sender has no orphans, so that place is free to say which. */
void pol__parcel_seal(struct parcel *parcel, const void *channel)
{
    struct hold *source = as_hold(parcel)->source;
    as_hold(parcel)->channel = channel;
    if (channel && as_hold(parcel)->weight)
        pol__object_keeps(channel, (int64_t)as_hold(parcel)->weight);
    if (unlikely(as_hold(parcel)->unread))
        read_message(as_hold(parcel));
    struct region *region = hold_lock_region(source);
    region_add_hold(region, as_hold(parcel));
    if (--source->count == 0) {
        region_remove_hold(region, source);
        holder_of(source->goroutine)->orphans = source;
    }
    spin_unlock(&region->lock);
}

void pol__parcel_sent(struct goroutine *self)
{
    struct holder *holder = holder_of(self);
    struct hold *spent = holder->orphans;
    holder->gives = false;
    if (spent) {
        holder->orphans = NULL;
        pol__hold_discard(self, spent);
    }
}

/* We become a holder first, so that only the present claimant is waited for: later ones stop us. */
struct hold *pol__hold_adopt(struct goroutine *self, struct hold *parcel)
{
    struct region *region = hold_lock_region(parcel);
    parcel->kind = HOLD_GOROUTINE;
    parcel->goroutine = self;
    if (unlikely(is_claimed(region))) {
        spin_unlock(&region->lock);
        pol__await_unclaimed(self, region);
        region = hold_lock_region(parcel);
    }
    forget_message(self, parcel);
    struct hold *hold = holder_find(holder_of(self), region);
    if (hold && hold->count < UINT32_MAX) {
        region_remove_hold(region, parcel);
        spin_unlock(&region->lock);
        hold_free(self, parcel);
        hold->count++;
        return hold;
    }
    spin_unlock(&region->lock);
    holder_add(holder_of(self), parcel);
    return parcel;
}

void pol__parcel_open(struct goroutine *self, struct parcel *parcel)
{
    pol__hold_adopt(self, as_hold(parcel));
}

void pol__parcel_drop(struct goroutine *self, struct parcel *parcel)
{
    holder_adopt_orphan(holder_of(self), as_hold(parcel));
}

const void *pol__visit_parcels(struct region *region, parcel_visitor *visit, void *context)
{
    const void *channel = NULL;
    spin_lock(&region->lock);
    for (struct hold *hold = region->holds; hold && hold->kind != HOLD_DORMANT; hold = hold->next) {
        if (hold->in_set)
            continue;
        channel = hold->kind == HOLD_PARCEL ? hold->channel : NULL;
        visit(context, channel, &hold->word, sizeof hold->word);
        for (struct message_part *part = hold->more; part; part = part->more)
            visit(context, channel, part->words, sizeof part->words);
    }
    bool is_all = region_counter(region) == 1 && !region->deferred;
    spin_unlock(&region->lock);
    return is_all ? channel : NULL;
}
