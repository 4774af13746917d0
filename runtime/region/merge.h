/* Merging, for the runtime's own use. */
#ifndef POL_RUNTIME_REGION_MERGE_H
#define POL_RUNTIME_REGION_MERGE_H

#include "polder/region.h"

/* pol_region_absorb() for two regions of one kind, which stops only the holders of `other`. */
int pol__region_take_in(pol_region *region, pol_region *other);

#endif
