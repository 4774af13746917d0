/* The call graph, and the order of the analysis: callees first, and mutually recursive functions
 * again and again until their summaries rest. */
#include "compiler/infer/library.h"

#include <llvm-c/DebugInfo.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum {
    /* A collapsed summary has only flags left to gain, so this is never reached. */
    MOST_ROUNDS = 200
};

struct function *function_of(const struct program *program, LLVMValueRef ref)
{
    return ref ? map_get(&program->by_value, ref, NULL) : NULL;
}

struct function *direct_callee(const struct program *program, LLVMValueRef call)
{
    struct function *callee = function_of(program, LLVMGetCalledValue(call));
    return callee && LLVMGlobalGetValueType(callee->ref) == LLVMGetCalledFunctionType(call) ? callee
                                                                                            : NULL;
}

static bool may_be_replaced(const struct program *program, LLVMValueRef function)
{
    static const char flag[] = "SemanticInterposition";
    return !has_local_linkage(function) &&
           (LLVMGetLinkage(function) != LLVMExternalLinkage ||
            LLVMGetModuleFlag(program->module, flag, sizeof flag - 1));
}

static void list_functions(struct program *program)
{
    for (LLVMValueRef ref = LLVMGetFirstFunction(program->module); ref;
         ref = LLVMGetNextFunction(ref)) {
        const char *name = name_of(ref);
        bool is_used = LLVMGetFirstUse(ref) != NULL;
        program->jumps |= is_used && (strstr(name, "setjmp") || strstr(name, "longjmp"));
        program->has_current_group |= is_used && strcmp(name, "pol_group_current") == 0;
        if (LLVMIsDeclaration(ref) || LLVMGetLinkage(ref) == LLVMAvailableExternallyLinkage)
            continue;
        struct function *function = lasting(1, sizeof *function);
        *function =
            (struct function){.program = program, .ref = ref, .name = lasting_text("%s", name)};
        function->index = program->functions.count;
        list_add(&program->functions, function);
        if (!may_be_replaced(program, ref))
            map_put(&program->by_value, ref, NULL, function);
    }
}

static bool returns_twice(LLVMValueRef call)
{
    static const char name[] = "returns_twice";
    LLVMValueRef callee = LLVMGetCalledValue(call);
    unsigned kind = LLVMGetEnumAttributeKindForName(name, sizeof name - 1);
    return LLVMGetCallSiteEnumAttribute(call, LLVMAttributeFunctionIndex, kind) ||
           (LLVMIsAFunction(callee) &&
            (has_attribute(callee, name) || starts_with(name_of(callee), "llvm.eh.sjlj.setjmp")));
}

static bool looks_at_frame(LLVMValueRef call)
{
    const char *name = LLVMIsAIntrinsicInst(call) ? name_of(LLVMGetCalledValue(call)) : "";
    return starts_with(name, "llvm.returnaddress") || starts_with(name, "llvm.frameaddress");
}

static void read_call(struct function *function, const struct value *value)
{
    struct program *program = function->program;
    if (value->opcode == LLVMInvoke)
        function->opaque = "has clean-ups for exceptions";
    else if (value->opcode == LLVMCallBr)
        function->opaque = "has assembly that jumps";
    else if (returns_twice(value->ref))
        function->opaque = "calls setjmp, or another function that returns twice";
    else if (LLVMGetTailCallKind(value->ref) == LLVMTailCallKindMustTail)
        function->opaque = "has a musttail call";
    if (looks_at_frame(value->ref))
        function->fixed = "looks at its own frame";
    struct function *callee = library_function_for(program, value->ref)
                                  ? callback_of(program, value->ref)
                                  : direct_callee(program, value->ref);
    if (callee && map_put(&function->places, callee, callee, callee)) {
        list_add(&function->callees, callee);
        list_add(&callee->callers, function);
    }
}

static void read_function(struct function *function)
{
    read_body(function);
    if (LLVMIsFunctionVarArg(LLVMGlobalGetValueType(function->ref)))
        function->fixed = "takes variable arguments";
    if (may_be_replaced(function->program, function->ref))
        function->fixed = "may be replaced by another definition";
    if (has_attribute(function->ref, "naked"))
        function->opaque = "is naked";
    for (LLVMUseRef use = LLVMGetFirstUse(function->ref); use; use = LLVMGetNextUse(use)) {
        if (LLVMIsABlockAddress(LLVMGetUser(use)))
            function->fixed = "takes the address of a label";
    }
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        if (is_call(function->values[i].ref))
            read_call(function, &function->values[i]);
    }
    function->fixed = function->opaque ? function->opaque : function->fixed;
    function->summary.ends = lasting(function->parameter_count + 1, sizeof(struct cell));
    function->summary.only_frees = true;
}

/* Whether the use is a call, or makes the function the first of a goroutine. */
static bool is_known_use(struct function *function, LLVMValueRef user)
{
    if (LLVMIsAConstantStruct(user)) {
        LLVMUseRef use = LLVMGetFirstUse(user);
        return !use || (LLVMIsAGlobalVariable(LLVMGetUser(use)) &&
                        strstr(name_of(LLVMGetUser(use)), ".pol_impl_this"));
    }
    if (!is_call(user) || !LLVMIsAFunction(LLVMGetCalledValue(user)))
        return false;
    return direct_callee(function->program, user) == function ||
           callback_of(function->program, user) == function ||
           starts_with(name_of(LLVMGetCalledValue(user)), "pol_");
}

/* Unknown code that calls us might have called setjmp first. */
static void find_foreign_callees(struct program *program)
{
    struct list found = {0};
    FOR_EACH (struct function *, function, &program->functions) {
        function->is_foreign_callee =
            !has_local_linkage(function->ref) && strcmp(function->name, "main") != 0;
        for (LLVMUseRef use = LLVMGetFirstUse(function->ref); use; use = LLVMGetNextUse(use))
            function->is_foreign_callee |= !is_known_use(function, LLVMGetUser(use));
        if (function->is_foreign_callee)
            list_add(&found, function);
    }
    FOR_EACH (const struct function *, function, &found) {
        FOR_EACH (struct function *, callee, &function->callees) {
            if (!callee->is_foreign_callee && !starts_with(callee->name, "pol_impl_entry_")) {
                callee->is_foreign_callee = true;
                list_add(&found, callee);
            }
        }
    }
    list_free(&found);
}

static long read_call_edge(const void *context, size_t vertex, size_t edge)
{
    const struct function *function = ((const struct program *)context)->functions.items[vertex];
    if (edge == function->callees.count)
        return NO_MORE_EDGES;
    return (long)((const struct function *)function->callees.items[edge])->index;
}

static int by_component(const void *a, const void *b)
{
    const struct function *first = *(struct function *const *)a,
                          *second = *(struct function *const *)b;
    if (first->component != second->component)
        return first->component < second->component ? -1 : 1;
    return first->index < second->index ? -1 : first->index > second->index;
}

static void sort_functions(struct program *program)
{
    size_t count = program->functions.count;
    unsigned *components = allocate_zeroed(count, sizeof *components);
    bool *is_recursive = allocate_zeroed(count, sizeof *is_recursive);
    find_components(count, read_call_edge, program, components, is_recursive);
    FOR_EACH (struct function *, function, &program->functions) {
        function->component = components[function_index];
        function->is_recursive = is_recursive[function_index];
    }
    qsort(program->functions.items, count, sizeof(void *), by_component);
    free(components);
    free(is_recursive);
}

/* Returns whether its summary changed. */
static bool analyse_function(struct function *function)
{
    if (++function->rounds > MOST_ROUNDS)
        function->opaque = function->fixed = "is part of a recursion that is too hard to follow";
    model_function(function);
    if (function->rounds > 1)
        keep_last_summary(function);
    plan_function(function);
    return summarize(function);
}

static void analyse_component(struct list *pending)
{
    FOR_EACH (struct function *, function, pending) {
        function->is_stale = false;
        if (!analyse_function(function))
            continue;
        FOR_EACH (struct function *, caller, &function->callers) {
            if (caller->component == function->component && !caller->is_stale) {
                caller->is_stale = true;
                list_add(pending, caller);
            }
        }
    }
    pending->count = 0;
}

void analyse_program(struct program *program)
{
    list_functions(program);
    FOR_EACH (struct function *, function, &program->functions)
        read_function(function);
    find_foreign_callees(program);
    sort_functions(program);
    struct list pending = {0};
    FOR_EACH (struct function *, function, &program->functions) {
        if (pending.count &&
            ((struct function *)pending.items[0])->component != function->component)
            analyse_component(&pending);
        function->is_stale = true;
        list_add(&pending, function);
    }
    analyse_component(&pending);
    list_free(&pending);
    FOR_EACH (const struct function *, function, &program->functions) {
        FOR_EACH (struct call *, call, &function->calls)
            list_add(&call->callee->incoming, call);
    }
}

static bool is_used(LLVMModuleRef module, const char *name)
{
    LLVMValueRef function = LLVMGetNamedFunction(module, name);
    return function && LLVMGetFirstUse(function);
}

static double seconds_used(void)
{
    return (double)clock() / CLOCKS_PER_SEC;
}

/* It finds faults in malloc's memory only as long as that comes from malloc. */
static bool has_address_sanitizer(LLVMModuleRef module)
{
    LLVMValueRef each = LLVMGetFirstFunction(module);
    while (each && !has_attribute(each, "sanitize_address"))
        each = LLVMGetNextFunction(each);
    return each;
}

bool infer_regions(LLVMModuleRef module, struct inference_options options)
{
    options.malloc = options.malloc && !has_address_sanitizer(module);
    struct program program = {.module = module,
                              .context = LLVMGetModuleContext(module),
                              .layout = LLVMGetModuleDataLayout(module),
                              .options = options,
                              .has_auto = is_used(module, "pol_impl_auto")};
    if (!program.has_auto && !options.malloc)
        return true;
    double start = seconds_used();
    if (!prepare_module(&program))
        return false;
    double prepared = seconds_used();
    analyse_program(&program);
    double analysed = seconds_used();
    if (options.explain)
        explain_program(&program);
    bool is_valid = transform_program(&program);
    if (options.time)
        (void)fprintf(stderr,
                      "polder cc: %.3f s to prepare, %.3f s to analyse, %.3f s to transform\n",
                      prepared - start, analysed - prepared, seconds_used() - analysed);
    return is_valid;
}
