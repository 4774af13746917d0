/* What a collection costs its holders, and what that cost depends on. */
#include "polder/workloads.h"

enum {
    NEIGHBOURS = 100,
    NEIGHBOUR_DEPTH = 13, /* 256 KiB */
    SUBJECT_DEPTH = 18,   /* 8 MiB */
    TIMED_COLLECTIONS = 21
};

void time_collections(pol_region *region, size_t count)
{
    int64_t *times = need(pol_alloc_bytes(need(pol_local()), count * sizeof *times));
    for (size_t i = 0; i < count; i++) {
        int64_t start = monotonic_ns();
        must(pol_region_collect(region));
        times[i] = monotonic_ns() - start;
    }
    report_percentiles("collection", times, count);
}

static void neighbour(pol_chan *counts, pol_chan *gate)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *tree = tree_build(region, NEIGHBOUR_DEPTH);
    must(pol_send(counts, &(long){0}));
    pol_recv(gate, NULL);
    long nodes = tree_count(tree);
    must(pol_send(counts, &nodes));
}
POL_ROUTINE(neighbour, pol_chan *, pol_chan *);

/* Collects one region while `scale` hundred other goroutines hold collected regions too. */
long run_isolation(long scale)
{
    long neighbours = scale * NEIGHBOURS;
    pol_chan *counts = new_channel(0), *gate = new_channel(0);
    for (long i = 0; i < neighbours; i++)
        must(POL_GO(neighbour, counts, gate));
    sum_of_next(counts, neighbours);

    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Node *tree = tree_build(region, SUBJECT_DEPTH);
    time_collections(region, TIMED_COLLECTIONS);
    must(pol_close(gate));
    return tree_count(tree) + sum_of_next(counts, neighbours) / neighbours;
}

typedef struct Entry {
    struct Entry *next;
    struct Entry *note;
    long payload[6];
} Entry;
typedef Entry OnceEntry, TrackedEntry;
POL_TYPE_ONCE(OnceEntry, next, note);
POL_TYPE_TRACKED(TrackedEntry, next, note);

enum {
    TIMED_PAUSES = 101,
    BURST = 64 /* allocations between two looks at the clock */
};

static Entry *new_entry(pol_region *region, const pol_type *type, Entry *next)
{
    Entry *entry = need(pol_new(region, type));
    POL_STORE(entry, next, next);
    return entry;
}

/* Keeps a list alive under a stream of short-lived items. With `store`, one item of each burst is
 * stored into an old entry. A pause is the time of a burst in which the region was collected. */
static long measure_pauses(long mebibytes, const pol_type *type, bool store)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    long entries = (mebibytes << 20) / (long)sizeof(Entry);
    Entry *list = NULL;
    for (long i = 0; i < entries; i++)
        list = new_entry(region, type, list);
    must(pol_region_collect(region));

    int64_t pauses[TIMED_PAUSES];
    uint64_t seen = pol_region_stats(region).collections;
    Entry *target = list;
    for (size_t count = 0; count < TIMED_PAUSES;) {
        int64_t start = monotonic_ns();
        Entry *young = NULL;
        for (int i = 0; i < BURST; i++)
            young = new_entry(region, type, NULL);
        int64_t time = monotonic_ns() - start;
        if (store) {
            POL_STORE(target, note, young);
            target = target->next ? target->next : list;
        }
        uint64_t collections = pol_region_stats(region).collections;
        if (collections != seen)
            pauses[count++] = time;
        seen = collections;
    }
    report_percentiles("pause", pauses, TIMED_PAUSES);

    long length = 0;
    for (const Entry *entry = list; entry; entry = entry->next)
        length++;
    return length / mebibytes;
}

long run_pause_once(long mebibytes)
{
    return measure_pauses(mebibytes, POL_TYPE_OF(OnceEntry), false);
}

long run_pause_tracked(long mebibytes)
{
    return measure_pauses(mebibytes, POL_TYPE_OF(TrackedEntry), true);
}
