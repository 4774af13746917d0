/* Merging at run time, where only a branch joins a short life to a long one:
 *
 *     for (...) { Node *tree = build(); if (is_best(tree)) best = tree; }
 *
 * All these trees are one class, which outlives the loop. But the call returns a fresh structure,
 * so until a pointer into that is stored, or meets another, only the values that come from the
 * result lead to it. Such a structure is *young*. It gets a slot of its own, which ends with those
 * values. Before any use that we cannot see through, its region is merged into that of the class,
 * and from then on all is as if it had been allocated there.
 *
 * The loop may be a caller's. Then only the slot that is passed can tell whether the class gathers
 * garbage, so the choice is made at run time. */
#include "compiler/infer/plan.h"

#include <stdlib.h>
#include <string.h>

static bool call_only_looks(const struct value *user, const struct value *value)
{
    if (user->library)
        return user->library->kind == LIB_PLAIN && !user->cell.node &&
               !strpbrk(user->library->pointers, "ne");
    for (unsigned i = 0; user->call && i < LLVMGetNumArgOperands(user->ref); i++) {
        if (LLVMGetOperand(user->ref, i) == value->ref &&
            (i >= user->call->callee->parameter_count ||
             !is_isolated(user->call->callee, i, NEEDED | ALLOCATED | SHARED | MESSAGE, 0)))
            return false;
    }
    return user->call;
}

static bool is_derived(const struct value *user)
{
    return (user->opcode == LLVMGetElementPtr || user->opcode == LLVMLoad ||
            user->opcode == LLVMPHI) &&
           is_pointer_type(LLVMTypeOf(user->ref));
}

static bool only_looks(struct function *function, const struct value *user,
                       const struct value *value)
{
    switch (user->opcode) {
    case LLVMICmp:
        return true;
    case LLVMLoad:
        return !has_pointers(function->program, LLVMTypeOf(user->ref));
    case LLVMStore:
        return !has_pointers(function->program, LLVMTypeOf(LLVMGetOperand(user->ref, 0)));
    case LLVMCall:
        return call_only_looks(user, value);
    default:
        return false;
    }
}

/* The values that come from the call and from nothing else, if we take no phi of `mixed` for one.
 */
static struct list follow_result(const struct function *function, struct value *call,
                                 mask *is_young, const struct map *mixed)
{
    struct list found = {0};
    memset(is_young, 0, function->value_count * sizeof *is_young);
    is_young[index_of(function, call)] = 1;
    list_add(&found, call);
    FOR_EACH (const struct value *, value, &found) {
        for (LLVMUseRef use = LLVMGetFirstUse(value->ref); use; use = LLVMGetNextUse(use)) {
            struct value *user = value_of(function, LLVMGetUser(use));
            if (user && is_derived(user) && !is_young[index_of(function, user)] &&
                !map_get(mixed, user, NULL)) {
                is_young[index_of(function, user)] = 1;
                list_add(&found, user);
            }
        }
    }
    return found;
}

/* A phi that the call does not come before, such as that of the loop, counts as mixed. */
static bool is_mixed(const struct function *function, const struct value *phi,
                     const struct value *call, const mask *is_young)
{
    for (unsigned i = 0; phi->opcode == LLVMPHI && i < LLVMCountIncoming(phi->ref); i++) {
        const struct value *from = value_of(function, LLVMGetIncomingValue(phi->ref, i));
        if (phi < call || !from || !is_young[index_of(function, from)])
            return true;
    }
    return false;
}

static struct list find_young_values(const struct function *function, struct value *call,
                                     mask *is_young)
{
    struct map mixed = {0};
    for (;;) {
        struct list found = follow_result(function, call, is_young, &mixed);
        size_t known = mixed.count;
        FOR_EACH (struct value *, value, &found) {
            if (is_mixed(function, value, call, is_young))
                map_put(&mixed, value, NULL, value);
        }
        if (mixed.count == known) {
            map_free(&mixed);
            return found;
        }
        list_free(&found);
    }
}

static void add_merges(struct function *function, struct young *young, const struct value *value,
                       const mask *is_young)
{
    for (LLVMUseRef use = LLVMGetFirstUse(value->ref); use; use = LLVMGetNextUse(use)) {
        struct value *user = value_of(function, LLVMGetUser(use));
        if (!user || is_young[index_of(function, user)] || only_looks(function, user, value))
            continue;
        if (user->opcode != LLVMPHI)
            list_add(&young->merges, user);
        for (unsigned i = 0; user->opcode == LLVMPHI && i < LLVMCountIncoming(user->ref); i++) {
            const struct block *from = block_of(function, LLVMGetIncomingBlock(user->ref, i));
            if (from && LLVMGetIncomingValue(user->ref, i) == value->ref)
                list_add(&young->merges, &function->values[from->end - 1]);
        }
    }
}

static bool merges_at_once(const struct young *young)
{
    FOR_EACH (const struct value *, merge, &young->merges) {
        if (merge->block == young->call->at->block)
            return true;
    }
    return false;
}

/* A merge waits for whatever the region's other holders are doing to it, so it had best have none.
 */
bool takes_merges(const struct slot *slot)
{
    return slot->kind == SLOT_REGION && slot->flags & GROWS && !(slot->flags & (SHARED | TIED));
}

/* A recursion keeps most of what it makes, and would try in vain at every level. */
static bool may_be_home(const struct call *call, const struct node *node)
{
    if (!is_followed(node) || node->plan.parcel || !(node->flags & AUTO))
        return false;
    if (node->plan.is_external)
        return !call->caller->is_recursive && !(node->flags & SHARED);
    return node->plan.slot && takes_merges(node->plan.slot) && call->at->block->is_in_loop;
}

/* Whether the call returns a fresh structure, all of which may go to one slot that takes merges. It
 * must not keep its POL_AUTO, since a merge does away with that handle. */
static bool may_start_young(const struct call *call)
{
    const struct function *callee = call->callee;
    const struct node *first = NULL;
    if (call->is_start || !callee->summary.repeats || !is_pointer_type(LLVMTypeOf(call->at->ref)))
        return false;
    FOR_EACH (const struct node *, node, &callee->summary.regions) {
        const struct node *own = placement(call->nodes[node->index]);
        if (!may_be_home(call, own) || (first && own->plan.slot != first->plan.slot))
            return false;
        first = own;
    }
    return first && is_isolated(callee, callee->parameter_count, SHARED | MESSAGE | HANDLE, NEEDED);
}

/* Returns false if the last structure may still be in use when the call is made again. */
static bool find_young_ends(struct function *function, struct young *young, const mask *is_young)
{
    struct liveness liveness;
    const struct value *call = young->call->at;
    unsigned index = index_of(function, call);
    find_liveness_of(function, &liveness, is_young, 0);
    bool is_alone = !(index == call->block->after_phis ? liveness.at_start[call->block->index]
                                                       : liveness.after[index - 1]);
    liveness.touched[index] = 1;
    find_ends(function, &liveness, 0);
    list_releases(function, &liveness, &young->releases);
    free_liveness(&liveness);
    return is_alone;
}

void find_merges(struct function *function)
{
    mask *is_young = NULL;
    FOR_EACH (struct call *, call, &function->calls) {
        if (!may_start_young(call))
            continue;
        is_young = is_young ? is_young : allocate_zeroed(function->value_count, sizeof *is_young);
        struct young *young = lasting(1, sizeof *young);
        *young = (struct young){.call = call};
        young->slot = (struct slot){.kind = SLOT_REGION, .bits = 1, .first_use = call->at};
        struct list values = find_young_values(function, call->at, is_young);
        FOR_EACH (const struct value *, value, &values)
            add_merges(function, young, value, is_young);
        list_free(&values);
        if (!merges_at_once(young) && find_young_ends(function, young, is_young))
            call->young = young;
    }
    free(is_young);
}
