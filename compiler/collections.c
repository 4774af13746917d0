/* See collections.h. The map is open-addressed and at most half full. */
#include "compiler/collections.h"

#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void *allocate_zeroed(size_t count, size_t size)
{
    void *memory = calloc(count ? count : 1, size);
    if (!memory) {
        (void)fputs("polder: the compiler is out of memory\n", stderr);
        exit(EXIT_FAILURE);
    }
    return memory;
}

void list_add(struct list *list, void *item)
{
    if (list->count == list->capacity) {
        list->capacity = 2 * list->capacity + 4;
        void **items = allocate_zeroed(list->capacity, sizeof *items);
        if (list->count)
            memcpy(items, list->items, list->count * sizeof *items);
        free(list->items);
        list->items = items;
    }
    list->items[list->count++] = item;
}

void list_free(struct list *list)
{
    free(list->items);
    *list = (struct list){0};
}

struct map_entry {
    const void *first, *second;
    void *value;
};

/* Where the key is, or where it would go. */
static struct map_entry *find(const struct map *map, const void *first, const void *second)
{
    uint64_t hash = ((uintptr_t)first + 31 * (uintptr_t)second) * UINT64_C(0x9e3779b97f4a7c15);
    for (size_t index = hash >> 32;; index++) {
        struct map_entry *entry = &map->entries[index & (map->capacity - 1)];
        if (!entry->first || (entry->first == first && entry->second == second))
            return entry;
    }
}

void *map_get(const struct map *map, const void *first, const void *second)
{
    return map->count ? find(map, first, second)->value : NULL;
}

static void grow(struct map *map)
{
    struct map old = *map;
    map->capacity = old.capacity ? 2 * old.capacity : 16;
    map->entries = allocate_zeroed(map->capacity, sizeof *map->entries);
    for (size_t i = 0; i < old.capacity; i++) {
        if (old.entries[i].first)
            *find(map, old.entries[i].first, old.entries[i].second) = old.entries[i];
    }
    free(old.entries);
}

bool map_put(struct map *map, const void *first, const void *second, void *value)
{
    if (2 * map->count >= map->capacity)
        grow(map);
    struct map_entry *entry = find(map, first, second);
    bool is_new = !entry->first;
    map->count += is_new;
    *entry = (struct map_entry){first, second, value};
    return is_new;
}

void map_free(struct map *map)
{
    free(map->entries);
    *map = (struct map){0};
}
