/* pol_send_many and pol_recv_many. */
#include "tests/harness/harness.h"

#include <stdatomic.h>

typedef struct Message {
    long sender, number, check;
} Message;

enum {
    SENDERS = 3,
    LONGEST = 100
};

static atomic_long received;

static int64_t now_and_then(long round)
{
    return round % 5 ? POL_FOREVER : pol_now() + round % 7 * POL_USEC;
}

static void send_mixed(pol_chan *ch, long sender, long total)
{
    Message batch[LONGEST];
    for (long next = 0, round = sender; next < total; round++) {
        long count = 1 + round * 37 % LONGEST;
        count = count < total - next ? count : total - next;
        for (long i = 0; i < count; i++)
            batch[i] = (Message){sender, next + i, ~(next + i)};
        if (round % 4 == 0) {
            assert_status(pol_select((pol_case[]){POL_SEND(ch, &batch[0])}, 1, POL_FOREVER), 0);
            next++;
            continue;
        }
        ssize_t sent = pol_send_many(ch, batch, (size_t)count, now_and_then(round));
        assert_true(sent == count || (round % 5 == 0 && sent != 0 && sent < count));
        next += sent > 0 ? sent : 0;
    }
}
POL_ROUTINE(send_mixed, pol_chan *, long, long);

static void receive_mixed(pol_chan *ch, atomic_char *seen, long total)
{
    long last[SENDERS] = {-1, -1, -1};
    for (long round = 0;; round++) {
        Message batch[LONGEST + 1];
        long room = 1 + round * 53 % LONGEST;
        batch[room].check = 7;
        ssize_t count = round % 3 ? pol_recv_many(ch, batch, (size_t)room, now_and_then(round))
                                  : pol_recv(ch, &batch[0]);
        if (count == POL_ECLOSED)
            return;
        count += round % 3 == 0;
        assert_true(count == POL_ETIMEDOUT || (count >= 1 && count <= room));
        assert_int_equal(batch[room].check, 7);
        for (Message *each = batch; count > 0; each++, count--, received++) {
            assert_true(each->number > last[each->sender] && each->check == ~each->number);
            last[each->sender] = each->number;
            assert_int_equal(seen[each->sender * total + each->number]++, 0);
        }
    }
}
POL_ROUTINE(receive_mixed, pol_chan *, atomic_char *, long);

TEST(batches_and_single_messages_arrive_once_and_in_order)
{
    static const size_t capacities[] = {0, 1, 7, 64, 1000};
    const long total = test_scale(20000);
    for (size_t i = 0; i < sizeof capacities / sizeof *capacities; i++) {
        pol_chan *ch = test_chan(sizeof(Message), capacities[i]);
        atomic_char *seen = pol_alloc(pol_local(), SENDERS * (size_t)total);
        pol_group *senders = test_group(), *receivers = test_group();
        received = 0;
        for (long n = 0; n < SENDERS; n++) {
            assert_ok(POL_GO_IN(senders, send_mixed, ch, n, total));
            assert_ok(POL_GO_IN(receivers, receive_mixed, ch, seen, total));
        }
        pol_group_wait(senders);
        pol_close(ch);
        pol_group_wait(receivers);
        assert_int_equal(received, SENDERS * total);
    }
}

TEST(batch_reports_its_count_or_else_why_it_moved_nothing)
{
    int out[5] = {1, 2, 3, 4, 5}, in[5] = {0, 0, 0, 9, 9};
    pol_chan *ch = test_chan(sizeof(int), 3);
    assert_int_equal(pol_send_many(ch, out, 0, POL_FOREVER), 0);
    assert_int_equal(pol_recv_many(ch, in, 0, POL_FOREVER), 0);
    assert_status(pol_recv_many(ch, in, 5, POL_NOWAIT), POL_ETIMEDOUT);
    assert_int_equal(pol_send_many(ch, out, 5, pol_now() + POL_MSEC), 3);
    assert_status(pol_send_many(ch, out, 5, POL_NOWAIT), POL_ETIMEDOUT);
    assert_status(pol_send_many(NULL, out, 5, POL_NOWAIT), POL_ETIMEDOUT);
    pol_close(ch);
    assert_status(pol_send_many(ch, out, 5, POL_FOREVER), POL_ECLOSED);
    assert_int_equal(pol_recv_many(ch, in, 5, POL_FOREVER), 3);
    assert_memory_equal(in, ((int[]){1, 2, 3, 9, 9}), sizeof in);
    assert_status(pol_recv_many(ch, in, 5, POL_FOREVER), POL_ECLOSED);
}

static void send_ten(pol_chan *ch, ssize_t expected)
{
    int out[10] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9};
    assert_int_equal(pol_send_many(ch, out, 10, POL_FOREVER), expected);
}
POL_ROUTINE(send_ten, pol_chan *, ssize_t);

TEST(close_or_cancellation_cuts_a_batch_short)
{
    for (int cancels = 0; cancels < 2; cancels++) {
        pol_group *group = test_group();
        pol_chan *ch = test_chan(sizeof(int), 4);
        assert_ok(POL_GO_IN(group, send_ten, ch, 4));
        test_await_parked(1);
        if (cancels)
            pol_group_cancel(group);
        else
            pol_close(ch);
        pol_group_wait(group);
        assert_int_equal(pol_recv_many(ch, NULL, 10, POL_NOWAIT), 4);
    }
}

TEST(receiver_takes_all_that_a_waiting_batch_has, .skip = UNDER_TSAN)
{
    for (size_t capacity = 0; capacity <= 5; capacity += 5) {
        pol_group *group = test_group();
        pol_chan *ch = test_chan(sizeof(int), capacity);
        assert_ok(POL_GO_IN(group, send_ten, ch, 10));
        test_await_parked(1);
        int in[12];
        assert_int_equal(pol_recv_many(ch, in, 12, POL_NOWAIT), 10);
        assert_int_equal(in[9], 9);
        pol_group_wait(group);
    }
}

static void count_reclaimed(void *unused)
{
    (void)unused;
    received++;
}

static void give_numbers(pol_chan *ch, int count)
{
    for (int i = 0; i < count; i++) {
        pol_region *region = pol_region_new(NULL);
        int *number = pol_alloc(region, sizeof(int));
        *number = i;
        assert_ok(pol_region_defer(region, count_reclaimed, NULL));
        assert_ok(pol_give(ch, &number, region));
    }
}
POL_ROUTINE(give_numbers, pol_chan *, int);

TEST(batch_receives_the_regions_that_were_given)
{
    for (size_t capacity = 0; capacity <= 8; capacity += 4) {
        received = 0;
        pol_chan *ch = test_chan(sizeof(int *), capacity);
        assert_ok(POL_GO(give_numbers, ch, 20));
        int *numbers[20];
        for (ssize_t count = 0, more; count < 20; count += more)
            assert_true((more = pol_recv_many(ch, numbers + count, 20 - count, POL_FOREVER)) > 0);
        assert_int_equal(received, 0);
        for (int i = 0; i < 20; i++) {
            assert_int_equal(*numbers[i], i);
            pol_region_release(pol_region_of(numbers[i]));
        }
        assert_int_equal(received, 20);
    }
}

TEST(batches_of_empty_messages_and_of_ticks)
{
    pol_chan *signals = test_chan(0, 200000);
    size_t count = (size_t)test_scale(200000);
    assert_int_equal(pol_send_many(signals, NULL, count, POL_NOWAIT), count);
    assert_int_equal(pol_recv_many(signals, NULL, 300000, POL_NOWAIT), count);
    int64_t times[4], start = pol_now();
    assert_int_equal(pol_recv_many(pol_timer_new(pol_local(), POL_MSEC), times, 4, POL_FOREVER), 1);
    assert_true(times[0] >= start + POL_MSEC);
}

TEST(batch_of_the_wrong_type_aborts, .aborts = "pol_send_many.*4 bytes.*8-byte")
{
    pol_send_many(test_chan(8, 4), (int[4]){0}, 4, POL_NOWAIT);
}
