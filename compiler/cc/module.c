/* Reading the merged program, and writing it back with its regions inferred. */
#include "compiler/cc/steps.h"
#include "compiler/cc/system.h"

#include <llvm-c/Analysis.h>
#include <llvm-c/BitReader.h>
#include <llvm-c/BitWriter.h>
#include <llvm-c/DebugInfo.h>
#include <stdlib.h>
#include <string.h>

enum {
    DEFAULT_OPTIMISATION = 2
};

/* What the units were compiled with, taken together. */
struct units {
    int optimisation;
    bool has_debug;
};

static const char *flags_of(LLVMValueRef unit)
{
    unsigned count = LLVMGetMDNodeNumOperands(unit), length;
    LLVMValueRef *operands = lasting(count, sizeof(LLVMValueRef));
    LLVMGetMDNodeOperands(unit, operands);
    for (unsigned i = 0; i < count; i++) {
        const char *text = operands[i] ? LLVMGetMDString(operands[i], &length) : NULL;
        if (text && length >= sizeof UNIT_MARK &&
            memcmp(text, UNIT_MARK " ", sizeof UNIT_MARK) == 0)
            return lasting_text("%.*s", (int)length, text);
    }
    return NULL;
}

static struct units read_units(LLVMModuleRef module, struct inference_options *options)
{
    unsigned count = LLVMGetNamedMetadataNumOperands(module, "llvm.dbg.cu");
    LLVMValueRef *list = lasting(count, sizeof(LLVMValueRef));
    LLVMGetNamedMetadataOperands(module, "llvm.dbg.cu", list);
    struct units units = {.optimisation = count ? 0 : DEFAULT_OPTIMISATION};
    for (unsigned i = 0; i < count; i++) {
        const char *flags = flags_of(list[i]);
        flags = flags ? flags : "-O2 -g"; /* another compiler's bitcode */
        const char *level = strstr(flags, "-O");
        if (level && level[2] - '0' > units.optimisation)
            units.optimisation = level[2] - '0';
        units.has_debug |= strstr(flags, " -g") != NULL;
        options->malloc |= strstr(flags, "--malloc") != NULL;
        options->explain |= strstr(flags, "--explain") != NULL;
        options->count |= strstr(flags, "--count") != NULL;
    }
    return units;
}

int transform_file(const char *path, struct inference_options options)
{
    LLVMMemoryBufferRef buffer;
    LLVMModuleRef module;
    char *message = NULL;
    if (LLVMCreateMemoryBufferWithContentsOfFile(path, &buffer, &message))
        die("cannot read %s: %s", path, message);
    if (LLVMParseBitcodeInContext2(LLVMContextCreate(), buffer, &module))
        die("the linker's %s is not bitcode that this LLVM reads", path);
    LLVMDisposeMemoryBuffer(buffer);
    struct units units = read_units(module, &options);
    if (!infer_regions(module, options))
        exit(EXIT_FAILURE);
    if (!units.has_debug)
        LLVMStripModuleDebugInfo(module);
    if (LLVMVerifyModule(module, LLVMReturnStatusAction, &message))
        die("the transformed program is not valid, which is a bug in Polder:\n%s", message);
    if (LLVMWriteBitcodeToFile(module, path))
        die("cannot write %s", path);
    LLVMContextDispose(LLVMGetModuleContext(module));
    return units.optimisation;
}
