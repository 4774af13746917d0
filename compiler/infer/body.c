/* Reading a function into arrays, and small questions about LLVM's values. */
#include "compiler/infer/program.h"

#include <stdlib.h>
#include <string.h>

const char *name_of(LLVMValueRef value)
{
    size_t length;
    return LLVMGetValueName2(value, &length);
}

bool has_attribute(LLVMValueRef function, const char *name)
{
    unsigned kind = LLVMGetEnumAttributeKindForName(name, strlen(name));
    return LLVMGetEnumAttributeAtIndex(function, LLVMAttributeFunctionIndex, kind) != NULL;
}

bool has_local_linkage(LLVMValueRef global)
{
    LLVMLinkage linkage = LLVMGetLinkage(global);
    return linkage == LLVMInternalLinkage || linkage == LLVMPrivateLinkage;
}

bool is_pointer_type(LLVMTypeRef type)
{
    return LLVMGetTypeKind(type) == LLVMPointerTypeKind;
}

bool is_call(LLVMValueRef value)
{
    return LLVMIsACallInst(value) || LLVMIsAInvokeInst(value) || LLVMIsACallBrInst(value);
}

bool is_constant(LLVMValueRef value, int64_t *number)
{
    if (!LLVMIsAConstantInt(value) || LLVMGetIntTypeWidth(LLVMTypeOf(value)) > 64)
        return false;
    *number = LLVMConstIntGetSExtValue(value);
    return true;
}

struct value *value_of(const struct function *function, LLVMValueRef ref)
{
    return map_get(&function->places, ref, NULL);
}

struct block *block_of(const struct function *function, LLVMBasicBlockRef ref)
{
    return map_get(&function->places, ref, function);
}

static struct block *meet_block(struct function *function, LLVMBasicBlockRef ref)
{
    struct block *block = lasting(1, sizeof *block);
    block->ref = ref;
    map_put(&function->places, ref, function, block);
    return block;
}

/* Lists the blocks in reverse postorder. */
static void find_blocks(struct function *function)
{
    struct list path = {0}, finished = {0};
    list_add(&path, meet_block(function, LLVMGetEntryBasicBlock(function->ref)));
    while (path.count) {
        struct block *block = path.items[path.count - 1];
        LLVMValueRef terminator = LLVMGetBasicBlockTerminator(block->ref);
        if (block->successors.count == LLVMGetNumSuccessors(terminator)) {
            list_add(&finished, block);
            path.count--;
            continue;
        }
        LLVMBasicBlockRef ref = LLVMGetSuccessor(terminator, (unsigned)block->successors.count);
        struct block *next = block_of(function, ref);
        if (!next) {
            next = meet_block(function, ref);
            list_add(&path, next);
        }
        list_add(&block->successors, next);
        list_add(&next->predecessors, block);
    }
    while (finished.count) {
        struct block *block = finished.items[--finished.count];
        block->index = (unsigned)function->blocks.count;
        list_add(&function->blocks, block);
    }
    list_free(&path);
    list_free(&finished);
}

static long read_flow_edge(const void *context, size_t vertex, size_t edge)
{
    const struct block *block = ((const struct function *)context)->blocks.items[vertex];
    if (edge == block->successors.count)
        return NO_MORE_EDGES;
    return ((const struct block *)block->successors.items[edge])->index;
}

static void find_loops(struct function *function)
{
    size_t count = function->blocks.count;
    unsigned *loops = allocate_zeroed(count, sizeof *loops);
    bool *is_in_loop = allocate_zeroed(count, sizeof *is_in_loop);
    find_components(count, read_flow_edge, function, loops, is_in_loop);
    FOR_EACH (struct block *, block, &function->blocks) {
        block->loop = loops[block->index];
        block->is_in_loop = is_in_loop[block->index];
        function->has_loops |= block->is_in_loop;
    }
    free(loops);
    free(is_in_loop);
}

static void add_value(struct function *function, LLVMValueRef ref, struct block *block)
{
    struct value *value = &function->values[function->value_count++];
    *value = (struct value){.ref = ref, .block = block};
    if (block)
        value->opcode = LLVMGetInstructionOpcode(ref);
    map_put(&function->places, ref, NULL, value);
}

void read_body(struct function *function)
{
    find_blocks(function);
    find_loops(function);
    size_t count = function->parameter_count = LLVMCountParams(function->ref);
    FOR_EACH (struct block *, block, &function->blocks) {
        for (LLVMValueRef at = LLVMGetFirstInstruction(block->ref); at;
             at = LLVMGetNextInstruction(at))
            count++;
    }
    function->values = lasting(count, sizeof *function->values);
    for (unsigned i = 0; i < function->parameter_count; i++)
        add_value(function, LLVMGetParam(function->ref, i), NULL);
    FOR_EACH (struct block *, block, &function->blocks) {
        block->first = block->after_phis = function->value_count;
        for (LLVMValueRef at = LLVMGetFirstInstruction(block->ref); at;
             at = LLVMGetNextInstruction(at)) {
            add_value(function, at, block);
            block->after_phis += LLVMIsAPHINode(at) != NULL;
        }
        block->end = function->value_count;
    }
    function->serial = function->program->values;
    function->program->values += function->value_count;
}
