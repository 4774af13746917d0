/* Blocks, on the pages and in the zones of a fixed region that belongs to one thread.
 *
 * A block is an untyped item, with the spare byte that keeps a pointer just past its end inside its
 * slot. Its `live` bit says that it is in use, and nothing of ours is ever kept in free memory.
 * Only the owner changes those bits and the lists, so it needs no lock.
 *
 * Between collections the `mark` bits say what other threads have freed. Such a thread sets the
 * bit, and then counts itself in the page's `cards`; the first to do so puts the page in the
 * owner's inbox. The owner takes the count and the bits, and keeps their difference in `old`. It
 * gives up a page only when that is zero, since somebody is otherwise about to count. */
#ifndef POL_PRELOAD_ALLOCATOR_H
#define POL_PRELOAD_ALLOCATOR_H

#include "preload/mutator.h"
#include "runtime/gc/collection.h"

#include <string.h>

enum {
    BINS = 41, /* one more than the class of the largest block that shares a page */
    BIN_CAPACITY = 56,
    BLOCK_ALIGN = 16,
};

struct bin {
    uint32_t count;
    uint32_t cleared; /* the bytes of a slot that malloc zeroes: all or none */
    /* Some free slots, the latest on top. They are free in the bitmaps too. */
    struct free_slot {
        char *block;
        uintptr_t bit; /* the address of its slot_bits, above a byte with its index there */
    } slots[BIN_CAPACITY];
    /* Its `available` pages are a queue, so that each has time to gather free slots. The `current`
     * one is kept even when it is empty. */
    struct zone zone;
    struct page *last_available;
};

struct allocator {
    struct bin *bins[BINS];
    struct page_caches *caches;
    struct path_cache *paths; /* see paths.c */
    struct zone large;
    struct page *spare_run; /* the last large page that no cache would take */
    int64_t spare_since;
    unsigned pages_taken;
    struct region region;
    struct heap heap; /* all its pages are on the `young` list */
    _Alignas(2 * CACHE_LINE) struct page *_Atomic inbox;
    _Atomic size_t inbox_bytes; /* of its pages */
};

/* Under `polder leaks`, for each slot. They are at the end of the page. */
struct block_record {
    uint32_t site;
    uint16_t slack; /* the bytes of the slot that were not asked for */
    uint8_t flags;  /* see leaks.c */
};

static inline bool page_is_large(const struct page *page)
{
    return !page->reciprocal;
}

static inline struct bin *bin_of(const struct page *page)
{
    return CONTAINER_OF(page->zone, struct bin, zone);
}

static inline struct allocator *allocator_of(struct region *region)
{
    return CONTAINER_OF(region, struct allocator, region);
}

/* A large block whose alignment is beyond a chunk's lies further in. */
static inline char *large_block(const struct page *page)
{
    return (char *)round_up((uintptr_t)page->start, (size_t)1 << page->search_from);
}

/* ---- While the owner is busy ---- */

static ALWAYS_INLINE char *bin_pop(struct bin *bin)
{
    struct free_slot slot = bin->slots[--bin->count];
    light_fence(); /* a fork() by another thread may see the first store without the second */
    struct slot_bits *bits = (struct slot_bits *)(slot.bit >> 8);
    set_live_bits(bits, live_bits(bits) | slot_bit(slot.bit));
    return slot.block;
}

static ALWAYS_INLINE void bin_push(struct bin *bin, char *block, struct slot_bits *bits,
                                   size_t index)
{
    bin->slots[bin->count] = (struct free_slot){block, (uintptr_t)bits << 8 | index % 64};
    light_fence();
    bin->count++;
}

/* ---- allocator.c. These may stop the caller, and the first two may collect. ---- */

/* When the bin is empty or missing. `size` is less than LARGE_ITEM. NULL if there is no memory. */
void *allocate_small(size_t size);
/* It is not zeroed, and can grow in place to `capacity`. `align` is a power of two. */
void *allocate_large(size_t size, size_t capacity, size_t align);
/* Any block in use, of any thread. False if the slot is free already. */
bool release_block(struct page *page, size_t index);
/* Gives back the memory of a part of a large block that is about to be released. */
void discard_part(struct page *page, char *start, size_t size);
/* Gives back to the system all that it can. Returns whether there was any. */
bool release_free_memory(void);

/* For a collector. The first takes in what others have freed, and leaves no mark. The second frees
 * the unmarked blocks of the condemned pages if `frees`, and ends the collection for all pages. */
struct sweep_totals {
    size_t live_bytes, freed_bytes, freed_blocks;
};

void allocator_condemn(struct allocator *allocator, struct collection *collection);
void allocator_sweep(struct allocator *allocator, bool frees, struct sweep_totals *totals);

#endif
