#include "platform/memory.h"

#include "platform/compiler.h"
#include "platform/fault.h"
#include "platform/sanitizer.h"
#include "polder/base.h"

#include <linux/futex.h>
#include <stdatomic.h>
#include <stdint.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <unistd.h>

#ifndef MADV_COLD
#define MADV_COLD 20
#endif
#ifndef MADV_DONTNEED_LOCKED
#define MADV_DONTNEED_LOCKED 24
#endif
#ifndef MLOCK_ONFAULT
#define MLOCK_ONFAULT 1
#endif
#ifndef MADV_GUARD_INSTALL
#define MADV_GUARD_INSTALL 102
#endif

void (*pol__mapping_observer)(void *start, size_t size, bool mapped);

size_t pol__page_size(void)
{
    return (size_t)getpagesize();
}

static bool advise(void *start, size_t size, int advice)
{
    int saved = errno;
    bool done = madvise(start, size, advice) == 0;
    errno = saved;
    return done;
}

static bool set_access(void *start, size_t size, int access)
{
    int saved = errno;
    bool done = mprotect(start, size, access) == 0;
    errno = saved;
    return done;
}

/* After mlockall(MCL_FUTURE) the kernel fills a mapping with pages as soon as it can be written. So
 * it begins closed, and if it is locked, which is when it cannot be discarded, we ask that its
 * pages be locked only as they are touched. */
void *pol__map(size_t size)
{
    int saved = errno;
    void *start = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
    if (start != MAP_FAILED && !advise(start, pol__page_size(), MADV_DONTNEED))
        syscall(SYS_mlock2, start, size, MLOCK_ONFAULT);
    errno = saved;
    if (start == MAP_FAILED)
        return NULL;
    if (pol__mapping_observer)
        pol__mapping_observer(start, size, true);
    /* Small mappings too: neighbours merge into one that is large enough for a huge page. */
    pol__advise_huge(start, size, false);
    if (set_access(start, size, PROT_READ | PROT_WRITE))
        return start;
    pol__unmap(start, size);
    return NULL;
}

void *pol__map_aligned(size_t size, size_t alignment)
{
    if (size > SIZE_MAX - alignment)
        return NULL;
    char *wide = pol__map(size + alignment);
    if (!wide)
        return NULL;
    /* The highest fit: mappings grow down, so it tends to adjoin, and merge with, the last. */
    size_t after = (uintptr_t)wide & (alignment - 1);
    char *start = wide + alignment - after;
    pol__unmap(wide, alignment - after);
    if (after)
        pol__unmap(start + size, after);
    return start;
}

void pol__unmap(void *start, size_t size)
{
    if (pol__mapping_observer)
        pol__mapping_observer(start, size, false);
    int saved = errno;
    /* Unmapping can need one more mapping than we may have. The pages go back all the same. */
    if (munmap(start, size) != 0)
        advise(start, size, MADV_DONTNEED);
    errno = saved;
}

/* Reading a page that was never written takes no memory, where writing zeros to it would. */
UNSANITIZED static void zero_written_pages(char *start, size_t size)
{
    size_t granule = pol__page_size();
    for (char *page = start; page < start + size; page += granule) {
        uint64_t bits = 0;
        for (size_t i = 0; i < granule / sizeof bits; i++)
            bits |= ((const uint64_t *)(void *)page)[i];
        for (size_t i = 0; bits && i < granule / sizeof bits; i++)
            ((volatile uint64_t *)(void *)page)[i] = 0;
    }
}

/* Locked memory can be given back only since Linux 5.18. */
void pol__discard(void *start, size_t size)
{
    if (!advise(start, size, MADV_DONTNEED) && !advise(start, size, MADV_DONTNEED_LOCKED))
        zero_written_pages(start, size);
}

void pol__discard_within(void *low, void *high)
{
    size_t granule = pol__page_size();
    uintptr_t first = round_up((uintptr_t)low, granule), end = (uintptr_t)high & ~(granule - 1);
    if (first < end)
        pol__discard((void *)first, end - first);
}

/* There is no advice for just this, but the kernel splits a huge page to treat a part as cold. */
void pol__split_huge_page(void *page)
{
    advise(page, pol__page_size(), MADV_COLD);
}

size_t pol__resident_bytes(void *start, size_t size)
{
    unsigned char flags[512];
    size_t granule = pol__page_size(), step = sizeof flags * granule, resident = 0;
    int saved = errno;
    for (size_t offset = 0; offset < size; offset += step) {
        size_t length = size - offset < step ? size - offset : step;
        if (mincore((char *)start + offset, length, flags) != 0)
            break;
        for (size_t i = 0, count = length / granule; i < count; i++)
            resident += flags[i] & 1;
    }
    errno = saved;
    return resident * granule;
}

void pol__advise_huge(void *start, size_t size, bool huge)
{
    advise(start, size, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
}

enum guard_support {
    GUARDS_UNKNOWN,
    GUARDS_FREE,
    GUARDS_COST_MAPPINGS
};

/* An emulator may accept advice that it ignores, so have the kernel read the guarded page. It
 * is offered as a futex, since Valgrind would itself read a path or a buffer, and die of it. */
static enum guard_support probe_guard_regions(void)
{
    size_t size = pol__page_size();
    char *page = pol__map(size);
    if (!page)
        return GUARDS_UNKNOWN;
    int saved = errno;
    bool works = advise(page, size, MADV_GUARD_INSTALL) &&
                 syscall(SYS_futex, page, FUTEX_WAIT_PRIVATE, 1, NULL) != 0 && errno == EFAULT;
    errno = saved;
    pol__unmap(page, size);
    return works ? GUARDS_FREE : GUARDS_COST_MAPPINGS;
}

bool pol__guards_are_free(void)
{
    static _Atomic int support;
    if (atomic_load(&support) == GUARDS_UNKNOWN)
        atomic_store(&support, probe_guard_regions());
    return atomic_load(&support) == GUARDS_FREE && !pol__fault(FAULT_GUARD_REGIONS);
}

bool pol__guard_freely(void *start, size_t size)
{
    return pol__guards_are_free() && advise(start, size, MADV_GUARD_INSTALL);
}

bool pol__protect(void *start, size_t size)
{
    return set_access(start, size, PROT_NONE);
}

bool pol__unprotect(void *start, size_t size)
{
    return set_access(start, size, PROT_READ | PROT_WRITE);
}

/* It moves no waiter, but compares the word first. */
enum probed_word pol__probe_word(const void *address)
{
    int saved = errno;
    uint32_t other = 0;
    bool is_zero = syscall(SYS_futex, address, FUTEX_CMP_REQUEUE_PRIVATE, 0, 0L, &other, 0) >= 0;
    enum probed_word found = is_zero           ? WORD_IS_ZERO
                             : errno == EFAULT ? WORD_IS_UNREADABLE
                                               : WORD_IS_NOT_ZERO;
    errno = saved;
    return found;
}
