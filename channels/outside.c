/* Channels in no region, which anybody may use: those of polder.hpp, and of a group's members.
 *
 * The collector does not look into them, and they carry no parcels. One can outlast its run, and
 * then has dropped goroutines in its queues. So its stamp has the number of the run, as a lock's
 * has, and every call takes the path that checks. */
#include "channels/channel.h"

#include "runtime/heap/page.h"

#define RUN_BITS 16

static uint64_t stamp_for(const pol_chan *ch)
{
    return (uint64_t)(uintptr_t)ch << RUN_BITS | pol__run_number % (1U << RUN_BITS);
}

bool pol__chan_is_outside(pol_chan *ch)
{
    /* It may be one whose region has gone, which the caller is about to report. */
    uint64_t stamp = stamp_for(ch);
    if ((read_ambiguous((const void *)&ch->stamp) ^ stamp) >> RUN_BITS)
        return false;
    if (unlikely(atomic_load(&ch->stamp) != stamp)) {
        chan_lock(ch);
        if (atomic_load(&ch->stamp) != stamp)
            ch->senders.first = ch->receivers.first = NULL;
        atomic_store(&ch->stamp, stamp);
        chan_unlock(ch);
    }
    return true;
}

size_t pol_impl_chan_size(size_t item_size, size_t capacity)
{
    size_t size;
    if (__builtin_mul_overflow(item_size, capacity, &size) || size > SIZE_MAX / 4 ||
        capacity > SIZE_MAX / 4)
        return 0;
    return sizeof(pol_chan) + size + edges_extra_bytes(item_size, capacity);
}

/* On any thread. Its first use in a run puts that run in the stamp. */
pol_chan *pol_impl_chan_init(void *memory, size_t item_size, size_t capacity)
{
    pol_chan *ch = memset(memory, 0, sizeof *ch);
    ch->item_size = item_size;
    ch->capacity = capacity;
    atomic_init(&ch->hindrances, CHAN_NEEDS_CARE);
    atomic_init(&ch->shortcut_size, NO_SHORTCUT);
    atomic_init(&ch->ready, chan_readiness(ch));
    atomic_init(&ch->stamp, (uint64_t)(uintptr_t)ch << RUN_BITS);
    return ch;
}

void pol__chan_finish_outside(pol_chan *ch)
{
    label_finalize(&ch->label);
    /* So that a late use still takes the path that checks. */
    ch->item_size = SIZE_MAX;
    atomic_store(&ch->stamp, 0);
}

/* On any thread, once nobody else uses it. */
void pol_impl_chan_finish(pol_chan *ch, void (*destroy)(const void *message))
{
    for (size_t i = 0; i < ch->count; i++)
        destroy(ch->buffer + (ch->head + i) % ch->capacity * ch->item_size);
    /* A goroutine must not be suspended with the allocator's lock. */
    bool frees_name = atomic_load(&ch->label.name) && pol__current()->id != 0;
    struct goroutine *self = frees_name ? pol__enter("polder::chan") : NULL;
    pol__chan_finish_outside(ch);
    if (self)
        pol__leave(self);
}
