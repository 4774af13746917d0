/* Sets up the slots of a function as it is entered, and finds the one for each node. */
#include "compiler/infer/slots.h"

#include "compiler/arena/arena.h"

#include <polder/infer.h>
#include <string.h>

LLVMValueRef helper(const struct transformer *transformer, const char *name)
{
    return LLVMGetNamedFunction(transformer->program->module, name);
}

LLVMValueRef call_helper(const struct transformer *transformer, const char *name,
                         LLVMValueRef first, LLVMValueRef second)
{
    LLVMValueRef callee = helper(transformer, name), arguments[] = {first, second};
    return LLVMBuildCall2(transformer->builder, LLVMGlobalGetValueType(callee), callee, arguments,
                          second ? 2 : 1, "");
}

static LLVMValueRef new_constant(const struct transformer *transformer, LLVMValueRef value)
{
    LLVMValueRef global =
        LLVMAddGlobal(transformer->program->module, LLVMTypeOf(value), "pol.constant");
    LLVMSetInitializer(global, value);
    LLVMSetGlobalConstant(global, true);
    LLVMSetLinkage(global, LLVMPrivateLinkage);
    LLVMSetUnnamedAddress(global, LLVMGlobalUnnamedAddr);
    return global;
}

LLVMValueRef new_string(const struct transformer *transformer, const char *text)
{
    return new_constant(transformer, LLVMConstStringInContext2(transformer->program->context, text,
                                                               strlen(text), false));
}

LLVMValueRef constant_slot(struct transformer *transformer, unsigned flags)
{
    const void *key = (const char *)transformer + flags;
    LLVMValueRef slot = map_get(&transformer->constants, key, NULL), null = transformer->null;
    if (!slot) {
        LLVMValueRef fields[SLOT_FIELDS] = {null,
                                            LLVMConstInt(transformer->int32, flags, false),
                                            LLVMConstNull(transformer->int32),
                                            null,
                                            null,
                                            null,
                                            null,
                                            LLVMConstNull(transformer->int64)};
        slot = new_constant(transformer,
                            LLVMConstNamedStruct(transformer->slot_type, fields, SLOT_FIELDS));
        map_put(&transformer->constants, key, NULL, slot);
    }
    return slot;
}

/* ---- The slot of a node ---- */

unsigned flags_of(const struct slot *slot)
{
    unsigned grows = slot->kind == SLOT_PARCEL ? GROWS_GIVEN : GROWS;
    return POL_IMPL_SLOT_REGION | (slot->flags & grows ? POL_IMPL_SLOT_COLLECTED : 0) |
           (slot->links_global ? POL_IMPL_SLOT_LINKS_GLOBAL : 0) |
           (takes_merges(slot) ? POL_IMPL_SLOT_TAKES_MERGES : 0);
}

LLVMValueRef shared_slot(struct transformer *transformer, struct node *node)
{
    node = placement(node);
    if (!is_followed(node))
        return transformer->null;
    if (node->plan.is_external)
        return map_get(&transformer->passed, node, NULL);
    if (given_with(node))
        return constant_slot(transformer, flags_of(&given_with(node)->slot) | POL_IMPL_SLOT_GIVEN |
                                              POL_IMPL_SLOT_MARKER);
    if (node->plan.slot)
        return node->plan.slot->ref;
    return node->flags & (LIBC | FREED) ? transformer->null : constant_slot(transformer, 0);
}

LLVMValueRef own_slot(struct transformer *transformer, struct node *node)
{
    LLVMValueRef chosen = map_get(&transformer->chosen, placement(node), NULL);
    return chosen ? chosen : shared_slot(transformer, node);
}

/* ---- The start of a function ---- */

static void store_field(const struct transformer *transformer, LLVMValueRef slot, unsigned index,
                        LLVMValueRef value)
{
    LLVMBuildStore(
        transformer->builder, value,
        LLVMBuildStructGEP2(transformer->builder, transformer->slot_type, slot, index, ""));
}

/* The fields that an arena has too. */
static void fill_slot(const struct transformer *transformer, LLVMValueRef slot, unsigned flags,
                      size_t number, LLVMValueRef cursor, LLVMValueRef limit)
{
    store_field(transformer, slot, 0, transformer->null);
    store_field(transformer, slot, 1, LLVMConstInt(transformer->int32, flags, false));
    store_field(transformer, slot, 2, LLVMConstInt(transformer->int32, number, false));
    store_field(transformer, slot, 3, cursor);
    store_field(transformer, slot, 4, limit);
}

LLVMValueRef byte_at(const struct transformer *transformer, LLVMValueRef base, size_t offset)
{
    LLVMValueRef index = LLVMConstInt(transformer->int64, offset, false);
    return LLVMBuildGEP2(transformer->builder, LLVMInt8TypeInContext(transformer->program->context),
                         base, &index, 1, "");
}

LLVMValueRef new_variable(const struct transformer *transformer, size_t size)
{
    return LLVMBuildAlloca(transformer->builder, LLVMArrayType2(transformer->pointer, size / WORD),
                           "");
}

void store_pointers(const struct transformer *transformer, LLVMValueRef array,
                    const struct list *pointers)
{
    FOR_EACH (LLVMValueRef, pointer, pointers)
        LLVMBuildStore(transformer->builder, pointer,
                       byte_at(transformer, array, pointer_index * WORD));
}

void fill_region_slot(const struct transformer *transformer, const struct slot *slot,
                      unsigned flags)
{
    fill_slot(transformer, slot->ref, flags, 0, transformer->null, transformer->null);
    store_field(transformer, slot->ref, 5,
                new_string(transformer, region_name(transformer->function, slot)));
    if (flags & POL_IMPL_SLOT_TAKES_MERGES)
        store_field(transformer, slot->ref, 7, LLVMConstNull(transformer->int64));
}

bool may_recur(const struct function *function)
{
    return function->is_recursive ||
           (function->is_foreign_callee && function->summary.calls_unknown);
}

/* The slots that are used first in a loop gain the most, and then the earliest. */
static void choose_buffers(const struct function *function)
{
    if (may_recur(function) ||
        (function->is_below_recursion && has_attribute(function->ref, "alwaysinline")))
        return;
    unsigned count = 0;
    for (int in_loop = 1; in_loop >= 0; in_loop--) {
        FOR_EACH (struct slot *, slot, &function->slots) {
            if (count < MOST_BUFFERS && slot->first_use &&
                slot->first_use->block->is_in_loop == in_loop && !(slot->flags & (SHARED | TIED)) &&
                (slot->kind == SLOT_ARENA || !(slot->flags & GROWS))) {
                slot->has_buffer = true;
                count++;
            }
        }
    }
    if (count && function->is_below_recursion)
        LLVMAddAttributeAtIndex(function->with_regions ? function->with_regions : function->ref,
                                LLVMAttributeFunctionIndex,
                                new_attribute(function->program, "noinline"));
}

static void begin_arena(const struct transformer *transformer, struct slot *slot)
{
    size_t size = slot->has_buffer ? ARENA_BUFFER : 0;
    slot->ref = new_variable(transformer, sizeof(struct arena) + size);
    LLVMSetAlignment(slot->ref, ARENA_ALIGNMENT);
    fill_slot(transformer, slot->ref, 0, size,
              byte_at(transformer, slot->ref, sizeof(struct arena)),
              byte_at(transformer, slot->ref, sizeof(struct arena) + size));
}

void offer_frame(const struct transformer *transformer, const struct slot *slot)
{
    static const char name[] = "pol_impl_frame_room";
    if (!slot->has_buffer)
        return;
    LLVMBuilderRef builder = transformer->builder;
    LLVMValueRef room = LLVMGetNamedGlobal(transformer->program->module, name);
    room = room ? room : LLVMAddGlobal(transformer->program->module, transformer->int64, name);
    room = LLVMBuildLoad2(builder, transformer->int64, room, "");
    LLVMValueRef start = byte_at(transformer, slot->ref, sizeof(struct pol_impl_slot));
    store_field(transformer, slot->ref, 3, start);
    store_field(transformer, slot->ref, 4,
                LLVMBuildGEP2(builder, LLVMInt8TypeInContext(transformer->program->context), start,
                              &room, 1, ""));
}

static void begin_region(struct transformer *transformer, const struct slot *slot)
{
    struct list links = {0};
    struct map known = {0};
    FOR_EACH (struct node *, target, &slot->links) {
        LLVMValueRef linked = own_slot(transformer, target);
        const struct slot *local = given_with(target) ? NULL : target->plan.slot;
        bool matters = !local || (local->flags | slot->flags) & GROWS;
        if (matters && map_put(&known, linked, NULL, linked))
            list_add(&links, linked);
    }
    fill_region_slot(transformer, slot, flags_of(slot));
    offer_frame(transformer, slot);
    if (links.count) {
        LLVMValueRef array = new_variable(transformer, links.count * WORD);
        store_pointers(transformer, array, &links);
        store_field(transformer, slot->ref, 2,
                    LLVMConstInt(transformer->int32, links.count, false));
        store_field(transformer, slot->ref, 6, array);
    }
    list_free(&links);
    map_free(&known);
}

static void begin_parcel(struct transformer *transformer, struct parcel *parcel)
{
    if (!parcel->is_given || !parcel->slot.bits)
        return;
    parcel->slot.ref = new_variable(transformer, sizeof(struct pol_impl_slot));
    fill_region_slot(transformer, &parcel->slot, 0);
    FOR_EACH (struct node *, node, &parcel->nodes) {
        LLVMValueRef shared = node->owner ? NULL : shared_slot(transformer, node);
        if (shared)
            map_put(&transformer->chosen, node, NULL,
                    call_helper(transformer, "pol.choose", parcel->slot.ref, shared));
    }
}

static void take_parameters(struct transformer *transformer)
{
    const struct function *function = transformer->function;
    unsigned index = function->parameter_count;
    FOR_EACH (const struct node *, node, &function->summary.regions)
        map_put(&transformer->passed, node->image, NULL,
                LLVMGetParam(function->with_regions, index++));
    for (unsigned i = 0; i < function->granted_count; i++) {
        if (function->granted[i]->is_granted)
            function->granted[i]->ref = LLVMGetParam(function->with_regions, index++);
    }
}

void place_at_entry(const struct transformer *transformer)
{
    const struct function *function = transformer->function;
    LLVMPositionBuilderBefore(transformer->builder,
                              function->values[function->parameter_count].ref);
    LLVMSetCurrentDebugLocation2(transformer->builder, NULL);
}

void begin_function(struct transformer *transformer)
{
    const struct function *function = transformer->function;
    choose_buffers(function);
    take_parameters(transformer);
    place_at_entry(transformer);
    FOR_EACH (struct slot *, slot, &function->slots) {
        if (slot->kind == SLOT_ARENA)
            begin_arena(transformer, slot);
        else if (slot->flags & AUTO)
            slot->ref =
                new_variable(transformer, sizeof(struct pol_impl_slot) +
                                              (slot->has_buffer ? POL_IMPL_SLOT_FRAME_SIZE : 0));
    }
    FOR_EACH (struct parcel *, parcel, &function->parcels)
        begin_parcel(transformer, parcel);
    FOR_EACH (const struct slot *, slot, &function->slots) {
        if (slot->kind == SLOT_REGION && slot->ref)
            begin_region(transformer, slot);
    }
}
