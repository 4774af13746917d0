// polder::run, go and group; regions and locks.
#include "tests/cpp/support.hpp"

#include <csignal>
#include <thread>
#include <vector>

using polder::chan;

TEST(run_passes_on_results_and_exceptions, .outside = true)
{
    assert_int_equal(polder::run([] { return 3; }), 3);
    assert_throws(polder::run([] { throw std::runtime_error("first"); }), "first");
    pol_config config = {};
    config.workers = 3;
    assert_int_equal(polder::run(config, pol_workers), 3);
    config.workers = -1;
    assert_status(polder::run(config, [] {}), POL_EINVAL);
}

TEST(captures_are_destroyed_before_the_wait_returns)
{
    polder::group group;
    std::atomic<int> sum = 0;
    auto copied = [&sum, text = std::string(50, 'x')] { sum += static_cast<int>(text.size()); };
    group.go(copied);
    group.go(copied);
    group.go([&sum, owned = Counted(7)]() mutable { sum += owned.number++; });
    group.go(pol_yield);
    group.wait();
    assert_int_equal(sum, 107);
    assert_int_equal(Counted::alive, 0);
}

TEST(exception_that_leaves_a_lone_goroutine_terminates, .prints = "unseen", .signal = SIGABRT)
{
    polder::go([] { throw std::runtime_error("unseen"); });
    pol_sleep(hour);
}

TEST(goroutine_is_shown_with_the_place_of_its_start, .status = POL_EDEADLOCK,
     .prints = "channel \"replies\"[^\n]*\n  started at [^\n]*goroutines.cpp:[0-9]+")
{
    static chan<int> replies; // since a dropped goroutine destroys nothing
    replies.set_name("replies");
    polder::go([] { replies.recv(); });
    pol_recv(nullptr, nullptr);
}

TEST(first_exception_cancels_the_rest_and_is_rethrown)
{
    polder::group group;
    for (int i = 0; i < 4; i++) {
        group.go([] {
            polder::group inner;
            inner.go([] { return pol_sleep(hour); });
            inner.wait();
        });
    }
    group.go([] { throw std::runtime_error("cause"); });
    assert_throws(group.wait(), "cause");
    assert_throws(group.wait(), "cause");
    assert_status(group.error(), POL_ECANCELED);
}

TEST(negative_result_is_an_exception_with_its_code)
{
    polder::group group;
    group.go([] { return 1; });
    group.wait();
    group.go([] { return -EIO; });
    assert_throws(group.wait(), pol_strerror(-EIO));
    assert_status(group.error(), -EIO);
}

TEST(group_outlasts_no_member)
{
    int ended = 0;
    {
        polder::group waits;
        waits.go([&] { ended += pol_sleep(POL_MSEC) == POL_OK; });
    }
    auto throw_past_a_group = [&] {
        polder::group cancels;
        cancels.go([&] { ended += pol_sleep(hour) == POL_ECANCELED; });
        assert_false(cancels.wait_until(POL_NOWAIT));
        throw std::runtime_error("owner");
    };
    assert_throws(throw_past_a_group(), "owner");
    assert_int_equal(ended, 2);
}

TEST(exception_that_nobody_waited_for_is_printed, .prints = "nobody saw: forgotten")
{
    polder::group group;
    group.go([] { throw std::runtime_error("forgotten"); });
}

TEST(start_that_fails_destroys_its_captures)
{
    polder::group limited, caller;
    pol_spawn_options options = {};
    options.no_wait = true;
    limited.limit(1);
    assert_true(limited.go(options, [] { pol_sleep(hour); }));
    assert_false(limited.go(options, [owned = Counted(1)] {}));
    caller.cancel_at(pol_now() + POL_MSEC);
    {
        polder::under stretch(caller);
        assert_throws(limited.go([owned = Counted(1)] {}), pol_strerror(POL_ECANCELED));
        polder::under shield(nullptr);
        assert_false(pol_canceled());
    }
    assert_int_equal(Counted::alive, 0);
    limited.cancel();
}

TEST(group_can_be_used_and_destroyed_by_other_goroutines)
{
    chan<std::unique_ptr<polder::group>> handover;
    std::atomic<int> ran = 0;
    polder::group maker;
    maker.go([&] { handover.send(std::make_unique<polder::group>(nullptr)); });
    std::unique_ptr<polder::group> group = *handover.recv();
    maker.wait();
    group->go([&, &members = *group] { members.go([&] { ran++; }); });
    group.reset();
    assert_int_equal(ran, 1);
}

static void count_reclaim(void *count)
{
    ++*static_cast<std::atomic<int> *>(count);
}

TEST(captured_container_shares_its_region)
{
    std::atomic<int> reclaimed = 0;
    chan<bool> go_on;
    polder::group group;
    {
        polder::region region;
        assert_ok(pol_region_defer(region.get(), count_reclaim, &reclaimed));
        std::pmr::vector<std::pmr::string> lines(region.resource());
        lines.emplace_back(100, 'a');
        group.go([&go_on, moved = std::move(lines)]() mutable {
            go_on.recv();
            for (int i = 0; i < 100; i++)
                moved.emplace_back(100, 'b');
            assert_ptr_equal(pol_region_of(moved[0].data()), pol_region_of(moved[100].data()));
            assert_int_equal(moved[0][99], 'a');
        });
    }
    assert_int_equal(reclaimed, 0);
    go_on.close();
    group.wait();
    assert_int_equal(reclaimed, 1);
}

struct Link {
    Link *next;
    long number;
};
POL_TYPE(Link, next);

TEST(captured_pointers_are_roots_even_when_they_change)
{
    pol_region_options options = {};
    options.gc = POL_GC_MOVING;
    polder::region region(options);
    assert_throws(region.resource(), pol_strerror(POL_EINVAL));
    polder::group group;
    Link *first = POL_NEW(region.get(), Link);
    first->number = 1;
    group.go([list = first, boxed = std::string()]() mutable {
        for (long number = 2; number <= 20; number++) {
            Link *link = POL_NEW(pol_region_of(list), Link);
            *link = {list, number};
            list = link;
            assert_ok(pol_region_collect(pol_region_of(list)));
        }
        for (long number = 20; number > 0; number--, list = list->next)
            assert_int_equal(list->number, number);
    });
    group.wait();
}

TEST(resource_aligns_compares_and_runs_out)
{
    pol_region_options options = {};
    options.limit = 1 << 20;
    polder::region region(options), other;
    std::pmr::memory_resource *resource = region.resource();
    for (size_t alignment = 1; alignment <= 4096; alignment *= 2) {
        void *memory = resource->allocate(alignment % 3, alignment);
        assert_int_equal(reinterpret_cast<uintptr_t>(memory) % alignment, 0);
        assert_ptr_equal(pol_region_of(memory), region.get());
    }
    assert_non_null(resource->allocate(0));
    assert_true(*resource == *polder::new_resource(region.get()));
    assert_false(*resource == *other.resource());
    assert_false(*resource == *std::pmr::new_delete_resource());
    assert_throws((void)resource->allocate(2 << 20), std::bad_alloc().what());
}

TEST(ticket_moves_a_hold_or_drops_it_on_any_thread)
{
    std::atomic<int> reclaimed = 0;
    chan<polder::ticket> tickets(3);
    {
        polder::region region;
        assert_ok(pol_region_defer(region.get(), count_reclaim, &reclaimed));
        for (int i = 0; i < 3; i++)
            tickets.send(polder::ticket(region.get()));
    }
    {
        polder::region region(*tickets.recv());
        polder::region again(region.get());
        assert_non_null(pol_alloc(again.get(), 8));
    }
    std::thread([unused = *tickets.recv()] {}).join();
    assert_int_equal(reclaimed, 0);
    tickets = chan<polder::ticket>::none();
    assert_int_equal(reclaimed, 1);
    assert_throws(polder::region{polder::ticket()}, pol_strerror(POL_EINVAL));
}

TEST(ticket_that_outlives_its_run_is_destroyed_in_a_later_one, .outside = true)
{
    std::atomic<int> reclaimed = 0;
    polder::ticket kept;
    auto replace = [&] {
        polder::region region;
        assert_ok(pol_region_defer(region.get(), count_reclaim, &reclaimed));
        kept = polder::ticket(region.get());
    };
    for (int runs = 1; runs <= 2; runs++) {
        assert_ok(polder::run(replace));
        assert_int_equal(reclaimed, runs);
    }
}

TEST(locks_work_with_the_standard_guards)
{
    polder::mutex mutex;
    polder::shared_mutex table;
    polder::condition_variable changed;
    int arrived = 0, written = 0;
    polder::group group;
    for (int i = 0; i < 8; i++) {
        group.go([&] {
            {
                std::scoped_lock both(table, mutex);
                int before = written;
                pol_yield();
                written = before + 1;
            }
            std::unique_lock<polder::mutex> lock(mutex);
            if (++arrived == 8)
                changed.notify_all();
            changed.wait(lock, [&] { return arrived == 8; });
            std::shared_lock<polder::shared_mutex> reading(table);
            assert_int_equal(written, 8);
            assert_false(table.try_lock());
        });
    }
    group.wait();
}

TEST(permit_is_released_once_by_its_last_owner)
{
    polder::semaphore budget(5);
    polder::group group;
    group.go([share = polder::permit(budget, 4)] { pol_sleep(hour); });
    assert_throws(polder::permit(budget, 2, POL_NOWAIT), pol_strerror(POL_ETIMEDOUT));
    group.cancel();
    polder::permit all(budget, 5);
}
