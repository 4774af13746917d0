#include "preload/own_memory.h"

#include "platform/lock.h"
#include "platform/memory.h"
#include "platform/print.h"

#include <string.h>

enum {
    RANGES_MAX = 1 << 16 /* more than the kernel allows mappings, by default */
};

static struct futex_lock lock;
static struct range *ranges; /* in order, and no two touch */
static size_t count;

static size_t first_ending_after(uintptr_t address)
{
    size_t low = 0;
    for (size_t high = count; low < high;) {
        size_t middle = low + (high - low) / 2;
        if (ranges[middle].end > address)
            high = middle;
        else
            low = middle + 1;
    }
    return low;
}

static void replace(size_t first, size_t end, const struct range *with, size_t with_count)
{
    REQUIRE(count - (end - first) + with_count <= RANGES_MAX, "malloc has too many mappings");
    memmove(ranges + first + with_count, ranges + end, (count - end) * sizeof *ranges);
    memcpy(ranges + first, with, with_count * sizeof *ranges);
    count += with_count - (end - first);
}

static void note_mapping(void *address, size_t size, bool mapped)
{
    uintptr_t start = (uintptr_t)address, end = start + round_up(size, pol__page_size());
    pol__lock(&lock);
    size_t first = first_ending_after(start - 1), after = first;
    while (after < count && ranges[after].start <= end)
        after++;
    uintptr_t low = first < after && ranges[first].start < start ? ranges[first].start : start;
    uintptr_t high = first < after && ranges[after - 1].end > end ? ranges[after - 1].end : end;
    struct range left[2];
    size_t left_count = 0;
    if (mapped)
        left[left_count++] = (struct range){low, high};
    if (!mapped && low < start)
        left[left_count++] = (struct range){low, start};
    if (!mapped && end < high)
        left[left_count++] = (struct range){end, high};
    replace(first, after, left, left_count);
    pol__unlock(&lock);
}

bool own_memory_start(void)
{
    if (!(ranges = pol__map(RANGES_MAX * sizeof *ranges)))
        return false;
    note_mapping(ranges, RANGES_MAX * sizeof *ranges, true);
    pol__mapping_observer = note_mapping;
    return true;
}

struct range own_memory_after(uintptr_t address)
{
    size_t index = first_ending_after(address);
    return index < count ? ranges[index] : (struct range){UINTPTR_MAX, UINTPTR_MAX};
}

struct range own_memory_bounds(void)
{
    return (struct range){ranges[0].start, ranges[count - 1].end};
}
