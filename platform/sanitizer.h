/* All talk with AddressSanitizer, ThreadSanitizer and Valgrind. */
#ifndef POL_PLATFORM_SANITIZER_H
#define POL_PLATFORM_SANITIZER_H

#include "platform/compiler.h"

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__has_feature)
#define HAS_FEATURE(name) __has_feature(name)
#else
#define HAS_FEATURE(name) 0
#endif

#if defined(__SANITIZE_ADDRESS__) || HAS_FEATURE(address_sanitizer)
#define WITH_ASAN 1
#include <sanitizer/asan_interface.h>
#else
#define WITH_ASAN 0
#endif

#if defined(__SANITIZE_THREAD__) || HAS_FEATURE(thread_sanitizer)
#define WITH_TSAN 1
#include <sanitizer/tsan_interface.h>
#else
#define WITH_TSAN 0
#endif

/* On a function that reads memory which is not its own, as a conservative scan does. */
#define UNSANITIZED __attribute__((no_sanitize("address", "thread")))

/* False unless Valgrind's headers were there at build time. */
extern INTERNAL bool pol__under_valgrind;

void pol__valgrind_poison(const void *start, size_t size, bool poison);
/* Reads a word that may be poisoned or undefined, without a complaint now or later. */
uintptr_t pol__valgrind_peek(const void *address);

/* Whether poisoning has any effect. */
static inline bool sanitizer_is_watching(void)
{
    return WITH_ASAN || unlikely(pol__under_valgrind);
}

/* From now on, a use of these bytes is an error. */
static inline void sanitizer_poison(const void *start, size_t size)
{
#if WITH_ASAN
    __asan_poison_memory_region(start, size);
#endif
    if (unlikely(pol__under_valgrind))
        pol__valgrind_poison(start, size, true);
}

static inline void sanitizer_unpoison(const void *start, size_t size)
{
#if WITH_ASAN
    __asan_unpoison_memory_region(start, size);
#endif
    if (unlikely(pol__under_valgrind))
        pol__valgrind_poison(start, size, false);
}

/* An edge of the memory model: what came before a release of `key` happens before what follows a
 * later acquire of it. */
static inline void sanitizer_release(void *key)
{
#if WITH_TSAN
    __tsan_release(key);
#endif
    (void)key;
}

static inline void sanitizer_acquire(void *key)
{
#if WITH_TSAN
    __tsan_acquire(key);
#endif
    (void)key;
}

#endif
