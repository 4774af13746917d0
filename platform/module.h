/* The program or library that a code address lies in. */
#ifndef POL_PLATFORM_MODULE_H
#define POL_PLATFORM_MODULE_H

#include <link.h>
#include <stdbool.h>
#include <stdint.h>

struct module {
    const char *path;            /* empty for the program itself */
    uintptr_t bias;              /* what loading added to the addresses in the file */
    const uint8_t *unwind_index; /* its .eh_frame_hdr, or NULL */
};

/* The result is good for as long as the module stays loaded. It takes no lock. */
bool pol__module_at(uintptr_t address, struct module *module);

/* The list of libraries that the loader keeps for debuggers, given the first module that
 * dl_iterate_phdr() reports. A static program has none. */
const struct r_debug *pol__loader_of(const struct dl_phdr_info *first);

/* Keeps dlclose from ever unloading the module that Polder is in, as some of our code may still
 * run. It takes the loader's lock, so it is for outside a run. */
void pol__stay_loaded(void);

#endif
