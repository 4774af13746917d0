/* memmove will not do for pointers: it may be stopped with half of one copied, and the collector
 * would then move the target and update only the original. Here each word goes in one piece. */
#include "runtime/containers/copy.h"

#include <polder/alloc.h>

#include <string.h>

typedef void *__attribute__((may_alias)) word;

static inline void copy_word(word *to, const word *from, bool barrier)
{
    void *value = *(const volatile word *)from;
    *(volatile word *)to = value;
    if (barrier && value)
        pol_impl_stored_bytes(to, &value, sizeof value);
}

void pol__copy_elements(void *to, const void *from, const pol_type *type, size_t count)
{
    size_t size = type->size * count;
    if (!has_pointers(type) || type->size % sizeof(word) != 0) {
        memmove(to, from, size);
        return;
    }
    bool barrier = type->promise != POL_IMPL_ORDINARY;
    size_t words = size / sizeof(word);
    if ((uintptr_t)to - (uintptr_t)from >= size) {
        for (size_t i = 0; i < words; i++)
            copy_word((word *)to + i, (const word *)from + i, barrier);
    } else {
        for (size_t i = words; i-- > 0;)
            copy_word((word *)to + i, (const word *)from + i, barrier);
    }
}
