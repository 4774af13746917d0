/* The linker's --wrap sends the program's calls of some of libc's functions to us. */
#ifndef POL_EXTRAS_EXPLORE_WRAP_H
#define POL_EXTRAS_EXPLORE_WRAP_H

#include <polder/explore.h>

/* Begins the definition of a wrapper, in which real_NAME is the function itself. */
#define WRAP(result, name, ...)                                   \
    result real_##name(__VA_ARGS__) __asm__("__real_" #name);     \
    result pol_wrap_##name(__VA_ARGS__) __asm__("__wrap_" #name); \
    result pol_wrap_##name(__VA_ARGS__)

#endif
