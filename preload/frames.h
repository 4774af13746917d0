/* A cache in front of the unwind tables. It belongs to one thread at a time. */
#ifndef POL_PRELOAD_FRAMES_H
#define POL_PRELOAD_FRAMES_H

#include "platform/backtrace.h"
#include "runtime/heap/pointer_set.h"

enum {
    FRAME_CACHE_SHIFT = 11
};

/* All-zero is empty. */
struct frame_cache {
    uint32_t generation; /* raising it empties the cache */
    struct known_frame {
        uintptr_t pc;
        uint32_t generation;
        bool has_rules;
        struct frame_rules rules;
    } known[1 << FRAME_CACHE_SHIFT];
};

/* The rules of the call that returns to `pc`. False if there are none. `cache` may be NULL. */
static inline bool rules_before(struct frame_cache *cache, uintptr_t pc, struct frame_rules *rules)
{
    if (!cache)
        return pol__frame_rules(pc - 1, rules);
    struct known_frame *known = &cache->known[hash_word(pc) >> (64 - FRAME_CACHE_SHIFT)];
    if (known->pc != pc || known->generation != cache->generation) {
        known->pc = pc;
        known->generation = cache->generation;
        known->has_rules = pol__frame_rules(pc - 1, &known->rules);
    }
    *rules = known->rules;
    return known->has_rules;
}

#endif
