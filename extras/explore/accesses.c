/* Plain reads and writes, and the hooks for which we have no use. */
#include "hooks.h"

#include <link.h>
#include <string.h>

extern const Elf64_Ehdr own_header __asm__("__ehdr_start") __attribute__((visibility("hidden")));

/* A compiler may keep the address of a thread-local variable across any access, so it is too late
 * to learn of one when it is used. */
HOOK(void, init, void)
{
    const Elf64_Phdr *segments = (const void *)((const char *)&own_header + own_header.e_phoff);
    for (size_t i = 0; i < own_header.e_phnum; i++) {
        if (segments[i].p_type == PT_TLS)
            pol_impl_uses_thread_storage();
    }
}

#define ACCESS(name, size, kind)          \
    HOOK(void, name##size, void *address) \
    {                                     \
        STEP(address, size, kind);        \
    }
#define ACCESSES(name, kind) \
    ACCESS(name, 1, kind)    \
    ACCESS(name, 2, kind) ACCESS(name, 4, kind) ACCESS(name, 8, kind) ACCESS(name, 16, kind)

/* clang-format off */
ACCESSES(read, READ)
ACCESSES(write, WRITE)
ACCESSES(unaligned_read, READ)
ACCESSES(unaligned_write, WRITE)

HOOK(void, read_range, void *address, size_t size) { STEP(address, size, READ); }
HOOK(void, write_range, void *address, size_t size) { STEP(address, size, WRITE); }
HOOK(void, vptr_read, void **slot) { STEP(slot, sizeof *slot, READ); }
HOOK(void, vptr_update, void **slot) { STEP(slot, sizeof *slot, WRITE); }

#define IGNORED(name) HOOK(void, name, void) {}

IGNORED(func_entry)
IGNORED(func_exit)
IGNORED(ignore_thread_begin)
IGNORED(ignore_thread_end)
/* Headers that see the flag call these. */
IGNORED(acquire)
IGNORED(release)
IGNORED(mutex_create)
IGNORED(mutex_destroy)
IGNORED(mutex_pre_lock)
IGNORED(mutex_post_lock)
IGNORED(mutex_pre_unlock)
IGNORED(mutex_post_unlock)
IGNORED(mutex_pre_signal)
IGNORED(mutex_post_signal)
/* clang-format on */

HOOK(void *, memset, void *to, int byte, size_t size)
{
    STEP(to, size, WRITE);
    return memset(to, byte, size);
}

HOOK(void *, memmove, void *to, const void *from, size_t size)
{
    STEP(to, size, WRITE);
    return memmove(to, from, size);
}

HOOK(void *, memcpy, void *to, const void *from, size_t size)
{
    STEP(to, size, WRITE);
    return memmove(to, from, size);
}
