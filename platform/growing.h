/* An array and a hash table that grow in mappings of their own, for code that may call neither
 * malloc nor the metadata allocator. All-zero is empty. */
#ifndef POL_PLATFORM_GROWING_H
#define POL_PLATFORM_GROWING_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct growing {
    void *start;
    size_t size;
};

/* Makes it at least `size` bytes, which may move it. New bytes are zero. */
bool pol__grow(struct growing *array, size_t size);
void pol__growing_free(struct growing *array);

/* From words other than 0 to numbers. */
struct word_map {
    struct growing slots;
    size_t count;
};

/* 0 if the key is not there. */
uint32_t pol__word_map_get(const struct word_map *map, uint64_t key);
/* False if there is no memory. */
bool pol__word_map_set(struct word_map *map, uint64_t key, uint32_t value);
void pol__word_map_free(struct word_map *map);

#endif
