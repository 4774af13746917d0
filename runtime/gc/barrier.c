/* The barrier of POL_STORE. Between cycles it sets a card for the next minor collection. While one
 * marks, it marks what was stored, so that no item which has been scanned points to an unmarked
 * one.
 *
 * If a stop comes between the store and any of this, it finds the value on the stack. A collection
 * then promotes it, and no card is needed; a cycle marks it. */
#include "runtime/gc/cycle.h"
#include "sched/choices.h"

static void shade(struct goroutine *self, struct collection *collection, uintptr_t word)
{
    struct page *page = condemned_page(collection, word);
    size_t index = page ? slot_index(page, word) : 0;
    if (!page || !slot_is_live(page, index)) {
        if (unlikely(pol__settings.check))
            pol__check_note_stray(collection, word);
        return;
    }
    uint64_t bit = slot_bit(index);
    if (slot_is_marked(page, index) || atomic_fetch_or(&page->bits[index / 64].mark, bit) & bit ||
        page->pointer_free)
        return;
    char *item = slot_start(page, index);
    pol__crew_log(collection->crew, pol__worker_index(self),
                  (struct grey){item, item + page->slot_size, page});
}

/* Where the size is not known, the store may have reached to the end of its element. */
static size_t stored_size(const struct page *page, const char *slot, size_t size)
{
    const char *item = slot_start(page, slot_index(page, (uintptr_t)slot));
    size_t offset = (size_t)(slot - item), stride = page->zone->stride;
    return size ? size : smaller(stride - offset % stride, page->slot_size - offset);
}

/* Another holder may have stored there since, and then it shades that value, and ours is gone. */
static void shade_stored(struct goroutine *self, struct heap *heap, const struct page *page,
                         const char *slot, size_t size)
{
    struct collection *collection = &heap->cycle->collection;
    const struct zone *zone = page->zone;
    size = stored_size(page, slot, size);
    if (size == sizeof(uintptr_t)) {
        shade(self, collection, read_word(slot));
        return;
    }
    const char *item = slot_start(page, slot_index(page, (uintptr_t)slot));
    size_t first = (size_t)(slot - item) % zone->stride;
    for (const struct pol_impl_field *field = zone->type->fields; field->name; field++) {
        size_t step = field_step(field), end = smaller(field->offset + field->size, first + size);
        size_t at = first > field->offset ? first - (first - field->offset) % step : field->offset;
        for (; at < end; at += step)
            shade(self, collection, read_word(slot - first + at));
    }
}

static NOINLINE void remember(struct page *page, const char *slot, size_t size)
{
    if (unlikely(has_attention(pol__current(), ATTENTION_FORKED)))
        return;
    struct goroutine *self = pol__enter("POL_STORE");
    struct region *region = atomic_load(&page->remembers) ? page_owner(page) : NULL;
    enum cycle_stage stage = region ? heap_stage(region->heap) : CYCLE_CONDEMNING;
    if (stage == CYCLE_MARKING) {
        shade_stored(self, region->heap, page, slot, size);
    } else if (stage != CYCLE_CONDEMNING) {
        spin_lock(&region->lock);
        if (!heap_is_marking(region->heap))
            pol__page_dirty(region->heap, page, (uintptr_t)slot, (uintptr_t)slot + 1);
        spin_unlock(&region->lock);
    }
    pol__leave(self);
}

/* No card is set while a cycle marks. The steps of a seeded run must not depend on cards. */
static ALWAYS_INLINE void stored(const char *slot, const void *value, size_t size)
{
    struct page *page = page_find((uintptr_t)slot);
    /* Relaxed: a stop comes between any change to them and the marking that relies on it. */
    if (page &&
        (atomic_load_explicit(&page->remembers, memory_order_relaxed) || calls_are_steps())) {
        size_t card = (size_t)(slot - page->start) >> (page->shift - CARD_COUNT_SHIFT);
        if (!(atomic_load_explicit(&page->cards, memory_order_relaxed) >> card & 1) ||
            calls_are_steps())
            remember(page, slot, size);
    }
    __asm__ volatile("" : : "r"(slot), "r"(value) : "memory");
}

void pol_impl_stored_bytes(const void *slot, const void *value, size_t size)
{
    stored(slot, value, size);
}

void pol_impl_stored(const void *slot, const void *value)
{
    stored(slot, value, 0);
}
