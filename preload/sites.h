/* The call stacks that allocate. Each is kept once, for good, and known by a number. */
#ifndef POL_PRELOAD_SITES_H
#define POL_PRELOAD_SITES_H

#include "platform/compiler.h"
#include "platform/module.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A program or library, which may have been unloaded since. */
struct site_module {
    uint32_t next;
    uint32_t number; /* from 1 */
    uintptr_t bias;
    char path[];
};

struct site {
    uint32_t next;
    uint32_t count;
    struct loss *losses; /* see leaks.c */
    uint64_t frames[];   /* a module's number, above the offset of a call in its file */
};

enum {
    FRAME_OFFSET_BITS = 48,
    UNKNOWN_SITE = 1, /* it has no frames, and stands in when there is no memory */
};

/* False if there is no memory. */
bool sites_start(void);

/* Raising it has all threads forget the walks that they remember. */
extern INTERNAL _Atomic uint32_t site_epoch;

/* For a walk, which ends after so many frames, or where such a function comes a second time. */
size_t site_depth(void);
bool site_ends_at_recursion(uintptr_t function);

/* These two are not for a busy thread. The first gives 0 if there is no memory. `recurring` is the
 * first function that comes twice, or 0. */
uint32_t site_module_number(const struct module *module);
uint32_t site_for(const uint64_t *frames, size_t count, uintptr_t recurring);

/* These two are for a collector. An overflow can spoil a record, so any number gives some site. */
struct site *site_numbered(uint32_t *number);
const struct site_module *site_module_after(const struct site_module *module);

#endif
