/* Virtual memory. Addresses and sizes are multiples of the page size. Nothing here changes errno.
 */
#ifndef POL_PLATFORM_MEMORY_H
#define POL_PLATFORM_MEMORY_H

#include <stdbool.h>
#include <stddef.h>

size_t pol__page_size(void);

/* Zeroed, writable memory that costs nothing until it is touched, and then only the pages that
 * are: huge ones are forbidden there. NULL on failure. */
void *pol__map(size_t size);
/* The same, at a multiple of `alignment`, which is a power of two. */
void *pol__map_aligned(size_t size, size_t alignment);
void pol__unmap(void *start, size_t size);
/* Unless it is NULL, these three tell it of each range after mapping it, and before unmapping it.
 */
extern void (*pol__mapping_observer)(void *start, size_t size, bool mapped);

/* Gives the pages back to the system. They read as zero afterwards. */
void pol__discard(void *start, size_t size);
/* The same for the whole pages between any two addresses. */
void pol__discard_within(void *low, void *high);
/* Breaks up the huge page around this one, if there is one. Otherwise the kernel keeps all of it,
 * and charges the control group for it, after a part has been discarded. */
void pol__split_huge_page(void *page);

/* How much of the range is mapped to memory, which reading a page is enough for. */
size_t pol__resident_bytes(void *start, size_t size);

enum probed_word {
    WORD_IS_ZERO,
    WORD_IS_NOT_ZERO,
    WORD_IS_UNREADABLE
};

/* Has the kernel read four aligned bytes, at any address, which the program may have protected. */
enum probed_word pol__probe_word(const void *address);

/* Asks for huge pages, or forbids them. Each change of advice within a mapping splits it. */
void pol__advise_huge(void *start, size_t size, bool huge);

/* Whether the kernel has guard regions (Linux 6.13), which do not split a mapping. */
bool pol__guards_are_free(void);
/* Makes the pages fault on any access, with a guard region. False if that cannot be done here, as
 * in locked memory. */
bool pol__guard_freely(void *start, size_t size);
/* The same by splitting the mapping; and undoing that. False if the process is out of mappings. */
bool pol__protect(void *start, size_t size);
bool pol__unprotect(void *start, size_t size);

#endif
