/* Pages that hold one large item: what earlier items left in them, and runs of whole chunks. */
#ifndef POL_RUNTIME_HEAP_LARGE_H
#define POL_RUNTIME_HEAP_LARGE_H

#include "runtime/heap/page.h"

/* The least size class for an item, or RUN_CLASS. */
unsigned pol__large_class(size_t size, size_t align);

/* A page of RUN_CLASS, or NULL. Adds the bytes of it that were clean to `*clean`. */
struct page *pol__run_take(size_t size, size_t *clean);
void pol__run_give(struct page *page);
/* In place of giving a run back and taking it again at the same size. */
void pol__run_renew(struct page *page);

/* When the page gets an item of `page->size` bytes, and when that goes. */
void pol__large_begin(struct page *page);
void pol__large_end(struct page *page);

#endif
