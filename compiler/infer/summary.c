/* Summaries: the part of a function's graph that its callers can reach. Each call gets a copy, so
 * each caller picks its own regions. */
#include "compiler/infer/plan.h"

#include <stdlib.h>

enum {
    /* Beyond these, nodes with one origin are unified; and then all are. */
    NODES_BEFORE_FOLDING = 48,
    NODES_BEFORE_COLLAPSING = 160,
    ROUNDS_BEFORE_COLLAPSING = 10
};

static struct cell end_cell(const struct function *function, unsigned index)
{
    return index < function->parameter_count ? function->values[index].cell : function->result;
}

static void visit(struct list *found, struct node *node, bool is_direct)
{
    if (node && !node->plan.is_external) {
        node->plan.is_external = true;
        node->plan.is_direct = is_direct;
        list_add(found, node);
    }
}

struct list find_external(struct function *function)
{
    struct list found = {0};
    FOR_EACH (struct node *, node, &function->graph.nodes)
        node->plan.is_external = node->plan.is_direct = false;
    for (unsigned i = 0; i <= function->parameter_count; i++)
        visit(&found, root_of(end_cell(function, i).node), true);
    for (int with_messages = 0; with_messages <= 1; with_messages++) {
        FOR_EACH (const struct node *, node, &found) {
            unsigned cursor = 0;
            for (struct node *next; (next = next_target(node, &cursor, with_messages));)
                visit(&found, next, !with_messages);
        }
    }
    return found;
}

static size_t count_followed(const struct list *nodes)
{
    size_t count = 0;
    FOR_EACH (const struct node *, node, nodes)
        count += is_followed(node);
    return count;
}

static void fold_by_origin(struct graph *graph, const struct list *nodes)
{
    struct map first = {0};
    struct cell *anchors = allocate_zeroed(nodes->count, sizeof *anchors);
    struct cell **partners = allocate_zeroed(nodes->count, sizeof *partners);
    FOR_EACH (struct node *, node, nodes) {
        const void *key = (const void *)(uintptr_t)(node->origin + 1);
        if (!is_followed(node) || node->origin == NO_ORIGIN)
            continue;
        anchors[node_index] = (struct cell){node, node->anchor};
        partners[node_index] = map_get(&first, key, NULL);
        if (!partners[node_index])
            map_put(&first, key, NULL, &anchors[node_index]);
    }
    for (size_t i = 0; i < nodes->count; i++) {
        if (partners[i])
            unify(graph, *partners[i], anchors[i]);
    }
    map_free(&first);
    free(anchors);
    free(partners);
}

static void collapse(struct graph *graph, const struct list *nodes)
{
    struct cell all = new_cell(graph, POINTER);
    add_stride(graph, all, 1);
    FOR_EACH (struct node *, node, nodes) {
        if (is_followed(root_of(node)))
            unify(graph, all, cell_of(node));
    }
}

/* With its last summary added, a function's can only grow, and so comes to rest. */
void keep_last_summary(struct function *function)
{
    struct node **copies = instantiate(&function->graph, &function->summary);
    for (unsigned i = 0; i <= function->parameter_count; i++)
        unify(&function->graph, end_cell(function, i),
              copied_cell(copies, function->summary.ends[i]));
}

void fold_external(struct function *function)
{
    struct graph *graph = &function->graph;
    graph->how = "it is one of too many structures that this function handles";
    struct list nodes = find_external(function);
    if (function->is_recursive || count_followed(&nodes) > NODES_BEFORE_FOLDING) {
        fold_by_origin(graph, &nodes);
        settle_owners(graph);
        list_free(&nodes);
        nodes = find_external(function);
    }
    if (function->rounds > ROUNDS_BEFORE_COLLAPSING ||
        count_followed(&nodes) > NODES_BEFORE_COLLAPSING) {
        collapse(graph, &nodes);
        settle_owners(graph);
    }
    list_free(&nodes);
}

static struct cell image_of(struct cell cell)
{
    cell = resolve(cell);
    if (!is_followed(cell.node))
        cell.offset = 0;
    else if (cell.node->stride)
        cell.offset = (cell.offset % cell.node->stride + cell.node->stride) % cell.node->stride;
    cell.node = cell.node ? cell.node->image : NULL;
    return cell;
}

static void copy_edges(struct node *copy, const struct node *node)
{
    copy->field_count = copy->field_room = node->field_count;
    copy->fields = node->field_count ? lasting(node->field_count, sizeof *copy->fields) : NULL;
    for (unsigned i = 0; i < node->field_count; i++) {
        copy->fields[i] = node->fields[i];
        copy->fields[i].target = image_of(node->fields[i].target);
    }
    copy->owner = image_of(cell_of(node->owner)).node;
    copy->message = image_of(node->message);
}

/* Two summaries are compared by walking both from their ends. Their nodes may differ in where
 * offset 0 is, so each node has a partner cell. */
struct comparison {
    struct cell *partners; /* by the index of the first's nodes */
    bool *is_taken;        /* by that of the second's */
    struct list pending;
};

static bool match(struct comparison *comparison, struct cell a, struct cell b)
{
    if (!a.node || !b.node)
        return a.node == b.node;
    if (!is_followed(a.node) || !is_followed(b.node))
        return (a.node->flags & (NUMBER | ESCAPED)) == (b.node->flags & (NUMBER | ESCAPED));
    struct cell *partner = &comparison->partners[a.node->index];
    if (!partner->node && !comparison->is_taken[b.node->index]) {
        *partner = cell_plus(b, -a.offset);
        comparison->is_taken[b.node->index] = true;
        list_add(&comparison->pending, a.node);
    }
    int64_t error = partner->offset + a.offset - b.offset;
    return partner->node == b.node && (a.node->stride ? error % a.node->stride : error) == 0;
}

static const struct field *field_at(const struct node *node, int64_t offset, int64_t size)
{
    for (unsigned i = 0; i < node->field_count; i++) {
        int64_t error = node->fields[i].offset - offset;
        bool is_all = node->stride && size == node->stride;
        if (node->fields[i].size == size &&
            (is_all || (node->stride ? error % node->stride : error) == 0))
            return &node->fields[i];
    }
    return NULL;
}

static bool match_owners(struct comparison *comparison, struct node *a, struct node *b)
{
    if (!a || !b)
        return a == b;
    const struct cell *partner = &comparison->partners[a->index];
    return partner->node ? partner->node == b : match(comparison, cell_of(a), cell_of(b));
}

static bool match_edges(struct comparison *comparison, const struct node *a)
{
    struct cell partner = comparison->partners[a->index];
    const struct node *b = partner.node;
    if (a->flags != b->flags || a->stride != b->stride || a->field_count != b->field_count)
        return false;
    for (unsigned i = 0; i < a->field_count; i++) {
        const struct field *field = &a->fields[i];
        const struct field *other = field_at(b, field->offset + partner.offset, field->size);
        if (!other || other->is_pointer != field->is_pointer ||
            !match(comparison, field->target, other->target))
            return false;
    }
    return match(comparison, a->message, b->message) &&
           match_owners(comparison, a->owner, b->owner);
}

/* Returns the partner of each of `old`'s nodes in `fresh`, or NULL if the two differ. */
static struct cell *compare(const struct summary *old, const struct summary *fresh, unsigned ends)
{
    struct comparison comparison = {allocate_zeroed(old->nodes.count, sizeof(struct cell)),
                                    allocate_zeroed(fresh->nodes.count, sizeof(bool)),
                                    {0}};
    bool same = old->repeats == fresh->repeats && old->allocates == fresh->allocates &&
                old->may_jump == fresh->may_jump && old->calls_unknown == fresh->calls_unknown &&
                old->only_frees == fresh->only_frees;
    for (unsigned i = 0; same && i < ends; i++)
        same = match(&comparison, old->ends[i], fresh->ends[i]);
    for (size_t i = 0; same && i < comparison.pending.count; i++)
        same = match_edges(&comparison, comparison.pending.items[i]);
    free(comparison.is_taken);
    list_free(&comparison.pending);
    if (same)
        return comparison.partners;
    free(comparison.partners);
    return NULL;
}

static bool has_effect(const struct value *value)
{
    switch (value->opcode) {
    case LLVMCall:
        return value->call ? value->call->is_start || !value->call->callee->summary.only_frees
                           : !is_free(value);
    case LLVMLoad:
        return LLVMGetVolatile(value->ref) ||
               LLVMGetOrdering(value->ref) != LLVMAtomicOrderingNotAtomic;
    case LLVMStore:
    case LLVMAtomicRMW:
    case LLVMAtomicCmpXchg:
    case LLVMFence:
    case LLVMVAArg:
    case LLVMUnreachable:
        return true;
    default:
        return false;
    }
}

static void summarize_effects(const struct function *function, struct summary *summary)
{
    LLVMTypeRef result = LLVMGetReturnType(LLVMGlobalGetValueType(function->ref));
    summary->allocates = function->summary.allocates;
    summary->may_jump = function->summary.may_jump;
    summary->calls_unknown = function->summary.calls_unknown;
    summary->only_frees = function->summary.only_frees && !function->opaque &&
                          LLVMGetTypeKind(result) == LLVMVoidTypeKind;
    for (unsigned i = function->parameter_count; i < function->value_count; i++) {
        const struct value *value = &function->values[i];
        summary->allocates |= value->allocates;
        summary->repeats |=
            value->allocates && (value->block->is_in_loop || function->is_recursive ||
                                 (value->call && value->call->callee->summary.repeats));
        summary->may_jump |= value->may_jump;
        summary->calls_unknown |= value->calls_unknown;
        summary->only_frees = summary->only_frees && !has_effect(value);
    }
    FOR_EACH (const struct event *, event, &function->events) {
        const struct node *node = placement(event->node);
        summary->only_frees &= is_followed(node) && node->plan.is_external;
    }
}

bool summarize(struct function *function)
{
    struct summary summary = {.nodes = find_external(function), .kept = find_kept(function)};
    FOR_EACH (struct node *, node, &summary.nodes) {
        struct node *copy = node->image = lasting(1, sizeof *copy);
        *copy = *node;
        copy->image = node;
        copy->index = (unsigned)node_index;
        copy->flags &= is_followed(node) ? ~(unsigned)STACK : NUMBER | ESCAPED;
        summary.nodes.items[node_index] = copy;
    }
    FOR_EACH (struct node *, copy, &summary.nodes) {
        copy_edges(copy, copy->image);
        if (copy->flags & NEEDED && !copy->owner)
            list_add(&summary.regions, copy);
    }
    FOR_EACH (const struct relay *, relay, &function->relays) {
        if (relay->from->plan.is_external && relay->to->plan.is_external)
            list_add(&summary.relays, new_relay(relay->from->image, relay->to->image));
    }
    summary.ends = lasting(function->parameter_count + 1, sizeof *summary.ends);
    for (unsigned i = 0; i <= function->parameter_count; i++)
        summary.ends[i] = image_of(end_cell(function, i));
    summarize_effects(function, &summary);

    /* Callers refer to the nodes of the summary that they saw, so an equal one stays. */
    struct cell *partners =
        function->is_recursive && function->rounds > 1
            ? compare(&function->summary, &summary, function->parameter_count + 1)
            : NULL;
    if (!partners) {
        function->summary = summary;
        return true;
    }
    FOR_EACH (struct node *, old, &function->summary.nodes) {
        if (partners[old_index].node) {
            old->image = partners[old_index].node->image;
            old->image->image = old;
        }
    }
    free(partners);
    list_free(&summary.nodes);
    list_free(&summary.regions);
    list_free(&summary.relays);
    return false;
}

struct cell copied_cell(struct node *const *copies, struct cell cell)
{
    return (struct cell){cell.node ? copies[cell.node->index] : NULL, cell.offset};
}

struct node **instantiate(struct graph *graph, const struct summary *summary)
{
    struct node **copies = lasting(summary->nodes.count, sizeof *copies);
    FOR_EACH (const struct node *, node, &summary->nodes)
        copies[node_index] = new_cell(graph, node->flags).node;
    FOR_EACH (const struct node *, node, &summary->nodes) {
        struct node *copy = copies[node_index];
        copy->stride = node->stride;
        copy->origin = node->origin;
        copy->anchor = node->anchor;
        copy->why = node->why;
        copy->note = node->note;
        copy->owner = copied_cell(copies, cell_of(node->owner)).node;
        copy->message = copied_cell(copies, node->message);
        copy->field_count = copy->field_room = node->field_count;
        copy->fields = node->field_count ? lasting(node->field_count, sizeof *copy->fields) : NULL;
        for (unsigned i = 0; i < node->field_count; i++) {
            copy->fields[i] = node->fields[i];
            copy->fields[i].target = copied_cell(copies, node->fields[i].target);
        }
    }
    return copies;
}

/* Marks what an end of the summary leads to. Returns false if another end has led there. */
static bool mark_closure(const struct summary *summary, unsigned end, unsigned mark,
                         unsigned *marks)
{
    struct list found = {0};
    bool is_apart = true;
    if (summary->ends[end].node)
        list_add(&found, summary->ends[end].node);
    FOR_EACH (const struct node *, node, &found) {
        if (!is_followed(node) || marks[node->index] == mark)
            continue;
        is_apart &= !marks[node->index];
        marks[node->index] = mark;
        unsigned cursor = 0;
        for (struct node *next; (next = next_target(node, &cursor, true));)
            list_add(&found, next);
    }
    list_free(&found);
    return is_apart;
}

bool is_isolated(const struct function *callee, unsigned end, unsigned flags, unsigned other_flags)
{
    enum {
        OTHERS = 1,
        OWN
    };
    const struct summary *summary = &callee->summary;
    unsigned *marks = allocate_zeroed(summary->nodes.count, sizeof *marks);
    for (unsigned i = 0; i <= callee->parameter_count; i++) {
        if (i != end)
            mark_closure(summary, i, OTHERS, marks);
    }
    bool is_apart = mark_closure(summary, end, OWN, marks);
    FOR_EACH (const struct node *, node, &summary->nodes)
        is_apart &= !(node->flags & (marks[node_index] == OWN ? flags : other_flags));
    free(marks);
    return is_apart;
}
