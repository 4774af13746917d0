/* A cycle is a full collection of one region that is spread over its allocations. It moves nothing,
 * and no minor collection comes during it, so it has the marks to itself.
 *
 *   Condemning   Allocation clears the marks, some pages at a time.
 *   A stop       The roots are marked.
 *   Marking      Allocation and helpers trace, while the holders run. New items are unmarked.
 *   Stops        The roots, and whatever was written, are scanned again. If all that they lead to
 *                is marked in time, that ends the marking. If not, it goes on.
 *   Sweeping     Allocation frees the unmarked, some pages at a time.
 *
 * A pointer that is stored into an item after that was scanned is found in one of these ways:
 *
 *   Tracked types    POL_STORE marks its target (barrier.c).
 *   Once-only types  A page that is being built on is *open*, and is scanned after the next stop.
 *   Ordinary types   The kernel says which pages were written (protect.c). A *harvest* protects and
 *                    scans those while the holders run, until few are left for a stop.
 *   The same, if the kernel cannot; and objects: each stop scans them all.
 *
 * A holder works on a cycle inside a call, and passes no safepoint meanwhile. So whoever has
 * stopped the holders, and recalled the helpers, has the cycle to itself. */
#ifndef POL_RUNTIME_GC_CYCLE_H
#define POL_RUNTIME_GC_CYCLE_H

#include "runtime/gc/collection.h"

enum {
    PAGE_LISTS = 3
};

enum marking_turn {
    TURN_TO_TRACE,
    TURN_TO_HARVEST,
    TURN_TO_STOP
};

struct cycle {
    struct collection collection; /* its pages are condemned to this */

    /* Under the region's lock, or in a stop. */
    struct page *next_to_condemn;
    unsigned lists_begun;
    size_t condemned_pages;
    struct pointer_set unwatched; /* the pages that each stop scans */
    struct pointer_set open;
    struct page *unswept[PAGE_LISTS];
    struct sweep sweep;
    size_t old_before_sweep, young_unswept;
    size_t spent_at_slice, spent_at_most; /* see pacing.c */
    size_t runway;
    double work_per_byte;
    uint64_t work_owed;
    size_t in_advance; /* the bytes that the next slice is to pay for before they are allocated */
    bool is_overdue;
    unsigned failed_stops;

    /* While it marks: see pacing.c. */
    int64_t pause_goal; /* the region's, which a merge may change */
    struct chore chore;
    _Atomic uint8_t turn; /* whoever has closed the crew changes it */
    _Atomic bool has_harvester;
    _Atomic bool is_converging; /* the last harvest found more than a stop could scan */
    _Atomic unsigned stalls;    /* harvests that found hardly less than the one before */
    bool harvest_was_small;
    size_t next_chunk, harvested, harvested_before;
};

/* ---- cycle.c ---- */

/* Under the region's lock, like the next three. False if there is no memory. */
bool pol__cycle_start(struct region *region);
/* These do so many bytes' worth of their stage, and return false once that has none left. */
bool pol__cycle_condemn(struct region *region, size_t work);
bool pol__cycle_sweep(struct goroutine *self, struct region *region, size_t work);
/* Has the words of the range marked, once the marking has begun. `context` is the cycle. */
void pol__cycle_add_root(void *context, const void *start, size_t size);
/* In a stop: takes the pages off their lists, to be swept. */
void pol__cycle_begin_sweep(struct region *region);
/* Then, for a page that has to stay young. */
void pol__cycle_sweep_young_page(struct goroutine *self, struct region *region, struct page *page);

/* ---- pacing.c ---- */

/* As a cycle starts, and whenever a stop lets the marking go on. */
void pol__pacing_start(struct region *region);
void pol__pacing_resume(struct cycle *cycle);

/* These work on the region's cycle, with no lock held, and return whether it needs a stop. The
 * first does what the allocation since the last call owes. */
bool pol__cycle_pay(struct goroutine *self, struct region *region);
bool pol__cycle_work(struct goroutine *self, struct region *region, size_t work);

/* Whether to give up keeping the stops short. */
bool pol__cycle_must_end(const struct cycle *cycle);
/* How long a stop or a slice may trace. */
int64_t pol__slice_time(const struct heap *heap);

/* ---- cycle_stop.c ---- */

enum stop_kind {
    STOP_FOR_ROOTS,
    STOP_TO_TRY,
    STOP_TO_END
};

enum stop_result {
    STOP_NOT_NEEDED,
    STOP_MARKING_GOES_ON,
    STOP_MARKING_ENDED,
    STOP_FAILED /* for want of memory: the cycle has to be cancelled */
};

/* `stopper` has stopped the holders, and gets the figures. */
enum stop_result pol__cycle_stop(struct collection *stopper, enum stop_kind kind);

#endif
