#include "platform/module.h"

#include "platform/memory.h"
#include "platform/sanitizer.h"
#include "polder/base.h"

#include <dlfcn.h>
#include <link.h>
#include <stddef.h>
#include <string.h>
#include <sys/auxv.h>

#if defined(__GLIBC__) && __GLIBC_MINOR__ >= 35

bool pol__module_at(uintptr_t address, struct module *module)
{
    struct dl_find_object found;
    if (_dl_find_object((void *)address, &found) != 0 || !found.dlfo_link_map)
        return false;
    *module = (struct module){.path = found.dlfo_link_map->l_name,
                              .bias = found.dlfo_link_map->l_addr,
                              .unwind_index = found.dlfo_eh_frame};
    return true;
}

#else

/* dl_iterate_phdr() takes a lock that a suspended goroutine may own. So it is called only once, as
 * we are loaded, and libraries are found in the list that the loader keeps for debuggers. */
static struct dl_phdr_info program;
static const struct r_debug *loader;

static int note_program(struct dl_phdr_info *first, size_t size, void *unused)
{
    (void)size, (void)unused;
    program = (struct dl_phdr_info){.dlpi_addr = first->dlpi_addr,
                                    .dlpi_name = "",
                                    .dlpi_phdr = first->dlpi_phdr,
                                    .dlpi_phnum = first->dlpi_phnum};
    loader = pol__loader_of(first);
    return 1;
}

/* Before the program's own constructors, which may start a run. */
__attribute__((constructor(101))) static void find_program(void)
{
    dl_iterate_phdr(note_program, NULL);
}

static bool is_in(const struct dl_phdr_info *info, uintptr_t address, struct module *module)
{
    *module = (struct module){.path = info->dlpi_name, .bias = info->dlpi_addr};
    bool inside = false;
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        const Elf64_Phdr *segment = &info->dlpi_phdr[i];
        uintptr_t start = info->dlpi_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && address - start < segment->p_memsz)
            inside = true;
        else if (segment->p_type == PT_GNU_EH_FRAME)
            module->unwind_index = (const uint8_t *)start;
    }
    return inside;
}

/* The library that starts nearest below the address. The others are not touched, as a thread may be
 * unloading them. A static program has no list, but it has the kernel's library. */
UNSANITIZED static struct dl_phdr_info nearest_library(uintptr_t address)
{
    uintptr_t vdso = getauxval(AT_SYSINFO_EHDR);
    struct dl_phdr_info nearest = {.dlpi_addr = vdso <= address ? vdso : 0,
                                   .dlpi_name = "linux-vdso.so.1"};
    for (const struct link_map *map = loader ? loader->r_map : NULL; map; map = map->l_next) {
        if (map->l_addr <= address && map->l_addr > nearest.dlpi_addr)
            nearest = (struct dl_phdr_info){.dlpi_addr = map->l_addr, .dlpi_name = map->l_name};
    }
    return nearest;
}

bool pol__module_at(uintptr_t address, struct module *module)
{
    if (is_in(&program, address, module))
        return true;
    int saved = errno;
    struct dl_phdr_info library = nearest_library(address);
    errno = saved;
    const Elf64_Ehdr *header = (const void *)library.dlpi_addr;
    if (!header || pol__probe_word(header) != WORD_IS_NOT_ZERO ||
        memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
        header->e_phoff + header->e_phnum * sizeof(Elf64_Phdr) > pol__page_size())
        return false;
    library.dlpi_phdr = (const void *)(library.dlpi_addr + header->e_phoff);
    library.dlpi_phnum = header->e_phnum;
    return is_in(&library, address, module);
}

#endif

const struct r_debug *pol__loader_of(const struct dl_phdr_info *first)
{
    for (size_t i = 0; i < first->dlpi_phnum; i++) {
        const ElfW(Phdr) *header = &first->dlpi_phdr[i];
        const ElfW(Dyn) *entry = (const void *)(first->dlpi_addr + header->p_vaddr);
        for (; header->p_type == PT_DYNAMIC && entry->d_tag != DT_NULL; entry++) {
            if (entry->d_tag == DT_DEBUG)
                return (const struct r_debug *)entry->d_un.d_ptr;
        }
    }
    return NULL;
}

/* Weak, so that a static program does not get it, and an old glibc needs no libdl. Whoever has
 * loaded a plugin has it. */
#pragma weak dlopen

/* Our own module's; a static program may have none. */
extern const ElfW(Dyn) own_dynamic_section[] __asm__("_DYNAMIC")
    __attribute__((weak, visibility("hidden")));

static bool is_linked_to_stay(void)
{
    for (const ElfW(Dyn) *entry = own_dynamic_section; entry && entry->d_tag != DT_NULL; entry++) {
        if (entry->d_tag == DT_FLAGS_1)
            return entry->d_un.d_val & DF_1_NODELETE;
    }
    return false;
}

void pol__stay_loaded(void)
{
    struct module ours;
    int saved = errno;
    if (dlopen && pol__module_at((uintptr_t)pol__stay_loaded, &ours) && ours.path[0] &&
        !is_linked_to_stay())
        (void)dlopen(ours.path, RTLD_LAZY | RTLD_NOLOAD);
    errno = saved;
}
