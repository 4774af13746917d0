/* pol_select. */
#include "platform/fault.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>

TEST(two_ready_cases_of_four_are_chosen_evenly, .workers = 1)
{
    pol_chan *closed = test_chan(0, 0), *silent = test_chan(0, 0);
    pol_chan *roomy = test_chan(0, 100000);
    pol_close(closed);
    /* A scan from a random start would favour the case that follows the longer gap. */
    for (int first = 0; first < 4; first++) {
        for (int second = first + 1; second < 4; second++) {
            pol_case cases[4];
            for (int i = 0; i < 4; i++)
                cases[i] = POL_RECV(i == first ? closed : silent, NULL);
            cases[second] = POL_SEND(roomy, NULL);
            long wins[4] = {0}, repeats = 0;
            for (int round = 0, previous = -1; round < 10000; round++) {
                int chosen = pol_select(cases, 4, POL_FOREVER);
                assert_true(chosen == first || chosen == second);
                wins[chosen]++;
                repeats += chosen == previous;
                previous = chosen;
            }
            assert_in_range(wins[first], 4500, 5500);
            assert_in_range(repeats, 4500, 5500);
        }
    }
}

TEST(select_never_pairs_with_itself)
{
    int out = 1, in = 0;
    pol_chan *ch = test_chan(sizeof(int), 0);
    pol_case cases[] = {POL_SEND(ch, &out), POL_RECV(ch, &in)};
    assert_status(pol_select(cases, 2, POL_NOWAIT), POL_ETIMEDOUT);
    assert_status(pol_select(cases, 2, pol_now() + POL_MSEC), POL_ETIMEDOUT);
    assert_int_equal(in, 0);
}

static void send_when_parked(pol_chan *ch, int value)
{
    test_await_parked(1);
    assert_ok(pol_send(ch, &value));
}
POL_ROUTINE(send_when_parked, pol_chan *, int);

TEST(channel_listed_twice_fires_once)
{
    pol_chan *ch = test_chan(sizeof(int), 0);
    int into[2] = {0};
    pol_case cases[] = {POL_RECV(ch, &into[0]), POL_RECV(ch, &into[1])};
    assert_ok(POL_GO(send_when_parked, ch, 5));
    int chosen = pol_select(cases, 2, POL_FOREVER);
    assert_in_range(chosen, 0, 1);
    assert_true(into[chosen] == 5 && into[!chosen] == 0 && cases[chosen].status == POL_OK);
    assert_status(pol_send_until(ch, &(int){6}, POL_NOWAIT), POL_ETIMEDOUT);
}

TEST(ready_case_beats_a_deadline_that_has_passed, .workers = 1)
{
    pol_chan *ch = test_chan(sizeof(int), 1), *silent = test_chan(sizeof(int), 0);
    for (int i = 0; i < 1000; i++) {
        int value = i;
        pol_case cases[] = {POL_RECV(silent, &value), POL_SEND(ch, &value), POL_RECV(ch, &value)};
        assert_status(pol_select(cases, 3, i % 3 ? pol_now() - 1 : POL_NOWAIT), 1 + i % 2);
        assert_int_equal(value, i - i % 2);
    }
}

static atomic_bool stop;
static atomic_long shifts;

/* Fills one channel before it empties the other, so that one always has a message. */
static void shift_message(pol_chan *from, pol_chan *to)
{
    while (!stop) {
        assert_ok(pol_send(to, NULL));
        pol_recv_until(from, NULL, POL_NOWAIT);
        pol_chan *emptied = from;
        from = to;
        to = emptied;
        shifts++;
    }
}
POL_ROUTINE(shift_message, pol_chan *, pol_chan *);

TEST(select_does_not_time_out_while_some_case_is_always_ready, .workers = 2)
{
    pol_chan *a = test_chan(0, 2), *b = test_chan(0, 2), *silent = test_chan(0, 0);
    pol_case cases[] = {POL_RECV(a, NULL), POL_RECV(silent, NULL), POL_RECV(b, NULL)};
    assert_ok(pol_send(a, NULL));
    assert_ok(POL_GO(shift_message, a, b));
    for (long round = 0; round < test_scale(2000); round++) {
        assert_in_range(pol_select(cases, 3, POL_NOWAIT), 0, 2);
        /* Two whole shifts make up for the message that we took. */
        for (long until = shifts + 2; shifts < until;)
            pol_yield();
    }
    stop = true;
}

TEST(null_and_missing_cases_are_never_ready)
{
    int value = 3;
    pol_case cases[] = {POL_RECV(NULL, &value), POL_SEND(NULL, &value)};
    int64_t deadline = pol_now() + POL_MSEC;
    assert_status(pol_select(cases, 2, deadline), POL_ETIMEDOUT);
    assert_true(pol_now() >= deadline);
    assert_status(pol_select(NULL, 0, POL_NOWAIT), POL_ETIMEDOUT);
    cases[1].chan = test_chan(sizeof value, 1);
    assert_status(pol_select(cases, 2, POL_FOREVER), 1);
    assert_int_equal(value, 3);
}

static void close_when_parked(pol_chan *ch)
{
    test_await_parked(1);
    assert_ok(pol_close(ch));
}
POL_ROUTINE(close_when_parked, pol_chan *);

TEST(close_fires_a_case_with_its_status)
{
    for (int sending = 0; sending < 2; sending++) {
        pol_chan *ch = test_chan(sizeof(int), 0), *silent = test_chan(sizeof(int), 0);
        assert_ok(POL_GO(close_when_parked, ch));
        for (int again = 0; again < 2; again++) {
            int value = 4, untouched = 4;
            pol_case cases[] = {POL_RECV(silent, &untouched),
                                sending ? POL_SEND(ch, &value) : POL_RECV(ch, &value)};
            assert_status(pol_select(cases, 2, POL_FOREVER), 1);
            assert_status(cases[1].status, POL_ECLOSED);
            assert_true(value == (sending ? 4 : 0) && untouched == 4);
        }
    }
}

TEST(select_takes_any_number_of_cases)
{
    static const int counts[] = {1, 15, 16, 17, 64, 65, 1000, 70000};
    for (size_t i = 0; i < sizeof counts / sizeof counts[0]; i++) {
        int count = counts[i] > 1000 ? (int)test_scale(counts[i]) : counts[i], value = 0;
        pol_case *cases = pol_alloc(pol_local(), count * sizeof *cases);
        for (int n = 0; n < count; n++)
            cases[n] = POL_RECV(test_chan(sizeof value, 0), &value);
        assert_ok(POL_GO(send_when_parked, cases[count - 1].chan, count));
        assert_status(pol_select(cases, count, POL_FOREVER), count - 1);
        assert_int_equal(value, count);
        assert_status(pol_send_until(cases[0].chan, &value, POL_NOWAIT), POL_ETIMEDOUT);
    }
}

static atomic_long sent, received;

static void trade(pol_chan *a, pol_chan *b, pol_chan *c, long value)
{
    for (long round = 0; !pol_canceled(); round++) {
        long in = 0, out = value + round;
        pol_case cases[] = {POL_SEND(a, &out), POL_RECV(b, &in), POL_SEND(c, &out),
                            POL_RECV(a, &in), POL_RECV(c, &in)};
        int chosen = pol_select(cases, 5, round % 3 ? POL_FOREVER : pol_now() + 2 * POL_USEC);
        if (chosen >= 0 && cases[chosen].kind == POL_CASE_SEND)
            sent += out;
        assert_int_equal(in != 0, chosen >= 0 && cases[chosen].kind == POL_CASE_RECV);
        received += in;
        shifts++;
    }
}
POL_ROUTINE(trade, pol_chan *, pol_chan *, pol_chan *, long);

TEST(crossed_selects_neither_deadlock_nor_lose_a_message)
{
    pol_group *group = test_group();
    pol_chan *ch[] = {test_chan(sizeof(long), 0), test_chan(sizeof(long), 0),
                      test_chan(sizeof(long), 1)};
    for (long i = 0; i < 9; i++)
        assert_ok(
            POL_GO_IN(group, trade, ch[i % 3], ch[(i + 2) % 3], ch[(i + 1) % 3], 1 + (i << 24)));
    AWAIT(shifts >= test_scale(100000));
    pol_group_cancel(group);
    pol_group_wait(group);
    long left = 0;
    pol_recv_until(ch[2], &left, POL_NOWAIT);
    assert_true(sent > 0);
    assert_int_equal(sent, received + left);
}

static void send_each_time_parked(pol_chan *ch, long rounds)
{
    for (long round = 0; round < rounds; round++) {
        test_await_parked(1);
        assert_ok(pol_send(ch, NULL));
    }
}
POL_ROUTINE(send_each_time_parked, pol_chan *, long);

TEST(select_that_waits_chooses_evenly_among_cases_of_one_channel, .workers = 1)
{
    pol_chan *ch = test_chan(0, 0);
    pol_case cases[] = {POL_RECV(ch, NULL), POL_RECV(test_chan(0, 0), NULL), POL_RECV(ch, NULL),
                        POL_RECV(ch, NULL)};
    long wins[4] = {0};
    assert_ok(POL_GO(send_each_time_parked, ch, 900));
    for (int round = 0; round < 900; round++)
        wins[pol_select(cases, 4, POL_FOREVER)]++;
    for (int i = 0; i < 4; i++)
        assert_in_range(wins[i], i == 1 ? 0 : 200, i == 1 ? 0 : 400);
}

TEST(ready_cases_far_apart_are_chosen_evenly, .workers = 1)
{
    enum {
        COUNT = 200
    };
    static const int ready[] = {3, 5, 60, 70, 199};
    pol_chan *closed = test_chan(0, 0), *silent = test_chan(0, 0);
    pol_close(closed);
    pol_case cases[COUNT];
    long wins[COUNT] = {0};
    for (int i = 0; i < COUNT; i++)
        cases[i] = POL_RECV(silent, NULL);
    for (int i = 0; i < 5; i++)
        cases[ready[i]].chan = closed;
    for (int round = 0; round < 5000; round++)
        wins[pol_select(cases, COUNT, POL_FOREVER)]++;
    for (int i = 0; i < 5; i++)
        assert_in_range(wins[ready[i]], 800, 1200);
}

TEST(large_select_allocates_only_when_it_first_waits)
{
    pol_case cases[100];
    for (int i = 0; i < 100; i++)
        cases[i] = POL_RECV(test_chan(0, 1), NULL);
    assert_ok(pol_send(cases[70].chan, NULL));
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    assert_status(pol_select(cases, 100, POL_NOWAIT), 70);
    pol__fault_arm(FAULT_META, 0, 0);
    assert_status(pol_select(cases, 100, POL_NOWAIT), POL_ETIMEDOUT);
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    assert_status(pol_select(cases, 17, pol_now() + 10 * POL_USEC), POL_ETIMEDOUT);
    pol__fault_arm(FAULT_META, 0, 0);
}

static void receive_from_any(pol_chan **chans, long count)
{
    pol_case *cases = pol_alloc(pol_local(), (size_t)count * sizeof *cases);
    for (long i = 0; i < count; i++)
        cases[i] = POL_RECV(chans[i], NULL);
    for (int round = 0; round < 4; round++)
        assert_true(pol_select(cases, (size_t)count, POL_FOREVER) >= 0);
}
POL_ROUTINE(receive_from_any, pol_chan **, long);

/* With a cost of n squared, these would run into the timeout. */
TEST(huge_selects_meet_and_give, .workers = 1, .skip = UNDER_ANY)
{
    const long count = 200000;
    pol_chan **chans = pol_alloc(pol_local(), count * sizeof *chans);
    pol_case *cases = pol_alloc(pol_local(), count * sizeof *cases);
    for (long i = 0; i < count; i++) {
        chans[i] = test_chan(0, 0);
        cases[i] = POL_SEND(chans[i], NULL);
    }
    pol_group *group = test_group();
    assert_ok(POL_GO_IN(group, receive_from_any, chans, count));
    for (int round = 0; round < 4; round++)
        assert_true(pol_select(cases, count, POL_FOREVER) >= 0);
    pol_group_wait(group);

    pol_region *gift = pol_region_new(NULL);
    for (long i = 0; i < count; i++)
        cases[i] = POL_GIVE(chans[i], NULL, gift);
    assert_status(pol_select(cases, count, POL_NOWAIT), POL_ETIMEDOUT);
}
