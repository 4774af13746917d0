/* See pool.h. Dirty pages are taken before clean ones, and the chunks that most recently came to
 * have some go first, so that pages which a busy program does not need are left to age. */
#include "runtime/heap/pool.h"

#include "platform/memory.h"
#include "runtime/heap/arena.h"
#include "runtime/heap/huge.h"

#include <string.h>

enum {
    ROUNDS_PER_PASS = 2, /* a page goes back at the second pass that finds it free */
};

/* Each large class is the most, in steps of 4 KiB, that fits a chunk some number of times. */
const uint16_t pol__class_kib[CLASSES] = {
    1,   2,   4,   8,   16,  32,  64,  128,  256, 512, 1024, PROTECTED_PAGE_SIZE / KIB,
    40,  48,  56,  64,  72,  80,  96,  112,  128, 144, 168,  204,
    224, 256, 292, 340, 408, 512, 680, 1024,
};

struct chunk_list {
    struct chunk *first, *last;
};

struct pool {
    _Alignas(CACHE_LINE) struct futex_lock lock; /* protects the rest, and its chunks */
    struct chunk_list dirty;                     /* the chunks that have dirty free pages */
    struct chunk_list clean;                     /* the others that have free pages */
    size_t chunks;
    unsigned pass;
};

static struct pool pools[CLASSES];

static struct chunk_list *list_for(struct pool *pool, const struct chunk *chunk)
{
    return chunk->dirty_count ? &pool->dirty : &pool->clean;
}

static void chunk_list(struct pool *pool, struct chunk *chunk)
{
    struct chunk_list *list = list_for(pool, chunk);
    if (!chunk->free_count)
        return;
    chunk->previous = NULL;
    chunk->next = list->first;
    *(list->first ? &list->first->previous : &list->last) = chunk;
    list->first = chunk;
}

static void chunk_unlist(struct pool *pool, struct chunk *chunk)
{
    struct chunk_list *list = list_for(pool, chunk);
    if (!chunk->free_count)
        return;
    *(chunk->previous ? &chunk->previous->next : &list->first) = chunk->next;
    *(chunk->next ? &chunk->next->previous : &list->last) = chunk->previous;
}

static bool has_bit(const uint64_t *bits, size_t index)
{
    return bits[index / 64] >> index % 64 & 1;
}

static void clear_bit(uint64_t *bits, size_t index)
{
    bits[index / 64] &= ~(UINT64_C(1) << index % 64);
}

static void set_first_bits(uint64_t *bits, size_t count)
{
    memset(bits, 0, CHUNK_PAGE_WORDS * sizeof *bits);
    memset(bits, 0xff, count / 64 * sizeof *bits);
    if (count % 64)
        bits[count / 64] = (UINT64_C(1) << count % 64) - 1;
}

static void describe_large_pages(struct chunk *chunk, size_t span)
{
    size_t dirty = *chunk->dirty_bytes;
    for (size_t i = 0; i < chunk->page_count; i++) {
        size_t stale = dirty < span ? dirty : span;
        chunk->large[i] = (struct large_page){.stale = (uint32_t)stale,
                                              .resident = (uint32_t)(chunk->huge ? span : stale)};
        dirty -= stale;
    }
}

/* A pool's first chunks have small system pages, so that a small program stays small. */
static bool try_huge_page(const struct pool *pool, unsigned size_class, struct chunk *chunk)
{
    if (size_class >= FIRST_LARGE_CLASS)
        return pool->chunks >= 2 && pol__huge_watch(chunk->start, CHUNK_SIZE);
    if (pool->chunks)
        pol__huge_allow(chunk->start);
    return pool->chunks != 0;
}

static struct chunk *pool_grow(struct pool *pool, unsigned size_class, bool may_be_huge)
{
    size_t span = class_span(size_class);
    struct chunk *chunk = pol__chunk_take(1, span);
    if (!chunk)
        return NULL;
    size_t dirty = (*chunk->dirty_bytes + span - 1) / span;
    chunk->free_count = chunk->page_count;
    chunk->dirty_count = dirty < chunk->page_count ? (unsigned)dirty : chunk->page_count;
    chunk->pass = pool->pass;
    chunk->huge = may_be_huge && !dirty && try_huge_page(pool, size_class, chunk);
    set_first_bits(chunk->free, chunk->free_count);
    set_first_bits(chunk->dirty, chunk->dirty_count);
    set_first_bits(chunk->aged, 0);
    if (size_class >= FIRST_LARGE_CLASS)
        describe_large_pages(chunk, span);
    if (chunk->huge)
        *chunk->dirty_bytes = CHUNK_SIZE;
    atomic_fetch_add(&pol__page_totals.dirty, chunk->dirty_count * span);
    pool->chunks++;
    chunk_list(pool, chunk);
    return chunk;
}

static struct page *take_from(struct pool *pool, unsigned size_class, struct chunk *chunk)
{
    bool dirty = chunk->dirty_count != 0;
    const uint64_t *choices = dirty ? chunk->dirty : chunk->free;
    size_t word = 0;
    while (!choices[word])
        word++;
    size_t index = word * 64 + (size_t)__builtin_ctzl(choices[word]);
    clear_bit(chunk->free, index);
    clear_bit(chunk->dirty, index);
    clear_bit(chunk->aged, index);
    bool moves = chunk->dirty_count == 1 || chunk->free_count == 1;
    if (moves)
        chunk_unlist(pool, chunk);
    chunk->free_count--;
    chunk->dirty_count -= dirty;
    if (moves)
        chunk_list(pool, chunk);

    size_t span = class_span(size_class), offset = index * span;
    if (*chunk->dirty_bytes < offset + span)
        *chunk->dirty_bytes = (uint32_t)(offset + span);
    struct page *page = &chunk->pages[index];
    page->start = chunk->start + offset;
    page->bits = size_class < FIRST_LARGE_CLASS ? &chunk->bits[offset / BYTES_PER_SLOT_BITS]
                                                : &chunk->large[index].bits;
    page->shift = log2_ceiling(span);
    page->size_class = (uint8_t)size_class;
    return page;
}

unsigned pol__pool_take(unsigned size_class, unsigned count, struct page **pages, size_t *clean)
{
    struct pool *pool = &pools[size_class];
    size_t span = class_span(size_class);
    unsigned taken = 0, dirty = 0;
    pol__lock(&pool->lock);
    for (; taken < count; taken++, pages = &(*pages)->next) {
        struct chunk *chunk = pool->dirty.first ? pool->dirty.first : pool->clean.first;
        /* Growing can wait, and by then the pages in hand show how they are used. */
        if (!chunk &&
            (taken || !(chunk = pool_grow(pool, size_class, size_class != PROTECTED_CLASS))))
            break;
        dirty += chunk->dirty_count != 0;
        *pages = take_from(pool, size_class, chunk);
    }
    *pages = NULL;
    atomic_fetch_add(&pol__page_totals.in_use, taken * span);
    atomic_fetch_sub(&pol__page_totals.dirty, dirty * span);
    pol__unlock(&pool->lock);
    *clean += (taken - dirty) * span;
    return taken;
}

void pol__pool_stock(unsigned size_class)
{
    struct pool *pool = &pools[size_class];
    pol__lock(&pool->lock);
    if (!pool->dirty.first && !pool->clean.first)
        pool_grow(pool, size_class, false);
    pol__unlock(&pool->lock);
}

static void give_page(struct pool *pool, struct page *page, size_t span)
{
    struct chunk *chunk = chunk_of(page);
    size_t index = (size_t)(page - chunk->pages);
    chunk->free[index / 64] |= UINT64_C(1) << index % 64;
    chunk->dirty[index / 64] |= UINT64_C(1) << index % 64;
    bool moves = chunk->dirty_count == 0;
    if (moves)
        chunk_unlist(pool, chunk);
    chunk->free_count++;
    chunk->dirty_count++;
    if (moves)
        chunk_list(pool, chunk);
    if (chunk->free_count == chunk->page_count) {
        chunk_unlist(pool, chunk);
        pool->chunks--;
        atomic_fetch_sub(&pol__page_totals.dirty, chunk->dirty_count * span);
        pol__chunk_give(chunk);
    }
}

struct page *pol__pool_give(unsigned size_class, unsigned count, struct page *pages)
{
    struct pool *pool = &pools[size_class];
    size_t span = class_span(size_class);
    pol__lock(&pool->lock);
    atomic_fetch_add(&pol__page_totals.dirty, count * span);
    atomic_fetch_sub(&pol__page_totals.in_use, count * span);
    for (; count > 0; count--) {
        struct page *page = pages;
        pages = page->next;
        give_page(pool, page, span);
    }
    pol__unlock(&pool->lock);
    return pages;
}

/* Discards the free pages [first, end) with their descriptors and bits, which may be all zero.
 * What shares a system page with one that is in use has to stay. */
static void discard_pages(struct chunk *chunk, unsigned size_class, size_t first, size_t end)
{
    size_t span = class_span(size_class), granule = pol__page_size();
    size_t low = round_up(first * span, granule);
    size_t high = end == chunk->page_count ? CHUNK_SIZE : end * span / granule * granule;
    if (low >= high)
        return;
    pol__split_huge_page(chunk->start + low);
    pol__discard(chunk->start + low, high - low);
    pol__discard_within(&chunk->pages[first], &chunk->pages[end]);
    if (size_class < FIRST_LARGE_CLASS) {
        pol__discard_within(&chunk->bits[first * span / BYTES_PER_SLOT_BITS],
                            &chunk->bits[end * span / BYTES_PER_SLOT_BITS]);
        return;
    }
    for (size_t i = (low + span - 1) / span; i < high / span; i++)
        chunk->large[i].stale = chunk->large[i].resident = 0;
}

static bool is_clean_or_aged(const struct chunk *chunk, size_t index)
{
    return has_bit(chunk->aged, index) ||
           (has_bit(chunk->free, index) && !has_bit(chunk->dirty, index));
}

/* Makes the aged pages clean, and returns their bytes. Their clean neighbours are discarded with
 * them, since the two may share a system page. */
static size_t discard_aged(struct chunk *chunk, unsigned size_class)
{
    unsigned aged = 0;
    for (size_t word = 0; word < CHUNK_PAGE_WORDS; word++)
        aged += (unsigned)__builtin_popcountl(chunk->aged[word]);
    if (!aged)
        return 0;
    pol__huge_forbid(chunk->start, CHUNK_SIZE);
    for (size_t first = 0, end; first < chunk->page_count; first = end + 1) {
        bool resident = chunk->huge;
        for (end = first; end < chunk->page_count && is_clean_or_aged(chunk, end); end++)
            resident |= has_bit(chunk->aged, end);
        if (resident && first < end)
            discard_pages(chunk, size_class, first, end);
    }
    for (size_t word = 0; word < CHUNK_PAGE_WORDS; word++)
        chunk->dirty[word] &= ~chunk->aged[word];
    chunk->huge = false;
    chunk->dirty_count -= aged;
    atomic_fetch_sub(&pol__page_totals.dirty, aged * class_span(size_class));
    return aged * class_span(size_class);
}

/* Discards the aged pages, or `all` free ones, of the chunk that is last in line, and ages the
 * rest. The chunk then goes to the front, so a whole pass keeps their order. */
static size_t visit_last(struct pool *pool, unsigned size_class, bool all)
{
    struct chunk *chunk = pool->dirty.last;
    chunk_unlist(pool, chunk);
    if (all)
        memcpy(chunk->aged, chunk->dirty, sizeof chunk->aged);
    size_t discarded = discard_aged(chunk, size_class);
    memcpy(chunk->aged, chunk->dirty, sizeof chunk->aged);
    chunk->pass = pool->pass;
    chunk_list(pool, chunk);
    return discarded;
}

/* The lock is dropped between chunks, so that allocation does not wait for a whole pass. */
static bool pool_housekeep(unsigned size_class, bool starts_pass)
{
    struct pool *pool = &pools[size_class];
    pol__lock(&pool->lock);
    pool->pass += starts_pass;
    while (starts_pass && pool->dirty.last && pool->dirty.last->pass != pool->pass) {
        visit_last(pool, size_class, false);
        pol__unlock(&pool->lock);
        pol__lock(&pool->lock);
    }
    bool left = pool->dirty.last != NULL;
    pol__unlock(&pool->lock);
    return left;
}

bool pol__pools_housekeep(void)
{
    static unsigned rounds; /* only the monitor comes here */
    bool left = false, starts_pass = ++rounds % ROUNDS_PER_PASS == 0;
    for (unsigned size_class = 0; size_class < CLASSES; size_class++)
        left |= pool_housekeep(size_class, starts_pass);
    return left;
}

/* Takes from the classes in turn, so that one with few free pages does not lose them every time. */
size_t pol__pools_release(size_t wanted)
{
    static _Atomic unsigned turn;
    size_t released = 0;
    for (unsigned in_vain = 0; released < wanted && in_vain < CLASSES;) {
        unsigned size_class = atomic_fetch_add(&turn, 1) % CLASSES;
        struct pool *pool = &pools[size_class];
        pol__lock(&pool->lock);
        in_vain = pool->dirty.last ? 0 : in_vain + 1;
        released += pool->dirty.last ? visit_last(pool, size_class, true) : 0;
        pol__unlock(&pool->lock);
    }
    return released;
}
