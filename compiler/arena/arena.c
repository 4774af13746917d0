/* See arena.h. Chunks grow fast, since what is not touched takes no memory. Large ones also teach
 * glibc to keep that much when they are freed, and not to give it back each time. */
#include "compiler/arena/arena.h"

#include <polder/base.h>
#include <stdlib.h>
#include <string.h>

enum {
    SMALL_CHUNK = 992, /* the most that glibc's thread cache takes, less our header */
    PAGE = 4096,
    LARGEST_CHUNK = 30 << 20, /* glibc always maps 32 MiB */
    OWN_CHUNK_FRACTION = 8
};

struct chunk {
    _Alignas(ARENA_ALIGNMENT) struct chunk *next;
    size_t size;
    size_t total; /* of the shared chunks up to this one */
    bool is_shared;
    _Alignas(ARENA_ALIGNMENT) char bytes[];
};

/* A recursive function has an arena in each frame and no buffer, and must waste little. */
static size_t next_chunk_size(const struct arena *arena, size_t total)
{
    size_t size = total >= PAGE ? 2 * total : arena->buffer_size ? SMALL_CHUNK + total : total / 2;
    return size < LARGEST_CHUNK ? size / ARENA_ALIGNMENT * ARENA_ALIGNMENT : LARGEST_CHUNK;
}

static struct chunk *add_chunk(struct arena *arena, size_t size, bool is_shared, bool is_zeroed)
{
    struct chunk *chunk =
        is_zeroed ? calloc(1, sizeof *chunk + size) : malloc(sizeof *chunk + size);
    if (!chunk)
        return NULL;
    chunk->next = arena->chunks;
    chunk->size = size;
    chunk->total = (arena->chunks ? arena->chunks->total : 0) + (is_shared ? size : 0);
    chunk->is_shared = is_shared;
    return arena->chunks = chunk;
}

/* An item that would leave much of a chunk unused gets one of its own. */
static void *allocate(struct arena *arena, size_t size, bool is_zeroed)
{
    if (size > PTRDIFF_MAX - PAGE) {
        errno = ENOMEM;
        return NULL;
    }
    size_t rounded = ((size ? size - 1 : 0) | (ARENA_ALIGNMENT - 1)) + 1;
    bool is_large = rounded >= 16 * PAGE;
    if (is_large || rounded > (size_t)(arena->limit - arena->cursor)) {
        size_t wanted = next_chunk_size(arena, arena->chunks ? arena->chunks->total : 0);
        bool is_shared =
            !is_large && (rounded <= wanted / OWN_CHUNK_FRACTION || rounded <= SMALL_CHUNK);
        struct chunk *chunk =
            is_shared ? add_chunk(arena, wanted > rounded ? wanted : rounded, true, false) : NULL;
        if (!chunk) {
            chunk = add_chunk(arena, rounded, false, is_zeroed);
            return chunk ? chunk->bytes : NULL;
        }
        arena->cursor = chunk->bytes;
        arena->limit = chunk->bytes + chunk->size;
    }
    char *item = arena->cursor;
    arena->cursor += rounded;
    return is_zeroed ? memset(item, 0, size) : item;
}

void *pol_impl_arena_malloc(size_t size, struct arena *arena)
{
    return allocate(arena, size, false);
}

void *pol_impl_arena_calloc(size_t count, size_t size, struct arena *arena)
{
    return allocate(arena, __builtin_mul_overflow(count, size, &size) ? SIZE_MAX : size, true);
}

/* Items do not know their size, so all that could be the item's is copied. */
void *pol_impl_arena_realloc(void *item, size_t size, struct arena *arena)
{
    if (!item || !size)
        return item ? NULL : allocate(arena, size, false);
    struct chunk **place = &arena->chunks;
    while (*place && (uintptr_t)item - (uintptr_t)(*place)->bytes >= (*place)->size)
        place = &(*place)->next;
    if (*place && !(*place)->is_shared && size <= PTRDIFF_MAX - PAGE) {
        struct chunk *chunk = realloc(*place, sizeof *chunk + size);
        if (!chunk)
            return NULL;
        chunk->size = size;
        *place = chunk;
        return chunk->bytes;
    }
    char *end =
        *place ? (*place)->bytes + (*place)->size : (char *)(arena + 1) + arena->buffer_size;
    end = end == arena->limit ? arena->cursor : end;
    size_t known = (size_t)(end - (char *)item);
    void *resized = allocate(arena, size, false);
    return resized ? memcpy(resized, item, size < known ? size : known) : NULL;
}

char *pol_impl_arena_strndup(const char *text, size_t size, struct arena *arena)
{
    size_t length = strnlen(text, size);
    char *copy = allocate(arena, length + 1, false);
    if (copy) {
        memcpy(copy, text, length);
        copy[length] = '\0';
    }
    return copy;
}

char *pol_impl_arena_strdup(const char *text, struct arena *arena)
{
    size_t size = strlen(text) + 1;
    char *copy = allocate(arena, size, false);
    return copy ? memcpy(copy, text, size) : NULL;
}

void pol_impl_arena_free_chunks(struct arena *arena)
{
    int saved = errno;
    for (struct chunk *chunk; (chunk = arena->chunks); free(chunk))
        arena->chunks = chunk->next;
    errno = saved;
}
