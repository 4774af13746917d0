/* See rewrite.h. */
#include "compiler/infer/rewrite.h"

#include <llvm-c/DebugInfo.h>
#include <stdlib.h>
#include <string.h>

unsigned attribute_kind(const char *name)
{
    return LLVMGetEnumAttributeKindForName(name, strlen(name));
}

LLVMAttributeRef new_attribute(const struct program *program, const char *name)
{
    return LLVMCreateEnumAttribute(program->context, attribute_kind(name), 0);
}

LLVMTypeRef with_pointers(LLVMTypeRef type, size_t count)
{
    size_t own = LLVMCountParamTypes(type);
    LLVMTypeRef *parameters = allocate_zeroed(own + count, sizeof(LLVMTypeRef));
    LLVMGetParamTypes(type, parameters);
    for (size_t i = 0; i < count; i++)
        parameters[own + i] = LLVMPointerTypeInContext(LLVMGetTypeContext(type), 0);
    type = LLVMFunctionType(LLVMGetReturnType(type), parameters, (unsigned)(own + count), false);
    free(parameters);
    return type;
}

/* What the program declares `pure` writes to its slots now, and may release memory. */
static bool still_holds(LLVMAttributeRef attribute, LLVMAttributeIndex index)
{
    if (!LLVMIsEnumAttribute(attribute))
        return true;
    unsigned kind = LLVMGetEnumAttributeKind(attribute);
    if (index == LLVMAttributeReturnIndex) /* an item can be reached from its slot */
        return kind != attribute_kind("noalias");
    return kind != attribute_kind("memory") && kind != attribute_kind("nofree");
}

static void copy_attributes(LLVMValueRef from, LLVMValueRef to, LLVMAttributeIndex index)
{
    bool is_function = LLVMIsAFunction(from);
    unsigned count = is_function ? LLVMGetAttributeCountAtIndex(from, index)
                                 : LLVMGetCallSiteAttributeCount(from, index);
    if (!count)
        return;
    LLVMAttributeRef *attributes = allocate_zeroed(count, sizeof(LLVMAttributeRef));
    (is_function ? LLVMGetAttributesAtIndex : LLVMGetCallSiteAttributes)(from, index, attributes);
    for (unsigned i = 0; i < count; i++) {
        if (still_holds(attributes[i], index))
            (LLVMIsAFunction(to) ? LLVMAddAttributeAtIndex
                                 : LLVMAddCallSiteAttribute)(to, index, attributes[i]);
    }
    free(attributes);
}

void copy_parameter_attributes(LLVMValueRef from, LLVMValueRef to)
{
    unsigned count = LLVMIsAFunction(from) ? LLVMCountParams(from) : LLVMGetNumArgOperands(from);
    for (unsigned i = 0; i <= count; i++)
        copy_attributes(from, to, i);
}

void copy_target_attributes(LLVMValueRef function, LLVMValueRef to)
{
    static const char *const names[] = {"target-cpu", "target-features", "min-legal-vector-width"};
    for (size_t i = 0; i < sizeof names / sizeof *names; i++) {
        LLVMAttributeRef attribute = LLVMGetStringAttributeAtIndex(
            function, LLVMAttributeFunctionIndex, names[i], (unsigned)strlen(names[i]));
        if (attribute)
            LLVMAddAttributeAtIndex(to, LLVMAttributeFunctionIndex, attribute);
    }
    LLVMAttributeRef tables = LLVMGetEnumAttributeAtIndex(function, LLVMAttributeFunctionIndex,
                                                          attribute_kind("uwtable"));
    if (tables)
        LLVMAddAttributeAtIndex(to, LLVMAttributeFunctionIndex, tables);
}

LLVMValueRef move_body(const struct program *program, LLVMValueRef function, size_t count)
{
    LLVMValueRef moved =
        LLVMAddFunction(program->module, lasting_text("%s.regions", name_of(function)),
                        with_pointers(LLVMGlobalGetValueType(function), count));
    LLVMSetLinkage(moved, LLVMInternalLinkage);
    LLVMSetFunctionCallConv(moved, LLVMGetFunctionCallConv(function));
    LLVMSetAlignment(moved, LLVMGetAlignment(function));
    if (LLVMGetSection(function))
        LLVMSetSection(moved, LLVMGetSection(function));
    copy_parameter_attributes(function, moved);
    copy_attributes(function, moved, LLVMAttributeFunctionIndex);
    LLVMSetSubprogram(moved, LLVMGetSubprogram(function));
    LLVMSetSubprogram(function, NULL);
    for (LLVMBasicBlockRef block; (block = LLVMGetFirstBasicBlock(function));) {
        LLVMRemoveBasicBlockFromParent(block);
        LLVMAppendExistingBasicBlock(moved, block);
    }
    for (unsigned i = 0; i < LLVMCountParams(function); i++)
        LLVMReplaceAllUsesWith(LLVMGetParam(function, i), LLVMGetParam(moved, i));
    return moved;
}

void place_before(LLVMBuilderRef builder, LLVMValueRef instruction)
{
    LLVMPositionBuilderBefore(builder, instruction);
    LLVMSetCurrentDebugLocation2(builder, LLVMInstructionGetDebugLoc(instruction));
}

static LLVMValueRef finish_call(LLVMBuilderRef builder, LLVMValueRef callee, struct list *arguments,
                                const struct list *extra)
{
    for (size_t i = 0; extra && i < extra->count; i++)
        list_add(arguments, extra->items[i]);
    LLVMValueRef call =
        LLVMBuildCall2(builder, LLVMGlobalGetValueType(callee), callee,
                       (LLVMValueRef *)arguments->items, (unsigned)arguments->count, "");
    LLVMSetInstructionCallConv(call, LLVMGetFunctionCallConv(callee));
    list_free(arguments);
    return call;
}

LLVMValueRef forward_call(LLVMBuilderRef builder, LLVMValueRef caller, unsigned count,
                          LLVMValueRef callee, const struct list *extra)
{
    struct list arguments = {0};
    for (unsigned i = 0; i < count; i++)
        list_add(&arguments, LLVMGetParam(caller, i));
    LLVMValueRef call = finish_call(builder, callee, &arguments, extra);
    copy_parameter_attributes(callee, call);
    return call;
}

void return_result(LLVMBuilderRef builder, LLVMValueRef call)
{
    if (LLVMGetTypeKind(LLVMTypeOf(call)) == LLVMVoidTypeKind)
        LLVMBuildRetVoid(builder);
    else
        LLVMBuildRet(builder, call);
}

LLVMValueRef redirect_call(LLVMBuilderRef builder, LLVMValueRef call, LLVMValueRef callee,
                           const struct list *extra)
{
    struct list arguments = {0};
    unsigned count = LLVMGetNumArgOperands(call);
    for (unsigned i = 0; i < count; i++)
        list_add(&arguments, LLVMGetOperand(call, i));
    place_before(builder, call);
    LLVMValueRef redirected = finish_call(builder, callee, &arguments, extra);
    copy_parameter_attributes(call, redirected);
    if (LLVMGetTypeKind(LLVMTypeOf(call)) != LLVMVoidTypeKind)
        LLVMReplaceAllUsesWith(call, redirected);
    LLVMInstructionEraseFromParent(call);
    return redirected;
}
