/* What a program attaches to a region: deferred functions and registered roots. */
#ifndef POL_RUNTIME_REGION_ATTACHMENTS_H
#define POL_RUNTIME_REGION_ATTACHMENTS_H

#include "runtime/gc/for_regions.h"
#include "runtime/region/region.h"

struct deferred {
    struct deferred *next;
    void (*function)(void *);
    void *argument;
    int64_t deferred_at;                     /* orders the functions of regions that were merged */
    bool (*is_needed)(const void *argument); /* or NULL */
    size_t additions_left; /* in the first: until those that are not needed are dropped */
    bool is_due;           /* a clean-up whose item has died */
};

/* Under the region's lock, when its last holder leaves. The clean-ups of its items come last. */
static inline bool has_last_functions(struct region *region)
{
    return region->deferred || (region->heap && pol__heap_defer_cleanups(region));
}

/* Under the region's lock. It takes over the record, which is from pol__meta_alloc(). */
void pol__deferred_add(struct region *region, struct deferred *deferred);
/* Likewise. Runs one function that `is_due`, and drops the lock; or returns false, and keeps it. */
bool pol__region_run_due(struct goroutine *self, struct region *region);
/* Runs the newest deferred function, with the region's lock taken on entry and dropped. */
void pol__region_run_deferred(struct goroutine *self, struct region *region);
/* In a merge, with the locks of both. */
void pol__attachments_move(struct region *survivor, struct region *absorbed);
/* pol_region_add_root() and pol_region_remove_root() inside a call. */
int pol__add_root(struct region *region, const void *start, size_t size);
int pol__remove_root(struct region *region, const void *start);
void pol__roots_free(struct region *region);

#endif
