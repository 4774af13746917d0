/* Static data, which is among the roots of pol_global().
 *
 * A paused holder may own the loader's lock, so the segments are listed before the pause, and
 * outside the runtime, where we can be paused ourselves. Libraries can come and go in between.
 *
 * A program may protect any page of its own, and a thread outside the runtime may do so while we
 * read. So we only peek at them. */
#include "runtime/gc/collection.h"

#include "platform/meta.h"
#include "platform/module.h"
#include "platform/peek.h"
#include "sched/choices.h"

#include <link.h>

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
    pol__meta_free(statics->buffer, PEEK_BUFFER_SIZE);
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
    if (!(statics->buffer = pol__meta_alloc(PEEK_BUFFER_SIZE)))
        pol__statics_free(statics);
    return statics->buffer != NULL;
}

bool pol__statics_are_current(const struct statics *statics)
{
    return statics->digest == digest_of_modules(statics->loader);
}

void pol__statics_visit(const struct statics *statics, root_visitor *visit, void *context)
{
    struct peeker peeker = pol__peeker_open(statics->buffer);
    for (size_t i = 0; i < statics->count; i++)
        pol__peek(&peeker, statics->segments[i].start, statics->segments[i].size, visit, context);
    pol__peeker_close(&peeker);
}
