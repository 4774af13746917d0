/* Linking: see steps.h. */
#include "compiler/cc/objects.h"
#include "compiler/cc/steps.h"
#include "compiler/cc/system.h"

#include <stdlib.h>
#include <string.h>
#include <sys/utsname.h>
#include <unistd.h>

/* A program that uses nothing of Polder's does not come to depend on it. */
static void add_polder_libraries(struct list *words, const struct command *command)
{
    const struct installation *polder = installation();
    add_words(words, "-Qunused-arguments", "-fuse-ld=lld",
              "-Wl,--eh-frame-hdr,--push-state,--as-needed,--no-whole-archive", polder->arena, "-L",
              polder->library, NULL);
    if (command->is_static)
        add_words(words, "-lpolder", "-l" URCU_LIBRARY, "-lurcu-common", "-pthread", NULL);
    else
        add_words(words, lasting_text("%s/libpolder.so", polder->library), NULL);
    add_words(words, "-Wl,--pop-state", NULL);
    if (!command->is_static && !starts_with(polder->library, "/usr/lib"))
        add_words(words, "-Xlinker", "-rpath", "-Xlinker", polder->library, NULL);
}

/* Returns NULL if no input has bitcode. */
static const char *merge_bitcode(const struct command *command)
{
    const char *merged = temporary(".bc");
    struct list words = llvm_tool("clang");
    FOR_EACH (const struct argument *, argument, &command->arguments) {
        if (argument->role != ROLE_STAGE && argument->role != ROLE_SIDE_OUTPUT)
            add_argument(&words, argument);
    }
    add_polder_libraries(&words, command);
    add_words(&words, "-o", merged, "-Wl,--fat-lto-objects,--plugin-opt=emit-llvm,--no-warnings",
              "-Wl,--lto-O0,--lto-newpm-passes=globaldce,--disable-verify", NULL);
    run(&words);
    return file_has_bitcode(merged) ? merged : NULL;
}

static const char *generate_code(const struct command *command, const char *bitcode,
                                 int optimisation)
{
    const char *object = temporary(".o");
    struct list words = llvm_tool("clang");
    FOR_EACH (const struct argument *, argument, &command->arguments) {
        if (argument->role == ROLE_TARGET)
            add_argument(&words, argument);
    }
    add_words(&words, lasting_text("-O%d", optimisation), "-fPIC", "-ffunction-sections",
              "-fdata-sections", "-w", "-Qunused-arguments",
              lasting_text("-fpass-plugin=%s/clang.so", installation()->compiler), "-c", "-o",
              object, bitcode, NULL);
    run(&words);
    return object;
}

static const char *linker_word(const struct argument *argument)
{
    return argument->role == ROLE_FILE     ? argument->word
           : argument->role == ROLE_LINKER ? argument->value
                                           : NULL;
}

/* Those of -L, of LIBRARY_PATH, and then the system's. */
static struct list library_directories(const struct command *command)
{
    struct list directories = {0};
    struct utsname system = {0};
    FOR_EACH (const struct argument *, argument, &command->arguments) {
        if (argument->role == ROLE_DIRECTORY)
            add_words(&directories, argument->value, NULL);
    }
    (void)uname(&system);
    char *rest = lasting_text("%s:/usr/lib/%s-linux-gnu:/usr/lib64:/usr/lib",
                              getenv("LIBRARY_PATH") ? getenv("LIBRARY_PATH") : "", system.machine);
    for (char *each; (each = strsep(&rest, ":"));) {
        if (*each)
            list_add(&directories, each);
    }
    return directories;
}

/* The archive that -l names, or NULL. A shared library comes first. */
static const char *find_archive(const struct command *command, const char *name, bool is_static)
{
    struct list directories = library_directories(command);
    const char *found = NULL;
    FOR_EACH (const char *, directory, &directories) {
        const char *path = name[0] == ':' ? lasting_text("%s/%s", directory, name + 1)
                                          : lasting_text("%s/lib%s.a", directory, name);
        if (!is_static && access(lasting_text("%s/lib%s.so", directory, name), F_OK) == 0)
            break;
        if (access(path, F_OK) == 0) {
            found = path;
            break;
        }
    }
    list_free(&directories);
    return found;
}

struct linker_state {
    bool takes_whole_archives, is_static;
    const struct linker_state *pushed;
};

static void follow_state(struct linker_state *state, const char *word)
{
    word += strspn(word, "-");
    if (strcmp(word, "whole-archive") == 0 || strcmp(word, "no-whole-archive") == 0)
        state->takes_whole_archives = word[0] == 'w';
    if (strcmp(word, "Bstatic") == 0 || strcmp(word, "Bdynamic") == 0)
        state->is_static = word[1] == 's';
    if (strcmp(word, "push-state") == 0)
        state->pushed = memcpy(lasting(1, sizeof *state), state, sizeof *state);
    if (strcmp(word, "pop-state") == 0 && state->pushed)
        *state = *state->pushed;
}

/* The merged program goes where its first object was, which keeps the order of constructors. But it
 * must come before any archive, or the linker would take that one's members again. */
static bool may_precede_program(const struct argument *argument)
{
    const char *file = linker_word(argument), *suffix = file ? strrchr(file, '.') : NULL;
    if (!file || file[0] == '-')
        return !file && argument->role != ROLE_LIBRARY;
    return argument->role == ROLE_FILE && suffix && strcmp(suffix, ".o") == 0 &&
           !file_has_bitcode(file);
}

/* Adds what is left of the argument once its bitcode is merged. An archive can stay, unless it is
 * taken whole: all that is wanted of its bitcode is defined by then. */
static void add_rest(struct list *words, const struct command *command,
                     const struct argument *argument, struct linker_state *state)
{
    const char *file = linker_word(argument);
    if (file && file[0] == '-')
        follow_state(state, file);
    if (argument->role == ROLE_LIBRARY && state->takes_whole_archives)
        file = find_archive(command, argument->value, state->is_static);
    if (file && (file_has_bitcode(file) ||
                 (state->takes_whole_archives && extract_native_members(file, words))))
        return;
    add_argument(words, argument);
}

void link_program(const struct command *command)
{
    const char *bitcode = merge_bitcode(command);
    struct list words = llvm_tool("clang");
    const char *program =
        bitcode ? generate_code(command, bitcode, transform_file(bitcode, command->inference))
                : NULL;
    struct linker_state state = {.is_static = command->is_static};
    FOR_EACH (const struct argument *, argument, &command->arguments) {
        if (program && !may_precede_program(argument)) {
            add_words(&words, program, NULL);
            program = NULL;
        }
        if (argument->role != ROLE_STAGE)
            add_rest(&words, command, argument, &state);
    }
    add_polder_libraries(&words, command);
    add_words(&words, "-o", command->output ? command->output : "a.out", NULL);
    run(&words);
}

void link_as_is(const struct command *command)
{
    struct list words = llvm_tool("clang");
    FOR_EACH (const struct argument *, argument, &command->arguments)
        add_argument(&words, argument);
    add_polder_options(&words);
    add_words(&words, "-x", "none", NULL);
    add_polder_libraries(&words, command);
    run(&words);
}

/* The linker strings the sections of bitcode together, which is no bitcode. */
void link_partly(const struct command *command)
{
    run_clang(command);
    struct list words = llvm_tool("llvm-objcopy");
    add_words(&words, "--remove-section", BITCODE_SECTION,
              command->output ? command->output : "a.out", NULL);
    run(&words);
}
