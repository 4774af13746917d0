/* Allocation in regions. The caller must hold the region. Every call returns NULL when memory or
 * the region's limit is exhausted, or a size overflows; a collected region collects first. */
#ifndef POL_ALLOC_H
#define POL_ALLOC_H

#include "base.h"
#include "region.h"
#include "type.h"

#ifdef __cplusplus
extern "C" {
#endif

/** A zeroed item of a type described by POL_TYPE(). It has no header. */
#define POL_NEW(region, T) ((T *)pol_new((region), POL_TYPE_OF(T)))

/** A zeroed array of `count` such items. A pointer to any element keeps all of it alive. */
#define POL_NEW_ARRAY(region, T, count) ((T *)pol_new_array((region), POL_TYPE_OF(T), (count)))

/** POL_NEW() and POL_NEW_ARRAY() for a type that is chosen at run time. */
static inline void *pol_new(pol_region *region, const pol_type *type);
POL_API void *pol_new_array(pol_region *region, const pol_type *type, size_t count);

/** Zeroed memory, aligned like malloc's, that never moves. Any aligned word in it that looks like
 * a pointer keeps its target alive and in place. */
POL_API void *pol_alloc(pol_region *region, size_t size);

/** Memory that never moves, is not zeroed, and is never searched for pointers. */
POL_API void *pol_alloc_bytes(pol_region *region, size_t size);

/** Resizes an item from pol_alloc() or pol_alloc_bytes(); NULL stands for pol_alloc(). The
 * result may be a new item, and then the old one is freed. On failure the old one is intact.
 * Added bytes are zero for a pol_alloc() item of a collected region, else unspecified. */
POL_API void *pol_realloc(pol_region *region, void *item, size_t size);

/** Frees an item of a POL_GC_FIXED region at once. In other regions, and for NULL, it does
 * nothing, so that a library's allocator hooks can point at any region. */
POL_API void pol_free(pol_region *region, void *item);

/** `item->field = value` for a pointer or slice field of a POL_TYPE_TRACKED type. It is allowed
 * on any item. The value is evaluated first. */
#define POL_STORE(item, field, ...)                                                                \
    do {                                                                                           \
        __typeof__((item)->field) pol_impl_value = __VA_ARGS__;                                    \
        __typeof__((item)->field) *pol_impl_slot = &(item)->field;                                 \
        *pol_impl_slot = pol_impl_value;                                                           \
        pol_impl_stored_bytes(pol_impl_slot, &pol_impl_value, sizeof(__typeof__(pol_impl_value))); \
    } while (0)

/* Notes a store. Passing `value` keeps it on the stack, and so pinned, until the note is made. */
POL_API void pol_impl_stored_bytes(const void *slot, const void *value, size_t size);
/* What POL_STORE() called in programs that were built against earlier headers. */
POL_API void pol_impl_stored(const void *slot, const void *value);

/* Memory that one goroutine has reserved for its next items. It is not zeroed yet. */
struct pol_impl_buffer {
    const pol_region *region;
    uintptr_t key; /* the type, in a collected region */
    uintptr_t cursor;
    uintptr_t limit;
};

enum {
    POL_IMPL_PLAIN_BUFFERS = 2,
    POL_IMPL_TYPED_BUFFERS = 14,
    POL_IMPL_WORD = 8
};

/* What pol_impl_locals() points to. All types share one buffer in a plain region. The inline path
 * looks only at places that are known at compile time, so it needs no arithmetic to find one. */
struct pol_impl_buffers {
    struct pol_impl_buffer plain[POL_IMPL_PLAIN_BUFFERS];
    struct pol_impl_buffer typed[POL_IMPL_TYPED_BUFFERS];
};

POL_API void *pol_impl_new_slow(pol_region *region, const pol_type *type);

/* A collector may stop us between any two instructions here. It then leaves our buffers alone,
 * and it does not trust the fields of an item that is not zeroed yet. */
__attribute__((always_inline)) static inline void *pol_new(pol_region *region, const pol_type *type)
{
    struct pol_impl_buffers *buffers = (struct pol_impl_buffers *)pol_impl_locals();
    struct pol_impl_buffer *buffer = &buffers->plain[0];
    if (__builtin_expect(buffer->region != region, 0)) {
        buffer = &buffers->typed[type->buffer % POL_IMPL_TYPED_BUFFERS];
        if (__builtin_expect(buffer->region != region || buffer->key != (uintptr_t)type, 0)) {
            buffer = &buffers->plain[1];
            if (buffer->region != region)
                return pol_impl_new_slow(region, type);
        }
    }
    uintptr_t start = buffer->cursor, slack = POL_IMPL_WORD - 1;
    if (type->align > POL_IMPL_WORD) {
        slack = type->align - 1;
        start = (start + slack) & ~slack;
    }
    uintptr_t end = start + ((type->size + slack) & ~slack);
    if (__builtin_expect(end > buffer->limit || type->size == 0, 0))
        return pol_impl_new_slow(region, type);
    void *item = (void *)start; /* NOLINT(performance-no-int-to-ptr) */
    /* The address must exist in its own right, not only as the new cursor minus the size. */
    __asm__("" : "+r"(item));
    buffer->cursor = end;
    if (!item)
        __builtin_unreachable();
    return __builtin_memset(item, 0, type->size);
}

#ifdef __cplusplus
}
#endif

#endif
