/* While a tool watches memory, freed pages wait here, so that a stale pointer still finds its item
 * poisoned after other regions have come and gone. */
#ifndef POL_RUNTIME_HEAP_QUARANTINE_H
#define POL_RUNTIME_HEAP_QUARANTINE_H

#include "runtime/heap/page.h"

#define QUARANTINE_BYTES (16 * MIB)

/* Takes in `page`, unless it is NULL, and returns the oldest pages beyond `kept_bytes`, linked by
 * `next`. */
struct page *pol__quarantine(struct page *page, size_t kept_bytes);

#endif
