/* See objects.h. A file that we cannot make sense of is left for the linker to complain of. */
#include "compiler/cc/objects.h"

#include "compiler/cc/system.h"

#include <ar.h>
#include <elf.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define BITCODE_MAGIC "BC\xc0\xde"
#define THIN_MAGIC "!<thin>\n"

struct bytes {
    const char *start;
    size_t size;
};

static bool begins(struct bytes bytes, uint64_t offset, const char *text, size_t size)
{
    return offset <= bytes.size && size <= bytes.size - offset &&
           memcmp(bytes.start + offset, text, size) == 0;
}

static bool read_at(struct bytes bytes, uint64_t offset, void *to, size_t size)
{
    if (offset > bytes.size || size > bytes.size - offset)
        return false;
    memcpy(to, bytes.start + offset, size);
    return true;
}

static bool has_bitcode(struct bytes bytes)
{
    Elf64_Ehdr header;
    Elf64_Shdr first, names, section;
    if (begins(bytes, 0, BITCODE_MAGIC, sizeof BITCODE_MAGIC - 1))
        return true;
    if (!begins(bytes, 0, ELFMAG, SELFMAG) || !read_at(bytes, 0, &header, sizeof header) ||
        header.e_type != ET_REL || !read_at(bytes, header.e_shoff, &first, sizeof first))
        return false;
    uint64_t count = header.e_shnum ? header.e_shnum : first.sh_size;
    uint64_t index = header.e_shstrndx == SHN_XINDEX ? first.sh_link : header.e_shstrndx;
    if (!read_at(bytes, header.e_shoff + index * sizeof names, &names, sizeof names))
        return false;
    for (uint64_t i = 0;
         i < count && read_at(bytes, header.e_shoff + i * sizeof section, &section, sizeof section);
         i++) {
        if (begins(bytes, names.sh_offset + section.sh_name, BITCODE_SECTION,
                   sizeof BITCODE_SECTION))
            return true;
    }
    return false;
}

bool file_has_bitcode(const char *path)
{
    size_t size = 0;
    char *start = read_file(path, &size);
    bool found = start && has_bitcode((struct bytes){start, size});
    free(start);
    return found;
}

/* The file that a member of a thin archive stands for. */
static const char *thin_member(const char *archive, const struct ar_hdr *header, struct bytes names)
{
    struct bytes name = {header->ar_name, sizeof header->ar_name};
    if (name.start[0] == '/') {
        size_t offset = strtoul(name.start + 1, NULL, 10);
        name = offset < names.size ? (struct bytes){names.start + offset, names.size - offset}
                                   : (struct bytes){"", 0};
    }
    size_t length = 0;
    while (length < name.size && !begins(name, length, "/\n", 2) &&
           !(name.start == header->ar_name && name.start[length] == '/'))
        length++;
    const char *slash = name.start[0] == '/' ? NULL : strrchr(archive, '/');
    return lasting_text("%.*s%.*s", slash ? (int)(slash + 1 - archive) : 0, archive, (int)length,
                        name.start);
}

/* Returns whether the member has bitcode. If not, it becomes a file in `files`, unless that is
 * NULL. */
static bool take_member(struct bytes member, const char *path, struct list *files)
{
    if (path ? file_has_bitcode(path) : has_bitcode(member))
        return true;
    if (files && !path) {
        path = temporary(".o");
        write_file(path, member.start, member.size);
    }
    if (files)
        list_add(files, (void *)path);
    return false;
}

static bool visit_members(const char *path, struct bytes archive, struct list *files)
{
    bool is_thin = begins(archive, 0, THIN_MAGIC, SARMAG), found = false;
    struct bytes names = {0};
    struct ar_hdr header;
    if (!is_thin && !begins(archive, 0, ARMAG, SARMAG))
        return false;
    for (size_t at = SARMAG; read_at(archive, at, &header, sizeof header); at += at % 2) {
        at += sizeof header;
        header.ar_fmag[0] = '\0';
        struct bytes member = {archive.start + at, strtoul(header.ar_size, NULL, 10)};
        bool is_table =
            header.ar_name[0] == '/' && (header.ar_name[1] < '0' || header.ar_name[1] > '9');
        bool is_inside = is_table || !is_thin;
        if (is_inside && member.size > archive.size - at)
            return false;
        if (is_table && header.ar_name[1] == '/')
            names = member;
        if (!is_table)
            found |= take_member(member, is_thin ? thin_member(path, &header, names) : NULL, files);
        at += is_inside ? member.size : 0;
    }
    return found;
}

bool extract_native_members(const char *path, struct list *files)
{
    struct bytes archive = {0};
    archive.start = read_file(path, &archive.size);
    bool found =
        archive.start && visit_members(path, archive, NULL) && visit_members(path, archive, files);
    free((void *)archive.start);
    return found;
}
