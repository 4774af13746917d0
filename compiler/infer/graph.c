/* See graph.h. Unifying and escaping spread through lists of work, so depth needs no stack. */
#include "compiler/infer/graph.h"

#include <stdlib.h>
#include <string.h>

enum {
    LONGEST_OWNER_CHAIN = 32,
    LARGEST_EXACT_COPY = 64 * WORD
};

#define SEEN_AS_CONTENT (UINT64_C(1) << 62)

struct join {
    struct cell a, b;
};

static const char punning_advice[] =
    "keep the pointer in a field of pointer type, and copy it by assignment";

struct cell resolve(struct cell cell)
{
    while (cell.node && cell.node->parent.node) {
        struct cell *parent = &cell.node->parent, above = parent->node->parent;
        if (above.node)
            *parent = cell_plus(above, parent->offset);
        cell = cell_plus(*parent, cell.offset);
    }
    return cell;
}

struct node *root_of(struct node *node)
{
    return resolve(cell_of(node)).node;
}

/* A chain that is too long, or a cycle, leaves an owner on the result. */
struct node *placement(struct node *node)
{
    node = root_of(node);
    for (int steps = 0; node && node->owner && steps < LONGEST_OWNER_CHAIN; steps++)
        node = root_of(node->owner);
    return node;
}

struct cell new_cell(struct graph *graph, unsigned flags)
{
    struct node *node = lasting(1, sizeof *node);
    node->flags = flags;
    node->origin = NO_ORIGIN;
    node->plan.bit = -1;
    list_add(&graph->nodes, node);
    return cell_of(node);
}

struct cell escaped_cell(struct graph *graph, const struct reason *why)
{
    struct cell cell = new_cell(graph, ESCAPED);
    cell.node->why = why;
    return cell;
}

const struct reason *new_reason(LLVMValueRef place, const char *text, const char *advice,
                                const struct reason *cause)
{
    struct reason *reason = lasting(1, sizeof *reason);
    *reason = (struct reason){place, text, advice, cause};
    return reason;
}

static const struct reason *punned(const struct graph *graph)
{
    return new_reason(graph->here, "the bytes of a pointer to it may be used as a number here",
                      punning_advice, NULL);
}

void add_flags(struct cell cell, unsigned flags)
{
    struct node *node = root_of(cell.node);
    if (is_followed(node))
        node->flags |= flags;
}

static void join_later(struct graph *graph, struct cell a, struct cell b)
{
    if (!a.node || !b.node || (a.node == b.node && a.offset == b.offset))
        return;
    struct join *join = allocate_zeroed(1, sizeof *join);
    *join = (struct join){a, b};
    list_add(&graph->joins, join);
}

static void escape_later(struct graph *graph, struct node *node, const struct reason *why)
{
    node = root_of(node);
    if (!is_followed(node))
        return;
    node->flags |= ESCAPED;
    node->why = why;
    list_add(&graph->escapes, node);
}

static void escape_through(struct graph *graph, struct node *node, LLVMValueRef place,
                           const char *text, const struct reason *cause)
{
    if (is_followed(root_of(node)))
        escape_later(graph, node, new_reason(place, text, NULL, cause));
}

static void spread_escape(struct graph *graph, struct node *node)
{
    for (unsigned i = 0; i < node->field_count; i++)
        escape_through(graph, node->fields[i].target.node, node->fields[i].store,
                       "it is stored here, in memory that escapes", node->why);
    escape_later(graph, node->message.node, node->why);
    escape_later(graph, node->owner, node->why);
    node->field_count = 0;
    node->message.node = node->owner = NULL;
}

/* The first field that ends after `offset`. */
static unsigned field_from(const struct node *node, int64_t offset)
{
    unsigned low = 0, high = node->field_count;
    while (low < high) {
        unsigned middle = (low + high) / 2;
        if (node->fields[middle].offset + node->fields[middle].size <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Fields that overlap become one. */
static void insert_field(struct graph *graph, struct node *node, struct field field)
{
    unsigned first = field_from(node, field.offset), last = first;
    int64_t end = field.offset + field.size;
    for (; last < node->field_count && node->fields[last].offset < end; last++) {
        const struct field *old = &node->fields[last];
        join_later(graph, old->target, field.target);
        field.offset = old->offset < field.offset ? old->offset : field.offset;
        end = old->offset + old->size > end ? old->offset + old->size : end;
        field.is_pointer |= old->is_pointer;
        field.store = field.store ? field.store : old->store;
    }
    field.size = end - field.offset;
    if (first == last && node->field_count == node->field_room) {
        node->field_room = 2 * node->field_room + 2;
        struct field *fields = lasting(node->field_room, sizeof *fields);
        if (node->field_count)
            memcpy(fields, node->fields, node->field_count * sizeof *fields);
        node->fields = fields;
    }
    memmove(&node->fields[first + 1], &node->fields[last],
            (node->field_count - last) * sizeof field);
    node->field_count += 1 + first - last;
    node->fields[first] = field;
}

static int64_t wrap(const struct node *node, int64_t offset)
{
    return node->stride ? (offset % node->stride + node->stride) % node->stride : offset;
}

static void add_field(struct graph *graph, struct node *node, struct field field)
{
    field.offset = wrap(node, field.offset);
    if (node->stride && field.size >= node->stride) {
        field.offset = 0;
        field.size = node->stride;
    } else if (node->stride && field.offset + field.size > node->stride) {
        struct field start = field;
        start.offset = 0;
        start.size = field.offset + field.size - node->stride;
        insert_field(graph, node, start);
        field.size -= start.size;
    }
    insert_field(graph, node, field);
}

static int64_t common_divisor(int64_t a, int64_t b)
{
    for (a = llabs(a), b = llabs(b); b;) {
        int64_t rest = a % b;
        a = b;
        b = rest;
    }
    return a;
}

static void narrow_stride(struct graph *graph, struct node *node, int64_t stride)
{
    stride = common_divisor(node->stride, stride);
    if (stride == node->stride)
        return;
    const struct field *fields = node->fields;
    unsigned count = node->field_count;
    node->stride = stride;
    node->fields = NULL;
    node->field_count = node->field_room = 0;
    for (unsigned i = 0; i < count; i++)
        add_field(graph, node, fields[i]);
}

static bool is_on_chain(struct node *node, const struct node *wanted)
{
    for (int steps = 0; node && steps < LONGEST_OWNER_CHAIN; steps++, node = root_of(node->owner)) {
        if (node == wanted)
            return true;
    }
    return false;
}

/* Every owner of a node must be on its chain. Two owners need only share a region for that. */
static void add_owner(struct graph *graph, struct node *node, struct node *owner)
{
    struct node *present = root_of(node->owner);
    owner = root_of(owner);
    if (!owner || is_on_chain(present, owner))
        return;
    if (!present || is_on_chain(owner, present)) {
        node->owner = owner;
        return;
    }
    struct node *last = placement(present);
    if (is_followed(last) && !last->owner && last != node && last != placement(owner))
        last->owner = owner;
    else
        join_later(graph, cell_of(present), cell_of(owner));
}

static void absorb(struct graph *graph, struct cell into, struct cell from)
{
    struct node *root = into.node, *old = from.node;
    int64_t shift = into.offset - from.offset;
    old->parent = (struct cell){root, shift};
    root->flags |= old->flags;
    root->note = root->note ? root->note : old->note;
    if (old->origin < root->origin) {
        root->origin = old->origin;
        root->anchor = old->anchor + shift;
    }
    narrow_stride(graph, root, old->stride);
    for (unsigned i = 0; i < old->field_count; i++) {
        struct field field = old->fields[i];
        field.offset += shift;
        add_field(graph, root, field);
    }
    join_later(graph, root->message, old->message);
    root->message = root->message.node ? root->message : old->message;
    add_owner(graph, root, old->owner);
}

/* `by` is a number, or has escaped. */
static void infect(struct graph *graph, struct node *node, const struct node *by)
{
    if (!is_followed(node))
        return;
    if (by->flags & ESCAPED)
        escape_through(graph, node, graph->here, graph->how, by->why);
    else if (node->flags & POINTER)
        escape_later(graph, node, punned(graph));
    else
        node->flags |= NUMBER;
}

static void join(struct graph *graph, struct cell a, struct cell b)
{
    a = resolve(a);
    b = resolve(b);
    if (!is_followed(a.node))
        infect(graph, b.node, a.node);
    else if (!is_followed(b.node))
        infect(graph, a.node, b.node);
    else if (a.node == b.node)
        narrow_stride(graph, a.node, a.offset - b.offset);
    else if (a.node->field_count >= b.node->field_count)
        absorb(graph, a, b);
    else
        absorb(graph, b, a);
}

static void finish_work(struct graph *graph)
{
    while (graph->escapes.count || graph->joins.count) {
        if (graph->escapes.count) {
            spread_escape(graph, graph->escapes.items[--graph->escapes.count]);
        } else {
            struct join *next = graph->joins.items[--graph->joins.count];
            join(graph, next->a, next->b);
            free(next);
        }
    }
}

void unify(struct graph *graph, struct cell a, struct cell b)
{
    if (a.node && b.node)
        join(graph, a, b);
    finish_work(graph);
}

void escape(struct graph *graph, struct cell cell, const struct reason *why)
{
    escape_later(graph, cell.node, why);
    finish_work(graph);
}

void add_stride(struct graph *graph, struct cell cell, int64_t stride)
{
    struct node *node = root_of(cell.node);
    if (is_followed(node))
        narrow_stride(graph, node, stride);
    finish_work(graph);
}

void set_owner(struct graph *graph, struct cell cell, struct node *owner)
{
    struct node *node = root_of(cell.node);
    if (is_followed(node))
        add_owner(graph, node, owner);
    else if (node)
        escape_later(graph, owner, node->why);
    finish_work(graph);
}

/* What the bytes hold. `filler` is used for that if it is new, and may be NULL. */
static struct cell content(struct graph *graph, struct cell cell, struct field access,
                           struct node *filler)
{
    cell = resolve(cell);
    struct node *node = cell.node;
    if (!is_followed(node))
        return cell;
    node->flags |= (access.size > WORD ? MOVED : 0) | (access.is_pointer ? HOLDS_POINTERS : 0);
    access.offset = wrap(node, cell.offset);
    unsigned index = field_from(node, access.offset);
    struct field *field = index < node->field_count ? &node->fields[index] : NULL;
    if (field && field->offset <= access.offset &&
        access.offset + access.size <= field->offset + field->size) {
        field->is_pointer |= access.is_pointer;
        field->store = access.store ? access.store : field->store;
        return resolve(field->target);
    }
    access.target = filler ? cell_of(filler) : new_cell(graph, 0);
    if (!filler)
        access.target.node->origin =
            SEEN_AS_CONTENT | graph->serial << 16 | (uint16_t)access.offset;
    add_field(graph, node, access);
    finish_work(graph);
    return resolve(access.target);
}

static struct cell as_pointer(struct graph *graph, struct cell cell)
{
    if (cell.node && cell.node->flags & NUMBER)
        return escaped_cell(graph, punned(graph));
    add_flags(cell, POINTER);
    return cell;
}

struct cell pointer_at(struct graph *graph, struct cell cell, int64_t size)
{
    struct field access = {.size = size, .is_pointer = true};
    return as_pointer(graph, content(graph, cell, access, NULL));
}

void store_pointer(struct graph *graph, struct cell cell, int64_t size, struct cell value)
{
    struct field access = {.size = size, .store = graph->here, .is_pointer = true};
    unify(graph, as_pointer(graph, content(graph, cell, access, NULL)), value);
}

void number_at(struct graph *graph, struct cell cell, int64_t size)
{
    if (size <= 0 || !is_followed(root_of(cell.node)))
        return;
    if (!graph->number)
        graph->number = new_cell(graph, NUMBER).node;
    struct cell held = content(graph, cell, (struct field){.size = size}, graph->number);
    unify(graph, cell_of(graph->number), held);
}

/* What a word holds may not be known yet, so each is given an edge. */
void copy_bytes(struct graph *graph, struct cell to, struct cell from, int64_t size)
{
    to = resolve(to);
    from = resolve(from);
    if (!to.node || !from.node || (!is_followed(to.node) && !is_followed(from.node)))
        return;
    if (size > WORD) {
        add_flags(to, MOVED | COPIED);
        add_flags(from, MOVED | COPIED);
    }
    if (to.node == from.node && wrap(to.node, to.offset) == wrap(to.node, from.offset))
        return;
    int64_t step = size > LARGEST_EXACT_COPY ? size : WORD;
    for (int64_t done = 0; done < size; done += step) {
        struct field access = {.size = size - done < step ? size - done : step};
        struct cell source = content(graph, cell_plus(from, done), access, NULL);
        access.store = graph->here;
        unify(graph, content(graph, cell_plus(to, done), access, NULL), source);
    }
}

struct cell message_of(struct graph *graph, struct cell channel)
{
    struct node *node = root_of(channel.node);
    if (!is_followed(node))
        return cell_of(node);
    if (!node->message.node) {
        node->message = new_cell(graph, POINTER | MESSAGE);
        node->message.node->origin = SEEN_AS_CONTENT | graph->serial << 16 | UINT16_MAX;
    }
    return resolve(node->message);
}

static bool may_leave_member(const struct node *node)
{
    unsigned flags = node->flags;
    return (flags & INTERIOR && flags & OVERRUN) || (flags & IN_FIRST && flags & COPIED) ||
           (flags & IN_NUMBERS && flags & HOLDS_POINTERS) || (flags & IN_FIELD && flags & MOVED) ||
           (flags & (IN_FIELD | IN_POINTERS) && node->stride % WORD);
}

/* Returns whether anything changed. */
static bool settle_owner(struct graph *graph, struct node *node)
{
    struct node *owner = root_of(node->owner), *last = placement(node);
    if (!is_followed(owner)) {
        escape(graph, cell_of(node), owner->why);
        return true;
    }
    if (may_leave_member(node) || last->owner) {
        node->owner = NULL;
        if (node->flags & INTERIOR)
            add_stride(graph, cell_of(node), 1);
        unify(graph, cell_of(node), cell_of(owner));
        return true;
    }
    unsigned missing = node->flags & REGION_FLAGS & ~owner->flags;
    owner->flags |= missing;
    owner->note = owner->note ? owner->note : node->note;
    return missing != 0;
}

void settle_owners(struct graph *graph)
{
    for (bool changed = true; changed;) {
        changed = false;
        FOR_EACH (struct node *, node, &graph->nodes) {
            if (!node->parent.node && node->owner)
                changed |= settle_owner(graph, node);
        }
    }
}

struct node *next_target(const struct node *node, unsigned *cursor, bool with_message)
{
    while (*cursor < node->field_count + 2) {
        unsigned index = (*cursor)++;
        struct node *target = index < node->field_count    ? node->fields[index].target.node
                              : index == node->field_count ? node->owner
                              : with_message               ? node->message.node
                                                           : NULL;
        if (target)
            return root_of(target);
    }
    return NULL;
}
