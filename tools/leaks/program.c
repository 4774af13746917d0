#include "tools/leaks/program.h"

#include "tools/leaks/memory.h"

#include <elf.h>
#include <errno.h>
#include <fcntl.h>
#include <stdbool.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

enum {
    EXIT_CANNOT_RUN = 126, /* these two as in a shell */
    EXIT_NOT_FOUND = 127,
    INTERPRETERS_MAX = 5,
    FIRST_LINE_MAX = 256,
    DYNAMIC_ENTRIES_MAX = 512,
};

/* ---- The files ---- */

static int check_executable(const char *path)
{
    struct stat status;
    return stat(path, &status) != 0                              ? errno
           : S_ISDIR(status.st_mode)                             ? EISDIR
           : !S_ISREG(status.st_mode) || access(path, X_OK) != 0 ? EACCES
                                                                 : 0;
}

/* Returns an error number. */
static int search_path(const char *name, char path[PATH_MAX])
{
    if (strchr(name, '/'))
        return snprintf(path, PATH_MAX, "%s", name) < PATH_MAX ? check_executable(path)
                                                               : ENAMETOOLONG;
    const char *directory = getenv("PATH") ? getenv("PATH") : "/bin:/usr/bin";
    int error = ENOENT;
    for (int length;; directory += length + 1) {
        length = (int)strcspn(directory, ":");
        int wanted = snprintf(path, PATH_MAX, "%.*s/%s", length ? length : 1,
                              length ? directory : ".", name);
        int found = wanted < PATH_MAX ? check_executable(path) : ENOENT;
        if (!found)
            return 0;
        error = found == EACCES ? EACCES : error;
        if (!directory[length])
            return error;
    }
}

/* Beside an installed command, in the directory that built it, or where it was to be installed. */
static bool find_library(char library[PATH_MAX])
{
    static const char *const places[] = {"../" MALLOC_LIBDIR, "../preload"};
    char own[PATH_MAX] = "", path[2 * PATH_MAX];
    char *slash = readlink("/proc/self/exe", own, sizeof own - 1) > 0 ? strrchr(own, '/') : NULL;
    for (size_t i = 0; slash && i < sizeof places / sizeof *places; i++) {
        (void)snprintf(path, sizeof path, "%.*s/%s/" MALLOC_LIBRARY, (int)(slash - own), own,
                       places[i]);
        if (realpath(path, library))
            return true;
    }
    return realpath(MALLOC_INSTALL_DIR "/" MALLOC_LIBRARY, library) != NULL;
}

/* ---- What the loader would make of the program ---- */

static bool read_at(int fd, void *bytes, size_t size, uint64_t offset)
{
    return pread(fd, bytes, size, (off_t)offset) == (ssize_t)size;
}

/* The first of that type, or the one that has the address. All-zero if there is none. */
static Elf64_Phdr find_segment(int fd, const Elf64_Ehdr *header, uint32_t type, uint64_t address)
{
    Elf64_Phdr segment;
    for (size_t i = 0; i < header->e_phnum &&
                       read_at(fd, &segment, sizeof segment, header->e_phoff + i * sizeof segment);
         i++) {
        if (segment.p_type == type && (!address || address - segment.p_vaddr < segment.p_filesz))
            return segment;
    }
    return (Elf64_Phdr){0};
}

static bool has_text_at(int fd, uint64_t offset, const char *part)
{
    char text[FIRST_LINE_MAX] = "";
    return pread(fd, text, sizeof text - 1, (off_t)offset) > 0 && strstr(text, part);
}

/* Whether an entry of the dynamic section with that tag names something like `part`. */
static bool names(int fd, const Elf64_Ehdr *header, int64_t tag, const char *part)
{
    Elf64_Phdr dynamic = find_segment(fd, header, PT_DYNAMIC, 0);
    Elf64_Dyn entries[DYNAMIC_ENTRIES_MAX] = {0};
    if (!dynamic.p_type || pread(fd, entries, sizeof entries, (off_t)dynamic.p_offset) <= 0)
        return false;
    uint64_t strings = 0;
    for (size_t i = 0; i < DYNAMIC_ENTRIES_MAX && entries[i].d_tag != DT_NULL; i++)
        strings = entries[i].d_tag == DT_STRTAB ? entries[i].d_un.d_ptr : strings;
    Elf64_Phdr home = find_segment(fd, header, PT_LOAD, strings);
    for (size_t i = 0; i < DYNAMIC_ENTRIES_MAX && entries[i].d_tag != DT_NULL; i++) {
        if (entries[i].d_tag == tag &&
            has_text_at(fd, strings - home.p_vaddr + home.p_offset + entries[i].d_un.d_val, part))
            return true;
    }
    return false;
}

static const char *elf_objection(int fd, const Elf64_Ehdr *header)
{
    if (header->e_ident[EI_CLASS] != ELFCLASS64 || header->e_machine != EM_X86_64)
        return "is not a program for x86-64";
    Elf64_Phdr loader = find_segment(fd, header, PT_INTERP, 0);
    if (!loader.p_type && !names(fd, header, DT_SONAME, "ld-linux"))
        return "is statically linked, so its malloc cannot be replaced\n  fix: link it dynamically";
    if (loader.p_type && has_text_at(fd, loader.p_offset, "ld-musl"))
        return "is linked with musl, and the library needs glibc";
    if (names(fd, header, DT_NEEDED, "libasan.") || names(fd, header, DT_NEEDED, "libtsan.") ||
        names(fd, header, DT_NEEDED, "liblsan."))
        return "has a sanitizer, which needs a malloc of its own";
    return NULL;
}

static const char *privilege_objection(const char *path)
{
    struct stat status;
    bool is_privileged =
        stat(path, &status) == 0 &&
        (status.st_mode & S_ISUID || (status.st_mode & S_ISGID && status.st_mode & S_IXGRP) ||
         (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0));
    return is_privileged
               ? "is set-uid, set-gid or has capabilities, so the loader preloads nothing "
                 "into it\n  fix: run a copy that has none of those"
               : NULL;
}

/* Leaves in `path` the file that the objection is to, which may be a script's interpreter. One that
 * we cannot read gets the benefit of the doubt. */
static const char *objection_to(char path[PATH_MAX])
{
    for (int depth = 0; depth < INTERPRETERS_MAX; depth++) {
        union {
            Elf64_Ehdr elf;
            char line[FIRST_LINE_MAX + 1];
        } start = {.line = ""};
        int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        bool is_read = fd >= 0 && read(fd, start.line, FIRST_LINE_MAX) > 0;
        bool is_script = is_read && strncmp(start.line, "#!", 2) == 0;
        const char *objection = is_script ? NULL : privilege_objection(path);
        if (!objection && is_read && memcmp(start.line, ELFMAG, SELFMAG) == 0)
            objection = elf_objection(fd, &start.elf);
        if (fd >= 0)
            close(fd);
        if (!is_script)
            return objection;
        const char *name = start.line + 2 + strspn(start.line + 2, " \t");
        (void)snprintf(path, PATH_MAX, "%.*s", (int)strcspn(name, " \t\n"), name);
    }
    return NULL;
}

static int cannot_run(const struct program *program, int error)
{
    fprintf(stderr, "%s: cannot run %s: %s\n", program->tool, program->command[0], strerror(error));
    return error == ENOENT ? EXIT_NOT_FOUND : EXIT_CANNOT_RUN;
}

int program_find(struct program *program)
{
    int error = search_path(program->command[0], program->path);
    if (error)
        return cannot_run(program, error);
    char file[PATH_MAX];
    const char *objection = objection_to(memcpy(file, program->path, sizeof file));
    if (objection)
        fprintf(stderr, "%s: %s %s\n", program->tool, file, objection);
    else if (!find_library(program->library))
        fprintf(stderr, "%s: " MALLOC_LIBRARY " is not in " MALLOC_INSTALL_DIR "\n", program->tool);
    else if (strpbrk(program->library, " :"))
        fprintf(stderr, "%s: the loader cannot preload %s, for the space or colon in its path\n",
                program->tool, program->library);
    else
        return 0;
    return EXIT_CANNOT_CHECK;
}

void program_exec(const struct program *program, const char *settings)
{
    const char *others = getenv("LD_PRELOAD");
    const char *name = strrchr(program->library, '/');
    char *preload, *variable;
    if (asprintf(&preload, "%.*s%s%s%s%s", (int)(name - program->library), program->library,
                 program->must_not_collect ? "/." : "", name, others ? ":" : "",
                 others ? others : "") < 0 ||
        asprintf(&variable, "process=%d%s", (int)getpid(), settings) < 0 ||
        setenv("LD_PRELOAD", preload, true) != 0 || setenv(MALLOC_VARIABLE, variable, true) != 0)
        needed(NULL);
    execvp(program->path, program->command);
    _exit(cannot_run(program, errno));
}
