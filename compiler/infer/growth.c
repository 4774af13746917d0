/* Which regions could gather garbage. For POL_AUTO those become collected, and malloc's memory is
 * left to libc. When in doubt we say that one does, which only costs time. */
#include "compiler/infer/keeping.h"

#include <stdlib.h>

/* The cycles of the flow graph on which some lifetimes do not end. */
struct loops {
    const struct function *function;
    const struct liveness *liveness;
    mask bits;
    unsigned *component;
    bool *is_cyclic;
    struct map verdicts; /* of is_accumulator(), by node and loop */
};

static long read_lasting_edge(const void *context, size_t vertex, size_t edge)
{
    const struct loops *loops = context;
    const struct block *block = loops->function->blocks.items[vertex];
    if (edge == block->successors.count ||
        (loops->bits && loops->liveness->ends_in[vertex] & loops->bits))
        return NO_MORE_EDGES;
    return ((const struct block *)block->successors.items[edge])->index;
}

static void find_lasting_loops(struct loops *loops)
{
    size_t count = loops->function->blocks.count;
    loops->component = allocate_zeroed(count, sizeof *loops->component);
    loops->is_cyclic = allocate_zeroed(count, sizeof *loops->is_cyclic);
    find_components(count, read_lasting_edge, loops, loops->component, loops->is_cyclic);
}

static bool is_in(const struct loops *loops, const struct block *block, unsigned loop)
{
    return block && loops->component[block->index] == loop;
}

/* ---- A loop that only puts new cells in front of lists ---- */

struct keeps {
    unsigned count;
    bool is_certain; /* one is on the only way out of the value's block */
    bool is_stray;   /* something else could change or drop the list */
};

static bool goes_straight(const struct block *from, const struct block *to)
{
    for (int steps = 0; steps < MOST_WRAPPERS && from->successors.count == 1; steps++) {
        from = from->successors.items[0];
        if (from == to)
            return true;
    }
    return false;
}

/* Whether a field that may be a pointer could be changed, out of our sight, by way of this use of
 * an address. */
static bool passes_address_on(const struct function *function, const struct value *user,
                              const struct value *address)
{
    if (user->opcode == LLVMStore)
        return LLVMGetOperand(user->ref, 0) == address->ref;
    if (user->opcode != LLVMGetElementPtr)
        return user->opcode != LLVMLoad && user->opcode != LLVMICmp;
    if (user->cell.node && root_of(user->cell.node)->flags & IN_NUMBERS)
        return false;
    for (LLVMUseRef use = LLVMGetFirstUse(user->ref); use; use = LLVMGetNextUse(use)) {
        const struct value *next = value_of(function, LLVMGetUser(use));
        if (next && passes_address_on(function, next, user))
            return true;
    }
    return false;
}

static struct keeps count_keeps(const struct loops *loops, const struct value *value, unsigned loop)
{
    struct keeps keeps = {0};
    for (LLVMUseRef use = LLVMGetFirstUse(value->ref); use; use = LLVMGetNextUse(use)) {
        const struct value *user = value_of(loops->function, LLVMGetUser(use));
        if (!user || !is_in(loops, user->block, loop))
            continue;
        const struct value *keeper = keeper_of(loops->function, user, value);
        if (keeper && is_of(keeper, root_of(value->cell.node)) && keeper->block == user->block) {
            keeps.count++;
            keeps.is_certain |= user->block == value->block;
        } else if (user->opcode == LLVMPHI) {
            keeps.count++;
            keeps.is_certain |= goes_straight(value->block, user->block);
        } else {
            keeps.is_stray |= passes_address_on(loops->function, user, value);
        }
    }
    return keeps;
}

static bool keeps_older(const struct loops *loops, const struct value *item, unsigned loop)
{
    const struct function *function = loops->function;
    for (unsigned i = index_of(function, item); i < item->block->end; i++) {
        const struct value *user = &function->values[i];
        for (int k = 0; k < LLVMGetNumOperands(user->ref); k++) {
            const struct value *older = value_of(function, LLVMGetOperand(user->ref, (unsigned)k));
            if (is_of(older, root_of(item->cell.node)) && is_in(loops, older->block, loop) &&
                keeper_of(function, user, older) == item)
                return true;
        }
    }
    return false;
}

/* Whether it only passes on what the loop has. Counts it if it also comes from outside. */
static bool passes_on(const struct loops *loops, const struct value *phi, unsigned loop,
                      unsigned *variables)
{
    bool is_variable = false;
    for (unsigned i = 0; i < LLVMCountIncoming(phi->ref); i++) {
        const struct value *from = value_of(loops->function, LLVMGetIncomingValue(phi->ref, i));
        if (!is_in(loops, block_of(loops->function, LLVMGetIncomingBlock(phi->ref, i)), loop))
            is_variable = true;
        else if (!from || !is_in(loops, from->block, loop))
            return false;
    }
    *variables += is_variable;
    return true;
}

static bool is_accumulator(const struct loops *loops, const struct node *node, unsigned loop)
{
    const struct function *function = loops->function;
    unsigned variables = 0;
    bool forks = false;
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        const struct value *value = &function->values[i];
        bool allocates = allocates_in(value, node);
        if (!is_in(loops, value->block, loop) || value->opcode == LLVMGetElementPtr)
            continue;
        if (value->opcode == LLVMStore &&
            is_pointer_type(LLVMTypeOf(LLVMGetOperand(value->ref, 0)))) {
            const struct value *item = base_of(function, LLVMGetOperand(value->ref, 1));
            if (is_of(item, node) && (item->block != value->block || !allocates_in(item, node)))
                return false;
        }
        if (!allocates && !is_of(value, node))
            continue;
        struct keeps keeps = count_keeps(loops, value, loop);
        bool is_fine = value->opcode == LLVMPHI
                           ? passes_on(loops, value, loop, &variables)
                           : allocates && is_of(value, node) && keeps.is_certain &&
                                 keeps_older(loops, value, loop);
        if (!is_fine || !keeps.count || keeps.is_stray)
            return false;
        forks |= keeps.count > 1;
    }
    return variables == 1 || !forks;
}

static bool accumulates(struct loops *loops, const struct node *node, unsigned loop)
{
    static char yes, no;
    char *verdict = map_get(&loops->verdicts, node, &loops->component[loop]);
    if (!verdict) {
        verdict = is_accumulator(loops, node, loop) ? &yes : &no;
        map_put(&loops->verdicts, node, &loops->component[loop], verdict);
    }
    return verdict == &yes;
}

/* Whether the item is stored at once in a new cell of such a list. */
static bool is_payload(struct loops *loops, const struct value *item, unsigned loop)
{
    for (LLVMUseRef use = LLVMGetFirstUse(item->ref); use; use = LLVMGetNextUse(use)) {
        const struct value *user = value_of(loops->function, LLVMGetUser(use));
        const struct value *cell =
            user && user->block == item->block ? keeper_of(loops->function, user, item) : NULL;
        const struct node *node = cell ? root_of(cell->cell.node) : NULL;
        if (node && cell->block == item->block && allocates_in(cell, node) &&
            accumulates(loops, node, loop))
            return true;
    }
    return false;
}

static bool gathers(struct loops *loops, const struct event *event, const struct node *node,
                    bool prunes)
{
    unsigned index = event->at->block->index, loop = loops->component[index];
    return loops->is_cyclic[index] &&
           !(event->kinds & ALLOCATES && !prunes &&
             (accumulates(loops, node, loop) || is_payload(loops, event->at, loop)));
}

/* ---- Growth ---- */

static struct loops *loops_for(struct list *known, const struct function *function,
                               const struct liveness *liveness, mask bits)
{
    FOR_EACH (struct loops *, loops, known) {
        if (loops->bits == bits)
            return loops;
    }
    struct loops *loops = allocate_zeroed(1, sizeof *loops);
    *loops = (struct loops){.function = function, .liveness = liveness, .bits = bits};
    find_lasting_loops(loops);
    list_add(known, loops);
    return loops;
}

static void free_loops(struct list *known)
{
    FOR_EACH (struct loops *, loops, known) {
        free(loops->component);
        free(loops->is_cyclic);
        map_free(&loops->verdicts);
        free(loops);
    }
    list_free(known);
}

static void mark_growth(struct node *node, unsigned flags, const struct value *at, const char *text)
{
    if (!(node->flags & GROWS))
        node->note = new_reason(at->ref, text, NULL, NULL);
    node->flags |= flags;
}

void find_growth(struct function *function, const struct liveness *liveness)
{
    static const char in_loop[] = "it is allocated here in a loop that its region outlives";
    struct list known = {0};
    bool prunes = rewires_its_items(function);
    FOR_EACH (const struct event *, event, &function->events) {
        struct node *node = placement(event->node);
        if (!is_followed(node) || !(event->kinds & (ALLOCATES | RECEIVES)) ||
            (node->flags & (AUTO | LIBC)) == LIBC)
            continue;
        struct parcel *parcel = given_with(node);
        bool is_in_loop = event->at->block->is_in_loop;
        if (event->kinds & ALLOCATES && (node->plan.is_external || node->plan.slot)) {
            unsigned flags = parcel ? GROWS : GROWS | GROWS_GIVEN;
            mask bits = node->plan.slot ? node->plan.slot->bits : 0;
            if (is_in_loop &&
                gathers(loops_for(&known, function, liveness, bits), event, node, prunes))
                mark_growth(node, flags, event->at, in_loop);
            else if (node->plan.is_external &&
                     ((prunes && function->is_recursive) || recursion_drops(function, event->at)))
                mark_growth(node, flags, event->at,
                            "a recursive function allocates it here, and may drop it");
        }
        if (!parcel || event->kinds & BY_MESSAGE || !is_in_loop ||
            !gathers(loops_for(&known, function, liveness, parcel->slot.bits), event, node, prunes))
            continue;
        if (event->kinds & ALLOCATES)
            mark_growth(node, GROWS_GIVEN, event->at, in_loop);
        else
            tie_parcel(
                parcel,
                new_reason(
                    event->at->ref,
                    "an earlier message may still be in use when this loop receives the next", NULL,
                    NULL));
    }
    free_loops(&known);
}

/* ---- Waste. A free may be dropped if nothing at all is allocated between it and the end of its
 * region: then no allocation could have used that memory. ---- */

/* Returns what has been freed at the block's end. `late` gets an allocation after each free. */
static mask follow_frees(const struct function *function, const struct liveness *liveness,
                         const struct block *block, mask freed, const struct value **late)
{
    freed &= ~liveness->ends_at_start[block->index];
    for (unsigned i = block->after_phis; i < block->end; i++) {
        const struct value *value = &function->values[i];
        for (mask rest = value->allocates ? freed : 0; rest; rest &= rest - 1)
            late[lowest_bit(rest)] = late[lowest_bit(rest)] ? late[lowest_bit(rest)] : value;
        for (const struct event *event = value->events; event; event = event->next)
            freed |= event->kinds & FREES ? bit_mask(placement(event->node)->plan.bit) : 0;
        freed &= ~liveness->ends_after[i];
    }
    return freed;
}

bool find_waste(struct function *function, const struct liveness *liveness)
{
    const struct value *late[LIFETIMES] = {0};
    mask *freed = allocate_zeroed(function->blocks.count, sizeof *freed);
    for (bool changed = true; changed;) {
        changed = false;
        FOR_EACH (const struct block *, block, &function->blocks) {
            mask at_start = 0;
            FOR_EACH (const struct block *, from, &block->predecessors)
                at_start |= freed[from->index];
            mask at_end = follow_frees(function, liveness, block, at_start, late);
            changed |= function->has_loops && at_end != freed[block->index];
            freed[block->index] = at_end;
        }
    }
    free(freed);
    bool changes_slots = false;
    FOR_EACH (const struct event *, event, &function->events) {
        struct node *node = placement(event->node);
        if (!(event->kinds & FREES) || node->plan.bit < 0 || !late[node->plan.bit] ||
            node->flags & WASTEFUL)
            continue;
        node->flags |= WASTEFUL;
        node->note =
            new_reason(event->at->ref, "it is freed here", NULL,
                       new_reason(late[node->plan.bit]->ref,
                                  "this may allocate while other items of its class live, and "
                                  "could reuse that memory",
                                  "free all of the structure together, after its last use", NULL));
        changes_slots |= !node->plan.is_external;
    }
    return changes_slots;
}

/* ---- Gain. An arena is faster than libc for many items, and for a few that fit in its buffer.
 * ---- */

static void find_repetition(struct function *function, const struct liveness *liveness)
{
    struct list known = {0};
    FOR_EACH (const struct event *, event, &function->events) {
        struct node *node = placement(event->node);
        if (!is_followed(node) || !(node->flags & LIBC) || !(event->kinds & ALLOCATES))
            continue;
        const struct block *block = event->at->block;
        struct slot *slot = node->plan.slot;
        if ((node->plan.is_external && function->is_recursive) ||
            (block->is_in_loop &&
             loops_for(&known, function, liveness, slot ? slot->bits : 0)->is_cyclic[block->index]))
            node->flags |= REPEATED;
        if (slot)
            slot->flags |= node->flags;
    }
    free_loops(&known);
}

/* An optimiser does without malloc for such an item. */
static bool is_only_accessed_here(const struct function *function, const struct value *item)
{
    for (LLVMUseRef use = LLVMGetFirstUse(item->ref); use; use = LLVMGetNextUse(use)) {
        const struct value *user = value_of(function, LLVMGetUser(use));
        if (user && !is_free(user) && user->opcode != LLVMLoad && user->opcode != LLVMICmp &&
            !(user->opcode == LLVMStore && LLVMGetOperand(user->ref, 0) != item->ref) &&
            !(user->opcode == LLVMGetElementPtr && is_only_accessed_here(function, user)))
            return false;
    }
    return true;
}

bool find_needless_arenas(struct function *function, const struct liveness *liveness)
{
    bool found = false;
    find_repetition(function, liveness);
    FOR_EACH (const struct event *, event, &function->events) {
        struct node *node = placement(event->node);
        const struct slot *slot = node->plan.slot;
        if (!slot || slot->kind != SLOT_ARENA || slot->flags & REPEATED || node->flags & WASTEFUL ||
            !(event->kinds & ALLOCATES) ||
            !(node->flags & SIZABLE || function->is_recursive ||
              (event->at->library && is_only_accessed_here(function, event->at))))
            continue;
        node->flags |= WASTEFUL;
        node->note = new_reason(event->at->ref,
                                "its region would have only a few items, and would be no faster",
                                NULL, NULL);
        found = true;
    }
    return found;
}
