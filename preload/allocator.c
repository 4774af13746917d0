#include "preload/allocator.h"

#include "platform/clock.h"
#include "platform/memory.h"
#include "platform/meta.h"
#include "preload/collect.h"
#include "preload/interpose.h"
#include "preload/settings.h"
#include "runtime/heap/huge.h"
#include "runtime/heap/large.h"
#include "runtime/heap/pool.h"

#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

/* So much free memory stays, beside as much as is in use, until housekeeping finds it idle. */
#define DIRTY_ALLOWANCE (64 * MIB)
#define WAITING_MIN (8 * MIB)
#define SPARE_RUN_MAX (32 * MIB)
#define HOUSEKEEPING_PERIOD (250 * POL_MSEC)

enum {
    REFILL_SLOTS = 32,
    PAGES_BETWEEN_CHORES = 16,
    WAITING_SHARE = 4, /* of the heap, that may wait in inboxes while it grows */
    /* What an earlier block left in a larger one can only delay the freeing of a leak. */
    CLEARED_MAX_IF_FREED = 256,
};

_Static_assert(sizeof(struct bin) <= KIB, "a bin fits a size class of the records");
_Static_assert(sizeof(struct block_record) == sizeof(uint64_t), "a large page has room for one");

/* ---- Lists ---- */

static void offer(struct bin *bin, struct page *page)
{
    page->available = true;
    page->next_available = NULL;
    page->previous_available = bin->last_available;
    *(bin->last_available ? &bin->last_available->next_available : &bin->zone.available) = page;
    bin->last_available = page;
}

static void withdraw(struct bin *bin, struct page *page)
{
    struct page *previous = page->previous_available, *next = page->next_available;
    *(previous ? &previous->next_available : &bin->zone.available) = next;
    *(next ? &next->previous_available : &bin->last_available) = previous;
    page->available = false;
}

static void forget_slots(struct bin *bin, const struct page *page)
{
    uint32_t kept = 0;
    for (uint32_t i = 0; i < bin->count; i++) {
        bin->slots[kept] = bin->slots[i];
        kept += (uintptr_t)(bin->slots[i].block - page->start) >= page->size;
    }
    bin->count = kept;
}

static bool is_empty(const struct page *page)
{
    for (size_t word = 0; word < page_bit_words(page); word++) {
        if (live_bits(&page->bits[word]))
            return false;
    }
    return true;
}

/* ---- Giving memory back ---- */

static int64_t coarse_now(void)
{
    return clock_read(CLOCK_MONOTONIC_COARSE);
}

static void release_surplus(void)
{
    size_t dirty = atomic_load(&pol__page_totals.dirty);
    if (dirty <= DIRTY_ALLOWANCE)
        return;
    size_t allowed = DIRTY_ALLOWANCE + atomic_load(&pol__page_totals.in_use);
    if (dirty > allowed)
        pol__pages_release(dirty - allowed + DIRTY_ALLOWANCE / 4);
}

/* glibc unmaps a large block, so programs free one with its guard page still in place. A page's
 * `remembers` says that the program has protected some of it. */
EXPORT int mprotect(void *start, size_t size, int access)
{
    struct page *page = page_find((uintptr_t)start);
    if (page && access != (PROT_READ | PROT_WRITE))
        atomic_store(&page->remembers, true);
    return (int)syscall(SYS_mprotect, start, size, access);
}

static void lift_protection(struct page *page)
{
    if (unlikely(atomic_load(&page->remembers))) {
        atomic_store(&page->remembers, false);
        pol__unprotect(page->start, page->size);
    }
}

static void drop_spare_run(struct allocator *allocator)
{
    if (allocator->spare_run)
        pol__caches_give(NULL, allocator->spare_run);
    allocator->spare_run = NULL;
}

static void give_page(struct allocator *allocator, struct page *page)
{
    page_list_remove(&allocator->heap.young, page);
    lift_protection(page);
    if (page->size_class == RUN_CLASS && page->size <= SPARE_RUN_MAX &&
        allocator == local.allocator) {
        drop_spare_run(allocator);
        page_set_owner(page, NULL);
        allocator->spare_run = page;
        allocator->spare_since = coarse_now();
    } else {
        pol__caches_give(allocator == local.allocator ? allocator->caches : NULL, page);
    }
    release_surplus();
}

/* After slots of the page have become free. */
static void review_page(struct allocator *allocator, struct page *page, bool may_be_empty)
{
    if (may_be_empty && page != page->zone->current && !page->old && is_empty(page)) {
        if (!page_is_large(page))
            forget_slots(bin_of(page), page);
        if (page->available)
            withdraw(bin_of(page), page);
        give_page(allocator, page);
    } else if (!page->available && !page_is_large(page)) {
        offer(bin_of(page), page);
    }
}

/* ---- What other threads free ---- */

static bool free_remotely(struct page *page, size_t index)
{
    struct slot_bits *bits = &page->bits[index / 64];
    struct allocator *owner = allocator_of(page_owner(page));
    if (atomic_fetch_or(&bits->mark, slot_bit(index)) & slot_bit(index))
        return false;
    if (atomic_fetch_add(&page->cards, 1) == 0) {
        atomic_fetch_add(&owner->inbox_bytes, page->size);
        page->next_dirty = atomic_load(&owner->inbox);
        while (!atomic_compare_exchange_weak(&owner->inbox, &page->next_dirty, page))
            continue;
    }
    return true;
}

static void take_remote_frees(struct page *page)
{
    page->old -= (uint16_t)atomic_exchange(&page->cards, 0);
    for (size_t word = 0; word < page_bit_words(page); word++) {
        struct slot_bits *bits = &page->bits[word];
        uint64_t freed = mark_bits(bits) ? atomic_exchange(&bits->mark, 0) : 0;
        page->old += (uint16_t)__builtin_popcountl(freed);
        set_live_bits(bits, live_bits(bits) & ~freed);
    }
}

static void empty_inbox(struct allocator *allocator)
{
    if (!atomic_load(&allocator->inbox))
        return;
    atomic_store(&allocator->inbox_bytes, 0);
    for (struct page *page = atomic_exchange(&allocator->inbox, NULL), *next; page; page = next) {
        next = page->next_dirty;
        take_remote_frees(page);
        review_page(allocator, page, true);
    }
}

/* Nobody else looks at those of threads that have ended, until a new thread takes them over. */
static void empty_abandoned_inboxes(void)
{
    FOR_EACH_MUTATOR(mutator)
    {
        struct allocator *allocator = atomic_load(&mutator->allocator);
        bool may_be_vacant =
            atomic_load(&mutator->is_ending) || atomic_load(&mutator->state) == MUTATOR_VACANT;
        if (!may_be_vacant || !allocator || !atomic_load(&allocator->inbox))
            continue;
        pol__lock(&mutators.lock);
        if (mutator_is_vacant(mutator))
            empty_inbox(allocator);
        pol__unlock(&mutators.lock);
    }
}

/* An owner that has stopped allocating does not look at its own either. That takes a stop. */
static void notice_idle_owners(void)
{
    size_t waiting = 0;
    FOR_EACH_MUTATOR(mutator)
    {
        struct allocator *allocator = atomic_load(&mutator->allocator);
        waiting += allocator ? atomic_load(&allocator->inbox_bytes) : 0;
    }
    if (waiting > WAITING_MIN && waiting > atomic_load(&pol__page_totals.in_use) / WAITING_SHARE)
        collector_ask_for_sweep();
}

/* ---- Housekeeping, which a run's monitor would do ---- */

static void housekeep_caches(void)
{
    FOR_EACH_MUTATOR(mutator)
    {
        struct allocator *allocator = atomic_load(&mutator->allocator);
        if (allocator)
            pol__caches_housekeep(allocator->caches);
    }
}

static void do_chores(void)
{
    static _Atomic int64_t due; /* INT64_MAX while a thread is at it */
    empty_abandoned_inboxes();
    notice_idle_owners();
    int64_t now = coarse_now(), seen = atomic_load(&due);
    if (now < seen || !atomic_compare_exchange_strong(&due, &seen, INT64_MAX))
        return;
    collector_follow_shrinking();
    housekeep_caches();
    pol__huge_housekeep();
    pol__pages_housekeep();
    atomic_store(&due, now + HOUSEKEEPING_PERIOD);
}

/* ---- Taking memory ---- */

static struct zone block_zone(size_t slot_size)
{
    return (struct zone){.key = shape_of_bytes(&pol__untyped, slot_size - 1).key,
                         .type = &pol__untyped,
                         .slot_size = slot_size <= LARGE_ITEM ? slot_size : 0,
                         .stride = POL_IMPL_WORD,
                         .scan = SCAN_WORDS};
}

/* In a section. */
static struct allocator *own_allocator(struct mutator *self)
{
    struct allocator *allocator = atomic_load(&self->allocator);
    if (!allocator && (allocator = pol__meta_alloc(sizeof *allocator))) {
        if (!(allocator->caches = pol__caches_new())) {
            pol__meta_free(allocator, sizeof *allocator);
            return NULL;
        }
        allocator->large = block_zone(2 * LARGE_ITEM);
        allocator->region.heap = &allocator->heap;
        atomic_store(&self->allocator, allocator);
    }
    if (allocator)
        empty_inbox(allocator);
    return local.allocator = allocator;
}

static void adopt_page(struct allocator *allocator, struct zone *zone, struct page *page,
                       size_t slot_size)
{
    pol__zone_format_page(zone, page, slot_size);
    page->records = NULL;
    if (malloc_settings.records && page_is_large(page)) {
        page->only_record = 0;
        page->records = (struct block_record *)&page->only_record;
    } else if (malloc_settings.records) {
        page->slots = (uint16_t)(page->size / (slot_size + sizeof *page->records));
        page->records = (struct block_record *)(void *)(page->start + page->size) - page->slots;
    }
    page_list_push(&allocator->heap.young, page);
    page_set_owner(page, &allocator->region);
}

/* Smaller still than a region's at first, since each of thousands of threads has each size. */
static size_t page_size_for(const struct allocator *allocator, const struct bin *bin)
{
    size_t slot_size = bin->zone.slot_size + malloc_settings.records * sizeof(struct block_record);
    size_t least = (size_t)1 << log2_ceiling(larger(slot_size, KIB));
    return smaller(least << smaller(bin->zone.pages_taken / 2, PAGE_SHIFT_MAX),
                   larger(least, pol__zone_page_size(&allocator->region, &bin->zone)));
}

static bool add_page(struct allocator *allocator, struct bin *bin)
{
    if (++allocator->pages_taken % PAGES_BETWEEN_CHORES == 0)
        do_chores();
    struct page *page = pol__caches_take(allocator->caches, page_size_for(allocator, bin));
    if (!page)
        return false;
    bin->zone.pages_taken += bin->zone.pages_taken < UINT16_MAX;
    adopt_page(allocator, &bin->zone, page, bin->zone.slot_size);
    offer(bin, page);
    return true;
}

/* Fills an empty bin with the page's first free slots, the lowest on top. */
static void take_slots(struct bin *bin, struct page *page)
{
    uint16_t found[REFILL_SLOTS];
    size_t count = 0, words = page_bit_words(page);
    for (size_t word = 0; word < words && count < REFILL_SLOTS; word++) {
        uint64_t rest = ~live_bits(&page->bits[word]);
        if (word == page->slots / 64U)
            rest &= slot_bit(page->slots) - 1;
        for (; rest && count < REFILL_SLOTS; rest &= rest - 1)
            found[count++] = (uint16_t)(word * 64 + (size_t)__builtin_ctzl(rest));
    }
    if (count < REFILL_SLOTS)
        withdraw(bin, page);
    char *start = page->start;
    size_t slot_size = page->slot_size;
    struct slot_bits *bits = page->bits;
    for (size_t i = 0; i < count; i++) {
        size_t index = found[count - 1 - i];
        bin->slots[i] = (struct free_slot){start + index * slot_size,
                                           (uintptr_t)&bits[index / 64] << 8 | index % 64};
    }
    bin->count = (uint32_t)count;
    bin->zone.current = page;
}

static struct bin *bin_for(struct allocator *allocator, size_t size)
{
    struct bin **place = &allocator->bins[class_of_bytes(size)];
    if (!*place && (*place = pol__meta_alloc(sizeof **place))) {
        size_t slot_size = shape_of_bytes(&pol__untyped, size).slot_size;
        (*place)->zone = block_zone(slot_size);
        if (malloc_settings.records || malloc_settings.ignores_free ||
            slot_size <= CLEARED_MAX_IF_FREED)
            (*place)->cleared = (uint32_t)slot_size;
    }
    return *place;
}

struct request {
    size_t size, capacity, align; /* the last two are 0 for a small block */
    size_t fresh_bytes;           /* set to what counts towards the next collection */
};

static char *take_small(struct allocator *allocator, struct request *request)
{
    struct bin *bin = bin_for(allocator, request->size);
    if (!bin)
        return NULL;
    while (!bin->count) {
        if (!bin->zone.available && !add_page(allocator, bin))
            return NULL;
        take_slots(bin, bin->zone.available);
    }
    request->fresh_bytes = bin->count * bin->zone.slot_size;
    char *block = bin_pop(bin);
    return memset(block, 0, bin->cleared);
}

static bool spare_run_fits(const struct allocator *allocator, size_t size)
{
    const struct page *page = allocator ? allocator->spare_run : NULL;
    return page && size <= page->size && size >= page->size / 2;
}

static struct page *take_spare_run(struct allocator *allocator, size_t size)
{
    struct page *page = allocator->spare_run;
    if (!spare_run_fits(allocator, size))
        return NULL;
    allocator->spare_run = NULL;
    pol__run_renew(page);
    return page;
}

static char *take_large(struct allocator *allocator, struct request *request)
{
    size_t lead = request->align > CHUNK_SIZE ? request->align - CHUNK_SIZE : 0;
    size_t size = round_up(lead + request->capacity + 1, LARGE_ITEM_GRANULE);
    struct page *page = take_spare_run(allocator, size);
    if (!page) {
        if (size > MIB)
            drop_spare_run(allocator);
        if (++allocator->pages_taken % PAGES_BETWEEN_CHORES == 0 || size > MIB)
            do_chores();
        page = pol__caches_take_large(allocator->caches, size, smaller(request->align, CHUNK_SIZE));
    }
    if (!page)
        return NULL;
    lead = -(uintptr_t)page->start & (request->align - 1);
    adopt_page(allocator, &allocator->large, page, round_up(lead + request->size + 1, BLOCK_ALIGN));
    page->search_from = (uint16_t)__builtin_ctzl(request->align);
    page->item_size = request->size;
    set_live_bits(page->bits, 1);
    request->fresh_bytes = size;
    return large_block(page);
}

static void *allocate(struct request *request)
{
    struct mutator *self = own_mutator();
    if (!self)
        return NULL;
    busy_begin();
    bool needs_room = !spare_run_fits(local.allocator, request->capacity);
    busy_end();
    collect_if_due(needs_room ? request->capacity : 0);
    for (bool is_last_try = false;; is_last_try = true) {
        section_begin(self);
        struct allocator *allocator = own_allocator(self);
        char *block = !allocator       ? NULL
                      : request->align ? take_large(allocator, request)
                                       : take_small(allocator, request);
        section_end(self);
        if (block)
            collector_count(request->fresh_bytes);
        if (block || is_last_try)
            return block;
        collect_for_room();
        release_free_memory();
    }
}

void *allocate_small(size_t size)
{
    return allocate(&(struct request){.size = size});
}

void *allocate_large(size_t size, size_t capacity, size_t align)
{
    if (capacity > REQUEST_MAX || align > REQUEST_MAX)
        return NULL;
    return allocate(&(struct request){.size = size, .capacity = capacity, .align = align});
}

/* ---- Freeing ---- */

/* A block that cannot be freed for want of memory stays, which is harmless. Another thread's blocks
 * need no section: if a fork() cuts this short, their page is only kept until a collection. */
bool release_block(struct page *page, size_t index)
{
    struct mutator *self = own_mutator();
    if (!self)
        return true;
    struct allocator *allocator = atomic_load(&self->allocator);
    if (!allocator || page_owner(page) != &allocator->region) {
        busy_begin();
        bool was_in_use = slot_is_live(page, index) && free_remotely(page, index);
        busy_end();
        return was_in_use;
    }
    section_begin(self);
    local.allocator = allocator;
    struct slot_bits *bits = &page->bits[index / 64];
    bool was_in_use = live_bits(bits) & ~mark_bits(bits) & slot_bit(index);
    if (was_in_use) {
        set_live_bits(bits, live_bits(bits) & ~slot_bit(index));
        review_page(allocator, page, !live_bits(bits));
    }
    section_end(self);
    return was_in_use;
}

void discard_part(struct page *page, char *start, size_t size)
{
    section_begin(local.mutator);
    pol__page_discard(page, start, size);
    section_end(local.mutator);
}

bool release_free_memory(void)
{
    struct mutator *self = own_mutator();
    if (!self)
        return false;
    section_begin(self);
    struct allocator *allocator = own_allocator(self);
    if (allocator)
        drop_spare_run(allocator);
    empty_abandoned_inboxes();
    housekeep_caches(); /* the second finds all of a cache unused */
    housekeep_caches();
    bool any = pol__pages_release(SIZE_MAX) != 0;
    section_end(self);
    return any;
}

/* ---- Collections ---- */

void allocator_condemn(struct allocator *allocator, struct collection *collection)
{
    atomic_store(&allocator->inbox, NULL);
    atomic_store(&allocator->inbox_bytes, 0);
    for (struct page *page = allocator->heap.young; page; page = page->next) {
        take_remote_frees(page);
        page->overflowed = false;
        set_condemned(page, collection);
    }
}

/* Returns the blocks that are left. */
static size_t sweep_page(struct page *page, bool frees, struct sweep_totals *totals)
{
    size_t left = 0, freed = 0;
    frees &= atomic_load(&page->condemned) != NULL;
    for (size_t word = 0; word < page_bit_words(page); word++) {
        struct slot_bits *bits = &page->bits[word];
        uint64_t live = live_bits(bits), kept = frees ? live & mark_bits(bits) : live;
        left += (size_t)__builtin_popcountl(kept);
        freed += kept != live ? (size_t)__builtin_popcountl(live ^ kept) : 0;
        set_live_bits(bits, kept);
        set_mark_bits(bits, 0);
    }
    set_condemned(page, NULL);
    page->old = 0;
    page->available = false;
    totals->live_bytes += left * page->slot_size;
    totals->freed_bytes += freed * page->slot_size;
    totals->freed_blocks += freed;
    return left;
}

void allocator_sweep(struct allocator *allocator, bool frees, struct sweep_totals *totals)
{
    for (size_t i = 0; i < BINS; i++) {
        struct bin *bin = allocator->bins[i];
        if (bin) {
            bin->count = 0;
            bin->zone.current = bin->zone.available = bin->last_available = NULL;
        }
    }
    if (allocator->spare_run && coarse_now() - allocator->spare_since > HOUSEKEEPING_PERIOD)
        drop_spare_run(allocator);
    for (struct page *page = allocator->heap.young, *next; page; page = next) {
        next = page->next;
        size_t left = sweep_page(page, frees, totals);
        if (!left) {
            page_list_remove(&allocator->heap.young, page);
            lift_protection(page);
            pol__caches_give(NULL, page);
        } else if (left < page->slots) {
            offer(bin_of(page), page);
        }
    }
}
