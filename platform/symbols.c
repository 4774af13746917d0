/* Static functions are named only in the file's own symbol table, which is not loaded. Each lookup
 * maps the file and lets go of it again, so there is no state and no lock. The file may be anything
 * by now: every offset in it is checked. */
#include "platform/symbols.h"

#include "platform/descriptors.h"
#include "platform/module.h"
#include "polder/base.h"

#include <elf.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#define NAME_SIZE 120

struct image {
    const char *bytes;
    size_t size;
};

/* NULL unless the whole table lies in the file. */
static const void *table_at(struct image image, uint64_t offset, uint64_t count, size_t entry_size)
{
    bool fits = offset <= image.size && count <= (image.size - offset) / entry_size;
    return fits && (entry_size == 1 || offset % 8 == 0) ? image.bytes + offset : NULL;
}

/* A library that was rebuilt since it was loaded would give wrong names. */
static bool is_as_loaded(struct image image, const Elf64_Ehdr *header, const struct module *module)
{
    const Elf64_Phdr *segments =
        table_at(image, header->e_phoff, header->e_phnum, sizeof *segments);
    for (size_t i = 0; segments && i < header->e_phnum; i++)
        if (segments[i].p_type == PT_GNU_EH_FRAME)
            return module->bias + segments[i].p_vaddr == (uintptr_t)module->unwind_index;
    return !module->unwind_index;
}

/* Of several names for one function, the one that a programmer would write is the shortest. What
 * follows a dot or an at sign is a compiler's name for a variant, or a version. */
static void search_table(struct image image, const Elf64_Shdr *table, const Elf64_Shdr *strings,
                         uintptr_t offset, char name[NAME_SIZE])
{
    size_t count = table->sh_size / sizeof(Elf64_Sym);
    const Elf64_Sym *symbols = table_at(image, table->sh_offset, count, sizeof *symbols);
    const char *names = table_at(image, strings->sh_offset, strings->sh_size, 1);
    if (!symbols || !names || !strings->sh_size || names[strings->sh_size - 1])
        return;
    for (const Elf64_Sym *symbol = symbols; symbol < symbols + count; symbol++) {
        unsigned type = ELF64_ST_TYPE(symbol->st_info);
        if (offset - symbol->st_value >= symbol->st_size ||
            (type != STT_FUNC && type != STT_OBJECT) || symbol->st_name >= strings->sh_size)
            continue;
        const char *candidate = names + symbol->st_name;
        size_t length = strcspn(candidate, ".@");
        if (length && (!name[0] || length < strlen(name)))
            (void)snprintf(name, NAME_SIZE, "%.*s", (int)length, candidate);
    }
}

static void search_image(struct image image, const struct module *module, uintptr_t address,
                         char name[NAME_SIZE])
{
    const Elf64_Ehdr *header = table_at(image, 0, 1, sizeof *header);
    if (!header || memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
        !is_as_loaded(image, header, module))
        return;
    const Elf64_Shdr *sections =
        table_at(image, header->e_shoff, header->e_shnum, sizeof *sections);
    for (size_t i = 0; sections && i < header->e_shnum; i++) {
        const Elf64_Shdr *section = &sections[i];
        bool has_symbols = section->sh_type == SHT_SYMTAB || section->sh_type == SHT_DYNSYM;
        if (has_symbols && section->sh_link < header->e_shnum)
            search_table(image, section, &sections[section->sh_link], address - module->bias, name);
    }
}

/* Leaves `name` empty if there is none. */
static void find_name(const struct module *module, uintptr_t address, char name[NAME_SIZE])
{
    int saved = errno;
    name[0] = '\0';
    int fd = pol__above_standard(
        open(module->path[0] ? module->path : "/proc/self/exe", O_RDONLY | O_CLOEXEC));
    struct stat status;
    if (fd >= 0 && fstat(fd, &status) == 0) {
        size_t size = (size_t)status.st_size;
        void *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0);
        if (bytes != MAP_FAILED) {
            search_image((struct image){bytes, size}, module, address, name);
            munmap(bytes, size);
        }
    }
    if (fd >= 0)
        close(fd);
    errno = saved;
}

static const char *file_name(const struct module *module)
{
    const char *slash = strrchr(module->path, '/');
    return slash ? slash + 1 : module->path[0] ? module->path : program_invocation_short_name;
}

static const char *describe(uintptr_t address, bool with_place, char text[SYMBOL_TEXT_SIZE])
{
    struct module module;
    if (!pol__module_at(address, &module)) {
        (void)snprintf(text, SYMBOL_TEXT_SIZE, "0x%" PRIxPTR, address);
        return text;
    }
    char name[NAME_SIZE];
    char place[SYMBOL_TEXT_SIZE - NAME_SIZE - 4];
    find_name(&module, address, name);
    (void)snprintf(place, sizeof place, "%.48s+0x%" PRIxPTR, file_name(&module),
                   address - module.bias);
    if (with_place)
        (void)snprintf(text, SYMBOL_TEXT_SIZE, "%s (%s)", name[0] ? name : "??", place);
    else
        (void)snprintf(text, SYMBOL_TEXT_SIZE, "%s", name[0] ? name : place);
    return text;
}

const char *pol__function_name(const void *address, char text[SYMBOL_TEXT_SIZE])
{
    return describe((uintptr_t)address, false, text);
}

const char *pol__frame_text(const void *return_address, char text[SYMBOL_TEXT_SIZE])
{
    return describe((uintptr_t)return_address - 1, true, text);
}
