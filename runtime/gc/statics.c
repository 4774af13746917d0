/* Static data, which is among the roots of pol_global().
 *
 * A paused holder may own the loader's lock, so the segments are listed before the pause, and
 * outside the runtime, where we can be paused ourselves. Libraries can come and go in between.
 *
 * A program may protect any page of its own, and a thread outside the runtime may do so while we
 * read. So we read through /proc, which gives us a protected page too, and does not fault on one
 * that is gone. Without /proc we test each page first, and skip those that we cannot read. */
#include "runtime/gc/collection.h"

#include "platform/memory.h"
#include "platform/meta.h"
#include "platform/module.h"
#include "polder/base.h"
#include "sched/choices.h"

#include <fcntl.h>
#include <link.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#define BUFFER_SIZE (32 * KIB)

/* Takes no lock. */
UNSANITIZED static uint64_t digest_of_modules(const struct r_debug *loader)
{
    uint64_t digest = 0;
    for (const struct link_map *module = loader ? loader->r_map : NULL; module;
         module = module->l_next)
        digest = hash_word(digest + (uintptr_t)module->l_ld) + module->l_addr;
    return digest;
}

static int add_segments(struct dl_phdr_info *module, size_t info_size, void *context)
{
    (void)info_size;
    struct statics *statics = context;
    if (statics->count == 0) {
        statics->loader = pol__loader_of(module);
        statics->digest = digest_of_modules(statics->loader);
    }
    for (size_t i = 0; i < module->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &module->dlpi_phdr[i];
        if (header->p_type != PT_LOAD || !(header->p_flags & PF_W))
            continue;
        if (statics->count < statics->capacity)
            statics->segments[statics->count] = (struct segment){
                (const char *)(module->dlpi_addr + header->p_vaddr), header->p_memsz};
        statics->count++;
    }
    return 0;
}

/* No lock of ours may be taken out here: a signal could stop us with it. A seeded run pauses nobody
 * inside the loader, and must not take the extra step. */
static void list_segments(struct goroutine *self, struct statics *statics)
{
    if (!calls_are_steps())
        pol__leave(self);
    dl_iterate_phdr(add_segments, statics);
    if (!calls_are_steps())
        pol__enter("a collection");
}

void pol__statics_free(struct statics *statics)
{
    pol__meta_free(statics->segments, statics->capacity * sizeof *statics->segments);
    pol__meta_free(statics->buffer, BUFFER_SIZE);
    *statics = (struct statics){0};
}

bool pol__statics_find(struct goroutine *self, struct statics *statics)
{
    do {
        size_t capacity = 2 * statics->count + 32;
        pol__statics_free(statics);
        if (!(statics->segments = pol__meta_alloc(capacity * sizeof *statics->segments)))
            return false;
        statics->capacity = capacity;
        list_segments(self, statics);
    } while (statics->count > statics->capacity);
    if (!(statics->buffer = pol__meta_alloc(BUFFER_SIZE)))
        pol__statics_free(statics);
    return statics->buffer != NULL;
}

bool pol__statics_are_current(const struct statics *statics)
{
    return statics->digest == digest_of_modules(statics->loader);
}

/* -1 if there is none, or if it does not show what we see, as may be under an emulator. */
static int open_own_memory(void)
{
    int file = (int)syscall(SYS_openat, AT_FDCWD, "/proc/thread-self/mem", O_RDONLY | O_CLOEXEC);
    uintptr_t copy = 0, original = (uintptr_t)&copy;
    if (file >= 0 &&
        (syscall(SYS_pread64, file, &copy, sizeof copy, &original) < 0 || copy != original)) {
        (void)syscall(SYS_close, file);
        return -1;
    }
    return file;
}

struct reader {
    int file;
    char *buffer;
    root_visitor *visit;
    void *context;
};

/* Visits some of the range from its start, and returns how much. */
static size_t visit_some(const struct reader *reader, const char *start, size_t size)
{
    size = size < BUFFER_SIZE ? size : BUFFER_SIZE;
    long count =
        reader->file < 0 ? 0 : syscall(SYS_pread64, reader->file, reader->buffer, size, start);
    if (count > 0) {
        reader->visit(reader->context, reader->buffer, (size_t)count);
        return (size_t)count;
    }
    size_t in_page = pol__page_size() - (uintptr_t)start % pol__page_size();
    size = size < in_page ? size : in_page;
    if (pol__probe_word(start) != WORD_IS_UNREADABLE)
        reader->visit(reader->context, start, size);
    return size;
}

void pol__statics_visit(const struct statics *statics, root_visitor *visit, void *context)
{
    int saved = errno;
    struct reader reader = {open_own_memory(), statics->buffer, visit, context};
    for (size_t i = 0; i < statics->count; i++) {
        const char *start = statics->segments[i].start, *end = start + statics->segments[i].size;
        for (start += -(uintptr_t)start % sizeof(void *); start < end;)
            start += visit_some(&reader, start, (size_t)(end - start));
    }
    if (reader.file >= 0)
        (void)syscall(SYS_close, reader.file);
    explicit_bzero(statics->buffer, BUFFER_SIZE); /* it may have had the program's secrets */
    errno = saved;
}
