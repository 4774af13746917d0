/* Standing in for functions of libc. */
#ifndef POL_PRELOAD_INTERPOSE_H
#define POL_PRELOAD_INTERPOSE_H

#include "platform/compiler.h"

#include <stdatomic.h>

#define EXPORT __attribute__((visibility("default")))

/* Where the main thread's arguments begin. Its frames are below. */
extern void *__libc_stack_end;

/* The definition that ours hides. */
struct next_function {
    const char *name;
    void *_Atomic address;
};

/* The linker gathers these, so that all can be looked up before a signal handler needs one. */
#define DECLARE_NEXT(function)                                  \
    static struct next_function next_##function __attribute__(( \
        section("polder_next"), used, aligned(sizeof(void *)))) = {.name = #function}

void *next_look_up(struct next_function *next);
void next_look_up_all(void);

static inline void *next_address(struct next_function *next)
{
    void *address = atomic_load(&next->address);
    return likely(address) ? address : next_look_up(next);
}

#define NEXT(function) ((__typeof__(&function))next_address(&next_##function))

#endif
