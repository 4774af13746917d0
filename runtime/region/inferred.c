/* What the code of `polder cc` calls to open and close its slots: see polder/infer.h.
 *
 * These calls are not in the program's source, so they leave errno alone. */
#include "runtime/region/inferred.h"

#include "runtime/region/buffers.h"
#include "runtime/region/holds.h"
#include "runtime/region/merge.h"
#include "sched/choices.h"

#define LARGEST_SPARE (32 * KIB)

enum {
    MISSES_BEFORE_SPARE = 64,
    SKIPPED_AFTER_MERGE = 64
};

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

/* A collected region costs as much to make as fifty items. So a goroutine that keeps closing small
 * ones keeps the last as a spare, garbage and all, and goes on in it. NULL if the slot may not. */
static struct locals *spare_keeper(const struct pol_impl_slot *slot)
{
    uint32_t flags = slot->flags & ~(uint32_t)POL_IMPL_SLOT_TAKES_MERGES;
    if (flags != (POL_IMPL_SLOT_REGION | POL_IMPL_SLOT_COLLECTED) || slot->link_count ||
        !pol_impl_frame_room)
        return NULL;
    struct goroutine *self = pol__enter("POL_AUTO");
    const struct holder *holder = holder_of(self);
    bool may_keep =
        holder->has_locals && !holder->ending && atomic_load(&pol__regions.stage) == STAGE_RUNNING;
    struct locals *locals = may_keep ? locals_of(self) : NULL;
    pol__leave(self);
    return locals;
}

static bool keep_as_spare(const struct pol_impl_slot *slot)
{
    struct locals *locals = spare_keeper(slot);
    if (!locals || locals->spare)
        return false;
    struct region *region = region_resolve(slot->region);
    struct goroutine *self = pol__enter("POL_AUTO");
    spin_lock(&region->lock);
    bool fits = region_counter(region) == 1 && region->bytes <= LARGEST_SPARE &&
                !atomic_load(&region->objects);
    spin_unlock(&region->lock);
    pol__leave(self);
    if (fits && locals->spares_missed < MISSES_BEFORE_SPARE)
        locals->spares_missed++;
    else if (fits)
        locals->spare = slot->region;
    return locals->spare;
}

pol_region *pol_impl_slot_open(struct pol_impl_slot *slot)
{
    if (!slot)
        return pol_global();
    if (slot->region)
        return slot->region;
    struct locals *locals = spare_keeper(slot);
    if (locals && locals->spare) {
        slot->region = locals->spare;
        locals->spare = NULL;
        return slot->region;
    }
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

/* ---- A slot's buffer. It takes over what its goroutine has reserved in the region, so that the
 * inline path need not look that up. This is user code, as the inline path of pol_new() is. ---- */

static struct pol_impl_buffer *reserved_for(const struct pol_impl_slot *slot)
{
    struct pol_impl_buffer *buffer = &((struct pol_impl_buffers *)pol_impl_locals())->plain[0];
    return buffer->region == slot->region ? buffer : NULL;
}

void pol__slot_refill(struct pol_impl_slot *slot)
{
    struct pol_impl_buffer *buffer = reserved_for(slot);
    if (buffer && buffer->cursor != buffer->limit) {
        slot->cursor = buffer->cursor;
        buffer->cursor = slot->limit = buffer->limit;
    }
}

/* What is given back keeps the figures true, and the guess at the size of the next region. */
static void give_back_buffer(struct pol_impl_slot *slot)
{
    struct pol_impl_buffer *buffer = reserved_for(slot);
    if (buffer && buffer->limit == slot->limit && buffer->cursor == buffer->limit)
        buffer->cursor = slot->cursor;
    slot->cursor = slot->limit = 0;
}

size_t pol_impl_frame_room;

void pol__slots_start(void)
{
    bool is_watched = pol__settings.check || pol__settings.stats || pol__settings.trace_path;
    pol_impl_frame_room = is_watched || collections_are_drawn() ? 0 : POL_IMPL_SLOT_FRAME_SIZE;
}

void *pol__slot_take(struct pol_impl_slot *slot, size_t size, size_t align)
{
    uintptr_t start = round_up(slot->cursor, align);
    if (start >= slot->limit || size > slot->limit - start)
        return NULL;
    slot->cursor = start + round_up(size ? size : 1, POL_IMPL_WORD);
    return (void *)start;
}

void pol_impl_slot_close(struct pol_impl_slot *slot)
{
    give_back_buffer(slot);
    if (!keep_as_spare(slot)) {
        int saved = errno;
        pol_region_release(slot->region);
        errno = saved;
    }
    slot->region = NULL;
}

/* ---- Merges. Only running tells whether the branch to one is rare, so each buys a respite. ----
 */

int pol_impl_slot_young(struct pol_impl_slot *young, struct pol_impl_slot *home)
{
    if (!has_flag(home, POL_IMPL_SLOT_TAKES_MERGES))
        return false;
    if (home->to_skip) {
        home->to_skip--;
        return false;
    }
    young->flags = home->flags & ~(uint32_t)POL_IMPL_SLOT_TAKES_MERGES;
    return true;
}

void pol_impl_slot_merge(struct pol_impl_slot *young, struct pol_impl_slot *home)
{
    if (!young->region)
        return;
    int saved = errno;
    require_memory(pol__region_take_in(pol_impl_slot_open(home), young->region) == POL_OK, home);
    young->region = NULL;
    home->to_skip = pol__settings.check ? 0 : SKIPPED_AFTER_MERGE;
    errno = saved;
}

/* ---- Messages ---- */

int pol_impl_slot_send(pol_chan *ch, const void *value, size_t size, int64_t deadline,
                       struct pol_impl_slot *slot)
{
    if (!has_flag(slot, POL_IMPL_SLOT_GIVEN) || !slot->region)
        return pol_chan_send(ch, value, size, deadline);
    give_back_buffer(slot);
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
    const struct holder *holder = holder_of(pol__current());
    uint32_t holds = holder->count;
    int result = pol_chan_recv(ch, value, size, deadline);
    pol_region *received = holder->count > holds ? region_handle(hold_region(holder->first)) : NULL;
    if (received && slot->region)
        require_memory(pol_region_absorb(slot->region, received) == POL_OK, slot);
    else if (received)
        slot->region = received;
    return result;
}
