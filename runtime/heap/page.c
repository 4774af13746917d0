/* Taking and giving pages, through the workers' caches in front of the pools.
 *
 * Pages move between a cache and its pool in batches. A worker's caches of small pages are its own
 * and have no lock. Its others share one, so that housekeeping can empty them when it idles.
 *
 * Lock order: a worker's caches, a pool, and then either the arenas or the windows of huge.c. */
#include "runtime/heap/page.h"

#include "platform/fault.h"
#include "platform/meta.h"
#include "platform/sanitizer.h"
#include "runtime/heap/arena.h"
#include "runtime/heap/huge.h"
#include "runtime/heap/large.h"
#include "runtime/heap/pool.h"
#include "runtime/heap/quarantine.h"
#include "sched/warnings.h"
#include "sched/worker.h"

#include <string.h>

enum {
    LAST_PREFETCHED_CLASS = 1, /* a page over 2 KiB is long enough for the processor to catch on */
    FIRST_LOCKED_CLASS = 5,    /* from 32 KiB up, a lock costs nothing beside filling the page */
    DIRTY_SHARE = 16,
    SMALL_FILLS = 256,
};

#define SMALL_CACHE_BYTES (128 * KIB) /* for each class */
#define LOCKED_CACHES_BYTES (4 * MIB) /* for all of them */
#define LOCKED_BATCH_BYTES (256 * KIB)
#define DIRTY_ALLOWANCE (8 * MIB)
#define RELEASE_STEP (1 * MIB)

struct cache {
    struct page *pages;
    uint16_t count;
    uint16_t unused; /* the least that `count` has been since the last housekeeping */
    bool foreign;    /* the pages came from the pool, so another core may have used them last */
};

struct page_caches {
    _Alignas(2 * CACHE_LINE) struct spinlock lock; /* protects those from FIRST_LOCKED_CLASS up */
    size_t locked_bytes;                           /* what they hold */
    struct cache of_class[CLASSES];
    unsigned small_fills; /* that are left, in which batches are small */
};

struct page_totals pol__page_totals;

static struct page_caches *caches;
static unsigned cache_count;

_Atomic ptrdiff_t pol__page_ceiling = NO_CEILING;

size_t pol__pages_release(size_t wanted)
{
    /* A free chunk can serve any class, so it is worth more than free pages are. */
    size_t released = pol__pools_release(wanted);
    return released < wanted ? released + pol__arenas_release(wanted - released) : released;
}

/* Near the limit, there is no room for the usual allowance, and the monitor may come too late. Far
 * past it, giving back would not help. */
static bool is_much_dirty(void)
{
    size_t dirty = atomic_load(&pol__page_totals.dirty);
    size_t in_use = atomic_load(&pol__page_totals.in_use);
    ptrdiff_t ceiling = atomic_load(&pol__page_ceiling);
    if ((ptrdiff_t)(in_use + dirty) > ceiling && (ptrdiff_t)in_use / 2 < ceiling)
        return dirty > 0;
    return dirty > DIRTY_ALLOWANCE && dirty > in_use / DIRTY_SHARE;
}

/* Clean memory has been taken, so the process is about to grow. If much is dirty and yet could not
 * serve, as much of that goes back to the system. */
static void offset_growth(size_t clean)
{
    static _Atomic ptrdiff_t owed;
    if (!clean)
        return;
    if (!is_much_dirty())
        return;
    if (atomic_fetch_add(&owed, (ptrdiff_t)clean) + (ptrdiff_t)clean < (ptrdiff_t)RELEASE_STEP)
        return;
    ptrdiff_t due = atomic_exchange(&owed, 0);
    size_t released = due > 0 ? pol__pages_release((size_t)due) : 0;
    if ((ptrdiff_t)released > due)
        atomic_fetch_add(&owed, due - (ptrdiff_t)released);
}

static unsigned batch_size(unsigned size_class)
{
    size_t bytes = size_class < FIRST_LOCKED_CLASS ? SMALL_CACHE_BYTES / 4 : LOCKED_BATCH_BYTES;
    return bytes > class_span(size_class) ? (unsigned)(bytes / class_span(size_class)) : 1;
}

/* The lowest page ends up on top. Returns the bytes that were clean. */
static NOINLINE size_t cache_fill(struct page_caches *mine, unsigned size_class)
{
    struct cache *cache = &mine->of_class[size_class];
    size_t clean = 0;
    unsigned batch = batch_size(size_class);
    if (unlikely(mine->small_fills))
        batch = 1 + (batch - 1) * (SMALL_FILLS - mine->small_fills--) / SMALL_FILLS / 4;
    cache->count = (uint16_t)pol__pool_take(size_class, batch, &cache->pages, &clean);
    cache->foreign = true;
    if (size_class >= FIRST_LOCKED_CLASS)
        mine->locked_bytes += cache->count * class_span(size_class);
    return clean;
}

/* Gives up to `count` pages to the pool. */
static NOINLINE void cache_drain(struct page_caches *mine, unsigned size_class, unsigned count)
{
    struct cache *cache = &mine->of_class[size_class];
    count = count < cache->count ? count : cache->count;
    if (!count)
        return;
    cache->pages = pol__pool_give(size_class, count, cache->pages);
    cache->count -= count;
    cache->unused = cache->unused > count ? (uint16_t)(cache->unused - count) : 0;
    if (size_class >= FIRST_LOCKED_CLASS)
        mine->locked_bytes -= count * class_span(size_class);
}

static struct page *cache_pop(struct cache *cache)
{
    struct page *page = cache->pages;
    if (likely(page)) {
        cache->pages = page->next;
        cache->count--;
    }
    return page;
}

static void cache_push(struct cache *cache, struct page *page)
{
    page->next = cache->pages;
    cache->pages = page;
    cache->count++;
    cache->foreign = false;
}

static void prefetch_page(const struct page *page, size_t span)
{
    for (size_t offset = 0; offset < span; offset += CACHE_LINE)
        prefetch_to_write(page->start + offset);
    prefetch_to_write(&page->size);
}

static ALWAYS_INLINE struct page *take_small(struct page_caches *mine, unsigned size_class)
{
    struct cache *cache = &mine->of_class[size_class];
    if (unlikely(!cache->pages))
        offset_growth(cache_fill(mine, size_class));
    struct page *page = cache_pop(cache);
    if (cache->foreign && cache->pages && size_class <= LAST_PREFETCHED_CLASS)
        prefetch_page(cache->pages, KIB << size_class);
    return page;
}

static struct page *take_locked(struct page_caches *mine, unsigned size_class, size_t *clean)
{
    struct cache *cache = &mine->of_class[size_class];
    spin_lock(&mine->lock);
    if (!cache->pages)
        *clean += cache_fill(mine, size_class);
    struct page *page = cache_pop(cache);
    mine->locked_bytes -= page ? class_span(size_class) : 0;
    cache->unused = cache->count < cache->unused ? cache->count : cache->unused;
    spin_unlock(&mine->lock);
    return page;
}

static NOINLINE struct page *take_slow(struct page_caches *mine, unsigned size_class, size_t size)
{
    struct page *page;
    size_t clean = 0;
    if (size_class == RUN_CLASS)
        page = pol__run_take(size, &clean);
    else if (mine)
        page = take_locked(mine, size_class, &clean);
    else
        pol__pool_take(size_class, 1, &page, &clean);
    offset_growth(clean);
    return page;
}

static ALWAYS_INLINE struct page_caches *caches_of(const struct worker *here)
{
    if (!here)
        return NULL;
    struct page_caches *mine = &caches[here->index];
    if (!mine)
        __builtin_unreachable();
    return mine;
}

static ALWAYS_INLINE struct page *take(struct page_caches *mine, unsigned size_class, size_t size)
{
    if (unlikely(pol__fault(FAULT_PAGE)))
        return NULL;
    struct page *page = likely(mine && size_class < FIRST_LOCKED_CLASS)
                            ? take_small(mine, size_class)
                            : take_slow(mine, size_class, size);
    if (unlikely(!page))
        return NULL;
    sanitizer_forget(page->start, size);
    page->zone = NULL;
    page->used = 0;
    page->size = size;
    page->pointer_free = false;
    return page;
}

struct page *pol__page_take(struct worker *here, size_t size)
{
    REQUIRE(size <= (size_t)1 << PAGE_SHIFT_MAX, "a page for many items is too large");
    return take(caches_of(here), log2_ceiling(size) - PAGE_SHIFT_MIN, size);
}

struct page *pol__page_take_promptly(struct worker *here, size_t size)
{
    pol__pool_stock(log2_ceiling(size) - PAGE_SHIFT_MIN);
    return pol__page_take(here, size);
}

struct page *pol__page_take_to_protect(struct worker *here)
{
    return take(caches_of(here), PROTECTED_CLASS, PROTECTED_PAGE_SIZE);
}

struct page *pol__caches_take(struct page_caches *mine, size_t size)
{
    return take(mine, log2_ceiling(size) - PAGE_SHIFT_MIN, size);
}

struct page *pol__caches_take_large(struct page_caches *mine, size_t size, size_t align)
{
    struct page *page = take(mine, pol__large_class(size, align), size);
    if (page)
        pol__large_begin(page);
    return page;
}

struct page *pol__page_take_large(struct worker *here, size_t size, size_t align)
{
    return pol__caches_take_large(caches_of(here), size, align);
}

static unsigned fullest_locked_class(const struct page_caches *mine)
{
    unsigned fullest = FIRST_LOCKED_CLASS;
    size_t most = 0;
    for (unsigned size_class = FIRST_LOCKED_CLASS; size_class < CLASSES; size_class++) {
        size_t bytes = mine->of_class[size_class].count * class_span(size_class);
        if (bytes > most) {
            most = bytes;
            fullest = size_class;
        }
    }
    return fullest;
}

static void recycle_locked(struct page_caches *mine, struct page *page)
{
    spin_lock(&mine->lock);
    while (mine->locked_bytes + class_span(page->size_class) > LOCKED_CACHES_BYTES) {
        unsigned fullest = fullest_locked_class(mine);
        cache_drain(mine, fullest, batch_size(fullest));
    }
    cache_push(&mine->of_class[page->size_class], page);
    mine->locked_bytes += class_span(page->size_class);
    spin_unlock(&mine->lock);
}

static NOINLINE void recycle_slow(struct page_caches *mine, struct page *page)
{
    if (page->size_class >= FIRST_LARGE_CLASS)
        pol__large_end(page);
    if (page->size_class == RUN_CLASS)
        pol__run_give(page);
    else if (mine)
        recycle_locked(mine, page);
    else
        pol__pool_give(page->size_class, 1, page);
}

static ALWAYS_INLINE void recycle(struct page_caches *mine, struct page *page)
{
    unsigned size_class = page->size_class;
    if (unlikely(!mine || size_class >= FIRST_LOCKED_CLASS)) {
        recycle_slow(mine, page);
        return;
    }
    if (unlikely(mine->of_class[size_class].count == SMALL_CACHE_BYTES / KIB >> size_class))
        cache_drain(mine, size_class, batch_size(size_class));
    cache_push(&mine->of_class[size_class], page);
}

void pol__pages_give(struct page **pages)
{
    for (struct page *page; (page = page_list_pop(pages));)
        pol__page_give(NULL, page);
}

static COLD void quarantine(struct worker *here, struct page *page, size_t kept_bytes)
{
    for (struct page *each = pol__quarantine(page, kept_bytes), *next; each; each = next) {
        next = each->next;
        recycle(caches_of(here), each);
    }
}

void pol__page_give(struct worker *here, struct page *page)
{
    page_set_owner(page, NULL);
    if (unlikely(pol__settings.check)) {
        sanitizer_unpoison(page->start, page->size);
        memset(page->start, POISON_BYTE, page->size);
    }
    if (sanitizer_is_watching()) {
        sanitizer_poison(page->start, page->size);
        quarantine(here, page, QUARANTINE_BYTES);
    } else {
        recycle(caches_of(here), page);
    }
}

void pol__caches_give(struct page_caches *mine, struct page *page)
{
    page_set_owner(page, NULL);
    recycle(mine, page);
}

/* There may be thousands of threads, most of which need only a few pages. */
struct page_caches *pol__caches_new(void)
{
    struct page_caches *fresh = pol__meta_alloc(sizeof *fresh);
    if (fresh)
        fresh->small_fills = SMALL_FILLS;
    return fresh;
}

bool pol__caches_housekeep(struct page_caches *theirs)
{
    spin_lock(&theirs->lock);
    for (unsigned size_class = FIRST_LOCKED_CLASS; size_class < CLASSES; size_class++) {
        struct cache *cache = &theirs->of_class[size_class];
        cache_drain(theirs, size_class, cache->unused);
        cache->unused = cache->count;
    }
    bool left = theirs->locked_bytes != 0;
    spin_unlock(&theirs->lock);
    return left;
}

bool pol__pages_housekeep(void)
{
    bool left = false;
    for (unsigned i = 0; i < cache_count; i++)
        left |= pol__caches_housekeep(&caches[i]);
    left |= pol__pools_housekeep();
    return pol__arenas_housekeep() || left;
}

int pol__pages_start(unsigned workers)
{
    caches = pol__huge_start() ? pol__meta_alloc(workers * sizeof *caches) : NULL;
    cache_count = caches ? workers : 0;
    return caches ? POL_OK : POL_ENOMEM;
}

void pol__pages_stop(bool unmap)
{
    quarantine(NULL, NULL, 0);
    for (unsigned i = 0; i < cache_count; i++) {
        for (unsigned size_class = 0; size_class < CLASSES; size_class++)
            cache_drain(&caches[i], size_class, caches[i].of_class[size_class].count);
    }
    pol__meta_free(caches, cache_count * sizeof *caches);
    caches = NULL;
    cache_count = 0;
    pol__huge_forbid_all();
    pol__arenas_stop_tracking();
    if (unmap)
        pol__arenas_unmap();
    pol__pages_release(SIZE_MAX);
}
