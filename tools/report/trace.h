/* A trace as `polder report` holds it. Times are microseconds from the start of the file. */
#ifndef POL_TOOLS_REPORT_TRACE_H
#define POL_TOOLS_REPORT_TRACE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Ids start again in each run of a file, so a key has the run's number above the id. */
#define ID_BITS 44
#define ID_OF(key) ((key) & ((UINT64_C(1) << ID_BITS) - 1))

#define LIST_OF(type)           \
    struct {                    \
        type *items;            \
        size_t count, capacity; \
    }
/* Adds a zeroed item, and gives its address. */
#define APPEND(list)                                                                          \
    ((list).items = grow((list).items, (list).count, &(list).capacity, sizeof *(list).items), \
     &(list).items[(list).count++])
#define SORT(list, order) \
    ((list).count ? qsort((list).items, (list).count, sizeof *(list).items, order) : (void)0)
#define ORDER(one, other) (((one) > (other)) - ((one) < (other)))

struct span {
    double from, to;
};

/* A goroutine's time on a worker. */
struct turn {
    struct span span;
    uint64_t goroutine;
    uint32_t name;   /* in `names` */
    uint32_t worker; /* or WITHOUT_WORKER */
    bool is_sum;     /* of short turns near that time; goroutine 0 stands for several */
};

#define WITHOUT_WORKER UINT32_MAX

enum wait_role {
    ROLE_SEND,
    ROLE_RECEIVE,
    ROLE_LOCK,
    ROLE_JOIN /* for others to end, or for time to pass */
};

struct wait_kind {
    const char *word; /* in a trace */
    const char *noun, *verb;
    enum wait_role role;
};

/* An address in the traced program. */
struct place {
    char *symbol; /* NULL if there is no place */
    char *file;
    char *line; /* or NULL */
    uint64_t offset;
    double modified;
    bool is_call; /* and not a variable, or a whole function */
};

/* The waits on one thing at one place, from the start of their run. */
struct wait_total {
    uint64_t row;
    double as_of;
    const struct wait_kind *kind;
    char *name;
    struct place place, origin;
    double capacity, waits, time, blocked;
};

/* A goroutine that had a turn. */
struct actor {
    uint64_t key;
    const struct turn *turns;
    size_t turn_count;
};

struct resize {
    double time;
    uint64_t region;
    size_t position; /* in the file, which orders events of the same time */
    uint32_t name;
    double bytes, change;
    size_t regions; /* that `region` has stood for so far */
};

struct collection {
    struct span span;
    uint32_t name; /* of the region */
    bool minor;
    bool partial; /* a pause that completed no collection */
    double bytes_before, bytes_after, bytes_moved;
    uint64_t collector;
    size_t paused_count;
    size_t first_listed, listed_count; /* in `paused`; a trace lists only the first few */
};

/* A name, with the figures of all regions that have it. */
struct name {
    char *text;
    size_t regions, pauses, collections, minor_collections;
    double peak_bytes, bytes_moved;
    double pause_p50, pause_p99, pause_max, pause_total;
};

struct trace {
    bool truncated;
    size_t events;
    size_t unknown_events, first_unknown_line; /* among `events`, and left out of the rest */
    double version;
    uint32_t workers, runs;
    uint32_t workers_started; /* by the last run that says; else 0 */
    bool workers_from_program, has_sums;
    size_t wait_events;
    double end, peak_bytes;
    LIST_OF(struct name) names;
    LIST_OF(struct turn) turns;             /* by goroutine */
    LIST_OF(struct actor) actors;           /* by key */
    LIST_OF(struct resize) resizes;         /* by time */
    LIST_OF(struct collection) collections; /* the longest first */
    LIST_OF(uint64_t) paused;
    LIST_OF(struct wait_total) waits; /* the latest of each row */
};

/* These end the program with a message if there is no memory. */
void *must(void *allocated);
void *grow(void *items, size_t count, size_t *capacity, size_t item_size);
char *format_text(const char *format, ...) __attribute__((format(printf, 1, 2)));

void wait_total_free(struct wait_total *wait);

/* Fills in the events of an all-zero trace, or prints why the file is none. "-" is standard input.
 */
bool trace_read(struct trace *trace, const char *path);
/* Puts the events in order, and works out the rest. */
void trace_digest(struct trace *trace);
void trace_free(struct trace *trace);

/* NULL if the goroutine had no turn. */
const struct actor *trace_actor(const struct trace *trace, uint64_t key);

#endif
