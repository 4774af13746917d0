/* Regions: memory that is reclaimed all at once, when its last holder leaves.
 *
 * A goroutine holds what it created, what it was given through a channel, and what its arguments
 * pointed into when it was started. It may also use every region that those are linked to. */
#ifndef POL_REGION_H
#define POL_REGION_H

#include "base.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>

#ifdef __cplusplus
extern "C" {
#endif

/** Whether garbage is collected inside a region: never (a plain region), by a collector that
 * moves typed items together, or by one that leaves every item where it is. */
typedef enum pol_gc {
    POL_GC_OFF = 0,
    POL_GC_MOVING = 1,
    POL_GC_FIXED = 2,
} pol_gc;

/** The size of a region's name, with its terminator. A longer name is cut. */
#define POL_REGION_NAME_SIZE 32

/** Options of pol_region_new(). Zero means the default everywhere. */
typedef struct pol_region_options {
    const char *name;       /* for messages, statistics and traces; it is copied */
    size_t limit;           /* the most bytes of pages that the region may use */
    pol_gc gc;              /* plain by default */
    bool no_generations;    /* make every collection a full one; by default in one pause */
    bool no_slice_trimming; /* let a slice keep all of its array alive */
    bool trace_leaks;       /* POL_GC_FIXED only: see pol_region_leaks() */
    double heap_ratio;      /* collect in full at this multiple of the live data; above 1 */
    int64_t pause_goal;     /* in nanoseconds, 4 ms by default; POL_FOREVER for whole pauses only */
    uint64_t pol_impl_reserved[5];
} pol_region_options;

/** What pol_region_stats() reports. Pauses are those of the holders, in nanoseconds; their
 * percentiles are accurate to an eighth. */
typedef struct pol_region_info {
    char name[POL_REGION_NAME_SIZE];
    uint64_t id; /* names the region in messages and traces */
    pol_gc gc;
    size_t bytes;               /* pages in use */
    size_t peak_bytes;          /* the most that `bytes` has been */
    size_t waste;               /* the part of `bytes` that is neither an item nor reserved */
    size_t live_bytes;          /* items that survived the last collection */
    size_t limit;               /* 0 if there is none */
    size_t holders;             /* goroutines, given messages in transit, and links to it */
    uint64_t collections;       /* minor and full */
    uint64_t minor_collections; /* those that looked at young items only */
    uint64_t bytes_moved;
    int64_t pause_p50, pause_p90, pause_p99, pause_max, pause_total;
    uint64_t incremental_collections; /* full ones that marked while the holders ran */
    uint64_t parallel_collections;    /* those in which other cores took part */
    uint64_t fallback_collections;    /* made in one pause because the kernel tracks no writes */
    uint64_t pol_impl_reserved[5];
} pol_region_info;

/** Makes a region that the caller holds. `options` may be NULL. Returns NULL if there is no
 * memory, or after printing which option is invalid. */
POL_API pol_region *pol_region_new(const pol_region_options *options);

/** Holds once more a region that the caller holds already, or reaches through a link. Returns
 * POL_OK, or POL_ENOMEM. */
POL_API int pol_region_hold(pol_region *region);

/** Gives up one hold. The last one of all runs the deferred functions and reclaims the region.
 * NULL and pol_global() are ignored. */
POL_API void pol_region_release(pol_region *region);

/** A hold that belongs to nobody. It fits in a callback's `void *`, but points to nothing. */
typedef struct pol_ticket pol_ticket;

/** Adds a hold on a region that the caller holds or reaches through a link, and returns it as a
 * ticket; NULL if there is no memory. The end of the run drops those that are left. */
POL_API pol_ticket *pol_region_ticket(pol_region *region);

/** Makes the ticket's hold the caller's, and returns the region; NULL for NULL. A thread of the
 * program's must pol_attach first. Aborts if the ticket has been redeemed or dropped. */
POL_API pol_region *pol_ticket_redeem(pol_ticket *ticket);

/** A ticket for the region of `item`, which also keeps that item alive and in place. */
POL_API pol_ticket *pol_item_ticket(void *item);

/** pol_ticket_redeem for a ticket from pol_item_ticket. It returns the item. */
POL_API void *pol_ticket_redeem_item(pol_ticket *ticket);

/** Redeems the ticket and releases its hold. NULL is ignored, as is a ticket of an earlier run. */
POL_API void pol_ticket_drop(pol_ticket *ticket);

POL_API void pol_impl_release_scoped(pol_region *const *variable);

/** Marks a region variable whose hold is released at the end of its block, unless it is NULL by
 * then: `POL_SCOPED pol_region *scratch = pol_region_new(NULL);`. Set it to NULL once its hold is
 * given away. */
#define POL_SCOPED __attribute__((cleanup(pol_impl_release_scoped), unused))

/** The calling goroutine's own plain region, made on first use and released when the goroutine
 * ends. NULL if there is no memory. */
POL_API pol_region *pol_local(void);

/** The region that every goroutine holds. It is POL_GC_FIXED, and static data is among its
 * roots. Collecting it pauses every goroutine. */
POL_API pol_region *pol_global(void);

/** The region of any address inside an item or a channel, else NULL. */
POL_API pol_region *pol_region_of(const void *address);

/** Has `fn(arg)` run when the region is reclaimed, newest first, on the goroutine that released
 * it last and while its memory is still valid. `arg` is a root. Returns POL_OK, POL_EINVAL or
 * POL_ENOMEM. */
POL_API int pol_region_defer(pol_region *region, void (*fn)(void *), void *arg);

/** Lets items of `from` point into `to`. Until `from` is reclaimed it keeps `to` alive, and its
 * holders count as holders of `to`. Returns POL_OK, POL_ENOMEM, or POL_EINVAL if the link would
 * close a cycle. */
POL_API int pol_region_link(pol_region *from, pol_region *to);

/** Makes both handles name one region, without copying; every hold on either is now a hold on
 * it. Regions on a chain of links between the two are merged as well. The result is plain if
 * either was, else POL_GC_FIXED if either was, so no pointer becomes invalid. Limits add up, and
 * no limit wins. Returns POL_OK, POL_ENOMEM, POL_EINVAL for pol_global(), or POL_ETIMEDOUT as
 * pol_region_collect() does. */
POL_API int pol_region_merge(pol_region *a, pol_region *b);

/** pol_region_merge(), and then pol_region_release() of `other`, whose handle nobody may use again.
 * So the runtime need not remember that handle, which after a plain merge can take eight bytes.
 * Returns the same, and POL_EINVAL if they are one region already. On failure nothing is released.
 */
POL_API int pol_region_absorb(pol_region *region, pol_region *other);

/** Registers outside memory that may point into the region. It must stay readable until it is
 * removed or the region is reclaimed. Returns POL_OK, POL_EINVAL or POL_ENOMEM. */
POL_API int pol_region_add_root(pol_region *region, const void *start, size_t size);

/** Removes the newest root that begins at `start`. Returns POL_EINVAL if there is none. */
POL_API int pol_region_remove_root(pol_region *region, const void *start);

/** Runs a full collection now. It does nothing to a plain region. Returns POL_OK, POL_ENOMEM
 * if there is not even the memory to list the holders, or POL_ETIMEDOUT if a holder could not be
 * stopped for ten seconds because SIGURG does not reach it. */
POL_API int pol_region_collect(pol_region *region);

/** Collects only what was allocated since the last collection, if the region has generations. */
POL_API int pol_region_collect_minor(pol_region *region);

/** A full collection for idle moments, which moves nothing. If the deadline passes first, it is
 * abandoned with nothing freed, and returns POL_ETIMEDOUT. */
POL_API int pol_region_collect_until(pol_region *region, int64_t deadline);

/** The present figures of a region that the caller holds. */
POL_API pol_region_info pol_region_stats(pol_region *region);

/** The most frames recorded for one allocation in a region with `trace_leaks`. */
#define POL_LEAK_FRAMES 12

/** Items with one call stack that became unreachable without pol_free(). */
typedef struct pol_leak {
    size_t items;
    size_t bytes; /* as rounded up by the allocator */
    size_t frame_count;
    void *frames[POL_LEAK_FRAMES]; /* return addresses, innermost first */
} pol_leak;

/** Collects a region that has `trace_leaks`, and stores up to `capacity` groups of the items
 * that it has lost so far, most bytes first. Returns the number of groups that there are, or
 * POL_EINVAL or POL_ENOMEM. */
POL_API int pol_region_leaks(pol_region *region, pol_leak *leaks, size_t capacity);

/** The same, printed with function names. */
POL_API int pol_region_print_leaks(pol_region *region, FILE *out);

#ifdef __cplusplus
}
#endif

#endif
