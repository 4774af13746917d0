/* Marking all that a stopped process can reach. */
#ifndef POL_PRELOAD_ROOTS_H
#define POL_PRELOAD_ROOTS_H

#include "preload/frames.h"
#include "preload/mappings.h"
#include "runtime/gc/collection.h"

/* All-zero at first, and kept from one collection to the next. */
struct roots {
    struct collection *collection;
    struct mappings mappings;
    struct frame_cache frames;
    uintptr_t last_code; /* the last bytes of generated code that were scanned */
    size_t bytes;        /* that were scanned, with the written parts of huge blocks */
    size_t huge_bytes;   /* the whole of those */
};

/* With every page condemned. Those that it cannot scan in place are no longer so afterwards, and
 * all their blocks count as reachable. Returns 0 or an error number. */
int roots_mark(struct roots *roots, struct collection *collection);

#endif
