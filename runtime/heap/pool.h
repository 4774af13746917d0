/* The shared pools of free pages, one for each size class.
 *
 * A chunk is cut into pages of one class, and goes back to its arena when they are all free. The
 * first classes are the powers of two, for pages that are filled with items. One more keeps apart
 * those that may be write-protected. The others each hold one large item. They lie closer together,
 * and their chunks are kept apart, since a large item may be barely touched. */
#ifndef POL_RUNTIME_HEAP_POOL_H
#define POL_RUNTIME_HEAP_POOL_H

#include "runtime/heap/page.h"

enum {
    PROTECTED_CLASS = PAGE_SHIFT_MAX - PAGE_SHIFT_MIN + 1,
    FIRST_LARGE_CLASS,
    CLASSES = FIRST_LARGE_CLASS + 20,
    RUN_CLASS = CLASSES, /* a run of whole chunks, which has no pool */
};

extern INTERNAL const uint16_t pol__class_kib[CLASSES];

/* From one page of the class to the next. */
static inline size_t class_span(unsigned size_class)
{
    return pol__class_kib[size_class] * KIB;
}

/* Makes `*pages` a list, through `next`, of up to `count` pages, and returns its length. Adds the
 * bytes of those that were clean to `*clean`. */
unsigned pol__pool_take(unsigned size_class, unsigned count, struct page **pages, size_t *clean);
/* If the pool is empty, adds a chunk that gets no huge page. */
void pol__pool_stock(unsigned size_class);
/* Gives back the first `count` pages of such a list, and returns the rest. */
struct page *pol__pool_give(unsigned size_class, unsigned count, struct page *pages);

/* Returns to the system the free pages that have been unused for a few calls. True if dirty ones
 * are left. */
bool pol__pools_housekeep(void);
/* Returns free pages to the system until they add up to `wanted` dirty bytes, and gives the sum. */
size_t pol__pools_release(size_t wanted);

#endif
