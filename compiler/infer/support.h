/* What all of the inference uses: memory that lasts until the process ends, and cycles in graphs.
 */
#ifndef POL_COMPILER_INFER_SUPPORT_H
#define POL_COMPILER_INFER_SUPPORT_H

#include "compiler/collections.h"

#include <stdint.h>

/* Zeroed, and never freed. */
void *lasting(size_t count, size_t size);
char *lasting_text(const char *format, ...) __attribute__((format(printf, 1, 2)));

bool starts_with(const char *text, const char *prefix);

/* Runs its statement with `item` set to each item of a list, which may grow meanwhile. After a
 * `break`, `item##_inside` is still set. */
#define FOR_EACH(type, item, list)                                                        \
    for (size_t item##_index = 0, item##_inside = 0;                                      \
         !item##_inside && item##_index < (list)->count; item##_index++)                  \
        for (type item = (item##_inside = 1, (list)->items[item##_index]); item##_inside; \
             item##_inside = 0)

enum {
    NO_MORE_EDGES = -1,
    SKIPPED_EDGE = -2
};

/* The vertex that edge number `edge` of a vertex leads to, or one of the above. */
typedef long edge_reader(const void *context, size_t vertex, size_t edge);

/* Numbers the strongly connected components, those that others lead to first. `is_cyclic` says of
 * each vertex whether it leads back to itself. Both results have `count` elements. */
void find_components(size_t count, edge_reader *read, const void *context, unsigned *component,
                     bool *is_cyclic);

#endif
