/* Regions and the holds on them.
 *
 * Whatever keeps a region alive is a `struct hold` on one of its lists: a goroutine's, a parcel's
 * or a link's. The protection counter is their number. The lists are kept for plain regions too,
 * because a link or a merge can at any time give their holders a collector to stop for.
 *
 * The program knows a region by a handle, `pol_region *`, and we by its descriptor, `struct
 * region`. A merge can free a descriptor while its handle stays valid, so only a handle may be kept
 * across a safepoint.
 *
 * A collection or a merge first claims the regions involved, and then stops their holders. So a
 * holder inside a runtime call may rely on what a handle resolves to, and on the region's kind,
 * until its next safepoint.
 *
 * Descriptors are records (runtime/heap/records.h): the locks and the claim of a stale one may
 * still be used. A reclaimed one is left with every list empty. */
#ifndef POL_RUNTIME_REGION_REGION_H
#define POL_RUNTIME_REGION_REGION_H

#include "runtime/heap/records.h"
#include "runtime/heap/table.h"
#include "runtime/hooks.h"
#include "sched/observe/trace.h"
#include "sched/worker.h"

/* The last bytes of a channel's, or another runtime object's, memory. */
struct object {
    struct object *next;
    const struct object_ops *ops;
    void *body;
};

static inline struct object *slot_object(char *slot, size_t slot_size)
{
    return (struct object *)(void *)(slot + slot_size) - 1;
}

/* What a handle points to is never read. With a definition here, the description of the ABI leaves
 * the type out, as the released description does. */
struct pol_region {
    char unused;
};

enum deferred_flags {
    DEFERRED_SHUFFLED = 1, /* a merge or a clean-up has put the list out of order */
    CLEANUPS_ARE_DUE = 2,  /* and no goroutine has begun to run them */
    RUNNER_IS_FRESH = 4    /* such a goroutine is on its way */
};

struct region {
    /* `lock` protects all but the fields that name another lock, and the allocation state of
     * `heap`. A collector with all holders stopped needs it only for what statistics read. */
    _Alignas(CACHE_LINE) struct hold *holds; /* of goroutines and parcels */
    struct page *pages;                      /* of a plain region; it allocates from the first */
    struct spinlock lock;
    _Atomic uint32_t claim;   /* see runtime/region/pause.h */
    _Atomic uint32_t counter; /* the protection counter */
    _Atomic uint32_t inbound; /* links to it; changes under the topology lock as well */
    _Atomic uintptr_t handle; /* its own, with HANDLE_IS_ALIAS once it has been absorbed */
    struct heap *heap;        /* NULL in a plain region */
    size_t bytes, used;       /* `used` is for plain regions */

    size_t peak_bytes, limit;
    uint64_t id;
    struct alias_set *aliases; /* see aliases.c, whose lock protects it */
    struct deferred *deferred; /* newest first */
    struct table *roots;
    struct table *resized;          /* see resize.c */
    struct object *_Atomic objects; /* under `objects_lock` */

    char name[POL_REGION_NAME_SIZE];
    struct spinlock objects_lock;
    _Atomic uint32_t outbound; /* links from it; changes under the topology lock */
    /* Bytes that a collection might free, but that were not allocated here: regions that wait in
     * its channels, for one. Only its changes mean anything: see runtime/gc/budget.c. */
    _Atomic int64_t debt;
    _Atomic bool live;        /* statistics may read it */
    _Atomic uint8_t channels; /* see below */
    bool abandoned;           /* a straggler can reach it, so its pages outlive the run */
    bool lingers; /* the run is ending, and other regions' deferred functions may use it */
    _Atomic uint8_t deferred_flags; /* a collector sets some without the lock */
    uint8_t gc;

    /* Under the lock of aliases.c. */
    _Atomic bool recently_resolved;
    bool forgotten;
    struct region *_Atomic merged_into; /* of an alias: always a region that is not one */
    struct alias_history *history;

    /* Under the topology lock. `links_in` and the witness change under `lock` as well. */
    struct hold *links, *links_in;
    uint64_t walk;
    struct region *next_in_walk, *via;
    struct region *witness; /* one that is known to lead to it, or NULL: see reach.c */
    union {
        uint64_t witness_id;
        struct region *next_alias; /* an alias has no witness */
    };
};

/* The bits of a region's `channels`. They are never cleared while it lives. */
enum {
    LEADS_TO_CHANNELS = 1, /* it has had a channel, or is linked to one that has: see link.c */
    READY_FOR_CHANNELS = 2 /* and all that lead to it have the first bit */
};

/* A handle is the address of a descriptor, under a generation that aliases.c counts up. */
#define HANDLE_GENERATION_SHIFT ADDRESS_BITS
#define HANDLE_ADDRESS_MASK (((uintptr_t)1 << HANDLE_GENERATION_SHIFT) - 1)
#define HANDLE_IS_ALIAS ((uintptr_t)1)

enum hold_kind {
    HOLD_GOROUTINE,
    HOLD_PARCEL,
    HOLD_LINK,
    HOLD_DORMANT /* a goroutine's, and after all others on the list: see runtime/gc/dormant.c */
};

enum {
    PART_WORDS = 7
};

/* The rest of a parcel's message, in a record of the size of a hold. Unused words are zero. */
struct __attribute__((may_alias)) message_part {
    struct message_part *more;
    uintptr_t words[PART_WORDS];
};

struct hold {
    union {
        struct { /* on the region's list */
            struct hold *previous, *next;
        };
        struct { /* of a parcel that is not sealed: a message that is yet to be read, or NULL */
            const char *unread;
            size_t unread_words;
        };
    };
    struct region *_Atomic region; /* changes, in a merge, under the locks of both regions */
    union {
        struct goroutine *goroutine;
        struct region *from; /* of a link */
        struct hold *source; /* of a parcel that is not sealed: the sender's hold */
        const void *channel; /* of a sealed one: the channel whose buffer it entered, or NULL */
    };
    uint32_t count; /* how often the goroutine holds it */
    uint8_t kind;
    bool in_set;
    bool releasing; /* the region's deferred functions are running under it */
    union {
        bool is_local;    /* on pol_local() */
        bool to_channels; /* of a link: its target's, as of the last change under the topology lock
                           */
    };
    union {
        struct hold *set_next; /* in a goroutine's set, among the links of `from`, or orphans */
        size_t weight;         /* of a parcel: its debt while it waits in a buffer */
    };
    union {
        struct { /* if `in_set`, or a link */
            struct hold *set_previous;
            union {
                struct hold *next_in_bucket;
                struct table_entry by_ends;
                size_t dormant_index; /* its goroutine has no table */
            };
        };
        struct { /* if not: the message, which may be none */
            uintptr_t word;
            struct message_part *more;
        };
    };
};

/* A goroutine's holds, in its record. Others touch it only while they have it stopped: collectors
 * read the list, and a merge, under the topology lock, changes the table. */
struct __attribute__((may_alias)) holder {
    struct hold *first;
    struct hold **table;  /* by region, once there are many */
    struct hold *orphans; /* holds of no goroutine's, that this one must release */
    uint32_t count;
    uint8_t table_shift;
    bool has_locals;
    bool borrows;    /* see borrowing.c */
    bool ending : 1; /* deferred functions may release what has been released for them */
    bool gives : 1;  /* it has a parcel that may yet be sealed */
};

struct region_worker {
    _Alignas(2 * CACHE_LINE) struct record_cache regions;
    struct record_cache holds, locals, overflows;
    counter created, reclaimed;
    counter bytes; /* taken less given back, modulo 2^64 */
    counter collections, minor_collections, bytes_moved, pause_total, pause_max, work;
};

enum run_stage {
    STAGE_RUNNING,
    STAGE_CLOSING,  /* nothing may be claimed */
    STAGE_FINISHING /* the other goroutines are gone; nothing is collected */
};

struct region_run {
    struct region_worker *workers;
    _Atomic uint32_t stage;
    _Atomic unsigned runners; /* of clean-ups */
    _Atomic bool refuses_runners;
    struct region global;
    _Alignas(CACHE_LINE) struct futex_lock topology; /* protects links and merges */
    struct table *links;                             /* all of them, by their ends */
    _Atomic uint64_t merge_sequence;                 /* odd during a merge */
    _Atomic uint64_t bytes;                          /* counted by those without a worker */
    _Alignas(CACHE_LINE) struct shared_records regions;
    struct shared_records holds, locals, overflows;
    struct page *abandoned; /* kept until the last straggler has ended */
};

extern INTERNAL struct region_run pol__regions;

/* The owner, in the zone finder, of the pages that descriptors are cut from. */
#define DESCRIPTOR_OWNER ((struct region *)(void *)&pol__regions.regions)

static inline struct region_worker *region_worker(const struct goroutine *self)
{
    return &pol__regions.workers[pol__worker_index(self)];
}

static inline struct holder *holder_of(struct goroutine *goroutine)
{
    return (struct holder *)(void *)goroutine->runtime;
}

static inline bool is_global(const struct region *region)
{
    return region == &pol__regions.global;
}

static inline struct region *handle_descriptor(const pol_region *handle)
{
    return (struct region *)((uintptr_t)handle & HANDLE_ADDRESS_MASK);
}

static inline pol_region *region_handle(const struct region *region)
{
    return (pol_region *)(atomic_load(&region->handle) & ~HANDLE_IS_ALIAS);
}

/* From aliases.c. For a handle that is dead, it gives a region that nobody holds. */
struct region *pol__alias_resolve(const pol_region *handle);

static inline struct region *region_resolve(const pol_region *handle)
{
    struct region *region = handle_descriptor(handle);
    return likely(atomic_load(&region->handle) == (uintptr_t)handle) ? region
                                                                     : pol__alias_resolve(handle);
}

static inline void descriptor_free(struct goroutine *self, struct region *region)
{
    record_give(&pol__regions.regions, &region_worker(self)->regions, region);
}

static inline bool leads_to_channels(const struct region *region)
{
    return atomic_load(&region->channels) & LEADS_TO_CHANNELS;
}

static inline bool has_links(const struct region *region)
{
    return atomic_load(&region->outbound) != 0;
}

static inline struct region *hold_region(const struct hold *hold)
{
    /* Relaxed: a change is ordered by the region's lock, or by the holder's being stopped. */
    return atomic_load_explicit(&hold->region, memory_order_relaxed);
}

static inline uint32_t region_counter(const struct region *region)
{
    /* Relaxed: exact under the region's lock, and a hint elsewhere. */
    return atomic_load_explicit(&region->counter, memory_order_relaxed);
}

/* These four need the region's lock, whose order the relaxed stores rely on. */
static inline void region_add_hold_to(struct hold **list, struct region *region, struct hold *hold)
{
    atomic_store_explicit(&hold->region, region, memory_order_relaxed);
    hold->previous = NULL;
    hold->next = *list;
    if (hold->next)
        hold->next->previous = hold;
    *list = hold;
    atomic_store_explicit(&region->counter, region_counter(region) + 1, memory_order_relaxed);
}

static inline void region_remove_hold_from(struct hold **list, struct region *region,
                                           struct hold *hold)
{
    *(hold->previous ? &hold->previous->next : list) = hold->next;
    if (hold->next)
        hold->next->previous = hold->previous;
    atomic_store_explicit(&region->counter, region_counter(region) - 1, memory_order_relaxed);
}

static inline void region_add_hold(struct region *region, struct hold *hold)
{
    region_add_hold_to(&region->holds, region, hold);
}

static inline void region_remove_hold(struct region *region, struct hold *hold)
{
    region_remove_hold_from(&region->holds, region, hold);
}

/* For a hold whose goroutine a merge would not stop. Returns the region, locked. */
static inline struct region *hold_lock_region(const struct hold *hold)
{
    for (;;) {
        struct region *region = hold_region(hold);
        spin_lock(&region->lock);
        if (likely(hold_region(hold) == region))
            return region;
        spin_unlock(&region->lock);
    }
}

/* A free hold has no flags. */
static inline struct hold *hold_new(struct goroutine *self, enum hold_kind kind)
{
    struct hold *hold = record_take(self->worker, &pol__regions.holds, &region_worker(self)->holds);
    if (likely(hold)) {
        hold->kind = (uint8_t)kind;
        hold->count = 1;
        hold->word = 0;
        hold->more = NULL;
    }
    return hold;
}

static inline void hold_free(struct goroutine *self, struct hold *hold)
{
    record_give(&pol__regions.holds, &region_worker(self)->holds, hold);
}

static inline void count_bytes(struct goroutine *self, uint64_t change)
{
    if (likely(self && self->worker))
        counter_add(&region_worker(self)->bytes, change);
    else
        atomic_fetch_add(&pol__regions.bytes, change);
}

/* Under the region's lock. `self` is NULL on a helper's thread. */
static inline void region_set_bytes(struct goroutine *self, struct region *region, size_t bytes)
{
    count_bytes(self, bytes - region->bytes);
    if (unlikely(pol__tracing))
        pol__trace_region_size(region->name, (int64_t)(bytes - region->bytes), !region->peak_bytes);
    region->bytes = bytes;
    if (bytes > region->peak_bytes)
        region->peak_bytes = bytes;
}

/* The bytes that the limit still allows. */
static inline size_t region_room(const struct region *region)
{
    if (!region->limit)
        return SIZE_MAX;
    return region->bytes < region->limit ? region->limit - region->bytes : 0;
}

/* Adds a page to a plain region, which goes on allocating from the one that it has. */
static inline void plain_add_behind(struct region *region, struct page *page)
{
    struct page *first = page_list_pop(&region->pages);
    page_list_push(&region->pages, page);
    if (first)
        page_list_push(&region->pages, first);
}

/* ---- region.c ---- */

/* A new region that `self` holds, or NULL. */
struct region *pol__region_new(struct goroutine *self, const pol_region_options *options);
void pol__region_finalize_objects(struct goroutine *self, struct region *region);
/* Frees a region that nothing holds. May wait, and may leave orphans. */
void pol__region_reclaim(struct goroutine *self, struct region *region);
/* Its last step. The descriptors are not freed. */
void pol__region_free_memory(struct goroutine *self, struct region *region);
/* Writes `region "name"` or `region 12`, and returns `text`. */
#define REGION_LABEL_SIZE (POL_REGION_NAME_SIZE + 32)
const char *pol__region_label(const struct region *region, char text[REGION_LABEL_SIZE]);

/* ---- stats.c ---- */

/* Under the region's lock. */
void pol__region_describe(const struct region *region, pol_region_info *info);
/* Visits every descriptor that there is, in use or not. */
void pol__each_descriptor(void (*visit)(struct region *region, void *context), void *context);
/* Starts and ends the counting of a run. */
void pol__totals_start(struct region_worker *workers, unsigned count);
void pol__totals_stop(void);

#endif
