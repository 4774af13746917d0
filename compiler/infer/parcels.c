/* Which messages can have a region of their own, which is given with each.
 *
 * A parcel is the messages of a channel with all that they lead to, joined with any other that
 * shares a node with it. Each function that knows of it may tie it. The one that it is local to
 * decides: if none has, it passes them a marker in place of a shared slot. */
#include "compiler/infer/plan.h"

static void join_parcels(struct parcel *into, struct parcel *from)
{
    FOR_EACH (struct node *, node, &from->nodes) {
        node->plan.parcel = into;
        list_add(&into->nodes, node);
    }
    list_free(&from->nodes);
}

static void gather(struct function *function, struct node *message)
{
    struct parcel *parcel = message->plan.parcel = lasting(1, sizeof *parcel);
    struct list pending = {0};
    list_add(&function->parcels, parcel);
    list_add(&parcel->nodes, message);
    for (struct node *node = message; node;
         node = pending.count ? pending.items[--pending.count] : NULL) {
        unsigned cursor = 0;
        for (struct node *next; (next = next_target(node, &cursor, false));) {
            if (!is_followed(next) || next->plan.parcel == parcel)
                continue;
            if (next->plan.parcel) {
                join_parcels(parcel, next->plan.parcel);
                continue;
            }
            next->plan.parcel = parcel;
            list_add(&parcel->nodes, next);
            list_add(&pending, next);
        }
    }
    list_free(&pending);
}

void tie_parcel(struct parcel *parcel, const struct reason *why)
{
    parcel->is_given = false;
    parcel->slot.note = parcel->slot.note ? parcel->slot.note : why;
    FOR_EACH (struct node *, node, &parcel->nodes) {
        node->flags |= TIED;
        if (node->flags & MESSAGE && !node->note)
            node->note = why;
    }
}

static const char *obstacle_in(const struct parcel *parcel, const struct node *node)
{
    if (node->plan.is_direct || node->plan.is_external != parcel->is_external)
        return "a parameter or the result of this function leads to the message too";
    /* Nobody holds a region in transit, so no collector would look into that channel. */
    if (node->message.node)
        return "in this function the message leads to a channel";
    if (node->flags & SHARED)
        return "a part of the message is passed to a goroutine that this function starts";
    if (node->flags & (STACK | LIBC | HANDLE))
        return "in this function the message leads to a variable, to malloc's memory or to a "
               "region";
    return NULL;
}

static void judge(const struct function *function, struct parcel *parcel)
{
    const struct node *first = parcel->nodes.items[0];
    parcel->is_external = first->plan.is_external;
    parcel->is_given = true;
    parcel->slot.kind = SLOT_PARCEL;
    const struct reason *why = NULL;
    FOR_EACH (const struct node *, node, &parcel->nodes) {
        parcel->slot.flags |= node->flags;
        if (!why && node->flags & TIED && node->flags & MESSAGE)
            why = node->note;
    }
    FOR_EACH (const struct node *, node, &parcel->nodes) {
        if (!why && obstacle_in(parcel, node))
            why = new_reason(function->ref, obstacle_in(parcel, node), NULL, NULL);
    }
    if (why || parcel->slot.flags & TIED)
        tie_parcel(parcel, why);
    else if (!parcel->is_external && !(parcel->slot.flags & AUTO))
        parcel->is_given = false;
}

/* A receiver that discards messages knows nothing of them, so it must be ready for a region. */
static bool may_carry_region(const struct node *message, bool receives)
{
    for (unsigned i = 0; i < message->field_count; i++) {
        if (is_followed(root_of(message->fields[i].target.node)))
            return true;
    }
    return receives && !message->field_count;
}

void find_parcels(struct function *function)
{
    function->parcels.count = 0;
    FOR_EACH (const struct event *, event, &function->events) {
        struct node *message = root_of(event->node);
        if (event->kinds & (SENDS | RECEIVES) && is_followed(message) &&
            may_carry_region(message, event->kinds & RECEIVES))
            placement(message)->flags |= NEEDED;
    }
    FOR_EACH (const struct node *, node, &function->graph.nodes) {
        struct node *message = node->parent.node ? NULL : root_of(node->message.node);
        if (is_followed(message) && !message->plan.parcel)
            gather(function, message);
    }
    size_t kept = 0;
    FOR_EACH (struct parcel *, parcel, &function->parcels) {
        if (parcel->nodes.count) {
            judge(function, parcel);
            function->parcels.items[kept++] = parcel;
        }
    }
    function->parcels.count = kept;
}

struct parcel *given_with(const struct node *node)
{
    return node->plan.parcel && node->plan.parcel->is_given ? node->plan.parcel : NULL;
}
