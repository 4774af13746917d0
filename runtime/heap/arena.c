/* Address space. It is reserved in arenas that double in size up to 1 GiB, so that a small program
 * fits a small limit and a large one needs few mappings. An arena has huge pages or it has not,
 * since changing the advice within one would split it.
 *
 * `lock` protects the list, the states and the zone finder's writers. It is taken once a chunk. */
#include "runtime/heap/arena.h"

#include "platform/memory.h"
#include "platform/meta.h"
#include "platform/sanitizer.h"

#include <string.h>
#include <sys/sysinfo.h>

enum {
    ARENA_CHUNKS_MIN = 8,
    ARENA_CHUNKS_MAX = 512,
    LARGEST_SYSTEM_PAGE = 64 << 10,
    DISCARD_BATCH = 16, /* chunks for one system call */
};

/* A free chunk that still has its memory counts up from CHUNK_WARM as it idles. */
enum {
    CHUNK_CLEAN,
    CHUNK_TAKEN,
    CHUNK_WARM
};

struct arena {
    struct arena *next;
    char *start;
    char *records; /* a struct chunk for each chunk */
    size_t chunks, taken, warm;
    bool huge;
    uint8_t states[];
};

finder_entry *_Atomic pol__finder[1 << (ADDRESS_BITS - CHUNK_SHIFT - FINDER_LEAF_BITS)];

static struct futex_lock lock;
static struct arena *arenas;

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

static void arena_free(struct arena *arena)
{
    if (arena->start)
        pol__unmap(arena->start, arena->chunks * CHUNK_SIZE);
    if (arena->records)
        pol__unmap(arena->records, arena->chunks * record_size());
    pol__meta_free(arena, sizeof *arena + arena->chunks);
}

static struct arena *arena_new(size_t chunks, bool huge)
{
    struct arena *arena = pol__meta_alloc(sizeof *arena + chunks);
    if (!arena)
        return NULL;
    arena->chunks = chunks;
    arena->huge = huge;
    arena->start = pol__map_aligned(chunks * CHUNK_SIZE, CHUNK_SIZE);
    arena->records = arena->start ? pol__map(chunks * record_size()) : NULL;
    bool usable = arena->records != NULL;
    for (size_t i = 0; usable && i < chunks; i++)
        usable = entry_for(arena->start + i * CHUNK_SIZE) != NULL;
    if (!usable) {
        arena_free(arena);
        return NULL;
    }
    pol__advise_huge(arena->start, chunks * CHUNK_SIZE, huge);
    pol__advise_huge(arena->records, chunks * record_size(), false);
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

/* As large as all of its kind so far, or as near to that as the process's limits allow. */
static struct arena *arena_grow(size_t run, bool huge)
{
    size_t chunks = 0;
    for (struct arena *arena = arenas; arena; arena = arena->next)
        chunks += arena->huge == huge ? arena->chunks : 0;
    chunks = chunks < ARENA_CHUNKS_MIN ? ARENA_CHUNKS_MIN : chunks;
    for (chunks = chunks > ARENA_CHUNKS_MAX ? ARENA_CHUNKS_MAX : chunks; chunks > run;
         chunks /= 2) {
        struct arena *arena = arena_new(chunks, huge);
        if (arena)
            return arena;
    }
    return exceeds_the_machine(run) ? NULL : arena_new(run, huge);
}

/* The first of `run` free chunks in a row, or SIZE_MAX. */
static size_t find_run(const struct arena *arena, size_t run, bool warm_only)
{
    if ((warm_only ? arena->warm : arena->chunks - arena->taken) < run)
        return SIZE_MAX;
    for (size_t i = 0, found = 0; i < arena->chunks; i++) {
        bool fits = warm_only ? arena->states[i] >= CHUNK_WARM : arena->states[i] != CHUNK_TAKEN;
        found = fits ? found + 1 : 0;
        if (found == run)
            return i + 1 - run;
    }
    return SIZE_MAX;
}

static struct chunk *claim_run(struct arena *arena, size_t first, size_t run)
{
    struct chunk *chunk = arena_chunk(arena, first);
    chunk->start = arena->start + first * CHUNK_SIZE;
    chunk->arena = arena;
    chunk->run = run;
    chunk->zeroed = true;
    for (size_t i = first; i < first + run; i++) {
        if (arena->states[i] != CHUNK_CLEAN) {
            chunk->zeroed = false;
            arena->warm--;
        }
        arena->states[i] = CHUNK_TAKEN;
    }
    arena->taken += run;
    return chunk;
}

/* Memory that is still there is better than any that is not. */
static struct chunk *take_free(size_t run, bool warm_only, bool huge)
{
    for (struct arena *arena = arenas; arena; arena = arena->next) {
        size_t first =
            warm_only || arena->huge == huge ? find_run(arena, run, warm_only) : SIZE_MAX;
        if (first != SIZE_MAX)
            return claim_run(arena, first, run);
    }
    return NULL;
}

static void set_entries(const struct chunk *chunk, uintptr_t entry)
{
    for (size_t i = 0; i < chunk->run; i++)
        atomic_store(entry_for(chunk->start + i * CHUNK_SIZE), entry);
}

struct chunk *pol__chunk_take(size_t run, unsigned shift, bool huge)
{
    pol__lock(&lock);
    struct chunk *chunk = take_free(run, true, huge);
    if (!chunk)
        chunk = take_free(run, false, huge);
    if (!chunk)
        chunk = take_free(run, false, arena_grow(run, huge) ? huge : !huge);
    if (chunk)
        set_entries(chunk, (uintptr_t)chunk->pages | shift);
    pol__unlock(&lock);
    if (chunk)
        sanitizer_poison(chunk->start, run * CHUNK_SIZE);
    return chunk;
}

void pol__chunk_give(struct chunk *chunk)
{
    struct arena *arena = chunk->arena;
    pol__lock(&lock);
    set_entries(chunk, 0);
    memset(&arena->states[(size_t)(chunk->start - arena->start) / CHUNK_SIZE], CHUNK_WARM,
           chunk->run);
    arena->taken -= chunk->run;
    arena->warm += chunk->run;
    pol__unlock(&lock);
}

/* Drops the lock for the system calls, during which the chunks count as taken. */
static void discard_run(struct arena *arena, size_t first, size_t run)
{
    memset(&arena->states[first], CHUNK_TAKEN, run);
    arena->warm -= run;
    arena->taken += run;
    pol__unlock(&lock);
    pol__discard(arena->start + first * CHUNK_SIZE, run * CHUNK_SIZE);
    pol__discard(arena_chunk(arena, first), run * record_size());
    pol__lock(&lock);
    memset(&arena->states[first], CHUNK_CLEAN, run);
    arena->taken -= run;
}

static void arena_housekeep(struct arena *arena, unsigned ripe)
{
    for (size_t i = 0; arena->warm && i < arena->chunks;) {
        size_t run = 0;
        while (run < DISCARD_BATCH && i + run < arena->chunks && arena->states[i + run] >= ripe)
            run++;
        if (run)
            discard_run(arena, i, run);
        else if (arena->states[i] >= CHUNK_WARM)
            arena->states[i]++;
        i += run ? run : 1;
    }
}

bool pol__arenas_housekeep(bool all)
{
    bool left = false;
    pol__lock(&lock);
    for (struct arena *arena = arenas; arena; arena = arena->next) {
        arena_housekeep(arena, all ? CHUNK_WARM : CHUNK_WARM + IDLE_ROUNDS - 1);
        left |= arena->warm != 0;
    }
    pol__unlock(&lock);
    return left;
}

void pol__arenas_unmap(void)
{
    pol__lock(&lock);
    for (struct arena **place = &arenas, *arena; (arena = *place);) {
        if (arena->taken) {
            place = &arena->next;
            continue;
        }
        *place = arena->next;
        pol__sanitizer_mapping_close(arena->start, arena->chunks * CHUNK_SIZE);
        arena_free(arena);
    }
    pol__unlock(&lock);
}
