/* Sending, receiving and closing. */
#include "platform/fault.h"
#include "tests/harness/harness.h"

#include <malloc.h>
#include <stdatomic.h>
#include <string.h>

static atomic_long finished;

static void send_expecting(pol_chan *ch, long value, int expected)
{
    assert_status(pol_send(ch, &value), expected);
    finished++;
}
POL_ROUTINE(send_expecting, pol_chan *, long, int);

static void receive_expecting(pol_chan *ch, long expected_value, int expected)
{
    long value = -1;
    assert_status(pol_recv(ch, &value), expected);
    assert_int_equal(value, expected_value);
    finished++;
}
POL_ROUTINE(receive_expecting, pol_chan *, long, int);

TEST(rendezvous_send_waits_for_its_receiver)
{
    pol_chan *ch = test_chan(sizeof(long), 0);
    assert_ok(POL_GO(send_expecting, ch, 7, POL_OK));
    test_await_parked(1);
    assert_int_equal(finished, 0);
    assert_int_equal(pol_chan_len(ch), 0);
    assert_int_equal(pol_chan_cap(ch), 0);
    receive_expecting(ch, 7, POL_OK);
    AWAIT(finished == 2);
}

TEST(buffer_holds_exactly_its_capacity_as_it_wraps, .workers = 1)
{
    for (long capacity = 1; capacity <= 9; capacity++) {
        pol_chan *ch = test_chan(sizeof(long), capacity);
        long sent = 0, received = 0;
        for (long round = 0; round < 30; round++) {
            while (pol_send_until(ch, &sent, POL_NOWAIT) == POL_OK)
                sent++;
            assert_int_equal(sent - received, capacity);
            for (long i = 0; i <= round % capacity; i++)
                receive_expecting(ch, received++, POL_OK);
            assert_int_equal(pol_chan_len(ch), sent - received);
        }
        assert_int_equal(pol_chan_cap(ch), capacity);
    }
}

TEST(waiting_senders_are_served_in_order_behind_the_buffer)
{
    for (long capacity = 0; capacity < 3; capacity++) {
        pol_group *group = test_group();
        pol_chan *ch = test_chan(sizeof(long), capacity);
        for (long i = 0; i < capacity; i++)
            assert_ok(pol_send(ch, &i));
        for (long i = 0; i < 5; i++) {
            assert_ok(POL_GO_IN(group, send_expecting, ch, capacity + i, POL_OK));
            test_await_parked(i + 1);
        }
        receive_expecting(ch, 0, POL_OK);
        assert_status(pol_send_until(ch, &(long){-1}, POL_NOWAIT), POL_ETIMEDOUT);
        for (long i = 1; i < capacity + 5; i++)
            receive_expecting(ch, i, POL_OK);
        pol_group_wait(group);
    }
}

TEST(waiting_receivers_are_served_in_order)
{
    for (long capacity = 0; capacity < 8; capacity += 7) {
        pol_group *group = test_group();
        pol_chan *ch = test_chan(sizeof(long), capacity);
        for (long i = 0; i < 5; i++) {
            assert_ok(POL_GO_IN(group, receive_expecting, ch, i, POL_OK));
            test_await_parked(i + 1);
        }
        for (long i = 0; i < 5; i++) {
            assert_ok(pol_send_until(ch, &i, POL_NOWAIT));
            assert_status(pol_recv_until(ch, NULL, POL_NOWAIT), POL_ETIMEDOUT);
        }
        pol_group_wait(group);
    }
}

TEST(closed_channel_drains_and_then_zeroes, .workers = 1)
{
    pol_chan *ch = test_chan(sizeof(long), 4);
    send_expecting(ch, 1, POL_OK);
    send_expecting(ch, 2, POL_OK);
    assert_ok(pol_close(ch));
    assert_status(pol_close(ch), POL_ECLOSED);
    send_expecting(ch, 3, POL_ECLOSED);
    assert_int_equal(pol_chan_len(ch), 2);
    receive_expecting(ch, 1, POL_OK);
    receive_expecting(ch, 2, POL_OK);
    receive_expecting(ch, 0, POL_ECLOSED);
    assert_status(pol_recv_until(ch, NULL, POL_NOWAIT), POL_ECLOSED);
}

TEST(close_fails_every_waiter_and_keeps_the_buffer)
{
    pol_chan *empty = test_chan(sizeof(long), 0), *full = test_chan(sizeof(long), 1);
    assert_ok(pol_send(full, &(long){9}));
    for (int i = 0; i < 5; i++) {
        assert_ok(POL_GO(receive_expecting, empty, 0, POL_ECLOSED));
        assert_ok(POL_GO(send_expecting, full, 1, POL_ECLOSED));
    }
    test_await_parked(10);
    assert_ok(pol_close(empty));
    assert_ok(pol_close(full));
    receive_expecting(full, 9, POL_OK);
    receive_expecting(full, 0, POL_ECLOSED);
    AWAIT(finished == 12);
}

TEST(timed_out_call_leaves_no_trace)
{
    pol_chan *channels[] = {test_chan(sizeof(long), 0), NULL};
    for (int i = 0; i < 2; i++) {
        long value = 5;
        int64_t start = pol_now();
        assert_status(pol_send_until(channels[i], &value, start + POL_MSEC), POL_ETIMEDOUT);
        assert_status(pol_recv_until(channels[i], &value, start + 2 * POL_MSEC), POL_ETIMEDOUT);
        assert_true(pol_now() >= start + 2 * POL_MSEC);
        assert_status(pol_send_until(channels[i], &value, INT64_MIN), POL_ETIMEDOUT);
        assert_int_equal(value, 5);
    }
}

TEST(deadline_of_a_finished_call_does_not_end_the_next)
{
    pol_chan *ch = test_chan(sizeof(long), 0);
    for (int round = 0; round < 5; round++) {
        assert_ok(POL_GO(send_expecting, ch, 1, POL_OK));
        while (pol_recv_until(ch, NULL, pol_now() + POL_MSEC) != POL_OK)
            continue;
        int64_t deadline = pol_now() + 2 * POL_MSEC;
        assert_status(pol_recv_until(ch, NULL, deadline), POL_ETIMEDOUT);
        assert_true(pol_now() >= deadline);
    }
}

enum {
    LARGEST = 5000
};

static void send_patterns(pol_chan *ch, size_t size)
{
    unsigned char message[LARGEST];
    for (int i = 1; i <= 6; i++) {
        for (size_t at = 0; at < size; at++)
            message[at] = (unsigned char)(i + at);
        assert_ok(pol_chan_send(ch, message, size, POL_FOREVER));
    }
    pol_close(ch);
}
POL_ROUTINE(send_patterns, pol_chan *, size_t);

TEST(messages_of_any_size_are_copied_exactly)
{
    static const size_t sizes[] = {0, 1, 2, 3, 4, 7, 8, 9, 12, 16, 17, 24, 65, LARGEST};
    for (size_t i = 0; i < 2 * sizeof sizes / sizeof sizes[0]; i++) {
        size_t size = sizes[i / 2];
        pol_chan *ch = test_chan(size, i % 2 * 3);
        assert_ok(POL_GO(send_patterns, ch, size));
        for (int n = 1; n <= 7; n++) {
            unsigned char room[LARGEST + 2];
            memset(room, 0xee, sizeof room);
            assert_status(pol_chan_recv(ch, room + 1, size, POL_FOREVER), n < 7 ? 0 : POL_ECLOSED);
            assert_true(room[0] == 0xee && room[size + 1] == 0xee);
            for (size_t at = 0; at < size; at++)
                assert_int_equal(room[at + 1], n < 7 ? (unsigned char)(n + at) : 0);
        }
    }
}

TEST(channel_that_cannot_exist_is_null, .workers = 1)
{
    assert_null(pol_chan_new(pol_local(), SIZE_MAX / 2 + 1, 2));
    assert_null(pol_chan_new(pol_local(), 8, SIZE_MAX / 8));
    assert_null(pol_chan_new(pol_local(), 1, SIZE_MAX));
    assert_null(pol_chan_new(pol_local(), 8, (size_t)1 << 50));
    pol_region *small = pol_region_new(&(pol_region_options){.limit = 64 << 10});
    assert_null(pol_chan_new(small, 8, 1 << 20));
    assert_ptr_equal(pol_region_of(pol_chan_new(small, 8, 4)), small);
}

enum {
    PRODUCERS = 4
};

struct ticket {
    long producer, number;
};

static int64_t deadline_for(long number)
{
    return number % 4 ? POL_FOREVER : pol_now() + number % 16 * POL_USEC;
}

static void produce(pol_chan *ch, long producer, long count)
{
    for (struct ticket ticket = {producer, 1}; ticket.number <= count;) {
        int status = pol_send_until(ch, &ticket, deadline_for(ticket.number));
        assert_true(status == POL_OK || status == POL_ETIMEDOUT);
        ticket.number += status == POL_OK;
        if (status != POL_OK)
            pol_yield();
    }
}
POL_ROUTINE(produce, pol_chan *, long, long);

static void consume(pol_chan *ch, atomic_long *sums)
{
    long last[PRODUCERS] = {0};
    struct ticket ticket;
    int status;
    for (long i = 0; (status = pol_recv_until(ch, &ticket, deadline_for(i))) != POL_ECLOSED; i++) {
        if (status == POL_ETIMEDOUT)
            continue;
        assert_true(ticket.number > last[ticket.producer]);
        last[ticket.producer] = ticket.number;
        sums[ticket.producer] += ticket.number;
    }
}
POL_ROUTINE(consume, pol_chan *, atomic_long *);

TEST(nothing_is_lost_doubled_or_reordered_under_contention)
{
    long count = test_scale(5000);
    for (size_t capacity = 0; capacity < 100; capacity = capacity * 8 + 1) {
        pol_chan *ch = test_chan(sizeof(struct ticket), capacity);
        pol_group *producers = test_group(), *consumers = test_group();
        atomic_long sums[PRODUCERS] = {0};
        for (long i = 0; i < PRODUCERS; i++) {
            assert_ok(POL_GO_IN(producers, produce, ch, i, count));
            assert_ok(POL_GO_IN(consumers, consume, ch, sums));
        }
        pol_group_wait(producers);
        pol_close(ch);
        pol_group_wait(consumers);
        for (long i = 0; i < PRODUCERS; i++)
            assert_int_equal(sums[i], count * (count + 1) / 2);
    }
}

static void write_then_receive(pol_chan *ch, long *plain)
{
    *plain = 1;
    assert_ok(pol_recv(ch, NULL));
    assert_status(pol_recv(ch, NULL), POL_ECLOSED);
    assert_int_equal(*plain, 2);
}
POL_ROUTINE(write_then_receive, pol_chan *, long *);

static void count_under_semaphore(pol_chan *semaphore, long *plain)
{
    for (int i = 0; i < 100; i++) {
        assert_ok(pol_send(semaphore, NULL));
        long before = *plain;
        pol_yield();
        *plain = before + 1;
        assert_ok(pol_recv(semaphore, NULL));
    }
}
POL_ROUTINE(count_under_semaphore, pol_chan *, long *);

TEST(receive_and_close_order_plain_memory_as_in_go)
{
    long plain = 0;
    pol_group *group = test_group();
    pol_chan *rendezvous = test_chan(0, 0), *semaphore = test_chan(0, 1);
    assert_ok(POL_GO_IN(group, write_then_receive, rendezvous, &plain));
    assert_ok(pol_send(rendezvous, NULL));
    plain++;
    pol_close(rendezvous);
    pol_group_wait(group);

    for (int i = 0; i < 4; i++)
        assert_ok(POL_GO_IN(group, count_under_semaphore, semaphore, &plain));
    pol_group_wait(group);
    assert_int_equal(plain, 402);
}

static void echo(pol_chan *ch)
{
    for (long value; pol_recv(ch, &value) == POL_OK;)
        assert_ok(pol_send(ch, &value));
}
POL_ROUTINE(echo, pol_chan *);

/* One worker: a second thread's start would be an allocation, though not the channel's. */
/* Only glibc tells. */
static size_t bytes_from_malloc(void)
{
#if defined(__GLIBC__) && __GLIBC_MINOR__ >= 33
    return mallinfo2().uordblks;
#else
    return 0;
#endif
}

TEST(send_receive_and_small_select_allocate_nothing, .workers = 1, .debug = "")
{
    long value = 0;
    pol_chan *ch = test_chan(sizeof value, 0), *buffered = test_chan(sizeof value, 1);
    pol_case cases[16] = {POL_RECV(ch, &value)};
    for (int i = 1; i < 16; i++)
        cases[i] = POL_RECV(test_chan(sizeof value, 0), &value);
    assert_ok(POL_GO(echo, ch));
    test_await_parked(1);

    pol__fault_arm(FAULT_THREAD, 0, FAULT_ALWAYS);
    pol__fault_arm(FAULT_META, 0, FAULT_ALWAYS);
    pol__fault_arm(FAULT_PAGE, 0, FAULT_ALWAYS);
    size_t from_malloc = bytes_from_malloc();
    for (long i = 0; i < test_scale(10000); i++) {
        assert_ok(pol_send(ch, &i));
        assert_status(pol_select(cases, 16, pol_now() + 3600 * POL_SEC), 0);
        assert_ok(pol_send(buffered, &value));
        receive_expecting(buffered, i, POL_OK);
    }
    assert_int_equal(bytes_from_malloc(), from_malloc);
    assert_int_equal(pol__faults_injected(FAULT_PAGE), 0);
    pol__fault_arm(FAULT_THREAD, 0, 0);
    pol__fault_arm(FAULT_META, 0, 0);
    pol__fault_arm(FAULT_PAGE, 0, 0);
}

static void expect_closing(pol_chan *ch)
{
    long value = 1;
    assert_status(pol_recv(ch, &value), POL_ECLOSED);
    assert_int_equal(value, 0);
    assert_status(pol_send(ch, &value), POL_ECLOSED);
}
POL_ROUTINE(expect_closing, pol_chan *);

TEST(close_fails_a_crowd_that_takes_several_batches)
{
    pol_group *group = test_group();
    pol_chan *ch = test_chan(sizeof(long), 0);
    for (int i = 0; i < 600; i++)
        assert_ok(POL_GO_IN(group, expect_closing, ch));
    test_await_parked(600);
    assert_ok(pol_close(ch));
    pol_group_wait(group);
}
