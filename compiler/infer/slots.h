/* What the two halves of the transformation share. The functions are those of slots.c. */
#ifndef POL_COMPILER_INFER_SLOTS_H
#define POL_COMPILER_INFER_SLOTS_H

#include "compiler/infer/plan.h"
#include "compiler/infer/rewrite.h"

enum {
    ARENA_BUFFER = 512,
    MOST_BUFFERS = 2, /* in one frame */
    SLOT_FIELDS = 8
};

struct transformer {
    struct program *program;
    LLVMBuilderRef builder;
    LLVMTypeRef pointer, int32, int64, slot_type;
    LLVMValueRef null;
    struct map constants; /* slots without a region, by their flags */

    struct function *function;
    struct list unused;        /* instructions, which still mark places */
    struct map passed, chosen; /* slots, by node */
};

LLVMValueRef helper(const struct transformer *transformer, const char *name);
LLVMValueRef call_helper(const struct transformer *transformer, const char *name,
                         LLVMValueRef first, LLVMValueRef second);
LLVMValueRef new_string(const struct transformer *transformer, const char *text);
LLVMValueRef constant_slot(struct transformer *transformer, unsigned flags);
unsigned flags_of(const struct slot *slot);
/* The one that all who know of the node share, or the marker that says that they need none. */
LLVMValueRef shared_slot(struct transformer *transformer, struct node *node);
/* The one for this function's own items of the node. */
LLVMValueRef own_slot(struct transformer *transformer, struct node *node);
LLVMValueRef byte_at(const struct transformer *transformer, LLVMValueRef base, size_t offset);
/* The builder must be in the entry block. */
LLVMValueRef new_variable(const struct transformer *transformer, size_t size);
void store_pointers(const struct transformer *transformer, LLVMValueRef array,
                    const struct list *pointers);
void fill_region_slot(const struct transformer *transformer, const struct slot *slot,
                      unsigned flags);
/* Buffers must not make a deep recursion overflow its stack, not even by being inlined into it. */
bool may_recur(const struct function *function);
void offer_frame(const struct transformer *transformer, const struct slot *slot);
void place_at_entry(const struct transformer *transformer);
void begin_function(struct transformer *transformer);

#endif
