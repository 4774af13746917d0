/* Decides a function's regions: which classes it owns, which share a slot, and where each ends.
 *
 * A slot opens its region on first use, and can be released any number of times. So all that must
 * hold is that none is released while a value that will still be used leads to its class. */
#include "compiler/infer/plan.h"

#include <stdlib.h>

struct planner {
    struct function *function;
    struct list nodes; /* the roots that we follow */
    struct liveness liveness;
    int count;
    struct node *owned[LIFETIMES]; /* for those that are a class of this function's */
    mask regions, arenas, parcels, granted;
    mask outlasting[LIFETIMES]; /* all that must last as long as each does */
    bool starts_over;
};

static void give_up(struct planner *planner, struct node *node, LLVMValueRef place,
                    const char *text, const char *advice)
{
    escape(&planner->function->graph, cell_of(node), new_reason(place, text, advice, NULL));
    planner->starts_over = true;
}

static void list_nodes(struct planner *planner)
{
    struct function *function = planner->function;
    FOR_EACH (struct node *, node, &function->graph.nodes) {
        node->plan = (struct node_plan){.bit = -1};
        if (!node->parent.node && is_followed(node))
            list_add(&planner->nodes, node);
    }
    struct list external = find_external(function);
    list_free(&external);
    function->slots.count = function->releases.count = function->granted_count = 0;
}

/* ---- Links. A collector must look into each region whose items may point into its own. ---- */

static bool leads_out(const struct node *home, const struct field *field)
{
    return home->flags & SCANNED && (field->is_pointer || home->flags & UNTYPED);
}

static void ask_for_linked_slots(const struct planner *planner)
{
    FOR_EACH (struct node *, node, &planner->nodes) {
        const struct node *home = placement(node);
        for (unsigned i = 0; home->flags & AUTO && !home->plan.is_external && i < node->field_count;
             i++) {
            struct node *target = placement(node->fields[i].target.node);
            if (leads_out(home, &node->fields[i]) && is_followed(target) &&
                target->plan.is_external)
                target->flags |= NEEDED;
        }
    }
}

static void find_links(const struct planner *planner)
{
    struct map known = {0};
    FOR_EACH (struct node *, node, &planner->nodes) {
        const struct node *home = placement(node);
        struct parcel *parcel = given_with(home);
        struct slot *slot = parcel ? &parcel->slot : home->plan.slot;
        for (unsigned i = 0; slot && slot->kind != SLOT_ARENA && i < node->field_count; i++) {
            struct node *target = placement(node->fields[i].target.node);
            if (!leads_out(home, &node->fields[i]))
                continue;
            if (!is_followed(target))
                slot->links_global = true;
            else if (!parcel && (target->plan.is_external || target->flags & AUTO) &&
                     (given_with(target) || target->plan.slot != slot) &&
                     map_put(&known, slot, target, slot))
                list_add(&slot->links, target);
        }
    }
    map_free(&known);
}

/* ---- Lifetimes ---- */

static void apply_rules(struct planner *planner)
{
    const struct function *function = planner->function;
    FOR_EACH (struct node *, node, &planner->nodes) {
        unsigned flags = node->flags;
        if (flags & HANDLE && flags & COMPARED)
            give_up(planner, node, function->ref,
                    "POL_AUTO is compared with another region in this function", NULL);
        else if (function->program->options.malloc && flags & AUTO && flags & (LIBC | FREED))
            give_up(
                planner, node, function->ref,
                "in this function one pointer may point to malloc's memory or to that of POL_AUTO",
                "allocate both in the same way");
        else if (function->fixed && flags & NEEDED && node->plan.is_external)
            give_up(planner, node, function->ref,
                    lasting_text("'%s' %s, so it cannot be passed a region", function->name,
                                 function->fixed),
                    "allocate it in another function");
    }
}

static int new_lifetime(struct planner *planner)
{
    return planner->count < LIFETIMES ? planner->count++ : -1;
}

static void add_class(struct planner *planner, struct node *node)
{
    bool for_libc = node->flags & (SHARED | WASTEFUL) || node->plan.parcel;
    bool is_region = node->flags & AUTO && !node->plan.is_external;
    bool is_arena = planner->function->program->options.malloc && !for_libc &&
                    node->flags & (node->plan.is_external ? FREED : LIBC);
    if (node->owner || (!is_region && !is_arena))
        return;
    int bit = node->plan.bit = new_lifetime(planner);
    if (bit < 0) {
        give_up(planner, node, planner->function->ref, "this function has too many classes",
                "split the function");
    } else if (!node->plan.is_external) {
        planner->owned[bit] = node;
        node->plan.reach = bit_mask(bit);
        *(is_region ? &planner->regions : &planner->arenas) |= bit_mask(bit);
    }
}

static void add_parcel(struct planner *planner, struct parcel *parcel)
{
    if (!parcel->is_given || !(parcel->slot.flags & NEEDED))
        return;
    parcel->slot.bits = bit_mask(new_lifetime(planner));
    if (!parcel->slot.bits)
        tie_parcel(parcel, NULL);
    planner->parcels |= parcel->slot.bits;
    FOR_EACH (struct node *, node, &parcel->nodes)
        node->plan.near = parcel->slot.bits;
}

/* The caller may have unified any two nodes that the parameter leads to, so the lifetime is that of
 * them all. If we need a slot of theirs, or others lead to them, it is not ours to end. */
static void offer_release(struct planner *planner, unsigned parameter)
{
    struct function *function = planner->function;
    struct node *start = root_of(function->values[parameter].cell.node);
    if (!is_followed(start) || !is_pointer_type(LLVMTypeOf(function->values[parameter].ref)))
        return;
    struct list found = {0};
    struct map seen = {0};
    bool is_free_to_go = true;
    list_add(&found, start);
    map_put(&seen, start, NULL, start);
    FOR_EACH (const struct node *, node, &found) {
        unsigned cursor = 0;
        is_free_to_go &= !(node->flags & (NEEDED | SHARED | MESSAGE));
        for (struct node *next; (next = next_target(node, &cursor, true));) {
            if (is_followed(next) && map_put(&seen, next, NULL, next))
                list_add(&found, next);
        }
    }
    mask bits = is_free_to_go ? bit_mask(new_lifetime(planner)) : 0;
    FOR_EACH (struct node *, node, &found)
        node->plan.reach |= bits;
    if (bits) {
        struct slot *slot = function->granted[function->granted_count++] = lasting(1, sizeof *slot);
        *slot = (struct slot){.kind = SLOT_GRANTED, .bits = bits, .parameter = parameter};
        planner->granted |= bits;
    }
    list_free(&found);
    map_free(&seen);
}

static void offer_releases(struct planner *planner)
{
    struct function *function = planner->function;
    bool allocates = false;
    for (unsigned i = function->parameter_count; i < function->value_count; i++)
        allocates |= function->values[i].allocates;
    if (!allocates || function->is_recursive || function->fixed || !function->program->has_auto)
        return;
    for (unsigned i = 0;
         i < function->parameter_count && function->granted_count < MOST_RELEASED_PARAMETERS; i++)
        offer_release(planner, i);
}

static bool gather_reach(struct node *node)
{
    struct node_plan *plan = &node->plan;
    mask reach = plan->reach, near = plan->near;
    unsigned cursor = 0;
    for (const struct node *next; (next = next_target(node, &cursor, false));) {
        plan->reach |= next->plan.reach;
        plan->near |= next->plan.near;
    }
    plan->reach |= reach_of(node->message);
    return plan->reach != reach || plan->near != near;
}

/* Returns what must last until the function returns: others may use its variables at any time. */
static mask spread_lifetimes(const struct planner *planner)
{
    const struct list *nodes = &planner->nodes;
    for (bool changed = true; changed;) {
        changed = false;
        for (size_t i = 0; i < 2 * nodes->count; i++)
            changed |= gather_reach(
                nodes->items[i < nodes->count ? nodes->count - 1 - i : i - nodes->count]);
    }
    mask pinned = 0;
    FOR_EACH (struct node *, node, nodes) {
        node->plan.reach |= node->plan.near;
        if (node->flags & STACK &&
            ((node->flags | placement(node)->flags) & SHARED || node->plan.parcel))
            pinned |= node->plan.reach;
    }
    return pinned;
}

/* ---- Slots. Classes that end in the same places share one. ---- */

static void note_together(mask *together, mask bits)
{
    for (mask rest = bits; rest; rest &= rest - 1)
        together[lowest_bit(rest)] &= bits;
}

static mask close_over(const struct planner *planner, mask bits)
{
    mask closed = bits;
    for (mask rest = bits; rest; rest &= rest - 1)
        closed |= planner->outlasting[lowest_bit(rest)];
    return closed;
}

static void close_all(const struct planner *planner, mask *masks, size_t count)
{
    mask last = 0, closed = 0;
    for (size_t i = 0; i < count; i++) {
        closed = masks[i] == last ? closed : close_over(planner, masks[i]);
        last = masks[i];
        masks[i] = closed;
    }
}

static mask kin_of(const struct planner *planner, int bit)
{
    return planner->regions & bit_mask(bit) ? planner->regions : planner->arenas;
}

static void find_outlasting(struct planner *planner)
{
    const struct function *function = planner->function;
    mask together[LIFETIMES], free_to_share = 0;
    for (int bit = 0; bit < planner->count; bit++) {
        together[bit] = planner->owned[bit] ? kin_of(planner, bit) : 0;
        if (planner->owned[bit] && !given_with(planner->owned[bit]))
            free_to_share |= bit_mask(bit);
    }
    for (size_t i = 0; i < function->blocks.count; i++)
        note_together(together, planner->liveness.ends_at_start[i]);
    for (size_t i = 0; i < function->value_count; i++)
        note_together(together, planner->liveness.ends_after[i]);
    for (int bit = 0; bit < planner->count; bit++) {
        /* A channel leads to the class of its messages, but not to the one that we have now. */
        mask ignored = bit_mask(bit) & free_to_share ? 0 : planner->parcels;
        planner->outlasting[bit] =
            planner->owned[bit] ? planner->owned[bit]->plan.reach & ~ignored : 0;
        for (mask rest = bit_mask(bit) & free_to_share ? together[bit] & free_to_share : 0; rest;
             rest &= rest - 1) {
            if (together[lowest_bit(rest)] & bit_mask(bit))
                planner->outlasting[bit] |= rest & -rest;
        }
    }
    for (int via = 0; via < planner->count; via++) {
        for (int bit = 0; bit < planner->count; bit++) {
            if (planner->outlasting[bit] & bit_mask(via))
                planner->outlasting[bit] |= planner->outlasting[via];
        }
    }
}

/* The slot's region is linked to all that any of its classes leads to, so those must outlast it. */
static void make_slots(struct planner *planner)
{
    struct function *function = planner->function;
    find_outlasting(planner);
    for (int bit = 0; bit < planner->count; bit++) {
        if (!planner->owned[bit] || planner->owned[bit]->plan.slot)
            continue;
        struct slot *slot = lasting(1, sizeof *slot);
        slot->kind = planner->regions & bit_mask(bit) ? SLOT_REGION : SLOT_ARENA;
        for (mask rest = planner->outlasting[bit] & kin_of(planner, bit); rest; rest &= rest - 1) {
            if (planner->outlasting[lowest_bit(rest)] & bit_mask(bit)) {
                planner->owned[lowest_bit(rest)]->plan.slot = slot;
                slot->bits |= rest & -rest;
            }
        }
        list_add(&function->slots, slot);
    }
    struct liveness *liveness = &planner->liveness;
    for (int pass = 0; pass < 2;
         pass++) { /* the second adds the messages of what the first added */
        close_all(planner, liveness->at_start, function->blocks.count);
        close_all(planner, liveness->after, function->value_count);
        close_all(planner, liveness->touched, function->value_count);
    }
    find_ends(function, liveness, planner->granted);
}

/* ---- What liveness rules out ---- */

static void check_jump(struct planner *planner, const struct value *value, mask live)
{
    const struct function *function = planner->function;
    if (!value->may_jump &&
        !(value->calls_unknown && (function->program->jumps || function->is_foreign_callee)))
        return;
    const char *text =
        value->may_jump
            ? "it is in use during this call, which may leave by longjmp or end the goroutine's "
              "holds"
            : "it is in use during this call of unknown code, which might leave by longjmp";
    FOR_EACH (struct parcel *, parcel, &function->parcels) {
        if (live & parcel->slot.bits)
            tie_parcel(parcel, new_reason(value->ref, text, NULL, NULL));
    }
    for (mask rest = live & planner->regions; rest; rest &= rest - 1)
        give_up(planner, planner->owned[lowest_bit(rest)], value->ref, text,
                "finish with it before the call");
}

static void check_instructions(struct planner *planner)
{
    const struct function *function = planner->function;
    const struct liveness *liveness = &planner->liveness;
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        const struct value *value = &function->values[i];
        if (value->opcode != LLVMCall)
            continue;
        mask before = i == value->block->after_phis ? liveness->at_start[value->block->index]
                                                    : liveness->after[i - 1];
        check_jump(planner, value, before | liveness->touched[i]);
        const struct event *event = value->events;
        struct parcel *parcel =
            event && event->kinds & SENDS ? given_with(root_of(event->node)) : NULL;
        if (parcel && liveness->after[i] & parcel->slot.bits)
            tie_parcel(parcel,
                       new_reason(value->ref, "the sender may use the message after this send",
                                  NULL, NULL));
    }
}

/* ---- Early release by a callee ---- */

static struct slot *slot_to_grant(const struct planner *planner, const struct call *call,
                                  unsigned parameter)
{
    struct function *function = planner->function;
    unsigned index = index_of(function, call->at);
    mask others = planner->liveness.after[index] | planner->liveness.touched[index] |
                  reach_of(call->at->cell);
    struct cell passed = {0};
    for (unsigned i = 0; i < LLVMGetNumArgOperands(call->at->ref); i++) {
        const struct value *argument = value_of(function, LLVMGetOperand(call->at->ref, i));
        if (argument && i == parameter)
            passed = argument->cell;
        else if (argument)
            others |= reach_of(argument->cell);
    }
    others = close_over(planner, others);
    const struct node *node = placement(passed.node);
    if (!is_followed(node) || node->plan.parcel)
        return NULL;
    if (node->plan.slot)
        return node->plan.slot->kind == SLOT_REGION && !(others & node->plan.slot->bits)
                   ? node->plan.slot
                   : NULL;
    for (unsigned i = 0; i < function->granted_count; i++) {
        if (function->granted[i]->bits & node->plan.reach & ~others)
            return function->granted[i];
    }
    return NULL;
}

/* The lifetimes that have ended, on some path, when the function allocates. */
static mask ended_before_allocation(const struct planner *planner)
{
    const struct function *function = planner->function;
    mask *ended = allocate_zeroed(function->blocks.count, sizeof *ended), found = 0;
    FOR_EACH (const struct block *, block, &function->blocks) {
        mask so_far = planner->liveness.ends_at_start[block->index];
        FOR_EACH (const struct block *, from, &block->predecessors)
            so_far |= ended[from->index];
        for (unsigned i = block->after_phis; i < block->end; i++) {
            found |= function->values[i].allocates ? so_far : 0;
            so_far |= planner->liveness.ends_after[i];
        }
        ended[block->index] = so_far;
    }
    free(ended);
    return found;
}

static void plan_grants(const struct planner *planner)
{
    struct function *function = planner->function;
    mask worthwhile = planner->granted ? ended_before_allocation(planner) : 0;
    FOR_EACH (struct call *, call, &function->calls) {
        for (unsigned i = 0; !call->is_start && i < call->callee->granted_count; i++) {
            call->grants[i] = slot_to_grant(planner, call, call->callee->granted[i]->parameter);
            worthwhile |= call->grants[i] ? call->grants[i]->bits : 0;
        }
    }
    unsigned kept = 0;
    for (unsigned i = 0; i < function->granted_count; i++) {
        if (function->granted[i]->bits & worthwhile)
            function->granted[kept++] = function->granted[i];
    }
    function->granted_count = kept;
}

/* ---- The result ---- */

/* In the source, where a loop's body comes before what follows the loop. */
static bool is_earlier(const struct value *value, const struct value *other)
{
    unsigned line = LLVMGetDebugLocLine(value->ref);
    return !other || (line && line < LLVMGetDebugLocLine(other->ref));
}

static void describe_slots(const struct planner *planner)
{
    const struct function *function = planner->function;
    FOR_EACH (const struct node *, node, &planner->nodes) {
        struct parcel *parcel = given_with(node);
        struct slot *slot = parcel ? &parcel->slot : node->plan.slot;
        if (slot && node->flags & (parcel ? GROWS_GIVEN : GROWS) && !slot->note)
            slot->note = node->note;
        if (slot)
            slot->flags |= node->flags;
    }
    FOR_EACH (const struct event *, event, &function->events) {
        const struct node *node = placement(event->node);
        struct slot *slot = given_with(node) ? &given_with(node)->slot : node->plan.slot;
        if (slot && is_earlier(event->at, slot->first_use) && !(event->kinds & SENDS) &&
            !(slot->kind == SLOT_PARCEL && event->kinds & BY_MESSAGE))
            slot->first_use = event->at;
    }
}

static void record_plan(const struct planner *planner)
{
    struct function *function = planner->function;
    list_releases(function, &planner->liveness, &function->releases);
    describe_slots(planner);
    find_links(planner);
    plan_grants(planner);
}

static void try_to_plan(struct planner *planner)
{
    struct function *function = planner->function;
    list_nodes(planner);
    find_parcels(function);
    ask_for_linked_slots(planner);
    apply_rules(planner);
    if (planner->starts_over)
        return;
    FOR_EACH (struct node *, node, &planner->nodes) {
        if (is_followed(node))
            add_class(planner, node);
    }
    FOR_EACH (struct parcel *, parcel, &function->parcels)
        add_parcel(planner, parcel);
    offer_releases(planner);
    if (planner->starts_over)
        return;
    if (planner->count) {
        find_liveness(function, &planner->liveness, spread_lifetimes(planner), planner->parcels);
        find_ends(function, &planner->liveness, planner->granted);
        make_slots(planner);
        check_instructions(planner);
        if (function->program->options.malloc && !planner->starts_over)
            planner->starts_over = find_waste(function, &planner->liveness);
    }
    if (function->program->options.malloc && !planner->starts_over)
        planner->starts_over = find_needless_arenas(function, &planner->liveness);
    if (!planner->starts_over)
        find_growth(function, &planner->liveness);
    if (!planner->starts_over && planner->count)
        record_plan(planner);
}

void plan_function(struct function *function)
{
    settle_owners(&function->graph);
    mark_rewired(function);
    fold_external(function);
    for (bool again = true; again;) {
        struct planner planner = {.function = function};
        settle_owners(&function->graph);
        try_to_plan(&planner);
        again = planner.starts_over;
        free_liveness(&planner.liveness);
        list_free(&planner.nodes);
    }
    find_merges(function);
}
