/* `polder cc --count`: how many allocations left pol_global(), printed as the process exits. */
#include "platform/print.h"

#include <inttypes.h>
#include <polder/infer.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

static struct {
    _Atomic uint64_t items, bytes;
} all, local;

static void print_counts(void)
{
    pol__print("polder: outside pol_global(): %" PRIu64 " of %" PRIu64 " allocations, %" PRIu64
               " of %" PRIu64 " bytes\n",
               atomic_load(&local.items), atomic_load(&all.items), atomic_load(&local.bytes),
               atomic_load(&all.bytes));
}

void pol_impl_count(const void *item, size_t size)
{
    if (!item)
        return;
    size = size == SIZE_MAX ? strlen(item) + 1 : size;
    atomic_fetch_add(&all.bytes, size);
    if (atomic_fetch_add(&all.items, 1) == 0)
        (void)atexit(print_counts);
    if (pol_region_of(item) != pol_global()) {
        atomic_fetch_add(&local.items, 1);
        atomic_fetch_add(&local.bytes, size);
    }
}
