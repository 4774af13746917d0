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

/* ---- A region that goes round in a circle would never end, and could grow at each turn ---- */

struct relay *new_relay(struct node *from, struct node *to)
{
    struct relay *relay = lasting(1, sizeof *relay);
    *relay = (struct relay){from, to};
    return relay;
}

static void add_relay(struct function *function, struct map *known, struct node *from,
                      struct node *to)
{
    from = root_of(from);
    to = root_of(to);
    if (is_followed(from) && is_followed(to) && from->plan.parcel &&
        from->plan.parcel == to->plan.parcel && map_put(known, from, to, function))
        list_add(&function->relays, new_relay(from, to));
}

static void find_relays(struct function *function)
{
    struct map known = {0};
    struct list sends = {0};
    function->relays.count = 0;
    FOR_EACH (const struct call *, call, &function->calls) {
        FOR_EACH (const struct relay *, relay, &call->callee->summary.relays)
            add_relay(function, &known, call->nodes[relay->from->index],
                      call->nodes[relay->to->index]);
    }
    FOR_EACH (struct event *, event, &function->events) {
        if (event->kinds & SENDS)
            list_add(&sends, event);
    }
    FOR_EACH (const struct event *, receive, &function->events) {
        for (size_t i = 0; receive->kinds & RECEIVES && i < sends.count; i++) {
            const struct event *send = sends.items[i];
            if (send->at > receive->at || send->at->block->is_in_loop)
                add_relay(function, &known, receive->node, send->node);
        }
    }
    list_free(&sends);
    map_free(&known);
}

/* Takes away the relays that no other feeds, for as long as there are any. */
static void keep_circles(struct list *relays)
{
    for (size_t before = 0; relays->count != before;) {
        struct map fed = {0};
        FOR_EACH (struct relay *, relay, relays)
            map_put(&fed, relay->to, NULL, relay);
        before = relays->count;
        relays->count = 0;
        for (size_t i = 0; i < before; i++) {
            if (map_get(&fed, ((struct relay *)relays->items[i])->from, NULL))
                relays->items[relays->count++] = relays->items[i];
        }
        map_free(&fed);
    }
}

/* The summary of a recursive function rests without regard to its relays, so there all count. */
static void tie_circles(struct function *function)
{
    struct list relays = {0};
    find_relays(function);
    FOR_EACH (struct relay *, relay, &function->relays)
        list_add(&relays, relay);
    if (!function->is_recursive)
        keep_circles(&relays);
    FOR_EACH (const struct relay *, relay, &relays) {
        if (relay->from->plan.parcel->is_given)
            tie_parcel(relay->from->plan.parcel,
                       new_reason(function->ref,
                                  "from this function on, messages may go round in a circle", NULL,
                                  NULL));
    }
    list_free(&relays);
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
    tie_circles(function);
}

struct parcel *given_with(const struct node *node)
{
    return node->plan.parcel && node->plan.parcel->is_given ? node->plan.parcel : NULL;
}
