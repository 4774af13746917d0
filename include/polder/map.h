/* Hash maps that live in a region. In a collected region a map is an item like any other: it is
 * traced, it may move, and it goes when nothing points to it.
 *
 * Any number of holders may read a map at once; one that changes it must be alone with it. */
#ifndef POL_MAP_H
#define POL_MAP_H

#include "base.h"
#include "type.h"

#ifdef __cplusplus
extern "C" {
#endif

/** A map from keys to values of one type. */
typedef struct pol_map pol_map;

/** What a map's keys are. A string is the same key as its bytes without the terminator. */
typedef enum pol_key_kind {
    POL_KEY_INT = 1,
    POL_KEY_BYTES = 2,
    POL_KEY_STRING = POL_KEY_BYTES,
} pol_key_kind;

/** A key to look up. Using one of the wrong kind for the map aborts. */
typedef struct pol_key {
    const void *pol_impl_bytes; /* NULL for an integer */
    uint64_t pol_impl_number;   /* the integer, or the size */
} pol_key;

/** An integer key. It is not traced, so the address of an item that may move is a bad one. */
static inline pol_key pol_key_int(int64_t integer)
{
    pol_key key = {NULL, (uint64_t)integer};
    return key;
}

/** A key of `size` bytes, which the map copies when it adds the key. */
static inline pol_key pol_key_bytes(const void *bytes, size_t size)
{
    pol_key key = {size ? bytes : (const void *)"", size};
    return key;
}

/** A string key, which the map copies when it adds the key. */
static inline pol_key pol_key_string(const char *string)
{
    return pol_key_bytes(string, __builtin_strlen(string));
}

/** An empty map whose values are of a type described by POL_TYPE(), or NULL if there is no memory.
 * `POL_TYPE(long);` describes a one-word name of a scalar type. */
#define POL_MAP_NEW(region, key_kind, T) pol_map_new((region), (key_kind), POL_TYPE_OF(T))

/** POL_MAP_NEW() for a type that is chosen at run time. With a NULL `value_type` the map is a set,
 * whose values are not NULL and have no bytes. */
POL_API pol_map *pol_map_new(pol_region *region, pol_key_kind key_kind, const pol_type *value_type);

/** The value of `key`, or NULL. The pointer is good until that key is deleted or put again, however
 * the map grows. Store through it as the value's type promises: with POL_STORE(), if tracked. */
POL_API void *pol_map_get(const pol_map *map, pol_key key);

/** pol_map_get(), but a missing key is added with a zeroed value. `added`, unless NULL, tells which
 * it was. Returns NULL, with the entries unchanged, if there is no memory. */
POL_API void *pol_map_insert(pol_map *map, pol_key key, bool *added);

/** `pol_map_put(map, key, &v)` makes a copy of `v` the value of `key`. Returns POL_OK, or
 * POL_ENOMEM with the entries unchanged. Aborts if `v` is not of the size of the map's values. */
#define pol_map_put(map, key, ...)             \
    pol_map_store((map), (key), (__VA_ARGS__), \
                  sizeof *(__VA_ARGS__)*POL_IMPL_COPIED(decltype(*(__VA_ARGS__))))

/** pol_map_put() for a value whose size is known only at run time. */
POL_API int pol_map_store(pol_map *map, pol_key key, const void *value, size_t size);

/** Deletes `key`, and says whether it was there. Its place is used again by a later key. */
POL_API bool pol_map_delete(pol_map *map, pol_key key);

/** Deletes every key, and lets go of the map's storage. */
POL_API void pol_map_clear(pol_map *map);

/** The number of keys. */
POL_API size_t pol_map_len(const pol_map *map);

/** One step of an iteration. Start with it all zero. */
typedef struct pol_map_entry {
    void *value;
    int64_t integer; /* the key, in a map of integers */
    const char *key; /* the key, in the other maps; a zero byte follows it */
    size_t key_size;
    uint64_t pol_impl_position;
    uint64_t pol_impl_reserved[3];
} pol_map_entry;

/** Moves on to the next entry, or returns false:
 * `for (pol_map_entry entry = {0}; pol_map_next(map, &entry);)`. The order depends only on the
 * calls that built the map, never on the hash seed, and until a key is deleted it is the order of
 * insertion. The map may change meanwhile: a key that is added may be visited or not, and every key
 * that stays is visited once. */
POL_API bool pol_map_next(const pol_map *map, pol_map_entry *entry);

#ifdef __cplusplus
}
#endif

#endif
