/* What the code of `polder cc` calls to open and close its slots: see polder/infer.h.
 *
 * These calls are not in the program's source, so they leave errno alone. */
#include "runtime/region/holds.h"

#include <polder/infer.h>

static bool has_flag(const struct pol_impl_slot *slot, uint32_t flag)
{
    return slot && slot->flags & flag;
}

/* The program has no way to hear of it, and to go on in pol_global() would hide pointers. */
static void require_memory(bool succeeded, const struct pol_impl_slot *slot)
{
    if (unlikely(!succeeded))
        pol__fatal("there is no memory for the inferred region \"%s\"", slot->name);
}

pol_region *pol_impl_auto(void)
{
    return pol_global();
}

/* The compiler sees to it that a plain target outlasts the slot. A collected source is linked even
 * to that, because its garbage outlives what it points to in other goroutines. */
static void add_links(const struct pol_impl_slot *slot)
{
    bool links_global = has_flag(slot, POL_IMPL_SLOT_LINKS_GLOBAL);
    for (uint32_t i = 0; i < slot->link_count; i++) {
        struct pol_impl_slot *target = slot->links[i];
        links_global |= !target;
        if (has_flag(target, POL_IMPL_SLOT_REGION) &&
            (slot->flags | target->flags) & POL_IMPL_SLOT_COLLECTED)
            require_memory(pol_region_link(slot->region, pol_impl_slot_open(target)) == POL_OK,
                           slot);
    }
    if (links_global)
        require_memory(pol_region_link(slot->region, pol_global()) == POL_OK, slot);
}

pol_region *pol_impl_slot_open(struct pol_impl_slot *slot)
{
    if (!slot)
        return pol_global();
    if (slot->region)
        return slot->region;
    int saved = errno;
    slot->region = pol_region_new(&(pol_region_options){
        .name = slot->name,
        .gc = has_flag(slot, POL_IMPL_SLOT_COLLECTED) ? POL_GC_FIXED : POL_GC_OFF});
    require_memory(slot->region, slot);
    if (slot->link_count || has_flag(slot, POL_IMPL_SLOT_LINKS_GLOBAL))
        add_links(slot);
    errno = saved;
    return slot->region;
}

void pol_impl_slot_close(struct pol_impl_slot *slot)
{
    int saved = errno;
    pol_region_release(slot->region);
    slot->region = NULL;
    errno = saved;
}

/* ---- Messages ---- */

int pol_impl_slot_send(pol_chan *ch, const void *value, size_t size, int64_t deadline,
                       struct pol_impl_slot *slot)
{
    if (!has_flag(slot, POL_IMPL_SLOT_GIVEN) || !slot->region)
        return pol_chan_send(ch, value, size, deadline);
    int result = pol_chan_give(ch, value, size == POL_IMPL_POINTER_SIZE ? sizeof(void *) : size,
                               slot->region, deadline);
    require_memory(result != POL_ENOMEM, slot);
    if (result == POL_OK)
        slot->region = NULL;
    return result;
}

/* A region that came with a message has had one holder at a time, so our hold on it is a new one,
 * and is first in the set. */
int pol_impl_slot_recv(pol_chan *ch, void *value, size_t size, int64_t deadline,
                       struct pol_impl_slot *slot)
{
    if (!has_flag(slot, POL_IMPL_SLOT_GIVEN))
        return pol_chan_recv(ch, value, size, deadline);
    struct goroutine *self = pol__enter("pol_recv");
    uint32_t holds = holder_of(self)->count;
    pol__leave(self);
    int result = pol_chan_recv(ch, value, size, deadline);
    pol__enter("pol_recv");
    const struct holder *holder = holder_of(self);
    pol_region *received = holder->count > holds ? region_handle(hold_region(holder->first)) : NULL;
    pol__leave(self);
    if (received && slot->region)
        require_memory(pol_region_absorb(slot->region, received) == POL_OK, slot);
    else if (received)
        slot->region = received;
    return result;
}
