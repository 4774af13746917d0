/* Short-lived regions, and the ways in which they are tied to a long-lived one. */
#include "../scenario.h"

#include <stdlib.h>

static void regions(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region_of_any_kind(actor);
    CHECK(pol_alloc(request, 1 + roll(&actor->dice, 4 * KIB)));
    new_channel(request, sizeof(int), 1);
    keep(actor, POL_NEW_ARRAY(actor->region, Node, 8));
}

static void holds(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region(POL_GC_OFF);
    CHECK_OK(pol_region_hold(request));
    CHECK_OK(pol_region_hold(actor->region));
    keep(actor, POL_NEW_ARRAY(actor->region, Node, 8));
    pol_region_release(actor->region);
    pol_region_release(request);
}

static void tickets(struct actor *actor)
{
    pol_region *request = new_region_of_any_kind(actor);
    pol_ticket *first = pol_region_ticket(request), *second = pol_region_ticket(request);
    pol_ticket *with_item = pol_item_ticket(new_node(actor->region));
    CHECK(first && second && with_item);
    pol_region_release(request);
    pol_region_release(pol_ticket_redeem(first));
    pol_ticket_drop(second);
    keep(actor, pol_ticket_redeem_item(with_item));
    pol_region_release(actor->region);
}

static void links(struct actor *actor)
{
    POL_SCOPED pol_region *session = new_region_of_any_kind(actor);
    POL_SCOPED pol_region *request = new_region_of_any_kind(actor);
    CHECK_OK(pol_region_link(session, actor->region));
    CHECK_OK(pol_region_link(request, session));
    Node *node = new_node(request);
    if (actor->turn % 16 == 0)
        CHECK(node->payload = pol_alloc_bytes(actor->region, 33 * KIB));
}

/* The same link again and again is one link. */
static void repeated_links(struct actor *actor)
{
    if (actor->region != pol_global())
        CHECK_OK(pol_region_link(actor->region, pol_global()));
}

/* Nothing is allocated in the long-lived region itself, so only the merge can start a collection.
 */
static void merges(struct actor *actor)
{
    POL_SCOPED pol_region *piece = new_region(actor->gc);
    Node *node = new_node(piece);
    CHECK_OK(pol_region_merge(actor->region, piece));
    keep(actor, node);
}

static void absorptions(struct actor *actor)
{
    pol_region *piece = new_region(actor->gc == POL_GC_OFF ? POL_GC_FIXED : POL_GC_MOVING);
    Node *node = new_node(piece);
    node->payload = new_channel(piece, sizeof(int), 1);
    if (roll(&actor->dice, 2))
        CHECK_OK(pol_region_link(piece, actor->region));
    CHECK_OK(pol_region_absorb(actor->region, piece));
    keep(actor, node);
}

static void roots(struct actor *actor)
{
    void **outside = calloc(4, sizeof *outside);
    CHECK(outside);
    CHECK_OK(pol_region_add_root(actor->region, outside, 4 * sizeof *outside));
    CHECK(outside[1] = POL_NEW_ARRAY(actor->region, Node, 6));
    CHECK_OK(pol_region_remove_root(actor->region, outside));
    free(outside);
}

static void count_call(void *calls)
{
    ++*(int *)calls;
}

/* The root is left for the end of the region to remove. */
static void deferred_functions(struct actor *actor)
{
    int calls = 0;
    pol_region *request = new_region_of_any_kind(actor);
    CHECK_OK(pol_region_add_root(request, &actor->state, sizeof actor->state));
    CHECK_OK(pol_region_defer(request, count_call, &calls));
    CHECK_OK(pol_region_defer(request, count_call, &calls));
    pol_region_release(request);
    CHECK(calls == 2);
}

static void leak_tracing(struct actor *actor)
{
    POL_SCOPED pol_region *traced =
        pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED, .trace_leaks = true});
    CHECK(traced);
    for (int i = 0; i < 4; i++)
        CHECK(pol_alloc(traced, 1 + roll(&actor->dice, 200)));
    pol_leak leak;
    CHECK(pol_region_leaks(traced, &leak, 1) >= 0);
    if (roll(&actor->dice, 64) == 0) {
        FILE *nowhere = fopen("/dev/null", "we");
        CHECK(nowhere && pol_region_print_leaks(traced, nowhere) >= 0);
        fclose(nowhere);
    }
}

/* The long-lived region takes over the call stacks, and the losses, of each piece. */
static void traced_merges(struct actor *actor)
{
    pol_region *piece =
        pol_region_new(&(pol_region_options){.gc = POL_GC_FIXED, .trace_leaks = true});
    CHECK(piece && pol_alloc_bytes(piece, 2 * KIB));
    CHECK_OK(pol_region_absorb(actor->region, piece));
}

/* A link must not cost its caller the rest of its allocation buffers. */
static void buffered_links(struct actor *actor)
{
    POL_SCOPED pol_region *request = new_region(POL_GC_OFF);
    CHECK_OK(pol_region_link(request, actor->region));
    new_node(actor->region);
}

const struct scenario region_scenarios[] = {
    {"regions", regions, 3000, STEADY},
    {"holds", holds, 7000, STEADY},
    {"tickets", tickets, 3000, STEADY},
    {"links", links, 2000, STEADY},
    {"repeated-links", repeated_links, 12000, STEADY},
    {"merges", merges, 4000, MERGES},
    {"absorptions", absorptions, 2500, MERGES},
    {"roots", roots, 9000, STEADY},
    {"deferred-functions", deferred_functions, 4000, STEADY},
    {"leak-tracing", leak_tracing, 100, STEADY},
    {"traced-merges", traced_merges, 300, MERGES},
    {"buffered-links", buffered_links, 4000, STEADY},
    {0},
};
