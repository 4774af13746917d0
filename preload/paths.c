/* Programs have no frame pointers, and unwinding by the tables costs many times what malloc does.
 * But a walk depends only on the words that it reads: return addresses, and a few saved frame
 * pointers. So each thread remembers its walks as *paths*, lists of "this word of the stack has
 * this value". Checking one takes a load and a comparison for each frame, and none waits for
 * another.
 *
 * The paths form a tree. One that parts from an earlier one at some step is found in a hash table,
 * by the first path to have come that far, the step, and the value. Each word is read only after
 * all before it have matched, so it is one that a walk would read too. */
#include "preload/paths.h"

#include "platform/memory.h"
#include "platform/meta.h"
#include "preload/allocator.h"
#include "preload/frames.h"
#include "preload/interpose.h"
#include "preload/protocol.h"
#include "preload/sites.h"

#include <dlfcn.h>

#define SMALL_CACHE_SIZE (8 * KIB)
#define LARGE_CACHE_SIZE (8 * MIB)

enum {
    SMALL_TABLE_SHIFT = 6,
    LARGE_TABLE_SHIFT = 13,
    STEPS_AT_ONCE = 4, /* a path is filled up to a multiple with copies of its first step */
    STEPS_MAX = 3 * DEPTH_MAX + STEPS_AT_ONCE,
};

static _Atomic uintptr_t own_bias;

/* ---- Paths ---- */

struct step {
    uintptr_t value;
    int32_t offset; /* from malloc's frame */
    int32_t mask;   /* all ones if the value is an address on the stack, and so counts from there */
};

struct path {
    uint32_t site;
    uint32_t parent, next; /* offsets, like all that follow */
    int16_t fork;          /* the step at which it parts from its parent */
    int16_t count;
    struct step steps[];
};

/* A thread begins with a small one, which has no cache of frames. When that is full it gets a large
 * one, and when that is full it forgets all. The root is at offset 0, and matches nothing. */
struct path_cache {
    uint32_t epoch, used, capacity;
    uint32_t unused_bits; /* of a hash, for both tables */
    uint32_t *recent;     /* by the caller and the depth of its stack */
    uint32_t *forks;
    struct frame_cache *frames;
    char paths[];
};

static struct path *path_at(struct path_cache *cache, uint32_t offset)
{
    return (struct path *)(void *)(cache->paths + offset);
}

static void forget_paths(struct path_cache *cache)
{
    if (cache->used)
        memset(cache->recent, 0, 2 * sizeof *cache->recent << (64 - cache->unused_bits));
    if (cache->frames)
        cache->frames->generation++;
    cache->epoch = atomic_load(&site_epoch);
    struct path *root = path_at(cache, 0);
    *root = (struct path){.fork = -1, .count = 1};
    root->steps[0] = (struct step){.offset = sizeof(uintptr_t)};
    cache->used = sizeof *root + sizeof *root->steps;
}

/* The two tables and any frames follow the paths. */
static struct path_cache *cache_new(bool is_large)
{
    size_t size = is_large ? LARGE_CACHE_SIZE : SMALL_CACHE_SIZE;
    unsigned shift = is_large ? LARGE_TABLE_SHIFT : SMALL_TABLE_SHIFT;
    section_begin(local.mutator);
    struct path_cache *cache = pol__meta_alloc(size);
    if (cache) {
        char *end = (char *)cache + size - (is_large ? sizeof *cache->frames : 0);
        cache->frames = is_large ? (struct frame_cache *)(void *)end : NULL;
        cache->forks = (uint32_t *)(void *)end - ((size_t)1 << shift);
        cache->recent = cache->forks - ((size_t)1 << shift);
        cache->capacity = (uint32_t)((char *)cache->recent - cache->paths);
        cache->unused_bits = 64 - shift;
        forget_paths(cache);
        pol__meta_free(local.allocator->paths, SMALL_CACHE_SIZE);
        local.allocator->paths = cache;
    }
    section_end(local.mutator);
    return cache;
}

static struct path_cache *make_room(struct path_cache *cache)
{
    struct path_cache *large = cache->frames ? NULL : cache_new(true);
    if (!large)
        forget_paths(cache);
    return large ? large : cache;
}

static uint32_t *fork_bucket(struct path_cache *cache, uint32_t parent, int fork, uintptr_t value)
{
    uint64_t hash = hash_word(value + ((uintptr_t)(parent + (uint32_t)fork) << 24));
    return &cache->forks[hash >> cache->unused_bits];
}

static ALWAYS_INLINE uintptr_t read_step(uintptr_t base, const struct step *step)
{
    return *(const uintptr_t *)(base + (uintptr_t)(intptr_t)step->offset) -
           (base & (uintptr_t)(intptr_t)step->mask);
}

/* ---- Walking ---- */

struct walk {
    uintptr_t base;
    uintptr_t safe_end; /* from `base` to here, the stack can be read */
    struct foreign_stack frame;
    uintptr_t fp_address; /* that the frame pointer was read from, until that is a step */
    int step_count;
    const char *module_path; /* of the last frame that had a module */
    uint64_t module_number;
};

/* A coroutine's outermost frame may claim a caller beyond the end of its stack. */
static bool is_readable(const struct walk *walk, uintptr_t address)
{
    intptr_t offset = (intptr_t)(address - walk->base);
    return address % sizeof address == 0 && offset == (int32_t)offset &&
           ((offset >= 0 && address < walk->safe_end) ||
            pol__probe_word((const void *)address) != WORD_IS_UNREADABLE);
}

static bool add_step(struct walk *walk, struct step *steps, uintptr_t address, bool is_relative)
{
    if (!is_readable(walk, address))
        return false;
    struct step *step = &steps[walk->step_count++];
    *step = (struct step){.offset = (int32_t)(address - walk->base), .mask = -is_relative};
    step->value = read_step(walk->base, step);
    return true;
}

static uintptr_t address_of(const struct foreign_stack *frame, struct unwind_rule rule,
                            uintptr_t cfa)
{
    uintptr_t base = rule.base == BASE_CFA  ? cfa
                     : rule.base == BASE_SP ? frame->sp
                     : rule.base == BASE_FP ? frame->fp
                                            : 0;
    return base ? base + (uintptr_t)rule.offset : 0;
}

/* Like pol__step_out(), and notes each word that the result depends on. */
static bool step_out(struct walk *walk, struct step *steps, const struct frame_rules *rules)
{
    struct foreign_stack *frame = &walk->frame;
    if (walk->fp_address && (rules->cfa.base == BASE_FP || rules->fp.base == BASE_FP ||
                             rules->return_address.base == BASE_FP)) {
        if (!add_step(walk, steps, walk->fp_address, true))
            return false;
        walk->fp_address = 0;
    }
    uintptr_t cfa = address_of(frame, rules->cfa, 0);
    if (rules->cfa.load) {
        if (!add_step(walk, steps, cfa, true))
            return false;
        cfa = *(const uintptr_t *)cfa;
    }
    if (!rules->return_address.load ||
        !add_step(walk, steps, address_of(frame, rules->return_address, cfa), false))
        return false;
    if (rules->fp.base != BASE_UNCHANGED)
        walk->fp_address = rules->fp.load ? address_of(frame, rules->fp, cfa) : 0;
    return (!walk->fp_address || is_readable(walk, walk->fp_address)) &&
           pol__step_out(frame, rules);
}

static bool recurs(const uintptr_t *functions, size_t index)
{
    for (size_t i = 0; i < index; i++) {
        if (functions[i] == functions[index])
            return true;
    }
    return false;
}

static uint64_t frame_of(uintptr_t call, const struct module *module, struct walk *walk)
{
    if (module && module->path != walk->module_path) {
        walk->module_path = module->path;
        walk->module_number = site_module_number(module);
    }
    return module && walk->module_number
               ? walk->module_number << FRAME_OFFSET_BITS | (call - module->bias)
               : call % (UINT64_C(1) << FRAME_OFFSET_BITS);
}

/* It ends at our own frames, which are around main() and around each thread. */
static void walk_stack(struct path_cache *cache, const uintptr_t *base, struct path *path)
{
    const struct mutator *self = local.mutator;
    struct walk walk = {.base = (uintptr_t)base,
                        .frame = {.sp = (uintptr_t)(base + 2), .pc = base[1], .fp = base[0]},
                        .fp_address = (uintptr_t)base};
    walk.frame.high = UINTPTR_MAX;
    walk.safe_end = walk.base >= self->stack_low ? self->stack_base : 0;
    add_step(&walk, path->steps, (uintptr_t)(base + 1), false);
    uint64_t frames[DEPTH_MAX];
    uintptr_t functions[DEPTH_MAX], recurring = 0;
    size_t count = 0, depth = site_depth();
    struct frame_rules rules;
    do {
        struct module module;
        bool is_known = pol__module_at(walk.frame.pc - 1, &module);
        if (is_known && module.bias == own_bias)
            break;
        frames[count++] = frame_of(walk.frame.pc - 1, is_known ? &module : NULL, &walk);
        if (!rules_before(cache->frames, walk.frame.pc, &rules))
            break;
        functions[count - 1] = rules.function;
        if (!recurs(functions, count - 1))
            continue;
        if (site_ends_at_recursion(rules.function))
            break;
        recurring = recurring ? recurring : rules.function;
    } while (count < depth && step_out(&walk, path->steps, &rules));
    path->count = (int16_t)walk.step_count;
    path->site = site_for(frames, count, recurring);
}

/* ---- Searching ---- */

/* The stack has matched the parent up to the step `fork`. */
static NOINLINE uint32_t add_path(struct path_cache *cache, const uintptr_t *base, uint32_t parent,
                                  int fork)
{
    if (cache->used + sizeof(struct path) + STEPS_MAX * sizeof(struct step) > cache->capacity) {
        cache = make_room(cache);
        parent = 0, fork = 0;
    }
    uint32_t offset = cache->used;
    struct path *path = path_at(cache, offset);
    walk_stack(cache, base, path);
    if (path->count <= fork) {
        uint32_t site = path->site;
        forget_paths(cache); /* walks have just got shorter, or libc replaced a library */
        return site;
    }
    uint32_t *bucket = fork_bucket(cache, parent, fork, path->steps[fork].value);
    path->parent = parent;
    path->fork = (int16_t)fork;
    path->next = *bucket;
    *bucket = offset;
    int count = path->count;
    for (; count % STEPS_AT_ONCE; count++)
        path->steps[count] = path->steps[0];
    cache->used += (uint32_t)(sizeof *path + (size_t)count * sizeof *path->steps);
    return path->site;
}

static NOINLINE struct path_cache *renew_cache(void)
{
    struct module module;
    if (!own_bias && pol__module_at((uintptr_t)renew_cache, &module))
        own_bias = module.bias;
    if (!local.allocator)
        return NULL;
    if (!local.allocator->paths)
        return cache_new(false);
    forget_paths(local.allocator->paths);
    return local.allocator->paths;
}

static uint32_t *recent_for(struct path_cache *cache, const uintptr_t *frame, uintptr_t caller)
{
    return &cache->recent[hash_word((uintptr_t)frame + (caller << 16)) >> cache->unused_bits];
}

/* The stack has matched the path that is at `*recent` before the step `first`. */
static NOINLINE uint32_t search(struct path_cache *cache, const uintptr_t *frame, uint32_t *recent,
                                int first)
{
    const uintptr_t base = (uintptr_t)frame;
    uint32_t offset = *recent;
    const struct path *path = path_at(cache, offset);
    for (int i = first; i < path->count; i++) {
        uintptr_t value = read_step(base, &path->steps[i]);
        if (likely(value == path->steps[i].value))
            continue;
        while (path->fork >= i)
            path = path_at(cache, offset = path->parent);
        if (path->steps[i].value == value)
            continue;
        uint32_t parent = offset;
        for (offset = *fork_bucket(cache, parent, i, value); offset; offset = path->next) {
            path = path_at(cache, offset);
            if (path->parent == parent && path->fork == i && path->steps[i].value == value)
                break;
        }
        if (!offset)
            return add_path(cache, frame, parent, i);
    }
    *recent = offset;
    return path->site;
}

static NOINLINE uint32_t search_afresh(const uintptr_t *frame)
{
    struct path_cache *cache = renew_cache();
    return cache ? search(cache, frame, recent_for(cache, frame, frame[1]), 0) : UNKNOWN_SITE;
}

/* The first step that differs, or NULL. One that counts from the frame always does here. */
static ALWAYS_INLINE const struct step *first_difference(const struct path *path,
                                                         const uintptr_t *frame)
{
    const struct step *step = path->steps, *end = step + path->count;
    for (; step < end; step += STEPS_AT_ONCE) {
#pragma GCC unroll 4
        for (int i = 0; i < STEPS_AT_ONCE; i++) {
            if (unlikely(read_word((const char *)frame + step[i].offset) != step[i].value))
                return step + i;
        }
    }
    return NULL;
}

/* Callers take turns at a wrapper such as xmalloc(), so an early difference picks a second guess.
 */
uint32_t site_of_caller(const uintptr_t *frame)
{
    struct path_cache *cache = local.allocator ? local.allocator->paths : NULL;
    if (unlikely(!cache || cache->epoch != atomic_load(&site_epoch)))
        return search_afresh(frame);
    uint32_t *recent = recent_for(cache, frame, frame[1]);
    const struct path *path = path_at(cache, *recent);
    const struct step *step = first_difference(path, frame);
    if (step && step > path->steps && step < path->steps + STEPS_AT_ONCE && !step->mask) {
        recent = recent_for(cache, frame, read_word((const char *)frame + step->offset));
        path = path_at(cache, *recent);
        step = first_difference(path, frame);
    }
    return step ? search(cache, frame, recent, (int)(step - path->steps)) : path->site;
}

DECLARE_NEXT(dlclose);

EXPORT int dlclose(void *library)
{
    int result = NEXT(dlclose)(library);
    atomic_fetch_add(&site_epoch, 1);
    return result;
}
