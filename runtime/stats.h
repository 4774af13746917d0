/* The summary that POLDER_DEBUG=stats prints. */
#ifndef POL_RUNTIME_STATS_H
#define POL_RUNTIME_STATS_H

#include "polder/region.h"

/* With pol__settings.stats, for each region as it is reclaimed, also at the end of the run: adds
 * its last figures to the summary. It takes only a lock of its own. */
void pol__stats_note_region(const pol_region_info *info);

/* After the run: prints the summary to standard error, and forgets the regions. */
void pol__stats_print(void);

#endif
