/* The slow half of records.h: whole batches between a worker and the depot. */
#include "runtime/heap/records.h"

#include "platform/sanitizer.h"

#include <string.h>

static struct free_record *batch_new(struct worker *here, struct record_depot *depot)
{
    struct page *page = pol__page_take(here, RECORD_PAGE_SIZE);
    if (!page)
        return NULL;
    sanitizer_unpoison(page->start, RECORD_PAGE_SIZE);
    memset(page->start, 0, RECORD_PAGE_SIZE);
    struct free_record *batch = NULL;
    for (size_t i = RECORD_PAGE_SIZE / depot->size; i-- > 0;) {
        struct free_record *record = (void *)(page->start + i * depot->size);
        record->next = batch;
        batch = record;
    }
    page_set_owner(page, depot->owner);
    spin_lock(&depot->lock);
    page->next = atomic_load(&depot->pages);
    atomic_store(&depot->pages, page);
    spin_unlock(&depot->lock);
    return batch;
}

bool pol__records_fill(struct worker *here, struct record_depot *depot, struct record_cache *cache)
{
    struct free_record *batch = cache->spare;
    cache->spare = NULL;
    if (!batch) {
        spin_lock(&depot->lock);
        batch = depot->batches;
        if (batch)
            depot->batches = batch->next_batch;
        spin_unlock(&depot->lock);
    }
    cache->free = batch ? batch : batch_new(here, depot);
    if (!cache->free)
        return false;
    cache->bytes = RECORD_PAGE_SIZE / depot->size * depot->size;
    return true;
}

void pol__records_spill(struct record_depot *depot, struct record_cache *cache)
{
    if (cache->spare) {
        spin_lock(&depot->lock);
        cache->spare->next_batch = depot->batches;
        depot->batches = cache->spare;
        spin_unlock(&depot->lock);
    }
    *cache = (struct record_cache){.spare = cache->free};
}

void pol__records_clear(struct record_depot *depot, struct page **pages)
{
    depot->batches = NULL;
    for (struct page *page = atomic_exchange(&depot->pages, NULL), *next; page; page = next) {
        next = page->next;
        page_set_owner(page, NULL);
        page_list_push(pages, page);
    }
}
