/* The pages of a cycle: condemning them, keeping track of those that may be written, and sweeping.
 * See cycle.h. */
#include "runtime/gc/cycle.h"

#include "platform/meta.h"
#include "sched/choices.h"

static void note_page(struct cycle *cycle, struct pointer_set *set, struct page *page)
{
    if (!pol__set_has(set, page) && !pol__set_add(set, page))
        atomic_store(&cycle->collection.crew->lost_work, true);
}

bool pol__cycle_start(struct region *region)
{
    struct heap *heap = region->heap;
    if (!heap->cycle && !(heap->cycle = pol__meta_alloc(sizeof *heap->cycle)))
        return false;
    struct cycle *cycle = heap->cycle;
    *cycle = (struct cycle){.collection = {.target = region,
                                           .deadline = POL_FOREVER,
                                           .incremental = true,
                                           .holders_run = true,
                                           .was_shared = true}};
    cycle->collection.searches_guesses = pol__guesses_are_worth_a_search(heap);
    if (!pol__crew_start(&cycle->collection))
        return false;
    if (heap->scanned_zone_bytes > (pol__settings.incremental ? 0 : pol__affordable_work(heap) / 4))
        pol__protection_start(heap);
    pol__protection_forget_pages(heap);
    heap->dirty = NULL;
    heap->card_bytes = 0;
    atomic_store(&heap->stage, CYCLE_CONDEMNING);
    pol__pacing_start(region);
    return true;
}

void pol__cycle_free(struct heap *heap)
{
    pol__meta_free(heap->cycle, sizeof *heap->cycle);
}

void pol__cycle_add_root(void *context, const void *start, size_t size)
{
    struct cycle *cycle = context;
    for (size_t offset = 0; offset < size; offset += sizeof(uintptr_t)) {
        char *word = (char *)read_word((const char *)start + offset);
        if (page_find((uintptr_t)word))
            pol__crew_add(cycle->collection.crew, WORK_RESCAN, &(struct grey){word, word, NULL}, 1);
    }
}

/* ---- Condemning ---- */

void pol__cycle_unlist_page(struct heap *heap, const struct page *page)
{
    if (heap->cycle->next_to_condemn == page)
        heap->cycle->next_to_condemn = page->next;
}

static void watch(struct heap *heap, struct page *page)
{
    struct page **home = page_home(heap, page);
    pol__protection_add(heap, page);
    page->may_be_protected |= page->write_tracked && page->old;
    if (page_home(heap, page) != home) {
        pol__cycle_unlist_page(heap, page);
        page_list_remove(home, page);
        page_list_push(page_home(heap, page), page);
    }
    if (!page->write_tracked)
        note_page(heap->cycle, &heap->cycle->unwatched, page);
}

static void condemn(struct heap *heap, struct page *page)
{
    struct collection *collection = &heap->cycle->collection;
    if (is_condemned(collection, page))
        return;
    heap->cycle->condemned_pages++;
    atomic_store(&page->cards, 0);
    atomic_store(&page->remembers, zone_makes_promise(page->zone));
    if (zone_is_scanned(page->zone) && page->zone->scan != SCAN_OBJECT)
        watch(heap, page);
    if (unlikely(page->followed))
        pol__visit_cleanup_arguments(page, pol__cycle_add_root, heap->cycle);
    pol__condemn_page(collection, collection->target, page);
}

/* A page that joins a list behind us is condemned as it does. */
bool pol__cycle_condemn(struct region *region, size_t work)
{
    struct heap *heap = region->heap;
    struct cycle *cycle = heap->cycle;
    for (size_t done = 0; done < work; done += PAGE_WORK) {
        while (!cycle->next_to_condemn) {
            struct page *lists[PAGE_LISTS] = {heap->young, heap->quiet, heap->scanned};
            if (cycle->lists_begun == PAGE_LISTS)
                return false;
            cycle->next_to_condemn = lists[cycle->lists_begun++];
        }
        struct page *page = cycle->next_to_condemn;
        cycle->next_to_condemn = page->next;
        condemn(heap, page);
    }
    return true;
}

/* ---- While it marks ---- */

void pol__cycle_reopen_page(struct heap *heap, struct page *page)
{
    if (heap_stage(heap) == CYCLE_MARKING)
        note_page(heap->cycle, &heap->cycle->open, page);
}

void pol__cycle_use_page(struct heap *heap, struct page *page)
{
    condemn(heap, page);
    if (page->zone->type->promise == POL_IMPL_ONCE && !page->pointer_free)
        pol__cycle_reopen_page(heap, page);
}

/* Items that have been scanned may point to these, and the pointers were not followed. So all of
 * them count as alive. Their marks are set afresh, since condemning clears them. */
void pol__cycle_adopt_page(struct heap *heap, struct page *page)
{
    pol__cycle_use_page(heap, page);
    if (heap_stage(heap) != CYCLE_MARKING)
        return;
    for (size_t word = 0; word < page_bit_words(page); word++)
        atomic_fetch_or(&page->bits[word].mark, live_bits(&page->bits[word]));
    if (!page->pointer_free && page->zone->scan != SCAN_OBJECT)
        pol__crew_add(heap->cycle->collection.crew, WORK_RESCAN,
                      &(struct grey){page->start, page_items_end(page), page}, 1);
}

static void end_marking(struct heap *heap)
{
    struct cycle *cycle = heap->cycle;
    pol__chore_recall(&cycle->chore);
    pol__crew_free(&cycle->collection);
    pol__set_clear(&cycle->unwatched);
    pol__set_clear(&cycle->open);
    pol__set_clear(&cycle->collection.strays);
    heap->refill_max = 0;
}

/* ---- Sweeping ---- */

/* The pages' `available` flags are left for the sweep to clear. */
void pol__cycle_begin_sweep(struct region *region)
{
    struct heap *heap = region->heap;
    struct cycle *cycle = heap->cycle;
    REQUIRE(cycle->condemned_pages == heap->page_count, "a page has slipped through a cycle");
    end_marking(heap);
    spin_lock(&region->lock);
    struct page **lists[PAGE_LISTS] = {&heap->young, &heap->quiet, &heap->scanned};
    for (size_t i = 0; i < PAGE_LISTS; i++) {
        cycle->unswept[i] = *lists[i];
        *lists[i] = NULL;
    }
    FOR_EACH_ZONE(zone, heap)
    zone->current = zone->available = NULL;
    cycle->sweep.unprotects = heap->fulls_without_minors > 1 || !heap->generations;
    cycle->old_before_sweep = heap->old_bytes;
    cycle->young_unswept = heap->allocated;
    heap->allocated = 0;
    int64_t debt = atomic_load(&region->debt);
    heap->debt_mark = debt > heap->debt_mark ? debt : heap->debt_mark;
    heap->budget = collections_are_drawn() ? SIZE_MAX : 0;
    cycle->spent_at_slice = 0;
    atomic_store(&heap->stage, CYCLE_SWEEPING);
    spin_unlock(&region->lock);
}

static void sweep_page(struct goroutine *self, struct cycle *cycle, struct page **list,
                       struct page *page)
{
    page_list_remove(list, page);
    page->available = false;
    pol__sweep_page(self, &cycle->collection, page, &cycle->sweep);
}

static void settle_accounts(struct goroutine *self, struct region *region)
{
    struct sweep *sweep = &region->heap->cycle->sweep;
    pol__unprotect_now(&sweep->unprotection);
    region_set_bytes(self, region, region->bytes - sweep->freed);
    sweep->freed = 0;
}

void pol__cycle_sweep_young_page(struct goroutine *self, struct region *region, struct page *page)
{
    spin_lock(&region->lock);
    if (page_awaits_sweep(region->heap, page)) {
        page->reserved = true;
        sweep_page(self, region->heap->cycle, &region->heap->cycle->unswept[0], page);
    }
    spin_unlock(&region->lock);
}

/* Merges and pol_free() have changed the old bytes meanwhile. */
static void end_sweep(struct region *region)
{
    struct heap *heap = region->heap;
    struct cycle *cycle = heap->cycle;
    cycle->sweep.old_bytes += heap->old_bytes;
    reduce(&cycle->sweep.old_bytes, cycle->old_before_sweep);
    pol__sweep_add_up(&cycle->collection, region, &cycle->sweep);
    cycle->young_unswept = 0;
    heap->rescanned = heap->carded_bytes = 0;
    heap->survivors = smaller(heap->survivors, heap->old_bytes);
    atomic_store(&heap->stage, CYCLE_NONE);
    pol__budget_renew(&cycle->collection);
}

bool pol__cycle_sweep(struct goroutine *self, struct region *region, size_t work)
{
    struct cycle *cycle = region->heap->cycle;
    size_t list = 0;
    for (size_t done = 0; list < PAGE_LISTS && (done < work || !cycle->unswept[list]);) {
        if (!cycle->unswept[list]) {
            list++;
            continue;
        }
        sweep_page(self, cycle, &cycle->unswept[list], cycle->unswept[list]);
        done += PAGE_WORK;
    }
    settle_accounts(self, region);
    if (list == PAGE_LISTS)
        end_sweep(region);
    return list < PAGE_LISTS;
}

/* ---- Cancelling ---- */

static void spoil_marks(struct region *region)
{
    struct heap *heap = region->heap;
    end_marking(heap);
    spin_lock(&region->lock);
    pol__heap_gather(heap);
    for (struct page *page = heap->young; page; page = page->next) {
        set_condemned(page, NULL);
        atomic_store(&page->cards, 0);
        for (size_t word = 0; word < page_bit_words(page); word++)
            set_mark_bits(&page->bits[word], 0);
        page->old = 0;
    }
    heap->marks_are_spoiled = true;
    heap->budget = collections_are_drawn() ? SIZE_MAX : pol__budget_spent(region);
    atomic_store(&heap->stage, CYCLE_NONE);
    spin_unlock(&region->lock);
}

void pol__heap_settle(struct goroutine *self, struct region *region)
{
    if (heap_is_marking(region->heap))
        spoil_marks(region);
    while (heap_stage(region->heap) == CYCLE_SWEEPING) {
        spin_lock(&region->lock);
        pol__cycle_sweep(self, region, WORK_PER_BREATH);
        spin_unlock(&region->lock);
    }
}
