/* See large.h.
 *
 * A region is charged for its item, not for the page's whole span. The rest of the span, the tail,
 * may be resident from an earlier item. A tail may be an eighth of its item; what tails have beyond
 * that is their excess. A little excess is let be, so that a few buffers of changing sizes do not
 * fault at every reuse. Past that, tails go back to the system. */
#include "runtime/heap/large.h"

#include "platform/memory.h"
#include "runtime/heap/arena.h"
#include "runtime/heap/huge.h"
#include "runtime/heap/pool.h"

#include <string.h>

#define EXCESS_MAX (4 * MIB)
#define CLEARED_BLOCK (4 * KIB)

enum {
    TAIL_SHARE = 8
};

static _Atomic size_t total_excess;

static size_t least(size_t one, size_t other)
{
    return one < other ? one : other;
}

static void raise_to(uint32_t *bytes, size_t value)
{
    if (*bytes < value)
        *bytes = (uint32_t)value;
}

static struct large_page *large_of(const struct page *page)
{
    struct chunk *chunk = chunk_of(page);
    return &chunk->large[page - chunk->pages];
}

unsigned pol__large_class(size_t size, size_t align)
{
    unsigned size_class = FIRST_LARGE_CLASS;
    while (size_class < CLASSES &&
           (class_span(size_class) < size || class_span(size_class) & (align - 1)))
        size_class++;
    return size_class;
}

/* A huge page must not take the last chunk's tail with it, unless that is short. */
static void watch_clean_chunks(const struct chunk *chunk, size_t size)
{
    size_t end = (size + CHUNK_SIZE / TAIL_SHARE) / CHUNK_SIZE, first = end;
    while (first > 0 && !chunk->dirty_bytes[first - 1])
        first--;
    if (first < end)
        pol__huge_watch(chunk->start + first * CHUNK_SIZE, (end - first) * CHUNK_SIZE);
}

struct page *pol__run_take(size_t size, size_t *clean)
{
    size_t run = round_up(size, CHUNK_SIZE) / CHUNK_SIZE;
    struct chunk *chunk = pol__chunk_take(run, 0);
    if (!chunk)
        return NULL;
    atomic_fetch_add(&pol__page_totals.in_use, size);
    for (size_t i = 0; i < run; i++) {
        size_t covered = least(size - i * CHUNK_SIZE, CHUNK_SIZE);
        *clean += covered - least(covered, chunk->dirty_bytes[i]);
    }
    watch_clean_chunks(chunk, size);
    struct page *page = chunk->pages;
    page->start = chunk->start;
    page->bits = &chunk->large->bits;
    page->shift = log2_ceiling(run * CHUNK_SIZE);
    page->size_class = RUN_CLASS;
    return page;
}

void pol__run_renew(struct page *page)
{
    struct chunk *chunk = chunk_of(page);
    for (size_t i = 0; i < chunk->run; i++)
        raise_to(&chunk->dirty_bytes[i], least(chunk->large->size - i * CHUNK_SIZE, CHUNK_SIZE));
}

void pol__run_give(struct page *page)
{
    struct chunk *chunk = chunk_of(page);
    pol__run_renew(page);
    atomic_fetch_sub(&pol__page_totals.in_use, chunk->large->size);
    pol__chunk_give(chunk);
}

static void discard(char *start, size_t size)
{
    pol__huge_forbid(start, size);
    pol__split_huge_page(start);
    if ((uintptr_t)start / CHUNK_SIZE != ((uintptr_t)start + size) / CHUNK_SIZE)
        pol__split_huge_page(start + size - pol__page_size());
    pol__discard(start, size);
}

/* Its tail was allowed for the whole item, and may be far more than what is left of that. */
void pol__page_discard(struct page *page, char *start, size_t size)
{
    discard(start, size);
    struct large_page *large = large_of(page);
    if (large->trimmed)
        return;
    large->trimmed = true;
    size_t span = page->size_class == RUN_CLASS ? round_up(large->size, CHUNK_SIZE)
                                                : class_span(page->size_class);
    uintptr_t low = round_up((uintptr_t)page->start + large->size, pol__page_size());
    uintptr_t high = ((uintptr_t)page->start + span) & ~(pol__page_size() - 1);
    if (low < high)
        discard((char *)low, high - low);
}

/* `*resident` counts bytes from `base`. Those after `allowed` are counted as excess, or discarded.
 */
static void limit_tail(struct large_page *large, char *base, size_t allowed, uint32_t *resident)
{
    size_t granule = pol__page_size();
    char *low = (char *)round_up((uintptr_t)base + allowed, granule), *high = base + *resident;
    large->excess = 0;
    /* On a system with large pages, the last may be shared with a neighbour. */
    if (low >= high || (uintptr_t)high % granule)
        return;
    size_t excess = (size_t)(high - low);
    if (atomic_load(&total_excess) + excess <= EXCESS_MAX) {
        atomic_fetch_add(&total_excess, excess);
        large->excess = (uint32_t)excess;
    } else {
        discard(low, excess);
        *resident = (uint32_t)(low - base);
    }
}

static void begin_run(struct page *page, size_t allowed)
{
    struct chunk *chunk = chunk_of(page);
    size_t last = chunk->run - 1;
    chunk->dirty_bytes[last] = (uint32_t)round_up(chunk->dirty_bytes[last], pol__page_size());
    limit_tail(chunk->large, page->start + last * CHUNK_SIZE, allowed - last * CHUNK_SIZE,
               &chunk->dirty_bytes[last]);
}

void pol__large_begin(struct page *page)
{
    struct large_page *large = large_of(page);
    size_t allowed = page->size + page->size / TAIL_SHARE;
    large->size = page->size;
    large->trimmed = false;
    if (page->size_class == RUN_CLASS) {
        begin_run(page, allowed);
    } else {
        limit_tail(large, page->start, allowed, &large->resident);
        large->stale = (uint32_t)least(large->stale, large->resident);
    }
}

void pol__large_end(struct page *page)
{
    struct large_page *large = large_of(page);
    REQUIRE(page->size <= large->size, "a large item has outgrown its page");
    if (large->excess)
        atomic_fetch_sub(&total_excess, large->excess);
    if (page->size_class != RUN_CLASS) {
        raise_to(&large->stale, large->size);
        raise_to(&large->resident, large->size);
    }
}

/* Writes only to the blocks that are not zero already. Reading makes nothing resident. */
static void clear_written_blocks(char *start, size_t size)
{
    static const char zeros[CLEARED_BLOCK];
    size_t from = 0;
    for (size_t offset = 0, block; offset < size; offset += block) {
        block = least(size - offset, CLEARED_BLOCK);
        if (memcmp(start + offset, zeros, block) == 0) {
            memset(start + from, 0, offset - from);
            from = offset + block;
        }
    }
    memset(start + from, 0, size - from);
}

void *pol__page_clear(void *item, size_t size)
{
    const struct page *page = page_find((uintptr_t)item);
    if (page->size_class != RUN_CLASS) {
        clear_written_blocks(item, least(size, large_of(page)->stale));
        return item;
    }
    const uint32_t *dirty_bytes = chunk_of(page)->dirty_bytes;
    for (size_t offset = 0; offset < size; offset += CHUNK_SIZE) {
        char *piece = (char *)item + offset;
        size_t stale = least(size - offset, dirty_bytes[offset / CHUNK_SIZE]);
        size_t whole = stale & ~(pol__page_size() - 1);
        /* Reading what was never touched would fault at every system page. */
        if (whole && pol__resident_bytes(piece, whole) < whole / 2) {
            pol__discard(piece, whole);
            clear_written_blocks(piece + whole, stale - whole);
        } else {
            clear_written_blocks(piece, stale);
        }
    }
    return item;
}
