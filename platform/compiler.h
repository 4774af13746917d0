/* Hints to the compiler and the processor. */
#ifndef POL_PLATFORM_COMPILER_H
#define POL_PLATFORM_COMPILER_H

#include <stddef.h>

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define NOINLINE __attribute__((noinline))
#define COLD __attribute__((cold, noinline))
#define PRINTF_LIKE(pattern, first) __attribute__((format(printf, pattern, first)))
/* On a variable's declaration: lets other files reach it without the global offset table. */
#define INTERNAL __attribute__((visibility("hidden")))

#define CACHE_LINE 64

#define CONTAINER_OF(pointer, type, member) \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* `multiple` is a power of two. */
static inline size_t round_up(size_t size, size_t multiple)
{
    return (size + multiple - 1) & ~(multiple - 1);
}

/* Any address will do. Compilers emit x86's instruction only for certain targets, but every 64-bit
 * processor accepts it. */
static inline void prefetch_to_write(const void *address)
{
#if defined(__x86_64__)
    __asm__ volatile("prefetchw (%0)" : : "r"(address));
#else
    __builtin_prefetch(address, 1);
#endif
}

static inline void cpu_relax(void)
{
#if defined(__x86_64__)
    __builtin_ia32_pause();
#else
    __asm__ volatile("isb");
#endif
}

#endif
