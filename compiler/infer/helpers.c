/* The fast paths of slots, in LLVM's own language. Their other halves are in
 * runtime/region/inferred.c and compiler/arena/arena.c. A slot that is NULL stands for
 * pol_global(), or for libc. */
#include "compiler/arena/arena.h"
#include "compiler/infer/rewrite.h"

#include <llvm-c/IRReader.h>
#include <llvm-c/Linker.h>
#include <polder/infer.h>
#include <stdio.h>
#include <string.h>

_Static_assert(offsetof(struct pol_impl_slot, flags) == 8 &&
                   offsetof(struct pol_impl_slot, cursor) == 16 &&
                   offsetof(struct pol_impl_slot, limit) == 24 && POL_IMPL_SLOT_COLLECTED == 2 &&
                   POL_IMPL_SLOT_MARKER == 16 && POL_IMPL_SLOT_TAG == 2,
               "the text below has these numbers in it");
_Static_assert(offsetof(struct arena, buffer_size) == 12 && offsetof(struct arena, cursor) == 16 &&
                   offsetof(struct arena, limit) == 24 && sizeof(struct arena) == 32 &&
                   ARENA_ALIGNMENT == 16,
               "and these");

#define HELPER "alwaysinline nounwind {\n"
#define UNLIKELY ", !prof !{!\"branch_weights\", i32 1, i32 1000}\n"

/* libc's function if the slot is NULL, and else the arena's. */
#define EITHER(name, parameters)                                               \
    "declare ptr @" name "(" parameters ")\n"                                  \
    "declare hidden ptr @pol_impl_arena_" name "(" parameters ", ptr)\n"       \
    "define ptr @pol." name "(" parameters ", ptr %slot) " HELPER              \
    "  %none = icmp eq ptr %slot, null\n"                                      \
    "  br i1 %none, label %libc, label %arena\n"                               \
    "libc:\n"                                                                  \
    "  %theirs = call ptr @" name "(" parameters ")\n"                         \
    "  ret ptr %theirs\n"                                                      \
    "arena:\n"                                                                 \
    "  %ours = call ptr @pol_impl_arena_" name "(" parameters ", ptr %slot)\n" \
    "  ret ptr %ours\n"                                                        \
    "}\n"

/* clang-format off */
static const char for_regions[] =
    "declare ptr @pol_impl_slot_open(ptr) nounwind\n"
    "declare void @pol_impl_slot_close(ptr) nounwind\n"
    "declare i32 @pol_impl_slot_young(ptr, ptr) nounwind\n"
    "declare void @pol_impl_slot_merge(ptr, ptr) nounwind\n"
    "declare i32 @pol_impl_slot_send(ptr, ptr, i64, i64, ptr) nounwind\n"
    "declare i32 @pol_impl_slot_recv(ptr, ptr, i64, i64, ptr) nounwind\n"
    "declare i32 @pol_impl_slot_start(ptr, ptr, i64, ptr, ptr, ptr, ptr, ptr, i64) nounwind\n"
    "declare i32 @pol_impl_slot_spawn(ptr, ptr, ptr, ptr, i64, ptr, ptr, i64) nounwind\n"
    "declare void @pol_impl_count(ptr, i64) nounwind\n"

    "define ptr @pol.region(ptr %slot) " HELPER
    "  %none = icmp eq ptr %slot, null\n"
    "  br i1 %none, label %slow, label %look" UNLIKELY
    "look:\n"
    "  %region = load ptr, ptr %slot\n"
    "  %closed = icmp eq ptr %region, null\n"
    "  br i1 %closed, label %slow, label %open" UNLIKELY
    "open:\n"
    "  ret ptr %region\n"
    "slow:\n"
    "  %made = call ptr @pol_impl_slot_open(ptr %slot)\n"
    "  ret ptr %made\n"
    "}\n"

    /* The same for a call that only allocates. */
    "define ptr @pol.handle(ptr %slot) " HELPER
    "  %none = icmp eq ptr %slot, null\n"
    "  br i1 %none, label %region, label %look\n"
    "look:\n"
    "  %flags_at = getelementptr i8, ptr %slot, i64 8\n"
    "  %flags = load i32, ptr %flags_at\n"
    "  %collected = and i32 %flags, 2\n"
    "  %is_plain = icmp eq i32 %collected, 0\n"
    "  br i1 %is_plain, label %plain, label %region\n"
    "plain:\n"
    "  %tagged = getelementptr i8, ptr %slot, i64 2\n"
    "  ret ptr %tagged\n"
    "region:\n"
    "  %handle = call ptr @pol.region(ptr %slot)\n"
    "  ret ptr %handle\n"
    "}\n"

    /* For a size in whole words. `otherwise` is called with a handle and the type. */
    "declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)\n"
    "declare void @llvm.assume(i1)\n"
    "define ptr @pol.new(ptr %slot, ptr %type, i64 %size, ptr %otherwise) " HELPER
    "  %none = icmp eq ptr %slot, null\n"
    "  br i1 %none, label %slow, label %look" UNLIKELY
    "look:\n"
    "  %cursor_at = getelementptr i8, ptr %slot, i64 16\n"
    "  %limit_at = getelementptr i8, ptr %slot, i64 24\n"
    "  %item = load ptr, ptr %cursor_at\n"
    "  %limit = load ptr, ptr %limit_at\n"
    "  %next = getelementptr i8, ptr %item, i64 %size\n"
    "  %full = icmp ugt ptr %next, %limit\n"
    "  br i1 %full, label %slow, label %bump" UNLIKELY
    "bump:\n"
    "  store ptr %next, ptr %cursor_at\n"
    "  %is_item = icmp ne ptr %item, null\n"
    "  call void @llvm.assume(i1 %is_item)\n"
    "  call void @llvm.memset.p0.i64(ptr align 8 %item, i8 0, i64 %size, i1 false)\n"
    "  ret ptr %item\n"
    "slow:\n"
    "  %handle = call ptr @pol.handle(ptr %slot)\n"
    "  %made = call ptr %otherwise(ptr %handle, ptr %type)\n"
    "  ret ptr %made\n"
    "}\n"

    /* The frame's memory may next hold items of other types, so no access may move across this. */
    "define void @pol.release(ptr %slot) " HELPER
    "  %none = icmp eq ptr %slot, null\n"
    "  br i1 %none, label %done, label %look\n"
    "look:\n"
    "  call void asm sideeffect \"\", \"~{memory}\"() nounwind\n"
    "  %region = load ptr, ptr %slot\n"
    "  %closed = icmp eq ptr %region, null\n"
    "  br i1 %closed, label %rewind, label %close\n"
    "rewind:\n"
    "  %buffer = getelementptr i8, ptr %slot, i64 16\n"
    "  store <2 x i64> zeroinitializer, ptr %buffer, align 8\n"
    "  br label %done\n"
    "close:\n"
    "  call void @pol_impl_slot_close(ptr %slot)\n"
    "  br label %done\n"
    "done:\n"
    "  ret void\n"
    "}\n"

    /* The slot for a part of a message: our own if the caller passed a marker, whose flags it gets. */
    "define ptr @pol.choose(ptr %own, ptr %passed) " HELPER
    "  %none = icmp eq ptr %passed, null\n"
    "  br i1 %none, label %shared, label %look\n"
    "look:\n"
    "  %from = getelementptr i8, ptr %passed, i64 8\n"
    "  %flags = load i32, ptr %from\n"
    "  %marker = and i32 %flags, 16\n"
    "  %is_slot = icmp eq i32 %marker, 0\n"
    "  br i1 %is_slot, label %shared, label %given\n"
    "given:\n"
    "  %to = getelementptr i8, ptr %own, i64 8\n"
    "  %old = load i32, ptr %to\n"
    "  %rest = xor i32 %flags, 16\n"
    "  %all = or i32 %old, %rest\n"
    "  store i32 %all, ptr %to\n"
    "  ret ptr %own\n"
    "shared:\n"
    "  ret ptr %passed\n"
    "}\n";

static const char for_arenas[] =
    "declare ptr @malloc(i64)\n"
    "declare void @free(ptr)\n"
    "declare hidden ptr @pol_impl_arena_malloc(i64, ptr) nounwind\n"
    "declare hidden void @pol_impl_arena_free_chunks(ptr) nounwind\n"

    /* The room is a multiple of the alignment. A size of 0 takes the slow path. */
    "define ptr @pol.malloc(i64 %size, ptr %slot) " HELPER
    "  %none = icmp eq ptr %slot, null\n"
    "  br i1 %none, label %libc, label %look\n"
    "look:\n"
    "  %cursor_at = getelementptr i8, ptr %slot, i64 16\n"
    "  %limit_at = getelementptr i8, ptr %slot, i64 24\n"
    "  %cursor = load ptr, ptr %cursor_at\n"
    "  %limit = load ptr, ptr %limit_at\n"
    "  %from = ptrtoint ptr %cursor to i64\n"
    "  %to = ptrtoint ptr %limit to i64\n"
    "  %room = sub i64 %to, %from\n"
    "  %last = sub i64 %size, 1\n"
    "  %full = icmp uge i64 %last, %room\n"
    "  br i1 %full, label %slow, label %bump" UNLIKELY
    "bump:\n"
    "  %end = or i64 %last, 15\n"
    "  %rounded = add i64 %end, 1\n"
    "  %next = getelementptr inbounds i8, ptr %cursor, i64 %rounded\n"
    "  store ptr %next, ptr %cursor_at\n"
    /* Or the optimiser would take the size of an item in the buffer for that of the buffer. */
    "  %item = call ptr asm \"\", \"=r,0\"(ptr %cursor) nounwind willreturn memory(none)\n"
    "  %is_item = icmp ne ptr %item, null\n"
    "  call void @llvm.assume(i1 %is_item)\n"
    "  ret ptr %item\n"
    "slow:\n"
    "  %ours = call ptr @pol_impl_arena_malloc(i64 %size, ptr %slot)\n"
    "  ret ptr %ours\n"
    "libc:\n"
    "  %theirs = call ptr @malloc(i64 %size)\n"
    "  ret ptr %theirs\n"
    "}\n"
    "declare void @llvm.assume(i1)\n"

    "define void @pol.free(ptr %item, ptr %slot) " HELPER
    "  %none = icmp eq ptr %slot, null\n"
    "  br i1 %none, label %libc, label %done\n"
    "libc:\n"
    "  call void @free(ptr %item)\n"
    "  br label %done\n"
    "done:\n"
    "  ret void\n"
    "}\n"

    /* The buffer may next hold items of other types, so no access may move across this. */
    "define void @pol.rewind(ptr %slot) " HELPER
    "  call void asm sideeffect \"\", \"r,~{memory}\"(ptr %slot) nounwind\n"
    "  %size_at = getelementptr i8, ptr %slot, i64 12\n"
    "  %cursor_at = getelementptr i8, ptr %slot, i64 16\n"
    "  %limit_at = getelementptr i8, ptr %slot, i64 24\n"
    "  %buffer = getelementptr i8, ptr %slot, i64 32\n"
    "  %size = load i32, ptr %size_at\n"
    "  %limit = getelementptr i8, ptr %buffer, i32 %size\n"
    "  store ptr %buffer, ptr %cursor_at\n"
    "  store ptr %limit, ptr %limit_at\n"
    "  %chunks = load ptr, ptr %slot\n"
    "  %has_none = icmp eq ptr %chunks, null\n"
    "  br i1 %has_none, label %done, label %slow\n"
    "slow:\n"
    "  call void @pol_impl_arena_free_chunks(ptr %slot)\n"
    "  br label %done\n"
    "done:\n"
    "  ret void\n"
    "}\n"

    EITHER("calloc", "i64 %count, i64 %size")
    EITHER("strdup", "ptr %text")
    EITHER("strndup", "ptr %text, i64 %size")
    EITHER("realloc", "ptr %item, i64 %size");
/* clang-format on */

static bool link_text(const struct program *program, const char *text)
{
    LLVMModuleRef helpers;
    char *message = NULL;
    LLVMMemoryBufferRef buffer =
        LLVMCreateMemoryBufferWithMemoryRangeCopy(text, strlen(text), "helpers");
    if (LLVMParseIRInContext(program->context, buffer, &helpers, &message)) {
        (void)fprintf(stderr, "polder cc: this LLVM does not understand our helpers: %s\n",
                      message);
        return false;
    }
    LLVMSetTarget(helpers, LLVMGetTarget(program->module));
    LLVMSetDataLayout(helpers, LLVMGetDataLayoutStr(program->module));
    /* Linking leaves out the declarations that nothing uses. */
    for (LLVMValueRef each = LLVMGetFirstFunction(helpers); each;
         each = LLVMGetNextFunction(each)) {
        if (starts_with(name_of(each), "pol_impl_") && !LLVMGetFirstUse(each) &&
            !LLVMGetNamedFunction(program->module, name_of(each)))
            LLVMAddFunction(program->module, name_of(each), LLVMGlobalGetValueType(each));
    }
    return !LLVMLinkModules2(program->module, helpers);
}

bool add_helpers(const struct program *program)
{
    return link_text(program, for_regions) &&
           (!program->options.malloc || link_text(program, for_arenas));
}

void remove_unused_helpers(const struct program *program)
{
    for (int pass = 0; pass < 2; pass++) { /* the second is for what only the helpers called */
        for (LLVMValueRef each = LLVMGetFirstFunction(program->module), next; each; each = next) {
            next = LLVMGetNextFunction(each);
            bool is_helper = starts_with(name_of(each), "pol.");
            if (is_helper)
                LLVMSetLinkage(each, LLVMInternalLinkage);
            if (!LLVMGetFirstUse(each) && (is_helper || LLVMIsDeclaration(each)))
                LLVMDeleteFunction(each);
        }
    }
}
