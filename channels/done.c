/* The channels that close when a group is cancelled.
 *
 * A holder of the group's region gets one in that region, which is shared, collected and reclaimed
 * like any channel. A member need not hold anything, so it gets one that is in no region and lasts
 * as long as the group. They carry no messages, so there is nothing in them to scan. */
#include "channels/channel.h"

#include "platform/meta.h"
#include "runtime/group.h"

#define CALL "pol_group_done"

/* One in a region has its group in the place of the buffer, once the group has adopted it. */
#define SIZE_IN_REGION (sizeof(pol_chan) + sizeof(struct group *))

static struct group **owner_of(pol_chan *ch)
{
    return (struct group **)(void *)ch->buffer;
}

struct group *pol__done_owner(pol_chan *ch)
{
    return atomic_load(&ch->stamp) ? NULL : *owner_of(ch);
}

void pol__done_free(pol_chan *outside)
{
    pol__chan_finish_outside(outside);
    pol__meta_free(outside, sizeof *outside);
}

static void finalize_in_region(struct goroutine *self, void *ch)
{
    (void)self;
    label_finalize(&((pol_chan *)ch)->label);
    if (*owner_of(ch))
        pol__group_lose_done(*owner_of(ch));
}

static pol_chan *done_new(struct goroutine *self, pol_group *handle, enum done_kind kind)
{
    static const struct object_ops ops = {.finalize = finalize_in_region};
    pol_chan *ch = kind == DONE_OUTSIDE
                       ? pol__meta_alloc(sizeof *ch)
                       : pol__object_new(self, pol_region_of(handle), SIZE_IN_REGION, &ops, CALL);
    if (!ch)
        return NULL;
    if (kind == DONE_OUTSIDE)
        pol_impl_chan_init(ch, 0, 0);
    else if (pol__settings.check)
        atomic_init(&ch->hindrances, CHAN_NEEDS_CARE);
    atomic_init(&ch->accepts, CHAN_DONE);
    atomic_init(&ch->shortcut_size, NO_SHORTCUT);
    return ch;
}

pol_chan *pol_group_done(pol_group *group)
{
    struct goroutine *self = pol__enter(CALL);
    /* The handle stays on our stack, where a collection during the allocation finds it. */
    pol_group *volatile kept = group;
    enum done_kind kind;
    struct group *asked = group ? pol__group_for_done(self, group, &kind) : NULL;
    pol_chan *ch = asked ? pol__group_done(asked, kind) : NULL;
    pol_chan *made = asked && !ch ? done_new(self, group, kind) : NULL;
    if (made) {
        made->label.made_at = __builtin_return_address(0);
        step_on_channel(self, made, true);
        ch = pol__group_adopt_done(asked, kind, made);
        if (ch == made && kind == DONE_IN_REGION)
            *owner_of(made) = asked;
        else if (ch != made && kind == DONE_OUTSIDE)
            pol__done_free(made);
    }
    (void)kept;
    pol__leave(self);
    return ch;
}

/* In address order, as a select does. */
void pol__done_lock(pol_chan *const channels[DONE_KINDS])
{
    size_t lower = (uintptr_t)channels[0] > (uintptr_t)channels[1];
    if (channels[lower])
        chan_lock(channels[lower]);
    if (channels[!lower])
        chan_lock(channels[!lower]);
}

void pol__done_close_and_unlock(pol_chan *const channels[DONE_KINDS], struct wake_list *woken)
{
    for (size_t kind = 0; kind < DONE_KINDS; kind++) {
        pol_chan *ch = channels[kind];
        if (!ch)
            continue;
        ch->closed = true;
        for (struct chan_waiter *receiver; (receiver = chan_claim(&ch->receivers, true));) {
            edges_of_notice(waiter_fiber(receiver), chan_closing_key(ch), NULL, 0);
            wake_list_add(woken, receiver->waiter.goroutine);
        }
        chan_unlock(ch);
    }
}
