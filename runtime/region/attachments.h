/* What a program attaches to a region: deferred functions and registered roots. */
#ifndef POL_RUNTIME_REGION_ATTACHMENTS_H
#define POL_RUNTIME_REGION_ATTACHMENTS_H

#include "runtime/region/region.h"

/* Runs the newest deferred function, with the region's lock taken on entry and dropped. */
void pol__region_run_deferred(struct goroutine *self, struct region *region);
/* In a merge, with the locks of both. */
void pol__attachments_move(struct region *survivor, struct region *absorbed);
/* pol_region_add_root() and pol_region_remove_root() inside a call. */
int pol__add_root(struct region *region, const void *start, size_t size);
int pol__remove_root(struct region *region, const void *start);
void pol__roots_free(struct region *region);

#endif
