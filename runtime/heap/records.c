/* The slow half of records.h: whole batches between a worker and the depot. */
#include "runtime/heap/records.h"

#include "platform/clock.h"
#include "platform/sanitizer.h"

#include <string.h>

#define HOUSEKEEPING_TIME (8 * POL_MSEC)

enum {
    BATCHES_KEPT = 16
};

static size_t batch_length(const struct record_depot *depot)
{
    return RECORD_PAGE_SIZE / depot->size;
}

static void pages_add(struct record_depot *depot, struct page *page)
{
    struct page *pages = atomic_load(&depot->pages);
    page->used = 0;
    page->free_records = NULL;
    page_list_push(&pages, page);
    atomic_store(&depot->pages, pages);
}

static struct free_record *batch_new(struct worker *here, struct record_depot *depot)
{
    struct page *page = pol__page_take(here, RECORD_PAGE_SIZE);
    if (!page)
        return NULL;
    sanitizer_unpoison(page->start, RECORD_PAGE_SIZE);
    memset(page->start, 0, RECORD_PAGE_SIZE);
    struct free_record *batch = NULL;
    for (size_t i = batch_length(depot); i-- > 0;) {
        struct free_record *record = (void *)(page->start + i * depot->size);
        record->next = batch;
        batch = record;
    }
    page_set_owner(page, depot->owner);
    spin_lock(&depot->lock);
    pages_add(depot, page);
    spin_unlock(&depot->lock);
    return batch;
}

static struct free_record *batch_pop(struct record_depot *depot)
{
    struct free_record *batch = depot->batches;
    depot->batches = batch->next_batch;
    depot->batch_count--;
    return batch;
}

/* Sets `*length` if it is less than a whole batch. */
static struct free_record *depot_take(struct record_depot *depot, size_t *length)
{
    struct free_record *batch = NULL;
    spin_lock(&depot->lock);
    depot->in_demand = true;
    struct page *page = depot->batches ? NULL : page_list_pop(&depot->sorted);
    if (depot->batches) {
        batch = batch_pop(depot);
    } else if (page) {
        batch = page->free_records;
        *length = page->used;
        pages_add(depot, page);
    }
    spin_unlock(&depot->lock);
    return batch;
}

bool pol__records_fill(struct worker *here, struct record_depot *depot, struct record_cache *cache)
{
    size_t length = batch_length(depot);
    struct free_record *batch = cache->spare ? cache->spare : depot_take(depot, &length);
    cache->spare = NULL;
    cache->free = batch ? batch : batch_new(here, depot);
    cache->bytes = cache->free ? length * depot->size : 0;
    return cache->free != NULL;
}

void pol__records_spill(struct record_depot *depot, struct record_cache *cache)
{
    if (cache->spare) {
        spin_lock(&depot->lock);
        cache->spare->next_batch = depot->batches;
        depot->batches = cache->spare;
        depot->batch_count++;
        spin_unlock(&depot->lock);
    }
    *cache = (struct record_cache){.spare = cache->free};
}

/* Puts each record of a batch with its page, and moves the pages that are complete to `empty`. */
static void sort_batch(struct record_depot *depot, struct page **empty)
{
    struct page *pages = atomic_load(&depot->pages);
    for (struct free_record *record = batch_pop(depot), *next; record; record = next) {
        struct page *page = page_find((uintptr_t)record);
        next = record->next;
        record->next = page->free_records;
        page->free_records = record;
        if (++page->used == 1) {
            page_list_remove(&pages, page);
            page_list_push(&depot->sorted, page);
        }
        if (page->used == batch_length(depot)) {
            page_list_remove(&depot->sorted, page);
            page_list_push(empty, page);
        }
    }
    atomic_store(&depot->pages, pages);
}

bool pol__records_housekeep(struct record_depot *depot)
{
    int64_t until = real_now() + HOUSEKEEPING_TIME;
    bool surplus, in_demand;
    do {
        struct page *empty = NULL;
        spin_lock(&depot->lock);
        surplus = depot->batch_count > BATCHES_KEPT;
        in_demand = depot->in_demand;
        depot->in_demand = false;
        if (surplus && !in_demand)
            sort_batch(depot, &empty);
        spin_unlock(&depot->lock);
        pol__pages_give(&empty);
    } while (surplus && !in_demand && real_now() < until);
    return surplus;
}

void pol__records_clear(struct record_depot *depot, struct page **pages)
{
    depot->batches = NULL;
    depot->batch_count = 0;
    struct page *page, *rest = atomic_exchange(&depot->pages, NULL);
    while ((page = page_list_pop(rest ? &rest : &depot->sorted))) {
        page_set_owner(page, NULL);
        page_list_push(pages, page);
    }
}
