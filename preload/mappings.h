/* The memory of a stopped process, as the kernel lists it. Whatever the program has written outside
 * our heap is a root: so static data, thread-locals, stacks, the loader's memory, and what it has
 * mapped itself, in whichever way. */
#ifndef POL_PRELOAD_MAPPINGS_H
#define POL_PRELOAD_MAPPINGS_H

#include "platform/peek.h"

#include <stdbool.h>
#include <stdint.h>

struct mapping {
    uintptr_t start, end;
    bool readable, writable, executable, shared;
    bool has_file;
    bool is_device;
    bool is_shared_memory;      /* its file is only in memory */
    struct exclusion *excluded; /* in order */
};

/* The text of a file in /proc. All-zero is none. */
struct proc_text {
    char *text;
    size_t capacity;
};

struct mappings {
    struct mapping *all;
    size_t count, capacity;
    struct proc_text file;
    struct peeker peeker;
    int page_map; /* -1 if the kernel keeps it from us */
    bool may_be_swapped;
};

typedef void range_visitor(void *context, const void *start, size_t size);

/* Returns 0 or an error number. */
int proc_text_read(struct proc_text *file, const char *path);

/* `mappings` is all-zero at first, and keeps its buffers from one use to the next. Returns 0 or an
 * error number; only after 0 is there anything to close. */
int mappings_open(struct mappings *mappings);
void mappings_close(struct mappings *mappings);

struct mapping *mapping_at(struct mappings *mappings, uintptr_t address);
/* Takes a range out of the roots, if there is memory to note that. */
void mapping_exclude(struct mapping *mapping, uintptr_t start, uintptr_t end);

static inline bool mapping_is_plain(const struct mapping *mapping)
{
    return mapping->readable && mapping->writable && !mapping->shared && !mapping->has_file;
}

/* Shows the written parts of a range that is all in plain mappings. */
void mappings_visit_written(struct mappings *mappings, uintptr_t start, uintptr_t end,
                            range_visitor *visit, void *context);
/* Shows the roots, or copies of them, in order. Generated code goes to `visit_code`. */
void mappings_visit_roots(struct mappings *mappings, range_visitor *visit,
                          range_visitor *visit_code, void *context);

#endif
