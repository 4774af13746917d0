/* One collection, with all holders stopped; or one stop of a cycle (see cycle.h).
 *
 * It condemns pages: the young ones of the target in a minor collection, and in a full one all
 * pages of the target and of the collected regions that are linked to it. Then, in this order:
 *
 *   1. Every ambiguous word pins the page that it points into. Nothing has moved yet.
 *   2. Precise roots are scanned, and the tracer marks or copies all that can be reached.
 *   3. Guesses are weighed, and traced if they are believed.
 *   4. Arrays are trimmed, dead objects are finalized, and the pages are swept.
 *
 * The tracer trusts no word. Whatever it is given, it checks that this is a live slot on a page of
 * this collection, so a dangling pointer or a half-made item can at worst keep garbage alive.
 *
 * The collector may have lent its worker. It calls neither malloc nor stdio, and can finish
 * without any memory beyond the list of holders. */
#ifndef POL_RUNTIME_GC_COLLECTION_H
#define POL_RUNTIME_GC_COLLECTION_H

#include "runtime/gc/tracer.h"

enum {
    GREY_INLINE = 16,
    /* What handling these is worth, in bytes of scanning. */
    PAGE_WORK = 512,
    OBJECT_COST = 4 * CACHE_LINE,
};

/* The writable segments of the program and its libraries. */
struct statics {
    struct segment {
        const char *start;
        size_t size;
    } * segments;
    size_t count, capacity;
    const struct r_debug *loader;
    uint64_t digest; /* of the libraries that there were */
    char *buffer;    /* that they are copied to, a piece at a time */
};

struct collection {
    struct tracer tracer; /* the collector's own */
    struct crew *crew;    /* NULL until the work is shared */
    uint64_t work_done;   /* before the last breath */
    struct region *target;
    struct page *copies;                   /* the pages that survivors were copied to */
    size_t marked_in_place, kept_in_place; /* the movable items that stayed, and their pages */
    size_t cost;                           /* what scanning the roots was worth, in bytes */
    size_t doubtful_cost; /* the part for roots that may be garbage: see objects.c */
    size_t carded_bytes;
    size_t builder_bytes;       /* of the once-only items that a stack points to */
    size_t kept_by_messages;    /* and by nothing else; 0 in a minor collection */
    size_t pins;                /* ambiguous words that led to an item */
    size_t put_off;             /* those whose item was left to guess.c */
    size_t promoted_work;       /* what tracing the young survivors was worth */
    size_t promoted_to_tracked; /* their bytes on pages whose writes the kernel tracks */
    int64_t deadline;
    int64_t real_deadline;      /* 0 if there is none */
    int64_t dormant_until;      /* likewise on the real clock: see pol__scan_dormant() */
    const void *own_frames_end; /* the collector's stack is a root only above this */
    /* If the span is not 0, all items are blocks of malloc (see preload/) at these addresses. They
     * are untyped and never move, so a word only marks, and every guess is believed. */
    uintptr_t blocks_start, blocks_span;
    bool minor;
    bool incremental;    /* it is a cycle's */
    bool holders_run;    /* which is between two stops */
    bool may_share;      /* helpers may take part */
    bool shares_rescans; /* also in scanning the old items */
    bool was_shared;     /* so the pages' counts of marks are too low */
    bool was_helped;
    bool has_linked_garbage; /* it may have, since a cycle traces no other region */
    bool lacks_roots;        /* some dormant holders have been left for the next stop */
    bool falls_back;         /* it would have been a cycle, if the kernel could track writes */
    bool moves;              /* items of the target may move */
    bool compacts;           /* even off pages that were full */
    bool searches_guesses, searched_in_vain;
    bool squeezes;
    bool needs_room;
    bool copies_young;
    bool interrupted; /* a signal stopped a holder */
    bool overflowed;  /* the mark stack did: some pages say so too */
    bool abandoned;

    struct window *windows; /* see trim.c */
    size_t window_count, window_capacity;

    uint64_t *saved_marks; /* see condemn.c */
    size_t saved_words;

    struct pointer_set keepers;     /* other collected regions whose channels point to our items */
    struct pointer_set undelivered; /* see pol__trace_undelivered() */
    struct pointer_set messages, guesses; /* see guess.c */
    struct pointer_set strays;            /* see check.c */
    bool lost_strays;
    _Atomic size_t trimmable; /* the bytes that a cycle would have liked to trim */
    struct pause pause;
    bool has_listed_statics; /* just now, and so has to try its pause again */
    struct statics statics;
    struct grey few[GREY_INLINE];
};

static ALWAYS_INLINE bool is_condemned(const struct collection *collection, const struct page *page)
{
    /* Acquire pairs with set_condemned(): in a cycle, the page may be newer than the tracer. */
    return atomic_load_explicit(&page->condemned, memory_order_acquire) == collection;
}

static inline void set_condemned(struct page *page, struct collection *collection)
{
    /* Release pairs with is_condemned(). */
    atomic_store_explicit(&page->condemned, collection, memory_order_release);
}

static ALWAYS_INLINE struct page *condemned_page(const struct collection *collection,
                                                 uintptr_t word)
{
    struct page *page = page_find(word);
    return page && is_condemned(collection, page) ? page : NULL;
}

/* Off the condemned pages, all that a region owns counts as an item. */
static inline bool points_into_item(const struct collection *collection, uintptr_t word)
{
    const struct page *page = page_find(word);
    if (page && is_condemned(collection, page))
        return slot_is_live(page, slot_index(page, word));
    return page && page_owner(page);
}

static inline struct region *claimed_region(const struct collection *collection, size_t index)
{
    return index < collection->pause.regions.count
               ? pointer_set_at(&collection->pause.regions, index)
               : NULL;
}

/* Whether it takes the items of linked regions to be alive. */
static inline bool is_for_target_only(const struct collection *collection)
{
    return collection->minor || collection->incremental;
}

/* The heap of a region whose garbage this collection frees, else NULL. */
static inline struct heap *swept_heap(const struct collection *collection,
                                      const struct region *region)
{
    return !is_for_target_only(collection) || region == collection->target ? region->heap : NULL;
}

/* ---- budget.c ---- */

/* The young bytes, and the debt that counts like them. These two need the region's lock. */
size_t pol__budget_spent(const struct region *region);
bool pol__full_is_due(const struct region *region);
bool pol__guesses_are_worth_a_search(const struct heap *heap);
void pol__choose_kind(struct collection *collection, enum collect_goal goal);
/* After the sweep, given the young and the old bytes before it. */
void pol__learn_from(const struct collection *collection, size_t young, size_t old);
/* Then, under the target's lock. */
void pol__budget_renew(const struct collection *collection);
/* In its place, for a minor collection that was refused. */
void pol__budget_await_full(struct region *region);
/* For a collection that was due but could not stop a holder. The allocator may itself own the lock
 * that the holder waits for, so it goes on for a while. */
void pol__put_off_collection(const struct pause *pause, struct region *region);

/* ---- pause_goal.c, under the region's lock or in a stop ---- */

/* The bytes of scanning that we plan for in one pause. */
size_t pol__affordable_work(const struct heap *heap);
/* Those that a full collection is expected to take. */
size_t pol__full_work(const struct heap *heap);

enum marking {
    MARK_IN_A_STOP,
    MARK_INCREMENTALLY,
    MARK_FOR_WANT_OF_TRACKING /* in a stop all the same */
};

/* For a full collection that falls due now. */
enum marking pol__choose_marking(const struct region *region);
/* The bytes that may be allocated while a cycle marks. */
size_t pol__runway(const struct region *region);
/* In a stop, once all cards are set. If so, it gives minor collections up for a while. */
bool pol__minor_is_refused(struct region *region);
/* After any collection, under the lock. */
void pol__goal_learn_from(const struct collection *collection);

/* ---- trace.c ---- */

/* Offers the worker to bystanders, and looks at the deadline. */
void pol__breathe(struct collection *collection);

static inline void count_work(struct collection *collection, size_t bytes)
{
    collection->tracer.work += bytes;
    if (unlikely(collection->tracer.work >= WORK_PER_BREATH))
        pol__breathe(collection);
}

enum ambiguity {
    WORDS_PIN,     /* of an item that may be dead: they only pin */
    WORDS_MARK,    /* of an item that is alive */
    WORDS_ROOT,    /* they may also point just past an item */
    WORDS_MESSAGE, /* roots in a channel of another collected region (see guess.c) */
    WORDS_GUESS,   /* what a root may mean: they keep all but a queue's history (see guess.c) */
};

/* What to do with the exact pointers of an object. */
enum object_pointers {
    POINTERS_AS_WORDS, /* bystanders may be using it */
    POINTERS_LATER,    /* nothing may move yet */
    POINTERS_FOLLOWED,
};

void pol__trace_words(struct collection *collection, const void *start, size_t size,
                      enum ambiguity ambiguity);
/* Returns what that was worth, in bytes of scanning. */
size_t pol__trace_object(struct collection *collection, const struct object *object,
                         enum ambiguity ambiguity, enum object_pointers pointers);
/* Before any of these. */
void pol__trace_begin(struct collection *collection);
/* Scans the elements of marked items that overlap [start, end). */
void pol__trace_marked(struct collection *collection, struct page *page, char *start, char *end);
/* Scans all the live items of the page. */
void pol__trace_live(struct collection *collection, struct page *page);
/* Goes on until nothing is grey, or the collection is abandoned. */
void pol__trace_drain(struct collection *collection);
/* The same, and then for the guesses. */
void pol__trace_finish(struct collection *collection);
/* After that, or in its place. A cycle keeps what is still grey. */
void pol__trace_end(struct collection *collection);
/* Room for a survivor, or NULL. */
char *pol__copy_space(struct collection *collection, struct zone *zone, size_t slot_size);

/* ---- guess.c ---- */

/* Adds an item whose page is pinned to the collection's `messages` or `guesses`. False if there is
 * no memory. */
bool pol__put_off_item(struct pointer_set *set, char *item);
/* Once all else has been traced, in this order. */
void pol__trace_messages(struct collection *collection);
void pol__trace_guesses(struct collection *collection);

/* ---- roots.c ---- */

void pol__scan_roots(struct collection *collection);
/* For a minor collection, once more: all the old items of the target, with cards or without. */
void pol__scan_old_items(struct collection *collection);
/* The stack and arguments of one holder. */
void pol__scan_holder(struct collection *collection, struct goroutine *goroutine);
/* Traces from the linked regions that only a parcel holds, if its channel has been reached. Those
 * that are left stay in `undelivered`. */
void pol__trace_undelivered(struct collection *collection);

/* ---- builders.c ---- */

/* After the sweep, or in each stop of a cycle: dirties the once-only items that a stack still
 * points to. */
void pol__note_builders(struct collection *collection);
/* Shows the once-only items that the holder may be building. */
typedef void builder_visitor(struct collection *collection, struct page *page, char *item);
void pol__visit_builders(struct collection *collection, struct goroutine *goroutine,
                         builder_visitor *visit);

/* ---- dormant.c, in a stop ---- */

/* Scans the stacks of those dormant holders that the collection has to. In a cycle it may leave
 * some for the next stop, and then returns false. */
bool pol__scan_dormant(struct collection *collection);
/* The handles of the other regions that they hold, and the items that pol__visit_builders()
 * found for them. Some may be stale. NULL if there are none. */
const struct pointer_set *pol__dormant_regions(const struct heap *heap);
const struct pointer_set *pol__dormant_builders(const struct heap *heap);
/* If there was no memory to note those: each of them, and NULL after the last. Else NULL. */
struct goroutine *pol__unnoted_dormant(const struct heap *heap, size_t index);
/* At its end, if the roots were scanned: makes dormant the holders that are parked. */
void pol__dormancy_admit(struct collection *collection);

/* ---- protect.c ---- */

/* Under the region's lock. False if the kernel will not, or there is no memory. */
bool pol__protection_start(struct heap *heap);
bool pol__protection_is_possible(void);
/* Before every page is passed to the next. */
void pol__protection_forget_pages(struct heap *heap);
/* Sets the `write_tracked` of a page that is young, or on no list. */
void pol__protection_add(struct heap *heap, struct page *page);

typedef void written_visitor(void *context, struct page *page, char *start, char *end);

/* In a stop: shows the parts of the target's tracked pages that may have been written. */
void pol__visit_written(struct collection *collection, written_visitor *visit, void *context);
/* For a cycle, one thread at a time, with no lock held: protects the pages with marks in one chunk,
 * and shows what had been written there. False if there is no chunk of that index. */
bool pol__harvest_chunk(struct collection *collection, size_t index, written_visitor *visit,
                        void *context);
/* Before a minor collection: gives cards to the old items that may have been written. */
void pol__card_written(struct collection *collection);
/* After any collection in a stop: protects old pages, if that is worth it. */
void pol__protect_old(struct collection *collection);

/* ---- crew.c ---- */

/* Drains with whatever helpers come. Objects that are found are left on the collector's stack, and
 * so is all the work if there is no memory. */
void pol__crew_drain(struct collection *collection);
/* Visits a list of pages with helpers, if it is long and they came before. Else it does nothing. */
void pol__crew_visit_pages(struct collection *collection, struct page *pages,
                           void (*visit)(const struct collection *collection, struct page *page));

/* ---- objects.c ---- */

/* Of a region that is claimed. */
void pol__scan_own_objects(struct collection *collection, struct region *region);
/* Of another that the holders can use. `context` is the collection. */
void pol__scan_usable_objects(struct region *region, void *context);
/* The keepers' channels may be dead, so what they alone keep is added to their debt. */
void pol__charge_keepers(struct collection *collection);
void pol__finalize_dead_objects(struct collection *collection, struct region *region);

/* ---- disguises.c ---- */

/* For a stack: keeps the items that its words may be a base before. */
void pol__scan_biased(struct collection *collection, const void *start, size_t size);
/* Visits the slots of claimed regions that the word may be a base before. */
typedef void base_visitor(void *context, uintptr_t base, uintptr_t slot);
void pol__visit_slots_after(const struct collection *collection, uintptr_t word,
                            base_visitor *visit, void *context);
/* Keeps what the registers may mean that a signal found between two calls. NULL is none. */
void pol__scan_registers(struct collection *collection, const uintptr_t *registers);

/* ---- statics.c ---- */

/* With nothing claimed; it is a safepoint. False if there is no memory. */
bool pol__statics_find(struct goroutine *self, struct statics *statics);
void pol__statics_free(struct statics *statics);
/* With everyone stopped: whether the libraries are still those that were listed. */
bool pol__statics_are_current(const struct statics *statics);
/* Shows all of it that can be read. */
void pol__statics_visit(const struct statics *statics, root_visitor *visit, void *context);

/* ---- condemn.c ---- */

void pol__condemn(struct collection *collection);
/* Its parts that a cycle shares. The first empties the holders' buffers, and shows those that it
 * cannot to `on_kept`, which may be NULL. */
typedef void kept_buffer_visitor(struct collection *collection, struct page *page,
                                 const struct pol_impl_buffer *buffer);
void pol__empty_buffers(struct collection *collection, kept_buffer_visitor *on_kept);
void pol__condemn_page(struct collection *collection, struct region *region, struct page *page);
void pol__abandon(struct collection *collection);
/* After the sweep: gives the holders that a signal stopped their buffers back. */
void pol__restore_buffers(struct collection *collection);

/* ---- sweep.c ---- */

/* The sweep of one heap so far. */
struct sweep {
    size_t old_bytes, scanned_bytes, traced_bytes, tracked_bytes; /* of what it promoted */
    size_t freed, withheld;
    bool unprotects; /* the pages that stay, too */
    struct unprotection unprotection;
};

void pol__sweep(struct collection *collection);
/* Its parts that a cycle shares. The page is on no list. */
void pol__sweep_page(struct goroutine *self, struct collection *collection, struct page *page,
                     struct sweep *sweep);
/* Under the region's lock. */
void pol__sweep_add_up(const struct collection *collection, struct region *region,
                       const struct sweep *sweep);

/* ---- squeeze.c ---- */

/* After the last pin: narrows down the pages to evacuate. */
void pol__squeeze_plan(struct collection *collection);

/* ---- trim.c ---- */

/* Follows the slice at `slot`, which is on `home`. */
void pol__trace_slice(struct tracer *tracer, const struct page *home, char *slot);
/* A plain pointer was found to a marked item on a page that has a `trim`. */
void pol__trim_keep_whole(struct tracer *tracer, struct page *page, size_t index);
/* After tracing. Also frees what trimming allocated, which is all it does if abandoned. */
void pol__trim_finish(struct collection *collection);

/* ---- check.c ---- */

void pol__check_heap(const struct region *region);
void pol__check_promises(struct collection *collection);
/* Before anything moves. */
void pol__check_end_pointers(struct collection *collection);
/* For elements that have been found alive and are about to be scanned. */
void pol__check_elements(struct collection *collection, const struct page *page, char *start,
                         const char *end);
/* A cycle has met a word that led to no item. */
void pol__check_note_stray(struct collection *collection, uintptr_t word);
/* At the end of its marking. */
void pol__check_cycle(struct collection *collection);

/* ---- item.c ---- */

/* Under the region's lock, or in a stop: tells the followers of one item that it is dead. */
void pol__item_died(struct page *page, const char *item, enum follower_kinds kinds);
/* For ThreadSanitizer: what the holders have done so far comes before the clean-ups. */
void pol__release_to_cleanups(const struct collection *collection);

#endif
