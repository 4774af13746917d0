/* An LRU cache under churn, behind one mutex. Half of the look-ups miss, and then add an entry and
 * evict the oldest. Each client times every operation; those of the filling count apart. */
#include "polder/workloads.h"

#include <string.h>

enum {
    VALUE_SIZE = 191,
    STEPS_PER_DOUBLING = 8,
    STALL_BUCKETS = 40 * STEPS_PER_DOUBLING
};

typedef struct Entry {
    struct Entry *newer, *older, *chain;
    char *value;
    uint64_t key, hits[3];
} Entry;

typedef struct Bucket {
    Entry *first;
} Bucket;

typedef struct Cache {
    Bucket *buckets;
    Entry *ring; /* stands between the newest and the oldest */
    long count, capacity;
    pol_mutex lock;
} Cache;

typedef Entry TrackedEntry;
typedef Bucket TrackedBucket;
POL_TYPE(Entry, newer, older, chain, value);
POL_TYPE(Bucket, first);
POL_TYPE_TRACKED(TrackedEntry, newer, older, chain, value);
POL_TYPE_TRACKED(TrackedBucket, first);
POL_TYPE_TRACKED(Cache, buckets, ring);

#define INLINE static inline __attribute__((always_inline))
#define SET(item, field, value)            \
    do {                                   \
        if (tracked)                       \
            POL_STORE(item, field, value); \
        else                               \
            (item)->field = (value);       \
    } while (0)

static inline uint64_t scramble(uint64_t number)
{
    number = (number ^ number >> 31) * UINT64_C(0x9e3779b97f4a7c15);
    number = (number ^ number >> 29) * UINT64_C(0xd6e8feb86659fd93);
    return number ^ number >> 32;
}

INLINE Bucket *bucket_of(const Cache *cache, uint64_t key)
{
    return &cache->buckets[scramble(key) % (uint64_t)cache->capacity];
}

INLINE void take_out(Entry *entry, bool tracked)
{
    SET(entry->newer, older, entry->older);
    SET(entry->older, newer, entry->newer);
}

INLINE void make_newest(Cache *cache, Entry *entry, bool tracked)
{
    SET(entry, newer, cache->ring);
    SET(entry, older, cache->ring->older);
    SET(entry->older, newer, entry);
    SET(cache->ring, older, entry);
}

INLINE void evict(Cache *cache, bool tracked)
{
    Entry *oldest = cache->ring->newer;
    take_out(oldest, tracked);
    Bucket *bucket = bucket_of(cache, oldest->key);
    Entry *before = bucket->first;
    while (before != oldest && before->chain != oldest)
        before = before->chain;
    if (before == oldest)
        SET(bucket, first, oldest->chain);
    else
        SET(before, chain, oldest->chain);
    oldest->newer = oldest->older = oldest->chain = NULL;
    cache->count--;
}

INLINE void look_up(pol_region *region, Cache *cache, uint64_t key, bool tracked)
{
    Bucket *bucket = bucket_of(cache, key);
    Entry *entry = bucket->first;
    while (entry && entry->key != key)
        entry = entry->chain;
    if (entry) {
        take_out(entry, tracked);
        entry->hits[0]++;
        if (entry->value[0] != (char)key)
            fail("an entry has the wrong value");
    } else {
        entry = need(tracked ? POL_NEW(region, TrackedEntry) : POL_NEW(region, Entry));
        entry->key = key;
        SET(entry, value, memset(need(pol_alloc_bytes(region, VALUE_SIZE)), (char)key, VALUE_SIZE));
        SET(entry, chain, bucket->first);
        SET(bucket, first, entry);
        cache->count++;
    }
    make_newest(cache, entry, tracked);
    if (cache->count > cache->capacity)
        evict(cache, tracked);
}

struct stalls {
    long counts[STALL_BUCKETS];
    int64_t longest, longest_filling;
};

static inline void note_stall(struct stalls *stalls, int64_t time)
{
    uint64_t units = (uint64_t)time + STEPS_PER_DOUBLING;
    int doublings = 60 - __builtin_clzl(units);
    stalls->counts[(uint64_t)(doublings - 1) * STEPS_PER_DOUBLING + (units >> doublings)]++;
    stalls->longest = time > stalls->longest ? time : stalls->longest;
}

/* The upper end of the bucket that one operation in `rarity` reaches. */
static double stall_us(const struct stalls *stalls, long operations, long rarity)
{
    int bucket = STALL_BUCKETS - 1;
    for (long slower = 0; bucket > 0 && (slower += stalls->counts[bucket]) <= operations / rarity;)
        bucket--;
    long steps = STEPS_PER_DOUBLING + bucket % STEPS_PER_DOUBLING + 1;
    return (double)((steps << bucket / STEPS_PER_DOUBLING) - STEPS_PER_DOUBLING) / 1e3;
}

/* The cache is full after 1.39 operations an entry. */
static long filling_operations(const Cache *cache)
{
    return cache->capacity * 3 / 2;
}

static long all_operations(const Cache *cache)
{
    return cache->capacity * request.parameters[1];
}

INLINE void serve(Cache *cache, long first, long step, struct stalls *stalls, bool tracked)
{
    pol_region *region = pol_region_of(cache);
    uint64_t keys = 2 * (uint64_t)cache->capacity;
    int64_t before = monotonic_ns();
    for (long i = first; i < all_operations(cache); i += step) {
        pol_mutex_lock(&cache->lock);
        look_up(region, cache, scramble((uint64_t)i) % keys, tracked);
        pol_mutex_unlock(&cache->lock);
        int64_t now = monotonic_ns();
        if (i >= filling_operations(cache))
            note_stall(stalls, now - before);
        else if (now - before > stalls->longest_filling)
            stalls->longest_filling = now - before;
        before = now;
    }
}

static void client(Cache *cache, long first, long step, struct stalls *stalls, bool tracked)
{
    if (tracked)
        serve(cache, first, step, stalls, true);
    else
        serve(cache, first, step, stalls, false);
}
POL_ROUTINE(client, Cache *, long, long, struct stalls *, bool);

static void report_stalls(struct stalls *stalls, long clients, long operations)
{
    for (long i = 1; i < clients; i++) {
        for (int bucket = 0; bucket < STALL_BUCKETS; bucket++)
            stalls->counts[bucket] += stalls[i].counts[bucket];
        stalls->longest = stalls[i].longest > stalls->longest ? stalls[i].longest : stalls->longest;
        if (stalls[i].longest_filling > stalls->longest_filling)
            stalls->longest_filling = stalls[i].longest_filling;
    }
    report("filling_max_us", (double)stalls->longest_filling / 1e3);
    report("stall_p99_us", stall_us(stalls, operations, 100));
    report("stall_p9999_us", stall_us(stalls, operations, 10000));
    report("stall_p999999_us", stall_us(stalls, operations, 1000000));
    report("stall_max_us", (double)stalls->longest / 1e3);
}

/* The checksum counts the entries that are whole, in thousandths of the capacity. */
static long run_cache(long entries, bool tracked)
{
    POL_SCOPED pol_region *region = new_region(POL_GC_MOVING);
    Cache *cache = need(POL_NEW(region, Cache));
    cache->capacity = entries;
    POL_STORE(cache, buckets,
              need(pol_new_array(region, tracked ? POL_TYPE_OF(TrackedBucket) : POL_TYPE_OF(Bucket),
                                 (size_t)entries)));
    Entry *ring = need(tracked ? POL_NEW(region, TrackedEntry) : POL_NEW(region, Entry));
    POL_STORE(ring, newer, ring);
    POL_STORE(ring, older, ring);
    POL_STORE(cache, ring, ring);

    long clients = request.parameters[0];
    struct stalls *stalls = need(pol_alloc(need(pol_local()), (size_t)clients * sizeof *stalls));
    pol_group *group = need(pol_group_new(pol_local()));
    int64_t start = monotonic_ns();
    for (long i = 0; i < clients; i++)
        must(POL_GO_IN(group, client, cache, i, clients, &stalls[i], tracked));
    must(pol_group_wait(group));
    report("elapsed_us", (double)(monotonic_ns() - start) / 1e3);
    report_stalls(stalls, clients, all_operations(cache) - filling_operations(cache));
    report("pause_max_us", (double)pol_region_stats(region).pause_max / 1e3);

    long whole = 0;
    for (const Entry *entry = ring->older; entry != ring; entry = entry->older)
        whole += entry->value[VALUE_SIZE - 1] == (char)entry->key;
    return whole * 1000 / entries;
}

long run_lru(long entries)
{
    return run_cache(entries, false);
}

long run_lru_tracked(long entries)
{
    return run_cache(entries, true);
}
