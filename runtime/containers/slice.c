/* Slices. This is ordinary user code, so a collector may stop it anywhere. A slice without capacity
 * points outside all regions, so that it keeps nothing alive. */
#include "runtime/containers/copy.h"
#include "sched/goroutine.h"

#include <polder/alloc.h>
#include <polder/slice.h>

/* Capacity doubles below this many bytes, and then grows by a half. */
#define DOUBLING_BYTES ((size_t)64 << 10)
#define FIRST_BYTES 32

static const pol_slice failed;

static pol_slice without_capacity(void)
{
    static max_align_t nothing;
    return (pol_slice){&nothing, 0, 0};
}

static void require_sane(const char *call, size_t len, size_t cap)
{
    if (len > cap)
        pol__misuse(call, "keep a slice's length within its capacity",
                    "has a slice of length %zu and capacity %zu", len, cap);
}

void pol_impl_slice_overrun(size_t index, size_t len)
{
    pol__misuse("POL_SLICE_AT", "check the index against the slice's len",
                "asked for element %zu of a slice of length %zu", index, len);
}

pol_slice pol_slice_make(pol_region *region, const pol_type *type, size_t len, size_t cap)
{
    require_sane("pol_slice_make", len, cap);
    if (cap == 0)
        return without_capacity();
    void *data = pol_new_array(region, type, cap);
    return data ? (pol_slice){data, len, cap} : failed;
}

static pol_slice cut(const char *call, pol_slice slice, const pol_type *type, size_t from,
                     size_t to, size_t max)
{
    if (from > to || to > max || max > slice.cap)
        pol__misuse(call, "keep from <= to <= max <= capacity",
                    "cut [%zu:%zu:%zu] out of a slice of capacity %zu", from, to, max, slice.cap);
    if (from == max)
        return without_capacity();
    return (pol_slice){(char *)slice.data + from * type->size, to - from, max - from};
}

pol_slice pol_slice_cut(pol_slice slice, const pol_type *type, size_t from, size_t to)
{
    return cut("pol_slice_cut", slice, type, from, to, slice.cap);
}

pol_slice pol_slice_cut_max(pol_slice slice, const pol_type *type, size_t from, size_t to,
                            size_t max)
{
    return cut("pol_slice_cut_max", slice, type, from, to, max);
}

static size_t grown_capacity(const pol_type *type, size_t cap, size_t needed)
{
    size_t size = type->size ? type->size : 1;
    size_t wanted = cap < DOUBLING_BYTES / size ? 2 * cap : cap + cap / 2;
    if (wanted < FIRST_BYTES / size)
        wanted = FIRST_BYTES / size;
    return wanted > needed ? wanted : needed;
}

static NOINLINE int append_to_copy(pol_region *region, pol_slice *slice, const pol_type *type,
                                   const void *elements, size_t count)
{
    size_t len;
    if (__builtin_add_overflow(slice->len, count, &len))
        return POL_ENOMEM;
    size_t cap = grown_capacity(type, slice->cap, len);
    char *data = pol_new_array(region, type, cap);
    if (!data && cap > len) {
        cap = len;
        data = pol_new_array(region, type, cap);
    }
    if (!data)
        return POL_ENOMEM;
    if (slice->len)
        pol__copy_elements(data, slice->data, type, slice->len);
    pol__copy_elements(data + slice->len * type->size, elements, type, count);

    /* The barrier keeps `data` pinned, and so whole, until all three fields agree. */
    *slice = (pol_slice){data, len, cap};
    pol_impl_stored_bytes(slice, &data, sizeof data);
    return POL_OK;
}

int pol_slice_append(pol_region *region, pol_slice *slice, const pol_type *type,
                     const void *elements, size_t count)
{
    require_sane("pol_slice_append", slice->len, slice->cap);
    if (count == 0)
        return POL_OK;
    if (count > slice->cap - slice->len)
        return append_to_copy(region, slice, type, elements, count);
    pol__copy_elements((char *)slice->data + slice->len * type->size, elements, type, count);
    slice->len += count;
    return POL_OK;
}
