/* Errors and time: what every other header builds on. */
#ifndef POL_BASE_H
#define POL_BASE_H

#include "compiler.h"

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if !defined(__linux__) || !(defined(__x86_64__) || defined(__aarch64__))
#error "Polder runs on Linux, on x86-64 and AArch64"
#endif

#define POL_API __attribute__((visibility("default")))

/* POL_IMPL_SIZE_AT is the size of a value that will be copied as bytes, given a pointer to it; 0
 * for NULL, nullptr and pointers to void. POL_IMPL_COPIED(type) is 1. In C++ both refuse a type
 * that such a copy would break. std::pair is let through: only its assignment is not trivial. */
#ifdef __cplusplus
template <typename T> struct pol_impl_copied {
    static_assert(__is_trivially_copyable(T) || __is_trivially_constructible(T, const T &),
                  "polder: this value is copied as bytes, but its type is not trivially copyable; "
                  "pass a pointer to it instead");
    static const size_t one = 1;
};
template <> struct pol_impl_copied<void> : pol_impl_copied<char> {
};
template <typename T> struct pol_impl_copied<T &> : pol_impl_copied<T> {
};
template <typename T, size_t N> struct pol_impl_copied<T[N]> : pol_impl_copied<T> {
};
#define POL_IMPL_COPIED(...) pol_impl_copied<__VA_ARGS__>::one
template <typename T> char (&pol_impl_size_plus_one(T *))[sizeof(T) + POL_IMPL_COPIED(T)];
char (&pol_impl_size_plus_one(const void *))[1];
#define POL_IMPL_SIZE_AT(...) (sizeof pol_impl_size_plus_one(__VA_ARGS__) - 1)
#else
#define POL_IMPL_COPIED(...) 1
/* Compilers had nullptr before they claimed C23, and drafts of C23 before they had nullptr. */
#if defined(__STDC_VERSION__) && __STDC_VERSION__ > 201710L && \
    (__GNUC__ >= 13 || (defined(__clang__) && __clang_major__ >= 16))
#define POL_IMPL_IF_UNTYPED(then) void * : then, const void * : then, __typeof__(nullptr) : then
#else
#define POL_IMPL_IF_UNTYPED(then) void * : then, const void * : then
#endif
#define POL_IMPL_AT(...) \
    (*_Generic((__VA_ARGS__), POL_IMPL_IF_UNTYPED(""), default : (__VA_ARGS__)))
#define POL_IMPL_SIZE_AT(...)          \
    (sizeof POL_IMPL_AT(__VA_ARGS__) * \
     _Generic((__VA_ARGS__), POL_IMPL_IF_UNTYPED(0U), default : 1U))
#endif

#ifdef __cplusplus
extern "C" {
#endif

/** The version of these headers. */
#define POL_VERSION "0.1.0"

/** The version of the library that is linked in. */
POL_API const char *pol_version(void);

/** What a call that can fail returns. Any other negative result is a negated system error. */
enum {
    POL_OK = 0,
    POL_ENOMEM = -ENOMEM,       /* out of memory or address space, or at a region's limit */
    POL_EINVAL = -EINVAL,       /* an argument or setting that makes no sense */
    POL_ETIMEDOUT = -ETIMEDOUT, /* the deadline passed first */
    POL_ECANCELED = -ECANCELED, /* the goroutine's group was cancelled */
    POL_EDEADLOCK = -EDEADLK,   /* no goroutine can ever run again */
    POL_ECLOSED = -4097,        /* the channel or descriptor is closed */
    POL_ELEAK = -4098,          /* goroutines were left behind */
    POL_EEOF = -4099,           /* the stream ended too soon */
    POL_ENOHOST = -4100,        /* no host has that name */
    POL_ETOOLONG = -4101        /* a line is longer than its reader's limit */
};

/** Describes a result. The text is constant, and the call works outside the runtime too. */
POL_API const char *pol_strerror(int code);

/** A microsecond, in nanoseconds. */
#define POL_USEC INT64_C(1000)
/** A millisecond, in nanoseconds. */
#define POL_MSEC INT64_C(1000000)
/** A second, in nanoseconds. */
#define POL_SEC INT64_C(1000000000)
/** The deadline that never comes. */
#define POL_FOREVER INT64_MAX
/** The deadline that has always passed: it turns a wait into a try. */
#define POL_NOWAIT INT64_C(0)

/** Nanoseconds on the monotonic clock, which deadlines refer to. Virtual in a seeded run. */
POL_API int64_t pol_now(void);

/** Memory whose holders the runtime knows. The handle is valid until the region is reclaimed. */
typedef struct pol_region pol_region;

/* The running goroutine's allocation state; zero bytes outside the runtime. It is read in assembly
 * because a compiler would keep the thread's address across a call that changes thread. */
static inline void *pol_impl_locals(void)
{
    void *locals;
#if defined(__x86_64__)
    uintptr_t offset;
    __asm__("movq pol_impl_thread@gottpoff(%%rip), %0" : "=r"(offset));
    __asm__ __volatile__("movq %%fs:(%1), %0" : "=r"(locals) : "r"(offset));
#else
    uintptr_t offset;
    __asm__("adrp %0, :gottprel:pol_impl_thread\n\tldr %0, [%0, #:gottprel_lo12:pol_impl_thread]"
            : "=r"(offset));
    __asm__ __volatile__("mrs %0, tpidr_el0\n\tldr %0, [%0, %1]" : "=&r"(locals) : "r"(offset));
#endif
    return locals;
}

/* libc declares the address of errno constant, which it is not for a goroutine. Calling through a
 * pointer that the compiler cannot see through makes every use look it up again. */
static inline int *pol_impl_errno(void)
{
    int *(*locate)(void) = __errno_location;
    __asm__ __volatile__("" : "+r"(locate));
    return locate();
}
#undef errno
#define errno (*pol_impl_errno())

#define POL_IMPL_TEXT_(x) #x
#define POL_IMPL_TEXT(x) POL_IMPL_TEXT_(x)
#define POL_IMPL_HERE __FILE__ ":" POL_IMPL_TEXT(__LINE__)

#ifdef __cplusplus
}
#endif

#endif
