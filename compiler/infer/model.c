/* Builds a function's points-to graph from its instructions. calls.c does the calls. */
#include "compiler/infer/program.h"

enum {
    MOST_ELEMENTS_IN_REGISTERS = 16,
    SMALLEST_ADDRESS = 4096
};

static const char number_advice[] = "keep it as a pointer, and not as a number";

static int64_t size_of(const struct function *function, LLVMTypeRef type)
{
    return (int64_t)LLVMABISizeOfType(function->program->layout, type);
}

static bool is_kind(LLVMTypeRef type, LLVMTypeKind kind)
{
    return LLVMGetTypeKind(type) == kind;
}

static bool is_aggregate(LLVMTypeRef type)
{
    return is_kind(type, LLVMStructTypeKind) || is_kind(type, LLVMArrayTypeKind);
}

bool has_pointers(struct program *program, LLVMTypeRef type)
{
    static char yes, no;
    if (is_kind(type, LLVMArrayTypeKind) || is_kind(type, LLVMVectorTypeKind) ||
        is_kind(type, LLVMScalableVectorTypeKind))
        return has_pointers(program, LLVMGetElementType(type));
    if (!is_kind(type, LLVMStructTypeKind))
        return is_pointer_type(type);
    const char *known = map_get(&program->types, type, NULL);
    if (known)
        return known == &yes;
    bool found = false;
    for (unsigned i = 0; i < LLVMCountStructElementTypes(type) && !found; i++)
        found = has_pointers(program, LLVMStructGetTypeAtIndex(type, i));
    map_put(&program->types, type, NULL, found ? &yes : &no);
    return found;
}

static struct cell unknown(struct function *function, const char *text, const char *advice)
{
    return escaped_cell(&function->graph, new_reason(function->graph.here, text, advice, NULL));
}

/* A constant without pointers, such as a string, can lead to nothing, and nothing to it matters. */
static struct cell cell_for_constant(struct function *function, LLVMValueRef ref)
{
    int64_t number;
    if (LLVMIsNull(ref) || LLVMIsUndef(ref) || LLVMIsAFunction(ref) || LLVMIsABlockAddress(ref))
        return (struct cell){0};
    while (LLVMIsAConstantExpr(ref) && LLVMGetConstOpcode(ref) == LLVMGetElementPtr)
        ref = LLVMGetOperand(ref, 0);
    if (LLVMIsAConstantExpr(ref) && LLVMGetConstOpcode(ref) == LLVMIntToPtr &&
        is_constant(LLVMGetOperand(ref, 0), &number) && number < SMALLEST_ADDRESS)
        return (struct cell){0};
    if (!LLVMIsAGlobalVariable(ref))
        return unknown(function, "it meets a constant address here", number_advice);
    if (LLVMIsGlobalConstant(ref) && has_local_linkage(ref) &&
        !has_pointers(function->program, LLVMGlobalGetValueType(ref)))
        return new_cell(&function->graph, POINTER);
    return unknown(
        function,
        lasting_text("that is, or is reached from, the static variable '%s'", name_of(ref)),
        "pass it in a parameter or a result, and not through a static variable");
}

struct cell cell_for(struct function *function, LLVMValueRef ref)
{
    const struct value *value = value_of(function, ref);
    if (value)
        return value->cell;
    if (!LLVMIsAConstant(ref) || !has_pointers(function->program, LLVMTypeOf(ref)))
        return (struct cell){0};
    return cell_for_constant(function, ref);
}

static struct cell operand(struct function *function, const struct value *value, unsigned index)
{
    return cell_for(function, LLVMGetOperand(value->ref, index));
}

void escape_operands(struct function *function, struct value *value, const struct reason *why)
{
    for (int i = 0; i < LLVMGetNumOperands(value->ref); i++) {
        const struct value *used = value_of(function, LLVMGetOperand(value->ref, (unsigned)i));
        if (used)
            escape(&function->graph, used->cell, why);
    }
    if (has_pointers(function->program, LLVMTypeOf(value->ref)))
        value->cell = escaped_cell(&function->graph, why);
}

static void give_up_on(struct function *function, struct value *value, const char *text,
                       const char *advice)
{
    escape_operands(function, value, new_reason(value->ref, text, advice, NULL));
}

static void model_unknown(struct function *function, struct value *value)
{
    bool matters = has_pointers(function->program, LLVMTypeOf(value->ref));
    for (int i = 0; i < LLVMGetNumOperands(value->ref) && !matters; i++)
        matters = is_pointer_type(LLVMTypeOf(LLVMGetOperand(value->ref, (unsigned)i)));
    if (matters)
        give_up_on(function, value, "it is used here in a way that polder cc cannot follow", NULL);
}

/* ---- Structs in registers ---- */

static unsigned element_count(LLVMTypeRef type)
{
    return is_kind(type, LLVMStructTypeKind) ? LLVMCountStructElementTypes(type)
                                             : (unsigned)LLVMGetArrayLength2(type);
}

/* Moves `*type` on to its element, and returns the offset of that. */
static int64_t step_into(const struct function *function, LLVMTypeRef *type, unsigned index)
{
    LLVMTypeRef whole = *type;
    if (is_kind(whole, LLVMStructTypeKind)) {
        *type = LLVMStructGetTypeAtIndex(whole, index);
        return (int64_t)LLVMOffsetOfElement(function->program->layout, whole, index);
    }
    *type = LLVMGetElementType(whole);
    return index * size_of(function, *type);
}

/* A load or a store of a whole value. `registers` stands for it, and knows only of its pointers. */
static void exchange(struct function *function, struct cell memory, struct cell registers,
                     LLVMTypeRef type)
{
    struct graph *graph = &function->graph;
    if (is_pointer_type(type)) {
        store_pointer(graph, memory, WORD, pointer_at(graph, registers, WORD));
    } else if (!has_pointers(function->program, type)) {
        number_at(graph, memory, size_of(function, type));
    } else if (is_aggregate(type) && element_count(type) <= MOST_ELEMENTS_IN_REGISTERS) {
        for (unsigned i = 0; i < element_count(type); i++) {
            LLVMTypeRef element = type;
            int64_t offset = step_into(function, &element, i);
            exchange(function, cell_plus(memory, offset), cell_plus(registers, offset), element);
        }
    } else {
        const struct reason *why = new_reason(graph->here, "it is part of a vector", NULL, NULL);
        escape(graph, memory, why);
        escape(graph, registers, why);
    }
}

static struct cell load(struct function *function, struct cell address, LLVMTypeRef type)
{
    if (is_pointer_type(type))
        return pointer_at(&function->graph, address, WORD);
    struct cell registers = {0};
    if (has_pointers(function->program, type))
        registers = new_cell(&function->graph, POINTER);
    exchange(function, address, registers, type);
    return registers;
}

/* A zero is as good a pointer as a number. */
static void store(struct function *function, struct cell address, LLVMValueRef stored)
{
    LLVMTypeRef type = LLVMTypeOf(stored);
    function->graph.how = "it is stored here";
    if (is_pointer_type(type))
        store_pointer(&function->graph, address, WORD, cell_for(function, stored));
    else if (!LLVMIsNull(stored))
        exchange(function, address, cell_for(function, stored), type);
}

static struct cell element_cell(struct function *function, const struct value *value,
                                struct cell whole)
{
    LLVMTypeRef type = LLVMTypeOf(LLVMGetOperand(value->ref, 0));
    for (unsigned i = 0; i < LLVMGetNumIndices(value->ref); i++)
        whole.offset += step_into(function, &type, LLVMGetIndices(value->ref)[i]);
    return whole;
}

static void model_insert(struct function *function, struct value *value)
{
    if (!has_pointers(function->program, LLVMTypeOf(value->ref)))
        return;
    value->cell = operand(function, value, 0);
    if (!value->cell.node)
        value->cell = new_cell(&function->graph, POINTER);
    LLVMValueRef element = LLVMGetOperand(value->ref, 1);
    if (has_pointers(function->program, LLVMTypeOf(element)))
        store(function, element_cell(function, value, value->cell), element);
}

/* ---- Addresses ---- */

static bool is_only_accessed(LLVMValueRef address)
{
    for (LLVMUseRef use = LLVMGetFirstUse(address); use; use = LLVMGetNextUse(use)) {
        LLVMValueRef user = LLVMGetUser(use);
        if (!LLVMIsALoadInst(user) && !LLVMIsAIntrinsicInst(user) &&
            !LLVMIsAGetElementPtrInst(user) &&
            !(LLVMIsAStoreInst(user) && LLVMGetOperand(user, 0) != address))
            return false;
    }
    return true;
}

static bool is_only_indexed(LLVMValueRef address)
{
    for (LLVMUseRef use = LLVMGetFirstUse(address); use; use = LLVMGetNextUse(use)) {
        LLVMValueRef user = LLVMGetUser(use);
        if (!LLVMIsAGetElementPtrInst(user) ||
            !is_kind(LLVMGetGEPSourceElementType(user), LLVMArrayTypeKind))
            return false;
    }
    return true;
}

/* Any function may be a memcpy, if it gets a number that fits the struct but not the member. */
static bool may_copy_tail(const struct function *function, LLVMValueRef call, LLVMValueRef member,
                          int64_t size)
{
    int64_t length, most = LLVMIsAMemIntrinsic(call)
                               ? INT64_MAX
                               : size_of(function, LLVMGetGEPSourceElementType(member));
    for (unsigned i = 0; i < LLVMGetNumArgOperands(call); i++) {
        if (is_constant(LLVMGetOperand(call, i), &length) && length > size && length <= most)
            return true;
    }
    return false;
}

/* As in memcpy(a->name, b->name, sizeof *a - offsetof(Item, name)). */
static bool is_copied_beyond(const struct function *function, LLVMValueRef address,
                             LLVMValueRef member, int64_t size)
{
    for (LLVMUseRef use = LLVMGetFirstUse(address); use; use = LLVMGetNextUse(use)) {
        LLVMValueRef user = LLVMGetUser(use);
        if (is_call(user)
                ? may_copy_tail(function, user, member, size)
                : LLVMIsAGetElementPtrInst(user) && is_copied_beyond(function, user, member, size))
            return true;
    }
    return false;
}

/* The address of a member of a struct. C does not let an index lead out of an array that is a
 * member, so that gets a node of its own, as does a pointer whose address is passed around. */
static struct cell member_cell(struct function *function, const struct value *value,
                               struct cell cell, LLVMTypeRef type, bool is_first)
{
    struct graph *graph = &function->graph;
    LLVMTypeRef element = type;
    while (is_kind(element, LLVMArrayTypeKind))
        element = LLVMGetElementType(element);
    bool is_array = element != type;
    if (!is_followed(root_of(cell.node)) || is_aggregate(element) ||
        is_kind(element, LLVMVectorTypeKind) ||
        (!is_array && (!is_pointer_type(type) || is_only_accessed(value->ref))))
        return cell;
    int64_t size = is_array && element_count(type) <= 1 ? UNBOUNDED : size_of(function, type);
    if (size == 0 || (is_array && (!is_only_indexed(value->ref) ||
                                   is_copied_beyond(function, value->ref, value->ref, size))))
        return cell;
    unsigned kind = !is_array ? IN_FIELD : is_pointer_type(element) ? IN_POINTERS : IN_NUMBERS;
    struct cell member = new_cell(graph, POINTER | kind | (is_first ? IN_FIRST : 0));
    if (is_array)
        add_stride(graph, member, kind == IN_NUMBERS ? 1 : WORD);
    if (kind == IN_NUMBERS) {
        number_at(graph, cell, size);
        number_at(graph, member, 1);
    } else {
        unify(graph, pointer_at(graph, member, WORD), pointer_at(graph, cell, size));
    }
    set_owner(graph, member, cell.node);
    return member;
}

/* A number that the index is a multiple of, as in `bytes + i * sizeof(Item)`. */
static int64_t known_factor(LLVMValueRef index)
{
    int64_t factor;
    bool is_product = LLVMIsAInstruction(index) && LLVMGetInstructionOpcode(index) == LLVMMul &&
                      LLVMGetIntTypeWidth(LLVMTypeOf(index)) == 64 &&
                      (is_constant(LLVMGetOperand(index, 1), &factor) ||
                       is_constant(LLVMGetOperand(index, 0), &factor));
    return is_product && factor > 0 && factor <= SMALLEST_ADDRESS ? factor : 1;
}

static void model_address(struct function *function, struct value *value)
{
    if (!is_pointer_type(LLVMTypeOf(value->ref))) {
        model_unknown(function, value);
        return;
    }
    struct cell cell = operand(function, value, 0);
    if (!cell.node) {
        value->cell =
            unknown(function, "it meets a pointer that is made from a number here", number_advice);
        return;
    }
    LLVMTypeRef type = LLVMGetGEPSourceElementType(value->ref);
    unsigned count = (unsigned)LLVMGetNumOperands(value->ref);
    for (unsigned i = 1; i < count; i++) {
        int64_t index = 0, offset;
        bool is_known = is_constant(LLVMGetOperand(value->ref, i), &index);
        if (i > 1 && is_kind(type, LLVMStructTypeKind)) {
            add_flags(cell, OVERRUN);
            offset = step_into(function, &type, (unsigned)index);
            cell.offset += offset;
            if (i + 1 == count)
                cell = member_cell(function, value, cell, type, offset == 0);
            continue;
        }
        type = i > 1 ? LLVMGetElementType(type) : type;
        if (is_kind(type, LLVMScalableVectorTypeKind)) {
            add_stride(&function->graph, cell, 1);
        } else if (is_known && !__builtin_mul_overflow(index, size_of(function, type), &offset) &&
                   offset < UNBOUNDED / 4 && offset > -UNBOUNDED / 4) {
            add_flags(cell, offset < 0 ? OVERRUN : offset > 0 ? MOVED : 0);
            cell.offset += offset;
        } else {
            /* As in `(&node->left)[side]`, which is common although C does not allow it. */
            add_flags(cell, i == 1 ? MOVED : 0);
            add_stride(&function->graph, cell,
                       size_of(function, type) * known_factor(LLVMGetOperand(value->ref, i)));
        }
    }
    value->cell = cell;
}

static bool is_cast_pointer(LLVMValueRef ref)
{
    return LLVMIsAPtrToIntInst(ref) && is_pointer_type(LLVMTypeOf(LLVMGetOperand(ref, 0)));
}

/* Whether the number tells too little of the address to get it back. A difference tells all to one
 * who has the other pointer, so model_difference() makes one class of both. */
static bool is_harmless_use(LLVMValueRef user)
{
    int64_t number;
    switch (LLVMGetInstructionOpcode(user)) {
    case LLVMSub:
        return is_cast_pointer(LLVMGetOperand(user, 0)) && is_cast_pointer(LLVMGetOperand(user, 1));
    case LLVMAnd:
    case LLVMURem:
        return is_constant(LLVMGetOperand(user, 1), &number) && number >= 0 && number <= 64;
    default:
        return false;
    }
}

static void model_cast_to_number(struct function *function, struct value *value)
{
    for (LLVMUseRef use = LLVMGetFirstUse(value->ref); use; use = LLVMGetNextUse(use)) {
        if (!is_harmless_use(LLVMGetUser(use))) {
            give_up_on(function, value, "it is converted to a number here", number_advice);
            return;
        }
    }
}

static void model_difference(struct function *function, struct value *value)
{
    if (!is_harmless_use(value->ref))
        return;
    struct cell a = cell_for(function, LLVMGetOperand(LLVMGetOperand(value->ref, 0), 0));
    struct cell b = cell_for(function, LLVMGetOperand(LLVMGetOperand(value->ref, 1), 0));
    function->graph.how = "a difference of pointers is taken here";
    if (a.node && b.node)
        unify(&function->graph, a, b);
    else
        escape(&function->graph, a.node ? a : b,
               new_reason(value->ref, "it is converted to a number here", number_advice, NULL));
}

/* ---- The rest ---- */

static void model_comparison(struct function *function, const struct value *value)
{
    LLVMValueRef a = LLVMGetOperand(value->ref, 0), b = LLVMGetOperand(value->ref, 1);
    if (is_pointer_type(LLVMTypeOf(a)) && !LLVMIsNull(a) && !LLVMIsNull(b)) {
        add_flags(cell_for(function, a), COMPARED);
        add_flags(cell_for(function, b), COMPARED);
    }
}

static void model_atomic(struct function *function, struct value *value)
{
    struct cell address = operand(function, value, 0);
    LLVMValueRef stored = LLVMGetOperand(value->ref, value->opcode == LLVMAtomicRMW ? 1 : 2);
    store(function, address, stored);
    value->cell = load(function, address, LLVMTypeOf(stored));
    if (value->opcode == LLVMAtomicCmpXchg && is_pointer_type(LLVMTypeOf(stored))) {
        struct cell old = value->cell;
        value->cell = new_cell(&function->graph, POINTER);
        store_pointer(&function->graph, value->cell, WORD, old);
    }
}

static void model_instruction(struct function *function, struct value *value)
{
    struct graph *graph = &function->graph;
    LLVMTypeRef type = LLVMTypeOf(value->ref);
    switch (value->opcode) {
    case LLVMAlloca:
        value->cell = new_cell(graph, POINTER | STACK);
        break;
    case LLVMLoad:
        value->cell = load(function, operand(function, value, 0), type);
        break;
    case LLVMStore:
        store(function, operand(function, value, 1), LLVMGetOperand(value->ref, 0));
        break;
    case LLVMGetElementPtr:
        model_address(function, value);
        break;
    case LLVMPHI:
    case LLVMSelect:
        if (has_pointers(function->program, type))
            value->cell = new_cell(graph, POINTER);
        for (unsigned i = 1; value->opcode == LLVMSelect && value->cell.node && i <= 2; i++)
            unify(graph, value->cell, operand(function, value, i));
        break;
    case LLVMFreeze:
        value->cell = operand(function, value, 0);
        break;
    case LLVMExtractValue:
        if (has_pointers(function->program, type))
            value->cell =
                load(function, element_cell(function, value, operand(function, value, 0)), type);
        break;
    case LLVMInsertValue:
        model_insert(function, value);
        break;
    case LLVMPtrToInt:
        model_cast_to_number(function, value);
        break;
    case LLVMSub:
        model_difference(function, value);
        break;
    case LLVMIntToPtr:
        give_up_on(function, value, "that is made from a number here", number_advice);
        break;
    case LLVMICmp:
        model_comparison(function, value);
        break;
    case LLVMAtomicRMW:
    case LLVMAtomicCmpXchg:
        model_atomic(function, value);
        break;
    case LLVMCall:
        model_call(function, value);
        break;
    case LLVMRet:
        graph->how = "it is returned here";
        if (function->result.node)
            unify(graph, function->result, operand(function, value, 0));
        break;
    case LLVMIndirectBr:
        break;
    case LLVMVAArg:
        give_up_on(function, value, "that is a variable argument",
                   "give it a parameter of its own");
        break;
    default:
        model_unknown(function, value);
    }
}

static void model_phi(struct function *function, const struct value *phi)
{
    for (unsigned i = 0; i < LLVMCountIncoming(phi->ref); i++) {
        LLVMBasicBlockRef from = LLVMGetIncomingBlock(phi->ref, i);
        function->graph.here = LLVMGetBasicBlockTerminator(from);
        if (block_of(function, from))
            unify(&function->graph, phi->cell,
                  cell_for(function, LLVMGetIncomingValue(phi->ref, i)));
    }
}

/* Its calls go through trampolines, so all that it touches is in pol_global() already. */
static void model_opaque(struct function *function)
{
    const struct reason *why =
        new_reason(function->ref, lasting_text("'%s' %s", function->name, function->opaque),
                   "move that into a function that does not touch the item", NULL);
    struct cell cell = escaped_cell(&function->graph, why);
    for (unsigned i = 0; i < function->value_count; i++) {
        struct value *value = &function->values[i];
        value->allocates = value->may_jump = value->block && is_call(value->ref);
        if (has_pointers(function->program, LLVMTypeOf(value->ref)))
            value->cell = cell;
    }
    function->result = function->result.node ? cell : function->result;
}

static void begin(struct function *function)
{
    struct graph *graph = &function->graph;
    graph->nodes.count = function->events.count = function->calls.count = 0;
    graph->number = NULL;
    for (unsigned i = 0; i < function->value_count; i++) {
        struct value *value = &function->values[i];
        *value = (struct value){.ref = value->ref, .block = value->block, .opcode = value->opcode};
        if (!value->block && has_pointers(function->program, LLVMTypeOf(value->ref)))
            value->cell = new_cell(graph, POINTER);
    }
    LLVMTypeRef result = LLVMGetReturnType(LLVMGlobalGetValueType(function->ref));
    function->result =
        has_pointers(function->program, result) ? new_cell(graph, POINTER) : (struct cell){0};
}

void model_function(struct function *function)
{
    static const char meets[] = "one variable may hold either it or another pointer here";
    struct graph *graph = &function->graph;
    begin(function);
    if (function->opaque) {
        model_opaque(function);
        return;
    }
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        graph->here = function->values[i].ref;
        graph->serial = function->serial + i;
        graph->how = meets;
        model_instruction(function, &function->values[i]);
    }
    graph->how = meets;
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        if (function->values[i].opcode == LLVMPHI && function->values[i].cell.node)
            model_phi(function, &function->values[i]);
    }
    graph->here = function->ref;
}
