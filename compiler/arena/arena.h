/* The regions of `polder cc --malloc`. They need no pol_run and no libpolder: an arena is a buffer
 * in its owner's frame, and then chunks from malloc. Only one thread ever uses it. */
#ifndef POL_COMPILER_ARENA_ARENA_H
#define POL_COMPILER_ARENA_ARENA_H

#include <stddef.h>
#include <stdint.h>

enum {
    ARENA_ALIGNMENT = 16
};

/* It may be passed where a pol_impl_slot is, and then counts as one with no region. */
struct arena {
    struct chunk *chunks; /* newest first */
    uint32_t no_flags;
    uint32_t buffer_size; /* the buffer follows */
    char *cursor, *limit;
};

void *pol_impl_arena_malloc(size_t size, struct arena *arena);
void *pol_impl_arena_calloc(size_t count, size_t size, struct arena *arena);
void *pol_impl_arena_realloc(void *item, size_t size, struct arena *arena);
char *pol_impl_arena_strdup(const char *text, struct arena *arena);
char *pol_impl_arena_strndup(const char *text, size_t size, struct arena *arena);
void pol_impl_arena_free_chunks(struct arena *arena);

#endif
