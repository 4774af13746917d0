/* Copying typed elements while a collector may stop us between any two instructions. */
#ifndef POL_RUNTIME_CONTAINERS_COPY_H
#define POL_RUNTIME_CONTAINERS_COPY_H

#include <polder/type.h>

#include <stdbool.h>

static inline bool has_pointers(const pol_type *type)
{
    return type->fields && type->fields[0].name;
}

/* memmove for `count` elements, with the write barrier where the type needs one. */
void pol__copy_elements(void *to, const void *from, const pol_type *type, size_t count);

#endif
