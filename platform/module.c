#include "platform/module.h"

#include <dlfcn.h>
#include <link.h>
#include <stddef.h>

#if defined(DLFO_EH_SEGMENT_TYPE)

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

struct search {
    uintptr_t address;
    struct module *module;
};

static int try_module(struct dl_phdr_info *info, size_t size, void *context)
{
    (void)size;
    struct search *search = context;
    *search->module = (struct module){.path = info->dlpi_name, .bias = info->dlpi_addr};
    bool inside = false;
    for (size_t i = 0; i < info->dlpi_phnum; i++) {
        const Elf64_Phdr *segment = &info->dlpi_phdr[i];
        uintptr_t start = info->dlpi_addr + segment->p_vaddr;
        if (segment->p_type == PT_LOAD && search->address - start < segment->p_memsz)
            inside = true;
        else if (segment->p_type == PT_GNU_EH_FRAME)
            search->module->unwind_index = (const uint8_t *)start;
    }
    return inside;
}

bool pol__module_at(uintptr_t address, struct module *module)
{
    return dl_iterate_phdr(try_module, &(struct search){address, module});
}

#endif
