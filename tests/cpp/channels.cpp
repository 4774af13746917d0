// polder::chan and polder::select.
#include "tests/cpp/support.hpp"

using polder::chan;
using std::optional;

TEST(move_only_values_arrive_once_and_in_order)
{
    for (size_t capacity : {0, 3}) {
        chan<Counted> numbers(capacity);
        polder::go([numbers] {
            for (int i = 0; i < 100; i++)
                assert_true(numbers.send(Counted(i)));
            assert_true(numbers.close());
        });
        int expected = 0;
        for (Counted &value : numbers)
            assert_int_equal(value.number, expected++);
        assert_int_equal(expected, 100);
        assert_false(numbers.recv().has_value());
        assert_false(numbers.close());
        assert_int_equal(Counted::alive, 0);
    }
}

TEST(values_of_odd_types_arrive_whole)
{
    struct alignas(64) Wide {
        const int number;
    };
    chan<Wide> wide(1);
    assert_true(wide.send(Wide{7}));
    assert_int_equal(wide.recv()->number, 7);

    auto no_assignment = [text = std::string(100, 'x')] { return text.size(); };
    chan<decltype(no_assignment)> functions(1);
    assert_true(functions.send(no_assignment));
    assert_int_equal((*functions.recv())(), 100);
    assert_int_equal(no_assignment(), 100);

    chan<chan<bool>> requests(1);
    chan<bool> reply(1);
    requests.send(reply);
    requests.recv()->send(false);
    assert_true(reply.recv() == optional<bool>(false));
}

TEST(unreceived_values_go_with_the_last_handle)
{
    optional<chan<Counted>> copy;
    {
        chan<Counted> ring(3);
        ring.set_name("ring");
        for (int i = 0; i < 5; i++) {
            ring.send(Counted(i));
            if (i < 2)
                ring.recv();
        }
        copy = ring;
        assert_true(*copy == ring);
    }
    assert_int_equal(copy->size(), 3);
    assert_int_equal(Counted::alive, 3);
    copy.reset();
    assert_int_equal(Counted::alive, 0);
}

TEST(failed_send_leaves_the_value_with_the_sender)
{
    chan<Counted> silent, closed(1);
    closed.close();
    Counted value(5);
    polder::group cancelled;
    cancelled.cancel();
    // NOLINTBEGIN(bugprone-use-after-move)
    assert_false(closed.send(std::move(value)));
    assert_status(silent.send_until(std::move(value), pol_now() + POL_MSEC), POL_ETIMEDOUT);
    polder::under stretch(cancelled);
    assert_status(silent.send_until(std::move(value), POL_FOREVER), POL_ECANCELED);
    assert_false(silent.recv().has_value());
    assert_int_equal(value.number, 5);
    // NOLINTEND(bugprone-use-after-move)
    assert_int_equal(Counted::alive, 1);
}

TEST(channel_that_is_too_large_throws)
{
    assert_throws(chan<int>{SIZE_MAX / 2}, std::bad_alloc().what());
}

TEST(channel_outlives_its_runs_and_their_dropped_waiters, .outside = true, .debug = "")
{
    {
        chan<Counted> lasting(1);
        assert_ok(polder::run([&] {
            polder::go([&] { lasting.recv(); });
            test_await_parked(1);
        }));
        assert_ok(polder::run([&] {
            assert_true(lasting.send(Counted(1)));
            assert_int_equal(lasting.size(), 1);
        }));
    }
    assert_int_equal(Counted::alive, 0);
}

TEST(select_moves_only_the_value_of_the_case_that_fires)
{
    chan<Counted> full, roomy(1), empty;
    Counted kept(1), sent(2);
    int calls = 0;
    // NOLINTBEGIN(bugprone-use-after-move)
    int fired = polder::select(
        polder::on_send(full, std::move(kept), [](bool) { fail_msg("sent to nobody"); }),
        polder::on_recv(empty, [](optional<Counted>) { fail_msg("received from nobody"); }),
        polder::on_send(roomy, std::move(sent), [&](bool was_sent) { calls += was_sent; }));
    assert_int_equal(fired, 2);
    assert_int_equal(kept.number, 1);
    assert_int_equal(sent.number, -1);
    auto receive = [&](optional<Counted> value) { calls += value ? value->number : 10; };
    assert_int_equal(polder::select(polder::on_recv(roomy, receive)), 0);
    roomy.close();
    polder::select(polder::on_recv(roomy, receive));
    polder::select(polder::on_send(roomy, std::move(kept), [&](bool was_sent) {
        calls += !was_sent && kept.number == 1 ? 100 : 0;
    }));
    // NOLINTEND(bugprone-use-after-move)
    assert_int_equal(calls, 113);
    assert_int_equal(Counted::alive, 1);
}

TEST(select_sees_deadlines_timers_and_cancellation)
{
    chan<int> never = chan<int>::none();
    auto unexpected = [](auto) { fail_msg("a channel that is none was ready"); };
    assert_status(polder::select_until(POL_NOWAIT, polder::on_recv(never, unexpected),
                                       polder::on_send(never, 1, unexpected)),
                  POL_ETIMEDOUT);
    assert_status(polder::select_until(pol_now() + POL_MSEC), POL_ETIMEDOUT);
    polder::group group;
    auto done = polder::on_ready(group.done(), [] {});
    assert_int_equal(polder::select(done, polder::on_ready(pol_timer_new(pol_local(), POL_MSEC),
                                                           [&] { group.cancel(); })),
                     1);
    assert_int_equal(polder::select(done), 0);
}

struct ThrowsWhenCopied {
    ThrowsWhenCopied() = default;
    ThrowsWhenCopied &operator=(const ThrowsWhenCopied &) = delete;
    ThrowsWhenCopied(const ThrowsWhenCopied &)
    {
        throw std::runtime_error("copied");
    }
};

TEST(exception_in_a_select_loses_no_value)
{
    chan<Counted> counted(1);
    chan<ThrowsWhenCopied> throwing(1);
    Counted value(1);
    const ThrowsWhenCopied original;
    assert_throws(polder::select(polder::on_send(counted, std::move(value), [](bool) {}),
                                 polder::on_send(throwing, original, [](bool) {})),
                  "copied");
    assert_int_equal(value.number, 1);
    counted.send(std::move(value));
    assert_throws(polder::select(polder::on_recv(
                      counted, [](optional<Counted>) { throw std::runtime_error("handler"); })),
                  "handler");
    assert_int_equal(Counted::alive, 0);
}

struct Request {
    int number;
    chan<Request> reply;
};

TEST(message_can_carry_a_channel_of_its_own_type)
{
    chan<Request> requests(1), replies(1);
    requests.send({7, replies});
    Request request = *requests.recv();
    request.reply.send({request.number + 1, chan<Request>::none()});
    assert_int_equal(replies.recv()->number, 8);
}

static void run_pipeline(int count)
{
    chan<std::string> words(2);
    chan<std::unique_ptr<size_t>> lengths;
    polder::group all;
    all.go([&] {
        for (int i = 0; i < count; i++)
            words.send(std::string(40, 'w'));
        words.close();
    });
    all.go([&] {
        polder::group workers;
        for (int i = 0; i < 3; i++) {
            workers.go([&] {
                for (const std::string &word : words)
                    lengths.send(std::make_unique<size_t>(word.size()));
            });
        }
        workers.wait();
        lengths.close();
    });
    size_t total = 0;
    for (auto &length : lengths)
        total += *length;
    all.wait();
    assert_int_equal(total, 40 * count);
}

TEST(pipeline_loses_nothing)
{
    run_pipeline(static_cast<int>(test_scale(5000)));
}

TEST(pipeline_loses_nothing_under_any_seed, .workers = 1, .outside = true)
{
    pol_explore_options options = {};
    options.runs = 30;
    auto small_pipeline = [](void *) { run_pipeline(5); };
    assert_int_equal(pol_explore(&options, small_pipeline, nullptr), 0);
}
