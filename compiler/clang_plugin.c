/* clang.so, a plugin for both clang and the linker. It uses nothing of LLVM's at build time, so one
 * set of flags serves every version of clang.
 *
 * In clang it adds the pass of keep_bases.c. In the linker, and in a clang that cannot take the
 * pass, it turns off loop strength reduction (LSR), which hides most pointers. */
#include "compiler/pass.h"

#include <dlfcn.h>
#include <link.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    PASS_PLUGIN_API = 1,
    FIRST_LLVM_TO_TELL_ITS_VERSION = 16,
};

/* As llvm::PassPluginLibraryInfo. */
struct pass_plugin {
    uint32_t api;
    const char *name, *version;
    void (*register_passes)(void *pass_builder);
};

/* clang and the linkers look these names up. */
#define EXPORTED __attribute__((visibility("default")))
EXPORTED struct pass_plugin llvmGetPassPluginInfo(void);
EXPORTED int onload(void *linker_services);

static void warn_unsafe(const char *cause, const char *fix)
{
    fprintf(stderr, "polder: loops can hide a pointer from the collector: %s\n  fix: %s\n", cause,
            fix);
}

static bool disable_lsr(void *llvm)
{
    void (*parse)(int, const char *const *, const char *);
    *(void **)&parse = dlsym(llvm, "LLVMParseCommandLineOptions");
    if (parse)
        parse(2, (const char *const[]){"polder", "-disable-lsr"}, "");
    return parse != NULL;
}

/* The major version of this process's LLVM, or 0. */
static unsigned llvm_version(void)
{
    unsigned major = 0;
    if (LLVMGetVersion) {
        LLVMGetVersion(&major, NULL, NULL);
        return major;
    }
#ifdef __GLIBC__
    for (major = FIRST_LLVM_TO_TELL_ITS_VERSION - 1; major > 0; major--) {
        char symbol_version[sizeof "LLVM_4294967295"];
        snprintf(symbol_version, sizeof symbol_version, "LLVM_%u", major);
        if (dlvsym(RTLD_DEFAULT, "LLVMContextCreate", symbol_version))
            break;
    }
#else
    /* musl has no versions of symbols, so go by a function that each release added. */
    if (dlsym(RTLD_DEFAULT, "LLVMContextSetOpaquePointers"))
        major = 15;
    else if (dlsym(RTLD_DEFAULT, "LLVMAddAlias2"))
        major = 14;
#endif
    return major;
}

/* polder/compiler.h has told the user of a version that we do not know. */
static void register_pass(void *pass_builder)
{
    static bool has_failed;
    unsigned version = llvm_version();
    bool is_known = version >= OLDEST_LLVM && version <= NEWEST_LLVM;
    /* A build may name the plugin twice, and LLVM 14 refuses an option that comes twice. */
    if (has_failed || (is_known && add_pass_to(pass_builder, version)))
        return;
    has_failed = true;
    if (is_known || version == 0)
        warn_unsafe("this build of clang cannot take Polder's pass",
                    "use gcc or your distribution's clang, and name Polder's plugin before others");
    disable_lsr(RTLD_DEFAULT);
}

struct pass_plugin llvmGetPassPluginInfo(void)
{
    return (struct pass_plugin){PASS_PLUGIN_API, "polder", "", register_pass};
}

static int find_lto_plugin(struct dl_phdr_info *library, size_t size, void *path)
{
    (void)size;
    if (!strstr(library->dlpi_name, "LLVMgold"))
        return 0;
    *(const char **)path = library->dlpi_name;
    return 1;
}

/* The first plugin on the linker's command line, unless it is loaded already. */
static void *load_skipped_plugin(void)
{
    FILE *arguments = fopen("/proc/self/cmdline", "re");
    if (!arguments)
        return NULL;
    char *argument = NULL;
    size_t capacity = 0;
    while (getdelim(&argument, &capacity, '\0', arguments) > 0 && strcmp(argument, "-plugin") != 0)
        continue;
    bool is_named = getdelim(&argument, &capacity, '\0', arguments) > 0;
    bool is_skipped = is_named && !dlopen(argument, RTLD_LAZY | RTLD_NOLOAD);
    void *plugin = is_skipped ? dlopen(argument, RTLD_NOW) : NULL;
    free(argument);
    fclose(arguments);
    return plugin;
}

/* With link-time optimisation LSR runs in the linker, on loops that the pass never saw whole. lld
 * takes -plugin-opt=-disable-lsr itself. GNU ld and gold refuse it unless a plugin was named, and
 * clang names LLVM's only for -flto. So this one is always named, and passes the option on.
 *
 * mold loads only the last plugin that is named, and gives it all the options. */
int onload(void *linker_services)
{
    static bool done;
    if (done)
        return 0;
    done = true;
    const char *path = NULL;
    if (dl_iterate_phdr(find_lto_plugin, &path)) {
        void *llvm = dlopen(path, RTLD_LAZY | RTLD_NOLOAD);
        if (!llvm || !disable_lsr(llvm))
            warn_unsafe("LLVMgold.so takes no options", "link with -fuse-ld=lld, or without -flto");
        return 0;
    }
    void *skipped = load_skipped_plugin();
    int (*its_onload)(void *);
    *(void **)&its_onload = skipped ? dlsym(skipped, "onload") : NULL;
    return its_onload ? its_onload(linker_services) : 0;
}
