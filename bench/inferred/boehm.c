/* Just as much of Polder's interface as the workloads use, on threads and the Boehm collector. The
 * trees and the pipeline have their own peer, with a free list for each thread. */
#include "inferred/boehm.h"

#include "inferred/workloads.h"
#include "peers/threads.h"

#include <string.h>

enum {
    MOST_MEMBERS = 16,
    FIRST_BUCKETS = 16
};

struct arena cells;

pol_region *pol_global(void)
{
    return NULL;
}

const char *pol_strerror(int code)
{
    return code == POL_OK ? "no error" : "a call failed";
}

/* ---- Memory ---- */

void *pol_alloc_bytes(pol_region *region, size_t size)
{
    (void)region;
    return GC_MALLOC_ATOMIC(size);
}

void *pol_new_array(pol_region *region, const pol_type *type, size_t count)
{
    size_t size = type->size * count;
    return type->fields[0].name ? GC_MALLOC(size)
                                : memset(need(pol_alloc_bytes(region, size)), 0, size);
}

pol_slice pol_slice_make(pol_region *region, const pol_type *type, size_t len, size_t cap)
{
    return (pol_slice){pol_new_array(region, type, cap), len, cap};
}

int pol_slice_append(pol_region *region, pol_slice *slice, const pol_type *type,
                     const void *elements, size_t count)
{
    if (slice->len + count > slice->cap) {
        pol_slice larger = pol_slice_make(region, type, slice->len, 2 * (slice->len + count));
        memcpy(need(larger.data), slice->data, slice->len * type->size);
        *slice = larger;
    }
    memcpy((char *)slice->data + slice->len * type->size, elements, count * type->size);
    slice->len += count;
    return POL_OK;
}

void pol_impl_slice_overrun(size_t index, size_t len)
{
    (void)index, (void)len;
    fail("an index is past the end of its slice");
}

/* ---- Maps from integers to longs, with linear probing ---- */

struct bucket {
    uint64_t key; /* plus one; 0 if the bucket is free */
    long value;
};

struct pol_map {
    struct bucket *buckets;
    size_t size, count;
};

static struct bucket *bucket_for(const pol_map *map, uint64_t key)
{
    size_t index = (key * UINT64_C(0x9e3779b97f4a7c15) >> 32) & (map->size - 1);
    while (map->buckets[index].key && map->buckets[index].key != key)
        index = (index + 1) & (map->size - 1);
    return &map->buckets[index];
}

static void resize(pol_map *map, size_t size)
{
    pol_map old = *map;
    size_t bytes = size * sizeof(struct bucket);
    map->buckets = memset(need(GC_MALLOC_ATOMIC(bytes)), 0, bytes);
    map->size = size;
    for (size_t i = 0; i < old.size; i++) {
        if (old.buckets[i].key)
            *bucket_for(map, old.buckets[i].key) = old.buckets[i];
    }
}

pol_map *pol_map_new(pol_region *region, pol_key_kind key_kind, const pol_type *value_type)
{
    (void)region;
    if (key_kind != POL_KEY_INT || value_type->size != sizeof(long))
        fail("this peer has only maps from integers to longs");
    pol_map *map = need(GC_NEW(pol_map));
    resize(map, FIRST_BUCKETS);
    return map;
}

void *pol_map_get(const pol_map *map, pol_key key)
{
    struct bucket *bucket = bucket_for(map, key.pol_impl_number + 1);
    return bucket->key ? &bucket->value : NULL;
}

void *pol_map_insert(pol_map *map, pol_key key, bool *added)
{
    if (map->count >= map->size / 4 * 3)
        resize(map, 2 * map->size);
    struct bucket *bucket = bucket_for(map, key.pol_impl_number + 1);
    if (added)
        *added = !bucket->key;
    map->count += !bucket->key;
    bucket->key = key.pol_impl_number + 1;
    return &bucket->value;
}

size_t pol_map_len(const pol_map *map)
{
    return map->count;
}

/* ---- Channels, whose messages are copies on the heap ---- */

struct pol_chan {
    struct queue queue;
};

static void *copy_of(const void *bytes, size_t size)
{
    return memcpy(need(GC_MALLOC(size)), bytes, size);
}

pol_chan *pol_chan_new(pol_region *region, size_t item_size, size_t capacity)
{
    (void)region, (void)item_size;
    pol_chan *ch = need(GC_NEW(pol_chan));
    queue_init(&ch->queue, capacity < CHANNEL_CAPACITY ? capacity : CHANNEL_CAPACITY);
    return ch;
}

int pol_chan_send(pol_chan *ch, const void *value, size_t size, int64_t deadline)
{
    (void)deadline;
    queue_push(&ch->queue, (union message){.pointer = copy_of(value, size)});
    return POL_OK;
}

int pol_chan_recv(pol_chan *ch, void *value, size_t size, int64_t deadline)
{
    (void)deadline;
    memcpy(value, queue_pop(&ch->queue).pointer, size);
    return POL_OK;
}

/* ---- A thread for each goroutine ---- */

struct pol_group {
    pthread_t members[MOST_MEMBERS];
    size_t count;
};

struct start {
    const pol_impl_routine *routine;
    void *arguments;
};

static void *run_thread(void *argument)
{
    const struct start *start = argument;
    start->routine->entry(start->arguments);
    return NULL;
}

int pol_impl_start(const pol_impl_routine *routine, const void *arg, size_t size, const char *site,
                   pol_group *group, const pol_spawn_options *options)
{
    (void)site, (void)options;
    if (group && group->count == MOST_MEMBERS)
        return POL_ENOMEM;
    struct start start = {routine, copy_of(arg, size)};
    pthread_t thread = thread_start(run_thread, copy_of(&start, sizeof start));
    if (group)
        group->members[group->count++] = thread;
    else
        pthread_detach(thread);
    return POL_OK;
}

pol_group *pol_group_new(pol_region *region)
{
    (void)region;
    return GC_NEW(pol_group);
}

int pol_group_wait(pol_group *group)
{
    while (group->count)
        pthread_join(group->members[--group->count], NULL);
    return POL_OK;
}

int main(int argc, char **argv)
{
    static const struct workload workloads[] = {
        {"msort", run_msort},           {"matmul", run_matmul},
        {"fannkuch", run_fannkuch},     {"spectral", run_spectral},
        {"nucleotide", run_nucleotide}, {"regex", run_regex},
        {"small", run_small},           {NULL, NULL}};
    parse_request(argc, argv, workloads);
    allocator_start();
    run_request();
    return 0;
}
