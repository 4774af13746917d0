/* Asking the kernel which memory has been written, also by system calls. It takes userfaultfd with
 * asynchronous write protection, and the PAGEMAP_SCAN request (Linux 6.7).
 *
 * The first write to a protected page faults, and the kernel lifts the protection and goes on. So
 * "written" means "not protected". Whatever goes wrong, memory is reported as written.
 *
 * Addresses and sizes are multiples of the page size. Nothing here changes errno. */
#ifndef POL_PLATFORM_WRITTEN_H
#define POL_PLATFORM_WRITTEN_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The first call of a run opens two descriptors, and tries them out. The others need a true. */
bool pol__write_tracking_works(void);
/* At the end of a run. */
void pol__write_tracking_stop(void);

/* Lets parts of a mapping be protected from now on. */
bool pol__write_tracking_add(void *mapping, size_t size);

/* The kernel's layout. */
struct written_run {
    uint64_t start, end, unused;
};

struct written_search {
    char *start, *end; /* what is left to search */
    bool protects;     /* each run is protected again, in one step with its being found */
    struct written_run *runs;
    size_t capacity;
    bool failed; /* so the last run is all that was left, and has not been protected */
};

/* Stores the next runs, in order, and returns their number. 0 at the end. */
size_t pol__find_written(struct written_search *search);

/* Spares the next writes their faults. */
void pol__unprotect_writes(void *start, size_t size);

#endif
