/* Models a call: by the callee's summary, by what library.c knows, or as unknown code. */
#include "compiler/infer/calls.h"

#include <polder/goroutine.h>

enum {
    LARGEST_START_ARGUMENT = 4096
};

struct cell argument(struct function *function, const struct value *call, unsigned index)
{
    return cell_for(function, pointer_argument(call->ref, index));
}

int64_t number_argument(LLVMValueRef call, unsigned index, int64_t otherwise)
{
    int64_t number;
    for (unsigned i = 0; i < LLVMGetNumArgOperands(call); i++) {
        LLVMValueRef each = LLVMGetOperand(call, i);
        if (!is_pointer_type(LLVMTypeOf(each)) && index-- == 0)
            return is_constant(each, &number) ? number : otherwise;
    }
    return otherwise;
}

int64_t size_argument(LLVMValueRef call, unsigned index)
{
    int64_t size = number_argument(call, index, UNBOUNDED);
    return size < 0 || size > UNBOUNDED ? UNBOUNDED : size;
}

void add_event(struct function *function, struct value *at, struct cell cell, unsigned kinds)
{
    if (!cell.node)
        return;
    struct event *event = lasting(1, sizeof *event);
    *event = (struct event){at->events, at, cell.node, kinds};
    at->events = event;
    list_add(&function->events, event);
    add_flags(cell, (kinds & USES_SLOT ? NEEDED : 0) | (kinds & ALLOCATES ? ALLOCATED : 0) |
                        (kinds & FREES ? FREED : 0));
}

/* ---- Unknown code ---- */

/* glibc declares `nounwind` what calls nothing back, and Polder's functions return. */
static void model_unknown_call(struct function *function, struct value *call)
{
    LLVMValueRef callee = LLVMGetCalledValue(call->ref);
    const char *text = "it meets a call through a pointer here, whose targets are not known";
    const char *advice = "call the function by name, or pass it straight to a static function";
    bool returns = LLVMIsAInlineAsm(callee);
    if (returns) {
        text = "it meets inline assembly here";
        advice = "give the assembly a copy of the data";
    } else if (LLVMIsAFunction(callee)) {
        const char *name = name_of(callee);
        returns = LLVMIsDeclaration(callee) &&
                  (has_attribute(callee, "nounwind") || starts_with(name, "pol_"));
        text = lasting_text("it meets '%s' here, which polder cc cannot see into", name);
        advice = "compile that function with polder cc too, or give it a copy";
        if (starts_with(name, "llvm.va_")) {
            text = "that is a variable argument";
            advice = "give it a parameter of its own";
        } else if (starts_with(name, "pol_")) {
            text = lasting_text("it meets '%s' here, which can keep it or depends on its region",
                                name);
            advice = "do without that call, or use a region of your own";
        }
    }
    escape_operands(function, call, new_reason(call->ref, text, advice, NULL));
    call->calls_unknown = !returns;
    call->allocates = !returns || has_pointers(function->program, LLVMTypeOf(call->ref));
}

/* ---- Functions with a summary ---- */

/* So that the summary of `walk(text + 1)` does not gain a field in each round. */
static void fold_recursive_step(struct function *function, struct cell cell)
{
    for (unsigned i = 0; cell.node && i < function->parameter_count; i++) {
        if (root_of(function->values[i].cell.node) == root_of(cell.node))
            unify(&function->graph, function->values[i].cell, cell);
    }
}

static struct call *apply_summary(struct function *function, struct value *at,
                                  struct function *callee)
{
    struct call *call = lasting(1, sizeof *call);
    *call = (struct call){.at = at, .caller = function, .callee = callee};
    call->nodes = instantiate(&function->graph, &callee->summary);
    function->graph.how = starts_with(callee->name, "pol_impl_")
                              ? "it is passed on here"
                              : lasting_text("it is passed to '%s' here", callee->name);
    at->allocates |= callee->summary.allocates;
    return call;
}

static struct cell end_of(const struct call *call, unsigned index)
{
    return copied_cell(call->nodes, call->callee->summary.ends[index]);
}

static void record_call(struct function *function, struct call *call)
{
    FOR_EACH (const struct node *, node, &call->callee->summary.nodes) {
        struct cell copy = cell_of(call->nodes[node_index]);
        if (!is_followed(node))
            continue;
        if (call->is_start && node->plan.is_direct)
            add_flags(copy, SHARED);
        unsigned kinds = (call->is_start || node->flags & NEEDED ? USES_SLOT : 0) |
                         (node->flags & ALLOCATED ? ALLOCATES : 0) |
                         (node->flags & FREED ? FREES : 0);
        if (kinds && !node->owner)
            add_event(function, call->at, copy, kinds | (node->plan.is_direct ? 0 : BY_MESSAGE));
    }
    call->at->call = call;
    list_add(&function->calls, call);
}

static void model_direct_call(struct function *function, struct value *at, struct function *callee)
{
    struct call *call = apply_summary(function, at, callee);
    for (unsigned i = 0; i < LLVMGetNumArgOperands(at->ref); i++) {
        struct cell cell = cell_for(function, LLVMGetOperand(at->ref, i));
        if (callee->component == function->component)
            fold_recursive_step(function, cell);
        if (i < callee->parameter_count)
            unify(&function->graph, end_of(call, i), cell);
        else
            escape(&function->graph, cell,
                   new_reason(at->ref, "it is passed as a variable argument here",
                              "give it a parameter of its own", NULL));
    }
    at->cell = end_of(call, callee->parameter_count);
    at->may_jump = callee->summary.may_jump;
    at->calls_unknown = callee->summary.calls_unknown;
    record_call(function, call);
}

/* The library calls the trampoline, any number of times, with these first arguments. */
static void model_callback(struct function *function, struct value *at, struct function *callee,
                           struct cell first, struct cell second)
{
    struct call *call = apply_summary(function, at, callee);
    unify(&function->graph, end_of(call, 0), first);
    unify(&function->graph, end_of(call, 1), second);
    FOR_EACH (const struct node *, node, &callee->summary.nodes) {
        if (node->flags & (NEEDED | ALLOCATED))
            escape(&function->graph, cell_of(call->nodes[node_index]),
                   new_reason(at->ref,
                              lasting_text("'%s', which is called back here, needs its region",
                                           callee->name),
                              "allocate outside the callback", NULL));
    }
    at->may_jump = callee->summary.may_jump;
    at->calls_unknown = callee->summary.calls_unknown;
}

LLVMValueRef constant_element(LLVMValueRef global, unsigned index)
{
    if (!global || !LLVMIsAGlobalVariable(global) || !LLVMIsGlobalConstant(global) ||
        !has_local_linkage(global))
        return NULL;
    return LLVMGetAggregateElement(LLVMGetInitializer(global), index);
}

/* Whether its parameters are `pointers` pointers and then `numbers` numbers. */
static bool takes(const struct function *function, unsigned pointers, unsigned numbers)
{
    if (!function || LLVMCountParams(function->ref) != pointers + numbers ||
        LLVMIsFunctionVarArg(LLVMGlobalGetValueType(function->ref)))
        return false;
    for (unsigned i = 0; i < pointers + numbers; i++) {
        if (is_pointer_type(LLVMTypeOf(LLVMGetParam(function->ref, i))) != (i < pointers))
            return false;
    }
    return true;
}

struct function *callback_of(const struct program *program, LLVMValueRef call)
{
    const struct library_function *known = library_function_for((struct program *)program, call);
    struct function *callback;
    switch (known ? known->kind : LIB_PLAIN) {
    case LIB_START:
    case LIB_SPAWN:
        callback = function_of(program, known->kind == LIB_SPAWN
                                            ? pointer_argument(call, 2)
                                            : constant_element(pointer_argument(call, 0), 0));
        return takes(callback, 1, 0) && size_argument(call, 0) <= LARGEST_START_ARGUMENT ? callback
                                                                                         : NULL;
    case LIB_PARALLEL_FOR:
        callback = function_of(program, pointer_argument(call, 0));
        return takes(callback, 1, 2) ? callback : NULL;
    case LIB_SORT:
    case LIB_SEARCH:
        callback = function_of(program, pointer_argument(call, known->kind == LIB_SORT ? 1 : 2));
        return takes(callback, 2, 0) ? callback : NULL;
    default:
        return NULL;
    }
}

static void model_start(struct function *function, struct value *at, struct function *entry)
{
    struct graph *graph = &function->graph;
    bool is_spawn = at->library->kind == LIB_SPAWN;
    struct cell passed = argument(function, at, is_spawn ? 3 : 1);
    struct cell options = argument(function, at, is_spawn ? 1 : 4);
    int64_t size = size_argument(at->ref, 0);
    struct call *call = apply_summary(function, at, entry);
    graph->how = "it is passed to a goroutine here";
    if (size)
        copy_bytes(graph, end_of(call, 0), passed, size);
    else if (is_spawn)
        unify(graph, end_of(call, 0), passed);
    call->is_start = true;
    record_call(function, call);
    escape(graph, pointer_at(graph, cell_plus(options, offsetof(pol_spawn_options, regions)), WORD),
           new_reason(at->ref, "it is among the regions of these options", NULL, NULL));
}

void model_with_callback(struct function *function, struct value *at)
{
    struct function *callback = callback_of(function->program, at->ref);
    enum library_kind kind = at->library->kind;
    if (!callback) {
        at->library = NULL;
        model_unknown_call(function, at);
    } else if (kind == LIB_START || kind == LIB_SPAWN) {
        model_start(function, at, callback);
    } else if (kind == LIB_PARALLEL_FOR) {
        model_callback(function, at, callback, argument(function, at, 1), (struct cell){0});
    } else {
        struct cell array = argument(function, at, kind == LIB_SEARCH);
        int64_t size = size_argument(at->ref, 1);
        add_stride(&function->graph, array, size && size < UNBOUNDED ? size : 1);
        model_callback(function, at, callback, argument(function, at, 0), array);
        at->cell = kind == LIB_SEARCH ? array : at->cell;
    }
}

void model_call(struct function *function, struct value *call)
{
    struct function *callee = direct_callee(function->program, call->ref);
    call->library = library_function_for(function->program, call->ref);
    if (call->library)
        model_library_call(function, call);
    else if (callee)
        model_direct_call(function, call, callee);
    else
        model_unknown_call(function, call);
}
