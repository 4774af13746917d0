/* Records of one size that are made and freed on hot paths. They are cut from pages that keep this
 * use until the run ends, so a stale pointer to one still points to a record of its kind.
 *
 * A new record is zero. A reused one is as it was left, but for its first two words. */
#ifndef POL_RUNTIME_HEAP_RECORDS_H
#define POL_RUNTIME_HEAP_RECORDS_H

#include "runtime/heap/page.h"

#define RECORD_PAGE_SIZE (16 * KIB)

struct __attribute__((may_alias)) free_record {
    struct free_record *next, *next_batch;
};

/* Shared by all workers, who visit it once a batch. */
struct record_depot {
    size_t size;
    struct pol_region *owner;    /* what its pages say in the zone finder */
    struct spinlock lock;        /* protects `batches`, and additions to `pages` */
    struct free_record *batches; /* each has a page's worth */
    struct page *_Atomic pages;
};

/* One worker's. All-zero is empty. */
struct record_cache {
    struct free_record *free;
    struct free_record *spare; /* a whole batch, or NULL */
    size_t bytes;              /* on `free` */
};

bool pol__records_fill(struct worker *here, struct record_depot *depot, struct record_cache *cache);
void pol__records_spill(struct record_depot *depot, struct record_cache *cache);
/* Forgets all records, and moves their pages to the list. */
void pol__records_clear(struct record_depot *depot, struct page **pages);

static inline void *record_take(struct worker *here, struct record_depot *depot,
                                struct record_cache *cache)
{
    if (unlikely(!cache->free) && !pol__records_fill(here, depot, cache))
        return NULL;
    struct free_record *record = cache->free;
    cache->free = record->next;
    cache->bytes -= depot->size;
    return record;
}

static inline void record_give(struct record_depot *depot, struct record_cache *cache, void *memory)
{
    if (unlikely(cache->bytes + depot->size > RECORD_PAGE_SIZE))
        pol__records_spill(depot, cache);
    struct free_record *record = memory;
    record->next = cache->free;
    cache->free = record;
    cache->bytes += depot->size;
}

#endif
