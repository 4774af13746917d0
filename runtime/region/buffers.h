/* A goroutine's allocation buffers: the inline ones of polder/alloc.h, and a larger table behind
 * them for arrays, untyped items and whatever is pushed out.
 *
 * A buffer never outlives the goroutine's right to use its region. It is retired, and what is left
 * of it goes back to its page, before the hold goes. A collector retires the buffers of the holders
 * that it has stopped, except those of one that may be in the middle of using them. */
#ifndef POL_RUNTIME_REGION_BUFFERS_H
#define POL_RUNTIME_REGION_BUFFERS_H

#include "runtime/region/for_gc.h"

enum {
    INLINE_BUFFERS = POL_IMPL_PLAIN_BUFFERS + POL_IMPL_TYPED_BUFFERS,
    OVERFLOW_SHIFT = 6,
};

struct overflow {
    struct pol_impl_buffer buffers[1 << OVERFLOW_SHIFT];
};

struct locals {
    union {
        _Alignas(CACHE_LINE) struct pol_impl_buffers inline_buffers;
        struct pol_impl_buffer buffers[INLINE_BUFFERS];
    };
    struct overflow *overflow; /* or NULL */
    uint64_t overflow_filled;  /* a bit for each buffer there that may be in use */
    uint32_t filled;           /* the same for `buffers` */
    size_t refill_size;        /* the size of the next buffer in a region with other holders */
    size_t last_used;          /* of the plain region that it left last: a guess at the next one */
    pol_region *local;
    pol_region *spare; /* see inferred.c */
    unsigned spares_missed;
};

static inline struct locals *locals_of(const struct goroutine *goroutine)
{
    return goroutine->locals;
}

struct locals *pol__locals_new(struct goroutine *self);
void pol__locals_free(struct goroutine *self);

/* Made on first use; NULL if there is no memory. */
static inline struct locals *locals_for(struct goroutine *self)
{
    return likely(holder_of(self)->has_locals) ? locals_of(self) : pol__locals_new(self);
}

/* These return a buffer, which may be empty, or NULL if there is no memory. The first two put it
 * where pol_new() looks. */
struct pol_impl_buffer *pol__plain_buffer(struct goroutine *self, const pol_region *handle);
struct pol_impl_buffer *pol__item_buffer(struct goroutine *self, const pol_region *handle,
                                         const pol_type *type);
struct pol_impl_buffer *pol__sized_buffer(struct goroutine *self, const pol_region *handle,
                                          uintptr_t key);

/* Retires the buffers of `self`, which has locals, in one region, whose lock it holds. */
void pol__buffers_retire(struct goroutine *self, struct region *region);
/* The same in the regions that it can use only through links, with no lock held. */
void pol__buffers_retire_linked(struct goroutine *self);

/* Before a hold goes, which may be all that lets the goroutine use other regions. */
static inline void buffers_leave_links(struct goroutine *self, struct region *region)
{
    if (unlikely(has_links(region)) && holder_of(self)->has_locals)
        pol__buffers_retire_linked(self);
}

#endif
