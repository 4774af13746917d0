/* What the C++ runtime keeps for each thread about exceptions, as the Itanium C++ ABI lays it out
 * (section 2.2.2). libstdc++ and libc++abi agree on it. We do not depend on either. */
#ifndef POL_PLATFORM_EXCEPTIONS_H
#define POL_PLATFORM_EXCEPTIONS_H

#include <stdbool.h>
#include <stddef.h>

struct exception_state {
    void *caught;      /* the innermost of those whose handlers are running */
    unsigned uncaught; /* how many have been thrown and not yet caught */
};

/* The calling thread's; NULL unless a C++ runtime was loaded with this library or before it. It may
 * call malloc. */
static inline struct exception_state *exceptions_of_thread(void)
{
    extern struct exception_state *cxa_get_globals(void) __asm__("__cxa_get_globals")
        __attribute__((weak, visibility("default")));
    return cxa_get_globals ? cxa_get_globals() : NULL;
}

static inline bool exceptions_are_under_way(const struct exception_state *state)
{
    return __builtin_expect(state != NULL, 0) && (state->caught || state->uncaught);
}

/* Leaves none. */
static inline struct exception_state exceptions_take(struct exception_state *state)
{
    struct exception_state taken = *state;
    *state = (struct exception_state){0};
    return taken;
}

#endif
