/* The Boehm collector as a preloaded malloc: its own redirection, and the calls that this lacks. */
#include "extra/gc.c"

#include <errno.h>

size_t malloc_usable_size(void *block)
{
    return block && GC_base(block) ? GC_size(block) - 1 : 0;
}

int posix_memalign(void **block, size_t align, size_t size)
{
    return GC_posix_memalign(block, align, size);
}

void *memalign(size_t align, size_t size)
{
    return GC_memalign(align, size);
}

void *aligned_alloc(size_t align, size_t size)
{
    return GC_memalign(align, size);
}
