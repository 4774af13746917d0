/* Call stacks, and their functions and source lines. Each is made once and kept, so equal ones have
 * equal addresses. */
#ifndef POL_TOOLS_LEAKS_FRAMES_H
#define POL_TOOLS_LEAKS_FRAMES_H

#include <stddef.h>
#include <stdint.h>

/* One level of inlining. Either name may be NULL. */
struct source_place {
    char *function, *file;
    unsigned long line;
};

struct frame {
    const char *module; /* "" if there is none */
    uint64_t offset;
    struct source_place *places; /* innermost first; at least one, once it is named */
    size_t place_count;
};

struct call_stack {
    size_t count;
    struct frame *frames[];
};

const char *module_for(const char *path);
struct frame *frame_for(const char *module, uint64_t offset);
const struct call_stack *call_stack_for(struct frame *const *list, size_t count);
/* An order that is the same in every run. */
int call_stack_compare(const struct call_stack *one, const struct call_stack *other);

/* Names the frames that are new. */
void frames_name(void);

#endif
