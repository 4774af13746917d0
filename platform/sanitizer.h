/* All talk with AddressSanitizer, ThreadSanitizer and Valgrind. */
#ifndef POL_PLATFORM_SANITIZER_H
#define POL_PLATFORM_SANITIZER_H

#include <stddef.h>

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

/* From now on, a use of these bytes is an error. */
static inline void sanitizer_poison(const void *start, size_t size)
{
#if WITH_ASAN
    __asan_poison_memory_region(start, size);
#endif
    (void)start, (void)size;
}

static inline void sanitizer_unpoison(const void *start, size_t size)
{
#if WITH_ASAN
    __asan_unpoison_memory_region(start, size);
#endif
    (void)start, (void)size;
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
