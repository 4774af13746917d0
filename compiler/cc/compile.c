/* Compiling sources: see steps.h. */
#include "compiler/cc/objects.h"
#include "compiler/cc/steps.h"
#include "compiler/cc/system.h"

#include <string.h>
#include <sys/stat.h>

void add_polder_options(struct list *words)
{
    const struct installation *polder = installation();
    add_words(words, "--start-no-unused-arguments", "-I", polder->include, "-DPOL_IMPL_INFER",
              "-DPOL_IMPL_CLANG_PLUGIN",
              lasting_text("-fpass-plugin=%s/clang.so", polder->compiler),
              "-fstack-clash-protection", "-fuse-ld=lld", "--end-no-unused-arguments", NULL);
}

void run_clang(const struct command *command)
{
    struct list words = llvm_tool("clang");
    FOR_EACH (const struct argument *, argument, &command->arguments)
        add_argument(&words, argument);
    add_polder_options(&words);
    run(&words);
}

/* Lines are needed to name regions and to explain. The link strips those that nobody asked for. */
static void add_bitcode_options(struct list *words, const struct command *command)
{
    const struct inference_options *options = &command->inference;
    add_words(words, "-flto=full", "-Xclang", "-disable-llvm-passes", "-Xclang",
              "-dwarf-debug-flags", "-Xclang",
              lasting_text(UNIT_MARK " -O%d%s%s%s%s", command->optimisation,
                           command->has_debug ? " -g" : "", options->malloc ? " --malloc" : "",
                           options->explain ? " --explain" : "", options->count ? " --count" : ""),
              NULL);
    /* Without a sanitizer, all that this does is mark where variables begin and end, even at -O0.
     */
    if (!command->optimisation)
        add_words(words, "-Xclang", "-fsanitize-address-use-after-scope", NULL);
    if (!command->has_debug)
        add_words(words, "-gline-tables-only", NULL);
}

static struct list command_for(const struct command *command, const struct argument *source,
                               const char *output, bool has_side_outputs)
{
    struct list words = llvm_tool("clang");
    FOR_EACH (const struct argument *, argument, &command->arguments) {
        if (argument->role == ROLE_OPTION || argument->role == ROLE_TARGET ||
            (has_side_outputs && argument->role == ROLE_SIDE_OUTPUT &&
             !starts_with(argument->word, "-gsplit")))
            add_argument(&words, argument);
    }
    add_polder_options(&words);
    add_words(&words, "-Qunused-arguments", "-c", "-o", output, "-x",
              source->language ? source->language : "none", source->word, NULL);
    return words;
}

static const char *base_name(const char *path)
{
    return strrchr(path, '/') ? strrchr(path, '/') + 1 : path;
}

static void embed_bitcode(const struct command *command, const struct argument *source)
{
    const char *object =
        command->output ? command->output : with_suffix(base_name(source->word), ".o");
    struct stat status;
    if (stat(object, &status) != 0 || !S_ISREG(status.st_mode))
        return;
    const char *bitcode = temporary(".bc");
    struct list words = command_for(command, source, bitcode, false);
    add_bitcode_options(&words, command);
    add_words(&words, "-w", NULL);
    run(&words);
    words = llvm_tool("llvm-objcopy");
    add_words(&words, "--add-section", lasting_text(BITCODE_SECTION "=%s", bitcode),
              "--set-section-flags", BITCODE_SECTION "=exclude",
              object[0] == '-' ? lasting_text("./%s", object) : object, NULL);
    run(&words);
}

/* Counters for coverage and profiles belong to one compilation, so such code stays as it is. */
void compile_objects(const struct command *command)
{
    run_clang(command);
    FOR_EACH (const struct argument *, argument, &command->arguments) {
        if (argument->role == ROLE_C && !command->is_instrumented)
            embed_bitcode(command, argument);
    }
}

void compile_for_link(struct command *command)
{
    FOR_EACH (struct argument *, source, &command->arguments) {
        if (source->role != ROLE_C && source->role != ROLE_OTHER_SOURCE)
            continue;
        const char *object = temporary(".o");
        const char *target =
            command->output ? command->output : with_suffix(base_name(source->word), ".o");
        struct list words = command_for(command, source, object, true);
        if (source->role == ROLE_C)
            add_bitcode_options(&words, command);
        if (command->writes_dependencies && !command->names_dependency_file)
            add_words(&words, "-MF", with_suffix(target, ".d"), NULL);
        if (command->writes_dependencies && !command->names_dependency_target)
            add_words(&words, "-MQ", target, NULL);
        run(&words);
        *source = (struct argument){.role = ROLE_FILE, .word = object};
    }
}
