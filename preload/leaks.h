/* Sorting out the blocks that a marking did not reach. Both are inspectors: see collect.h. */
#ifndef POL_PRELOAD_LEAKS_H
#define POL_PRELOAD_LEAKS_H

#include "platform/output.h"

#include <stdbool.h>

struct collection;

/* Writes the lines of a report: see protocol.h. False if there is no memory. */
bool leaks_write(struct collection *collection, struct output *output);

/* In a new child: what is lost already is the parent's to report. */
void leaks_disown(struct collection *collection, void *unused);

#endif
