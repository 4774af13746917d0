/* Sizes up to LARGEST_CLASS are rounded up to a power of two and cut from slabs, which are aligned
 * so that a block finds its slab's header. A slab that empties is unmapped, unless it is the only
 * one of its class with room. Larger sizes are mappings of their own.
 *
 * There are several sets of classes, picked by CPU, so that workers seldom share a lock. */
#include "platform/meta.h"

#include "platform/fault.h"
#include "platform/lock.h"
#include "platform/memory.h"
#include "platform/sanitizer.h"

#include <sched.h>
#include <string.h>

#define SMALLEST_SHIFT 4
#define LARGEST_SHIFT 15
#define LARGEST_CLASS ((size_t)1 << LARGEST_SHIFT)
#define SLAB_SIZE ((size_t)256 << 10)
#define CLASS_SETS 16

struct free_block {
    struct free_block *next;
};

struct slab {
    struct size_class *class;
    struct slab *next, **link; /* among those with room; `link` is NULL while it is full */
    struct free_block *free;
    size_t untouched; /* offset of the first byte never handed out */
    size_t in_use;
};

static struct size_class {
    _Alignas(CACHE_LINE) struct futex_lock lock; /* protects the class and its slabs */
    struct slab *with_room;
} classes[CLASS_SETS][LARGEST_SHIFT + 1];

static unsigned shift_of(size_t size)
{
    return size <= (1U << SMALLEST_SHIFT) ? SMALLEST_SHIFT
                                          : 64 - (unsigned)__builtin_clzl(size - 1);
}

static void slab_list(struct size_class *class, struct slab *slab)
{
    slab->next = class->with_room;
    if (slab->next)
        slab->next->link = &slab->next;
    slab->link = &class->with_room;
    class->with_room = slab;
}

static void slab_unlist(struct slab *slab)
{
    *slab->link = slab->next;
    if (slab->next)
        slab->next->link = slab->link;
    slab->link = NULL;
}

static void *slab_take(struct slab *slab, size_t block_size)
{
    void *block = slab->free;
    if (block) {
        sanitizer_unpoison(block, block_size);
        sanitizer_forget(block, block_size);
        slab->free = slab->free->next;
    } else {
        block = (char *)slab + slab->untouched;
        slab->untouched += block_size;
    }
    slab->in_use++;
    if (!slab->free && slab->untouched == SLAB_SIZE)
        slab_unlist(slab);
    return block;
}

static void *open_mapping(void *start, size_t size)
{
    if (start)
        pol__sanitizer_mapping_open(start, size);
    return start;
}

static void close_mapping(void *start, size_t size)
{
    pol__sanitizer_mapping_close(start, size);
    pol__unmap(start, size);
}

void *pol__meta_alloc(size_t size)
{
    if (pol__fault(FAULT_META) || size > SIZE_MAX / 2)
        return NULL;
    if (size > LARGEST_CLASS) {
        size = round_up(size, pol__page_size());
        return open_mapping(pol__map(size), size);
    }

    size_t block_size = (size_t)1 << shift_of(size);
    struct size_class *class = &classes[(unsigned)sched_getcpu() % CLASS_SETS][shift_of(size)];
    pol__lock(&class->lock);
    if (!class->with_room) {
        struct slab *slab = open_mapping(pol__map_aligned(SLAB_SIZE, SLAB_SIZE), SLAB_SIZE);
        if (slab) {
            slab->class = class;
            slab->untouched = round_up(sizeof *slab, block_size);
            slab_list(class, slab);
        }
    }
    void *block = class->with_room ? slab_take(class->with_room, block_size) : NULL;
    pol__unlock(&class->lock);
    return block ? memset(block, 0, size) : NULL;
}

void pol__meta_free(void *memory, size_t size)
{
    if (!memory)
        return;
    if (size > LARGEST_CLASS) {
        close_mapping(memory, round_up(size, pol__page_size()));
        return;
    }

    struct slab *slab = (void *)((char *)memory - ((uintptr_t)memory & (SLAB_SIZE - 1)));
    struct size_class *class = slab->class;
    struct free_block *block = memory;
    pol__lock(&class->lock);
    block->next = slab->free;
    slab->free = block;
    sanitizer_poison(block, (size_t)1 << shift_of(size));
    if (!slab->link)
        slab_list(class, slab);
    bool surplus = --slab->in_use == 0 && (slab->next || class->with_room != slab);
    if (surplus)
        slab_unlist(slab);
    pol__unlock(&class->lock);
    if (surplus)
        close_mapping(slab, SLAB_SIZE);
}
