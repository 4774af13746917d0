/* A tracer is one thread's part in marking, and a crew is what several of them share.
 *
 * The collector's own tracer works alone, and changes bits and pages with plain stores. While a
 * crew works it rests, and each thread has a shared tracer instead:
 *
 *   - On a page whose items stay whole and in place, it gathers marks a word at a time, and adds
 *     them with one atomic operation. So two may scan the same item, which does no harm.
 *   - On any other it works as if alone, while it owns the page. It owns one at a time.
 *
 * A crew's pool has the work that no tracer has taken. Marking has ended when the pool is empty and
 * no tracer is busy. The one that finds that closes the crew, and by then every mark can be seen.
 * stress/models/marking.pml is a model of this. */
#ifndef POL_RUNTIME_GC_TRACER_H
#define POL_RUNTIME_GC_TRACER_H

#include "runtime/gc/zone.h"
#include "sched/threads/chores.h"

enum {
    WORK_PER_BREATH = 32 << 10, /* bytes scanned between two looks at anything else */
    PIECE = 4096, /* bytes of a long array that are scanned before what they point to */
    PREFETCH_DISTANCE = 16,
    PENDING_WORDS = 8,
};

/* Values of a condemned page's `access`. */
enum {
    ACCESS_SHARED,
    ACCESS_FREE, /* a shared tracer has to own it */
    ACCESS_OWNED
};

/* Elements that are marked but not scanned. */
struct grey {
    char *start, *end;
    struct page *page;
};

struct tracer {
    struct grey *top, *bottom, *ceiling; /* the mark stack */
    size_t work, work_limit;             /* since the last breath; until the next */
    struct collection *collection;
    size_t bytes_moved;
    /* Grey items from afar wait in this ring while their memory is fetched. */
    unsigned first_fetched, fetched_count;
    struct grey fetched[PREFETCH_DISTANCE];

    /* The rest is for shared ones. */
    bool shared;
    bool busy;
    struct page *owned;
    struct page *copies; /* the pages that it copies to, one a zone, through `next_available` */
    struct pending_marks {
        struct slot_bits *bits;
        uint64_t marks;
    } pending[PENDING_WORDS];
    struct tracer *next;
};

static inline bool has_grey(const struct tracer *tracer)
{
    return tracer->top != tracer->bottom || tracer->fetched_count;
}

static inline uint8_t page_access(const struct page *page)
{
    /* Relaxed: whether it is ACCESS_SHARED does not change while the page is condemned. */
    return atomic_load_explicit(&page->access, memory_order_relaxed);
}

/* ---- tracer.c ---- */

/* Scans until nothing is grey, or `work_limit` is reached. */
void pol__tracer_drain(struct tracer *tracer);
/* Scans whole elements now. */
void pol__tracer_scan(struct tracer *tracer, struct page *page, char *start, char *end);
/* Where the first piece of a long range ends. */
char *pol__piece_end(const struct zone *zone, char *start, char *end);

typedef void range_scanner(struct tracer *tracer, struct page *page, char *start, char *end);

/* Shows the elements that overlap [start, end), of the marked items or of all live ones. */
void pol__each_run(struct tracer *tracer, struct grey range, bool unmarked_too,
                   range_scanner *scan);
/* Follows a pointer that may be updated. */
void pol__tracer_follow(struct tracer *tracer, char *slot);
/* Follows a word that may not. Returns whether it leads to an item of a condemned page. */
bool pol__tracer_mark(struct tracer *tracer, uintptr_t word);
/* The same for a range of words, in a collection of blocks. */
void pol__tracer_mark_blocks(struct tracer *tracer, const char *start, size_t size);
void pol__tracer_push(struct tracer *tracer, struct page *page, char *start, char *end);
/* Moves what waits in the ring to the stack. */
void pol__tracer_unfetch(struct tracer *tracer);
/* For a page that is not ACCESS_SHARED. */
void pol__tracer_own(struct tracer *tracer, struct page *page);
/* Adds its pending marks, and gives up its page. */
void pol__tracer_publish(struct tracer *tracer);

/* ---- trace.c ---- */

/* For the collector's own tracer, whose stack is full. False if it stays so. */
bool pol__trace_make_room(struct collection *collection);

/* ---- crew.c ---- */

enum work_kind {
    WORK_GREY,
    WORK_RESCAN,  /* a range whose marked items are scanned again; without a page, a root word */
    WORK_OBJECTS, /* grey ones, which only the collector itself may scan */
    WORK_KINDS
};

struct crew {
    struct chore chore; /* of a stop */
    struct collection *collection;
    _Atomic bool has_work; /* for a tracer to take */
    _Atomic bool closed;
    _Atomic bool lost_work; /* for want of memory */
    _Atomic bool was_helped;
    _Atomic unsigned busy; /* tracers */
    _Atomic uint64_t work_done;
    struct packet **logs; /* of a cycle: for each worker, what the barrier has marked there */

    /* It protects the rest, changes to the flags and `busy`, and the collection's windows. */
    _Alignas(CACHE_LINE) struct futex_lock lock;
    struct packet *pool[WORK_KINDS];
    struct packet *spares;
    unsigned spare_count;
    struct tracer *resting;
    struct page *pages; /* see pol__crew_visit_pages() */
    void (*visit)(const struct collection *collection, struct page *page);
};

/* Gives the collection a closed crew, unless it has one. False if there is no memory. */
bool pol__crew_start(struct collection *collection);
/* With no tracer at work. */
void pol__crew_free(struct collection *collection);
void pol__crew_add(struct crew *crew, enum work_kind kind, const struct grey *work, size_t count);
/* Takes over the bottom of a tracer's stack. */
void pol__crew_relieve(struct crew *crew, struct tracer *tracer, size_t count);
void pol__crew_open(struct crew *crew);

/* The first is for the barrier, and takes no lock as a rule. The caller has the worker, or has
 * stopped all holders. */
void pol__crew_log(struct crew *crew, unsigned worker, struct grey grey);
void pol__crew_take_log(struct crew *crew, unsigned worker);

/* A shared tracer, or NULL if there is no memory. */
struct tracer *pol__crew_join(struct crew *crew);
/* Hands back what it has not done. */
void pol__crew_leave(struct crew *crew, struct tracer *tracer);

enum crew_progress {
    CREW_WORKED,
    CREW_WAITS,    /* it is closed, or others have all the work */
    CREW_EXHAUSTED /* the caller has just closed it */
};

/* Does about `most` bytes of scanning, at most a breath's. */
enum crew_progress pol__crew_work(struct crew *crew, struct tracer *tracer, size_t most);
/* After each of a helper's attempts to work. False once it has been idle for `patience`. */
bool pol__crew_helper_stays(struct crew *crew, bool has_worked, int64_t *idle_since,
                            int64_t patience);

#endif
