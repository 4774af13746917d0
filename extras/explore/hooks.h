/* The library of pkg-config's polder-explore. gcc and clang can both call a function before each
 * access to memory that may be shared, which they do for ThreadSanitizer. These are those
 * functions, and they make each access a step of a seeded run. The library is static, so every
 * module that was built for it has a copy, and none can be mistaken for the real sanitizer. */
#ifndef POL_EXTRAS_EXPLORE_HOOKS_H
#define POL_EXTRAS_EXPLORE_HOOKS_H

#include <polder/explore.h>

/* What pol_impl_access() takes. */
enum {
    READ,
    WRITE,
    ATOMIC_LOAD,
    ATOMIC_STORE,
    ATOMIC_UPDATE,
    COMPARE_AND_SWAP
};

/* Begins the definition of the function that compilers know as __tsan_NAME. */
#define HOOK(result, name, ...)                                   \
    result pol_hook_##name(__VA_ARGS__) __asm__("__tsan_" #name); \
    result pol_hook_##name(__VA_ARGS__)

/* In a hook. */
#define STEP(address, size, kind) pol_impl_access(address, size, kind, __builtin_return_address(0))

#endif
