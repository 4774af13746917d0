/* Chunks: the aligned 2 MiB pieces of address space that pages are cut from.
 *
 * Free memory is dirty if it has been used since the system last had it: it is probably resident,
 * and need not be zero. Otherwise it is clean. */
#ifndef POL_RUNTIME_HEAP_ARENA_H
#define POL_RUNTIME_HEAP_ARENA_H

#include "runtime/heap/page.h"

enum {
    CHUNK_PAGES_MAX = CHUNK_SIZE >> PAGE_SHIFT_MIN,
    CHUNK_PAGE_WORDS = CHUNK_PAGES_MAX / 64,
    CHUNK_LARGE_PAGES_MAX = CHUNK_SIZE / LARGE_SPAN_MIN,
    BYTES_PER_SLOT_BITS = 64 * 8, /* the smallest slot is a word */
};

/* More about a page that holds one large item. It belongs to whoever has the page. */
struct large_page {
    struct slot_bits bits;
    size_t size;       /* as it was taken: trimming lowers the descriptor's */
    uint32_t stale;    /* from the start, the bytes that earlier items may have left non-zero */
    uint32_t resident; /* from the start, those that may be resident; at least `stale` */
    uint32_t excess;   /* its share of the total in large.c */
    bool trimmed;      /* part of the item has been discarded */
};

/* All that is known about a chunk. Most of it is never touched. */
struct chunk {
    char *start;
    struct arena *arena;
    size_t run; /* the chunks that were taken together with this first one */
    /* For each of those, the bytes from its start that are dirty. The taker keeps them true. */
    uint32_t *dirty_bytes;
    unsigned page_count;

    /* Under the lock of its pool. */
    struct chunk *previous, *next;
    unsigned free_count, dirty_count;
    unsigned pass; /* the last of its pool's passes to visit it */
    bool huge;     /* even its clean pages may be resident */
    /* A bit for each page: free; free and dirty; that, and unused since the last pass. */
    uint64_t free[CHUNK_PAGE_WORDS], dirty[CHUNK_PAGE_WORDS], aged[CHUNK_PAGE_WORDS];

    struct large_page large[CHUNK_LARGE_PAGES_MAX];
    _Alignas(CACHE_LINE) struct page pages[CHUNK_PAGES_MAX];
    struct slot_bits bits[CHUNK_SIZE / BYTES_PER_SLOT_BITS];
    struct follower *followers[CHUNK_SIZE / KIB]; /* see runtime/region/followers.c */
};

static inline struct chunk *chunk_of(const struct page *page)
{
    return CONTAINER_OF(finder_pages(finder_lookup((uintptr_t)page->start)), struct chunk, pages);
}

/* Takes `run` adjacent chunks and enters them in the zone finder, as pages of `span` bytes or, if
 * that is 0, as one. NULL if there is no address space. */
struct chunk *pol__chunk_take(size_t run, size_t span);
void pol__chunk_give(struct chunk *chunk);
/* Has the kernel track writes to the chunk's arena, unless it does already. False if it will not.
 */
bool pol__chunk_track_writes(const struct chunk *chunk);

/* Returns to the system the free chunks that have been unused for a few calls. True if dirty ones
 * are left. */
bool pol__arenas_housekeep(void);
/* Returns free chunks to the system until they add up to `wanted` dirty bytes, and gives the sum.
 */
size_t pol__arenas_release(size_t wanted);
/* At the end of a run. */
void pol__arenas_stop_tracking(void);
/* Unmaps every arena that is wholly free. */
void pol__arenas_unmap(void);

#endif
