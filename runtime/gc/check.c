/* POLDER_DEBUG=check: the heap's own invariants, and the program's side of the bargain. */
#include "runtime/gc/cycle.h"

#include "sched/suspend/suspend.h"

static size_t check_pages(const struct region *region, struct page **list)
{
    size_t bytes = 0;
    for (struct page *page = *list, *previous = NULL; page; previous = page, page = page->next) {
        REQUIRE(page_find((uintptr_t)page->start) == page, "the zone finder has lost a page");
        REQUIRE(page_owner(page) == region, "a page is on the list of another region");
        REQUIRE(page->previous == previous, "a list of pages is broken");
        REQUIRE(page_home(region->heap, page) == list, "a page is on the wrong list");
        REQUIRE(is_condemned(NULL, page) && !page->trim,
                "a collection has left its mark on a page");
        size_t old = 0;
        for (size_t word = 0; word < page_bit_words(page); word++) {
            const struct slot_bits *bits = &page->bits[word];
            REQUIRE(!(mark_bits(bits) & ~live_bits(bits)), "a free slot is marked");
            REQUIRE(page->young || mark_bits(bits) == live_bits(bits),
                    "a young item is on an old page");
            old += (size_t)__builtin_popcountl(mark_bits(bits));
        }
        REQUIRE(old == page->old, "a page has miscounted its old items");
        bytes += page->size;
    }
    return bytes;
}

void pol__check_heap(const struct region *region)
{
    struct heap *heap = region->heap;
    if (heap_stage(heap) != CYCLE_NONE)
        return;
    size_t bytes = check_pages(region, &heap->young) + check_pages(region, &heap->scanned) +
                   check_pages(region, &heap->quiet);
    REQUIRE(bytes == region->bytes, "a region has miscounted its pages");
    for (struct page *page = heap->dirty; page; page = page->next_dirty)
        REQUIRE(page_owner(page) == region && atomic_load(&page->cards),
                "a clean page is listed as dirty");
    FOR_EACH_ZONE(zone, heap)
    {
        for (struct page *page = zone->available; page; page = page->next_available)
            REQUIRE(page->zone == zone && page->available,
                    "a zone offers a page that is not its own");
    }
}

/* One pointer of one element. */
struct edge {
    struct collection *collection;
    const struct page *page;
    const char *element;
    const struct pol_impl_field *field;
    uintptr_t word;
};

static void each_edge(struct edge edge, void (*check)(const struct edge *edge))
{
    for (edge.field = edge.page->zone->type->fields; edge.field && edge.field->name; edge.field++) {
        size_t step = field_step(edge.field);
        for (size_t offset = 0; offset < edge.field->size; offset += step) {
            edge.word = read_word(edge.element + edge.field->offset + offset);
            /* A slice without elements may point anywhere. */
            if (!edge.field->is_slice ||
                read_word(edge.element + edge.field->offset + offset + offsetof(pol_slice, cap)))
                check(&edge);
        }
    }
}

static _Noreturn void report(const struct edge *edge, const char *fault, const char *detail,
                             const char *fix)
{
    char label[REGION_LABEL_SIZE];
    pol__misuse("check", fix, "found that field \"%s\" of item %p, of type %s in %s, %s%s",
                edge->field->name, (const void *)edge->element, edge->page->zone->type->name,
                pol__region_label(page_owner(edge->page), label), fault, detail);
}

/* pol_global() is let off: nothing in it moves, and static data often keeps it alive. */
static void check_link(const struct edge *edge)
{
    const pol_region *handle = pol_region_of((const void *)edge->word);
    struct region *from = page_owner(edge->page), *to = handle ? region_resolve(handle) : NULL;
    if (!to || to == from || to->gc == POL_GC_OFF || is_global(to))
        return;
    bool linked = pol__is_linked(from, handle);
    char label[REGION_LABEL_SIZE];
    if (!linked)
        report(edge, "points into a collected region that is not linked to it: ",
               pol__region_label(to, label),
               "call pol_region_link(from, to) before storing the pointer, or merge the regions");
}

static bool is_listed(const pol_type *type, size_t offset)
{
    for (const struct pol_impl_field *field = type->fields; field && field->name; field++) {
        if (offset - field->offset < field->size)
            return true;
    }
    return false;
}

/* Only the exact address of an item counts, so that a number is seldom taken for a pointer. */
static void check_unlisted(struct collection *collection, const struct page *page,
                           const char *element)
{
    const pol_type *type = page->zone->type;
    char label[REGION_LABEL_SIZE];
    for (size_t offset = 0; offset + sizeof(void *) <= type->size; offset += sizeof(void *)) {
        uintptr_t word = read_ambiguous(element + offset);
        struct page *to = condemned_page(collection, word);
        size_t index = to ? slot_index(to, word) : 0;
        if (to && word == (uintptr_t)slot_start(to, index) && !is_listed(type, offset) &&
            (slot_is_live(to, index) || slot_is_marked(to, index)))
            pol__misuse(
                "check",
                "list the field in POL_TYPE; if it is a number, do not keep a bare address in it",
                "found that the field at offset %zu of item %p, of type %s in %s, points to an "
                "item of type %s but is missing from POL_TYPE",
                offset, (const void *)element, type->name,
                pol__region_label(page_owner(page), label), to->zone->type->name);
    }
}

void pol__check_elements(struct collection *collection, const struct page *page, char *start,
                         const char *end)
{
    const struct zone *zone = page->zone;
    if (!zone->typed || (page->pointer_free && zone->type->align < sizeof(void *)))
        return;
    for (; start + zone->stride <= end; start += zone->stride) {
        each_edge((struct edge){collection, page, start, NULL, 0}, check_link);
        check_unlisted(collection, page, start);
    }
}

struct search {
    const struct edge *edge;
    bool found;
};

static void search_roots(void *context, const void *start, size_t size)
{
    struct search *search = context;
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t))
        search->found |= read_ambiguous((const char *)start + offset) == search->edge->word;
}

/* Another holder may have been stopped between a store and its card, with the value in hand. */
static bool may_be_storing(const struct edge *edge)
{
    struct search search = {edge, false};
    struct goroutine *goroutine;
    for (size_t i = 1; (goroutine = paused_goroutine(&edge->collection->pause, i)); i++)
        pol__visit_roots(goroutine, NULL, search_roots, &search);
    return search.found;
}

static _Noreturn void report_broken_promise(const struct edge *edge)
{
    if (edge->page->zone->type->promise == POL_IMPL_ONCE)
        report(edge, "was set after the item was built, which breaks the promise of ",
               "POL_TYPE_ONCE", "describe the type with POL_TYPE, or set the field with POL_STORE");
    report(edge, "was set without POL_STORE, which breaks the promise of ", "POL_TYPE_TRACKED",
           "set the field with POL_STORE, or describe the type with POL_TYPE");
}

static void check_not_young(const struct edge *edge)
{
    struct page *to = page_find(edge->word);
    if (!to || page_owner(to) != edge->collection->target)
        return;
    size_t index = slot_index(to, edge->word);
    if (slot_is_live(to, index) && !slot_is_marked(to, index) && !may_be_storing(edge))
        report_broken_promise(edge);
}

static bool has_card(const struct page *page, const char *element)
{
    unsigned shift = page->shift - CARD_COUNT_SHIFT;
    size_t offset = (size_t)(element - page->start);
    size_t first = offset >> shift, last = (offset + page->zone->stride - 1) >> shift;
    return (atomic_load(&page->cards) >> first) << (63 - (last - first)) != 0;
}

static void check_promises_on(struct collection *collection, const struct page *page)
{
    for (; page; page = page->next) {
        size_t stride = page->zone->stride;
        for (size_t i = 0; atomic_load(&page->remembers) && i < page->slots; i++) {
            const char *end = slot_start(page, i + 1);
            for (const char *at = slot_start(page, i);
                 slot_is_marked(page, i) && at + stride <= end; at += stride) {
                if (!has_card(page, at))
                    each_edge((struct edge){collection, page, at, NULL, 0}, check_not_young);
            }
        }
    }
}

/* After pol_free, an old item may rightly point to a slot that has been used again. */
void pol__check_promises(struct collection *collection)
{
    const struct heap *heap = collection->target->heap;
    if (heap->has_freed || heap->marks_are_spoiled)
        return;
    check_promises_on(collection, heap->young);
    check_promises_on(collection, heap->quiet);
}

/* The end of an item is also the address of the next, which a field may rightly point to. So we can
 * tell only where the next slot is free, as it is for the newest item of each type. */
static void check_not_own_end(const struct edge *edge)
{
    const struct page *page = edge->page;
    if (edge->word == (uintptr_t)edge->element + page->slot_size &&
        edge->word < (uintptr_t)page->start + page->size &&
        !slot_is_live(page, slot_index(page, edge->word)))
        report(edge, "points just past its own item, ", "and would not follow when that moves",
               "store a length instead, or add a member after the array, or allocate the item with "
               "POL_NEW_ARRAY(region, T, 1)");
}

static void check_end_pointers_on(struct collection *collection, const struct page *page)
{
    for (; page; page = page->next) {
        bool may_have = key_is_single(page->zone->key) && !page->pointer_free;
        for (size_t i = 0; may_have && i < page->slots; i++) {
            if (slot_is_live(page, i))
                each_edge((struct edge){collection, page, slot_start(page, i), NULL, 0},
                          check_not_own_end);
        }
    }
}

void pol__check_end_pointers(struct collection *collection)
{
    const struct heap *heap = collection->target->heap;
    if (collection->target->gc != POL_GC_MOVING)
        return;
    check_end_pointers_on(collection, heap->young);
    check_end_pointers_on(collection, collection->minor ? NULL : heap->scanned);
    check_end_pointers_on(collection, collection->minor ? NULL : heap->quiet);
}

/* ---- Cycles. Marking again with the holders stopped, from their stacks and from all that is
 * marked, must find nothing new. But a stray word, which led nowhere when it was followed, may have
 * come to point to a new item since. ---- */

void pol__check_note_stray(struct collection *collection, uintptr_t word)
{
    if (!collection->incremental || word < CHUNK_SIZE || word >> ADDRESS_BITS)
        return;
    struct pointer_set *strays = &collection->strays;
    pol__lock(&collection->crew->lock);
    collection->lost_strays |=
        !pol__set_has(strays, (void *)word) && !pol__set_add(strays, (void *)word);
    pol__unlock(&collection->crew->lock);
}

static bool was_missed(const struct collection *collection, uintptr_t word)
{
    const struct page *page = condemned_page(collection, word);
    size_t index = page ? slot_index(page, word) : 0;
    return page && slot_is_live(page, index) && !slot_is_marked(page, index) &&
           !pol__set_has(&collection->strays, (void *)word);
}

static void check_edge_is_marked(const struct edge *edge)
{
    if (!was_missed(edge->collection, edge->word))
        return;
    if (zone_makes_promise(edge->page->zone))
        report_broken_promise(edge);
    REQUIRE(false, "incremental marking has missed a write to an item");
}

static void check_words_are_marked(void *collection, const void *start, size_t size)
{
    for (size_t offset = 0; offset + sizeof(uintptr_t) <= size; offset += sizeof(uintptr_t))
        REQUIRE(!was_missed(collection, read_ambiguous((const char *)start + offset)),
                "incremental marking has missed a word of a stack or of an untyped item");
}

static void check_run_is_marked(struct tracer *tracer, struct page *page, char *start, char *end)
{
    struct collection *collection = tracer->collection;
    const struct zone *zone = page->zone;
    if (zone->scan == SCAN_WORDS)
        check_words_are_marked(collection, start, (size_t)(end - start));
    for (char *at = start; zone->typed && !page->pointer_free && at + zone->stride <= end;
         at += zone->stride)
        each_edge((struct edge){collection, page, at, NULL, 0}, check_edge_is_marked);
}

void pol__check_cycle(struct collection *collection)
{
    if (collection->lost_strays)
        return;
    struct goroutine *goroutine;
    for (size_t i = 0; (goroutine = paused_goroutine(&collection->pause, i)); i++)
        pol__visit_roots(goroutine, collection->own_frames_end, check_words_are_marked, collection);
    const struct heap *heap = collection->target->heap;
    struct page *lists[PAGE_LISTS] = {heap->young, heap->scanned, heap->quiet};
    for (size_t i = 0; i < PAGE_LISTS; i++) {
        for (struct page *page = lists[i]; page; page = page->next) {
            REQUIRE(is_condemned(collection, page) && !atomic_load(&page->cards),
                    "a page has slipped through a cycle");
            pol__each_run(&collection->tracer,
                          (struct grey){page->start, page_items_end(page), page}, false,
                          check_run_is_marked);
        }
    }
}
