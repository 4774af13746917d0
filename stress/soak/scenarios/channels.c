/* Channels, timers, selects and gives. */
#include "../scenario.h"

#include <inttypes.h>
#include <stdio.h>

enum {
    BACKLOG = 32,
    MANY_CASES = 40, /* more than a select keeps on its stack */
};

static void reply_channels(struct actor *actor)
{
    pol_chan *reply = keep(actor, pol_chan_new(actor->region, sizeof(uint64_t), 1));
    CHECK_OK(pol_send(reply, &actor->turn));
    if (roll(&actor->dice, 2))
        CHECK_OK(pol_recv(reply, NULL));
    if (roll(&actor->dice, 2))
        CHECK_OK(pol_close(reply));
}

static void unread_messages(struct actor *actor)
{
    pol_chan *channel = new_channel(actor->region, sizeof(Node *), 1 + roll(&actor->dice, 64));
    Node *node = new_node(actor->region);
    node->payload = channel;
    CHECK_OK(pol_send_until(keep(actor, channel), &node, POL_NOWAIT));
}

/* The channels are in a second collected region, and their messages point into the first. */
static void foreign_channels(struct actor *actor)
{
    POL_SCOPED pol_region *mail = new_region(POL_GC_MOVING);
    for (int i = 0; i < 16; i++) {
        Node *node = POL_NEW_ARRAY(actor->region, Node, 4);
        CHECK(node);
        CHECK_OK(pol_send(new_channel(mail, sizeof node, 1), &node));
    }
}

static void backlog(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_channel(actor->region, sizeof(Node *), BACKLOG);
    Node *node = POL_NEW_ARRAY(actor->region, Node, 4);
    CHECK(node);
    CHECK_OK(pol_send(actor->state, &node));
    if (pol_chan_len(actor->state) == BACKLOG)
        CHECK_OK(pol_recv_until(actor->state, &node, POL_NOWAIT));
}

static void batches(struct actor *actor)
{
    pol_chan *channel = keep(actor, new_channel(actor->region, sizeof(Node *), BACKLOG));
    Node *nodes[] = {new_node(actor->region), new_node(actor->region), new_node(actor->region)};
    CHECK(pol_send_many(channel, nodes, 3, POL_NOWAIT) == 3);
    CHECK(pol_recv_many(channel, nodes, 2, POL_NOWAIT) == 2);
}

/* Each has a name of its own. */
static void names(struct actor *actor)
{
    char name[32];
    (void)snprintf(name, sizeof name, "turn %" PRIu64, actor->turn);
    CHECK_OK(pol_chan_set_name(keep(actor, new_channel(actor->region, 0, 0)), name));
    CHECK_OK(pol_group_set_name(keep(actor, new_group(actor->region)), name));
}

static void timers(struct actor *actor)
{
    bool fires = roll(&actor->dice, 2);
    pol_chan *timer = keep(actor, pol_timer_new(actor->region, fires ? 0 : DISTANT_DELAY));
    if (fires)
        CHECK_OK(pol_recv(timer, NULL));
    if (roll(&actor->dice, 2))
        pol_timer_reset(timer, DISTANT_DELAY);
    if (roll(&actor->dice, 4) == 0)
        pol_timer_stop(timer);
}

static void tickers(struct actor *actor)
{
    pol_chan *ticker = keep(actor, pol_ticker_new(actor->region, POL_USEC));
    if (roll(&actor->dice, 1024) == 0)
        CHECK_OK(pol_recv(ticker, NULL));
}

static void answer(pol_chan *channel)
{
    CHECK_OK(pol_send(channel, &(int){1}));
}
POL_ROUTINE(answer, pol_chan *);

/* Waits on idle channels, a timer and a deadline, and must leave nothing with any of them. */
static void selects(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_channel(actor->region, sizeof(int), 0);
    pol_chan *reply = new_channel(actor->region, sizeof(int), 256);
    pol_chan *timeout = keep(actor, pol_timer_new(actor->region, DISTANT_DELAY));
    int value = 0;
    pol_case cases[MANY_CASES] = {POL_RECV(reply, &value), POL_RECV(timeout, NULL)};
    size_t count = roll(&actor->dice, 8) ? 3 : MANY_CASES;
    for (size_t i = 2; i < count; i++)
        cases[i] = POL_SEND(actor->state, &value);
    CHECK_OK(POL_GO(answer, reply));
    CHECK(pol_select(cases, count, pol_now() + DISTANT_DELAY) == 0);
}

static void gives(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_channel(actor->region, sizeof(Node *), BACKLOG);
    pol_region *parcel = new_region_of_any_kind(actor);
    Node *node = new_node(parcel);
    if (roll(&actor->dice, 2))
        CHECK_OK(pol_give(actor->state, &node, parcel));
    else
        CHECK(pol_select((pol_case[]){POL_GIVE(actor->state, &node, parcel)}, 1, POL_FOREVER) == 0);
    if (pol_chan_len(actor->state) == BACKLOG) {
        CHECK_OK(pol_recv(actor->state, &node));
        pol_region_release(pol_region_of(node));
    }
}

static void refused_gives(struct actor *actor)
{
    if (!actor->state)
        actor->state = new_channel(actor->region, sizeof(Node *), 0);
    POL_SCOPED pol_region *parcel = new_region_of_any_kind(actor);
    Node *node = new_node(parcel);
    CHECK(pol_give_until(actor->state, &node, parcel, POL_NOWAIT) == POL_ETIMEDOUT);
}

/* Only the collection of the small channel frees the much larger region. */
static void unreceived_gives(struct actor *actor)
{
    pol_region *parcel = new_region_of_any_kind(actor);
    char *text = pol_alloc_bytes(parcel, 4 * KIB);
    CHECK(text);
    text[0] = 1;
    CHECK_OK(pol_give(new_channel(actor->region, sizeof text, 1), &text, parcel));
}

/* The given region points to the channel in which it waits. */
static void circular_gives(struct actor *actor)
{
    if (actor->gc == POL_GC_OFF)
        return;
    pol_region *parcel = new_region(POL_GC_OFF);
    CHECK_OK(pol_region_link(parcel, actor->region));
    Node *job = new_node(parcel);
    job->payload = new_channel(actor->region, sizeof job, 1);
    CHECK_OK(pol_give(job->payload, &job, parcel));
}

const struct scenario channel_scenarios[] = {
    {"reply-channels", reply_channels, 15000, STEADY},
    {"unread-messages", unread_messages, 7000, STEADY},
    {"foreign-channels", foreign_channels, 600, STEADY},
    {"backlog", backlog, 12000, STEADY},
    {"batches", batches, 5000, STEADY},
    {"names", names, 5000, STEADY},
    {"timers", timers, 12000, STEADY},
    {"tickers", tickers, 12000, STEADY},
    {"selects", selects, 3000, STEADY},
    {"gives", gives, 3000, STEADY},
    {"refused-gives", refused_gives, 4000, STEADY},
    {"unreceived-gives", unreceived_gives, 1500, STEADY},
    {"circular-gives", circular_gives, 1500, STEADY},
    {0},
};
