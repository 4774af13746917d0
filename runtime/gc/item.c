/* One item: freeing it by hand, its size, and what its followers need to know. */
#include "runtime/gc/cycle.h"
#include "sched/warnings.h"

#include <string.h>

struct page *pol__page_of_item(const struct region *region, void *item, const char *call)
{
    char label[REGION_LABEL_SIZE];
    struct page *page = page_find((uintptr_t)item);
    if (!page || page_owner(page) != region)
        pol__misuse(call, "pass the region that it was allocated in",
                    "passed %p, which is not in %s", item, pol__region_label(region, label));
    if (page->zone && (item != slot_start(page, slot_index(page, (uintptr_t)item)) ||
                       page->zone->scan == SCAN_OBJECT))
        pol__misuse(call, "pass the pointer that the allocation returned",
                    "passed %p, which is not the start of an item of %s", item,
                    pol__region_label(region, label));
    return page;
}

static void require_live(struct region *region, struct page *page, void *item, const char *call)
{
    char label[REGION_LABEL_SIZE];
    if (slot_is_live(page, slot_index(page, (uintptr_t)item)))
        return;
    spin_unlock(&region->lock);
    pol__misuse(call, "free each item once, and keep it reachable until then",
                "passed %p, which is already free in %s", item, pol__region_label(region, label));
}

static void *unless_in_slot(const struct page *page, void *address, const void *item)
{
    return pol__item_contains(page, item, address) ? NULL : address;
}

void pol__item_died(struct page *page, const char *item, enum follower_kinds kinds)
{
    if (unlikely(page->followed) &&
        pol__followers_update(page, slot_start(page, slot_index(page, (uintptr_t)item)), kinds,
                              unless_in_slot))
        atomic_fetch_or(&page_owner(page)->deferred_flags, CLEANUPS_ARE_DUE);
}

/* Gives the slot back to the budget. A large item's page stays until the next collection if it is
 * on the list of dirty ones. Returns whether the page is gone. */
static bool refund(struct goroutine *self, struct region *region, struct page *page, size_t index)
{
    struct heap *heap = region->heap;
    bool old = slot_is_marked(page, index);
    reduce(old ? &heap->old_bytes : &heap->allocated, page->slot_size);
    reduce(&heap->scanned_bytes, old && page_is_scanned(page) ? page->slot_size : 0);
    reduce(&heap->traced_bytes, traced_bytes_of(page, old));
    page->old -= old;
    slot_set_marked(page, index, false);
    if (page->zone->slot_size || atomic_load(&page->cards))
        return false;
    struct unprotection unprotection = {0};
    pol__unprotect_page(&unprotection, page);
    pol__unprotect_now(&unprotection);
    page_list_remove(page_home(heap, page), page);
    region_set_bytes(self, region, region->bytes - pol__zone_page_free(self, page));
    return true;
}

/* A page that a cycle has condemned keeps its marks, and stays until it is swept. */
static void free_slot(struct goroutine *self, struct region *region, struct page *page, void *item)
{
    struct heap *heap = region->heap;
    size_t index = slot_index(page, (uintptr_t)item);
    pol__item_died(page, item, ALL_FOLLOWERS);
    pol__slots_set_live(page, index, index + 1, false);
    heap->has_freed = true;
    if (unlikely(heap_stage(heap) == CYCLE_CONDEMNING))
        pol__cycle_use_page(heap, page);
    if (likely(!atomic_load(&page->condemned)) && refund(self, region, page, index))
        return;
    if (page->sites)
        page->sites[index] = NULL;
    if (unlikely(pol__settings.check))
        memset(item, POISON_BYTE, page->slot_size);
    sanitizer_poison(item, page->slot_size);
    if (!page_awaits_sweep(heap, page))
        pol__zone_offer(page, index);
}

void pol_free(pol_region *handle, void *item)
{
    if (!item)
        return;
    struct goroutine *self = pol__enter("pol_free");
    struct region *region = pol__region_for_use(self, handle, "pol_free");
    if (region->gc == POL_GC_FIXED) {
        struct page *page = pol__page_of_item(region, item, "pol_free");
        spin_lock(&region->lock);
        require_live(region, page, item, "pol_free");
        free_slot(self, region, page, item);
        bool has_cleanups = atomic_load(&region->deferred_flags) & CLEANUPS_ARE_DUE;
        spin_unlock(&region->lock);
        if (unlikely(has_cleanups))
            pol__cleanups_start(self, handle);
    }
    pol__leave(self);
}

struct item_extent pol__item_extent(struct page *page, void *item, const char *call)
{
    struct region *region = page_owner(page);
    if (page->zone->typed) {
        spin_unlock(&region->lock);
        pol__misuse(call, "allocate a new array and copy, or use a pol_slice",
                    "passed an item of type %s, not one from pol_alloc", page->zone->type->name);
    }
    require_live(region, page, item, call);
    size_t capacity = page->slot_size - 1;
    return (struct item_extent){page->zone->type,
                                page->zone->slot_size ? capacity : page->item_size, capacity};
}

void pol__item_set_size(struct page *page, size_t size)
{
    if (!page->zone->slot_size)
        page->item_size = size;
}

bool pol__item_contains(const struct page *page, const void *item, const void *address)
{
    return page_find((uintptr_t)address) == page &&
           slot_index(page, (uintptr_t)address) == slot_index(page, (uintptr_t)item);
}

bool pol__item_is_doomed(const struct page *page, const void *item)
{
    return page_awaits_sweep(page_owner(page)->heap, page) &&
           !slot_is_marked(page, slot_index(page, (uintptr_t)item));
}

/* A minor collection looks for arguments only on young pages, and a cycle as it condemns a page. */
void pol__heap_note_cleanup(struct heap *heap, struct page *page, void *argument)
{
    heap->has_cleanups = true;
    if (!page_find((uintptr_t)argument))
        return;
    heap->has_promises = true;
    if (heap_is_marking(heap))
        pol__cycle_add_root(heap->cycle, &argument, sizeof argument);
    else if (page_awaits_sweep(heap, page))
        page->reserved = true;
    else
        pol__page_make_young(heap, page);
}

void pol__heap_note_follower(struct heap *heap, size_t size)
{
    heap->allocated += size;
}

static bool defer_cleanups_on(struct region *region, struct page *page)
{
    bool any = false;
    for (; page; page = page->next)
        any |= page->followed && pol__followers_defer_cleanups(region, page);
    return any;
}

bool pol__heap_defer_cleanups(struct region *region)
{
    struct heap *heap = region->heap;
    if (likely(!heap->has_cleanups))
        return false;
    heap->has_cleanups = false;
    bool any = false;
    struct page *lists[] = {heap->young, heap->scanned, heap->quiet};
    for (size_t i = 0; i < PAGE_LISTS; i++) {
        any |= defer_cleanups_on(region, lists[i]);
        any |= heap->cycle && defer_cleanups_on(region, heap->cycle->unswept[i]);
    }
    return any;
}

bool pol__heap_has_cleanups(const struct heap *heap)
{
    return heap->has_cleanups;
}

void pol__release_to_cleanups(const struct collection *collection)
{
    struct region *region;
    struct goroutine *goroutine;
    for (size_t i = 0; TSAN_PROGRAM && (region = claimed_region(collection, i)); i++) {
        bool has_any = region->heap && region->heap->has_cleanups;
        for (size_t j = 0; has_any && (goroutine = paused_goroutine(&collection->pause, j)); j++) {
            if (j == 0 || !pol__stopped_by_signal(goroutine))
                sanitizer_release(fiber_of(goroutine), region);
        }
    }
}
