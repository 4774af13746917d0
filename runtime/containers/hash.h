/* Keyed hashing for maps. Both factors of every product are masked with a secret, so somebody who
 * cannot see the process's memory cannot choose keys that collide. It is not cryptographic. */
#ifndef POL_RUNTIME_CONTAINERS_HASH_H
#define POL_RUNTIME_CONTAINERS_HASH_H

#include "platform/compiler.h"

#include <stdint.h>
#include <string.h>

struct hash_secret {
    uint64_t left, right, last;
};

/* Valid once pol__hash_prepare() has returned. It never changes after that. */
extern INTERNAL struct hash_secret pol__hash_secret;
void pol__hash_prepare(void);

/* The two halves of a 128-bit product: each bit depends on most bits of both factors. */
static inline uint64_t fold(uint64_t a, uint64_t b)
{
    __extension__ unsigned __int128 product = (unsigned __int128)a * b;
    return (uint64_t)product ^ (uint64_t)(product >> 64);
}

static inline uint64_t load64(const char *bytes)
{
    uint64_t value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

static inline uint64_t load32(const char *bytes)
{
    uint32_t value;
    memcpy(&value, bytes, sizeof value);
    return value;
}

static inline uint64_t hash_pair(uint64_t a, uint64_t b)
{
    return fold(a ^ pol__hash_secret.left, b ^ pol__hash_secret.right);
}

/* One product alone leaves patterns in arithmetic progressions. */
static inline uint32_t hash_finish(uint64_t state, uint64_t size)
{
    return (uint32_t)fold(state ^ pol__hash_secret.last, UINT64_C(0x9e3779b97f4a7c15) + 2 * size);
}

static inline uint32_t hash_integer(uint64_t integer)
{
    return hash_finish(hash_pair(integer, 0), 0);
}

/* Two words that tell apart all keys of one size up to 16 bytes. */
struct short_key {
    uint64_t head, tail;
};

static ALWAYS_INLINE struct short_key short_key(const char *bytes, size_t size)
{
    if (size >= 8)
        return (struct short_key){load64(bytes), load64(bytes + size - 8)};
    if (size >= 4)
        return (struct short_key){load32(bytes), load32(bytes + size - 4)};
    if (size == 0)
        return (struct short_key){0, 0};
    const unsigned char *few = (const unsigned char *)bytes;
    return (struct short_key){few[0] | (uint64_t)few[size / 2] << 8, few[size - 1]};
}

static ALWAYS_INLINE uint32_t hash_bytes(const char *bytes, size_t size)
{
    if (size <= 16) {
        struct short_key key = short_key(bytes, size);
        return hash_finish(hash_pair(key.head, key.tail), size);
    }
    uint64_t state = 0;
    const char *last = bytes + size - 16;
    for (; bytes < last; bytes += 16)
        state = hash_pair(load64(bytes), load64(bytes + 8) ^ state);
    return hash_finish(hash_pair(load64(last), load64(last + 8) ^ state), size);
}

#endif
