/* The pages of a collected region, sorted into zones.
 *
 * A zone holds items of one type and one slot size, so an item needs no header: its page says what
 * it is. A large item has a page to itself. Each slot has two bits:
 *
 *   live  mark
 *    0     0    free
 *    1     0    young: allocated, or reserved in a buffer, since the last collection
 *    1     1    old: it has survived one
 *    0     1    only during a collection: moved, and its first word says where
 *
 * Marks stay set between collections, which is all there is to generations. A collection ends by
 * clearing the live bits of the unmarked; their memory is not touched until a buffer is made of it.
 *
 * Every page is on one of three lists. All young items are on `young` pages.
 *
 * The region's lock protects all this, unless a collector has the holders stopped. While a cycle
 * marks (see cycle.h), the marks are the tracers' alone, and say what has been reached. */
#ifndef POL_RUNTIME_GC_ZONE_H
#define POL_RUNTIME_GC_ZONE_H

#include "runtime/gc/for_regions.h"
#include "runtime/heap/pressure.h"
#include "runtime/region/for_gc.h"

enum {
    ZONE_BUCKET_SHIFT = 4,
    CARD_COUNT_SHIFT = 6,
    PAUSE_BUCKETS = 128,
    LEAF_WORK = 16, /* what marking an item without pointers is worth, in bytes of scanning */
};

enum scan_kind {
    SCAN_NOTHING,
    SCAN_MASK,   /* the pointers are the words of an element that `mask` names */
    SCAN_FIELDS, /* by the type's list of fields */
    SCAN_WORDS,  /* any word may be a pointer */
    SCAN_OBJECT, /* by the `struct object` that ends the slot */
};

/* How far an incremental collection has got: see cycle.h. */
enum cycle_stage {
    CYCLE_NONE,
    CYCLE_CONDEMNING,
    CYCLE_MARKING,
    CYCLE_SWEEPING
};

struct zone {
    struct zone *next;
    uintptr_t key;
    const pol_type *type;
    size_t slot_size; /* 0 for large items */
    size_t stride;    /* from one element to the next */
    uint64_t mask;
    uint8_t pointers; /* the bits in `mask` */
    uint8_t scan;
    bool typed;
    unsigned pages_taken;
    size_t refill_size;                /* the largest buffer that it hands out next */
    struct page *current;              /* being allocated from */
    struct page *available;            /* others that have free slots */
    size_t items_chosen, bytes_chosen; /* see squeeze.c */
    struct page *copies; /* during a collection: the page that survivors are copied to */
};

struct heap {
    struct zone *zones[1 << ZONE_BUCKET_SHIFT];
    struct page *young;
    struct page *scanned; /* old pages that every minor collection scans */
    struct page *quiet;   /* old pages that it scans only where their cards say so */
    struct page *dirty;   /* the pages with cards, through `next_dirty` */

    size_t allocated;   /* young bytes */
    size_t budget;      /* the young bytes that trigger a collection */
    size_t last_paused; /* the holders at the last collection, those of linked regions too */
    struct region_pressure pressure;
    size_t old_bytes, scanned_bytes;
    size_t traced_bytes; /* what tracing the old items is worth, in bytes of scanning */
    size_t page_count;
    size_t scanned_zone_bytes; /* the pages of zones for which zone_is_scanned() holds */
    size_t card_bytes;         /* what the cards that are set cover */
    size_t live_after_full, scanned_after_full, bytes_after_full;
    size_t kept_by_messages; /* the part of `live_after_full` that other regions' channels kept */
    size_t live_after_vain_search; /* 0 if the next full collection must search: see guess.c */
    size_t survivors;              /* the young bytes that recent collections kept */
    uint64_t rescanned; /* by minor collections, of what was promoted since the last full one */
    uint64_t allocated_since_full;
    size_t carded_bytes; /* that recent minor collections rescanned for their cards */
    int64_t debt_mark, debt_mark_of_full; /* see budget.c */
    size_t young_objects;                 /* under the lock of the region's objects */
    size_t tombstone_bytes;               /* see objects.c */
    uint8_t copying_turns; /* collections that must copy young items, however many survive */
    bool squeezing;        /* the limit is waived */
    bool has_once, has_promises, has_freed;
    bool has_own_goal;
    bool has_cleanups;
    bool marks_are_spoiled; /* by a cycle that was cancelled: they do not say what is old */

    /* See pause_goal.c. */
    int64_t pause_goal;
    size_t root_work, surviving_work; /* of recent collections */
    size_t young_at_last_minor;
    size_t live_after_stop;       /* the last full collection that was no cycle */
    uint8_t fulls_without_minors; /* so many more, before a minor collection is tried again */
    uint8_t long_minors;          /* that were refused lately */
    uint8_t sparse_cycles;        /* in a row, that left the pages mostly gaps */
    bool wants_stop;              /* for what a cycle cannot do */

    _Atomic uint8_t stage; /* it enters and leaves CYCLE_MARKING only with the holders stopped */
    size_t refill_max;     /* 0 if there is none */
    struct cycle *cycle;   /* these three are NULL until they are needed */
    struct protection *protection;
    struct dormancy *dormancy;

    /* A collection that is due but could not stop a holder is put off. */
    struct failed_pauses failed;
    int64_t retry_at; /* on the real clock */

    /* What a seeded run goes by instead, since the rest depends on stale words. */
    uint64_t requests, requested, requested_at_collection;
    uint8_t drawn_steps; /* that are left of a cycle */

    double ratio;
    bool generations, trims, traces_leaks;
    struct leak_table *leaks;

    uint64_t collections, minor_collections, bytes_moved;
    uint64_t incremental_collections, parallel_collections, fallback_collections;
    int64_t pause_total, pause_max;
    uint32_t pauses[PAUSE_BUCKETS];
};

static inline bool key_is_single(uintptr_t key)
{
    return key >> KEY_CLASS_SHIFT == 0;
}

/* Whether its old items may come to point at young ones without our being told. */
static inline bool zone_is_scanned(const struct zone *zone)
{
    return zone->scan != SCAN_NOTHING && zone->type->promise == POL_IMPL_ORDINARY;
}

/* Whether every minor collection has to read its old items. */
static inline bool page_is_scanned(const struct page *page)
{
    return zone_is_scanned(page->zone) && !page->write_tracked;
}

/* Whether we rely on POL_STORE to hear of changes to its items. */
static inline bool zone_makes_promise(const struct zone *zone)
{
    return zone->scan != SCAN_NOTHING && zone->type->promise != POL_IMPL_ORDINARY;
}

static inline enum cycle_stage heap_stage(const struct heap *heap)
{
    return atomic_load(&heap->stage);
}

/* Whether a cycle has taken the marks over. */
static inline bool heap_is_marking(const struct heap *heap)
{
    return heap_stage(heap) == CYCLE_CONDEMNING || heap_stage(heap) == CYCLE_MARKING;
}

/* Whether a cycle has found what is alive on the page, and has yet to free the rest. */
static inline bool page_awaits_sweep(const struct heap *heap, const struct page *page)
{
    return heap_stage(heap) == CYCLE_SWEEPING && atomic_load(&page->condemned);
}

/* Relaxed, all four: a lock or a stop orders whatever relies on them. A tracer that runs beside the
 * holders may miss a new item, but then also a tracked write that leads it there again. */
static ALWAYS_INLINE uint64_t live_bits(const struct slot_bits *bits)
{
    return atomic_load_explicit(&bits->live, memory_order_relaxed);
}

static ALWAYS_INLINE uint64_t mark_bits(const struct slot_bits *bits)
{
    return atomic_load_explicit(&bits->mark, memory_order_relaxed);
}

static ALWAYS_INLINE void set_live_bits(struct slot_bits *bits, uint64_t value)
{
    atomic_store_explicit(&bits->live, value, memory_order_relaxed);
}

static ALWAYS_INLINE void set_mark_bits(struct slot_bits *bits, uint64_t value)
{
    atomic_store_explicit(&bits->mark, value, memory_order_relaxed);
}

/* Past the last slot, this gives one whose bits are clear, or the slot of a large item. */
static ALWAYS_INLINE size_t slot_index(const struct page *page, uintptr_t address)
{
    return (address - (uintptr_t)page->start) * page->reciprocal >> 32;
}

static ALWAYS_INLINE char *slot_start(const struct page *page, size_t index)
{
    return page->start + index * page->slot_size;
}

static ALWAYS_INLINE uint64_t slot_bit(size_t index)
{
    return UINT64_C(1) << index % 64;
}

static inline bool slot_is_live(const struct page *page, size_t index)
{
    return live_bits(&page->bits[index / 64]) & slot_bit(index);
}

static inline bool slot_is_marked(const struct page *page, size_t index)
{
    return mark_bits(&page->bits[index / 64]) & slot_bit(index);
}

/* For one who has the page's marks to itself. */
static inline void slot_set_marked(struct page *page, size_t index, bool marked)
{
    struct slot_bits *bits = &page->bits[index / 64];
    set_mark_bits(bits,
                  marked ? mark_bits(bits) | slot_bit(index) : mark_bits(bits) & ~slot_bit(index));
}

static inline size_t page_bit_words(const struct page *page)
{
    return ((size_t)page->slots + 63) / 64;
}

static inline char *page_items_end(const struct page *page)
{
    return slot_start(page, page->slots);
}

static inline uint16_t page_count_marked(const struct page *page)
{
    unsigned count = 0;
    for (size_t word = 0; word < page_bit_words(page); word++)
        count += (unsigned)__builtin_popcountl(live_bits(&page->bits[word]) &
                                               mark_bits(&page->bits[word]));
    return (uint16_t)count;
}

/* What tracing so many of its items is worth, in bytes of scanning. */
static inline size_t traced_bytes_of(const struct page *page, size_t items)
{
    return items *
           (page->pointer_free && page->slot_size > LEAF_WORK ? LEAF_WORK : page->slot_size);
}

static inline void reduce(size_t *total, size_t amount)
{
    *total -= amount < *total ? amount : *total;
}

static inline size_t smaller(size_t one, size_t other)
{
    return one < other ? one : other;
}

static inline size_t larger(size_t one, size_t other)
{
    return one > other ? one : other;
}

/* From one pointer or slice of a field to its next. */
static inline size_t field_step(const struct pol_impl_field *field)
{
    return field->is_slice ? sizeof(pol_slice) : sizeof(void *);
}

/* Whether its old items are few enough for a full collection to copy them off unasked. */
static inline bool page_is_sparse(const struct page *page)
{
    return page->old < page->slots - page->slots / 4;
}

static inline struct page **page_home(struct heap *heap, const struct page *page)
{
    return page->young ? &heap->young : page_is_scanned(page) ? &heap->scanned : &heap->quiet;
}

#define FOR_EACH_ZONE(zone, heap)                                         \
    for (size_t bucket_ = 0; bucket_ < 1 << ZONE_BUCKET_SHIFT; bucket_++) \
        for (struct zone *zone = (heap)->zones[bucket_]; zone; zone = zone->next)

/* ---- zone.c ---- */

/* Made on first use; NULL if there is no memory. */
struct zone *pol__zone_for(struct heap *heap, struct shape shape);
/* The size of its next page. Only a squeeze may rely on it: it does not change during one. */
size_t pol__zone_page_size(const struct region *region, const struct zone *zone);
/* Cuts a page that was just taken into free slots. */
void pol__zone_format_page(struct zone *zone, struct page *page, size_t slot_size);
/* An empty page, charged to the region but on no list; NULL at its limit or without memory. `self`
 * is NULL on a helper's thread. */
struct page *pol__zone_page_new(struct goroutine *self, struct region *region, struct zone *zone,
                                size_t slot_size);
/* For a page that is on no list. Returns what the region was charged for it. */
size_t pol__zone_page_free(struct goroutine *self, struct page *page);
/* Has the next minor collection condemn the page. */
void pol__page_make_young(struct heap *heap, struct page *page);
/* Lets allocation find the page's free slots again. */
void pol__zone_offer(struct page *page, size_t first_free);
void pol__slots_set_live(struct page *page, size_t first, size_t end, bool live);
/* Has the next minor collection, or the cycle that is marking, scan the old items that overlap the
 * range. */
void pol__page_dirty(struct heap *heap, struct page *page, uintptr_t start, uintptr_t end);

/* ---- heap.c ---- */

/* Forgets which pages have room or cards. */
void pol__heap_forget_lists(struct heap *heap);
/* Puts every page on the young list. */
void pol__heap_gather(struct heap *heap);
void pol__heap_note_pause(struct heap *heap, int64_t pause);

/* ---- budget.c ---- */

void pol__budget_start(struct heap *heap, size_t limit);

/* ---- collect.c ---- */

enum collect_goal {
    COLLECT_IF_DUE, /* what the budget calls for, unless somebody else just did it */
    COLLECT_MINOR,
    COLLECT_FULL,
    COLLECT_UNTIL,
    COLLECT_FOR_ROOM, /* a full one, after which every free slot can be allocated */
    COLLECT_SQUEEZE,
    /* These are for seeded runs and tests, which choose the slices of a cycle. */
    COLLECT_BEGIN,      /* starts one, if there is none */
    COLLECT_SLICE,      /* works on it, and may stop the holders, but does not end the marking */
    COLLECT_TRY_TO_END, /* the same, but it may */
    COLLECT_END_MARKING,
};

/* May wait; runs user code. Returns POL_OK, POL_ENOMEM or POL_ETIMEDOUT. */
int pol__collect(struct goroutine *self, const pol_region *handle, enum collect_goal goal,
                 int64_t deadline);
/* The same for the last four goals. `work` is in bytes of scanning. */
int pol__collect_slice(struct goroutine *self, const pol_region *handle, enum collect_goal goal,
                       size_t work);

/* ---- cycle.c: what allocation and merges tell a cycle, under the region's lock ---- */

/* The page is about to be allocated from. */
void pol__cycle_use_page(struct heap *heap, struct page *page);
/* The page is about to leave its list. */
void pol__cycle_unlist_page(struct heap *heap, const struct page *page);
/* Its items may be written with no barrier until the next stop, and are scanned again after it. */
void pol__cycle_reopen_page(struct heap *heap, struct page *page);
/* The page has come from another region, and is on the young list. */
void pol__cycle_adopt_page(struct heap *heap, struct page *page);
/* With no cycle in progress. */
void pol__cycle_free(struct heap *heap);

/* ---- protect.c ---- */

/* Pages whose protection is to be lifted, gathered for one system call. All-zero is none. */
struct unprotection {
    char *start, *end;
};

void pol__unprotect_page(struct unprotection *pending, struct page *page);
void pol__unprotect_now(struct unprotection *pending);
void pol__protection_free(struct heap *heap);

/* ---- dormant.c ---- */

size_t pol__dormant_count(const struct heap *heap);
/* Has the next collection scan the stacks of all dormant holders, changed or not. */
void pol__dormancy_distrust(struct heap *heap);
void pol__dormancy_free(struct heap *heap);

/* ---- leaks.c ---- */

void pol__leaks_note_loss(struct page *page, size_t index);
void pol__leaks_forget_page(struct page *page);
/* Frees the first heap's record of call stacks, or adds it to that of `to` if that is not NULL. All
 * its pages are on its young list. */
void pol__leaks_hand_over(struct heap *from, struct heap *to);

#endif
