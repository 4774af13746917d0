/* All that runtime/region/ may use of runtime/gc/. A collected region's heap is opaque to it.
 * runtime/region/for_gc.h is the other direction. */
#ifndef POL_RUNTIME_GC_FOR_REGIONS_H
#define POL_RUNTIME_GC_FOR_REGIONS_H

#include "polder/alloc.h"
#include "runtime/heap/page.h"

#define LARGE_ITEM (32 * KIB) /* the largest slot that shares a page */
#define LARGE_ITEM_GRANULE (4 * KIB)

enum {
    KEY_CLASS_SHIFT = 56,
    LARGE_CLASS = 0xff,
};

struct heap;
struct region;
struct wake_list;

/* ---- Types and sizes ---- */

/* Stand-ins for the types of items that have none. */
extern INTERNAL const pol_type pol__untyped, pol__bytes, pol__object;

/* Before a run, outside the runtime. */
void pol__types_start(void);
/* The description, or a copy of it if its library could be unloaded. NULL if there is no memory. */
const pol_type *pol__lasting_type(const pol_type *type);

/* Which zone an item belongs in. */
struct shape {
    const pol_type *type; /* one that lasts */
    uintptr_t key; /* the type; with a size class in the top byte unless it is a single item */
    size_t slot_size;
};

static inline size_t slot_align(const pol_type *type)
{
    return type->align > POL_IMPL_WORD ? type->align : POL_IMPL_WORD;
}

/* One item of the type. */
static inline struct shape shape_of_item(const pol_type *type)
{
    size_t slot_size = round_up(type->size ? type->size : 1, slot_align(type));
    if (slot_size <= LARGE_ITEM)
        return (struct shape){type, (uintptr_t)type, slot_size};
    return (struct shape){type, (uintptr_t)type | (uintptr_t)LARGE_CLASS << KEY_CLASS_SHIFT,
                          slot_size + POL_IMPL_WORD};
}

/* Size classes are 16 bytes apart up to 128, and then four to a doubling. */
static inline unsigned class_shift(size_t size)
{
    return 61 - (unsigned)__builtin_clzl(size | 64);
}

static inline size_t class_of_bytes(size_t size)
{
    return (size >> class_shift(size)) + 1 + 4 * (class_shift(size) - 4);
}

/* `size` bytes and one more, so that a pointer just past them is still inside the slot. */
static inline struct shape shape_of_bytes(const pol_type *type, size_t size)
{
    unsigned shift = class_shift(size);
    size_t slot_size = round_up(((size >> shift) + 1) << shift, type->align);
    uintptr_t class = class_of_bytes(size);
    if (slot_size > LARGE_ITEM) {
        class = LARGE_CLASS;
        slot_size = round_up(size + 1, slot_align(type));
    }
    return (struct shape){type, (uintptr_t)type | class << KEY_CLASS_SHIFT, slot_size};
}

/* ---- The life of a heap ---- */

struct heap *pol__heap_new(const pol_region_options *options);
/* With no lock held, and no holder running: completes the sweep of a cycle, or cancels its marking,
 * so that the next collection has to be a full one. It must come before the next two. */
void pol__heap_settle(struct goroutine *self, struct region *region);
/* Makes the region's pages plain ones, and frees its heap. */
void pol__heap_dissolve(struct region *region);
/* Moves all pages from one collected region to another, and frees the first one's heap. */
void pol__heap_absorb(struct region *survivor, struct region *absorbed);
/* Fills in the figures of collections, and returns the bytes of items. */
size_t pol__heap_describe(const struct heap *heap, pol_region_info *info);

/* ---- Dormant holders: see dormant.c. These need the lock of a collected region. ---- */

/* For a collection of the region. From now on they cannot run, and need not be stopped. */
void pol__dormancy_freeze(struct region *region);
/* Adds those that tried meanwhile to `woken`. */
void pol__dormancy_thaw(struct region *region, struct wake_list *woken);
/* Makes ordinary holders of them all. */
void pol__dormancy_end(struct region *region);

/* ---- Allocating ---- */

/* Under the region's lock: whether allocation should collect first. */
bool pol__collection_is_due(struct region *region);
/* Under it too: fills an empty buffer with at least one slot, and with up to `wanted` bytes. */
bool pol__zone_reserve(struct goroutine *self, struct region *region, struct shape shape,
                       size_t wanted, struct pol_impl_buffer *buffer);
/* And gives back what is left of one. */
void pol__zone_unreserve(struct heap *heap, struct page *page, uintptr_t start, uintptr_t end);
/* For the first item of each buffer. If leaks are traced, that is every item: it records the call
 * stack from `caller` outwards as the origin, and returns true. Takes the lock. */
bool pol__leaks_note_allocation(struct region *region, void *item, void *caller);
/* Under the lock of the region's objects, for each new one. */
void pol__heap_note_object(struct heap *heap);

/* ---- Collecting. These may wait, and run user code. They do nothing to a plain region. ---- */

void pol__collect_if_due(struct goroutine *self, const pol_region *handle);
/* Before an allocation of at least PREPAID_MIN, for which one slice of a cycle would not pay. */
#define PREPAID_MIN (256 * KIB)
void pol__cycle_prepay(struct goroutine *self, const pol_region *handle, size_t size);
void pol__collect_after_merge(struct goroutine *self, const pol_region *handle);
/* In a seeded run, before each allocation: collects if the seed says so. */
void pol__collect_by_seed(struct goroutine *self, const pol_region *handle, size_t size);

/* How far an allocation has got in looking for room. All-zero at first. */
struct room_search {
    unsigned collections;
    size_t bytes; /* of the region, before the last of them */
};

/* After an allocation in a collected region has failed. False if it is no use to try again. */
bool pol__collect_for_room(struct goroutine *self, const pol_region *handle, size_t size,
                           struct room_search *search);

/* ---- One item ---- */

struct item_extent {
    const pol_type *kind; /* pol__untyped or pol__bytes */
    size_t size;          /* beyond this an untyped item is all zero */
    size_t capacity;
};

/* The page of an item that the program may free or resize, in a region of any kind. */
struct page *pol__page_of_item(const struct region *region, void *item, const char *call);
/* These two need the lock of the item's region, which is a collected one. */
struct item_extent pol__item_extent(struct page *page, void *item, const char *call);
void pol__item_set_size(struct page *page, size_t size);

/* Whether both point into one slot of the page. */
bool pol__item_contains(const struct page *page, const void *item, const void *address);

/* With POLDER_DEBUG=check: whether a channel or group of a collected region has been collected. */
bool pol__object_is_collected(struct region *region, const void *body);

/* ---- Followers. These need the lock of a collected region. ---- */

/* Whether the item has been found dead, although it has yet to be swept. */
bool pol__item_is_doomed(const struct page *page, const void *item);
/* A clean-up has been added to the page. */
void pol__heap_note_cleanup(struct heap *heap, struct page *page, void *argument);
/* Makes deferred functions of the clean-ups of all its items, and says whether there were any. */
bool pol__heap_defer_cleanups(struct region *region);
/* Under the region's lock: whether some item may have one. */
bool pol__heap_has_cleanups(const struct heap *heap);
/* A follower of so many bytes counts like an allocation. */
void pol__heap_note_follower(struct heap *heap, size_t size);

#endif
