/* Channels and select: each message arrives once, whole, and in its sender's order. */
#include "torture.h"

enum {
    MAX_PEERS = 12,
    MAX_CHANNELS = 6,
    MAX_WORDS = 12,
    MAX_CASES = 20,
    MESSAGES = 400
};

struct exchange {
    pol_chan *chans[MAX_CHANNELS];
    uint32_t chan_count, words;
    struct ledger *ledger;
    pol_waitgroup senders;
};

/* The last message that one receiver has had from each sender on each channel, plus one. */
typedef long history[MAX_CHANNELS][MAX_PEERS];

static struct exchange *exchange_new(struct round *round, uint32_t chan_count)
{
    static const size_t capacities[] = {0, 0, 0, 1, 1, 2, 7, 64};
    struct exchange *exchange = ROUND_NEW(round, struct exchange);
    exchange->words = roll(&round->dice, 2) ? 1 : 1 + roll(&round->dice, MAX_WORDS);
    exchange->chan_count = chan_count;
    exchange->ledger = ledger_new(round->region, MAX_PEERS * MESSAGES);
    for (uint32_t i = 0; i < chan_count; i++)
        exchange->chans[i] = pol_chan_new(round->region, exchange->words * sizeof(long),
                                          capacities[roll(&round->dice, 8)]);
    return exchange;
}

static void compose(long *message, long number)
{
    for (int i = 0; i < MAX_WORDS; i++)
        message[i] = number + i;
}

static void accept(struct exchange *exchange, history seen, uint32_t chan, const long *message)
{
    ledger_received(exchange->ledger, message[0]);
    for (uint32_t i = 0; i < exchange->words; i++)
        CHECK(message[i] == message[0] + i);
    long *last = &seen[chan][message[0] / MESSAGES];
    CHECK(message[0] >= *last);
    *last = message[0] + 1;
}

static void check_timeout(int status, int64_t deadline)
{
    CHECK(status == POL_ETIMEDOUT && pol_now() >= deadline);
}

static void send_all(struct exchange *exchange, long sender, dice state)
{
    long message[MAX_WORDS];
    for (long i = 0; i < MESSAGES; jostle(&state)) {
        compose(message, sender * MESSAGES + i);
        int64_t deadline = some_deadline(&state);
        int status =
            pol_chan_send(exchange->chans[0], message, exchange->words * sizeof(long), deadline);
        if (status == POL_ECLOSED)
            break;
        if (status == POL_OK)
            ledger_sent(exchange->ledger, sender * MESSAGES + i++);
        else
            check_timeout(status, deadline);
    }
    pol_waitgroup_done(&exchange->senders);
}
POL_ROUTINE(send_all, struct exchange *, long, dice);

static void receive_all(struct exchange *exchange, uint32_t chan, dice state)
{
    history seen = {0};
    long message[MAX_WORDS];
    for (;; jostle(&state)) {
        int64_t deadline = some_deadline(&state);
        int status =
            pol_chan_recv(exchange->chans[chan], message, exchange->words * sizeof(long), deadline);
        if (status == POL_ECLOSED)
            break;
        if (status == POL_OK)
            accept(exchange, seen, chan, message);
        else
            check_timeout(status, deadline);
    }
    CHECK(message[0] == 0 && pol_chan_len(exchange->chans[chan]) == 0);
}
POL_ROUTINE(receive_all, struct exchange *, uint32_t, dice);

/* Sometimes the close races with the senders. */
static void close_and_check(struct round *round, struct exchange *exchange)
{
    bool early = roll(&round->dice, 3) == 0;
    pol_waitgroup_wait_until(&exchange->senders,
                             early ? pol_now() + roll(&round->dice, 300000) : POL_FOREVER);
    for (uint32_t i = 0; i < exchange->chan_count; i++)
        CHECK(pol_close(exchange->chans[i]) == POL_OK);
    pol_group_wait(round->group);
    ledger_check(exchange->ledger);
}

void torture_channels(struct round *round)
{
    struct exchange *exchange = exchange_new(round, 1);
    long senders = 1 + roll(&round->dice, MAX_PEERS);
    pol_waitgroup_add(&exchange->senders, senders);
    for (long i = 0; i < senders; i++)
        POL_GO_IN(round->group, send_all, exchange, i, dice_split(&round->dice));
    for (long i = roll(&round->dice, MAX_PEERS); i >= 0; i--)
        POL_GO_IN(round->group, receive_all, exchange, 0, dice_split(&round->dice));
    close_and_check(round, exchange);
}

/* Selects among sends and receives, often with one channel in several cases. The first case is a
 * send, which some receive_all() will take in the end. */
static void trade(struct exchange *exchange, long trader, dice state)
{
    history seen = {0};
    long out[MAX_WORDS], in[MAX_WORDS];
    for (long i = 0; i < MESSAGES; jostle(&state)) {
        compose(out, trader * MESSAGES + i);
        pol_case cases[MAX_CASES];
        uint32_t chans[MAX_CASES], count = 1 + roll(&state, roll(&state, 8) ? 4 : MAX_CASES);
        for (uint32_t c = 0; c < count; c++) {
            bool sends = c == 0 || roll(&state, 3) == 0;
            chans[c] = roll(&state, exchange->chan_count);
            cases[c] = (pol_case){.chan = c && !roll(&state, 8) ? NULL : exchange->chans[chans[c]],
                                  .kind = sends ? POL_CASE_SEND : POL_CASE_RECV,
                                  .value = sends ? out : in,
                                  .size = exchange->words * sizeof(long)};
        }
        int64_t deadline = some_deadline(&state);
        int fired = pol_select(cases, count, deadline);
        if (fired < 0) {
            check_timeout(fired, deadline);
        } else if (cases[fired].status == POL_ECLOSED) {
            break;
        } else if (cases[fired].kind == POL_CASE_SEND) {
            ledger_sent(exchange->ledger, trader * MESSAGES + i++);
        } else {
            pol_chan *chan = cases[fired].chan;
            CHECK(chan && (pol_chan_cap(chan) > 0 || in[0] / MESSAGES != trader));
            accept(exchange, seen, chans[fired], in);
        }
    }
    pol_waitgroup_done(&exchange->senders);
}
POL_ROUTINE(trade, struct exchange *, long, dice);

void torture_select(struct round *round)
{
    struct exchange *exchange = exchange_new(round, 1 + roll(&round->dice, MAX_CHANNELS));
    long traders = 1 + roll(&round->dice, MAX_PEERS);
    pol_waitgroup_add(&exchange->senders, traders);
    for (long i = 0; i < traders; i++)
        POL_GO_IN(round->group, trade, exchange, i, dice_split(&round->dice));
    for (uint32_t i = 0; i < exchange->chan_count; i++)
        POL_GO_IN(round->group, receive_all, exchange, i, dice_split(&round->dice));
    close_and_check(round, exchange);
}
