/* Items, arrays, untyped memory and strings. */
#include "../scenario.h"

#include <string.h>

typedef struct Frozen {
    Node *node;
    uint64_t numbers[7];
} Frozen;
POL_TYPE_ONCE(Frozen, node);

typedef struct Watched {
    Node *node;
} Watched;
POL_TYPE_TRACKED(Watched, node);

typedef struct Queue {
    Node *oldest, *newest;
} Queue;
POL_TYPE(Queue, oldest, newest);

enum {
    TABLE_SIZE = 1024,
    QUEUE_LENGTH = 100,
};

static void items(struct actor *actor)
{
    Node *node = keep(actor, POL_NEW(actor->region, Node));
    node->next = new_node(actor->region);
}

static void once_items(struct actor *actor)
{
    Frozen *frozen = POL_NEW(actor->region, Frozen);
    CHECK(frozen);
    frozen->node = new_node(actor->region);
    keep(actor, frozen);
}

static void tracked_stores(struct actor *actor)
{
    if (!actor->state)
        CHECK(actor->state = POL_NEW_ARRAY(actor->region, Watched, TABLE_SIZE));
    Watched *entry = (Watched *)actor->state + roll(&actor->dice, TABLE_SIZE);
    POL_STORE(entry, node, new_node(actor->region));
}

/* Returns the node that has left the queue, if one has. */
static Node *advance_queue(struct actor *actor)
{
    if (!actor->state)
        CHECK(actor->state = POL_NEW(actor->region, Queue));
    Queue *nodes = actor->state;
    Node *node = new_node(actor->region);
    *(nodes->newest ? &nodes->newest->next : &nodes->oldest) = node;
    nodes->newest = node;
    if (actor->turn < QUEUE_LENGTH)
        return NULL;
    Node *left = nodes->oldest;
    nodes->oldest = left->next;
    return left;
}

static void queue(struct actor *actor)
{
    Node *left = advance_queue(actor);
    if (left)
        left->next = NULL;
}

static void arrays(struct actor *actor)
{
    size_t count = 1 + roll(&actor->dice, 16);
    Node *array = POL_NEW_ARRAY(actor->region, Node, count);
    CHECK(array);
    array[0].next = new_node(actor->region);
    keep(actor, &array[count - 1]);
}

static void untyped(struct actor *actor)
{
    void **words = keep(actor, pol_alloc(actor->region, 8 + roll(&actor->dice, 500)));
    words[0] = new_node(actor->region);
}

static void bytes(struct actor *actor)
{
    size_t size = roll(&actor->dice, 1000);
    memset(keep(actor, pol_alloc_bytes(actor->region, size)), 1, size);
}

static void large_items(struct actor *actor)
{
    size_t size = 33 * KIB + roll(&actor->dice, 64 * KIB);
    uint32_t form = roll(&actor->dice, 3);
    actor->state = form == 0   ? pol_alloc(actor->region, size)
                   : form == 1 ? pol_alloc_bytes(actor->region, size)
                               : POL_NEW_ARRAY(actor->region, Node, size / sizeof(Node));
    CHECK(actor->state);
    memset(actor->state, 0, size / 2);
}

__attribute__((format(printf, 2, 3))) static char *format_in(pol_region *region, const char *format,
                                                             ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text = pol_vsprintf(region, format, arguments);
    va_end(arguments);
    return text;
}

static void strings(struct actor *actor)
{
    int width = (int)roll(&actor->dice, 600);
    char *text = keep(actor, pol_sprintf(actor->region, "%*s", width, "padded"));
    keep(actor, pol_strdup(actor->region, text));
    keep(actor, pol_strndup(actor->region, text, 40));
    keep(actor, format_in(actor->region, "<%s>", text));
}

/* A buffer grows until it is large, and is then shrunk or dropped. */
static void reallocs(struct actor *actor)
{
    size_t step = actor->turn % 12;
    if (step == 0 && roll(&actor->dice, 2))
        CHECK(actor->state = pol_alloc_bytes(actor->region, 1));
    else if (step == 0 && roll(&actor->dice, 2))
        actor->state = NULL;
    size_t size = ((size_t)40 << step / 2 * 2) + step % 2;
    char *buffer = actor->state = pol_realloc(actor->region, actor->state, size);
    CHECK(buffer);
    buffer[size - 1] = 1;
}

/* Frees most items by hand, out of order, and loses the others. */
static void frees(struct actor *actor)
{
    if (!actor->state)
        CHECK(actor->state = POL_NEW_ARRAY(actor->region, Reference, RECENT_ITEMS));
    Reference *place = (Reference *)actor->state + roll(&actor->dice, RECENT_ITEMS);
    if (roll(&actor->dice, 4))
        pol_free(actor->region, *place);
    *place = NULL;
    CHECK(*place = pol_alloc(actor->region, 1 + roll(&actor->dice, 2000)));
}

static void requested_collections(struct actor *actor)
{
    for (int i = 0; i < 32; i++)
        items(actor);
    uint32_t form = roll(&actor->dice, 4);
    if (form == 0)
        CHECK_OK(pol_region_collect(actor->region));
    else if (form == 1)
        CHECK_OK(pol_region_collect_minor(actor->region));
    else /* It may be abandoned at any point, or finish. */
        pol_region_collect_until(actor->region, pol_now() + roll(&actor->dice, 20 * POL_USEC));
}

/* A node that has left still points to the next, so one that is wrongly kept keeps all since. */
static void trailing_queue(struct actor *actor)
{
    advance_queue(actor);
}

/* One buffer passes through most size classes, each of which takes a page of its own. */
static void stepped_reallocs(struct actor *actor)
{
    size_t step = actor->turn % 64;
    if (step == 0 && roll(&actor->dice, 2))
        CHECK(actor->state = pol_alloc_bytes(actor->region, 1));
    else if (step == 0 && roll(&actor->dice, 2))
        actor->state = NULL;
    CHECK(actor->state = pol_realloc(actor->region, actor->state, 1 + step * step * 12));
    bytes(actor);
}

static void weak_references(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_node(actor->region);
    Node *target = actor->turn % 2 ? actor->state : new_node(actor->region);
    CHECK(pol_weak_get(keep(actor, pol_weak_new(actor->region, target))) == target);
}

static void do_nothing(void *unused)
{
    (void)unused;
}

static void cleanups(struct actor *actor)
{
    CHECK(pol_cleanup_add(keep(actor, new_node(actor->region)), do_nothing, NULL) == POL_OK);
    if (actor->turn % 256 == 0)
        pol_yield();
}

const struct scenario item_scenarios[] = {
    {"items", items, 30000, STEADY},
    {"once-items", once_items, 30000, STEADY},
    {"tracked-stores", tracked_stores, 60000, STEADY},
    {"queue", queue, 60000, STEADY},
    {"arrays", arrays, 6000, STEADY},
    {"untyped", untyped, 12000, STEADY},
    {"bytes", bytes, 8000, STEADY},
    {"large-items", large_items, 400, STEADY},
    {"strings", strings, 4000, STEADY},
    {"reallocs", reallocs, 3000, STEADY},
    {"frees", frees, 10000, STEADY},
    {"requested-collections", requested_collections, 60, STEADY},
    {"trailing-queue", trailing_queue, 60000, UNSHARED},
    {"stepped-reallocs", stepped_reallocs, 3000, STEADY},
    {"weak-references", weak_references, 15000, STEADY},
    {"cleanups", cleanups, 15000, STEADY},
    {0},
};
