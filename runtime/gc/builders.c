/* A once-only item gets its pointers with no barrier for as long as a stack points to it. So each
 * stop notes those that a stack does point to, and they are scanned again at the next. */
#include "runtime/gc/collection.h"

struct search {
    struct collection *collection;
    builder_visitor *visit;
};

static void look_at(const struct search *search, uintptr_t word)
{
    struct page *page = page_find(word);
    struct region *owner = page ? page_owner(page) : NULL;
    if (!owner || !pol__set_has(&search->collection->pause.regions, owner) || !page->zone ||
        page->zone->type->promise != POL_IMPL_ONCE || page->pointer_free)
        return;
    size_t index = slot_index(page, word);
    if (slot_is_live(page, index))
        search->visit(search->collection, page, slot_start(page, index));
}

static void look_at_biased(void *search, uintptr_t base, uintptr_t slot)
{
    (void)base;
    look_at(search, slot);
}

static void search_range(void *context, const void *start, size_t size)
{
    struct search *search = context;
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t)) {
        uintptr_t word = read_ambiguous((const char *)start + offset);
        if (word >= CHUNK_SIZE) {
            look_at(search, word);
            look_at(search, word - 1);
            look_at(search, word + POL_IMPL_WORD);
            pol__visit_slots_after(search->collection, word, look_at_biased, search);
        }
    }
    count_work(search->collection, size);
}

void pol__visit_builders(struct collection *collection, struct goroutine *goroutine,
                         builder_visitor *visit)
{
    pol__visit_roots(goroutine, collection->own_frames_end, search_range,
                     &(struct search){collection, visit});
}

/* A young item needs no card, and a dead one must get none. */
static void dirty(struct collection *collection, struct page *page, char *item)
{
    struct heap *heap = swept_heap(collection, page_owner(page));
    if (!heap ||
        !(heap_is_marking(heap) || slot_is_marked(page, slot_index(page, (uintptr_t)item))))
        return;
    size_t cards_before = heap->card_bytes;
    pol__page_dirty(heap, page, (uintptr_t)item, (uintptr_t)item + page->slot_size);
    collection->builder_bytes += heap->card_bytes - cards_before;
}

void pol__note_builders(struct collection *collection)
{
    bool any = false;
    struct region *region;
    for (size_t i = 0; (region = claimed_region(collection, i)); i++)
        any |= swept_heap(collection, region) && region->heap->has_once;
    struct goroutine *goroutine;
    for (size_t i = 0; any && (goroutine = paused_goroutine(&collection->pause, i)); i++)
        pol__visit_builders(collection, goroutine, dirty);
    const struct heap *heap = collection->target->heap;
    for (size_t i = 0; (goroutine = pol__unnoted_dormant(heap, i)); i++)
        pol__visit_builders(collection, goroutine, dirty);
    const struct pointer_set *items = pol__dormant_builders(heap);
    for (size_t i = 0; items && i < items->count; i++)
        look_at(&(struct search){collection, dirty}, (uintptr_t)pointer_set_at(items, i));
}
