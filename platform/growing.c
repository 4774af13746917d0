#include "platform/growing.h"

#include "platform/memory.h"

#include <string.h>

bool pol__grow(struct growing *array, size_t size)
{
    if (size <= array->size)
        return true;
    size_t larger = array->size ? array->size : pol__page_size();
    while (larger < size)
        larger *= 2;
    void *start = pol__map(larger);
    if (!start)
        return false;
    if (array->size)
        memcpy(start, array->start, array->size);
    pol__growing_free(array);
    *array = (struct growing){start, larger};
    return true;
}

void pol__growing_free(struct growing *array)
{
    if (array->size)
        pol__unmap(array->start, array->size);
    *array = (struct growing){0};
}

struct slot {
    uint64_t key;
    uint32_t value;
};

static size_t capacity_of(struct growing slots)
{
    return slots.size / sizeof(struct slot);
}

/* The key's slot, or the free one where it belongs. The table is never full. */
static struct slot *slot_for(struct growing slots, uint64_t key)
{
    struct slot *all = slots.start;
    size_t mask = capacity_of(slots) - 1;
    size_t at = (size_t)(key * UINT64_C(0x9e3779b97f4a7c15) >> 32) & mask;
    while (all[at].key && all[at].key != key)
        at = (at + 1) & mask;
    return &all[at];
}

uint32_t pol__word_map_get(const struct word_map *map, uint64_t key)
{
    return map->count ? slot_for(map->slots, key)->value : 0;
}

static bool rehash(struct word_map *map)
{
    struct growing larger = {0};
    if (!pol__grow(&larger, 2 * map->slots.size + 1))
        return false;
    const struct slot *old = map->slots.start;
    for (size_t i = 0; i < capacity_of(map->slots); i++) {
        if (old[i].key)
            *slot_for(larger, old[i].key) = old[i];
    }
    pol__growing_free(&map->slots);
    map->slots = larger;
    return true;
}

bool pol__word_map_set(struct word_map *map, uint64_t key, uint32_t value)
{
    if (2 * map->count >= capacity_of(map->slots) && !rehash(map))
        return false;
    struct slot *slot = slot_for(map->slots, key);
    map->count += !slot->key;
    *slot = (struct slot){key, value};
    return true;
}

void pol__word_map_free(struct word_map *map)
{
    pol__growing_free(&map->slots);
    map->count = 0;
}
