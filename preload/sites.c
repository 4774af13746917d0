/* Any thread adds sites and modules, with no lock. */
#include "preload/sites.h"

#include "platform/memory.h"
#include "preload/allocator.h"
#include "preload/protocol.h"
#include "preload/settings.h"

#include <unistd.h>

enum {
    SEGMENT_WORDS = 1 << 18,
    SEGMENT_SIZE = SEGMENT_WORDS * sizeof(uint64_t),
    SEGMENTS = 2048,
    SITE_BUCKET_SHIFT = 16,
    FULL_SITES_MAX = 1 << 16,
    RECURSION_SHIFT = 11,
    RECURSIVE_SITES_MAX = 512,
    MODULES_MAX = (1 << (64 - FRAME_OFFSET_BITS)) - 1,
};

/* Things are known by their offset in words, as if the segments were one. */
static struct store {
    _Atomic size_t used;
    _Atomic uint32_t modules;
    _Atomic uint32_t module_count, site_count;
    _Atomic uint32_t depth;
    _Atomic uint32_t recursions[1 << RECURSION_SHIFT]; /* sites, by the function that recurs */
    uint64_t *_Atomic segments[SEGMENTS];
    _Atomic uint32_t buckets[1 << SITE_BUCKET_SHIFT];
} * store;

_Atomic uint32_t site_epoch;

bool sites_start(void)
{
    if (!(store = pol__map(round_up(sizeof *store, pol__page_size()))))
        return false;
    atomic_store(&store->used, UNKNOWN_SITE + sizeof(struct site) / sizeof(uint64_t));
    atomic_store(&store->depth, (uint32_t)malloc_settings.depth);
    atomic_store(&store->segments[0], pol__map(SEGMENT_SIZE));
    return atomic_load(&store->segments[0]) != NULL;
}

static bool add_segment(uint64_t *_Atomic *place)
{
    section_begin(local.mutator);
    uint64_t *segment = pol__map(SEGMENT_SIZE), *none = NULL;
    if (segment && !atomic_compare_exchange_strong(place, &none, segment))
        pol__unmap(segment, SEGMENT_SIZE);
    section_end(local.mutator);
    return atomic_load(place) != NULL;
}

/* 0 if there is no memory. */
static uint32_t store_take(size_t size)
{
    size_t words = round_up(size, sizeof(uint64_t)) / sizeof(uint64_t), first;
    do
        first = atomic_fetch_add(&store->used, words);
    while (first % SEGMENT_WORDS + words > SEGMENT_WORDS);
    if (first / SEGMENT_WORDS >= SEGMENTS)
        return 0;
    uint64_t *_Atomic *place = &store->segments[first / SEGMENT_WORDS];
    return atomic_load(place) || add_segment(place) ? (uint32_t)first : 0;
}

static void *stored(uint32_t offset)
{
    return offset ? atomic_load(&store->segments[offset / SEGMENT_WORDS]) + offset % SEGMENT_WORDS
                  : NULL;
}

static void store_link(_Atomic uint32_t *list, uint32_t *next, uint32_t offset)
{
    *next = atomic_load(list);
    while (!atomic_compare_exchange_weak(list, next, offset))
        continue;
}

const struct site_module *site_module_after(const struct site_module *module)
{
    return stored(module ? module->next : atomic_load(&store->modules));
}

/* The loader's name for a library may be relative, and the program has none. The path is followed
 * by that name, which is what we compare. */
static uint32_t add_module(const struct module *module)
{
    char prefix[1024] = "";
    int saved = errno;
    if (!module->path[0] && readlink("/proc/thread-self/exe", prefix, sizeof prefix - 1) < 0)
        (void)snprintf(prefix, sizeof prefix, "%s", program_invocation_name);
    bool is_relative = module->path[0] && module->path[0] != '/' && getcwd(prefix, sizeof prefix);
    errno = saved;
    size_t name_size = strlen(module->path) + 1, path_size = strlen(prefix) + 1 + name_size;
    uint32_t offset = store_take(sizeof(struct site_module) + path_size + name_size);
    struct site_module *known = stored(offset);
    if (!known || (known->number = atomic_fetch_add(&store->module_count, 1) + 1) > MODULES_MAX)
        return 0;
    known->bias = module->bias;
    char *end = stpcpy(stpcpy(stpcpy(known->path, prefix), is_relative ? "/" : ""), module->path);
    memcpy(end + 1, module->path, name_size);
    store_link(&store->modules, &known->next, offset);
    return known->number;
}

uint32_t site_module_number(const struct module *module)
{
    for (const struct site_module *known = NULL; (known = site_module_after(known));) {
        if (known->bias == module->bias &&
            strcmp(known->path + strlen(known->path) + 1, module->path) == 0)
            return known->number;
    }
    return add_module(module);
}

/* ---- Too many call stacks ----
 *
 * A recursion can give every block a call stack of its own, and then no walk is worth remembering
 * and the sites outgrow the heap. So once a function has recurred in many sites, walks end where it
 * does. And as the sites grow very many in other ways, all walks get shorter. */

/* Who asks for deep stacks is ready to pay more for them. */
static uint32_t allowance(uint32_t usual)
{
    return malloc_settings.depth > DEPTH_DEFAULT ? 16 * usual : usual;
}

/* Two functions may share a count, which only cuts their recursion sooner. */
static _Atomic uint32_t *recursions_of(uintptr_t function)
{
    return &store->recursions[hash_word(function) >> (64 - RECURSION_SHIFT)];
}

static void count_site(uintptr_t recurring)
{
    uint32_t count = atomic_fetch_add(&store->site_count, 1) + 1;
    bool shortens = count >= allowance(FULL_SITES_MAX) && !(count & (count - 1));
    if (shortens)
        atomic_store(&store->depth, (uint32_t)larger(atomic_load(&store->depth) * 2 / 3, 1));
    if (shortens || (recurring && atomic_fetch_add(recursions_of(recurring), 1) + 1 ==
                                      allowance(RECURSIVE_SITES_MAX)))
        atomic_fetch_add(&site_epoch, 1);
}

size_t site_depth(void)
{
    return atomic_load(&store->depth);
}

bool site_ends_at_recursion(uintptr_t function)
{
    return atomic_load(recursions_of(function)) >= allowance(RECURSIVE_SITES_MAX);
}

/* ---- Sites ---- */

static _Atomic uint32_t *bucket_of(const uint64_t *frames, size_t count)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < count; i++)
        hash = hash_word(hash + (hash >> 32) + frames[i]);
    return &store->buckets[hash >> (64 - SITE_BUCKET_SHIFT)];
}

/* Two threads may add the same one. The command joins them again. */
uint32_t site_for(const uint64_t *frames, size_t count, uintptr_t recurring)
{
    _Atomic uint32_t *bucket = bucket_of(frames, count);
    struct site *site;
    for (uint32_t offset = atomic_load(bucket); (site = stored(offset)); offset = site->next) {
        if (site->count == count && memcmp(site->frames, frames, count * sizeof *frames) == 0)
            return offset;
    }
    uint32_t offset = store_take(sizeof *site + count * sizeof *frames);
    if (!(site = stored(offset)))
        return UNKNOWN_SITE;
    site->count = (uint32_t)count;
    memcpy(site->frames, frames, count * sizeof *frames);
    store_link(bucket, &site->next, offset);
    count_site(recurring);
    return offset;
}

struct site *site_numbered(uint32_t *number)
{
    size_t segment = *number / SEGMENT_WORDS, room = SEGMENT_WORDS - *number % SEGMENT_WORDS;
    bool is_stored = segment < SEGMENTS && atomic_load(&store->segments[segment]);
    const struct site *site = is_stored ? stored(*number) : NULL;
    bool fits = site && sizeof *site / sizeof(uint64_t) + site->count <= room;
    uint32_t offset = fits ? atomic_load(bucket_of(site->frames, site->count)) : 0;
    while (offset && offset != *number)
        offset = ((const struct site *)stored(offset))->next;
    return stored(*number = offset ? offset : UNKNOWN_SITE);
}
