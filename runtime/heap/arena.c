/* Address space. It is reserved in arenas that double in size up to 1 GiB, so that a small program
 * fits a small limit and a large one needs few mappings.
 *
 * `lock` protects the list, the states and the zone finder's writers. It is taken once a chunk. */
#include "runtime/heap/arena.h"

#include "platform/memory.h"
#include "platform/meta.h"
#include "platform/sanitizer.h"
#include "platform/written.h"
#include "runtime/heap/huge.h"

#include <string.h>
#include <sys/sysinfo.h>

#define HALF_WORD_RANGE ((uintptr_t)1 << 32)

enum {
    ARENA_CHUNKS_MIN = 8,
    ARENA_CHUNKS_MAX = 512,
    LARGEST_SYSTEM_PAGE = 64 << 10,
    DISCARD_BATCH = 16,        /* chunks for one system call */
    IDLE_ROUNDS = 3,           /* of housekeeping, before a free chunk is given back */
    SURPLUS_DESCRIPTORS = 256, /* more than these are worth a system call */
};

/* A free chunk that is dirty counts up from CHUNK_DIRTY as it idles. */
enum {
    CHUNK_CLEAN,
    CHUNK_TAKEN,
    CHUNK_DIRTY
};

struct arena {
    struct arena *next;
    char *start;   /* NULL once it is retired; all its chunks then count as taken */
    char *records; /* a struct chunk for each chunk */
    size_t chunks, taken, dirty;
    _Atomic unsigned tracked_in; /* the `tracking_round` in which the kernel was told of it */
    uint8_t *states;
    uint32_t dirty_bytes[]; /* see struct chunk; the states follow */
};

_Static_assert(ADDRESS_BITS - FINDER_ALIGN_BITS + FINDER_SCALE_BITS <= 64 &&
                   offsetof(struct chunk, pages) % (1 << FINDER_ALIGN_BITS) == 0,
               "an entry of the zone finder fits a word");

finder_entry *_Atomic pol__finder[1 << (ADDRESS_BITS - CHUNK_SHIFT - FINDER_LEAF_BITS)];

static struct futex_lock lock;
static struct arena *arenas;
static unsigned tracking_round = 1; /* an arena may outlast its run, and the tracking does not */

static size_t record_size(void)
{
    return round_up(sizeof(struct chunk), LARGEST_SYSTEM_PAGE);
}

static struct chunk *arena_chunk(const struct arena *arena, size_t index)
{
    return (struct chunk *)(void *)(arena->records + index * record_size());
}

/* The entry for a chunk. Leaves are made on demand, and kept for the life of the process. */
static finder_entry *entry_for(const char *start)
{
    uintptr_t number = (uintptr_t)start >> CHUNK_SHIFT;
    finder_entry *leaf = atomic_load(&pol__finder[number >> FINDER_LEAF_BITS]);
    if (!leaf) {
        leaf = pol__map(sizeof(finder_entry) << FINDER_LEAF_BITS);
        atomic_store(&pol__finder[number >> FINDER_LEAF_BITS], leaf);
    }
    return leaf ? &leaf[number % (1 << FINDER_LEAF_BITS)] : NULL;
}

static size_t arena_header_size(size_t chunks)
{
    return sizeof(struct arena) + chunks * (sizeof(uint32_t) + sizeof(uint8_t));
}

static void arena_free(struct arena *arena)
{
    if (arena->start)
        pol__unmap(arena->start, arena->chunks * CHUNK_SIZE);
    if (arena->records)
        pol__unmap(arena->records, arena->chunks * record_size());
    pol__meta_free(arena, arena_header_size(arena->chunks));
}

/* An int that is stored over the low half of a stale pointer leaves a word that points close to a
 * multiple of 4 GiB. Stacks are full of those, so an item there would be kept for good. */
static uintptr_t first_clear_address(uintptr_t start, size_t size)
{
    uintptr_t multiple = round_up(start - CHUNK_SIZE + 1, HALF_WORD_RANGE);
    return start + size + CHUNK_SIZE <= multiple ? start : multiple + CHUNK_SIZE;
}

/* Clear of those addresses, unless it is too large for that or address space is short. */
static char *map_chunks(size_t size)
{
    char *start = pol__map_aligned(size, CHUNK_SIZE);
    if (!start || size > HALF_WORD_RANGE - 2 * CHUNK_SIZE ||
        first_clear_address((uintptr_t)start, size) == (uintptr_t)start)
        return start;
    size_t wide_size = 2 * size + 2 * CHUNK_SIZE;
    char *wide = pol__map_aligned(wide_size, CHUNK_SIZE);
    if (!wide)
        return start;
    pol__unmap(start, size);
    size_t before = first_clear_address((uintptr_t)wide, size) - (uintptr_t)wide;
    if (before)
        pol__unmap(wide, before);
    pol__unmap(wide + before + size, wide_size - before - size);
    return wide + before;
}

static struct arena *arena_new(size_t chunks)
{
    struct arena *arena = pol__meta_alloc(arena_header_size(chunks));
    if (!arena)
        return NULL;
    arena->chunks = chunks;
    arena->states = (uint8_t *)&arena->dirty_bytes[chunks];
    arena->start = map_chunks(chunks * CHUNK_SIZE);
    arena->records = arena->start ? pol__map(chunks * record_size()) : NULL;
    bool usable = arena->records != NULL;
    for (size_t i = 0; usable && i < chunks; i++)
        usable = entry_for(arena->start + i * CHUNK_SIZE) != NULL;
    if (!usable) {
        arena_free(arena);
        return NULL;
    }
    /* Windows for huge pages split the mapping. The kernel joins the parts again only if they share
     * the record that it makes at the first write, so that write has to come before any split. */
    *(volatile char *)arena->start = 0;
    pol__discard(arena->start, CHUNK_SIZE);
    pol__sanitizer_mapping_open(arena->start, chunks * CHUNK_SIZE);
    struct arena **end = &arenas;
    while (*end)
        end = &(*end)->next;
    return *end = arena;
}

/* The kernel would grant the address space, and end the process when it was used. */
static bool exceeds_the_machine(size_t run)
{
    struct sysinfo machine;
    return run > ARENA_CHUNKS_MAX && sysinfo(&machine) == 0 &&
           run * CHUNK_SIZE / machine.mem_unit > machine.totalram + machine.totalswap;
}

/* As large as all so far, or as near to that as the process's limits allow. */
static struct arena *arena_grow(size_t run)
{
    size_t chunks = 0;
    for (struct arena *arena = arenas; arena; arena = arena->next)
        chunks += arena->start ? arena->chunks : 0;
    chunks = chunks < ARENA_CHUNKS_MIN ? ARENA_CHUNKS_MIN : chunks;
    for (chunks = chunks > ARENA_CHUNKS_MAX ? ARENA_CHUNKS_MAX : chunks; chunks > run;
         chunks /= 2) {
        struct arena *arena = arena_new(chunks);
        if (arena)
            return arena;
    }
    if (exceeds_the_machine(run))
        return NULL;
    /* With room to spare, so that an item that keeps growing does not need an arena each time. */
    struct arena *roomy = arena_new(run + run / 2);
    return roomy ? roomy : arena_new(run);
}

/* The first of `run` free chunks in a row, or SIZE_MAX. */
static size_t find_run(const struct arena *arena, size_t run, bool dirty_only)
{
    if ((dirty_only ? arena->dirty : arena->chunks - arena->taken) < run)
        return SIZE_MAX;
    for (size_t i = 0, found = 0; i < arena->chunks; i++) {
        bool fits = dirty_only ? arena->states[i] >= CHUNK_DIRTY : arena->states[i] != CHUNK_TAKEN;
        found = fits ? found + 1 : 0;
        if (found == run)
            return i + 1 - run;
    }
    return SIZE_MAX;
}

/* Returns the dirty bytes of the run. */
static size_t mark_taken(struct arena *arena, size_t first, size_t run)
{
    size_t dirty_bytes = 0;
    for (size_t i = first; i < first + run; i++) {
        dirty_bytes += arena->dirty_bytes[i];
        arena->dirty -= arena->states[i] != CHUNK_CLEAN;
        arena->states[i] = CHUNK_TAKEN;
    }
    arena->taken += run;
    atomic_fetch_sub(&pol__page_totals.dirty, dirty_bytes);
    return dirty_bytes;
}

static struct chunk *take_free(size_t run, bool dirty_only)
{
    for (struct arena *arena = arenas; arena; arena = arena->next) {
        size_t first = find_run(arena, run, dirty_only);
        if (first == SIZE_MAX)
            continue;
        mark_taken(arena, first, run);
        struct chunk *chunk = arena_chunk(arena, first);
        chunk->start = arena->start + first * CHUNK_SIZE;
        chunk->arena = arena;
        chunk->run = run;
        chunk->dirty_bytes = &arena->dirty_bytes[first];
        return chunk;
    }
    return NULL;
}

static void set_entries(const struct chunk *chunk, uintptr_t entry)
{
    for (size_t i = 0; i < chunk->run; i++)
        atomic_store(entry_for(chunk->start + i * CHUNK_SIZE), entry);
}

/* Rounding the scale up is exact: an offset in KiB, times a span in KiB, is below CHUNK_SIZE. An
 * address after the last page finds a descriptor that has no owner. */
static uintptr_t entry_of(const struct chunk *chunk, size_t span)
{
    uintptr_t scale = span ? (CHUNK_SIZE - 1) / (span / KIB) + 1 : 0;
    return (uintptr_t)chunk->pages >> FINDER_ALIGN_BITS << FINDER_SCALE_BITS | scale;
}

/* The descriptors of 1 KiB pages are an eighth of their chunk, and must not stay for larger ones.
 */
static void set_page_count(struct chunk *chunk, size_t count)
{
    if (chunk->page_count > count + SURPLUS_DESCRIPTORS)
        pol__discard_within(&chunk->pages[count], &chunk->pages[chunk->page_count]);
    chunk->page_count = (unsigned)count;
}

/* Gives back the address space of the arenas that are wholly free. Their records stay mapped, since
 * somebody may be looking a stale word up. Returns whether there were any. */
static bool retire_free_arenas(void)
{
    bool any = false;
    for (struct arena *arena = arenas; arena; arena = arena->next) {
        if (arena->taken)
            continue;
        mark_taken(arena, 0, arena->chunks);
        pol__sanitizer_mapping_close(arena->start, arena->chunks * CHUNK_SIZE);
        pol__unmap(arena->start, arena->chunks * CHUNK_SIZE);
        pol__discard(arena->records, arena->chunks * record_size());
        arena->start = NULL;
        any = true;
    }
    return any;
}

struct chunk *pol__chunk_take(size_t run, size_t span)
{
    pol__lock(&lock);
    /* Memory that is still there is better than any that is not. */
    struct chunk *chunk = take_free(run, true);
    if (!chunk)
        chunk = take_free(run, false);
    if (!chunk && (arena_grow(run) || (retire_free_arenas() && arena_grow(run))))
        chunk = take_free(run, false);
    if (chunk)
        set_entries(chunk, entry_of(chunk, span));
    pol__unlock(&lock);
    if (!chunk)
        return NULL;
    set_page_count(chunk, span ? CHUNK_SIZE / span : 1);
    for (size_t i = 1; i < run; i++) {
        if (chunk->dirty_bytes[i])
            set_page_count((struct chunk *)(void *)((char *)chunk + i * record_size()), 0);
    }
    sanitizer_poison(chunk->start, run * CHUNK_SIZE);
    return chunk;
}

void pol__chunk_give(struct chunk *chunk)
{
    struct arena *arena = chunk->arena;
    size_t dirty_bytes = 0;
    for (size_t i = 0; i < chunk->run; i++)
        dirty_bytes += chunk->dirty_bytes[i];
    pol__huge_forbid(chunk->start, chunk->run * CHUNK_SIZE);
    pol__lock(&lock);
    set_entries(chunk, 0);
    memset(&arena->states[chunk->dirty_bytes - arena->dirty_bytes], CHUNK_DIRTY, chunk->run);
    arena->taken -= chunk->run;
    arena->dirty += chunk->run;
    atomic_fetch_add(&pol__page_totals.dirty, dirty_bytes);
    pol__unlock(&lock);
}

bool pol__chunk_track_writes(const struct chunk *chunk)
{
    struct arena *arena = chunk->arena;
    if (atomic_load(&arena->tracked_in) != tracking_round &&
        pol__write_tracking_add(arena->start, arena->chunks * CHUNK_SIZE))
        atomic_store(&arena->tracked_in, tracking_round);
    return atomic_load(&arena->tracked_in) == tracking_round;
}

void pol__arenas_stop_tracking(void)
{
    pol__write_tracking_stop();
    tracking_round++;
}

/* Drops the lock for the system calls, during which the chunks count as taken. Returns their dirty
 * bytes. */
static size_t discard_run(struct arena *arena, size_t first, size_t run)
{
    size_t dirty_bytes = mark_taken(arena, first, run);
    pol__unlock(&lock);
    pol__discard(arena->start + first * CHUNK_SIZE, run * CHUNK_SIZE);
    pol__discard(arena_chunk(arena, first), run * record_size());
    pol__lock(&lock);
    memset(&arena->states[first], CHUNK_CLEAN, run);
    memset(&arena->dirty_bytes[first], 0, run * sizeof *arena->dirty_bytes);
    arena->taken -= run;
    return dirty_bytes;
}

static void arena_housekeep(struct arena *arena)
{
    for (size_t i = 0; arena->dirty && i < arena->chunks;) {
        size_t run = 0;
        while (run < DISCARD_BATCH && i + run < arena->chunks &&
               arena->states[i + run] == CHUNK_DIRTY + IDLE_ROUNDS - 1)
            run++;
        if (run)
            discard_run(arena, i, run);
        else if (arena->states[i] >= CHUNK_DIRTY)
            arena->states[i]++;
        i += run ? run : 1;
    }
}

bool pol__arenas_housekeep(void)
{
    bool left = false;
    pol__lock(&lock);
    for (struct arena *arena = arenas; arena; arena = arena->next) {
        arena_housekeep(arena);
        left |= arena->dirty != 0;
    }
    pol__unlock(&lock);
    return left;
}

size_t pol__arenas_release(size_t wanted)
{
    size_t released = 0;
    pol__lock(&lock);
    for (struct arena *arena = arenas; arena; arena = arena->next) {
        for (size_t i = arena->chunks; released < wanted && arena->dirty && i-- > 0;)
            released += arena->states[i] >= CHUNK_DIRTY ? discard_run(arena, i, 1) : 0;
    }
    pol__unlock(&lock);
    return released;
}

void pol__arenas_unmap(void)
{
    pol__lock(&lock);
    for (struct arena **place = &arenas, *arena; (arena = *place);) {
        if (arena->taken && arena->start) {
            place = &arena->next;
            continue;
        }
        *place = arena->next;
        if (arena->start) {
            mark_taken(arena, 0, arena->chunks);
            pol__sanitizer_mapping_close(arena->start, arena->chunks * CHUNK_SIZE);
        }
        arena_free(arena);
    }
    pol__unlock(&lock);
}
