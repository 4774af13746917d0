/* The program or library that a code address lies in. */
#ifndef POL_PLATFORM_MODULE_H
#define POL_PLATFORM_MODULE_H

#include <stdbool.h>
#include <stdint.h>

struct module {
    const char *path;            /* empty for the program itself */
    uintptr_t bias;              /* what loading added to the addresses in the file */
    const uint8_t *unwind_index; /* its .eh_frame_hdr, or NULL */
};

/* The result is good for as long as the module stays loaded. Before glibc 2.35 this takes the
 * loader's lock. */
bool pol__module_at(uintptr_t address, struct module *module);

#endif
