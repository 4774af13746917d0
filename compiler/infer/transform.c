/* Carries out the plans. A function that needs its callers' regions gets a parameter for the slot
 * of each; what keeps its name and signature is a trampoline, which passes NULL for them all. */
#include "compiler/infer/slots.h"

#include <polder/infer.h>
#include <polder/type.h>
#include <string.h>

/* A function that only frees has nothing to do if all its classes are in arenas. */
static void skip_dropped_frees(const struct transformer *transformer)
{
    const struct function *function = transformer->function;
    LLVMContextRef context = transformer->program->context;
    LLVMBuilderRef builder = transformer->builder;
    LLVMBasicBlockRef body = LLVMGetEntryBasicBlock(function->with_regions);
    LLVMBasicBlockRef test = LLVMInsertBasicBlockInContext(context, body, "");
    LLVMBasicBlockRef done = LLVMInsertBasicBlockInContext(context, body, "");
    LLVMSetCurrentDebugLocation2(builder, NULL);
    LLVMPositionBuilderAtEnd(builder, test);
    LLVMValueRef all = LLVMConstInt(LLVMInt1TypeInContext(context), 1, false);
    FOR_EACH (const struct node *, node, &function->summary.regions)
        all = LLVMBuildAnd(
            builder, all,
            LLVMBuildIsNotNull(builder, map_get(&transformer->passed, node->image, NULL), ""), "");
    LLVMBuildCondBr(builder, all, done, body);
    LLVMPositionBuilderAtEnd(builder, done);
    LLVMBuildRetVoid(builder);
}

/* ---- Calls ---- */

static void redirect(const struct transformer *transformer, struct value *at, LLVMValueRef callee,
                     struct list *extra)
{
    at->ref = redirect_call(transformer->builder, at->ref, callee, extra);
    list_free(extra);
}

static void pass_slot(const struct transformer *transformer, struct value *at, const char *name,
                      LLVMValueRef slot)
{
    struct list extra = {0};
    list_add(&extra, slot);
    redirect(transformer, at, helper(transformer, name), &extra);
}

/* Turns the slots that the call is to get into the young one, if they are all one home that wants
 * it. */
static void begin_young(const struct transformer *transformer, struct young *young,
                        struct list *slots)
{
    LLVMBuilderRef builder = transformer->builder;
    place_at_entry(transformer);
    young->slot.ref = new_variable(transformer, sizeof(struct pol_impl_slot));
    fill_region_slot(transformer, &young->slot, 0);
    young->home = slots->items[0];
    place_before(builder, young->call->at->ref);
    LLVMValueRef home = young->home;
    FOR_EACH (LLVMValueRef, slot, slots)
        home = LLVMBuildSelect(builder, LLVMBuildICmp(builder, LLVMIntEQ, slot, young->home, ""),
                               home, transformer->null, "");
    LLVMValueRef is_young = LLVMBuildIsNotNull(
        builder, call_helper(transformer, "pol_impl_slot_young", young->slot.ref, home), "");
    for (size_t i = 0; i < slots->count; i++)
        slots->items[i] = LLVMBuildSelect(builder, is_young, young->slot.ref, slots->items[i], "");
}

static void transform_call(struct transformer *transformer, const struct call *call)
{
    const struct function *callee = call->callee;
    struct list extra = {0};
    FOR_EACH (const struct node *, node, &callee->summary.regions)
        list_add(&extra, (node->plan.is_direct ? own_slot : shared_slot)(transformer,
                                                                         call->nodes[node->index]));
    if (call->young)
        begin_young(transformer, call->young, &extra);
    for (unsigned i = 0; i < callee->granted_count; i++) {
        if (callee->granted[i]->is_granted)
            list_add(&extra, call->grants[i] && call->grants[i]->ref ? call->grants[i]->ref
                                                                     : transformer->null);
    }
    if (callee->with_regions)
        redirect(transformer, call->at, callee->with_regions, &extra);
}

/* The first function of a goroutine that has slots: `void thunk(void *arg, slot **slots)`. */
static LLVMValueRef thunk_for(const struct transformer *transformer, struct function *entry)
{
    if (entry->thunk)
        return entry->thunk;
    LLVMContextRef context = transformer->program->context;
    LLVMBuilderRef builder = transformer->builder;
    LLVMTypeRef type =
        with_pointers(LLVMFunctionType(LLVMVoidTypeInContext(context), NULL, 0, false), 2);
    entry->thunk =
        LLVMAddFunction(transformer->program->module, lasting_text("%s.start", entry->name), type);
    LLVMSetLinkage(entry->thunk, LLVMInternalLinkage);
    LLVMAddAttributeAtIndex(entry->thunk, LLVMAttributeFunctionIndex,
                            LLVMCreateEnumAttribute(context, attribute_kind("uwtable"), 2));
    LLVMSetCurrentDebugLocation2(builder, NULL);
    LLVMPositionBuilderAtEnd(builder, LLVMAppendBasicBlockInContext(context, entry->thunk, ""));
    LLVMValueRef callee = entry->with_regions ? entry->with_regions : entry->ref;
    struct list slots = {0};
    for (size_t i = 0; i + 1 < LLVMCountParams(callee); i++) {
        LLVMValueRef place = byte_at(transformer, LLVMGetParam(entry->thunk, 1), i * WORD);
        list_add(&slots, i < entry->summary.regions.count
                             ? LLVMBuildLoad2(builder, transformer->pointer, place, "")
                             : transformer->null);
    }
    LLVMValueRef call = forward_call(builder, entry->thunk, 1, callee, &slots);
    LLVMAddCallSiteAttribute(call, LLVMAttributeFunctionIndex,
                             new_attribute(transformer->program, "noinline"));
    LLVMBuildRetVoid(builder);
    list_free(&slots);
    return entry->thunk;
}

/* The slots that the goroutine's function takes, and then the others whose regions it must hold.
 * Empty if none of them can have a region. */
static struct list slots_to_start_with(struct transformer *transformer, const struct call *call)
{
    const struct summary *summary = &call->callee->summary;
    struct list slots = {0};
    struct map known = {0};
    map_put(&known, transformer->null, NULL, transformer);
    map_put(&known, constant_slot(transformer, 0), NULL, transformer);
    FOR_EACH (const struct node *, node, &summary->regions) {
        list_add(&slots, shared_slot(transformer, call->nodes[node->index]));
        map_put(&known, slots.items[node_index], NULL, transformer);
    }
    FOR_EACH (const struct node *, node, &summary->nodes) {
        LLVMValueRef slot = is_followed(node) && !node->owner
                                ? shared_slot(transformer, call->nodes[node_index])
                                : NULL;
        if (slot && map_put(&known, slot, NULL, transformer))
            list_add(&slots, slot);
    }
    if (known.count == 2)
        list_free(&slots);
    map_free(&known);
    return slots;
}

static void transform_start(struct transformer *transformer, const struct call *call)
{
    struct list slots = slots_to_start_with(transformer, call), extra = {0};
    if (!slots.count || !transformer->program->has_auto)
        return;
    bool is_spawn = call->at->library->kind == LIB_SPAWN;
    list_add(&extra, thunk_for(transformer, call->callee));
    place_at_entry(transformer);
    list_add(&extra, new_variable(transformer, slots.count * WORD));
    list_add(&extra, LLVMConstInt(transformer->int64, slots.count, false));
    place_before(transformer->builder, call->at->ref);
    store_pointers(transformer, extra.items[1], &slots);
    if (is_spawn)
        LLVMSetOperand(call->at->ref, 2, new_string(transformer, call->callee->name));
    redirect(transformer, call->at,
             helper(transformer, is_spawn ? "pol_impl_slot_spawn" : "pol_impl_slot_start"), &extra);
    list_free(&slots);
}

/* The call that is all that uses a POL_AUTO, if it only allocates with it. */
static struct value *sole_allocation(const struct function *function, const struct value *handle)
{
    LLVMUseRef use = LLVMGetFirstUse(handle->ref);
    struct value *user = use && !LLVMGetNextUse(use) ? value_of(function, LLVMGetUser(use)) : NULL;
    enum library_kind kind = user && user->library ? user->library->kind : LIB_PLAIN;
    bool only_allocates = (kind >= LIB_NEW && kind <= LIB_STRING) || kind == LIB_SLICE_MAKE ||
                          kind == LIB_SLICE_APPEND;
    return only_allocates && pointer_argument(user->ref, kind == LIB_SLICE_MAKE) == handle->ref
               ? user
               : NULL;
}

static void transform_auto(struct transformer *transformer, struct value *at)
{
    LLVMValueRef slot = own_slot(transformer, at->events->node);
    if (slot == transformer->null)
        return;
    struct value *user = sole_allocation(transformer->function, at);
    int64_t size = user && user->library->kind == LIB_NEW
                       ? size_in_words(LLVMGetOperand(user->ref, 1)) * WORD
                       : 0;
    if (!size) {
        pass_slot(transformer, at, user ? "pol.handle" : "pol.region", slot);
        return;
    }
    struct list extra = {0};
    list_add(&extra, LLVMConstInt(transformer->int64, (uint64_t)size, false));
    list_add(&extra, LLVMGetCalledValue(user->ref));
    LLVMSetOperand(user->ref, 0, slot);
    redirect(transformer, user, helper(transformer, "pol.new"), &extra);
    list_add(&transformer->unused, at->ref);
}

static void transform_malloc(struct transformer *transformer, struct value *at)
{
    static const char *const helpers[] = {"pol.malloc",  "pol.calloc",  "pol.strdup",
                                          "pol.strndup", "pol.realloc", "pol.free"};
    LLVMValueRef slot = own_slot(transformer, at->events->node);
    if (slot != transformer->null)
        pass_slot(transformer, at, helpers[at->library->kind - LIB_LIBC_MALLOC], slot);
}

static void transform_transfer(struct transformer *transformer, struct value *at)
{
    LLVMValueRef slot = map_get(&transformer->chosen, placement(at->events->node), NULL);
    if (slot && transformer->program->has_auto)
        pass_slot(transformer, at,
                  at->library->kind == LIB_SEND ? "pol_impl_slot_send" : "pol_impl_slot_recv",
                  slot);
}

/* Channels, groups and maps count as items with no bytes. */
static void count_allocation(const struct transformer *transformer, const struct value *at)
{
    LLVMBuilderRef builder = transformer->builder;
    enum library_kind kind = at->library->kind;
    bool is_slice = kind == LIB_SLICE_MAKE;
    place_before(builder, at[1].ref);
    LLVMValueRef size = kind == LIB_STRING              ? LLVMConstAllOnes(transformer->int64)
                        : kind < LIB_STRING || is_slice ? LLVMGetOperand(at->ref, 1 + is_slice)
                                                        : LLVMConstNull(transformer->int64);
    if (is_pointer_type(LLVMTypeOf(size)))
        size = LLVMBuildLoad2(builder, transformer->int64,
                              byte_at(transformer, size, offsetof(pol_type, size)), "");
    if (kind == LIB_NEW_ARRAY || is_slice)
        size = LLVMBuildMul(builder, size, LLVMGetOperand(at->ref, is_slice ? 4 : 2), "");
    LLVMValueRef item =
        is_slice ? LLVMBuildLoad2(builder, transformer->pointer, LLVMGetOperand(at->ref, 0), "")
                 : at->ref;
    call_helper(transformer, "pol_impl_count", item, size);
}

static void transform_value(struct transformer *transformer, struct value *value)
{
    enum library_kind kind = value->library && value->events ? value->library->kind : LIB_PLAIN;
    if (value->call)
        (value->call->is_start ? transform_start : transform_call)(transformer, value->call);
    else if (kind == LIB_AUTO)
        transform_auto(transformer, value);
    else if (kind >= LIB_LIBC_MALLOC)
        transform_malloc(transformer, value);
    else if (kind == LIB_SEND || kind == LIB_RECEIVE)
        transform_transfer(transformer, value);
    else if (((kind >= LIB_NEW && kind <= LIB_GROUP) || kind == LIB_SLICE_MAKE ||
              kind == LIB_MAP_NEW) &&
             transformer->program->options.count &&
             !starts_with(transformer->function->name, "pol_new"))
        count_allocation(transformer, value);
}

/* ---- Releases ---- */

static void release_slot(const struct transformer *transformer, const struct slot *slot, mask bits)
{
    if (!slot->ref || !(slot->bits & bits))
        return;
    call_helper(transformer, slot->kind == SLOT_ARENA ? "pol.rewind" : "pol.release", slot->ref,
                NULL);
    if (slot->kind == SLOT_REGION)
        offer_frame(transformer, slot);
}

static void place_at_release(const struct transformer *transformer, const struct release *release)
{
    const struct value *next = !release->after
                                   ? &transformer->function->values[release->block->after_phis]
                               : release->after->opcode == LLVMRet ? release->after
                                                                   : release->after + 1;
    place_before(transformer->builder, next->ref);
}

/* At a return there may be both, and the merge must come first. */
static void finish_young(const struct transformer *transformer, const struct young *young)
{
    FOR_EACH (const struct value *, user, &young->merges) {
        place_before(transformer->builder, user->ref);
        call_helper(transformer, "pol_impl_slot_merge", young->slot.ref, young->home);
    }
    FOR_EACH (const struct release *, release, &young->releases) {
        place_at_release(transformer, release);
        release_slot(transformer, &young->slot, release->bits);
    }
}

static void transform_release(const struct transformer *transformer, const struct release *release)
{
    const struct function *function = transformer->function;
    place_at_release(transformer, release);
    FOR_EACH (const struct slot *, slot, &function->slots)
        release_slot(transformer, slot, release->bits);
    FOR_EACH (const struct parcel *, parcel, &function->parcels)
        release_slot(transformer, &parcel->slot, release->bits);
    for (unsigned i = 0; i < function->granted_count; i++)
        release_slot(transformer, function->granted[i], release->bits);
}

static void transform_function(struct transformer *transformer, struct function *function)
{
    transformer->function = function;
    begin_function(transformer);
    for (unsigned i = function->parameter_count; i < function->value_count; i++)
        transform_value(transformer, &function->values[i]);
    FOR_EACH (const struct call *, call, &function->calls) {
        if (call->young)
            finish_young(transformer, call->young);
    }
    FOR_EACH (const struct release *, release, &function->releases)
        transform_release(transformer, release);
    if (function->summary.only_frees && function->summary.regions.count)
        skip_dropped_frees(transformer);
    while (transformer->unused.count)
        LLVMInstructionEraseFromParent(transformer->unused.items[--transformer->unused.count]);
    map_free(&transformer->passed);
    map_free(&transformer->chosen);
}

/* ---- Signatures ---- */

/* Callers come first here, so that each knows if it has anything to pass on. */
static void add_parameters(const struct program *program)
{
    for (size_t index = program->functions.count; index-- > 0;) {
        struct function *function = program->functions.items[index];
        FOR_EACH (const struct call *, call, &function->calls) {
            for (unsigned i = 0; i < call->callee->granted_count; i++) {
                const struct slot *slot = call->grants[i];
                call->callee->granted[i]->is_granted |=
                    slot && (slot->kind == SLOT_REGION || slot->is_granted);
            }
        }
        FOR_EACH (struct function *, callee, &function->callees)
            callee->is_below_recursion |= may_recur(function) || function->is_below_recursion;
        size_t count = function->summary.regions.count;
        for (unsigned i = 0; i < function->granted_count; i++)
            count += function->granted[i]->is_granted;
        if (count)
            function->with_regions = move_body(program, function->ref, count);
    }
}

static void finish_trampoline(const struct transformer *transformer,
                              const struct function *function)
{
    if (has_local_linkage(function->ref) && !LLVMGetFirstUse(function->ref)) {
        LLVMDeleteFunction(function->ref);
        LLVMSetValueName2(function->with_regions, function->name, strlen(function->name));
        return;
    }
    LLVMBuilderRef builder = transformer->builder;
    LLVMSetCurrentDebugLocation2(builder, NULL);
    LLVMPositionBuilderAtEnd(
        builder, LLVMAppendBasicBlockInContext(transformer->program->context, function->ref, ""));
    struct list nulls = {0};
    while (nulls.count + function->parameter_count < LLVMCountParams(function->with_regions))
        list_add(&nulls, transformer->null);
    LLVMValueRef call = forward_call(builder, function->ref, function->parameter_count,
                                     function->with_regions, &nulls);
    /* The body would lose its debug information in here. */
    if (!has_attribute(function->ref, "alwaysinline"))
        LLVMAddCallSiteAttribute(call, LLVMAttributeFunctionIndex,
                                 new_attribute(transformer->program, "noinline"));
    return_result(builder, call);
    list_free(&nulls);
}

bool transform_program(struct program *program)
{
    LLVMContextRef context = program->context;
    struct transformer transformer = {.program = program,
                                      .builder = LLVMCreateBuilderInContext(context),
                                      .pointer = LLVMPointerTypeInContext(context, 0),
                                      .int32 = LLVMInt32TypeInContext(context),
                                      .int64 = LLVMInt64TypeInContext(context)};
    LLVMTypeRef pointer = transformer.pointer;
    LLVMTypeRef fields[] = {pointer, transformer.int32, transformer.int32, pointer,
                            pointer, pointer,           pointer,           transformer.int64};
    transformer.slot_type = LLVMStructTypeInContext(context, fields, SLOT_FIELDS, false);
    transformer.null = LLVMConstNull(pointer);
    if (!add_helpers(program))
        return false;
    add_parameters(program);
    FOR_EACH (struct function *, function, &program->functions)
        transform_function(&transformer, function);
    FOR_EACH (const struct function *, function, &program->functions) {
        if (function->with_regions)
            finish_trampoline(&transformer, function);
    }
    remove_unused_helpers(program);
    LLVMDisposeBuilder(transformer.builder);
    return true;
}
