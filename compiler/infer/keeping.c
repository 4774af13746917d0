/* See keeping.h. When in doubt, a value is not kept. */
#include "compiler/infer/keeping.h"

enum {
    MOST_STEPS = 20000 /* for one question */
};

bool is_of(const struct value *value, const struct node *node)
{
    return value && root_of(value->cell.node) == node;
}

bool allocates_in(const struct value *value, const struct node *node)
{
    for (const struct event *event = value->events; event; event = event->next) {
        if (event->kinds & ALLOCATES && (!node || placement(event->node) == node))
            return true;
    }
    return false;
}

const struct value *base_of(const struct function *function, LLVMValueRef address)
{
    while (LLVMIsAGetElementPtrInst(address))
        address = LLVMGetOperand(address, 0);
    return value_of(function, address);
}

const struct value *keeper_of(const struct function *function, const struct value *user,
                              const struct value *value)
{
    if (user->opcode == LLVMStore && LLVMGetOperand(user->ref, 0) == value->ref) {
        const struct value *item = base_of(function, LLVMGetOperand(user->ref, 1));
        return item && item->opcode == LLVMCall ? item : NULL;
    }
    for (uint64_t kept = user->call ? user->call->callee->summary.kept : 0; kept;
         kept &= kept - 1) {
        if (LLVMGetOperand(user->ref, (unsigned)__builtin_ctzll(kept)) == value->ref)
            return user;
    }
    return NULL;
}

struct inquiry {
    const struct function *function;
    unsigned steps;
};

/* Whether the value is NULL if `from` goes on to `to`. */
static bool is_null_on_edge(const struct function *function, const struct value *value,
                            const struct block *from, const struct block *to)
{
    LLVMValueRef branch = function->values[from->end - 1].ref;
    LLVMValueRef test =
        LLVMIsABranchInst(branch) && LLVMIsConditional(branch) ? LLVMGetCondition(branch) : NULL;
    if (!test || !LLVMIsAICmpInst(test) || LLVMGetOperand(test, 0) != value->ref ||
        !LLVMIsNull(LLVMGetOperand(test, 1)))
        return false;
    return from->successors.items[LLVMGetICmpPredicate(test) == LLVMIntEQ] != to;
}

/* Whether each way from a value to a return passes a stop, unless the value is NULL. A stop is a
 * block, or an edge as the pair of its blocks. */
static bool always_stops(struct inquiry *inquiry, const struct value *value, struct map *stops)
{
    const struct function *function = inquiry->function;
    struct list found = {0};
    bool gets_out = false;
    if (map_put(stops, value->block, NULL, inquiry))
        list_add(&found, value->block);
    FOR_EACH (const struct block *, block, &found) {
        gets_out =
            function->values[block->end - 1].opcode == LLVMRet || ++inquiry->steps > MOST_STEPS;
        if (gets_out)
            break;
        FOR_EACH (struct block *, next, &block->successors) {
            if (!map_get(stops, block, next) && !is_null_on_edge(function, value, block, next) &&
                map_put(stops, next, NULL, inquiry))
                list_add(&found, next);
        }
    }
    list_free(&found);
    map_free(stops);
    return !gets_out;
}

/* Whether a later store or call could change the field. */
static bool may_be_undone(struct inquiry *inquiry, const struct value *store)
{
    const struct function *function = inquiry->function;
    struct cell field = resolve(value_of(function, LLVMGetOperand(store->ref, 1))->cell);
    for (const struct value *later = store + 1; later < function->values + function->value_count;
         later++) {
        if (later->opcode != LLVMCall && later->opcode != LLVMStore)
            continue;
        if (++inquiry->steps > MOST_STEPS)
            return true;
        for (int i = 0; i < LLVMGetNumOperands(later->ref); i++) {
            const struct value *used = value_of(function, LLVMGetOperand(later->ref, (unsigned)i));
            struct cell cell = used ? resolve(used->cell) : (struct cell){0};
            if (cell.node && placement(cell.node) == placement(field.node) &&
                !(cell.node->flags & IN_NUMBERS) &&
                (later->opcode == LLVMCall ? placement(cell.node)->flags & REWIRED
                                           : i == 1 && cell.offset == field.offset))
                return true;
        }
    }
    return false;
}

/* As a function does that only checks an allocation. */
static bool returns_argument(const struct value *user, const struct value *value)
{
    if (!user->call || user->call->is_start || !is_pointer_type(LLVMTypeOf(user->ref)))
        return false;
    const struct function *callee = user->call->callee;
    FOR_EACH (const struct block *, block, &callee->blocks) {
        const struct value *last = &callee->values[block->end - 1];
        if (last->opcode != LLVMRet)
            continue;
        const struct value *result = value_of(callee, LLVMGetOperand(last->ref, 0));
        if (!result || result->block ||
            LLVMGetOperand(user->ref, index_of(callee, result)) != value->ref)
            return false;
    }
    return true;
}

/* The value that has to be kept in turn for this use to keep `value`, or NULL. */
static const struct value *heir_of(struct inquiry *inquiry, const struct value *user,
                                   const struct value *value)
{
    if (user->opcode == LLVMPHI || returns_argument(user, value))
        return user;
    const struct value *keeper = keeper_of(inquiry->function, user, value);
    return keeper && user->opcode == LLVMStore && may_be_undone(inquiry, user) ? NULL : keeper;
}

static bool is_kept(struct inquiry *inquiry, const struct value *value, int depth)
{
    const struct function *function = inquiry->function;
    if (depth == MOST_WRAPPERS || ++inquiry->steps > MOST_STEPS)
        return false;
    struct map stops = {0};
    for (LLVMUseRef use = LLVMGetFirstUse(value->ref); use; use = LLVMGetNextUse(use)) {
        const struct value *user = value_of(function, LLVMGetUser(use));
        const struct value *heir = user ? heir_of(inquiry, user, value) : NULL;
        if (!user || (user->opcode != LLVMRet && !(heir && is_kept(inquiry, heir, depth + 1))))
            continue;
        if (user->opcode != LLVMPHI)
            map_put(&stops, user->block, NULL, inquiry);
        for (unsigned i = 0; user->opcode == LLVMPHI && i < LLVMCountIncoming(user->ref); i++) {
            const struct block *from = block_of(function, LLVMGetIncomingBlock(user->ref, i));
            if (from && LLVMGetIncomingValue(user->ref, i) == value->ref)
                map_put(&stops, from, user->block, inquiry);
        }
    }
    return always_stops(inquiry, value, &stops);
}

/* ---- Changes to what has been built ---- */

/* Whether the call allocates, beside its result, in that class; or in any, if that is NULL. */
static bool adds_parts(const struct call *call, const struct node *class)
{
    const struct summary *summary = &call->callee->summary;
    FOR_EACH (const struct node *, node, &summary->nodes) {
        if (node->flags & ALLOCATED && node != summary->ends[call->callee->parameter_count].node &&
            (!class || placement(call->nodes[node_index]) == class))
            return true;
    }
    return false;
}

/* Whether the value is an item that was made for this function, and leads to nothing of `class`. */
static bool is_new(const struct function *function, const struct value *value,
                   const struct node *class)
{
    if (!value || value->opcode != LLVMCall)
        return false;
    if (!value->call)
        return value->library && value->library->kind >= LIB_NEW &&
               value->library->kind < LIB_REALLOC;
    for (unsigned i = 0; i < LLVMGetNumArgOperands(value->ref); i++) {
        const struct value *argument = value_of(function, LLVMGetOperand(value->ref, i));
        if (argument && returns_argument(value, argument))
            return is_new(function, argument, class);
    }
    const struct function *callee = value->call->callee;
    return callee->component != function->component && !callee->summary.repeats &&
           !adds_parts(value->call, class) && is_isolated(callee, callee->parameter_count, 0, 0);
}

/* The address at which the instruction may write a pointer, or NULL. */
static LLVMValueRef written_address(const struct value *value)
{
    if (value->opcode == LLVMStore)
        return is_pointer_type(LLVMTypeOf(LLVMGetOperand(value->ref, 0)))
                   ? LLVMGetOperand(value->ref, 1)
                   : NULL;
    bool writes =
        value->opcode == LLVMAtomicRMW || value->opcode == LLVMAtomicCmpXchg ||
        (value->library && (value->library->kind == LIB_COPY || value->library->kind == LIB_FILL));
    return writes ? LLVMGetOperand(value->ref, 0) : NULL;
}

void mark_rewired(struct function *function)
{
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        LLVMValueRef address = written_address(&function->values[i]);
        const struct value *place = address ? value_of(function, address) : NULL;
        struct node *node = place ? root_of(place->cell.node) : NULL;
        if (!is_followed(node) || node->flags & IN_NUMBERS)
            continue;
        /* The store has made that field already. */
        struct node *overwritten =
            function->values[i].opcode == LLVMStore
                ? placement(pointer_at(&function->graph, place->cell, WORD).node)
                : NULL;
        if (!is_new(function, base_of(function, address), overwritten))
            placement(node)->flags |= REWIRED;
    }
}

bool rewires_its_items(const struct function *function)
{
    FOR_EACH (const struct event *, event, &function->events) {
        unsigned flags = placement(event->node)->flags;
        if (event->kinds & ALLOCATES && flags & REWIRED && flags & SCANNED)
            return true;
    }
    return false;
}

bool recursion_drops(const struct function *function, const struct value *at)
{
    bool is_inner = at->call && at->call->callee->component == function->component;
    return function->is_recursive && !(is_inner && !at->cell.node) &&
           !is_kept(&(struct inquiry){.function = function}, at, 0);
}

/* Whether the item is returned, with this store made and not undone, whenever it is allocated. */
static bool is_final(const struct function *function, const struct value *store,
                     const struct value *item)
{
    struct inquiry inquiry = {.function = function};
    struct map stops = {0};
    map_put(&stops, store->block, NULL, &inquiry);
    return always_stops(&inquiry, item, &stops) && !may_be_undone(&inquiry, store) &&
           is_kept(&inquiry, item, 0);
}

/* A function that can return without allocating drops its parameters when it does. */
static bool always_runs(const struct function *function, const struct value *value)
{
    struct inquiry inquiry = {.function = function};
    struct map stops = {0};
    map_put(&stops, value->block, NULL, &inquiry);
    return always_stops(&inquiry, &function->values[function->parameter_count], &stops);
}

uint64_t find_kept(const struct function *function)
{
    const struct node *item = root_of(function->result.node);
    if (function->has_loops || function->is_recursive || !is_followed(item) ||
        function->parameter_count > 64)
        return 0;
    uint64_t kept = 0;
    unsigned allocations = 0;
    for (unsigned i = 0; i < function->value_count; i++) {
        const struct value *value = &function->values[i];
        if (!value->block && is_of(value, item))
            return 0;
        allocations += allocates_in(value, item);
        if (value->opcode != LLVMStore)
            continue;
        const struct value *stored = value_of(function, LLVMGetOperand(value->ref, 0));
        const struct value *keeper =
            stored && !stored->block ? keeper_of(function, value, stored) : NULL;
        if (is_of(keeper, item) && always_runs(function, keeper) &&
            is_final(function, value, keeper))
            kept |= UINT64_C(1) << index_of(function, stored);
    }
    return allocations == 1 ? kept : 0;
}
