/* The malloc family. C++'s `new` and `delete` call it. Where the standards leave a choice, it does
 * what glibc does. */
#include "platform/memory.h"
#include "preload/allocator.h"
#include "preload/interpose.h"
#include "preload/paths.h"
#include "preload/settings.h"

#include <malloc.h>
#include <stdlib.h>

/* A block that is larger moves a piece at a time, so that it is never in memory twice. */
#define MOVED_AT_ONCE (2 * MIB)
#define MOVED_WHOLE_MAX (4 * MIB)

/* For blocks that are not ours: those of a library that was loaded with RTLD_DEEPBIND, or that came
 * from another allocator's own calls. */
DECLARE_NEXT(free);
DECLARE_NEXT(realloc);
DECLARE_NEXT(malloc_usable_size);

void cfree(void *block);
void free_sized(void *block, size_t size);
void free_aligned_sized(void *block, size_t align, size_t size);

/* ---- Blocks ---- */

static COLD _Noreturn void misused(const char *call, const void *block)
{
    pol__print("polder: %s: %p is not a block in use\n"
               "  It was freed already, or is not the start of one%s.\n",
               call, block,
               malloc_settings.collects ? ", or was collected while its address was hidden" : "");
    abort();
}

/* Overlapping stores, since a loop over so few would be mispredicted. */
static ALWAYS_INLINE void clear_slot(char *block, size_t size)
{
    if (size - 1 < 4 * BLOCK_ALIGN) {
        size_t second = size >> 1 & ~(size_t)(BLOCK_ALIGN - 1);
        memset(block, 0, BLOCK_ALIGN);
        memset(block + second, 0, BLOCK_ALIGN);
        memset(block + size - BLOCK_ALIGN - second, 0, BLOCK_ALIGN);
        memset(block + size - BLOCK_ALIGN, 0, BLOCK_ALIGN);
    } else if (size) {
        memset(block, 0, size);
    }
}

static bool clears_all(void)
{
    return malloc_settings.records || malloc_settings.ignores_free;
}

static COLD void *out_of_memory(void)
{
    errno = ENOMEM;
    return NULL;
}

/* Pointers that an earlier block left would keep garbage alive, and hide leaks. */
static NOINLINE void *new_large(size_t size, size_t capacity, size_t align, bool zeroed)
{
    char *block = allocate_large(size, capacity, align);
    if (!block)
        return out_of_memory();
    if (zeroed || clears_all()) {
        const struct page *page = page_find((uintptr_t)block);
        pol__page_clear(page->start, smaller(page->size, page->slot_size + (capacity - size)));
    }
    return block;
}

static NOINLINE void *new_slowly(size_t size, bool zeroed)
{
    if (size >= LARGE_ITEM)
        return new_large(size, size, BLOCK_ALIGN, zeroed);
    char *block = allocate_small(size);
    return !block ? out_of_memory() : zeroed ? memset(block, 0, size) : block;
}

static ALWAYS_INLINE void *new_block(size_t size, bool zeroed)
{
    struct allocator *allocator = local.allocator;
    struct bin *bin = size < LARGE_ITEM && allocator ? allocator->bins[class_of_bytes(size)] : NULL;
    if (unlikely(!bin))
        return new_slowly(size, zeroed);
    busy_begin();
    if (unlikely(!bin->count)) {
        busy_end();
        return new_slowly(size, zeroed);
    }
    char *block = bin_pop(bin);
    busy_end();
    clear_slot(block, zeroed && !bin->cleared ? size : bin->cleared);
    return block;
}

/* A page is aligned to its size, so a slot is as aligned as its size is. */
static void *new_aligned(size_t align, size_t size)
{
    size_t asked = size;
    while (asked < LARGE_ITEM && align <= LARGE_ITEM) {
        size_t slot_size = shape_of_bytes(&pol__untyped, asked).slot_size;
        if (slot_size % align == 0)
            return new_block(asked, false);
        asked = slot_size;
    }
    return new_large(size, size, larger(align, BLOCK_ALIGN), false);
}

/* The page of a block that is in use, or NULL if the address is not in our heap. */
static ALWAYS_INLINE struct page *page_of(const char *call, const void *block)
{
    struct page *page = page_find((uintptr_t)block);
    if (!page)
        return NULL;
    size_t index = slot_index(page, (uintptr_t)block);
    if (unlikely(!page_owner(page) ||
                 block != (page_is_large(page) ? large_block(page) : slot_start(page, index)) ||
                 !slot_is_live(page, index)))
        misused(call, block);
    return page;
}

static size_t usable_size(const struct page *page, const char *block)
{
    return page->slot_size - 1 - (page_is_large(page) ? (size_t)(block - page->start) : 0);
}

/* It needs `block` to the end, which keeps a collection from freeing that first. */
static NOINLINE void free_slowly(void *block)
{
    struct page *page = page_of("free", block);
    if (!page)
        NEXT(free)(block);
    else if (!release_block(page, slot_index(page, (uintptr_t)block)))
        misused("free", block);
}

/* False if there is more to it than a bit and a place in the bin. */
static ALWAYS_INLINE bool free_quickly(struct page *page, char *block)
{
    size_t index = slot_index(page, (uintptr_t)block);
    struct slot_bits *bits = &page->bits[index / 64];
    uint64_t live = live_bits(bits), bit = slot_bit(index);
    struct bin *bin = bin_of(page);
    if (unlikely(slot_start(page, index) != block || !(live & ~mark_bits(bits) & bit) ||
                 (live == bit && page != bin->zone.current)))
        return false;
    bool has_room = bin->count < BIN_CAPACITY;
    if (!has_room && !page->available)
        return false;
    set_live_bits(bits, live ^ bit);
    if (has_room)
        bin_push(bin, block, bits, index);
    return true;
}

/* The last block of a large page is never freed quickly, since no such page is current. */
static ALWAYS_INLINE void free_block(void *block)
{
    if (!block || unlikely(malloc_settings.ignores_free))
        return;
    struct page *page = page_find((uintptr_t)block);
    struct allocator *allocator = local.allocator;
    bool is_done = false;
    if (likely(page && allocator && page_owner(page) == &allocator->region)) {
        busy_begin();
        is_done = free_quickly(page, block);
        busy_end();
    }
    if (unlikely(!is_done))
        free_slowly(block);
}

/* ---- Resizing ---- */

static bool resize_in_place(struct page *page, char *block, size_t size)
{
    size_t usable = usable_size(page, block);
    if (!page_is_large(page)) {
        if (size > usable || (size < usable / 2 && usable > 4 * BLOCK_ALIGN))
            return false;
        if (malloc_settings.records &&
            size + page->records[slot_index(page, (uintptr_t)block)].slack < usable)
            memset(block + size, 0, usable - size);
        return true;
    }
    if (block != page->start || size >= page->size || size < page->size / 2)
        return false;
    page->slot_size = round_up(size + 1, BLOCK_ALIGN);
    page->item_size = size;
    return true;
}

static void move_contents(struct page *from, char *old, char *block, size_t size)
{
    bool discards = size > MOVED_WHOLE_MAX && !malloc_settings.ignores_free;
    for (; discards && size > MOVED_AT_ONCE; size -= MOVED_AT_ONCE) {
        memcpy(block, old, MOVED_AT_ONCE);
        discard_part(from, old, MOVED_AT_ONCE);
        block += MOVED_AT_ONCE;
        old += MOVED_AT_ONCE;
    }
    memcpy(block, old, size);
}

/* A large block that grows will do so again. Room that it never uses costs only address space. */
static void *new_to_grow(size_t size)
{
    int saved = errno;
    void *block = size < REQUEST_MAX ? new_large(size, size + size / 2, BLOCK_ALIGN, false) : NULL;
    errno = saved;
    return block ? block : new_slowly(size, false);
}

static void *resize(char *old, size_t size)
{
    if (!old)
        return new_block(size, false);
    if (!size) {
        free_block(old);
        return NULL;
    }
    struct page *page = page_of("realloc", old);
    if (!page)
        return NEXT(realloc)(old, size);
    if (resize_in_place(page, old, size))
        return old;
    size_t usable = usable_size(page, old);
    char *block = size >= LARGE_ITEM && size > usable ? new_to_grow(size) : new_block(size, false);
    if (!block)
        return size <= usable ? old : NULL;
    move_contents(page, old, block, smaller(size, usable));
    free_block(old);
    return block;
}

/* ---- Call stacks ---- */

/* The block is in a register meanwhile, so no report looks at its record. */
static NOINLINE void record(void *block, size_t size, const uintptr_t *frame)
{
    const struct page *page = page_find((uintptr_t)block);
    if (page)
        page->records[slot_index(page, (uintptr_t)block)] = (struct block_record){
            .site = site_of_caller(frame), .slack = (uint16_t)(page->slot_size - size)};
}

/* It has to be expanded in the function that the program called. */
static ALWAYS_INLINE void *recorded(void *block, size_t size)
{
    if (unlikely(malloc_settings.records))
        record(block, size, __builtin_frame_address(0));
    return block;
}

/* ---- The program's calls ---- */

EXPORT void *malloc(size_t size)
{
    return recorded(new_block(size, false), size);
}

EXPORT void *calloc(size_t count, size_t size)
{
    if (__builtin_mul_overflow(count, size, &size))
        return out_of_memory();
    return recorded(new_block(size, true), size);
}

EXPORT void *realloc(void *block, size_t size)
{
    return recorded(resize(block, size), size);
}

EXPORT void *reallocarray(void *block, size_t count, size_t size)
{
    if (__builtin_mul_overflow(count, size, &size))
        return out_of_memory();
    return recorded(resize(block, size), size);
}

EXPORT void free(void *block)
{
    free_block(block);
}

EXPORT void cfree(void *block)
{
    free(block);
}

EXPORT void free_sized(void *block, size_t size)
{
    (void)size;
    free(block);
}

EXPORT void free_aligned_sized(void *block, size_t align, size_t size)
{
    (void)align, (void)size;
    free(block);
}

static bool is_power_of_two(size_t number)
{
    return number && !(number & (number - 1));
}

EXPORT int posix_memalign(void **result, size_t align, size_t size)
{
    if (!is_power_of_two(align) || align < sizeof(void *))
        return EINVAL;
    void *block = recorded(new_aligned(align, size), size);
    if (block)
        *result = block;
    return block ? 0 : ENOMEM;
}

static void *new_aligned_upwards(size_t align, size_t size)
{
    if (align > SIZE_MAX / 2 + 1) {
        errno = EINVAL;
        return NULL;
    }
    return new_aligned(align <= BLOCK_ALIGN ? BLOCK_ALIGN : (size_t)1 << log2_ceiling(align), size);
}

EXPORT void *memalign(size_t align, size_t size)
{
    return recorded(new_aligned_upwards(align, size), size);
}

/* Before 2.38, glibc rounds any other alignment up. */
EXPORT void *aligned_alloc(size_t align, size_t size)
{
    if (__GLIBC_PREREQ(2, 38) && !is_power_of_two(align)) {
        errno = EINVAL;
        return NULL;
    }
    return recorded(new_aligned_upwards(align, size), size);
}

EXPORT void *valloc(size_t size)
{
    return recorded(new_aligned(pol__page_size(), size), size);
}

EXPORT void *pvalloc(size_t size)
{
    if (size > REQUEST_MAX)
        return out_of_memory();
    size = round_up(size, pol__page_size());
    return recorded(new_aligned(pol__page_size(), size), size);
}

EXPORT size_t malloc_usable_size(void *block)
{
    if (!block)
        return 0;
    const struct page *page = page_of("malloc_usable_size", block);
    return page ? usable_size(page, block) : NEXT(malloc_usable_size)(block);
}

EXPORT int malloc_trim(size_t pad)
{
    (void)pad;
    return release_free_memory();
}

/* It counts whole pages. */
EXPORT struct mallinfo2 mallinfo2(void)
{
    size_t in_use = atomic_load(&pol__page_totals.in_use);
    size_t dirty = atomic_load(&pol__page_totals.dirty);
    return (struct mallinfo2){.arena = in_use + dirty, .uordblks = in_use, .fordblks = dirty};
}

EXPORT struct mallinfo mallinfo(void)
{
    struct mallinfo2 wide = mallinfo2();
    return (struct mallinfo){
        .arena = (int)wide.arena, .uordblks = (int)wide.uordblks, .fordblks = (int)wide.fordblks};
}
