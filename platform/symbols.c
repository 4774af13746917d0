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

/* clang calls a static variable in a function "function.variable". */
static size_t function_prefix_length(const char *name)
{
    const char *dot = strchr(name, '.');
    bool is_suffix = !dot || (dot[1] >= '0' && dot[1] <= '9') || strncmp(dot, ".llvm.", 6) == 0 ||
                     strncmp(dot, ".lto_priv.", 10) == 0;
    return is_suffix ? 0 : (size_t)(dot + 1 - name);
}

/* Of several names for one function, the one that a programmer would write is the shortest. What
 * follows a dot or an at sign is a compiler's name for a variant, or a version. */
static void search_table(struct image image, const Elf64_Shdr *table, const Elf64_Shdr *strings,
                         uintptr_t offset, struct symbol *found)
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
        candidate += type == STT_OBJECT ? function_prefix_length(candidate) : 0;
        size_t length = strcspn(candidate, ".@");
        if (!length || (found->name[0] && length >= strlen(found->name)))
            continue;
        (void)snprintf(found->name, sizeof found->name, "%.*s", (int)length, candidate);
        found->offset = offset - symbol->st_value;
        found->is_variable = type == STT_OBJECT;
    }
}

/* `module` is NULL for a file that this process has not loaded. */
static void search_image(struct image image, const struct module *module, uintptr_t offset,
                         struct symbol *found)
{
    const Elf64_Ehdr *header = table_at(image, 0, 1, sizeof *header);
    if (!header || memcmp(header->e_ident, ELFMAG, SELFMAG) != 0 ||
        (module && !is_as_loaded(image, header, module)))
        return;
    const Elf64_Shdr *sections =
        table_at(image, header->e_shoff, header->e_shnum, sizeof *sections);
    for (size_t i = 0; sections && i < header->e_shnum; i++) {
        const Elf64_Shdr *section = &sections[i];
        bool has_symbols = section->sh_type == SHT_SYMTAB || section->sh_type == SHT_DYNSYM;
        if (has_symbols && section->sh_link < header->e_shnum)
            search_table(image, section, &sections[section->sh_link], offset, found);
    }
}

static struct symbol search_file(const char *path, const struct module *module, uintptr_t offset)
{
    int saved = errno;
    struct symbol found = {0};
    int fd = pol__above_standard(open(path, O_RDONLY | O_CLOEXEC));
    struct stat status;
    if (fd >= 0 && fstat(fd, &status) == 0) {
        size_t size = (size_t)status.st_size;
        void *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, fd, 0);
        if (bytes != MAP_FAILED) {
            search_image((struct image){bytes, size}, module, offset, &found);
            munmap(bytes, size);
        }
    }
    if (fd >= 0)
        close(fd);
    errno = saved;
    return found;
}

struct symbol pol__symbol_in_file(const char *path, uintptr_t offset)
{
    return search_file(path, NULL, offset);
}

static struct symbol find_symbol(const struct module *module, uintptr_t address)
{
    return search_file(module->path[0] ? module->path : "/proc/self/exe", module,
                       address - module->bias);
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
    struct symbol symbol = find_symbol(&module, address);
    const char *name = symbol.name;
    char place[SYMBOL_TEXT_SIZE - sizeof symbol.name - 4];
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

/* C++ gives a static variable at file scope the symbol _ZL, its name's length, and its name. */
static const char *without_static_prefix(const char *name)
{
    return strncmp(name, "_ZL", 3) == 0 ? name + 3 + strspn(name + 3, "0123456789") : name;
}

const char *pol__variable_text(struct symbol symbol, char text[SYMBOL_TEXT_SIZE])
{
    const char *name = without_static_prefix(symbol.name);
    text[0] = '\0';
    if (symbol.is_variable && symbol.offset)
        (void)snprintf(text, SYMBOL_TEXT_SIZE, "%s+%" PRIuPTR, name, symbol.offset);
    else if (symbol.is_variable)
        (void)snprintf(text, SYMBOL_TEXT_SIZE, "%s", name);
    return text;
}

const char *pol__variable_name(const void *address, char text[SYMBOL_TEXT_SIZE])
{
    struct module module;
    return pol__variable_text(pol__module_at((uintptr_t)address, &module)
                                  ? find_symbol(&module, (uintptr_t)address)
                                  : (struct symbol){0},
                              text);
}
