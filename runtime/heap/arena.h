/* Chunks: the aligned 2 MiB pieces of address space that pages are cut from. */
#ifndef POL_RUNTIME_HEAP_ARENA_H
#define POL_RUNTIME_HEAP_ARENA_H

#include "runtime/heap/page.h"

enum {
    CHUNK_PAGES_MAX = CHUNK_SIZE >> PAGE_SHIFT_MIN,
    BYTES_PER_SLOT_BITS = 64 * 8, /* the smallest slot is a word */
    IDLE_ROUNDS = 3,              /* of housekeeping, before free memory is given back */
};

/* All that is known about a chunk. Most of it is never touched. */
struct chunk {
    char *start;
    struct arena *arena;
    size_t run;  /* the chunks that were taken together with this first one */
    bool zeroed; /* when it was taken */

    /* Under the lock of the pool for its page size. */
    struct chunk *previous, *next; /* among those with free pages */
    unsigned free_count;
    unsigned idle; /* rounds since a page came or went, up to IDLE_ROUNDS */
    uint64_t free[CHUNK_PAGES_MAX / 64];

    _Alignas(CACHE_LINE) struct page pages[CHUNK_PAGES_MAX];
    struct slot_bits bits[CHUNK_SIZE / BYTES_PER_SLOT_BITS];
};

static inline struct chunk *chunk_of(const struct page *page)
{
    uintptr_t pages = finder_lookup((uintptr_t)page->start) & ~(uintptr_t)FINDER_SHIFT_MASK;
    return CONTAINER_OF(pages, struct chunk, pages);
}

/* Takes `run` adjacent chunks and enters them in the zone finder, as pages of 1 << `shift` bytes
 * or, with CHUNK_SHIFT, as one. `huge` asks for huge pages. NULL if there is no address space. */
struct chunk *pol__chunk_take(size_t run, unsigned shift, bool huge);
void pol__chunk_give(struct chunk *chunk);

/* Discards the free chunks that have been idle, or `all`. True if some are left. */
bool pol__arenas_housekeep(bool all);
/* Unmaps every arena that is wholly free. */
void pol__arenas_unmap(void);

#endif
