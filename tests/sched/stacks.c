/* Stacks: their guards, their cost, and what libc does on them. */
#include "platform/fault.h"
#include "platform/limits.h"
#include "platform/memory.h"
#include "tests/harness/harness.h"

#include <netdb.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>

#define OVERFLOW "polder: stack overflow.*goroutine [0-9]+ \"recurse\".*stacks.c:[0-9]+.*stack_size"

/* Touches only the far end of each frame, which is the way to miss a narrow guard. */
__attribute__((noinline)) static long recurse(size_t frame_size, long depth)
{
    volatile char frame[frame_size];
    frame[0] = 1;
    return depth == 0 ? 0 : recurse(frame_size, depth - 1) + frame[0];
}
POL_ROUTINE(recurse, size_t, long);

static void recurse_in_goroutine(pol_spawn_options options, size_t frame_size, long depth)
{
    options.group = test_group();
    assert_ok(POL_SPAWN(&options, recurse, frame_size, depth));
    pol_group_wait(options.group);
}

static void overflow_among_neighbours(size_t frame_size)
{
    pol_chan *silent = test_chan(0, 0);
    for (int i = 0; i < 10; i++)
        assert_ok(POL_GO(test_receive, silent));
    test_await_parked(10);
    recurse_in_goroutine((pol_spawn_options){0}, frame_size, (long)((400 << 10) / frame_size));
}

TEST(overflow_is_reported, .aborts = OVERFLOW, .skip = UNDER_VALGRIND)
{
    overflow_among_neighbours(64);
}

TEST(overflow_by_a_large_frame_is_reported, .aborts = OVERFLOW, .skip = UNDER_VALGRIND)
{
    overflow_among_neighbours(50 << 10);
}

TEST(overflow_by_a_frame_larger_than_the_stack, .aborts = OVERFLOW, .skip = UNDER_VALGRIND)
{
    overflow_among_neighbours(390 << 10);
}

TEST(overflow_of_a_special_stack_on_a_bound_thread, .aborts = OVERFLOW, .skip = UNDER_VALGRIND)
{
    recurse_in_goroutine((pol_spawn_options){.stack_size = 64 << 10, .bind_thread = true}, 64,
                         3000);
}

TEST(bigger_stack_is_there_when_asked_for, .stack_size = 1 << 20)
{
    assert_int_equal(recurse(1000, 700), 700);
    recurse_in_goroutine((pol_spawn_options){0}, 1000, 700);
    recurse_in_goroutine((pol_spawn_options){.stack_size = 8 << 20}, 1000, 6000);
}

static long memory_kib(void)
{
    return test_process_status("VmRSS") + test_process_status("VmPTE");
}

TEST(parked_goroutines_are_small_and_their_memory_goes_back, .workers = 2, .skip = UNDER_ANY,
     .timeout = 120)
{
    if (!pol__guards_are_free())
        test_skip("this kernel has no guard regions");
    enum {
        COUNT = 70000
    };
    long before = memory_kib();
    pol_group *group = test_group();
    pol_chan *gate = test_chan(0, 0);
    for (long i = 0; i < COUNT; i++)
        assert_ok(POL_GO_IN(group, test_receive, gate));
    test_await_parked(COUNT);
    assert_in_range(memory_kib() - before, 0, 5 * COUNT + 4096);
    /* At this rate, a million stay under the default vm.max_map_count of 65530. */
    assert_in_range(pol__mapping_count(), 0, COUNT / 20);

    pol_close(gate);
    pol_group_wait(group);
    while (memory_kib() - before > COUNT / 2)
        pol_sleep(50 * POL_MSEC);
}

static void overflow_on_old_kernel(void *unused)
{
    (void)unused;
    assert_false(pol__guards_are_free());
    overflow_among_neighbours(50 << 10);
}

TEST(overflow_is_reported_without_guard_regions, .outside = true, .aborts = OVERFLOW,
     .skip = UNDER_VALGRIND)
{
    pol__fault_arm(FAULT_GUARD_REGIONS, 0, FAULT_ALWAYS);
    pol_run(NULL, overflow_on_old_kernel, NULL);
}

static char *_Atomic forbidden;
static atomic_int faults_handled;

static void touch_forbidden_page(void *unused)
{
    (void)unused;
    forbidden = mmap(NULL, pol__page_size(), PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    *(volatile char *)forbidden = 1;
}

static void allow_page(int signal, siginfo_t *info, void *context)
{
    (void)signal, (void)context;
    faults_handled += info->si_addr == forbidden;
    mprotect(forbidden, 1, PROT_READ | PROT_WRITE);
}

TEST(other_faults_reach_the_programs_handler, .outside = true, .skip = UNDER_VALGRIND)
{
    struct sigaction own = {.sa_sigaction = allow_page, .sa_flags = SA_SIGINFO}, after;
    sigaction(SIGSEGV, &own, NULL);
    for (int run = 1; run <= 2; run++) {
        assert_ok(pol_run(NULL, touch_forbidden_page, NULL));
        assert_int_equal(faults_handled, run);
    }
    sigaction(SIGSEGV, NULL, &after);
    assert_true(after.sa_sigaction == allow_page);
}

static struct sigaction borrowed_from;

static void borrow_the_signal(void *unused)
{
    (void)unused;
    sigaction(SIGSEGV, &(struct sigaction){.sa_handler = SIG_IGN}, &borrowed_from);
}

/* What a library saves during one run and restores after it is our own handler. */
TEST(handler_that_was_put_back_late_does_not_call_itself, .outside = true, .workers = 2,
     .skip = UNDER_VALGRIND)
{
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = allow_page, .sa_flags = SA_SIGINFO},
              NULL);
    assert_ok(pol_run(NULL, borrow_the_signal, NULL));
    sigaction(SIGSEGV, &borrowed_from, NULL);
    assert_ok(pol_run(NULL, touch_forbidden_page, NULL));
    assert_int_equal(faults_handled, 1);
}

TEST(other_faults_kill_as_usual, .workers = 2, .signal = SIGSEGV, .skip = UNDER_SANITIZER)
{
    touch_forbidden_page(NULL);
}

TEST(printf_and_getaddrinfo_fit_on_a_default_stack, .prints = "^1\\.0+ 127.0.0.1\n")
{
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV}, *found;
    assert_int_equal(getaddrinfo("127.0.0.1", "80", &hints, &found), 0);
    char host[NI_MAXHOST];
    assert_int_equal(
        getnameinfo(found->ai_addr, found->ai_addrlen, host, sizeof host, NULL, 0, NI_NUMERICHOST),
        0);
    freeaddrinfo(found);
    /* Unbuffered streams and long numbers are printf's hungriest paths. */
    fprintf(stderr, "%.4000Lf %s\n", 1.0L, host);
}

__attribute__((noinline)) static void jump_after_parking(jmp_buf target)
{
    pol_sleep(10 * POL_USEC);
    longjmp(target, 1);
}

static void jump_about(atomic_int *landings)
{
    jmp_buf target;
    if (setjmp(target) == 0)
        jump_after_parking(target);
    else
        ++*landings;
}
POL_ROUTINE(jump_about, atomic_int *);

TEST(longjmp_works_across_a_migration)
{
    atomic_int landings = 0;
    pol_group *group = test_group();
    for (int i = 0; i < 50; i++)
        assert_ok(POL_GO_IN(group, jump_about, &landings));
    pol_group_wait(group);
    assert_int_equal(landings, 50);
}

#ifdef __GLIBC__
#include <execinfo.h>

__attribute__((noinline)) static void find_caller_in_backtrace(void)
{
    void *frames[64];
    int count = backtrace(frames, 64), caller = 0;
    assert_in_range(count, 2, 20);
    while (frames[caller] != __builtin_return_address(0))
        assert_true(++caller < count);
}

TEST(backtrace_ends_at_the_bottom_of_the_stack)
{
    find_caller_in_backtrace();
    pol_sleep(10 * POL_USEC);
    find_caller_in_backtrace();
    pol_yield();
}
#endif
