/* Slices: windows on typed arrays, which share their elements as in Go. An all-zero pol_slice is
 * empty and ready to be appended to. Indices that are out of range abort. */
#ifndef POL_SLICE_H
#define POL_SLICE_H

#include "base.h"
#include "type.h"

#ifdef __cplusplus
extern "C" {
#endif

/** A slice of `len` zeroed elements with room for `cap`, of a type described by POL_TYPE(). Its
 * `data` is NULL only if there is no memory. */
#define POL_SLICE_MAKE(region, T, len, cap) pol_slice_make((region), POL_TYPE_OF(T), (len), (cap))

/** The elements from `from` up to but not including `to`, which may reach into the spare capacity:
 * Go's `s[from:to]`. Nothing is copied. */
#define POL_SLICE_CUT(slice, T, from, to) pol_slice_cut((slice), POL_TYPE_OF(T), (from), (to))

/** The same, with a capacity that ends at `max`: Go's `s[from:to:max]`. What lies beyond is safe
 * from appends, and is not kept alive by the result. */
#define POL_SLICE_CUT_MAX(slice, T, from, to, max) \
    pol_slice_cut_max((slice), POL_TYPE_OF(T), (from), (to), (max))

/** Element `index`, to read or to assign. */
#define POL_SLICE_AT(slice, T, index) (*(T *)pol_impl_slice_at((slice), sizeof(T), (index)))

/** `POL_SLICE_APPEND(region, &slice, T, &v)` adds a copy of `v`: in place if there is spare
 * capacity, else in a larger copy of the elements in `region`. The slice may be a field of a
 * tracked item. Returns POL_OK, or POL_ENOMEM with the slice unchanged. */
#define POL_SLICE_APPEND(region, slice, T, ...) \
    pol_slice_append((region), (slice), POL_TYPE_OF(T), POL_IMPL_ELEMENTS(T, __VA_ARGS__), 1)

/** The same for `count` elements, which may be the slice's own. */
#define POL_SLICE_EXTEND(region, slice, T, elements, count) \
    pol_slice_append((region), (slice), POL_TYPE_OF(T), POL_IMPL_ELEMENTS(T, elements), (count))

/* In C a pointer of another type is only a warning, and none in a system header. So one that would
 * be read beyond its end is made an error, which names the undefined struct. */
#ifdef __cplusplus
#define POL_IMPL_ELEMENTS(T, ...) (POL_IMPL_COPIED(T) ? (__VA_ARGS__) : (T const *)0)
#else
struct pol_impl_element_is_not_of_the_slice_type;
#define POL_IMPL_ELEMENTS(T, ...)                                                              \
    ((void)sizeof *__builtin_choose_expr(                                                      \
         POL_IMPL_SIZE_AT(__VA_ARGS__) == sizeof(T) || POL_IMPL_SIZE_AT(__VA_ARGS__) == 0, "", \
         (struct pol_impl_element_is_not_of_the_slice_type *)0),                               \
     1 ? (__VA_ARGS__) : (T const *)0)
#endif

/** The macros above, for a type that is chosen at run time. */
POL_API pol_slice pol_slice_make(pol_region *region, const pol_type *type, size_t len, size_t cap);
POL_API pol_slice pol_slice_cut(pol_slice slice, const pol_type *type, size_t from, size_t to);
POL_API pol_slice pol_slice_cut_max(pol_slice slice, const pol_type *type, size_t from, size_t to,
                                    size_t max);
POL_API int pol_slice_append(pol_region *region, pol_slice *slice, const pol_type *type,
                             const void *elements, size_t count);

POL_API __attribute__((noreturn, cold)) void pol_impl_slice_overrun(size_t index, size_t len);

static inline void *pol_impl_slice_at(pol_slice slice, size_t element_size, size_t index)
{
    if (index >= slice.len)
        pol_impl_slice_overrun(index, slice.len);
    return (char *)slice.data + index * element_size;
}

#ifdef __cplusplus
}
#endif

#endif
