/* Stacks where guards cost mappings, in locked memory, and at the system's limits. */
#include "platform/fault.h"
#include "platform/limits.h"
#include "platform/memory.h"
#include "sched/goroutine.h"
#include "tests/harness/harness.h"

#include <stdatomic.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>

static atomic_long finished;

static void without_guard_regions(void (*fn)(void *), void *arg)
{
    pol__fault_arm(FAULT_GUARD_REGIONS, 0, FAULT_ALWAYS);
    assert_ok(pol_run(NULL, fn, arg));
}

/* Returns the area, whose odd pages are mappings of their own. */
static char *leave_mappings(size_t left, size_t *size)
{
    if (pol__mapping_limit() > 300000)
        test_skip("vm.max_map_count is out of reach");
    size_t page = pol__page_size();
    *size = (pol__mapping_limit() - pol__mapping_count() - left) * page;
    char *area = mmap(NULL, *size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    assert_true(area != MAP_FAILED);
    for (size_t offset = page; offset < *size; offset += 2 * page)
        mprotect(area + offset, page, PROT_READ);
    return area;
}

static void expect_guard(void)
{
    assert_int_equal(pol__probe_word(pol__current()->stack->low - 4), WORD_IS_UNREADABLE);
}

static void wait_guarded(pol_chan *gate, long mark, int yields)
{
    volatile long kept = mark;
    expect_guard();
    pol_recv(gate, NULL);
    for (int i = 0; i <= yields; i++) {
        expect_guard();
        pol_yield();
    }
    assert_int_equal(kept, mark);
    finished++;
}
POL_ROUTINE(wait_guarded, pol_chan *, long, int);

static void park_a_multitude(void *unused)
{
    (void)unused;
    const long count = 100000;
    size_t limit = pol__mapping_limit();
    pol_spawn_options options = {.group = test_group()};
    pol_chan *gate = test_chan(0, 0);
    for (long i = 0; i < count; i++) {
        options.stack_size = i % 2 ? 0 : (size_t)(1 + i % 3) << 16;
        assert_ok(POL_SPAWN(&options, wait_guarded, gate, i, 0));
    }
    test_await_parked(count);
    assert_in_range(pol__mapping_count(), 0, limit - limit / 10);
    while (pol__mapping_count() > limit / 2)
        pol_sleep(100 * POL_MSEC);
    pol_close(gate);
    pol_group_wait(options.group);
    assert_int_equal(finished, count);
}

TEST(more_goroutines_than_mappings_all_run_guarded, .outside = true, .workers = 2,
     .skip = UNDER_ANY, .timeout = 120)
{
    without_guard_regions(park_a_multitude, NULL);
}

static void pass_guards_around(void *unused)
{
    (void)unused;
    const long count = test_scale(3000) + 200;
    pol_group *group = test_group();
    pol_chan *gate = test_chan(0, 0);
    for (long i = 0; i < count; i++)
        assert_ok(POL_GO_IN(group, wait_guarded, gate, i, 5));
    pol_close(gate);
    pol_group_wait(group);
    assert_int_equal(finished, count);
}

TEST(few_guards_serve_many_runnable_goroutines, .outside = true, .skip = UNDER_TOOL)
{
    size_t size;
    leave_mappings(2000, &size);
    without_guard_regions(pass_guards_around, NULL);
}

static void take_the_rest_and_go_on(void *unused)
{
    pass_guards_around(unused);
    pol_group *group = test_group();
    pol_chan *gate = test_chan(0, 0);
    for (long i = 0; i < 2000; i++)
        assert_ok(POL_GO_IN(group, wait_guarded, gate, i, 1));
    test_await_parked(2000);
    size_t size;
    char *area = leave_mappings(100, &size);
    for (long i = 0; i < 2000; i++)
        assert_ok(POL_GO_IN(group, wait_guarded, gate, i, 1));
    test_await_parked(4000);
    pol_close(gate);
    pol_group_wait(group);
    munmap(area, size);
}

TEST(started_goroutines_run_after_the_program_takes_every_mapping, .outside = true, .workers = 1,
     .skip = UNDER_ANY)
{
    without_guard_regions(take_the_rest_and_go_on, NULL);
}

static void start_with_no_mapping_left(void *unused)
{
    (void)unused;
    pol_group *group = test_group();
    pol_chan *gate = test_chan(0, 0);
    size_t size;
    char *area = leave_mappings(0, &size);
    while (mmap(NULL, 1, PROT_READ, MAP_SHARED | MAP_ANONYMOUS, -1, 0) != MAP_FAILED)
        continue;
    assert_ok(POL_GO_IN(group, wait_guarded, gate, 0, 0));
    pol_sleep(10 * POL_MSEC);
    munmap(area, size);
    pol_close(gate);
    pol_group_wait(group);
}

TEST(goroutine_that_waits_for_a_guard_holds_nobody_up, .outside = true, .skip = UNDER_ANY)
{
    without_guard_regions(start_with_no_mapping_left, NULL);
}

static void start_until_refused(void *unused)
{
    (void)unused;
    rlim_t room = ((rlim_t)test_process_status("VmSize") << 10) + (100 << 20);
    assert_int_equal(setrlimit(RLIMIT_AS, &(struct rlimit){room, room}), 0);
    pol_spawn_options options = {.group = test_group()};
    pol_chan *gate = test_chan(0, 0);
    long started = 0;
    for (int refusals = 0; refusals < 3; options.stack_size = refusals == 1 ? 1 << 20 : 0) {
        int status = POL_SPAWN(&options, wait_guarded, gate, 0, 0);
        assert_true(status == POL_OK || status == POL_ENOMEM);
        refusals += status != POL_OK;
        assert_in_range(started += status == POL_OK, 0, 1000);
    }
    pol_close(gate);
    pol_group_wait(options.group);
    assert_int_equal(finished, started);
}

TEST(limit_that_refuses_a_start_is_named_once, .outside = true, .workers = 1, .skip = UNDER_ANY,
     .prints = "^polder: cannot make a stack: [^\n]*address space\n  fix: [^\n]*ulimit -v[^\n]*\n$")
{
    assert_ok(pol_run(NULL, start_until_refused, NULL));
}

static long kib_each(long before, long count)
{
    return (test_process_status("VmRSS") - before) / count;
}

static void park_and_end_in_locked_memory(void *flags)
{
    const long count = 2000;
    void *probe = mlockall(*(int *)flags) == 0 ? pol__map((size_t)1 << 30) : NULL;
    if (!probe)
        test_skip("this process may not lock enough memory");
    pol__unmap(probe, (size_t)1 << 30);

    long before = test_process_status("VmRSS");
    pol_group *group = test_group();
    pol_chan *gates[] = {test_chan(0, 0), test_chan(0, 0)};
    for (long i = 0; i < count; i++)
        assert_ok(POL_GO_IN(group, wait_guarded, gates[i % 10 == 0], i, 0));
    test_await_parked(count);
    assert_in_range(kib_each(before, count), 0, 32);
    /* The blocks stay, since a tenth still wait; the pages of the other stacks are given back. */
    pol_close(gates[0]);
    for (int look = 0; look < 10; look++) {
        pol_sleep(100 * POL_MSEC);
        assert_true(kib_each(before, count) <= 32);
    }
    pol_close(gates[1]);
    pol_group_wait(group);
}

TEST(memory_locked_on_fault_does_not_grow, .outside = true, .workers = 2, .skip = UNDER_ANY)
{
    int flags = MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT;
    assert_ok(pol_run(NULL, park_and_end_in_locked_memory, &flags));
}

TEST(memory_locked_in_advance_does_not_grow, .outside = true, .workers = 2, .skip = UNDER_ANY)
{
    int flags = MCL_FUTURE;
    assert_ok(pol_run(NULL, park_and_end_in_locked_memory, &flags));
}

static void dirty_the_stack(void)
{
    char buffer[128 << 10];
    memset(buffer, 1, sizeof buffer);
    __asm__ volatile("" : : "r"(buffer) : "memory");
}
POL_ROUTINE(dirty_the_stack);

enum lodger {
    PARKS,
    WAKES_OFTEN,
    IS_BOUND,
    LODGER_KINDS
};

static void lodge(pol_chan *gate, enum lodger kind)
{
    volatile char kept[3000];
    kept[0] = kept[sizeof kept - 1] = 7;
    if (kind == IS_BOUND)
        pol_bind_thread();
    int64_t nap = kind == WAKES_OFTEN ? 30 * POL_MSEC : 3600 * POL_SEC;
    while (pol_recv_until(gate, NULL, pol_now() + nap) == POL_ETIMEDOUT)
        continue;
    assert_int_equal(kept[0] + kept[sizeof kept - 1], 14);
}
POL_ROUTINE(lodge, pol_chan *, enum lodger);

TEST(parked_goroutine_gives_back_the_pages_of_a_finished_one, .workers = 1, .skip = UNDER_ANY)
{
    const long count = 300;
    for (enum lodger kind = PARKS; kind < LODGER_KINDS; kind++) {
        long before = test_process_status("VmRSS");
        pol_group *group = test_group(), *lodgers = test_group();
        pol_chan *gate = test_chan(0, 0);
        for (long i = 0; i < count; i++) {
            assert_ok(POL_GO_IN(group, dirty_the_stack));
            pol_group_wait(group);
            assert_ok(POL_GO_IN(lodgers, lodge, gate, kind));
            pol_yield();
        }
        while (kib_each(before, count) > 64)
            pol_sleep(100 * POL_MSEC);
        pol_close(gate);
        pol_group_wait(lodgers);
    }
}
