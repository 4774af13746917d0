/* Flexipages, and the zone finder that maps any address to one.
 *
 * A page that items share is a power of two from 1 KiB to 1 MiB, aligned to its size. One that
 * holds a single large item has one of twenty sizes from 40 KiB to 1 MiB, or is a run of whole
 * chunks. Descriptors live outside the pages and stay mapped for the whole run, so any word may be
 * looked up at any time. Only `owner` and `condemned` may be read before one of them has shown that
 * the page belongs to a region that the reader keeps alive. */
#ifndef POL_RUNTIME_HEAP_PAGE_H
#define POL_RUNTIME_HEAP_PAGE_H

#include "platform/sanitizer.h"
#include "sched/goroutine.h"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)

enum {
    PAGE_SHIFT_MIN = 10,
    PAGE_SHIFT_MAX = 20,
    CHUNK_SHIFT = 21,
    ADDRESS_BITS = 48,
    FINDER_LEAF_BITS = 14,
    FINDER_SCALE_BITS = 22,
    FINDER_ALIGN_BITS = 6,
};

#define CHUNK_SIZE ((size_t)1 << CHUNK_SHIFT)
#define LARGE_SPAN_MIN (40 * KIB)
#define PROTECTED_PAGE_SIZE (32 * KIB)
/* Larger requests are refused, so that no size computed from a smaller one overflows. */
#define REQUEST_MAX ((size_t)1 << 46)

/* The state of 64 slots of a zone's page: see runtime/gc/zone.h. */
struct slot_bits {
    _Atomic uint64_t live, mark;
};

struct page {
    char *start;
    struct region *_Atomic owner;         /* NULL unless it holds items */
    struct collection *_Atomic condemned; /* the collection that may free its items */
    struct zone *zone;                    /* NULL in a plain region */
    struct slot_bits *bits;
    union {
        size_t slot_size; /* with a zone */
        size_t used;      /* without: the bytes handed out, from the start */
    };
    uint32_t reciprocal; /* 2^32 / slot_size, rounded up; 0 if there is one slot */
    uint16_t slots;
    uint16_t old; /* marked slots */
    uint16_t search_from;
    uint8_t shift : 6;      /* 1 << shift is the span, rounded up */
    bool pointer_free : 1;  /* like `shift`, it does not change while the page has items */
    uint8_t size_class;     /* see runtime/heap/pool.h */
    _Atomic bool remembers; /* a POL_STORE into it may matter to the collector */
    _Atomic uint8_t access; /* while it is condemned: see runtime/gc/tracer.h */
    bool young : 1;
    bool available : 1;     /* on its zone's list */
    bool followed : 1;      /* see runtime/region/followers.h */
    bool write_tracked : 1; /* this and the next: see runtime/gc/protect.c */
    bool may_be_protected : 1;
    bool evacuate : 1; /* this and the rest only mean something while it is condemned */
    bool pinned : 1;
    bool chosen : 1;
    bool trims : 1;
    bool reserved : 1; /* part of it is in the buffer of a holder that a signal stopped */
    bool overflowed : 1;
    bool marks_saved : 1;

    struct page *previous, *next;
    size_t size;            /* what its region is charged */
    _Atomic uint64_t cards; /* the sixty-fourths that the next minor collection rescans */
    struct page *next_dirty;
    union {
        struct page *next_available;
        size_t item_size;                 /* of a large untyped item: see struct item_extent */
        struct free_record *free_records; /* of a page of records; `used` counts them */
    };
    /* All but the first of each union are for preload/, which has a heap to itself. */
    union {
        struct trim *trim;
        struct page *previous_available;
        uint64_t only_record;
    };
    union {
        struct leak_site **sites; /* for each slot, if leaks are traced */
        struct block_record *records;
    };
};

_Static_assert(sizeof(struct page) == 2 * CACHE_LINE, "the tracer needs only the first line");

/* A leaf's entry packs the address of a chunk's array of descriptors, less its low zero bits, above
 * a scale. Multiplying by the scale divides an offset in the chunk by the span of its pages. */
typedef _Atomic uintptr_t finder_entry;
extern INTERNAL finder_entry
    *_Atomic pol__finder[1 << (ADDRESS_BITS - CHUNK_SHIFT - FINDER_LEAF_BITS)];

static ALWAYS_INLINE struct page *finder_pages(uintptr_t entry)
{
    return (struct page *)(entry >> FINDER_SCALE_BITS << FINDER_ALIGN_BITS);
}

static ALWAYS_INLINE uintptr_t finder_lookup(uintptr_t address)
{
    if (address >> ADDRESS_BITS)
        return 0;
    /* Both acquires pair with the stores in arena.c. */
    finder_entry *leaf = atomic_load_explicit(
        &pol__finder[address >> (CHUNK_SHIFT + FINDER_LEAF_BITS)], memory_order_acquire);
    if (!leaf)
        return 0;
    size_t index = (address >> CHUNK_SHIFT) % (1 << FINDER_LEAF_BITS);
    return atomic_load_explicit(&leaf[index], memory_order_acquire);
}

/* The descriptor for an address in the heap, even if its page is free; else NULL. */
static ALWAYS_INLINE struct page *page_find(uintptr_t address)
{
    uintptr_t entry = finder_lookup(address);
    if (!entry)
        return NULL;
    size_t kib = address % CHUNK_SIZE / KIB, scale = entry % (1 << FINDER_SCALE_BITS);
    return finder_pages(entry) + (kib * scale >> CHUNK_SHIFT);
}

static inline struct region *page_owner(const struct page *page)
{
    /* Acquire pairs with page_set_owner(). */
    return atomic_load_explicit(&page->owner, memory_order_acquire);
}

static inline void page_set_owner(struct page *page, struct region *owner)
{
    /* Release pairs with page_owner(). */
    atomic_store_explicit(&page->owner, owner, memory_order_release);
}

typedef uintptr_t __attribute__((may_alias, aligned(1))) any_word;

/* Reads memory of any type that may be poisoned, or in use by a bystander. */
UNSANITIZED static inline uintptr_t read_word(const void *address)
{
    return *(const any_word *)address;
}

/* The same where the word may never have been written. */
static inline uintptr_t read_ambiguous(const void *address)
{
    return unlikely(pol__under_valgrind) ? pol__valgrind_peek(address) : read_word(address);
}

/* `size` is at least 2. */
static inline unsigned log2_ceiling(size_t size)
{
    return 64 - (unsigned)__builtin_clzl(size - 1);
}

static inline void page_list_push(struct page **list, struct page *page)
{
    page->previous = NULL;
    page->next = *list;
    if (*list)
        (*list)->previous = page;
    *list = page;
}

static inline void page_list_remove(struct page **list, struct page *page)
{
    *(page->previous ? &page->previous->next : list) = page->next;
    if (page->next)
        page->next->previous = page->previous;
}

static inline struct page *page_list_pop(struct page **list)
{
    struct page *page = *list;
    if (page)
        page_list_remove(list, page);
    return page;
}

/* Bytes of the whole heap. A page in a worker's cache is in use. */
struct page_totals {
    _Alignas(CACHE_LINE) _Atomic size_t in_use;
    _Atomic size_t dirty; /* free, and not given back to the system yet */
};

extern INTERNAL struct page_totals pol__page_totals;

#define NO_CEILING PTRDIFF_MAX

/* The `in_use` at which the process is near its limit, which pressure.c sets. It may be negative.
 */
extern INTERNAL _Atomic ptrdiff_t pol__page_ceiling;

int pol__pages_start(unsigned workers);
/* Empties the caches, and gives all free memory back to the system. With `unmap`, nobody will look
 * an address up any more, so the address space goes too. */
void pol__pages_stop(bool unmap);
/* Gives back what has been free since the last call or two. True if some is left. */
bool pol__pages_housekeep(void);
/* Gives back `wanted` bytes of dirty free memory now, if there is that much. Returns the amount. */
size_t pol__pages_release(size_t wanted);

/* A poisoned page of at least `size` bytes with a blank descriptor, or NULL. `size` is a multiple
 * of 1 KiB up to 1 MiB, and is what the descriptor says. `here` is the caller's worker, or NULL. */
struct page *pol__page_take(struct worker *here, size_t size);
/* The same, but it avoids a new huge page. In a virtual machine, that fault can take milliseconds.
 */
struct page *pol__page_take_promptly(struct worker *here, size_t size);
/* The same for a page of PROTECTED_PAGE_SIZE, from chunks that have no other kind, so that one
 * system call can protect many. */
struct page *pol__page_take_to_protect(struct worker *here);
/* The same for one item of any size, which may never be filled. The page has bits for one slot,
 * and its `size` may be lowered but not raised. `align` is a power of two. */
struct page *pol__page_take_large(struct worker *here, size_t size, size_t align);
/* Zeroes the item of a large page that was just taken, without making more of it resident, and
 * returns it. Takes no lock, so it may be called outside the runtime. */
void *pol__page_clear(void *item, size_t size);
/* Gives whole system pages of a large page back to the system. They read as zero afterwards. */
void pol__page_discard(struct page *page, char *start, size_t size);
void pol__page_give(struct worker *here, struct page *page);
/* Gives back a whole list, from a thread without a worker. */
void pol__pages_give(struct page **pages);

/* Caches like a worker's, for one thread at a time that has no worker, and the same calls for them.
 * Any thread may do the housekeeping. */
struct page_caches *pol__caches_new(void);
struct page *pol__caches_take(struct page_caches *mine, size_t size);
struct page *pol__caches_take_large(struct page_caches *mine, size_t size, size_t align);
void pol__caches_give(struct page_caches *mine, struct page *page);
bool pol__caches_housekeep(struct page_caches *theirs);

#endif
