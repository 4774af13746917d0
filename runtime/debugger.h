/* What tools/polder-gdb.py needs to know of our memory. The table has a section of its own, by
 * which the script finds it in a file that has been stripped of everything else. */
#ifndef POL_RUNTIME_DEBUGGER_H
#define POL_RUNTIME_DEBUGGER_H

#include "platform/compiler.h"

#include <stdint.h>

/* The script knows the layout of this struct, and of no other. */
struct layout_entry {
    const char *name; /* NULL ends the table */
    intptr_t value;   /* an offset, a size, a constant or an address */
    size_t size;      /* of a field */
};

extern INTERNAL const struct layout_entry pol__layout[];

/* Nothing else refers to the table, so a linker would leave it out. */
static inline void keep_layout_for_debuggers(void)
{
    __asm__ volatile("" : : "r"(pol__layout));
}

#endif
