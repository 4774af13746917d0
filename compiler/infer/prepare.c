/* Makes a module fit for the analysis. Local variables go into registers, where their uses are
 * known one by one. A call through a pointer whose few targets are all known becomes a call of a
 * dispatcher, which calls each by name. */
#include "compiler/infer/library.h"
#include "compiler/infer/rewrite.h"

#include <llvm-c/Error.h>
#include <llvm-c/Transforms/PassBuilder.h>
#include <polder/channel.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    MOST_TARGETS = 16,
    MOST_STEPS = 400,
    LARGEST_COPIED_MESSAGE = 64
};

/* `pol_send(ch, &list)` would keep `list` in memory, so a copy of it is sent. */
static void send_copy(const struct program *program, LLVMBuilderRef builder, LLVMValueRef send)
{
    static const char begins[] = "llvm.lifetime.start";
    LLVMValueRef variable = LLVMGetOperand(send, 1);
    int64_t size;
    if (!LLVMIsAAllocaInst(variable) || !is_constant(LLVMGetOperand(send, 2), &size))
        return;
    size = size == (int64_t)POL_IMPL_POINTER_SIZE ? WORD : size;
    LLVMTypeRef type = LLVMGetAllocatedType(variable), pointer = LLVMTypeOf(variable);
    if (size > LARGEST_COPIED_MESSAGE || size != (int64_t)LLVMABISizeOfType(program->layout, type))
        return;
    LLVMValueRef function = LLVMGetBasicBlockParent(LLVMGetInstructionParent(send));
    place_before(builder, LLVMGetFirstInstruction(LLVMGetEntryBasicBlock(function)));
    LLVMValueRef copy = LLVMBuildAlloca(builder, type, "");
    LLVMValueRef arguments[] = {
        LLVMConstInt(LLVMInt64TypeInContext(program->context), (uint64_t)size, false), copy};
    LLVMValueRef begin = LLVMGetIntrinsicDeclaration(
        program->module, LLVMLookupIntrinsicID(begins, sizeof begins - 1), &pointer, 1);
    place_before(builder, send);
    LLVMBuildCall2(builder, LLVMGlobalGetValueType(begin), begin, arguments, 2, "");
    LLVMBuildMemCpy(builder, copy, LLVMGetAlignment(copy), variable, LLVMGetAlignment(variable),
                    arguments[0]);
    LLVMSetOperand(send, 1, copy);
}

static void send_copies(struct program *program, LLVMBuilderRef builder)
{
    LLVMValueRef send = LLVMGetNamedFunction(program->module, "pol_chan_send");
    for (LLVMUseRef use = send ? LLVMGetFirstUse(send) : NULL; use; use = LLVMGetNextUse(use)) {
        LLVMValueRef call = LLVMGetUser(use);
        if (LLVMIsACallInst(call) && LLVMGetCalledValue(call) == send &&
            library_function_for(program, call))
            send_copy(program, builder, call);
    }
}

static bool promote_variables(const struct program *program)
{
    struct list unoptimised = {0};
    for (LLVMValueRef each = LLVMGetFirstFunction(program->module); each;
         each = LLVMGetNextFunction(each)) {
        if (has_attribute(each, "optnone")) {
            LLVMRemoveEnumAttributeAtIndex(each, LLVMAttributeFunctionIndex,
                                           attribute_kind("optnone"));
            list_add(&unoptimised, each);
        }
    }
    LLVMPassBuilderOptionsRef options = LLVMCreatePassBuilderOptions();
    LLVMErrorRef error =
        LLVMRunPasses(program->module, "function(sroa<preserve-cfg>)", NULL, options);
    LLVMDisposePassBuilderOptions(options);
    FOR_EACH (LLVMValueRef, each, &unoptimised)
        LLVMAddAttributeAtIndex(each, LLVMAttributeFunctionIndex,
                                new_attribute(program, "optnone"));
    list_free(&unoptimised);
    if (error)
        (void)fprintf(stderr, "polder cc: %s\n", LLVMGetErrorMessage(error));
    return !error;
}

/* A search for all the constants that a pointer can be. */
struct search {
    const struct program *program;
    struct list found;
    struct map seen;
    unsigned *steps;
};

static bool find_origins(struct search *search, LLVMValueRef value);

static bool find_arguments(struct search *search, LLVMValueRef parameter)
{
    LLVMValueRef function = LLVMGetParamParent(parameter);
    unsigned index = 0;
    while (LLVMGetParam(function, index) != parameter)
        index++;
    bool is_known = has_local_linkage(function);
    for (LLVMUseRef use = LLVMGetFirstUse(function); use && is_known; use = LLVMGetNextUse(use)) {
        LLVMValueRef call = LLVMGetUser(use);
        is_known = LLVMIsACallInst(call) &&
                   LLVMGetOperandUse(call, (unsigned)LLVMGetNumOperands(call) - 1) == use &&
                   LLVMGetCalledFunctionType(call) == LLVMGlobalGetValueType(function) &&
                   find_origins(search, LLVMGetOperand(call, index));
    }
    return is_known;
}

/* The elements of a constant that are `offset` bytes into it, give or take multiples of `stride`.
 */
static bool find_elements(struct search *search, LLVMValueRef constant, int64_t offset,
                          int64_t stride)
{
    LLVMTargetDataRef layout = search->program->layout;
    LLVMTypeRef type = LLVMTypeOf(constant);
    bool is_struct = LLVMGetTypeKind(type) == LLVMStructTypeKind;
    if (LLVMIsNull(constant) || LLVMIsUndef(constant))
        return true;
    if (!is_struct && LLVMGetTypeKind(type) != LLVMArrayTypeKind)
        return (stride ? offset % stride : offset) != 0 || find_origins(search, constant);
    LLVMValueRef element;
    for (unsigned i = 0; (element = LLVMGetAggregateElement(constant, i)); i++) {
        uint64_t at = is_struct ? LLVMOffsetOfElement(layout, type, i)
                                : i * LLVMABISizeOfType(layout, LLVMTypeOf(element));
        if (++*search->steps > MOST_STEPS ||
            !find_elements(search, element, offset - (int64_t)at, stride))
            return false;
    }
    return true;
}

/* Adds what an address computation does to an offset and a stride; false if that is too hard. */
static bool add_indices(LLVMTargetDataRef layout, LLVMValueRef address, int64_t *offset,
                        int64_t *stride)
{
    LLVMTypeRef type = LLVMGetGEPSourceElementType(address);
    for (unsigned i = 1; i < (unsigned)LLVMGetNumOperands(address); i++) {
        int64_t index = 0;
        bool is_known = is_constant(LLVMGetOperand(address, i), &index);
        if (i > 1 && LLVMGetTypeKind(type) == LLVMStructTypeKind) {
            *offset += (int64_t)LLVMOffsetOfElement(layout, type, (unsigned)index);
            type = LLVMStructGetTypeAtIndex(type, (unsigned)index);
            continue;
        }
        type = i > 1 ? LLVMGetElementType(type) : type;
        int64_t size = (int64_t)LLVMABISizeOfType(layout, type);
        if (is_known ? llabs(index) > MOST_STEPS : *stride != 0)
            return false;
        *offset += index * size;
        *stride = is_known ? *stride : size;
    }
    return true;
}

static bool is_element_address(LLVMValueRef value)
{
    return LLVMIsAGetElementPtrInst(value) ||
           (LLVMIsAConstantExpr(value) && LLVMGetConstOpcode(value) == LLVMGetElementPtr);
}

/* The words of a variable that are `offset` bytes into it, give or take multiples of `stride`. */
struct words {
    int64_t offset, stride;
};

static int64_t common_stride(int64_t one, int64_t other)
{
    return other ? common_stride(other, one % other) : one;
}

static bool find_in_store(struct search *search, LLVMValueRef stored, struct words at,
                          struct words wanted)
{
    int64_t size = (int64_t)LLVMStoreSizeOfType(search->program->layout, LLVMTypeOf(stored));
    int64_t stride = common_stride(at.stride, wanted.stride), gap = wanted.offset - at.offset;
    if (stride)
        gap = (gap % stride + stride) % stride;
    if (gap == 0 && stride % WORD == 0)
        return find_origins(search, stored);
    return stride ? gap >= size && stride - gap >= WORD : gap >= size || gap <= -WORD;
}

/* What is stored in the wanted words by way of an address. False if that is used for anything but
 * loads and stores. */
static bool find_stored(struct search *search, LLVMValueRef address, struct words at,
                        struct words wanted)
{
    bool is_known = true;
    for (LLVMUseRef use = LLVMGetFirstUse(address); use && is_known; use = LLVMGetNextUse(use)) {
        LLVMValueRef user = LLVMGetUser(use);
        struct words further = at;
        if (is_element_address(user))
            is_known =
                ++*search->steps <= MOST_STEPS &&
                add_indices(search->program->layout, user, &further.offset, &further.stride) &&
                find_stored(search, user, further, wanted);
        else if (LLVMIsAStoreInst(user) && LLVMGetOperand(user, 0) != address)
            is_known = find_in_store(search, LLVMGetOperand(user, 0), at, wanted);
        else
            is_known = LLVMIsALoadInst(user);
    }
    return is_known;
}

static bool find_loaded(struct search *search, LLVMValueRef address)
{
    struct words wanted = {0};
    for (; is_element_address(address); address = LLVMGetOperand(address, 0)) {
        if (!add_indices(search->program->layout, address, &wanted.offset, &wanted.stride))
            return false;
    }
    struct search tables = {.program = search->program, .steps = search->steps};
    bool is_known = find_origins(&tables, address);
    FOR_EACH (LLVMValueRef, table, &tables.found) {
        is_known =
            is_known && LLVMIsAGlobalVariable(table) && has_local_linkage(table) &&
            find_elements(search, LLVMGetInitializer(table), wanted.offset, wanted.stride) &&
            (LLVMIsGlobalConstant(table) ||
             (!LLVMGetSection(table) && find_stored(search, table, (struct words){0}, wanted)));
    }
    list_free(&tables.found);
    map_free(&tables.seen);
    return is_known;
}

static bool find_origins(struct search *search, LLVMValueRef value)
{
    if (++*search->steps > MOST_STEPS || !is_pointer_type(LLVMTypeOf(value)))
        return false;
    if (LLVMIsNull(value) || LLVMIsUndef(value) || !map_put(&search->seen, value, NULL, value))
        return true;
    if (LLVMIsAFunction(value) || LLVMIsAGlobalVariable(value)) {
        list_add(&search->found, value);
        return search->found.count <= MOST_TARGETS;
    }
    if (LLVMIsAArgument(value))
        return find_arguments(search, value);
    if (LLVMIsALoadInst(value))
        return !LLVMGetVolatile(value) && find_loaded(search, LLVMGetOperand(value, 0));
    if (!LLVMIsAPHINode(value) && !LLVMIsASelectInst(value))
        return false;
    for (int i = LLVMIsASelectInst(value) != NULL; i < LLVMGetNumOperands(value); i++) {
        if (!find_origins(search, LLVMGetOperand(value, (unsigned)i)))
            return false;
    }
    return true;
}

/* It takes the call's arguments, and then the pointer. */
static LLVMValueRef new_dispatcher(const struct program *program, LLVMBuilderRef builder,
                                   LLVMValueRef call, const struct list *targets)
{
    LLVMValueRef dispatcher = LLVMAddFunction(program->module, "pol.dispatch",
                                              with_pointers(LLVMGetCalledFunctionType(call), 1));
    LLVMSetLinkage(dispatcher, LLVMInternalLinkage);
    copy_parameter_attributes(call, dispatcher);
    copy_target_attributes(LLVMGetBasicBlockParent(LLVMGetInstructionParent(call)), dispatcher);
    LLVMAddAttributeAtIndex(dispatcher, LLVMAttributeFunctionIndex,
                            new_attribute(program, "nounwind"));
    LLVMSetCurrentDebugLocation2(builder, NULL);
    LLVMPositionBuilderAtEnd(builder,
                             LLVMAppendBasicBlockInContext(program->context, dispatcher, ""));
    FOR_EACH (LLVMValueRef, target, targets) {
        LLVMBasicBlockRef hit = LLVMAppendBasicBlockInContext(program->context, dispatcher, "");
        LLVMBasicBlockRef miss = LLVMAppendBasicBlockInContext(program->context, dispatcher, "");
        LLVMBuildCondBr(builder,
                        LLVMBuildICmp(builder, LLVMIntEQ, LLVMGetLastParam(dispatcher), target, ""),
                        hit, miss);
        LLVMPositionBuilderAtEnd(builder, hit);
        return_result(builder,
                      forward_call(builder, dispatcher, LLVMCountParams(target), target, NULL));
        LLVMPositionBuilderAtEnd(builder, miss);
    }
    LLVMValueRef trap = LLVMGetIntrinsicDeclaration(
        program->module, LLVMLookupIntrinsicID("llvm.trap", sizeof "llvm.trap" - 1), NULL, 0);
    LLVMBuildCall2(builder, LLVMGlobalGetValueType(trap), trap, NULL, 0, "");
    LLVMBuildUnreachable(builder);
    return dispatcher;
}

static bool may_dispatch(LLVMValueRef call, LLVMValueRef target)
{
    return LLVMIsAFunction(target) &&
           LLVMGlobalGetValueType(target) == LLVMGetCalledFunctionType(call) &&
           LLVMGetFunctionCallConv(target) == LLVMCCallConv &&
           !has_attribute(target, "returns_twice") &&
           (!LLVMIsDeclaration(target) || has_attribute(target, "nounwind"));
}

static void resolve_call(struct program *program, LLVMBuilderRef builder, LLVMValueRef call)
{
    LLVMValueRef pointer = LLVMGetCalledValue(call);
    LLVMValueRef caller = LLVMGetBasicBlockParent(LLVMGetInstructionParent(call));
    if (LLVMIsAConstant(pointer) || LLVMIsAInlineAsm(pointer) || LLVMGetNumOperandBundles(call) ||
        LLVMGetTailCallKind(call) == LLVMTailCallKindMustTail ||
        !has_attribute(caller, "nounwind") || LLVMIsFunctionVarArg(LLVMGetCalledFunctionType(call)))
        return;
    unsigned steps = 0;
    struct search search = {.program = program, .steps = &steps};
    bool is_known = find_origins(&search, pointer) && search.found.count;
    FOR_EACH (LLVMValueRef, target, &search.found)
        is_known = is_known && may_dispatch(call, target);
    if (is_known) {
        struct list extra = {0};
        list_add(&extra, pointer);
        redirect_call(builder, call, new_dispatcher(program, builder, call, &search.found), &extra);
        list_free(&extra);
    }
    list_free(&search.found);
    map_free(&search.seen);
}

bool prepare_module(struct program *program)
{
    LLVMBuilderRef builder = LLVMCreateBuilderInContext(program->context);
    send_copies(program, builder);
    if (!promote_variables(program))
        return false;
    for (LLVMValueRef function = LLVMGetFirstFunction(program->module); function;
         function = LLVMGetNextFunction(function)) {
        for (LLVMBasicBlockRef block = LLVMGetFirstBasicBlock(function); block;
             block = LLVMGetNextBasicBlock(block)) {
            for (LLVMValueRef at = LLVMGetFirstInstruction(block), next; at; at = next) {
                next = LLVMGetNextInstruction(at);
                if (LLVMIsACallInst(at))
                    resolve_call(program, builder, at);
            }
        }
    }
    LLVMDisposeBuilder(builder);
    return true;
}
