/* Where each lifetime must last: wherever a value that will still be used leads to it.
 *
 * Each value is followed from its uses back to its definition. For a variable in memory, that is
 * also where all of it is overwritten. */
#include "compiler/infer/plan.h"

#include <stdlib.h>

struct walk {
    const struct function *function;
    struct liveness *liveness;
    const struct value *value;
    mask bits;
    const struct value **seen;    /* by instruction: the last value that was walked over it */
    const struct value **entered; /* the same by block, for its start */
    const struct value **kills;   /* by instruction: the variable that it overwrites */
    struct list pending;          /* blocks at whose start the value is live */
};

static bool is_intrinsic(LLVMValueRef call, const char *prefix)
{
    return LLVMIsAIntrinsicInst(call) && starts_with(name_of(LLVMGetCalledValue(call)), prefix);
}

/* Whether `size` bytes cover the variable. */
static bool covers(const struct function *function, LLVMValueRef variable, int64_t size)
{
    int64_t count;
    return LLVMIsAAllocaInst(variable) && is_constant(LLVMGetOperand(variable, 0), &count) &&
           count == 1 &&
           size >= (int64_t)LLVMABISizeOfType(function->program->layout,
                                              LLVMGetAllocatedType(variable));
}

static LLVMValueRef overwritten_by(const struct function *function, const struct value *value)
{
    LLVMValueRef ref = value->ref, variable = NULL;
    int64_t size = 0;
    if (value->opcode == LLVMStore && LLVMGetOperand(ref, 0) != LLVMGetOperand(ref, 1)) {
        variable = LLVMGetOperand(ref, 1);
        size = (int64_t)LLVMStoreSizeOfType(function->program->layout,
                                            LLVMTypeOf(LLVMGetOperand(ref, 0)));
    } else if (value->opcode == LLVMCall && is_intrinsic(ref, "llvm.lifetime")) {
        variable = LLVMGetOperand(ref, 1);
        size = UNBOUNDED;
    } else if (value->opcode == LLVMCall && LLVMIsAMemIntrinsic(ref) &&
               LLVMGetOperand(ref, 0) != LLVMGetOperand(ref, 1) &&
               is_constant(LLVMGetOperand(ref, 2), &size)) {
        variable = LLVMGetOperand(ref, 0);
    }
    return variable && covers(function, variable, size) ? variable : NULL;
}

static bool is_receive(const struct value *value)
{
    return value && value->library && value->library->kind == LIB_RECEIVE;
}

/* The receive into all of the walk's variable, which has succeeded if `from` goes on to `to`. */
static const struct value *receive_on_edge(const struct walk *walk, const struct block *from,
                                           const struct block *to)
{
    LLVMValueRef branch = walk->function->values[from->end - 1].ref;
    if (walk->value->opcode != LLVMAlloca || !LLVMIsABranchInst(branch) ||
        !LLVMIsConditional(branch) || from->successors.items[0] == from->successors.items[1])
        return NULL;
    LLVMValueRef test = LLVMGetCondition(branch);
    if (!LLVMIsAICmpInst(test) || !LLVMIsNull(LLVMGetOperand(test, 1)))
        return NULL;
    const struct value *call = value_of(walk->function, LLVMGetOperand(test, 0));
    LLVMIntPredicate predicate = LLVMGetICmpPredicate(test);
    bool if_true = predicate == LLVMIntEQ || predicate == LLVMIntSGE;
    bool if_false = predicate == LLVMIntNE || predicate == LLVMIntSLT;
    int64_t size;
    return (if_true || if_false) && from->successors.items[if_false] == to && is_receive(call) &&
                   call->block == from && LLVMGetOperand(call->ref, 1) == walk->value->ref &&
                   is_constant(LLVMGetOperand(call->ref, 2), &size) &&
                   covers(walk->function, walk->value->ref, size)
               ? call
               : NULL;
}

/* The value is live just before instruction `end` of the block. */
static void walk_back(struct walk *walk, struct block *block, unsigned end)
{
    const struct value *value = walk->value;
    for (unsigned i = end; i-- > block->after_phis;) {
        if (walk->seen[i] == value)
            return;
        walk->seen[i] = value;
        walk->liveness->after[i] |= walk->bits;
        if (&walk->function->values[i] == value || walk->kills[i] == value)
            return;
    }
    walk->liveness->at_start[block->index] |= walk->bits;
    if (value->block != block && walk->entered[block->index] != value) {
        walk->entered[block->index] = value;
        list_add(&walk->pending, block);
    }
}

static void walk_edges(struct walk *walk)
{
    while (walk->pending.count) {
        const struct block *block = walk->pending.items[--walk->pending.count];
        FOR_EACH (struct block *, from, &block->predecessors) {
            const struct value *receive = receive_on_edge(walk, from, block);
            if (!receive)
                walk_back(walk, from, from->end);
            for (unsigned i = receive ? index_of(walk->function, receive) : from->end;
                 i < from->end; i++)
                walk->liveness->after[i] |= walk->bits;
        }
    }
}

static void walk_from_use(struct walk *walk, const struct value *user)
{
    unsigned index = index_of(walk->function, user);
    if (user->opcode == LLVMPHI) {
        for (unsigned i = 0; i < LLVMCountIncoming(user->ref); i++) {
            struct block *from = block_of(walk->function, LLVMGetIncomingBlock(user->ref, i));
            if (from && LLVMGetIncomingValue(user->ref, i) == walk->value->ref)
                walk_back(walk, from, from->end);
        }
        return;
    }
    bool only_writes = walk->kills[index] == walk->value ||
                       (is_receive(user) && walk->value->opcode == LLVMAlloca &&
                        LLVMGetOperand(user->ref, 0) != walk->value->ref);
    if (!only_writes)
        walk_back(walk, user->block, index);
}

static void walk_value(struct walk *walk)
{
    for (LLVMUseRef use = LLVMGetFirstUse(walk->value->ref); use; use = LLVMGetNextUse(use)) {
        const struct value *user = value_of(walk->function, LLVMGetUser(use));
        if (user)
            walk_from_use(walk, user);
    }
    walk_edges(walk);
}

void find_liveness_of(const struct function *function, struct liveness *liveness, const mask *keeps,
                      mask pinned)
{
    size_t values = function->value_count, blocks = function->blocks.count;
    liveness->at_start = allocate_zeroed(3 * (blocks + values), sizeof(mask));
    liveness->ends_at_start = liveness->at_start + blocks;
    liveness->ends_in = liveness->ends_at_start + blocks;
    liveness->after = liveness->ends_in + blocks;
    liveness->touched = liveness->after + values;
    liveness->ends_after = liveness->touched + values;

    struct walk walk = {.function = function, .liveness = liveness};
    walk.seen = allocate_zeroed(2 * values + blocks, sizeof(void *));
    walk.kills = walk.seen + values;
    walk.entered = walk.kills + values;
    for (size_t i = function->parameter_count; i < values; i++) {
        LLVMValueRef variable = overwritten_by(function, &function->values[i]);
        walk.kills[i] = variable ? value_of(function, variable) : NULL;
        liveness->after[i] = pinned;
    }
    for (size_t i = 0; i < blocks; i++)
        liveness->at_start[i] = pinned;
    for (walk.value = function->values; walk.value < function->values + values; walk.value++) {
        if ((walk.bits = keeps[index_of(function, walk.value)]))
            walk_value(&walk);
    }
    free(walk.seen);
    list_free(&walk.pending);
}

void find_liveness(const struct function *function, struct liveness *liveness, mask pinned,
                   mask parcels)
{
    mask *keeps = allocate_zeroed(function->value_count, sizeof *keeps);
    for (size_t i = 0; i < function->value_count; i++)
        keeps[i] = reach_of(function->values[i].cell);
    find_liveness_of(function, liveness, keeps, pinned);
    free(keeps);
    FOR_EACH (const struct event *, event, &function->events) {
        mask bits = reach_of(cell_of(event->node));
        liveness->touched[index_of(function, event->at)] |=
            event->kinds & BY_MESSAGE ? bits & ~parcels : bits;
    }
}

/* Returns what may be open at the block's end. A return ends everything just before it. */
static mask end_in_block(const struct function *function, struct liveness *liveness,
                         const struct block *block, mask open)
{
    mask all = liveness->ends_at_start[block->index] = open & ~liveness->at_start[block->index];
    open &= ~all;
    for (unsigned i = block->after_phis; i < block->end; i++) {
        open |= liveness->touched[i];
        mask ending = i + 1 < block->end                      ? open & ~liveness->after[i]
                      : function->values[i].opcode == LLVMRet ? open
                                                              : 0;
        liveness->ends_after[i] = ending;
        all |= ending;
        open &= ~ending;
    }
    liveness->ends_in[block->index] = all;
    return open;
}

void find_ends(const struct function *function, struct liveness *liveness, mask open)
{
    mask *open_at_end = allocate_zeroed(function->blocks.count, sizeof(mask));
    for (bool changed = true; changed;) {
        changed = false;
        FOR_EACH (const struct block *, block, &function->blocks) {
            mask at_start = block->index ? 0 : open;
            FOR_EACH (const struct block *, from, &block->predecessors)
                at_start |= open_at_end[from->index];
            mask at_end = end_in_block(function, liveness, block, at_start);
            changed |= function->has_loops && at_end != open_at_end[block->index];
            open_at_end[block->index] = at_end;
        }
    }
    free(open_at_end);
}

static void add_release(struct list *releases, struct block *block, struct value *after, mask bits)
{
    if (!bits)
        return;
    struct release *release = lasting(1, sizeof *release);
    *release = (struct release){block, after, bits};
    list_add(releases, release);
}

void list_releases(struct function *function, const struct liveness *liveness,
                   struct list *releases)
{
    FOR_EACH (struct block *, block, &function->blocks) {
        add_release(releases, block, NULL, liveness->ends_at_start[block->index]);
        for (unsigned i = block->after_phis; i < block->end; i++)
            add_release(releases, block, &function->values[i], liveness->ends_after[i]);
    }
}

void free_liveness(struct liveness *liveness)
{
    free(liveness->at_start);
    *liveness = (struct liveness){0};
}
